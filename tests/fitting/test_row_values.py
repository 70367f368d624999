import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

from compartments import (
    Binomial,
    CompartmentsError,
    CompartmentsWarning,
    Cumulative,
    Fitter,
    Gaussian,
    Incidence,
    Interpolated,
    NegativeBinomial,
    Observation,
    Parameter,
    RandomWalk,
    Seasonal,
    Steps,
    load,
    time,
)
from tests.fitting.studies import inflow, quietly, said
from tests.fitting.test_native_density import assert_gradients_agree

CASES, LATE = Incidence("cases"), Parameter("late", 0.5)
COUNTS = pd.Series([7, 12, 30], index=[5, 10, 15])
WEEK = dict.fromkeys(["Mon", "Tue", "Wed", "Thu", "Fri"], 1) | {"Sat": LATE, "sunday": "late / 2"}


def seasonal_means():
    return (
        np.diff(0.5 * (np.arange(0, 16, 5) + 0.4 * 7 / (2 * np.pi) * np.sin(2 * np.pi * np.arange(0, 16, 5) / 7))) / 5
    )


@pytest.mark.parametrize(
    ("reporting", "shares"),
    [
        (Steps({0: 0.1, 8: LATE}), [0.1, 0.26, 0.5]),
        (Parameter("r", Steps({0: 0.1, 10: LATE})), [0.1, 0.1, 0.5]),
        (Interpolated({5: 0, 15: LATE}), [0, 0.125, 0.375]),
        (Seasonal(LATE, 0.4, 7), seasonal_means()),
        (0.1 + LATE * sympy.Heaviside(time - 9), [0.1, 0.2, 0.6]),
        ("late * time / 10", [0.125, 0.375, 0.625]),
        (pd.Series({15: LATE, 5: 0.2, 10: "late**2", 99: 1}), [0.2, 0.25, 0.5]),
    ],
)
def test_changing_reporting_is_each_rows_mean(reporting, shares):
    observation = Observation(CASES, COUNTS, noise=Gaussian(3), reporting=reporting)
    found = Fitter(inflow(), observation, {"a": (0, 20), "late": (0, 1)}).log_likelihood({"a": 10, "late": 0.5})
    assert found == pytest.approx(stats.norm(50 * np.array(shares), 3).logpdf(COUNTS).sum())


def test_a_level_takes_the_value_at_its_time_and_each_row_its_own_sd():
    sd = pd.Series([1.0, 5, 20], index=COUNTS.index)
    observation = Observation("X", COUNTS, noise=Gaussian(sd), reporting=Steps({0: 0.1, 10: 0.2}))
    best = Fitter(inflow(), observation, {"a": (0, 20)}).optimize()
    design = np.array([0.5, 2, 3])
    assert best.values["a"] == pytest.approx((design * COUNTS / sd**2).sum() / (design**2 / sd**2).sum(), rel=1e-5)
    assert best.log_likelihood == pytest.approx(stats.norm(design * best.values["a"], sd).logpdf(COUNTS).sum())
    assert best.predictive()["X"].std(axis=0) == pytest.approx(sd, rel=0.05)


def test_weekdays_carry_on_in_a_forecast():
    days = pd.period_range("2024-01-01", periods=21)  # from a Monday
    reports = Observation.synthetic(inflow().with_values(a=1e6), CASES, days, reporting=WEEK, seed=1)
    best = Fitter(inflow(), reports, {"a": (0, 1e7), LATE: (0, 1)}).optimize()
    expected = 1e6 * np.array([1, 1, 1, 1, 1, 0.5, 0.25])
    assert best.forecast("2024-01-29").summary()["fitted"].to_numpy()[-7:] == pytest.approx(expected, rel=0.003)


