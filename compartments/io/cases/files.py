"""From a path to sheets of rows: text files, with their encoding and separator, and xlsx workbooks."""

import codecs
import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from compartments.errors import DataError, suggest
from compartments.io.cases.cells import Row, Sheet, TypedCell, UncalculatedFormula, clean
from compartments.io.cases.dates import is_data, parse_time
from compartments.io.cases.options import Options
from compartments.io.cases.vocabulary import normalise

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000
_BYTE_ORDER_MARKS = (  # UTF-32's mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1256", "cp1254", "cp1253", "gb18030", "cp932", "cp949")
_OLD_CODE_PAGES = ("cp850", "mac_roman")  # Excel's "CSV (MS-DOS)" and "CSV (Macintosh)"
_SAMPLE_SIZE = 65536


def read_sheets(path: Path, options: Options) -> list[Sheet]:
    """The sheets of a file that are not empty; a text file has one. Its content, not its name, tells its format."""
    data = _read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "it is an old Excel file (.xls), or a workbook with a password. "
            "Open it and save it as xlsx or CSV, without a password."
        )
    if data.startswith(b"\x1f\x8b"):
        raise DataError("it is compressed with gzip. Unpack it first.")
    if data.startswith(b"PK\x03\x04"):
        sheets = _read_workbook(data, options.sheet)
    elif options.sheet is not None:
        raise DataError(f"it is a text file and has no sheets. Leave out sheet={options.sheet!r}.")
    else:
        sheets = [_split_text(_decode(data, options.encoding, options.names))]
    sheets = [_split_single_column(sheet) for sheet in sheets if sheet.rows]
    if not sheets:
        raise DataError("it is empty. It needs a column of times and a column of counts.")
    return sheets


def _split_single_column(sheet: Sheet) -> Sheet:
    """Split the rows of a CSV file that a spreadsheet has left whole in its first column."""
    if any(any(row.cells[1:]) for row in sheet.rows):
        return sheet
    lines = {row.line: row.cells[0] for row in sheet.rows}
    text = "\n".join(lines.get(line, "") for line in range(1, sheet.rows[-1].line + 1))
    return _split_text(text)._replace(name=sheet.name)


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError(f"it is a folder. Name one file in it. {suggest('', _tables_in(path))}")
        size = path.stat().st_size
        if size <= MAX_BYTES:
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)  # a pipe does not declare its size
            if len(data) <= MAX_BYTES:
                return data
    except FileNotFoundError:
        near = _tables_in(path.parent)
        hint = suggest(path.name, near) if near else "Check the path."
        raise DataError(f"there is no such file in {path.absolute().parent}. {hint}") from None
    except OSError as error:
        raise DataError(
            f"it cannot be opened ({error.strerror}). Check the path, and close the file if Excel has it open."
        ) from None
    raise DataError(f"it is over the limit of {MAX_BYTES / 1e6:.0f} MB. Save only the rows and columns that you need.")


def _tables_in(folder: Path) -> list[str]:
    return sorted(file.name for file in folder.glob("*") if file.suffix.lower() in (".csv", ".tsv", ".xlsx"))


def _decode(data: bytes, encoding: str | None, names: Sequence[str]) -> str:
    """The text of a file. `names` are words that it should hold, and so tell code pages apart."""
    declared = encoding or _unicode_form(data)
    try:
        text = data.decode(declared or "utf-8")
    except UnicodeError as error:
        if declared:
            raise DataError(
                f"it is not valid {declared} text ({error}). Save it again as CSV UTF-8, "
                'or name its encoding, such as encoding="cp1252".'
            ) from None
        text = data.decode(_infer_code_page(data, names), "replace")
    text = re.sub(r"(?<!\0)\0++(?=[,;|\t\r\n\"])", "", text.rstrip("\0\x1a"))  # the padding of fixed-width exports
    if "\0" in text:
        raise DataError("it is not a text file or an xlsx workbook. Save the table as CSV or xlsx.")
    return text.removeprefix("\ufeff")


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


