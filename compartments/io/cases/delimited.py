"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from itertools import chain, islice

from compartments.errors import DataError
from compartments.io.cases.cells import Row, RowFilter, Sheet, clean
from compartments.io.cases.dates import is_data, parse_time
from compartments.io.cases.vocabulary import normalise

FIRST_ROWS = 2500  # enough to find the heading and to tell the kind of each column
_BYTE_ORDER_MARKS = (  # UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1256", "cp1254", "cp1253", "gb18030", "cp932", "cp949")
_OLD_CODE_PAGES = ("cp850", "mac_roman")  # Excel's "CSV (MS-DOS)" and "CSV (Macintosh)"
_SAMPLE_SIZE = 65536


def decode(data: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, bool]:
    """The text of a file, and whether its code page is a guess. `names` are words that it should hold."""
    is_guessed = False
    declared = encoding or _unicode_form(data)
    try:
        text = data.decode(declared or "utf-8")
    except UnicodeError as error:
        if declared:
            raise DataError(
                f"it is not valid {declared} text ({error}). Save it again as CSV UTF-8, "
                'or name its encoding, such as encoding="cp1252".'
            ) from None
        text, is_guessed = data.decode(_infer_code_page(data, names), "replace"), True
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        text = re.sub(r"(?<!\0)\0++(?=[,;|\t\r\n\"])", "", text)  # the padding of fixed-width exports
    if "\0" in text:
        raise DataError("it is not a text file or a workbook. Save the table as CSV or xlsx.")
    return text.removeprefix("\ufeff"), is_guessed


def _unicode_form(data: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _infer_code_page(data: bytes, names: Sequence[str]) -> str:
    """Code pages agree on digits, so the choice can change a label but never a figure."""
    wanted = [normalise(name) for name in names]
    sample = data[: 4 * _SAMPLE_SIZE]

    def matches(page: str) -> int:
        text = normalise(sample.decode(page, "replace"))
        return sum(name in text for name in wanted)

    if matches("cp1252") == len(wanted):
        return "cp1252"
    return max(_CODE_PAGES + _OLD_CODE_PAGES, key=matches)


def split_text(text: str, may_be_dates_only: bool) -> Sheet:
    """Split delimited text into rows of cells. Those after the first rows of a long text are left for later."""
    if re.match(r"\s*(<[!?a-zA-Z]+[ >]|\{\s*[\"\\]|\[\s*[{\[]|%PDF)", text):
        raise DataError("it holds HTML, XML, JSON or PDF, not a table. Save the table as CSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?[^\r\n]*', text, re.IGNORECASE)
    if declared and declared[1] != '"':
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _infer_separator(re.sub(r"\r\n?", "\n", text[:_SAMPLE_SIZE]))
        if may_be_dates_only and separator == " " and any(map(parse_time, text[:_SAMPLE_SIZE].splitlines()[:-1])):
            separator = "\t"  # the spaces are those of "13 Mar 2024"
    scan = partial(_text_rows, text, separator)
    rows = list(islice(scan(None), FIRST_ROWS))
    return Sheet("", rows, separator, scan if len(rows) == FIRST_ROWS else None)


def _blocks(text: str, separator: str) -> Iterator[io.StringIO]:
    """The text in blocks of whole lines, since a StringIO takes four bytes for each character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _SAMPLE_SIZE) + 1 or len(text)
        block = text[start:end].replace("\r\n", "\n").replace("\r", "\n")
        if separator == " ":
            block = re.sub(r"(?m)^ +| +$", "", block.replace("\t", " "))
        yield io.StringIO(block)
        start = end


def _text_rows(text: str, separator: str, keep: RowFilter | None, check_quotes: bool = True) -> Iterator[Row]:
    """Each row that is not empty. `keep` sees a row's cells before they are cleaned, which is the slow part."""
    reader = csv.reader(chain.from_iterable(_blocks(text, separator)), delimiter=separator, skipinitialspace=True)
    cleaned = lru_cache(maxsize=65536)(clean)  # equal cells then share one string
    line = 1
    try:
        for raw in reader:
            if reader.line_num > line and check_quotes:
                _check_quotes(line, raw, separator)
            if keep is None or keep(raw):
                cells = list(map(cleaned, raw))
                if any(cells):
                    yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"line {line}: a cell is far too long, as happens when a quotation mark is not closed. Correct the line."
        ) from None


def _check_quotes(line: int, raw: list[str], separator: str) -> None:
    """A stray quotation mark would swallow the rows after it without a trace."""
    for cell in raw:
        for inner in cell.split("\n")[1:]:
            parts = [clean(part).strip('"') for part in inner.split(separator)]
            if sum(parse_time(part) is not None for part in parts) >= 2:
                raise DataError(
                    f"line {line}: a quotation mark is not closed, and hides the rows after it. Close it or remove it."
                )


def _infer_separator(sample: str) -> str:
    """The separator that gives the most cells that are numbers or dates."""

    def score(separator: str) -> int:
        rows = [row.cells for row in _text_rows(sample, separator, None, check_quotes=False) if len(row.cells) > 1]
        return sum(map(is_data, (cell for cells in rows[:300] for cell in cells)))

    scores = {separator: score(separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: (scores[separator], separator in sample))
    lines = min(300, sum(1 for line in sample.split("\n") if line.strip()))
    return " " if scores[best] < min(3, lines / 2) and score(" ") >= lines else best
