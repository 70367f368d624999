"""Synthetic files in the layouts of public ones, with what `layouts/expected.json` says of each."""

import json
import warnings
from pathlib import Path

import pytest

from compartments import read_cases
from compartments.errors import DataError

FOLDER = Path(__file__).parent / "layouts"
EXPECTED = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", [name for name, case in EXPECTED.items() if "message" not in case])
def test_read(name):
    case = EXPECTED[name]
    series = read_cases(FOLDER / name, **case["options"])
    first = str(series.index[0]).removesuffix(" 00:00:00")
    assert (first, len(series), series.sum()) == (case["first"], case["n"], case["sum"])


@pytest.mark.parametrize("name", [name for name, case in EXPECTED.items() if "message" in case])
def test_refused_or_warned_of(name):
    with warnings.catch_warnings(), pytest.raises((DataError, Warning)) as caught:
        warnings.simplefilter("error")
        read_cases(FOLDER / name, **EXPECTED[name]["options"])
    assert EXPECTED[name]["message"] in str(caught.value).replace(name, "")