def test_a_survey_has_the_conjugate_posterior_and_holds_its_size_in_a_forecast():
    positives, tested = pd.Series({1: 30, 2: 0, 3: 61, 4: 10}), pd.Series({1: 50, 2: 0, 3: 90, 4: 20})
    fitter = Fitter(inflow(), Observation("a", positives, noise=Binomial(tested)), {"a": (0, 1)})
    assert fitter.log_likelihood({"a": 0.6}) == pytest.approx(stats.binom(tested, 0.6).logpmf(positives).sum())
    posterior, exact = fitter.sample(seed=1), stats.beta(102, 60)
    assert posterior.summary().loc["a", ["mean", "sd"]].tolist() == pytest.approx([exact.mean(), exact.std()], rel=0.03)
    with pytest.warns(CompartmentsWarning, match="number of trials of a is given until 4"):
        forecast = posterior.forecast(5)
    assert forecast.score({5: 15})["log_score"] == pytest.approx(stats.betabinom(20, 102, 60).logpmf(15), abs=0.03)


def test_a_survey_of_what_is_no_share_is_told_so():
    with pytest.raises(CompartmentsError, match="must be a share"):
        Observation.synthetic(load("sir"), "R", [50], noise=Binomial(100))
    with quietly():
        best = Fitter(load("sir"), Observation("R", {50: 40}, noise=Binomial(100)), {"beta": (0.2, 1)}).optimize()
    assert said(best, "must be a share")


def test_both_gradients_equal_differences(monkeypatch):
    days = pd.date_range("2024-01-02", periods=9)
    counts, by_row = pd.Series(range(3, 12), index=days), pd.Series(["k", 2, "2 * k"] * 3, index=days)
    observations = [
        Observation(CASES, counts, reporting=WEEK, delay="k", noise=NegativeBinomial(Steps({0: "k", 4.5: 0.1}))),
        Observation(CASES, counts, reporting=Interpolated({2: "k", 6.5: LATE}), noise=Gaussian(by_row)),
        Observation("R/N", counts, reporting=LATE, noise=Binomial(100 * counts)),
        Observation("I/N", counts, reporting=Seasonal(0.5, LATE, 7), noise=Binomial(500)),
    ]
    priors = {"beta": (0.2, 0.5), LATE: (0, 1), "k": (0.1, 2)}
    assert_gradients_agree(Fitter(load("sir"), observations, priors, start="2024-01-01"), monkeypatch)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Observation(CASES, COUNTS, reporting={0: 0.1, 8: 0.5}), "no value at 5"),
        (lambda: Observation(CASES, COUNTS, reporting={5: 1, 10: -1, 15: 1}), "at 10 is -1"),
        (lambda: Observation(CASES, COUNTS, reporting=[1, 1, 1]), "must be a Series"),
        (lambda: Observation(CASES, COUNTS, reporting={"Sat": 0.5}), "each of Monday"),
        (lambda: Observation(CASES, COUNTS, reporting=WEEK), "indexed by dates"),
        (
            lambda: Observation(CASES, COUNTS.set_axis(pd.period_range("2024", periods=3, freq="M")), reporting=WEEK),
            "more than a day",
        ),
        (lambda: Observation(CASES, COUNTS, reporting=1 - time / 10), "-0.25 at 15"),
        (lambda: Observation(CASES, COUNTS, reporting=Steps({0: 1, "a": 2})), "time that is estimated"),
        (lambda: Observation(CASES, COUNTS, reporting=Steps({8: 0.5})), "what it is at time 0"),
        (lambda: Observation(CASES, COUNTS, reporting=RandomWalk(1, 0.1, 7)), "cannot be a RandomWalk"),
        (lambda: Observation(CASES, COUNTS, reporting="X / 9"), "changes as the model runs"),
        (lambda: Observation(Cumulative("cases"), COUNTS, reporting=Steps({0: 1, 8: 2})), "reported earlier"),
        (lambda: Observation("X", COUNTS, noise=Gaussian({5: 1, 10: 0, 15: 1})), "sd of 0 at 10"),
        (lambda: Observation("X", COUNTS, noise=Binomial(20)), "30 positives at 15, out of 20"),
        (lambda: Observation("X", COUNTS, noise=Binomial("n")), "whole numbers"),
        (lambda: Observation("X", COUNTS / 100, noise=Binomial(100)), "whole numbers"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(CompartmentsError, match=message):
        Fitter(inflow(), make(), {"a": (0, 20)})
