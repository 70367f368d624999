"""`read_cases`: a series of counts from a file as people save it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from compartments.errors import DataError, warn
from compartments.io.cases.cells import Sheet
from compartments.io.cases.columns import row_time_column, time_choices, time_columns, value_column
from compartments.io.cases.dates import GREGORIAN_YEARS
from compartments.io.cases.files import read_sheets
from compartments.io.cases.line_lists import check_not_line_list, count_rows, personal_columns
from compartments.io.cases.long_files import with_rows_for, with_rows_of_one_time
from compartments.io.cases.options import Options, either
from compartments.io.cases.rows import Entry, Report, case_entries, long_entries, wide_entries
from compartments.io.cases.series import RepeatedTimeError, read_counts, resolve_repeats, sum_to_periods
from compartments.io.cases.table import Table, find_table
from compartments.io.cases.tally import Tally, tally_rows
from compartments.io.cases.time_index import time_index
from compartments.io.cases.vocabulary import STARTS, unit_of, words
from compartments.structure.argument_types import FilePath

_CODE_PAGE_HINT = (
    ' If the text looks garbled, give the code page: encoding="gbk" (Chinese), "cp932" (Japanese), "cp949" (Korean), '
    '"cp1251" (Cyrillic) or "cp1256" (Arabic).'
)


def read_cases(
    path: FilePath,
    *,
    time: str | Sequence[str] | None = None,
    value: str | None = None,
    where: Mapping[str, object] | str | Sequence[str] | None = None,
    sheet: str | None = None,
    blank: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    repeated: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    weeks: str | None = None,
    year: int | None = None,
    time_as: str | None = None,
    encoding: str | None = None,
    sum_to: str | None = None,
    count: bool = False,
) -> pd.Series:
    r"""Read counts from a text file or a workbook into a sorted Series of floats, with NaN for missing.

    No option is needed where the file is unambiguous. Titles, footnotes and rows of totals are skipped, and the times
    may run down a column or along the headings.

    Parameters
    ----------
    path : str or path
        A CSV, TSV, xlsx, xls or ods file. It may be compressed with gzip, or be the one table in a zip archive.
    time : str or list of str, optional
        The column of times, or several, such as ``["year", "week"]``.
    value : str, optional
        The column of counts.
    where : mapping, str or list of str, optional
        The rows to keep: ``{"region": "North"}``, ``{"region": ["North", "East"]}`` or just ``"North"``.
    sheet : str, optional
        The name of a workbook's sheet.
    blank : {"missing", "zero"}, optional
        What an empty cell or a dash means. The default is "missing".
    missing : str, float or list of them, optional
        Further marks for a missing count, such as "<5" or -999.
    repeated : {"sum", "first", "last"}, optional
        What to do with rows that share a time. By default they are refused.
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in a date such as 01/02/2024.
    weeks : {"iso", "cdc"}, optional
        Whether numbered weeks run from Monday to Sunday (ISO) or from Sunday to Saturday (CDC).
    year : int, optional
        The year of the first row, where the times have none or only two digits of one.
    time_as : {"numbers", "dates", "weeks", "months", "years"}, optional
        What the times are.
    encoding : str, optional
        The code page of a text file, such as "cp1256".
    sum_to : {"months", "quarters", "years"}, optional
        Add the counts up into these periods. A period with a missing count is missing.
    count : bool, default False
        Count the rows of a line list, which has a row for each case. A day without a row has 0.

    Returns
    -------
    pandas.Series
        The counts. The index holds numbers, dates, or periods (weeks, months, quarters or years).

    Raises
    ------
    DataError
        If the file cannot be read or is ambiguous. The message names the line and the option that resolves it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from compartments import read_cases
    >>> _ = Path("cases.csv").write_text("date,cases\n2024-03-01,4\n2024-03-02,7\n")
    >>> read_cases("cases.csv").tolist()
    [4.0, 7.0]
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_cases takes the path of a file, not a {type(path).__name__}.")
    if "://" in str(path) or "\0" in str(path):
        raise DataError(f"{path!r} is not the path of a file. Save the file on this computer first.")
    if len(_texts(value)) > 1:
        raise DataError(f"value={value!r} names several columns. Call read_cases once for each.")
    conditions = where.items() if isinstance(where, Mapping) else [] if where is None else [(None, where)]
    if callable(where):
        raise DataError('where= takes labels, not a function. Give such as where={"region": "North"}.')
    picks = tuple((None if name is None else str(name), _texts(labels)) for name, labels in conditions)
    if not all(labels for _, labels in picks):
        raise DataError(f"where={where!r} picks nothing. Give at least one value for each column.")
    options = Options(
        time=_texts(time),
        value=next(iter(_texts(value)), None),
        where=picks,
        sheet=sheet,
        blank="zero" if blank in (0, "0") else _lower(blank),
        missing=_texts(missing),
        repeated=_lower(repeated),
        decimal=decimal,
        date_order=_lower(date_order),
        weeks=_lower(weeks),
        year=year,
        time_as=_lower(time_as),
        encoding=encoding,
        count=count,
    )
    source = os.fspath(path)
    remarks: list[str] = []
    sheets: list[Sheet] = []
    try:
        sheets = read_sheets(Path(os.path.expanduser(path)), options)  # noqa: PTH111
        table = _choose_table(sheets, options)
        source += f", sheet {table.sheet.name!r}" if table.sheet.name else ""
        series = _read_series(table, options, remarks.append)
        if sum_to is not None:
            series = sum_to_periods(series, _lower(sum_to), 0 if count else np.nan, remarks.append)
    except DataError as error:
        may_be_garbled = any(sheet.is_code_page_guessed for sheet in sheets) and not str(error).isascii()
        raise DataError(f"{source}: {error}{_CODE_PAGE_HINT if may_be_garbled else ''}") from None
    for remark in remarks:
        warn(f"{source}: {remark}")
    return series


