"""Finding the table among a sheet's titles and footnotes."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from compartments.errors import DataError, listed, suggest
from compartments.io.cases.cells import Row, Sheet, clean, quoted
from compartments.io.cases.dates import is_data, parse_time
from compartments.io.cases.options import Options
from compartments.io.cases.vocabulary import heading_key, unit_of

_HEADING_SEARCH_ROWS = 300  # the heading is sought in this many rows


@dataclass(frozen=True)
class Table:
    """Rows under a heading. A wide table has times for headings, in the columns `wide`."""

    sheet: Sheet
    above: list[Row]
    heading: Row
    rows: list[Row]
    wide: tuple[int, ...]

    @property
    def names(self) -> list[str]:
        return [cell or f"column {number}" for number, cell in enumerate(self.heading.cells, start=1)]

    def matches(self, name: str) -> list[int]:
        """The columns of this name: as typed, or else in any letter case, or else in any spelling."""
        for form in (str, str.casefold, heading_key):
            wanted = form(clean(name))
            found = [column for column, heading in enumerate(self.names) if wanted and form(heading) == wanted]
            if found:
                return found
        return [column for column in range(len(self.names)) if heading_key(name) == f"column{column + 1}"]

    def column(self, name: str, option: str) -> int:
        """The one column that an option names."""
        found = self.matches(name)
        if not found:
            known = [heading for column, heading in enumerate(self.names) if column not in self.wide]
            garbled = not (name.isascii() or "".join(known).isascii()) and self.sheet.separator
            hint = ' If the headings look garbled, give the code page, such as encoding="cp1256".'
            raise DataError(
                f"there is no column {name!r} for {option}=. {suggest(name, known)}{hint if garbled else ''}"
            )
        if len(found) > 1:
            places = " or ".join(f'{option}="column {column + 1}"' for column in found)
            raise DataError(f"line {self.heading.line}: {len(found)} columns are named {name!r}. Give {places}.")
        return found[0]

    def other_cells(self, skipped: tuple[int, ...]) -> Iterator[str]:
        """Every cell outside some columns, as evidence of how the file writes numbers."""
        for row in self.rows:
            yield from (cell for column, cell in enumerate(row.cells) if column not in skipped)

    def check_width(self, row: Row, usual: int, value: int) -> None:
        """Refuse a row whose cells may have slid out of their columns."""
        width = len(self.heading.cells)
        if not self.sheet.separator or len(row.cells) <= width:
            return
        split_number = len(row.cells) > usual and row.cell(value + 1).isdecimal()
        if any(row.cells[width:]) or (split_number and self.sheet.separator == ","):
            raise DataError(
                f"line {row.line}: {quoted(self.sheet.separator.join(row.cells))} has {len(row.cells)} cells, "
                f"but the heading on line {self.heading.line} has {width} ({listed(self.names)}). Put "
                f"quotation marks round a cell that holds {self.sheet.separator!r}, or add the missing heading."
            )


def find_table(sheet: Sheet, options: Options) -> Table:
    """Split a sheet into its titles, its heading and the rows below."""
    top = sheet.rows[:_HEADING_SEARCH_ROWS]
    found = _named_heading(top, options)
    wide: tuple[int, ...] = ()
    if found is None:
        found, wide = _likely_heading(top)
    if found is None:
        first = next((index for index, row in enumerate(top) if _count_data(row) >= 2), None)
        if first is None:
            raise DataError(
                f"no rows of figures were found; line {top[0].line} reads {quoted(' '.join(top[0].cells))}. "
                "The file needs a column of times and a column of counts, with a row for each time."
            )
        width = usual_width(sheet.rows[first:])
        return Table(sheet, top[:first], Row(top[first].line, [""] * width), sheet.rows[first:], ())
    heading = top[found]
    rows = [row for row in sheet.rows[found + 1 :] if row.cells != heading.cells]  # repeated on each page
    if not sheet.separator:
        width = max((len(row.cells) for row in rows), default=0)
        heading = Row(heading.line, heading.cells + [""] * (width - len(heading.cells)))
    elif _has_row_names(heading, rows):
        heading = Row(heading.line, ["", *heading.cells])
        wide = tuple(column + 1 for column in wide)
    return Table(sheet, top[:found], heading, rows, wide)


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells in a row of figures."""
    widths = Counter(len(row.cells) for row in rows[:_HEADING_SEARCH_ROWS] if _count_data(row))
    return max(widths, key=lambda width: (widths[width], -width), default=0)


