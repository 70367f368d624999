"""Which columns hold the times and the counts."""

import re
from collections.abc import Sequence
from itertools import pairwise

from compartments.errors import DataError
from compartments.io.cases.cells import parse_number, strip_footnote
from compartments.io.cases.dates import parse_time
from compartments.io.cases.options import Options, either
from compartments.io.cases.table import Table
from compartments.io.cases.times import is_number_for_date
from compartments.io.cases.vocabulary import (
    ATTRIBUTES,
    COUNTS,
    DASHES,
    ENDS,
    RATES,
    STARTS,
    WEEK_ABBREVIATIONS,
    heading_key,
    is_missing,
    normalise,
    unit_of,
    words,
)

SAMPLE_ROWS = 2000


def time_columns(table: Table, options: Options) -> tuple[int, ...]:
    """One column, or a start and an end, or a year with its week, month or quarter."""
    names = options.time
    if len(names) == 1 and not table.matches(names[0]):
        parts = re.split(r" *[,+] *", names[0])  # as typed on a command line
        names = tuple(parts) if all(map(table.matches, parts)) else names
    if names:
        return tuple(table.column(name, "time") for name in names)
    taken = table.matches(options.value) if options.value else []
    choices = [choice for choice in time_choices(table) if not set(choice) & set(taken)]
    if len(choices) == 1:
        # A label that where= picks, such as "Mayo", is no month unless its heading says so.
        labels = [label for _, wanted in options.where for label in wanted]
        return tuple(column for column in choices[0] if not _is_picked_month(table, column, labels)) or choices[0]
    if choices:
        offers = " or ".join(time_option(table, choice) for choice in choices)
        raise DataError(f"more than one column may hold the times. Give {offers}.")
    raise DataError(f"no column is plainly one of times. Give one of {either('time', *table.names[:12])}.")


def _is_picked_month(table: Table, column: int, labels: list[str]) -> bool:
    held = set(map(normalise, first_cells(table, column)))
    is_picked = any(normalise(label) in held for label in labels)
    return is_picked and unit_of(table.names[column]) is None and column_kind(table, column) == "month"


def time_option(table: Table, columns: tuple[int, ...]) -> str:
    """The setting of `time` that picks these columns."""
    names = ", ".join(f'"{table.names[column]}"' for column in columns)
    return f"time={names}" if len(columns) == 1 else f"time=[{names}]"


def time_choices(table: Table) -> list[tuple[int, ...]]:
    """The columns that may hold the times. Dates are preferred to years, and years to counters."""
    kinds = {column: kind for column in range(len(table.names)) if (kind := column_kind(table, column))}
    dated = [column for column, kind in kinds.items() if kind == "calendar"]
    if len(dated) == 2 and _end_column(table, dated[0]) == dated[1]:
        return [tuple(dated)]
    if dated:
        return [(column,) for column in dated]
    by_unit = {
        unit: [column for column, kind in kinds.items() if kind == unit]
        for unit in ("year", "quarter", "month", "week", "day")
    }
    if by_unit["year"]:
        days = by_unit["day"] or [column for column, kind in kinds.items() if kind == "date"]
        finer: list[tuple[int, ...]] = [(month, day) for month in by_unit["month"] for day in days]
        finer = finer or [(column,) for column in by_unit["week"] or by_unit["month"] or by_unit["quarter"]]
        return [(year, *rest) for year in by_unit["year"] for rest in finer or [()]]
    counters: list[tuple[int, ...]] = [(column,) for column, kind in kinds.items() if kind != "number"]
    if not counters and not table.heading.cells[0] and kinds.get(0) and _is_index(table, 0):
        return [(0,)]
    return counters


def interval_columns(table: Table, column: int) -> tuple[int, int] | None:
    """The columns of first and last days, if this is one of such a pair."""
    pairs = ((start, _end_column(table, start)) for start in range(len(table.names)))
    return next(((start, end) for start, end in pairs if end is not None and column in (start, end)), None)


def _end_column(table: Table, start: int) -> int | None:
    """The column that closes the intervals which `start` opens."""
    opening = set(words(table.names[start]))
    starts, ends = STARTS | {"first"}, ENDS | {"last"}
    for column, name in enumerate(table.names):
        closing = set(words(name))
        if opening & starts and closing & ends and opening - starts == closing - ends:
            return column
    return None


def row_time_column(table: Table) -> int | None:
    """In a wide table of years against weeks or months, the column that holds the other half of each time."""
    heads = [parsed for column in table.wide if (parsed := parse_time(table.names[column]))]
    four_digits = all(len(strip_footnote(table.names[column])) == 4 for column in table.wide)
    if four_digits and all(parsed.kind == "number" for parsed in heads):
        wanted: tuple[str, ...] = ("week", "month", "quarter")
    elif all(parsed.year is None and parsed.kind in ("number", "week", "month", "quarter") for parsed in heads):
        wanted = ("year",)
    else:
        return None
    return next((column for column in range(table.wide[0]) if column_kind(table, column) in wanted), None)