def _texts(given: object) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return () if given is None else (str(given),)


def _lower(choice: str | None) -> str | None:
    return choice.lower() if isinstance(choice, str) else choice


def _choose_table(sheets: list[Sheet], options: Options) -> Table:
    """The table of the only sheet that has times and the named columns."""
    tables, errors = [], []
    for sheet in sheets:
        try:
            tables.append(find_table(sheet, options))
        except DataError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    if len(tables) > 1:
        timed = [table for table in tables if table.wide or options.time or time_choices(table)]
        names = [*options.time, *filter(None, [options.value])]
        tables = [table for table in timed if table.wide or all(map(table.matches, names))] or timed or tables
    if len(tables) > 1:
        offers = either("sheet", *(table.sheet.name for table in tables))
        raise DataError(f"more than one sheet holds a table. Give {offers}.")
    return tables[0]


def _read_series(table: Table, options: Options, report: Report) -> pd.Series:
    row_times = row_time_column(table) if table.wide else None
    if row_times is not None and options.value is not None and table.matches(options.value):
        table = replace(table, wide=())  # one column of a table of years against weeks
    if options.count:
        return _count_cases(table, options, report)
    if table.wide:
        return _read_wide(table, row_times, options, report)
    times = time_columns(table, options)
    personal = personal_columns(table, times)
    if options.value is None:
        check_not_line_list(table, times, personal, options, report)
    value = value_column(table, times, options, personal)
    if table.sheet.scan and not (options.where or options.repeated or options.year):
        _refuse_repeats_early(table, times, value, options)
    if options.repeated == "sum":
        table, tally = tally_rows(table, times, value, options)
        return _read_long(table, times, value, options, report, tally)
    return _read_long(with_rows_for(table, options.where), times, value, options, report)


def _refuse_repeats_early(table: Table, times: tuple[int, ...], value: int, options: Options) -> None:
    """A long file nearly always repeats its times, and a few of its rows are enough to say so."""
    try:
        _read_long(with_rows_of_one_time(table, times), times, value, options, lambda remark: None)
    except RepeatedTimeError:
        raise
    except DataError:
        return  # the other rows may resolve it


def _count_cases(table: Table, options: Options, report: Report) -> pd.Series:
    if table.wide:
        raise DataError(f"the times are the headings on line {table.heading.line}. Leave out count=True.")
    times = time_columns(table, options)
    remaining, tally = tally_rows(table, times, None, options)
    entries = case_entries(remaining, times, options, report)
    index = _index(remaining, entries, times, options, report)
    if tally is not None:
        index = index.append(index[tally.times.places(entries)])
    return count_rows(table, index, personal_columns(table, times), report)


def _read_long(
    table: Table, times: tuple[int, ...], value: int, options: Options, report: Report, tally: Tally | None = None
) -> pd.Series:
    entries = long_entries(table, times, value, options, report)
    series = _series(table, entries, times, options, report).rename(table.names[value])
    series = resolve_repeats(series, table, entries, (*times, value), options, report, tally)
    if len(times) == 1:
        _record_heading(series, table.names[times[0]], options, report)
    return series


def _read_wide(table: Table, row_times: int | None, options: Options, report: Report) -> pd.Series:
    times = () if row_times is None else (row_times,)
    table = with_rows_for(table, options.where)
    entries, name = wide_entries(table, row_times, options, report)
    series = _series(table, entries, times, options, report).rename(name)
    return resolve_repeats(series, table, entries, (*times, *table.wide), options, report)


def _series(table: Table, entries: list[Entry], times: tuple[int, ...], options: Options, report: Report) -> pd.Series:
    index = _index(table, entries, times, options, report)
    # A time of 0.5 shows the decimal mark, but one of 03.2024 does not.
    return pd.Series(read_counts(table, entries, () if index.dtype == float else times, options, report), index=index)


def _index(table: Table, entries: list[Entry], times: tuple[int, ...], options: Options, report: Report) -> pd.Index:
    if not entries:
        raise DataError(f"there are no rows under the heading on line {table.heading.line}.")
    index = time_index(table, entries, times, options)
    index.name = table.names[times[0]] if len(times) == 1 and not table.wide else "time"
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        for i in np.flatnonzero(~index.year.isin(GREGORIAN_YEARS))[:1]:
            report(
                f"line {entries[i].time_line}: the year {index[i].year} was read as Gregorian. If it is mistyped, or "
                "of another calendar such as the Thai or the Persian, correct or convert the dates."
            )
    return index


def _names_starts(heading: str) -> bool:
    """Whether a heading is such as "week_start_date", and not such as "start of symptoms"."""
    found = set(words(heading))
    return bool(found & STARTS) and all(map(unit_of, found - STARTS - {"of", "the", "calendar", "epi", "reporting"}))


def _record_heading(series: pd.Series, heading: str, options: Options, report: Report) -> None:
    """Keep what the heading says of the times and the index cannot hold, for a fit to use."""
    unit = unit_of(heading)
    if series.index.dtype.kind in "if" and unit in ("day", "week", "month", "quarter", "year"):
        series.attrs["time_unit"] = unit
    elif isinstance(series.index, pd.DatetimeIndex) and _names_starts(heading) and not options.time_as:
        if not (np.diff(series.index) > np.timedelta64(1, "D")).any():
            return  # each row is one day
        series.attrs["dates_are"] = "starts"
        if "week" in map(unit_of, words(heading)):
            report(
                f"the dates under {heading!r} do not all fall on one day of the week, so they were kept as dates "
                "and not read as weeks."
            )
