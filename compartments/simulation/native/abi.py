"""What a model's compiled functions and the integrator agree on."""

LANES = 8
ROW = 8 * LANES  # bytes

# The first rows of `work`. The model's values follow them.
TIME, CLOCK, BEFORE, NEXT_STOP, VALID, VALUES = range(6)

# The entries of a plan: the addresses of the model's functions, and then sizes. PLAIN is the number of rows of the
# state before any tangents. The NEEDED rows of the state, which outputs read, follow them, and then the RESETS.
FUNCTIONS = ("start", "cross", "rates", "observe", "peak")
START, CROSS, RATES, OBSERVE, PEAK = range(5)
WORK, SIZE, PLAIN, COMPARTMENTS, OBSERVED, PEAKED, NEEDED, RESETS, LISTS = range(5, 14)

# The entries of the settings.
FIRST_TIME, LAST_TIME, INSTANT, RTOL, MARGIN, DIRECTIONS, MOST_STEPS, STIFF_STEPS = range(8)


def room(plan: list[int]) -> int:
    """How many numbers the integrator needs to work in."""
    return (plan[WORK] + 19 * plan[SIZE] + plan[OBSERVED] + 3 * plan[PEAKED] + 5) * LANES
