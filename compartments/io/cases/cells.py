"""Rows of cleaned cells, to which every file is reduced, and the numbers in them under either decimal mark."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from compartments.errors import DataError
from compartments.io.cases.options import either

Cell = tuple[int, str]  # a line and the text on it
RowFilter = Callable[[list[str]], bool]  # whether to keep a row, from its cells as they stand in the file

# Day 0 in each of Excel's two date systems. The first is right from March 1900 on.
EPOCH_1900, EPOCH_1904 = dt.date(1899, 12, 30), dt.date(1904, 1, 1)


class Row(NamedTuple):
    """The cells of one line of a file, or of one row of a sheet, counted from 1."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """The rows that are not empty. A text file has a separator and no name.

    Of a long text, `rows` are only the first, and `scan` reads it again from the top.
    """

    name: str
    rows: list[Row]
    separator: str = ""
    scan: Callable[[RowFilter | None], Iterator[Row]] | None = None
    epoch: dt.date = EPOCH_1900
    is_code_page_guessed: bool = False

    def all_rows(self) -> Iterable[Row]:
        return self.rows if self.scan is None else self.scan(None)


class TypedCell(str):
    """A number or a date that a workbook stores as such, written in an unambiguous form."""


class UncalculatedFormula(str):
    """A formula whose result the workbook does not hold."""


_INVISIBLE = "\ufeff\u00ad\u061c\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\u2066\u2067\u2069"
_TO_PLAIN_TEXT = str.maketrans("\u2212\u2010\u2011\u2019", "---'", _INVISIBLE)


def clean(cell: str) -> str:
    """A cell with Western digits, single plain spaces, and no padding or invisible marks."""
    if not cell.isascii():
        cell = re.sub(r"\d", lambda digit: str(unicodedata.decimal(digit[0])), cell.translate(_TO_PLAIN_TEXT))
    cell = " ".join(cell.split())
    if cell.startswith('="') and cell.endswith('"'):  # how exporters stop Excel from converting a cell
        return cell[2:-1].strip()
    return cell.strip("'") if cell.startswith("'") else cell


def strip_footnote(cell: str) -> str:
    """A cell without the mark that refers to a footnote, and a year without R's "X" or the World Bank's "[YR2019]"."""
    if re.fullmatch("10[¹²³⁰⁴-⁹]+", cell):  # may be a power of ten
        return cell
    cell = re.sub(r"^X(?=(19|20)\d\d$)| ?\[YR\d{4}\]$", "", cell)
    return re.sub(r"(?<=\w) ?([*†‡§¹²³⁰⁴-⁹]+|\[\w{1,2}\]|\([a-z]\)|\((?i:provisional|preliminary)\))$", "", cell)


def quoted(cell: str) -> str:
    """A cell in quotation marks, shortened for a message."""
    return f'"{cell}"' if len(cell) <= 60 else f'"{cell[:57]}..."'


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    group = f"[{thousands} '٬]"
    western = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    indian = r"[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else western
    return re.compile(rf"([+-]?)({western}|{indian}|\d*)(?:[{decimal}٫](\d*))?([eE][+-]?\d+)?")


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_INTERVAL = re.compile(r"(?<=\d) ?[\[(]\d[\d .,]*(?:[-–]|to) ?\d[\d .,]*[\])]$")  # as in 6300 [4900-8000]


@lru_cache(maxsize=65536)
def _parse_text(text: str) -> dict[str, float]:
    found = {}
    text = _INTERVAL.sub("", strip_footnote(text))
    for mark, pattern in _NUMBER_PATTERNS.items():
        match = pattern.fullmatch(text)
        if match and (match[2] or match[3]):
            whole = re.sub(r"\D", "", match[2])
            number = float(f"{match[1]}{whole}.{match[3] or ''}{match[4] or ''}")
            if math.isfinite(number):
                found[mark] = number
    return found


def parse_number(text: str) -> dict[str, float]:
    """A cell's value under each decimal mark that can parse it: "1,250" gives {".": 1250, ",": 1.25}."""
    if isinstance(text, TypedCell):
        return dict.fromkeys(_NUMBER_PATTERNS, float(text)) if _parse_text(text) else {}
    return _parse_text(text)


def read_numbers(cells: Sequence[Cell], decimal: str | None, others: Iterable[str]) -> list[float]:
    """Read a column of numbers, with one decimal mark for all of them.

    If the column does not show which mark it uses, `others`, the file's other cells, may.
    """
    candidates = [parse_number(text) for _, text in cells]
    shown: dict[str, Cell] = {}
    for cell, values in zip(cells, candidates, strict=True):
        if len(values) == 1:
            shown.setdefault(next(iter(values)), cell)
    if decimal is not None:
        for mark, (line, text) in shown.items():
            if mark != decimal:
                raise DataError(
                    f'line {line}: {quoted(text)} is not a number with decimal="{decimal}". '
                    f'Correct the cell, or give decimal="{mark}".'
                )
    elif len(shown) == 2:
        (line, text), (other_line, other) = sorted(shown.values())
        raise DataError(
            f"line {other_line}: {quoted(other)} and {quoted(text)} on line {line} use the dot and the comma "
            "in opposite ways. Correct one of them in the file."
        )
    elif shown:
        (decimal,) = shown
    else:
        ambiguous = (cell for cell, values in zip(cells, candidates, strict=True) if values["."] != values[","])
        first = next(ambiguous, None)
        decimal = "." if first is None else _decimal_mark_of_file(first, others)
    return [values[decimal] for values in candidates]


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that only one mark can parse."""
    return {next(iter(values)) for values in map(parse_number, cells) if len(values) == 1}


def _decimal_mark_of_file(ambiguous: Cell, others: Iterable[str]) -> str:
    marks = decimal_marks(others)
    if len(marks) == 1:
        return marks.pop()
    line, text = ambiguous
    values = parse_number(text)
    raise DataError(
        f"line {line}: {quoted(text)} may be {values['.']:g} or {values[',']:g}, and the file does not show "
        f"which. Give {either('decimal', '.')} for the first or {either('decimal', ',')} for the second."
    )
