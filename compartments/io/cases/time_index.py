"""The time of each entry, from one column, from several, or from the headings."""

import re
from collections.abc import Iterable
from itertools import chain, groupby

import numpy as np
import pandas as pd

from compartments.errors import DataError, listed
from compartments.io.cases.cells import parse_number, quoted, strip_footnote
from compartments.io.cases.columns import column_kind, interval_columns, time_choices, time_option
from compartments.io.cases.dates import ParsedTime, TimeCell, parse_time
from compartments.io.cases.options import Options
from compartments.io.cases.rows import Entry, where_option
from compartments.io.cases.table import Table
from compartments.io.cases.times import TimeHints, join_year, periods_between, read_times
from compartments.io.cases.vocabulary import CODES, ENDS, STARTS, UNITS, normalise, unit_of, words

# The days in each kind of period, counted with or without the day that ends it.
_LENGTHS = {"day": (0, 1), "week": (6, 7), "month": (27, 31), "quarter": (89, 92), "year": (363, 371)}


def time_index(table: Table, entries: list[Entry], columns: tuple[int, ...], options: Options) -> pd.Index:
    """One label for each entry. `columns` are those that hold times; a wide table has more in its headings."""
    if table.wide or options.year or not has_own_year(table, columns):
        return _read_index(table, entries, columns, options)
    # A time that has its year means the same on any row, so each is read once.
    pair = interval_columns(table, columns[0])
    keys = [(*entry.time, *map(entry.row.cell, pair)) if pair else entry.time for entry in entries]
    distinct: dict[tuple[str, ...], Entry] = {}
    for key, entry in zip(keys, entries, strict=True):
        distinct.setdefault(key, entry)
    places = {key: place for place, key in enumerate(distinct)}
    return _read_index(table, list(distinct.values()), columns, options)[np.array([places[key] for key in keys])]


def has_own_year(table: Table, columns: tuple[int, ...]) -> bool:
    """Whether the times are calendar times in full, whose meaning does not depend on the order of the rows."""
    return len(columns) > 1 or column_kind(table, columns[0]) == "calendar"


def _read_index(table: Table, entries: list[Entry], columns: tuple[int, ...], options: Options) -> pd.Index:
    names = [table.names[column] for column in columns]
    units = [*map(unit_of, names), *([_unit_of_headings(table)] if table.wide else [])]
    titles = [cell for row in table.above for cell in row.cells if unit_of(cell) == "week" or len(cell) > 30]
    hints = TimeHints(
        unit=units[0],
        # A title that names the CDC as its source does not show that the weeks are the CDC's.
        context=" ".join([*names, *(cell for cell in titles if "cdc" not in normalise(cell))]),
        others=lambda: chain(table.heading.cells, table.other_cells(())),
        year_hint=year_hint(table, columns),
        epoch=table.sheet.epoch,
    )
    if not columns:  # every row has the same times
        headings = _time_cells((table.heading.line, table.names[column]) for column in table.wide)
        index = read_times(headings, hints, options)
        return index[np.arange(len(entries)) % len(index)]
    parts = [_time_cells((entry.time_line, entry.time[i]) for entry in entries) for i in range(len(units))]
    if len(parts) > 1:
        return _index_from_columns(table, entries, columns, parts, units, hints, options)
    index = read_times(parts[0], hints, options)
    if options.year is not None:
        _check_given_year(table, entries, columns[0], index, options.year)
    if options.time_as or options.count or not isinstance(index, pd.DatetimeIndex):
        return index
    return _periods_if_stated(table, entries, columns[0], index, hints, options)


def year_hint(table: Table, columns: tuple[int, ...]) -> str:
    """The setting of `time` that would join a column of weeks or months to the file's column of years."""
    if len(columns) != 1 or unit_of(table.names[columns[0]]) not in ("week", "month", "quarter", "year"):
        return ""
    fuller = [choice for choice in time_choices(table) if len(choice) > 1 and columns[0] in choice]
    return time_option(table, fuller[0]) if fuller else ""


def _time_cells(cells: Iterable[tuple[int, str]]) -> list[TimeCell]:
    return [TimeCell(line, text, parse_time(text) or ParsedTime("number")) for line, text in cells]


def _unit_of_headings(table: Table) -> str | None:
    """Headings that are four-digit numbers are years. Others may be explained in the corner cell."""
    if all(re.fullmatch(r"\d{4}", strip_footnote(table.names[column])) for column in table.wide):
        return "year"
    unit = unit_of(table.names[table.wide[0] - 1]) if table.wide[0] else None
    return None if unit == "year" else unit