def _has_row_names(heading: Row, rows: list[Row]) -> bool:
    """R's write.table numbers the rows and gives that column no heading. Their times come second."""
    return bool(rows) and all(
        len(row.cells) == len(heading.cells) + 1
        and row.cells[0] == str(number)
        and (parsed := parse_time(row.cells[1])) is not None
        and parsed.kind != "number"
        for number, row in enumerate(rows, start=1)
    )


def _count_data(row: Row) -> int:
    return sum(map(is_data, row.cells))


def _count_filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _named_heading(top: list[Row], options: Options) -> int | None:
    """The first row that has the user's time and value columns."""
    if not options.time or options.value is None:
        return None
    wanted = {heading_key(name) for name in (*options.time, options.value)}
    return next((index for index, row in enumerate(top) if wanted <= set(map(heading_key, row.cells))), None)


def _likely_heading(top: list[Row]) -> tuple[int | None, tuple[int, ...]]:
    """The row of labels with the most rows of figures under it, unless a row of times comes first."""
    runs: dict[int, int] = {}
    current = None
    for index, (row, below) in enumerate(pairwise([*top, Row(0, [])])):
        under_heading = (
            current is not None
            and _count_filled(top[current]) >= _count_filled(row) - 1
            and (runs[current] > 0 or any(map(unit_of, top[current].cells)))
        )
        if not under_heading and (wide := _time_headings(row, top[index + 1 : index + 6])):
            return index, wide
        if _is_labels(row, below):
            if current is None or not _continues_heading(top[current], row, runs[current]):
                current, runs[index] = index, 0
        elif current is not None and _count_data(row) and len(row.cells) > 1:
            runs[current] += 1
    best = max(runs, key=runs.__getitem__, default=None)
    return (best if best is not None and runs[best] else None), ()


def _is_labels(row: Row, below: Row) -> bool:
    """Mostly words, though a region or an age group may be headed by a number."""
    if not _count_data(row):
        unnamed_index = len(row.cells) == 2 and not row.cells[0] and _count_data(below) == 2
        return _count_filled(row) >= 2 or unnamed_index
    first = row.cells[0]
    return unit_of(first) is not None and not is_data(first) and _count_filled(row) > 2 and is_data(below.cell(0))


def _continues_heading(heading: Row, row: Row, run: int) -> bool:
    """Whether a row of labels repeats a heading, or gives the units or a translation of it."""
    names_time = any(len(cell) < 30 and not cell.endswith(":") and unit_of(cell) for cell in heading.cells)
    return row.cells == heading.cells or (run == 0 and names_time and _count_filled(heading) >= _count_filled(row))


def _time_headings(row: Row, below: list[Row]) -> tuple[int, ...]:
    """The columns that a row heads with times, if it is the heading of a wide table."""
    parsed_times = {column: parsed for column, cell in enumerate(row.cells) if (parsed := parse_time(cell))}
    kinds = {parsed.kind for parsed in parsed_times.values()}
    if len(parsed_times) < 2 or ("number" in kinds and len(kinds) > 1):
        return ()
    if "number" in kinds:
        texts = [re.sub(r"\*+$", "", row.cells[column]) for column in parsed_times]
        if 0 in parsed_times or not all(text.isdecimal() and len(text) < 9 for text in texts):
            return ()
        numbers = list(map(int, texts))
        steps = {second - first for first, second in pairwise(numbers)}
        years = all(1500 <= number <= 2100 for number in numbers) and (min(steps) > 0 or max(steps) < 0)
        counted = len(numbers) > 2 and sum(b - a != 1 for a, b in pairwise(numbers)) <= len(numbers) // 12
        if not (years or counted):
            return ()
    under = [parsed for other in below for column in parsed_times if (parsed := parse_time(other.cell(column)))]
    return tuple(parsed_times) if under and all(parsed.kind == "number" for parsed in under) else ()
