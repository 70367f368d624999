"""Counts: their column, their rows, their spelling, blanks and repeats."""

import pytest

from compartments import CompartmentsWarning
from compartments.errors import DataError

REGIONS = "day,region,cases / 1,North,5 / 1,South,2 / 1,Total,7 / 2,North,6 / 2,South, / 2,Total,6"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("day;cases / 1;1.234 / 2;5,5", {}, "1=1234 2=5.5"),
        ("day;cases / 1;1.234 / 2;0.125", {}, "1=1.234 2=0.125"),
        ("day;cases / 1;1.234 / 2;5", {"decimal": ","}, "1=1234 2=5"),
        ("day;cases;rate / 1;1.234;0,5 / 2;5;0,1", {}, "1=1234 2=5"),
        ("t,I / 0,1.000 / 0.5,1.234", {}, "0.0=1 0.5=1.234"),
        ("day;cases / 1;12,34,567 / 2;1e3 / 3;8*", {}, "1=1234567 2=1000 3=8"),
        ("day,cases / 1, / 2,NA / 3,- / 4,0", {}, "1=nan 2=nan 3=nan 4=0"),
        ("day,cases / 1, / 2,NA / 3,- / 4,1", {"blank": "zero"}, "1=0 2=nan 3=0 4=1"),
        ("day,cases / 1,<5 / 2,-999 / 3,8", {"missing": ["<5", -999]}, "1=nan 2=nan 3=8"),
        ("Title / day,cases / 2,6 /  / 1,5 / Total,11 / Source: WHO, 2024", {}, "1=5 2=6"),
        ("day,cases / 1,5 / day,cases / 2,6 / ,11", {}, "1=5 2=6"),
        ("day, In Bed ,well / 1,5,9", {"value": "in_bed"}, "1=5"),
        ("day,cases,se / 1,5,1 / 2,6,3", {"value": "cases"}, "1=5 2=6"),
        ("Date,In,Out,Set / 2024-03-01,4,2,1", {"value": "Out"}, "2024-03-01=2"),
        ("District,Date,Unknown,ND / Alba,2024-03-01,4,2", {"value": "ND"}, "2024-03-01=2"),
        ("Week,2022,,2023, / ,Cases,Deaths,Cases,Deaths / 1,4,0,7,1", {"value": "2023 cases"}, "1=7"),
        (",A,A,B,B / Week,Cases,Deaths,Cases,Deaths / 1,4,0,7,1", {"value": "B deaths"}, "1=1"),
        ("day;cases / 1;6 300 [4 900–8 000] / 2;5 (1-9)", {}, "1=6300 2=5"),
        ("day,I,population / 1,5,900", {}, "1=5"),
        (REGIONS, {"where": "north"}, "1=5 2=6"),
        (REGIONS, {"where": {"Region": ["North", "South"]}, "repeated": "sum"}, "1=7 2=nan"),
        (REGIONS, {"where": {"region": ["North", "South"]}, "repeated": "sum", "blank": "zero"}, "1=7 2=6"),
        ("day,cases / 1,5 / 1,6", {"repeated": "last"}, "1=6"),
    ],
)
def test_counts(shown, text, options, expected):
    assert shown(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("day;cases / 1;5 / 2;1.234", {}, 'line 3: "1.234" may be 1.234 or 1234.*decimal=","'),
        ("day;cases / 1;5 / 2;1,234", {}, 'line 3: "1,234" may be 1234 or 1.234'),
        ('day,cases / 1,5000 / 2,"1,234"', {}, 'line 3: "1,234" may be'),
        ("day;cases / 1;5.5 / 2;6,5", {}, "line 3: .* in opposite ways"),
        ("day;cases / 1;5.5", {"decimal": ","}, 'line 2: .*give decimal="."'),
        ("day,cases / 1,5 / 2,<5", {}, 'line 3: .*missing="<5"'),
        ("day,cases / 1,5 / 2,inf", {}, "line 3: .* is not a number"),
        ("day,cases / 1,5 / 2,10³", {}, "line 3: .* is not a number"),
        ("day,cases / 1, / 2,", {}, "every count is missing"),
        ("date,NE,SE / 2024-03-01,4,7 / 2024-03-02,5,2", {}, 'value="NE" or value="SE"'),
        ("day,cases,deaths / 1,,1 / 2,,2", {}, 'value="cases" or value="deaths"'),
        ("day,cases per day,deaths / 1,4,1", {}, 'value="cases per day" or value="deaths"'),
        ("day,cases per 1000,rain / 1,4,1", {}, 'value="cases per 1000" or value="rain"'),
        ("day,cases / 1,5", {"value": "casse"}, "Did you mean 'cases'"),
        ("day,cases,cases / 1,5,6", {"value": "cases"}, 'value="column 2" or value="column 3"'),
        ("onset,report,cases / 2024-01-01,2024-01-03,5", {}, 'time="onset" or time="report"'),
        ("day,cases / 1,5 / 2,6 / 3,7 / day,deaths / 4,1", {}, "line 5: .* second table"),
        ("day,cases / 1,5 / 1,6", {}, 'line 3: "1" is on line 2 too.*repeated="sum"'),
        (REGIONS, {}, 'line 3: .*where={"region": "Total"}'),
        (REGIONS, {"repeated": "sum"}, 'line 4: .* add "Total" to its own parts'),
        (REGIONS, {"where": {"region": "Nort"}}, "Did you mean 'North'"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "expected", "message"),
    [
        ('day,cases / 1,5 / 2,"1,250"', {}, "1=5 2=1250", 'line 3: "1,250" was read as 1250'),
        ("day,cases / 1,5 / 2,-", {}, "1=5 2=nan", 'line 3: .* may stand for zero. Give blank="zero"'),
        ("day,cases / 1,5 / unknown,3 / 2,6", {}, "1=5 2=6", "no time were left out: line 3"),
        ("day,cases,rate / 1,5,1 / 2,6,1 / 3,1", {}, "1=5 2=6 3=1", "line 4 has only 2 of the 3 cells"),
        ("region,day,cases / N,1,5 / ,2,6", {"where": "N"}, "1=5", "line 3 has nothing under 'region'"),
    ],
)
def test_warnings(shown, text, options, expected, message):
    with pytest.warns(CompartmentsWarning, match=message):
        assert shown(text, **options) == expected
