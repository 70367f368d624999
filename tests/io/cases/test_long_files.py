"""A file read in two steps gives what it gives when read at once."""

import warnings

import pytest

from compartments.errors import DataError
from compartments.io.cases import delimited

PLACES = ["Alba", "Brod", "Évora", "Dorn"]
ROWS = [f"{place},{sex},{day},{day + len(place)}" for place in PLACES for sex in "fm" for day in range(30)]
TEXT = " / ".join(["place,sex,day,cases", *ROWS])
DATES = " / ".join(
    ["place,date,cases", *(f"P{i},0{d}/02/2024,{i}" for i in range(50) for d in (1, 2)), "Z,13/02/2024,1"]
)
DATED = " / ".join(
    ["place,date,cases"]
    + [
        f"{p},2024-03-{d},{a * d + b}"
        for p, a, b in zip(PLACES, (1, 2, 4, 5), (5, 0, 0, 0), strict=True)
        for d in range(10, 30)
    ]
)
YEARS = " / ".join(
    ["year,month,place,cases"]
    + [f"{y if (m, p) == (1, 'Alba') else ''},{m},{p},{m}" for y in (2021, 2022) for m in range(1, 13) for p in PLACES]
)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (TEXT, {"where": {"place": "evora", "sex": "m"}}),
        (TEXT, {"where": "Dorn", "repeated": "sum"}),
        (TEXT, {"where": {"place": ["Brod", "Dorn"]}, "repeated": "sum"}),
        (TEXT, {"where": {"place": "Dorm"}}),
        (TEXT, {"where": {"place": "Dorn", "sex": "x"}}),
        (TEXT, {"repeated": "last"}),
        (TEXT, {}),
        (TEXT + " / Alba,Dorn,1,1", {"where": "Dorn"}),
        (TEXT + " / ,m,30,1 / Source: synthetic", {"where": {"place": "Dorn", "sex": "m"}}),
        (TEXT + ' / Alba,"f,1,1 / Alba,f,2,1', {"where": "Dorn"}),
        (DATES, {"where": "P40"}),
        (DATED, {"repeated": "sum"}),
        (DATED + " / Dorn,2024-03-21,NA / Brod,2024-03-22,1.5 / Total,,9", {"repeated": "sum"}),
        (DATED + "".join(f" / Alle,2024-03-{d},{12 * d + 5}" for d in range(10, 30)), {"repeated": "sum"}),
        (DATED + " / " + DATED, {"repeated": "sum"}),
        (DATED + " / Dorn,,1", {"count": True}),
        (YEARS, {"repeated": "sum"}),
        (YEARS, {"count": True}),
        (YEARS, {"where": "Brod"}),
        (" / ".join(["day,cases", *(f"{day},{day % 7}" for day in range(100))]), {}),
    ],
    ids=lambda given: str(given)[:30],
)
def test_the_same_outcome(shown, monkeypatch, text, options):
    def outcome():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                return shown(text, **options), [str(warning.message) for warning in caught]
            except DataError as error:
                return str(error)

    at_once = outcome()
    monkeypatch.setattr(delimited, "FIRST_ROWS", 20)
    assert outcome() == at_once