def _index_from_columns(
    table: Table,
    entries: list[Entry],
    columns: tuple[int, ...],
    parts: list[list[TimeCell]],
    units: list[str | None],
    hints: TimeHints,
    options: Options,
) -> pd.Index:
    """The index from several columns: a year with its week or month, or a first day with a last."""
    years = [i for i, part in enumerate(parts) if re.fullmatch(r"\d{4}(\.0)?", strip_footnote(part[0].text))]
    if len(years) == 1:
        year = parts.pop(years[0])
        del units[years[0]]
        if options.time_as in ("weeks", "months"):
            units[0] = options.time_as.removesuffix("s")
        joined = [join_year(its_year, rest, units) for its_year, *rest in zip(year, *parts, strict=True)]
        return read_times(joined, hints, options)
    if table.wide:
        raise parts[0][0].error("is not a year of four digits. Correct the cell.")
    periods = _periods_of_rows(table, entries, parts, hints, options) if len(parts) == 2 else None
    if periods is None:
        names = listed(repr(table.names[column]) for column in columns)
        raise DataError(
            f"{names} are not a year with its week or month, nor the first and last days of whole weeks, "
            f"months or years. Give one of them, such as {time_option(table, columns[-1:])}."
        )
    return periods


def _periods_of_rows(
    table: Table, entries: list[Entry], bounds: list[list[TimeCell]], hints: TimeHints, options: Options
) -> pd.Index | None:
    """The periods from first days to last days, if they are of one kind. Refuses a mix, such as weeks and years."""
    starts, ends = (read_times(bound, hints, options) for bound in bounds)
    periods = periods_between(starts, ends)
    if periods is not None or not (isinstance(starts, pd.DatetimeIndex) and isinstance(ends, pd.DatetimeIndex)):
        return periods
    days = abs((ends - starts).days)
    kinds = np.select([(days >= low) & (days <= high) for low, high in _LENGTHS.values()], list(_LENGTHS), "")
    # A single day may be a week that was cut short.
    found = [kind for kind in _LENGTHS if np.count_nonzero(kinds == kind) > (2 if kind == "day" else 0)]
    if len(found) < 2 or np.mean(kinds == "") > 0.2:
        return None
    short, long = (entries[int(np.argmax(kinds == kind))].row for kind in (found[0], found[-1]))
    fix = "Keep rows of one length in the file"
    telling = []
    for column in range(len(table.names)):
        pairs = {(entry.row.cell(column), kind) for entry, kind in zip(entries, kinds, strict=True) if kind}
        if len(pairs) == len(dict(pairs)) == len(set(kinds) - {""}):
            telling.append(column)
    for column in [column for column in telling if not any(map(str.isdecimal, short.cell(column)))][-1:]:
        fix = "Give " + " or ".join(where_option(table, column, row.cell(column)) for row in (short, long))
    raise DataError(
        f"the rows differ in length: line {short.line} covers a {found[0]} and line {long.line} a {found[-1]}, "
        f"so their counts are not one series. {fix}."
    )


def _periods_if_stated(
    table: Table, entries: list[Entry], column: int, dates: pd.DatetimeIndex, hints: TimeHints, options: Options
) -> pd.Index:
    """The periods that dates open or close, where a second column or a heading such as "week ending" says so."""
    pair = interval_columns(table, column)
    if pair and all(
        (parsed := parse_time(entry.row.cell(i))) and parsed.kind != "number" for entry in entries for i in pair
    ):
        bounds = [_time_cells((entry.row.line, entry.row.cell(i)) for entry in entries) for i in pair]
        periods = _periods_of_rows(table, entries, bounds, hints, options)
        return periods if isinstance(periods, pd.PeriodIndex) else dates
    heading = set(words(table.names[column]))
    if heading & UNITS["week"] and heading & (STARTS | ENDS) and dates.day_of_week.nunique() == 1:
        last = dates[:1] + np.timedelta64(6 if heading & STARTS else 0, "D")
        return dates.to_period(f"W-{last.day_name()[0][:3].upper()}")
    return dates


def _check_given_year(table: Table, entries: list[Entry], time: int, index: pd.Index, year: int) -> None:
    """Times without a year are taken to run on from `year`. Refuse that where other columns tell otherwise."""
    first = parse_time(entries[0].time[0])
    if first is None or first.year is not None or first.kind == "numeric":
        return
    if hint := year_hint(table, (time,)):
        column = next(column for column, name in enumerate(table.names) if unit_of(name) == "year")
        for entry in entries:
            if entry.row.cell(column) not in ("", str(year)):
                raise DataError(
                    f"line {entry.row.line}: the file gives the year {quoted(entry.row.cell(column))}. "
                    f"Leave out year={year}, and give {hint}."
                )
    earliest: dict[tuple[str, ...], int] = {}
    again = next((i for i, entry in enumerate(entries) if index[earliest.setdefault(entry.time, i)] != index[i]), 0)
    if not again:
        return
    one, other = entries[earliest[entries[again].time]].row, entries[again].row
    for column, name in enumerate(table.names):
        cells = [entry.row.cell(column) for entry in entries]
        in_blocks = len(list(groupby(cells))) == len(set(cells))
        is_label = not parse_number(one.cell(column)) or CODES.intersection(words(name))
        if is_label and in_blocks and one.cell(column) and one.cell(column) != other.cell(column):
            raise DataError(
                f"line {other.line}: {quoted(entries[again].time[0])} is on line {one.line} too, with another "
                f"{name!r}, so it may not be a year later. Give {where_option(table, column, one.cell(column))}, "
                "or add a column of years."
            )