def value_column(table: Table, times: tuple[int, ...], options: Options, personal: Sequence[int]) -> int:
    """The named column, or else the only one that could hold counts. `personal` are columns of ages and IDs."""
    if options.value is not None:
        column = table.column(options.value, "value")
        if column in times:
            raise DataError(f"{options.value!r} cannot hold both the times and the counts. Name two columns.")
        return column
    picked = [column for name, _ in options.where if name for column in table.matches(name)]
    free = [column for column in range(len(table.names)) if column not in (*times, *picked, *personal)]
    heads = {column: set(words(table.names[column])) for column in free}
    # A column headed "cases" is a candidate even when blank, so that its neighbour is not read in its place.
    figures = [
        column
        for column in free
        if column_kind(table, column) == "number"
        or _has_counts(table, column)
        or (heads[column] and heads[column] <= COUNTS)
    ]
    counts = [
        column
        for column in figures
        if (heads[column] & COUNTS or not heads[column] & ATTRIBUTES)
        and (table.heading.cells[column] or not _is_index(table, column))
    ]
    plain = [column for column in counts if not _is_rate(table.names[column])]
    if len(plain) == 1 and "cases" in heads[plain[0]]:
        counts = plain
    named = [column for column in free if table.heading.cells[column] and not column_kind(table, column)]
    choices = counts or figures or named
    if len(choices) == 1:
        return choices[0]
    if choices:
        offers = either("value", *(table.names[column] for column in (figures or named)[:20]))
        raise DataError(f"more than one column may hold the counts. Give {offers}.")
    raise DataError("no column of counts was found beside the times. Name it with value=.")


def _is_rate(heading: str) -> bool:
    """Cases per 100,000 are a rate, but cases per week are a count."""
    return bool(RATES.intersection(words(heading))) and not any(map(unit_of, words(heading)))


def first_cells(table: Table, column: int) -> list[str]:
    """A column's first cells, without missing values and footnotes (rows that fill only the first column)."""
    top = table.rows[:SAMPLE_ROWS]
    cells = (row.cell(column) for row in [row for row in top if any(row.cells[1:])] or top)
    return [cell for cell in cells if cell and cell not in DASHES and not is_missing(cell)]


def _has_counts(table: Table, column: int) -> bool:
    """Whether a column holds counts although most of its cells are formulas or censored, like "<5"."""
    cells = first_cells(table, column)
    return not column_kind(table, column) and any(parse_number(cell) or re.match(r"=|<=? ?\d", cell) for cell in cells)


def column_kind(table: Table, column: int) -> str | None:
    """One of "calendar", a unit of time, "number", or None for a column of labels."""
    cells = first_cells(table, column)
    parsed_times = [parsed for cell in cells if (parsed := parse_time(cell))]
    if not parsed_times or 2 * len(parsed_times) < len(cells):
        return None
    unit = unit_of(table.names[column])
    spelled = [parsed for parsed in parsed_times if parsed.kind != "number"]
    if 2 * len(spelled) > len(parsed_times):
        first = spelled[0]
        if first.kind == "counter":
            return "day"
        if first.kind == "month" and first.year is None and unit is None and len(cells) > 1:
            months = {cell for cell in cells if parse_time(cell)}
            if len(months) == 1 or 2 * len(months) <= len(set(cells)):
                return None  # a label such as the county of Mayo
        return first.kind if first.year is None and first.kind in ("week", "month", "quarter") else "calendar"
    whole = [cell for cell in cells if cell.isdecimal()]
    if heading_key(table.names[column]) in WEEK_ABBREVIATIONS and not _run_like_weeks(table, whole):
        return "number"
    if unit in ("date", "week", "month") and whole and all(len(cell) > 4 for cell in whole):
        return "calendar" if any(map(is_number_for_date, whole)) else "number"
    return unit or "number"


def _run_like_weeks(table: Table, cells: list[str]) -> bool:
    """Whether whole numbers could be weeks, as 13 or as 202413, and mostly follow each other or share a year."""
    weeks = {int(cell[-2:]) if len(cell) in (1, 2, 6) else 0 for cell in cells}
    steps = [abs(int(second[-2:]) - int(first[-2:])) for first, second in pairwise(cells) if first != second]
    in_order = 2 * steps.count(1) > len(steps) or (len(weeks) > 20 and max(weeks) in (52, 53))
    units = list(map(unit_of, table.names))
    years = (
        first_cells(table, units.index("year")) if "year" in units and not {"date", "day", "month"} & {*units} else []
    )
    share_years = 2 * len(set(years)) < len(years) and units.count("week") == 1
    return bool(weeks) and min(weeks) >= 1 and max(weeks) <= 53 and (in_order or share_years)


def _is_index(table: Table, column: int) -> bool:
    """Whether a column looks like an index: rising if it is the first, and otherwise rising by 1."""
    numbers = [min(found.values()) for found in map(parse_number, first_cells(table, column)) if found]
    steps = [second - first for first, second in pairwise(numbers)]
    return all(step > 0 for step in steps) and (column == 0 or set(steps) == {1})
