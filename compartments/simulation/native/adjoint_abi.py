"""The binary interface of the backward sweep, and of the tape that it reads. docs/kernel.md describes them."""

# The header: the addresses of the model's functions, then rows and sizes, and from LISTS on the rows of the state
# that outputs read, followed by a 1 for each that is a counter which restarts.
FUNCTIONS = ("run_constants", "stretch_constants", "rates", "observe", "cross", "start")
RUN_CONSTANTS, STRETCH_CONSTANTS, RATES, OBSERVE, CROSS, START = range(6)
FIRST_ROW, WORK, TAPE_ROW, SIZE, VALUES, WEIGHTS, STRETCH_SUMS, RUN_SUMS, NEEDED, LISTS = range(6, 16)

# The backward sweep's workspace has this many blocks as long as the state.
STATE_BLOCKS = 13

# The tape's first row counts the steps. The entry for a step has these single rows, and from BLOCKS on: the state
# before any stop, the state at the start of the step, and the stages. REACH is the share of the step up to an event.
TIME, STEP, REACH, CLOCK, BEFORE, WRITTEN, BLOCKS = range(7)
STAGES = 7


def entry_rows(size: int) -> int:
    """The length of one entry of the tape, for a state of `size` rows."""
    return BLOCKS + (2 + STAGES) * size
