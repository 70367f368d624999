"""The time of each entry, from one column, from several, or from the headings."""

import re
from collections.abc import Iterable
from itertools import groupby

import numpy as np
import pandas as pd

from compartments.errors import DataError, listed
from compartments.io.cases.cells import parse_number, quoted, strip_footnote
from compartments.io.cases.columns import interval_columns, time_choices, time_option
from compartments.io.cases.dates import ParsedTime, TimeCell, parse_time
from compartments.io.cases.options import Options
from compartments.io.cases.rows import Entry, where_option
from compartments.io.cases.table import Table
from compartments.io.cases.times import TimeHints, join_year, periods_between, read_times
from compartments.io.cases.vocabulary import CODES, ENDS, STARTS, UNITS, normalise, unit_of, words


def time_index(table: Table, entries: list[Entry], columns: tuple[int, ...], options: Options) -> pd.Index:
    """One label for each entry. `columns` are those that hold times; a wide table has more in its headings."""
    names = [table.names[column] for column in columns]
    units = [*map(unit_of, names), *([_unit_of_headings(table)] if table.wide else [])]
    titles = [cell for row in table.above for cell in row.cells if unit_of(cell) == "week" or len(cell) > 30]
    hints = TimeHints(
        unit=units[0],
        # A title that names the CDC as its source does not show that the weeks are the CDC's.
        context=" ".join([*names, *(cell for cell in titles if "cdc" not in normalise(cell))]),
        others=lambda: (cell for row in (table.heading, *table.rows) for cell in row.cells),
        year_hint=year_hint(table, columns),
    )
    if not columns:  # every row has the same times
        headings = _time_cells((table.heading.line, table.names[column]) for column in table.wide)
        index = read_times(headings, hints, options)
        return index[np.arange(len(entries)) % len(index)]
    parts = [_time_cells((entry.time_line, entry.time[i]) for entry in entries) for i in range(len(units))]
    if len(parts) > 1:
        return _index_from_columns(table, columns, parts, units, hints, options)
    index = read_times(parts[0], hints, options)
    if options.year is not None:
        _check_given_year(table, entries, columns[0], index, options.year)
    if options.time_as or not isinstance(index, pd.DatetimeIndex):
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
    periods = periods_between(*(read_times(part, hints, options) for part in parts)) if len(parts) == 2 else None
    if periods is None:
        names = listed(repr(table.names[column]) for column in columns)
        raise DataError(
            f"{names} are not a year with its week or month, nor the first and last days of whole weeks, "
            f"months or years. Give one of them, such as {time_option(table, columns[-1:])}."
        )
    return periods


def _periods_if_stated(
    table: Table, entries: list[Entry], column: int, dates: pd.DatetimeIndex, hints: TimeHints, options: Options
) -> pd.Index:
    """The periods that dates open or close, where a second column or a heading such as "week ending" says so."""
    pair = interval_columns(table, column)
    if pair and all(
        (parsed := parse_time(entry.row.cell(i))) and parsed.kind != "number" for entry in entries for i in pair
    ):
        bounds = (_time_cells((entry.row.line, entry.row.cell(i)) for entry in entries) for i in pair)
        periods = periods_between(*(read_times(bound, hints, options) for bound in bounds))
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
