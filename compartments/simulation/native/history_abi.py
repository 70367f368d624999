"""Where the compiled solver keeps the past of runs with fixed stays. docs/kernel.md describes it."""

# The header goes on from its entry HISTORY: the address of the history's function, how many stays there are, the
# first row of `work` that it has, the numbers in a lane's block and in a record, the records in a block, and from
# FIRST_STAY on each stay's entries.
FUNCTION, STAYS, FIRST_ROW, BLOCK, RECORD, CAPACITY, FIRST_STAY = range(7)
# A stay's entries: the rows of its `Memory`, and then the stay that follows it at once, or -1.
OCCUPANTS, ENTERED, RECENT, EXPOSURE, LENGTH, PAST_INFLOW, PAST_EXPOSURE, DUE, ONWARD, STAY_ENTRIES = range(10)

# The history's rows of `work`: what is asked, of which lanes and about which step, and then a block for each lane.
REQUEST, CHOSEN, STEP_START, STEP, FIRST_BLOCK = range(5)
# The requests. The first comes with the address of the settings, the last with the interpolant, the rest with a state.
FORGET, RECALL, BEFORE_CROSSING, AFTER_CROSSING, REMEMBER = range(5)

# A lane's block: the records so far, the model's own next stop, the next of any kind, the run's start, its instant and
# the shortest stay that it can follow, from FIRST_CURSOR on some numbers for each stay, and then a ring of records.
COUNT, OWN_STOP, PLANNED_STOP, START, INSTANT, SHORTEST, FIRST_CURSOR = range(7)
# For a stay: its length, the record last read, the first whose stop may yet be carried forward, how many whole stays
# have passed, and the order of the stop that the next record begins at.
LAG, LAST_READ, UNCARRIED, PASSED, NEXT_ORDER, CURSORS = range(6)

# A record of one step: its start, 1 over its length, the order of its stop for each stay, and then for each stay (and
# again for its forward sensitivities) the coefficients of `entered` and of `exposure`, in rising powers.
BEGAN, INVERSE_STEP, FIRST_ORDER = range(3)
COEFFICIENTS = 5
