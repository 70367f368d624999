"""Workbooks as sheets of rows: xlsx by openpyxl, xls by xlrd, and ods by calamine."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from compartments.errors import DataError, suggest
from compartments.io.cases.cells import EPOCH_1900, EPOCH_1904, Row, Sheet, TypedCell, UncalculatedFormula, clean
from compartments.io.cases.vocabulary import normalise

if TYPE_CHECKING:
    import xlrd
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_CELLS = 10_000_000
_MAX_EMPTY_CELLS = 50 * MAX_CELLS  # formatted but empty, they take time to pass over but no memory
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def read_workbook(data: bytes, kind: str, sheet: str | None) -> list[Sheet]:
    """The sheet that was asked for, or else every visible one."""
    read = {"xlsx": _read_xlsx, "xls": _read_xls, "ods": _read_ods}[kind]
    try:
        return read(data, sheet)
    except (DataError, ImportError):
        raise
    except Exception as error:  # the libraries let through whatever their zip and XML parsers raise
        raise DataError(
            f"the workbook is damaged or has a password ({error}). Open it in a spreadsheet program and save it "
            "again as xlsx or CSV, without a password."
        ) from None


def _sheet_names(is_visible: dict[str, bool], sheet: str | None) -> list[str]:
    if sheet is None:
        return [name for name, visible in is_visible.items() if visible]
    for name in is_visible:
        if normalise(clean(name)) == normalise(clean(str(sheet))):
            return [name]
    raise DataError(f"there is no sheet named {str(sheet)!r}. {suggest(sheet, is_visible)}")


def _filled_rows(name: str, rows: Iterable[list[str]]) -> list[Row]:
    """The rows that are not empty, each up to its last filled cell."""
    filled, count = [], 0
    for line, cells in enumerate(rows, start=1):
        while cells and not cells[-1]:
            cells.pop()
        count += len(cells)
        if count > MAX_CELLS:
            raise _too_many_cells(name)
        if cells:
            filled.append(Row(line, cells))
    return filled


def _too_many_cells(name: str) -> DataError:
    return DataError(f"the sheet {name!r} has over {MAX_CELLS:,} cells. Save only the rows and columns that you need.")


def _cell_text(value: object, number_format: str = "") -> str:
    if value is None:
        return ""
    if isinstance(value, dt.date):
        shown = re.sub(r'\[.*?\]|".*?"|\\.', "", number_format.lower())
        if value.day == 1 and "y" in shown and "m" in shown and "d" not in shown:
            return TypedCell(f"{value.year}M{value.month:02}")  # Excel's way to hold a month
        return TypedCell(value.isoformat().removesuffix("T00:00:00"))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return TypedCell(repr(value).removesuffix(".0"))
    return clean(str(value))


def _read_xlsx(data: bytes, sheet: str | None) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
            for only in (True, False)
        )
        names = _sheet_names({page.title: page.sheet_state == "visible" for page in values.worksheets}, sheet)
        return [
            Sheet(name, _filled_rows(name, _xlsx_rows(values[name], formulas[name], stale)), epoch=values.epoch.date())
            for name in names
        ]


def _xlsx_rows(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", stale: bool) -> Iterator[list[str]]:
    from openpyxl.cell.read_only import EMPTY_CELL

    values.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    formulas.reset_dimensions()
    count = 0
    for line, (cells, sources) in enumerate(zip(values.rows, formulas.rows, strict=True)):
        count += len(cells)
        if count > _MAX_EMPTY_CELLS or line > MAX_CELLS:
            raise _too_many_cells(values.title)
        pairs = zip(cells, sources, strict=True)
        yield ["" if cell is EMPTY_CELL else _xlsx_text(cell, source, stale) for cell, source in pairs]


def _xlsx_text(cell: "ReadOnlyCell", source: "ReadOnlyCell", stale: bool) -> str:
    if source.data_type == "f":
        # Libraries that write formulas store no result, or a 0 in its place.
        absent = cell.value is None and cell.data_type == "n"
        if absent or (stale and cell.value == 0):
            return UncalculatedFormula(getattr(source.value, "text", source.value))
    return _cell_text(cell.value, cell.number_format if isinstance(cell.value, dt.date) else "")


def _read_xls(data: bytes, sheet: str | None) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    sheets = []
    for name in _sheet_names({page.name: page.visibility == 0 for page in book.sheets()}, sheet):
        rows = ([_xls_text(cell, book) for cell in row] for row in book.sheet_by_name(name).get_rows())
        sheets.append(Sheet(name, _filled_rows(name, rows), epoch=EPOCH_1904 if book.datemode else EPOCH_1900))
    return sheets


def _xls_text(cell: "xlrd.sheet.Cell", book: "xlrd.Book") -> str:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_DATE:
        number_format = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        return _cell_text(xlrd.xldate_as_datetime(cell.value, book.datemode), number_format)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    return _cell_text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)


def _read_ods(data: bytes, sheet: str | None) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    epoch = _inspect_ods(data)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = []
    for name in _sheet_names({p.name: p.visible == SheetVisibleEnum.Visible for p in book.sheets_metadata}, sheet):
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        sheets.append(Sheet(name, _filled_rows(name, (list(map(_cell_text, row)) for row in rows)), epoch=epoch))
    return sheets


def _inspect_ods(data: bytes) -> dt.date:
    """The workbook's day 0. Refuses one that is too large once its repeated rows and cells are written out."""
    epoch, earlier = EPOCH_1900, 0
    row = height = width = 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
        for _, element in ElementTree.iterparse(content):
            if element.tag == f"{_ODS_TABLE}null-date":
                epoch = dt.date.fromisoformat(element.get(f"{_ODS_TABLE}date-value", str(epoch))[:10])
            elif element.tag == f"{_ODS_TABLE}table-row":
                row += int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1))
                column = 0
                for cell in element:
                    column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
                    if len(cell) or any("value" in key or "formula" in key for key in cell.attrib):
                        height, width = row, max(width, column)
                element.clear()
            elif element.tag == f"{_ODS_TABLE}table":
                earlier += height * width
                if earlier > MAX_CELLS:
                    raise _too_many_cells(element.get(f"{_ODS_TABLE}name", ""))
                row = height = width = 0
    return epoch
