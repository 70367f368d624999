"""Tables whose headings are times."""

import pytest

from compartments import CompartmentsWarning
from compartments.errors import DataError

WEEKS = "Region;Week 1;Week 2;Total / North;1;2;3 / South;-;-;- / East;4;5;9 / Source: synthetic"
YEARS = "2020-01=1 2020-02=2 2022-01=3 2022-02=4"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (WEEKS, {"where": "East"}, "1=4 2=5"),
        (WEEKS, {"value": "North"}, "1=1 2=2"),
        (WEEKS, {"where": "South", "blank": "zero"}, "1=0 2=0"),
        (WEEKS, {"repeated": "sum", "blank": "zero"}, "1=5 2=7"),
        ("Region,Jan,Dec / N,1,2 / S,3,4", {"repeated": "sum", "year": 2023}, "2023-01=4 2023-12=6"),
        ("Country,Lat,1/22/20,1/23/20 / Chad,15.4,0,1 / Peru,-9.1,3,4", {"where": "Peru"}, "2020-01-22=3 2020-01-23=4"),
        ("Country,2020 [YR2020],2021 [YR2021] / Chad,1,2", {}, "2020=1 2021=2"),
        ("Country,X2020,X2021 / Chad,1,2", {}, "2020=1 2021=2"),
        ("Country,2021,2020 / Chad,1,2", {}, "2020=2 2021=1"),
        ("Year,Jan,Feb / 2022,3,4 / 2020,1,2", {}, YEARS),
        ("Month,2020,2022 / Jan,1,3 / Feb,2,4 / Total,3,7", {}, YEARS),
        ("Year,Jan,Feb / 2020,-,- / 2021,3,4", {"blank": "zero"}, "2020-01=0 2020-02=0 2021-01=3 2021-02=4"),
        ("Week,2020,2021 / 1,1,3 / 2,2,4", {"value": "2021"}, "1=3 2=4"),
        ("ISO week,2019,2020 / 53,,4", {}, "2020-12-28/2021-01-03=4"),
    ],
)
def test_layouts(shown, text, options, expected):
    assert shown(text, **options) == expected


@pytest.mark.parametrize("text", ["Region,Jan,Dec / N,1,2 / S,3,4", "Region,Jan,Dec / N,NA,NA / S,3,4"])
def test_several_rows_need_a_choice(read, text):
    with pytest.raises(DataError, match='line 3: .*where={"Region": "N"}'):
        read(text, year=2023)


def test_the_series_is_named_as_asked(read):
    assert read("Region,Country,2020,2021 / AFR,Chad,1,2 / AMR,Peru,3,4", where="chad").name == "Chad"


def test_a_blank_label_is_offered(read):
    with pytest.raises(DataError, match='where={"Province": ""}'):
        read("Province,Country,2020,2021 / Reunion,France,1,2 / ,France,30,40", where={"Country": "France"})


def test_figures_under_no_time_are_reported(shown):
    with pytest.warns(CompartmentsWarning, match='under "Unknown" have no time'):
        assert shown("Region,Week 1,Week 2,Unknown / North,1,2,7") == "1=1 2=2"
