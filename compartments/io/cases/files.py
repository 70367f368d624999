"""From a path to sheets of rows: unpacking a file, and telling its format by its content."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from compartments.errors import DataError, listed, suggest
from compartments.io.cases.cells import Sheet
from compartments.io.cases.delimited import decode, split_text
from compartments.io.cases.options import Options
from compartments.io.cases.workbooks import read_workbook

MAX_BYTES = 100_000_000
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods")
_GZIP, _ZIP, _XLS = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml": "xlsx", "content.xml": "ods"}


def read_sheets(path: Path, options: Options) -> list[Sheet]:
    """The sheets of a file that are not empty; a text file has one. Its content, not its name, tells its format."""
    data, kind = _unpack(_read_bytes(path))
    if kind != "text":
        sheets = read_workbook(data, kind, options.sheet)
    elif options.sheet is not None:
        raise DataError(f"it is a text file and has no sheets. Leave out sheet={options.sheet!r}.")
    else:
        text, is_guessed = decode(data, options.encoding, options.names)
        sheets = [split_text(text, options.count)._replace(is_code_page_guessed=is_guessed)]
    sheets = [_split_single_column(sheet, options) for sheet in sheets if sheet.rows]
    if not sheets:
        raise DataError("it is empty. It needs a column of times and a column of counts.")
    return sheets


def _unpack(data: bytes, is_inner: bool = False) -> tuple[bytes, str]:
    """The table in a file that may be compressed, and its format: text, xlsx, xls or ods."""
    if not data.startswith((_GZIP, _ZIP)):
        return data, "xls" if data.startswith(_XLS) else "text"
    try:
        if data.startswith(_ZIP) and (kind := _workbook_kind(data)):
            return data, kind
        if is_inner:
            raise DataError("it holds another archive. Unpack it first.")
        inner = _only_table(data) if data.startswith(_ZIP) else gzip.GzipFile(fileobj=io.BytesIO(data))
        with inner:
            unpacked = inner.read(MAX_BYTES + 1)
    except (OSError, EOFError, RuntimeError, UnicodeError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(
            f"the {'zip' if data.startswith(_ZIP) else 'gzip'} file is damaged or has a password ({error}). "
            "Download or save it again, or unpack it first."
        ) from None
    if len(unpacked) > MAX_BYTES:
        raise _too_large("unpacks to more than")
    return _unpack(unpacked, is_inner=True)


def _workbook_kind(data: bytes) -> str | None:
    """The format of the workbook that a zip archive is, if it is one."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        kind = next((kind for part, kind in _WORKBOOK_PARTS.items() if part in archive.namelist()), None)
        # zipfile never unpacks more than an entry declares, so the declared sizes are a true bound.
        if kind and sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise _too_large("unpacks to more than")
    return kind


def _only_table(data: bytes) -> IO[bytes]:
    """The one table in a zip archive, which may also hold notes and the hidden files that a Mac adds."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    files = [name for name in archive.namelist() if not name.endswith("/") and PurePosixPath(name).name[:1] != "."]
    tables = [name for name in files if name.lower().endswith(_TABLE_SUFFIXES)] or files
    if len(tables) != 1:
        raise DataError(
            f"it is a zip archive of {listed(tables, 6) or 'nothing'}, and not of one table. "
            "Unpack it and name one file, or save the table as CSV or xlsx."
        )
    return archive.open(tables[0])


def _too_large(verb: str) -> DataError:
    return DataError(f"it {verb} the limit of {MAX_BYTES / 1e6:.0f} MB. Save only the rows and columns that you need.")


def _split_single_column(sheet: Sheet, options: Options) -> Sheet:
    """Split the rows of a CSV file that a spreadsheet has left whole in its first column."""
    if any(any(row.cells[1:]) for row in sheet.rows):
        return sheet
    lines = {row.line: row.cells[0] for row in sheet.all_rows()}
    text = "\n".join(lines.get(line, "") for line in range(1, max(lines) + 1))
    split = split_text(text, options.count)
    return sheet._replace(rows=split.rows, separator=split.separator, scan=split.scan)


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
    raise _too_large("is over")


def _tables_in(folder: Path) -> list[str]:
    return sorted(file.name for file in folder.glob("*") if file.suffix.lower() in (*_TABLE_SUFFIXES, ".gz", ".zip"))
