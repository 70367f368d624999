"""Counts added up into longer periods."""

import pandas as pd
import pytest

from compartments import CompartmentsWarning, read_cases
from compartments.errors import DataError
from tests.support import shared_data

MONTHS = "month,cases / 2023-01,1 / 2023-02,2 / 2023-03,4 / 2023-04,8 / 2023-05, / 2023-06,32"


def test_xinjiang_by_year():
    years = read_cases(shared_data("vl_xinjiang_monthly.csv"), value="cases", blank="zero", sum_to="years")
    assert (len(years), years[:"2016"].sum(), years.sum()) == (17, 2187, 2257)


def test_whole_periods_are_summed(shown):
    assert shown(MONTHS, blank="zero", sum_to="quarters") == "2023Q1=7 2023Q2=40"
    assert shown("year,cases / 2022,5 / 2023,7", sum_to="Years") == "2022=5 2023=7"
    days = " / ".join(f"{day:%Y-%m-%d},2" for day in pd.date_range("2024-01-01", "2024-02-29"))
    assert shown(f"date,cases / {days}", sum_to="months") == "2024-01=62 2024-02=58"


@pytest.mark.parametrize("content", [MONTHS, MONTHS.replace("2023-05, / ", ""), MONTHS.replace(" / 2023-06,32", "16")])
def test_a_blank_an_absent_row_or_an_early_end_leaves_no_total(shown, content):
    with pytest.warns(CompartmentsWarning, match="missing from 2023Q2"):
        assert shown(content, sum_to="quarters") == "2023Q1=7 2023Q2=nan"


@pytest.mark.parametrize(
    ("content", "unit", "message"),
    [
        (MONTHS, "decades", 'Give "months", "quarters" or "years"'),
        (MONTHS, "years", "none of the years has a count for every part"),
        ("day,cases / 1,5 / 2,7", "years", "plain numbers"),
        ("week,cases / 2024-W01,5 / 2024-W02,7", "months", "fit into months"),
        ("year,cases / 2022,5 / 2023,7", "months", "fit into months"),
    ],
)
def test_what_cannot_be_summed(read, content, unit, message):
    with pytest.raises(DataError, match=message):
        read(content, sum_to=unit)
