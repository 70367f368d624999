"""Spellings of time, and those that are refused as ambiguous."""

import datetime as dt

import pandas as pd
import pytest

from compartments import CompartmentsWarning
from compartments.errors import DataError

ISO = "2024-01-01/2024-01-07=1 2024-01-08/2024-01-14=2"
CDC = "2023-12-31/2024-01-06=1 2024-01-07/2024-01-13=2"
DAYS = "2024-03-12=1 2024-03-13=2"
MONTHS = "2023-12=1 2024-01=2"


def table(heading, *times):
    return " / ".join([f"{heading};cases", *(f"{time};{count}" for count, time in enumerate(times, start=1))])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (("t", "0,5", "1,25"), {}, "0.5=1 1.25=2"),
        (("day", "Day 1", "Day 2"), {}, "1=1 2=2"),
        (("date", "12/03/2024", "13/03/2024"), {}, DAYS),
        (("date", "3/12/24", "3/13/24"), {}, DAYS),
        (("date", "12-Mar-24", "13-Mar-24"), {}, DAYS),
        (("fecha", "12 de marzo de 2024", "13 de marzo de 2024"), {}, DAYS),
        (("date", "Tuesday, March 12th, 2024", "2024-03-13T00:00:00+09:00"), {}, DAYS),
        (("日期", "2024年3月12日", "2024年3月13日"), {}, DAYS),
        (("date", "45363", "45364"), {}, DAYS),
        (("year;month;day", "2024;3;12", "2024;3;13"), {}, DAYS),
        (("date", "31 Dec", "1 Jan"), {"year": 2023}, "2023-12-31=1 2024-01-01=2"),
        (("date", "01/02/2024", "02/02/2024"), {"date_order": "mdy"}, "2024-01-02=1 2024-02-02=2"),
        (("month", "2023-12", "2024-01"), {}, MONTHS),
        (("month", "Dec-23", "Jan-24"), {}, MONTHS),
        (("month", "202312", "202401"), {}, MONTHS),
        (("Monat", "12.2023", "01.2024"), {}, MONTHS),
        (("month", "01/12/2023", "01/01/2024"), {}, MONTHS),
        (("month", "December", "January"), {"year": 2023}, MONTHS),
        (("year;month", "2023;Dec", "2024;Jan"), {}, MONTHS),
        (("year;month", "2023;11", ";12"), {}, "2023-11=1 2023-12=2"),
        (("start;end", "2023-12-01;2023-12-31", "2024-01-01;2024-01-31"), {"time": "end"}, MONTHS),
        (("quarter", "2023 Q4", "2024-Q1"), {}, "2023Q4=1 2024Q1=2"),
        (("year", "2020*", "2021 (provisional)"), {}, "2020=1 2021=2"),
        (("week", "2024-W01", "2024-W02"), {}, ISO),
        (("week", "2024-W01", "2024-W02"), {"weeks": "cdc"}, CDC),
        (("MMWR year;MMWR week", "2024;1", "2024;2"), {}, CDC),
        (("week", "202401", "202402"), {"weeks": "iso"}, ISO),
        (("week_start", "2024-01-01", "2024-01-08"), {}, ISO),
        (("Week ending", "2024-01-06", "2024-01-13"), {}, CDC),
        (("Week ending", "2024-03-12", "2024-03-13"), {}, DAYS),
        (("week", "1", "2"), {}, "1=1 2=2"),
        (("period", "2024SunW1", "2024SunW2"), {}, CDC),
        (("period", "Week 1 2024-01-01 - 2024-01-07", "Week 2 2024-01-08 - 2024-01-14"), {}, ISO),
        (("period", "01/01/2024 to 07/01/2024", "08/01/2024 to 14/01/2024"), {}, ISO),
        (("週", "2024年第1週", "2024年第2週"), {"weeks": "iso"}, ISO),
        (("年份;周次", "2024;1", "2024;2"), {"weeks": "iso"}, ISO),
        (("year;name", "2020;Mayo", "2020;Mars"), {"where": "Mayo"}, "2020=1"),
        (("SE", "202401", "202402"), {"weeks": "cdc"}, CDC),
        (("yyyy;mm;dd", "2024;3;12", "2024;3;13"), {}, DAYS),
        (("year;month;date", "2024;3;12", "2024;3;13"), {}, DAYS),
        (("a;b;c", "2024;3;12", "2024;3;13"), {"time": ["a", "b", "c"]}, DAYS),
        (("الشهر", "كانون الأول 2023", "كانون الثاني 2024"), {}, MONTHS),
        (("date", "12 آذار 2024", "13 آذار 2024"), {}, DAYS),
        (("date", "1710201600000", "1710288000000"), {}, DAYS),
        (("year;county", "2020;Mayo", "2021;Mayo"), {}, "2020=1 2021=2"),
    ],
)
def test_spellings(shown, cells, options, expected):
    assert shown(table(*cells), **options) == expected


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (("date", "01/02/2024", "02/02/2024"), {}, 'line 2: .*date_order="dmy" for 01 February 2024'),
        (("date", "13/02/2024", "02/14/2024"), {}, "line 3: .* has the month first"),
        (("date", "2023-02-28", "2023-02-29"), {}, "line 3: .* is not a date"),
        (("date", "2023-02-28", "2023-03"), {}, "line 3: .* not the same kind of time"),
        (("date", "3 Jan", "4 Jan"), {}, "line 2: .*year=2023"),
        (("year;week", "2024;1", "2024;2"), {}, 'line 2: .*weeks="iso" or weeks="cdc"'),
        (("week", "2014-W52", "2014-W53"), {}, 'line 3: .* not among the ISO weeks of 2014. Give weeks="cdc"'),
        (("日期", "2月13日", "2月14日"), {}, "has no year"),
        (("date", "1710198000000", "1710284400000"), {}, "milliseconds since 1970"),
        (("date", "2024-11-03", "2024-12-03", "13/03/2024"), {}, "swapped its day and month"),
        (("date", "1399/02/30", "1399/02/31"), {}, "1399 is a year of another calendar"),
        (("first day;last day", "2023-01-01;2023-12-31", "2024-01-01;2024-01-07"), {"time": "last day"}, "length"),
        (("date", "1/31/20", "2002/1/20"), {}, "misread it for 01 February 2020"),
        (("period", "2023-01-01/2023-12-31", "2024-01-01/2024-01-07"), {}, "rows of one length"),
        (("start;end;by", "2023-01-01;2023-12-31;Y", "2024-01-01;2024-01-07;W"), {}, 'length.*where={"by": "W"}'),
        (("week", "52", "1"), {}, "line 3: .* run into another year"),
        (("time", "2019", "2020"), {}, 'time_as="years" or time_as="numbers"'),
        (("time", "45363", "45364"), {}, "may be Excel's number for a date"),
        (("year", "2004-05", "2005-06"), {}, "season"),
        (("year;week", "2023;1", "2023;2"), {"time": "week", "year": 2020, "weeks": "iso"}, 'the year "2023"'),
        (("start;end", "2024-01-01;2024-01-10", "2024-01-11;2024-01-14"), {}, 'such as time="end"'),
    ],
)
def test_refusals(read, cells, options, message):
    with pytest.raises(DataError, match=message):
        read(table(*cells), **options)


