"""Line lists, which have a row for each case: telling them from tables of counts, and counting their rows."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from compartments.errors import DataError, listed
from compartments.io.cases.cells import parse_number
from compartments.io.cases.columns import SAMPLE_ROWS, column_kind, first_cells
from compartments.io.cases.options import Options
from compartments.io.cases.rows import Report
from compartments.io.cases.table import Table
from compartments.io.cases.vocabulary import AGES, ATTRIBUTES, CODES, COUNTS, WEEKDAYS, normalise, unit_of, words

_MOST_TIMES = 1_000_000
_LONG_GAP = 365  # this many times in a row without a case suggest a mistyped date


def personal_columns(table: Table, times: tuple[int, ...]) -> list[int]:
    """The columns of ages, IDs and serial numbers, which are never taken for counts unasked."""
    others = [column for column in range(len(table.names)) if column not in times]
    return [column for column in others if _is_age(table, column) or _is_identifier(table, column)]


def _is_age(table: Table, column: int) -> bool:
    """Whether a column holds ages, and not age groups or the counts of one group, such as "Age 0-4"."""
    heading = set(words(table.names[column]))
    names_age = bool(heading & AGES) and not heading & COUNTS and not any(map(str.isdecimal, heading))
    return names_age and any(map(parse_number, first_cells(table, column)))


def _is_identifier(table: Table, column: int) -> bool:
    """Whether every row has its own code: by the heading, as in P001, or by counting up."""
    cells, heading = first_cells(table, column), set(words(table.names[column]))
    if not heading or not table.heading.cells[column] or not cells:
        return False
    if heading & CODES:
        return 10 * len(set(cells)) > 9 * len(cells)
    if len(cells) < 3 or len(set(cells)) < len(cells) or heading & COUNTS - {"case", "cas"}:
        return False
    if unit_of(table.names[column]):
        return False
    if column_kind(table, column) is None:
        return all(cell[0].isalpha() and cell[-1].isdecimal() and " " not in cell for cell in cells)
    if not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    numbers, columns = list(map(int, cells)), range(len(table.names))
    has_ages = any(_is_age(table, other) for other in columns)
    are_consecutive = max(numbers) - min(numbers) == len(numbers) - 1
    # Counts too may rise, or be consecutive by chance, but they seldom come first or stand beside people's details.
    if column == 0 and numbers == sorted(numbers):
        return are_consecutive or has_ages
    has_labels = any(column_kind(table, other) is None and first_cells(table, other) for other in columns)
    return are_consecutive and (has_ages or (has_labels and len(numbers) > 9))


def check_not_line_list(
    table: Table, times: tuple[int, ...], personal: list[int], options: Options, report: Report
) -> None:
    """Refuse a table whose rows seem to be cases, since none of its figures would be a count."""
    picked = [column for name, _ in options.where if name for column in table.matches(name)]
    free = [column for column in range(len(table.names)) if column not in (*times, *picked, *personal)]
    figures = [
        column
        for column in free
        if table.heading.cells[column] or not any(table.heading.cells) or column > 0
        if column_kind(table, column) in ("number", None) and any(map(parse_number, first_cells(table, column)))
    ]
    heads = {column: set(words(table.names[column])) for column in free}
    if any(heads[column] & COUNTS for column in figures) or any(head and head <= COUNTS for head in heads.values()):
        return
    figures = [column for column in figures if not heads[column] & ATTRIBUTES]
    labels = [column for column in free if column not in figures and column_kind(table, column) is None]
    if figures:
        has_twins, is_sparse, are_categories = _label_pattern(table, times, labels)
        is_line_list = (has_twins or is_sparse) if personal else (has_twins and is_sparse)
        if not is_line_list and are_categories and (has_twins or is_sparse):
            report(
                f"no heading says that {listed(repr(table.names[column]) for column in figures)} holds counts, and the "
                "labels change from row to row. Give count=True if this is a line list, or else give value=."
            )
    else:
        is_line_list = bool(personal) or any(len(set(first_cells(table, column))) > 1 for column in labels)
    if is_line_list:
        shown = listed(repr(table.names[column]) for column in personal)
        raise DataError(
            f"it looks like a line list, with a row for each case{f', since it has {shown}' if shown else ''}. "
            "Give count=True to count the rows. If a column does hold counts, name it with value=."
        )


class _LabelPattern(NamedTuple):
    has_twins: bool = False  # rows agree in their time and all their labels
    is_sparse: bool = False  # most times lack some label
    are_categories: bool = False  # a few values recur, as those of sex do and those of a comment do not


def _label_pattern(table: Table, times: tuple[int, ...], labels: list[int]) -> _LabelPattern:
    """The signs that labels vary as people do. A table of counts has each label once at each time."""
    rows = [row for row in table.rows[:SAMPLE_ROWS] if all(row.cell(column) for column in times)]
    labels = [
        column
        for column in labels
        if 4 * sum(a.cell(column) != b.cell(column) for a, b in pairwise(rows)) > len(rows)
        if sum(bool(row.cell(column)) for row in rows) > 0.75 * len(rows)  # unlike a column of notes
        if not {normalise(row.cell(column)) for row in rows} <= WEEKDAYS
    ]
    if not labels:
        return _LabelPattern()

    def distinct(*columns: int) -> int:
        return len({tuple(map(row.cell, columns)) for row in rows})

    return _LabelPattern(
        has_twins=distinct(*times, *labels) < 0.9 * len(rows),
        is_sparse=distinct(*times, *labels) < 0.7 * distinct(*times) * distinct(*labels),
        are_categories=any(
            2 * distinct(column) <= len(rows) + 1 and all(row.cell(column) for row in rows) for column in labels
        ),
    )


def count_rows(table: Table, index: pd.Index, personal: list[int], report: Report) -> pd.Series:
    """The number of rows at each time from the first to the last, with 0 where there is none."""
    for column, name in enumerate(table.names):
        is_counts = column not in personal and set(words(name)) & COUNTS and column_kind(table, column) == "number"
        if is_counts and set(first_cells(table, column)) != {"1"}:
            report(f'each row was counted as one case. If {name!r} holds counts, give value="{name}" instead.')
    if isinstance(index, pd.DatetimeIndex):
        index = index.normalize()
        every = pd.date_range(index.min(), index.max(), unit=index.unit)
    elif isinstance(index, pd.PeriodIndex):
        every = pd.period_range(index.min(), index.max())
    elif index.dtype == "int64" and index.max() - index.min() < _MOST_TIMES:
        every = pd.Index(np.arange(index.min(), index.max() + 1))
    else:
        raise DataError("count=True needs dates, periods or whole numbers of days. Name such a column with time=.")
    counts = index.value_counts().reindex(every, fill_value=0).astype(float).rename_axis(index.name).rename("cases")
    with_cases = np.flatnonzero(counts)
    gaps = np.diff(with_cases)
    if gaps.size and gaps.max() > _LONG_GAP:
        before, after = every[with_cases[gaps.argmax() :][:2]].astype(str)
        report(f"there is no case between {before} and {after}. Check that neither is mistyped.")
    return counts
