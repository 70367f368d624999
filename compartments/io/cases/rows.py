"""The observations of a long or a wide table: the rows that `where` selects, without totals and notes."""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from compartments.errors import DataError, listed, suggest
from compartments.io.cases.cells import Row, UncalculatedFormula, clean, parse_number, quoted, strip_footnote
from compartments.io.cases.dates import is_data, parse_time
from compartments.io.cases.options import Conditions, Options
from compartments.io.cases.table import Table, usual_width
from compartments.io.cases.vocabulary import is_total, normalise, unit_of, words

Report = Callable[[str], None]  # takes a warning for the user


class Entry(NamedTuple):
    """One observation as it is written, and the row that it comes from."""

    row: Row
    time_line: int
    time: tuple[str, ...]
    value: str


def select_rows(table: Table, rows: list[Row], where: Conditions, report: Report) -> list[Row]:
    """The rows that meet every condition. A condition with no column may be met in any one."""
    for name, labels in where:
        column = _column_holding(table, labels[0]) if name is None else where_column(table, name)
        held = list(dict.fromkeys(row.cell(column) for row in rows if any(row.cells[1:])))
        wanted = set()
        for label in labels:
            found = matching_cells(label, held)
            if not found:
                raise DataError(
                    f"no row has {label!r} under {table.names[column]!r}, as where= asks. "
                    f"{suggest(label, filter(None, held))}"
                )
            wanted.update(found)
        unlabelled = [
            below.line
            for above, below in pairwise(rows)
            if above.cell(column) in wanted and not below.cell(column) and "" not in wanted
            if any(map(parse_number, below.cells)) and not any(map(is_total, below.cells))
        ]
        if unlabelled:
            report(
                f"line {unlabelled[0]} has nothing under {table.names[column]!r}, so where= left it out, with "
                "any like it. If the label above is meant to run on, as in merged cells, fill it down."
            )
        rows = [row for row in rows if row.cell(column) in wanted]
    return rows


def matching_cells(label: str, held: list[str]) -> list[str]:
    """The cells that a label means, in any letter case: "Xaxim" also means "421970 XAXIM"."""
    label = clean(label)
    found = [cell for cell in held if strip_footnote(cell).casefold() == strip_footnote(label).casefold()]
    found = found or [cell for cell in held if normalise(cell) == normalise(label)]
    if found or not label:
        return found
    found = [cell for cell in held if parse_number(cell) and parse_number(cell) == parse_number(label)]
    coded = [cell for cell in held if normalise(label) in re.split(r"(?<=^\d{6})\d? ", normalise(cell), maxsplit=1)]
    return found or (coded if len(coded) == 1 else [])


def where_column(table: Table, name: str) -> int:
    """The column of that name, or the only one whose name begins with those words."""
    typed = words(name)
    begun = [column for column, heading in enumerate(table.names) if typed and words(heading)[: len(typed)] == typed]
    return begun[0] if len(begun) == 1 and not table.matches(name) else table.column(name, "where")


def _column_holding(table: Table, label: str) -> int:
    held = {
        column: list(dict.fromkeys(row.cell(column) for row in table.rows if any(row.cells[1:])))
        for column in range(len(table.names))
        if column not in table.wide
    }
    found = [column for column, cells in held.items() if matching_cells(label, cells)]
    if len(found) > 1:
        offers = " or ".join(where_option(table, column, label) for column in found)
        raise DataError(f"more than one column holds {label!r}. Give {offers}.")
    if not found:
        known = [cell for cells in held.values() for cell in cells if cell and not parse_time(cell)]
        raise DataError(f"no row is labelled {label!r}. {suggest(label, known)}")
    return found[0]


def where_option(table: Table, column: int, label: str) -> str:
    """The setting of `where` that picks a label."""
    return f'where={{"{table.names[column]}": "{label}"}}'


def long_entries(table: Table, times: tuple[int, ...], value: int, options: Options, report: Report) -> list[Entry]:
    """The observations of a table with a row for each time."""
    for row in table.above:
        if all(parse_time(row.cell(column)) for column in times) and parse_number(row.cell(value)):
            raise DataError(
                f"line {row.line} looks like data, but stands above the heading on line {table.heading.line}. "
                "Keep one table to a file or a sheet."
            )
    rows = select_rows(table, _years_filled_down(table, times), options.where, report)
    usual = usual_width(table.rows)
    entries: list[Entry] = []
    others: list[Row] = []
    for row in rows:
        cells = tuple([row.cell(column) for column in times])
        if all(map(parse_time, cells)):
            table.check_width(row, usual, value)
            entries.append(Entry(row, row.line, cells, row.cell(value)))
        else:
            others.append(row)
    if not entries and rows:
        row = next((row for row in rows if parse_number(row.cell(value))), rows[0])
        raise _not_a_time(row, times)
    _check_rows_without_time(others, entries, table, times, value, report)
    _report_short_rows(table, [entry.row for entry in entries], report)
    return entries


