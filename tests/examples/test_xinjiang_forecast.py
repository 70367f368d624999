import runpy
import sys

import pandas as pd
import pytest

from tests.support import ROOT


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
def test_a_forecast_of_synthetic_data_is_scored_beside_the_naive_one(tmp_path, monkeypatch):
    pytest.importorskip("nutpie")
    monkeypatch.setattr(sys, "argv", ["xinjiang_forecast", "--quick", "--output", str(tmp_path)])
    found = runpy.run_path(str(ROOT / "examples" / "xinjiang_forecast.py"), run_name="__main__")
    scores, cases = pd.read_csv(tmp_path / "xinjiang_scores.csv", index_col="score"), found["cases"]
    assert scores.loc["rows", "random walk"] == 24 and scores.loc["coverage", "random walk"] > 0.7
    misses = [abs(cases[month] - cases[f"2018-{month.month:02}"]) for month in cases["2019":].index]
    assert scores.loc["wis", "seasonal naive"] == pytest.approx(sum(misses) / 24)
    assert found["ax"].get_title() == "Synthetic data"
