import numpy as np
import pandas as pd
import pytest
from scipy import stats

from compartments import Fitter, Gamma, Gaussian, Incidence, Observation
from compartments.errors import DataError
from tests.fitting.studies import inflow

CASES = Incidence("cases")
COUNTS = pd.Series([7, 12, 9, 11, 6, 10, 21, 3], index=range(1, 9))


def interval_score(frozen, y):
    """Equation 1 of Bracher et al. (2021)."""
    total = 0.5 * abs(y - frozen.median())
    for alpha in [0.02, 0.05, *np.arange(1, 10) / 10]:
        low, high = frozen.interval(1 - alpha)
        total += alpha / 2 * (high - low) + np.maximum(low - y, 0) + np.maximum(y - high, 0)
    return total / 11.5


def test_a_posteriors_scores_are_those_of_the_conjugate_forecast():
    posterior = Fitter(inflow(), Observation(CASES, COUNTS.iloc[:5]), {"a": Gamma(3, 0.5)}).sample(seed=1)
    exact, later = stats.nbinom(3 + 45, 5.5 / 6.5), COUNTS.to_numpy()[5:]
    score = posterior.forecast(8).score(COUNTS, level=0.8)
    assert (score["rows"], score["coverage"]) == (3, pytest.approx(1 / 3))
    assert score["log_score"] == pytest.approx(exact.logpmf(later).mean(), abs=0.04)
    assert score["wis"] == pytest.approx(interval_score(exact, later).mean(), rel=0.03)


def test_several_dated_series_are_scored_by_quantity():
    counts = COUNTS.set_axis(pd.period_range("2020-01-01", periods=8))
    totals = counts.cumsum()
    observations = [Observation(CASES, counts.iloc[:5]), Observation("X", totals.iloc[:5], noise=Gaussian(4))]
    best = Fitter(inflow(), observations, {"a": (0, 30)}, start="2020-01-01").optimize()
    forecast, exact = best.forecast("2020-01-09"), stats.norm(best.values["a"] * np.arange(6, 9), 4)
    table = forecast.score({CASES: counts, "X": totals.to_timestamp()})
    assert table.loc["X", "log_score"] == pytest.approx(exact.logpdf(totals[5:]).mean())
    assert table.loc["X", "wis"] == pytest.approx(interval_score(exact, totals.to_numpy()[5:]).mean(), rel=0.03)
    assert table.index.tolist() == ["Incidence(cases)", "X"]
    with pytest.raises(DataError, match="Say which"):
        forecast.score(counts)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (COUNTS.iloc[:5], "but those that were fitted"),
        ({20: 3}, "Forecast further"),
        ({6: 2.5}, "whole numbers"),
        ({7: 20, 9: 18}, "longer intervals"),
        ({"2020-01-01": 3}, "indexed by numbers"),
    ],
)
def test_data_that_cannot_be_scored_are_refused(data, message):
    forecast = Fitter(inflow(), Observation(CASES, COUNTS.iloc[:5]), {"a": (0, 30)}).optimize().forecast(9)
    with pytest.raises(DataError, match=message):
        forecast.score(data)
