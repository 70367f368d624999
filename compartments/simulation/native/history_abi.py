"""Where the compiled solver keeps the past of runs with fixed stays. docs/kernel.md describes it."""

# The header goes on from its entry HISTORY: how many stays there are, the first row of `work` that the history has,
# the numbers in a lane's block and in a record, the records in a block, and from FIRST_STAY on each stay's entries.
STAYS, FIRST_ROW, BLOCK, RECORD, CAPACITY, FIRST_STAY = range(6)
# A stay's entries: the rows of its `Memory`, and then the stay that follows it at once, or -1.
OCCUPANTS, ENTERED, RECENT, EXPOSURE, LENGTH, PAST_INFLOW, PAST_EXPOSURE, DUE, ONWARD, STAY_ENTRIES = range(10)

# A lane's block: the records so far, the model's own next stop, the next of any kind, the run's instant, from
# FIRST_CURSOR on some numbers for each stay, and then a ring of records.
COUNT, OWN_STOP, PLANNED_STOP, INSTANT, FIRST_CURSOR = range(5)
# For a stay: the record last read, the first whose stop may yet be carried forward, how many whole stays have passed,
# and the order of the stop that the next record begins at.
LAST_READ, UNCARRIED, PASSED, NEXT_ORDER, CURSORS = range(5)

# A record of one step: its start, 1 over its length, the order of its stop for each stay, and then for each stay (and
# again for its forward sensitivities) the coefficients of `entered` and of `exposure`, in rising powers.
BEGAN, INVERSE_STEP, FIRST_ORDER = range(3)
COEFFICIENTS = 5
