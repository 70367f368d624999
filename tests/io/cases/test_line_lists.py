"""Files with a row for each case."""

import random

import pandas as pd
import pytest

from compartments import CompartmentsWarning
from compartments.errors import DataError

CASES = "id,onset,age,sex / 1,2024-03-13,34,f / 2,2024-03-16,51,m / 3,2024-03-13,8,f"


@pytest.mark.parametrize("options", [{}, {"repeated": "sum"}, {"repeated": "first"}])
@pytest.mark.parametrize(
    "text",
    [
        CASES,
        "onset,age / 2024-03-13,34 / 2024-03-16,51",
        "Case no,date / 1,2024-03-13 / 2,2024-03-16 / 3,2024-03-17",
        "case_number,onset,age / 101,2024-03-13,2 / 105,2024-03-14,3 / 109,2024-03-16,56",
        "date,age / 2024-03-13,<1 / 2024-03-14,5 months / 2024-03-16,7",
        "date,sex / 2024-03-13,f / 2024-03-16,m",
        "date,age_years,weight,sex / 2024-03-13,34,70,f / 2024-03-14,4,15,m / 2024-03-16,51,80,f",
        "sorszám,dátum,kor,nem / 7,2024-03-13,34,nő / 8,2024-03-15,51,férfi / 9,2024-03-18,8,nő",
        "patient,onset,temperature,ward / P01,2024-03-13,38.5,A / P02,2024-03-15,39.1,B / P07,2024-03-18,38,C",
    ],
)
def test_ages_and_ids_are_never_counts(read, text, options):
    with pytest.raises(DataError, match="line list.*count=True"):
        read(text, **options)


@pytest.mark.parametrize(
    "text",
    [
        "id,date,dengue / 1,2024-03-13,4 / 2,2024-03-14,9 / 3,2024-03-15,2",
        "date,weekday,positive / 2024-03-13,Wed,4 / 2024-03-14,Thu,9 / 2024-03-15,Fri,2",
        "id,date,dengue,note / 1,2024-03-13,4, / 2,2024-03-14,9,late / 3,2024-03-15,2,",
        "date,age 0-4 / 2024-03-13,4 / 2024-03-14,9 / 2024-03-15,2",
        "date,ill,note / 2024-03-13,4,rain / 2024-03-14,9,sun / 2024-03-15,2,late",
        "date,age,cases / 2024-03-13,5,4 / 2024-03-14,5,9 / 2024-03-15,5,2",
    ],
)
def test_tables_of_counts_are_no_line_lists(read, text):
    assert read(text).tolist() == [4, 9, 2]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (CASES, {}, "2024-03-13=2 2024-03-14=0 2024-03-15=0 2024-03-16=1"),
        (CASES, {"where": {"sex": "f"}}, "2024-03-13=2"),
        (CASES, {"sum_to": "months"}, "2024-03=3"),
        ("onset / 2024-03-13 09:30 / 2024-03-13 17:00 / 2024-03-14", {}, "2024-03-13=2 2024-03-14=1"),
        ("onset / 13 Mar 2024 / 13 Mar 2024 / 14 Mar 2024", {}, "2024-03-13=2 2024-03-14=1"),
        ("2024-03-13 / 2024-03-13 / 2024-03-14", {"time": "column 1"}, "2024-03-13=2 2024-03-14=1"),
        ("year,month,sex / 2023,12,f / 2024,2,m / 2023,12,f", {}, "2023-12=2 2024-01=0 2024-02=1"),
        ("day,sex / 3,f / 1,m / 3,f", {}, "1=1 2=0 3=2"),
    ],
)
def test_counting(shown, text, options, expected):
    assert shown(text, count=True, **options) == expected


def test_a_line_list_in_an_unknown_language_draws_a_warning(read):
    with pytest.warns(CompartmentsWarning, match="count=True if this is a line list"):
        read("dátum,kor,nem / 2024-03-13,34,nő / 2024-03-15,14,férfi / 2024-03-18,61,nő / 2024-03-19,8,férfi")


def test_consecutive_counts_are_no_serial_numbers(read):
    with pytest.raises(DataError, match='value="R" or value="I"'):
        read("t,R,I / 0,1,5 / 1,2,6 / 2,3,9 / 3,4,1 / 4,5,7")


def test_counts_agree_with_pandas(read):
    rng = random.Random(1)
    onsets = rng.choices(pd.date_range("2023-11-01", periods=900), k=3000)
    rows = (f"{i},{day:%d/%m/%Y},{rng.randrange(90)},{rng.choice('fm')}" for i, day in enumerate(onsets))
    cases = read(" / ".join(["id,onset,age,sex", *rows]), count=True)
    assert cases.to_dict() == pd.Series(1, index=onsets).resample("D").sum().to_dict()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASES + " / 4,,20,m / 5,unknown,3,f", "not counted: 2 in all"),
        (CASES + " / 4,2042-03-13,20,m", "no case between 2024-03-16 and 2042-03-13"),
        ("date,cases / 2024-03-13,4 / 2024-03-14,9", 'give value="cases"'),
    ],
)
def test_warnings(read, text, message):
    with pytest.warns(CompartmentsWarning, match=message):
        read(text, count=True)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CASES, {"value": "age"}, "Leave out value="),
        (CASES + " / 4,2024-033-1,20,m", {}, "line 5: .* is not a time"),
        ("t,sex / 0.5,f / 1.5,m", {}, "whole numbers"),
        ("Region,Jan,Feb / N,1,2", {}, "Leave out count=True"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, count=True, **options)
