"""The binary interface between a model's compiled functions and the integrator. docs/kernel.md describes it."""

LANES = 8
ROW = 8 * LANES  # bytes

# The first rows of `work`. The model's values follow them.
TIME, CLOCK, BEFORE, NEXT_STOP, VALID, VALUES = range(6)

# The header: the addresses of the model's functions, then sizes, and from LISTS on two lists of rows of the state.
FUNCTIONS = ("start", "cross", "rates", "observe", "peak", "watch")
START, CROSS, RATES, OBSERVE, PEAK, WATCH = range(6)
WORK, SIZE, PRIMAL, COMPARTMENTS, OBSERVED, PEAKED, NEEDED, RESETS, WATCHED, WINDOW, SAMPLES = range(6, 17)
STIFF, HISTORY, LISTS = range(17, 20)  # `history_abi` has what begins at the entry HISTORY, which is 0 with no stays

# For the stiff method, the header goes on from its entry STIFF, which is otherwise 0: the address of the Jacobian, the
# first row of `work` that the method has, the entries in its matrix, and from PATTERN on the lists of a SparsePattern.
# BY_COLUMNS is 0, or where the lists begin that put each column of the Jacobian in its place.
JACOBIAN, STIFF_ROW, ENTRIES, BY_COLUMNS, PATTERN = range(5)
STIFF_BLOCKS = 10  # as long as the state. What the Jacobian writes follows them.

# The rows of `work` from the header's WINDOW on: what `watch` writes, and then the samples that it reads.
CROSSING, DOUBT, FIRST_SAMPLE = range(3)

# The entries of the settings, and how many there are.
FIRST_TIME, LAST_TIME, INSTANT, RTOL, MARGIN, DIRECTIONS, MAX_STEPS, STIFF_STEPS, TAPE_ROW, SETTINGS = range(10)

# The integrator's workspace has this many blocks as long as the state, and this many single rows.
STATE_BLOCKS, SINGLE_ROWS = 19, 4


def workspace_size(header: list[int]) -> int:
    """How many numbers the integrator needs to work in, with one row to spare for alignment."""
    rows = header[WORK] + STATE_BLOCKS * header[SIZE] + SINGLE_ROWS + header[OBSERVED] + 3 * header[PEAKED]
    return (rows + 1) * LANES