@pytest.mark.parametrize("frequency", ["W-SUN", "W-SAT", "W-TUE", "M", "Q"])
def test_a_saved_series_is_read_back(read, frequency):
    series = pd.Series([4.0, 0, 7], index=pd.period_range("2023-12-20", periods=3, freq=frequency), name="cases")
    assert read(series.to_csv()).equals(series)


def test_what_a_heading_says_of_its_times_is_kept(read):
    assert read(table("semana", "1", "2")).attrs == {"time_unit": "week"}
    with pytest.warns(CompartmentsWarning, match="kept as dates"):
        cases = read(table("week_start_date", "1990-12-17", "1990-12-24", "1991-01-01"))
    assert cases.attrs == {"dates_are": "starts"}


def test_stacked_regions_are_not_successive_years(read):
    text = table("region;month", "N;Jan", "N;Dec", "S;Jan", "S;Dec")
    with pytest.raises(DataError, match='line 4: .*where={"region": "N"}'):
        read(text, year=2023)
    assert list(read(text, year=2023, where="S").index.astype(str)) == ["2023-01", "2023-12"]


def test_iso_weeks_agree_with_the_standard_library(read):
    mondays = [dt.date(2002, 12, 30) + dt.timedelta(weeks=week) for week in range(700)]
    cases = read(table("week", *("{}-W{:02}".format(*day.isocalendar()) for day in mondays)))
    assert list(cases.index.start_time.date) == mondays


def test_cdc_weeks_follow_their_definition(read):
    """They run from Sunday, and belong to the year that has four of their days."""
    wednesdays = [dt.date(2003, 1, 1) + dt.timedelta(weeks=week) for week in range(700)]
    cells = (f"{day.year};{(day.timetuple().tm_yday + 6) // 7}" for day in wednesdays)
    cases = read(table("year;week", *cells), weeks="cdc")
    assert list(cases.index.start_time.date) == [day - dt.timedelta(3) for day in wednesdays]