def case_entries(table: Table, times: tuple[int, ...], options: Options, report: Report) -> list[Entry]:
    """The cases of a line list, each of which counts 1."""
    usual = usual_width(table.rows)
    entries, undated = [], []
    for row in select_rows(table, _years_filled_down(table, times), options.where, report):
        cells = tuple([row.cell(column) for column in times])
        if all(map(parse_time, cells)):
            table.check_width(row, usual, len(table.names))
            entries.append(Entry(row, row.line, cells, "1"))
        elif any(isinstance(cell, UncalculatedFormula) for cell in cells):
            raise _not_a_time(row, times)
        elif (any(row.cells[1:]) or len(table.names) == 1) and not is_total(next(filter(None, row.cells))):
            if any(_is_mistyped_time(cell) and not parse_time(cell) and cell not in options.missing for cell in cells):
                raise _not_a_time(row, times)
            undated.append(row)
    if undated and not entries:
        raise _not_a_time(undated[0], times)
    if undated:
        lines = listed((row.line for row in undated), 5)
        report(f"rows with no time were not counted: {len(undated)} in all (line {lines}).")
    return entries


def _years_filled_down(table: Table, times: tuple[int, ...]) -> list[Row]:
    """A year that is written once, as in a merged cell, holds for the weeks or months below it."""
    years = [column for column in times if unit_of(table.names[column]) == "year"]
    if len(times) < 2 or len(years) != 1:
        return table.rows
    (column,) = years
    rows, year = [], ""
    for row in table.rows:
        year = row.cell(column) or year
        if not row.cell(column) and all(parse_time(row.cell(other)) for other in times if other != column):
            row = Row(row.line, [*row.cells[:column], year, *row.cells[column + 1 :]])
        rows.append(row)
    return rows


def _check_rows_without_time(
    others: list[Row], entries: list[Entry], table: Table, times: tuple[int, ...], value: int, report: Report
) -> None:
    """Skip totals and notes. Any other row without a time is refused or reported."""
    last = entries[-1].row.line if entries else 0
    in_summary = False
    left_out = []
    for row in others:
        label = next(row.cell(column) for column in times if not parse_time(row.cell(column)))
        counted = bool(parse_number(row.cell(value)))
        if isinstance(label, UncalculatedFormula):
            raise uncalculated_error(row.line, label)
        if is_total(label) or (not label and any(map(is_total, row.cells))):
            in_summary = row.line > last
        elif _is_mistyped_time(label) and not (row.line > last and not counted and _is_sentence(label)):
            raise _not_a_time(row, times)
        elif not counted:
            if row.line < last and sum(parse_time(cell) is not None for cell in row.cells) > 1:
                table.check_width(row, 0, value)
                left_out.append(row)
            elif row.line < last and len(row.cells) > 1 and not any(map(parse_time, row.cells)):
                _check_one_table(row, entries[0].row.line, table, value)
        elif not in_summary and (label or not _is_sum(row.cell(value), entries)):
            left_out.append(row)
    if left_out:
        shown = listed((f"line {row.line} ({quoted(' '.join(filter(None, row.cells)))})" for row in left_out), 5)
        report(f"figures with no time were left out: {shown}.")


def _check_one_table(row: Row, first: int, table: Table, value: int) -> None:
    """A new heading among the rows starts a table of something else."""
    same = words(row.cell(value)) == words(table.names[value])
    if row.line > first and row.cell(value) and not same and any(map(unit_of, row.cells)):
        raise DataError(
            f"line {row.line}: {quoted(' '.join(row.cells))} looks like the heading of a second table. "
            "Keep one table to a file or a sheet."
        )


def _is_mistyped_time(label: str) -> bool:
    """Whether a cell that is not a time was meant as one: it has more digits than letters."""
    digits, letters = sum(map(str.isdecimal, label)), sum(map(str.isalpha, label))
    return digits > letters and label[0].isdecimal()


def _is_sentence(label: str) -> bool:
    return re.search(r"[^\W\d_]{4}", label) is not None


def _is_sum(cell: str, entries: list[Entry]) -> bool:
    return any(
        abs(sum(parse_number(entry.value).get(mark, 0) for entry in entries) - total) <= 1e-9 * abs(total)
        for mark, total in parse_number(cell).items()
    )