def _split_text(text: str) -> Sheet:
    """Split delimited text into rows of cells."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"\s*(<[!?a-zA-Z]+[ >]|\{\s*[\"\\]|\[\s*[{\[]|%PDF)", text):
        raise DataError("it holds HTML, XML, JSON or PDF, not a table. Save the table as CSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE)
    if declared and declared[1] != '"':
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _infer_separator(text[:_SAMPLE_SIZE])
    rows = []
    for row, raw in _text_rows(text, separator):
        _check_quotes(row.line, raw, separator)
        rows.append(row)
    return Sheet("", rows, separator)


def _text_rows(text: str, separator: str) -> Iterator[tuple[Row, list[str]]]:
    """Each row that is not empty, and its cells before cleaning if it spans several lines."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    cleaned = lru_cache(maxsize=65536)(clean)  # equal cells then share one string
    line = 1
    try:
        for raw in reader:
            cells = list(map(cleaned, raw))
            if any(cells):
                yield Row(line, cells), raw if reader.line_num > line else []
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
        rows = [row.cells for row, _ in _text_rows(sample, separator) if len(row.cells) > 1]
        return sum(map(is_data, (cell for cells in rows[:300] for cell in cells)))

    scores = {separator: score(separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: (scores[separator], separator in sample))
    lines = min(300, sum(1 for line in sample.split("\n") if line.strip()))
    return " " if scores[best] < min(3, lines / 2) and score(" ") >= lines else best


def _read_workbook(data: bytes, sheet: str | None) -> list[Sheet]:
    """The sheet that was asked for, or else every visible one."""
    import openpyxl

    try:
        stale = _inspect_archive(data)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
                for only in (True, False)
            )
            names = _sheet_names(values, sheet)
            return [Sheet(name, list(_sheet_rows(values[name], formulas[name], stale))) for name in names]
    except DataError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise DataError(
            f"the workbook is damaged ({error}). Open it in a spreadsheet program and save it again."
        ) from None


def _inspect_archive(data: bytes) -> bool:
    """Whether the workbook's formulas await calculation. Refuses an archive that is too large or no workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never unpacks more than an entry declares, so the declared sizes are a true bound.
        size = sum(entry.file_size for entry in archive.infolist())
        if size > MAX_BYTES:
            raise DataError(
                f"it unpacks to {size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:.0f} MB. "
                "Save only the rows and columns that you need."
            )
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(
                "it is a zip archive, or a document in a format such as ods, and not an xlsx workbook. "
                "Unpack it, or save the table as CSV or xlsx."
            )
        return re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None


def _sheet_names(book: "Workbook", sheet: str | None) -> list[str]:
    if sheet is None:
        return [page.title for page in book.worksheets if page.sheet_state == "visible"]
    names = [page.title for page in book.worksheets]
    for name in names:
        if normalise(clean(name)) == normalise(clean(str(sheet))):
            return [name]
    raise DataError(f"there is no sheet named {str(sheet)!r}. {suggest(sheet, names)}")


def _sheet_rows(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", stale: bool) -> Iterator[Row]:
    values.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    formulas.reset_dimensions()
    count = 0
    for line, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        count += len(cells) + 1
        if count > MAX_CELLS:
            raise DataError(
                f"the sheet {values.title!r} has over {MAX_CELLS:,} cells. "
                "Save only the rows and columns that you need."
            )
        texts = [_cell_text(cell, source, stale) for cell, source in zip(cells, sources, strict=True)]
        if any(texts):
            yield Row(line, texts)


def _cell_text(cell: "ReadOnlyCell", source: "ReadOnlyCell", stale: bool) -> str:
    value = cell.value
    if source.data_type == "f":
        # Libraries that write formulas store no result, or a 0 in its place.
        absent = value is None and cell.data_type == "n"
        if absent or (stale and value == 0):
            return UncalculatedFormula(getattr(source.value, "text", source.value))
    if value is None:
        return ""
    if isinstance(value, dt.date):
        shown = re.sub(r'\[.*?\]|".*?"|\\.', "", cell.number_format.lower())
        if value.day == 1 and "y" in shown and "m" in shown and "d" not in shown:
            return TypedCell(f"{value.year}M{value.month:02}")  # Excel's way to hold a month
        return TypedCell(value.isoformat().removesuffix("T00:00:00"))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedCell(repr(value).removesuffix(".0"))
    return clean(str(value))
