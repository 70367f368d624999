"""Encodings, separators, workbooks, and files that hold no table."""

import datetime as dt
import gzip
import io
import zipfile

import openpyxl
import pytest
import xlwt

from compartments import read_cases
from compartments.errors import DataError
from compartments.io.cases import files, workbooks


def workbook(formats=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell, shown in dict(formats).items():
            sheet[cell].number_format = shown
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize(
    ("encoding", "region"),
    [("cp1252", "São Paulo"), ("cp1251", "Москва"), ("cp1256", "القضارف"), ("gbk", "喀什"), ("utf-32", "Łódź")],
)
def test_code_pages(shown, encoding, region):
    data = f"day,region,cases\n1,{region},5\n1,other,9\n2,{region},6\n".encode(encoding)
    assert shown(data, where={"region": region}) == "1=5 2=6"


@pytest.mark.parametrize(
    "text",
    [
        "sep=; / day;cases / 1;5 / 2;6",
        "day  cases /   1   5 /   2   6",
        "day|cases / 1|5 / 2|6",
        '"day,cases" / "1,5" / "2,6"',
        '"","day","cases" / "1",1,5 / "2",2,6',
        'day,note,cases / 1,"two\nlines",5 / 2,,6',
        "day,note,cases / 1,padded\0\0,5 / 2,<b>bold</b>,6",
        "day,cases / ١,٥ / ２,６",
        "1,5 / 2,6",
    ],
)
def test_text_layouts(shown, text):
    assert shown(text) == "1=5 2=6"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        ("date,cases", "no rows of figures"),
        (b"\xd0\xcf\x11\xe0", "damaged or has a password"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"PK\x03\x04cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1", "not a text file"),
        ("<!DOCTYPE html><html>", "HTML"),
        ('day,note,cases / 1,"open,5 / 2,x,6 / 3,y,7', "line 2: a quotation mark is not closed"),
        ("day,cases / 1,5 / 2,1,234 / 3,7", "line 3: .* has 3 cells"),
    ],
)
def test_refused_content(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_paths(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(100_000_001)
    for name, message in [("large.csv", "limit of 100 MB"), ("larg.csv", "Did you mean 'large.csv'"), ("", "folder")]:
        with pytest.raises(DataError, match=message):
            read_cases(tmp_path / name)


def test_a_workbook_number_leaves_no_doubt(shown):
    rows = [["Synthetic"], [], [None, "Date", "Cases"], [None, dt.date(2024, 2, 1), 1.234], [None, "2024-02-02", 7]]
    data = workbook(notes=[["Read me"]], data=[*rows, [None, "Total", "=SUM(C4:C5)"]])
    assert shown(data) == "2024-02-01=1.234 2024-02-02=7"


def test_a_date_shown_as_a_month_is_a_month(shown):
    rows = [["when", "cases"], [dt.date(2024, 1, 1), 1], [dt.date(2024, 2, 1), 2]]
    assert shown(workbook({"A2": "mmm-yy", "A3": "mmm-yy"}, data=rows)) == "2024-01=1 2024-02=2"


def test_several_sheets(shown):
    data = workbook(North=[["day", "cases"], [1, 2]], South=[["day", "cases"], [1, 3]])
    assert shown(data, sheet="south") == "1=3"
    with pytest.raises(DataError, match='Give sheet="North" or sheet="South"'):
        shown(data)


def test_a_formula_without_a_result_is_not_a_blank(read):
    with pytest.raises(DataError, match='line 3: the formula "=B2\\+1" has never been calculated'):
        read(workbook(data=[["day", "cases"], [1, 2], [2, "=B2+1"]]), blank="zero")


def test_dates_that_excel_half_converted(read):
    dates = [dt.date(2024, 11, 3), dt.date(2024, 12, 3), "13/03/2024", "14/03/2024"]
    with pytest.raises(DataError, match="swapped its day and month"):
        read(workbook(data=[["date", "cases"], *([date, 1] for date in dates)]))


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def ods(rows):
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    content = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="data">{rows}'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


TEXT = b"day,cases\n1,5\n2,6\n"


def test_compressed_files(shown):
    assert shown(gzip.compress(TEXT)) == "1=5 2=6"
    assert shown(zipped({"data/a.csv": TEXT, "README.txt": "notes", "__MACOSX/data/._a.csv": "x"})) == "1=5 2=6"
    assert shown(zipped({"a.xlsx": workbook(data=[["day", "cases"], [1, 5], [2, 6]])})) == "1=5 2=6"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": TEXT, "b.csv": TEXT}), "a.csv and b.csv, and not of one table"),
        (gzip.compress(TEXT)[:-9], "damaged"),
        (gzip.compress(gzip.compress(TEXT)), "another archive"),
        (gzip.compress(TEXT * 1000), "unpacks to more than"),
        (zipped({"a.csv": TEXT * 1000}), "unpacks to more than"),
        (zipped({"content.xml": TEXT * 1000}), "unpacks to more than"),
    ],
    ids=range(6),
)
def test_refused_archives(read, monkeypatch, content, message):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize("from_1904", [False, True])
def test_xls(shown, from_1904):
    book, data = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = from_1904
    sheet = book.add_sheet("data")
    sheet.write(1, 0, "date")
    sheet.write(1, 1, "cases")
    sheet.write(2, 0, dt.date(2024, 1, 1), xlwt.easyxf(num_format_str="dd/mm/yyyy"))
    sheet.write(2, 1, 1.234)
    sheet.write(3, 0, 45293 - (1462 if from_1904 else 0))
    sheet.write(3, 1, 7)
    book.save(data)
    assert shown(data.getvalue()) == "2024-01-01=1.234 2024-01-02=7"


def test_ods(read, shown):
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    date = '<table:table-cell office:value-type="date" office:date-value="2024-02-01"/>'
    number = '<table:table-cell office:value-type="float" office:value="1.234"/>'
    row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'.format
    empty = row(1_000_000, '<table:table-cell table:number-columns-repeated="1024"/>')
    assert shown(ods(row(1, text("date") + text("cases")) + row(1, date + number) + empty)) == "2024-02-01=1.234"
    with pytest.raises(DataError, match="over 10,000,000 cells"):
        read(ods(row(1_000_000, number * 11)))


def test_bare_day_numbers_in_a_1904_workbook(shown):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in (["date", "cases"], [43830, 1], [43831, 2]):
        book.active.append(row)
    book.save(data)
    assert shown(data.getvalue()) == "2024-01-01=1 2024-01-02=2"


def test_empty_formatted_cells_do_not_count_towards_the_limit(shown, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_CELLS", 50)
    assert shown(workbook({"ZZ1": "0.0", "ZZ9": "0.0"}, data=[["day", "cases"], [1, 2]])) == "1=2"