def _report_short_rows(table: Table, rows: list[Row], report: Report) -> None:
    """Warn of a few rows that lack a last cell which all the others fill, since they may have lost another."""
    width = max((column + 1 for column, name in enumerate(table.heading.cells) if name), default=0)
    short = [row for row in rows if len(row.cells) < width]
    full = (row.cells[width - 1] for row in rows if len(row.cells) >= width)
    if table.sheet.separator and 0 < 2 * len(short) < len(rows) and all(map(parse_number, full)):
        report(
            f"line {short[0].line} has only {len(short[0].cells)} of the {width} cells. It was read as if the "
            "last were blank; check that none is missing before them."
        )


def _not_a_time(row: Row, times: tuple[int, ...]) -> DataError:
    cell = next(row.cell(column) for column in times if not parse_time(row.cell(column)))
    if isinstance(cell, UncalculatedFormula):
        return uncalculated_error(row.line, cell)
    return DataError(
        f"line {row.line}: {quoted(cell)} is not a time. Write a number or such as 2024-03-31, 2024-03 or "
        "2024-W13, or name another column with time=."
    )


def uncalculated_error(line: int, formula: str) -> DataError:
    """The refusal of a formula that has no stored result."""
    return DataError(
        f"line {line}: the formula {quoted(formula)} has never been calculated. "
        "Open the workbook in a spreadsheet program and save it again."
    )


def wide_entries(table: Table, row_times: int | None, options: Options, report: Report) -> tuple[list[Entry], str]:
    """The observations, row by row, and a name for them. `row_times` holds the rest of each time, if a column does."""
    rows = _wide_rows(table, row_times, options, report)
    _report_columns_without_time(table, rows, report)
    if row_times is not None:
        return _two_way_entries(table, rows, row_times), options.value or "cases"
    entries = [
        Entry(row, table.heading.line, (table.heading.cells[column],), row.cell(column))
        for row in rows
        for column in table.wide
    ]
    labels = [cell for cell in rows[0].cells[: table.wide[0]] if cell and not parse_number(cell)] if rows else []
    asked = [cell for _, wanted in options.where for label in wanted for cell in matching_cells(label, labels)]
    return entries, options.value or ((asked or labels)[0] if len(rows) == 1 and labels else "cases")


def _wide_rows(table: Table, row_times: int | None, options: Options, report: Report) -> list[Row]:
    for name in options.time:
        if unit_of(name) is None and not any(words(name)[:1] == words(heading)[:1] for heading in table.names):
            raise DataError(f"the times are the headings on line {table.heading.line}. Leave out time={name!r}.")
    rows = [row for row in table.rows if any(row.cells[1:])]
    where = options.where
    if options.value is not None and not where and len(rows) > 1:
        where = ((None, (options.value,)),)
    rows = select_rows(table, rows, where, report)
    # A row with no figures may be a footnote, so it counts only if `where` asks for nothing else.
    columns = table.wide if row_times is None else (row_times, *table.wide)
    rows = [row for row in rows if any(_is_figure(row.cell(column)) for column in columns)] or rows
    usual = usual_width(table.rows)
    for row in rows:
        table.check_width(row, usual, len(table.names) - 1)
    _report_short_rows(table, rows, report)
    return rows


def _is_figure(cell: str) -> bool:
    return bool(cell) and (is_data(cell) or any(map(str.isdecimal, cell)))


def _report_columns_without_time(table: Table, rows: list[Row], report: Report) -> None:
    strays = [
        quoted(name)
        for column, name in enumerate(table.names)
        if column > table.wide[0] and column not in table.wide and not is_total(name)
        if any(parse_number(row.cell(column)) for row in rows)
    ]
    if strays:
        report(f"line {table.heading.line}: the figures under {listed(strays)} have no time and were left out.")


def _two_way_entries(table: Table, rows: list[Row], row_times: int) -> list[Entry]:
    entries = []
    for row in rows:
        label = row.cell(row_times)
        if is_total(label):
            continue
        if not parse_time(label):
            raise DataError(
                f"line {row.line}: {quoted(label)} under {table.names[row_times]!r} is not a time. Correct the cell."
            )
        for column in table.wide:
            time, count = (label, table.heading.cells[column]), row.cell(column)
            # Most years have no week 53, and such a table still has a cell for it.
            if parse_number(count) or not any(re.fullmatch(r"\D*53", part) for part in time):
                entries.append(Entry(row, row.line, time, count))
    return entries
