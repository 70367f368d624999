"""Finding the table among a sheet's titles and footnotes."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from compartments.errors import DataError, listed, suggest
from compartments.io.cases.cells import Row, Sheet, clean, quoted, strip_footnote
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

    @cached_property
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
            raise DataError(f"there is no column {name!r} for {option}=. {suggest(name, known)}")
        if len(found) > 1:
            places = " or ".join(f'{option}="column {column + 1}"' for column in found)
            raise DataError(f"line {self.heading.line}: {len(found)} columns are named {name!r}. Give {places}.")
        return found[0]

    def other_cells(self, skipped: tuple[int, ...]) -> Iterator[str]:
        """Every cell outside some columns, as evidence of how the file writes numbers."""
        for row in self.rows if self.sheet.scan is None else self.sheet.all_rows():
            if row.line >= self.heading.line:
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
    sheet = _join_two_headings(sheet)
    top = sheet.rows[:_HEADING_SEARCH_ROWS]
    found = _named_heading(top, options)
    wide: tuple[int, ...] = ()
    if found is None:
        found, wide = _likely_heading(top)
    if found is None and options.count:  # a line list may be a single column of dates
        found = next((index - 1 for index, row in enumerate(top) if _count_data(row)), -1)
        found = found if found >= 0 else None
    if found is None:
        needed = 1 if options.count else 2
        first = next((index for index, row in enumerate(top) if _count_data(row) >= needed), None)
        if first is None:
            raise DataError(
                f"no rows of figures were found; line {top[0].line} reads {quoted(' '.join(top[0].cells))}. "
                "The file needs a column of times and a column of counts, with a row for each time. "
                "For a line list, with a row for each case, give count=True."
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


def _join_two_headings(sheet: Sheet) -> Sheet:
    """Join headings such as North and South to the Cases and Deaths that are repeated under each."""
    top = sheet.rows[:_HEADING_SEARCH_ROWS]
    for index, (upper, lower, below) in enumerate(zip(top, top[1:], top[2:], strict=False)):
        if _count_data(lower) >= 2:
            break
        repeated = [column for column, cell in enumerate(lower.cells) if cell and lower.cells.count(cell) > 1]
        if not repeated or _count_data(below) < 2:
            continue
        groups = [upper.cell(column) for column in range(max(len(upper.cells), len(lower.cells)))]
        for column in range(1, len(groups)):
            if not groups[column] and lower.cell(column) and lower.cell(column - 1):
                groups[column] = groups[column - 1]  # a merged cell
        names = [f"{group} {lower.cell(column)}".strip() for column, group in enumerate(groups)]
        spanning = [groups[column] for column in repeated]
        if all(spanning) and len(set(spanning)) < len(repeated) == len({names[column] for column in repeated}):
            return sheet._replace(rows=[*top[:index], Row(lower.line, names), *sheet.rows[index + 2 :]])
    return sheet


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
        if _is_labels(row, below) or (not under_heading and _heads_figures(row, below)):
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


def _heads_figures(row: Row, below: Row) -> bool:
    """Whether a row has words over figures, and no figure itself, though "Unknown" or "May" could pass for one."""
    kinds = {parsed.kind for parsed in map(parse_time, row.cells) if parsed}
    over_figures = (cell for column, cell in enumerate(row.cells) if parse_time(below.cell(column)))
    return (
        _count_filled(row) >= max(2, _count_filled(below) - 1)
        and not kinds & {"number", "date", "numeric", "range"}
        and any(cell and not is_data(cell) for cell in over_figures)
    )


def _is_season(cell: str) -> bool:
    years = re.fullmatch(r"(\d{4})[-–/](\d\d)", cell)
    return years is not None and (int(years[1]) + 1) % 100 == int(years[2])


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
    if all(_is_season(row.cells[column]) for column in parsed_times) and {"week", "month"} & {*map(unit_of, row.cells)}:
        return ()  # each season is a series of its own
    if kinds == {"month"} and not any(parsed.year for parsed in parsed_times.values()):
        dates = (parsed for other in below for parsed in map(parse_time, other.cells) if parsed)
        if "date" in map(unit_of, row.cells) and any(parsed.kind in ("date", "numeric") for parsed in dates):
            return ()  # "Out" and "Set" are months in Portuguese, but these rows have dates of their own
    if "number" in kinds:
        texts = [strip_footnote(row.cells[column]) for column in parsed_times]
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
