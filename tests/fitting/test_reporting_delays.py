import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import integrate, stats

from compartments import (
    CompartmentsError,
    Cumulative,
    Exponential,
    Fitter,
    Gamma,
    Gaussian,
    Incidence,
    LogNormal,
    Normal,
    Observation,
    Parameter,
    Peak,
    Uniform,
    load,
    time,
)
from tests.fitting.studies import inflow, quietly, said
from tests.fitting.test_native_density import assert_gradients_agree

CASES, GROWTH = Incidence("cases"), 0.2
GROWING = inflow(Parameter("a", 10) * sympy.exp(GROWTH * time)).with_values(X=5)
AT = {"a": 10, "m": 4.3, "s": 0.6}
DELAYS = {
    "gamma": (Gamma(3, 0.7), stats.gamma(3, scale=1 / 0.7)),
    "uniform": (Uniform(2, 5.5), stats.uniform(2, 3.5)),
    "SciPy's": (stats.weibull_min(1.5, scale=6), stats.weibull_min(1.5, scale=6)),
    "estimated gamma": (Gamma("1 / s**2", "1 / (m * s**2)"), stats.gamma(1 / 0.36, scale=4.3 * 0.36)),
    "estimated steep gamma": (Gamma("s", "s / m"), stats.gamma(0.6, scale=4.3 / 0.6)),
    "estimated log-normal": (LogNormal("log(m)", "s"), stats.lognorm(0.6, scale=4.3)),
    "estimated normal": (Normal("m", "5 * s", low=0), stats.truncnorm(-4.3 / 3, np.inf, 4.3, 3)),
    "estimated exponential": (Exponential("1 / m"), stats.expon(scale=4.3)),
    "fixed": (4.3, None),
    "estimated fixed": ("m", None),
}


def total(t):
    return 10 * np.expm1(GROWTH * np.maximum(t, 0)) / GROWTH


def delayed_total(times, frozen):
    if frozen is None:
        return total(times - 4.3)
    lags = np.linspace(0, 1, 4001) * times[:, None]
    return integrate.simpson(frozen.cdf(lags) * 10 * np.exp(GROWTH * (times[:, None] - lags)), x=lags)


@pytest.mark.parametrize("kind", DELAYS)
def test_delayed_means_are_convolutions(kind):
    delay, frozen = DELAYS[kind]
    days, uneven = np.arange(0.0, 31), np.array([9.7, 13, 22.25])
    observations = [
        Observation(quantity, pd.Series(1.0, index=times), noise=Gaussian("m * s"), delay=delay)
        for quantity, times in [(CASES, days[1:]), (Cumulative("cases"), uneven), ("X", uneven)]
    ]
    likelihood = Fitter(GROWING, observations, dict.fromkeys(AT, (0, 20)))._problem.likelihood
    daily, running, level = (mean[0] for mean in likelihood.forward_model(np.array([list(AT.values())])))
    assert daily[6:] == pytest.approx(np.diff(delayed_total(days, frozen))[6:], rel=1e-3)
    assert running == pytest.approx(delayed_total(uneven, frozen), rel=1e-3)
    assert level == pytest.approx(5 + running, rel=1e-5)


@pytest.mark.parametrize("kind", ["gamma", "estimated gamma", "estimated normal", "estimated fixed"])
def test_both_gradients_equal_differences(kind, monkeypatch):
    counts = pd.Series([12, 60, 190, np.nan, 900], index=[7, 14, 21, 28, 35])
    observations = [
        Observation(CASES, counts, delay=DELAYS[kind][0], reporting="s / m"),
        Observation("I", {10: 50.0, 24: 300.0}, noise=Gaussian(30), delay=DELAYS[kind][0]),
        Observation(CASES, {3: 10, 11: 50}),
    ]
    priors = {"beta": (0.25, 0.35), "m": (2, 8), "s": (0.3, 0.9)}
    assert_gradients_agree(Fitter(load("sir").with_values(S=9_990, I=10), observations, priors), monkeypatch)


def test_a_delay_is_recovered_and_carried_into_the_forecast():
    model, mean = load("sir").with_values(S=999_000, I=1000), Parameter("mean_delay", 6)
    days, delay = pd.date_range("2020-03-02", periods=60), Gamma(4, 4 / mean)
    reports = Observation.synthetic(model, CASES, days, delay=delay, start="2020-03-01", seed=1).data
    fitter = Fitter(
        model, Observation(CASES, reports[:40], delay=delay), {"beta": (0, 1), mean: (0, 30)}, start="2020-03-01"
    )
    best = pickle.loads(pickle.dumps(fitter.optimize()))
    assert best.values == pytest.approx({"beta": 0.3, "mean_delay": 6}, rel=0.02)
    assert best.forecast(days[-1]).summary()["fitted"][40:].to_numpy() == pytest.approx(reports[40:], rel=0.04)


def test_a_fixed_delay_that_ends_with_a_row_keeps_its_standard_error():
    model = load("sir").with_values(S=1e5, I=100)
    reports = Observation.synthetic(model, CASES, range(1, 60), delay=Parameter("lag", 7), seed=2)
    best = Fitter(model, reports, {"beta": (0, 1), "lag": (0, 30)}).optimize()
    (low, high), wald = best.profile("lag"), best.summary().loc["lag"]
    assert 1 < (wald["high"] - wald["low"]) / (high - low) < 2


def test_reports_of_events_before_the_start_are_noted():
    steady = Observation(CASES, pd.Series(100, index=range(1, 31)), delay=Gamma(2, 0.4))
    with quietly():
        assert said(Fitter(inflow(), steady, {"a": (0, 999)}).optimize(), "from before the start")
    padded = Observation(CASES, steady.data.reindex(range(31)), delay=steady.delay)
    assert Fitter(inflow(), padded, {"a": (0, 999)}, start=-40).optimize().values["a"] == pytest.approx(100, rel=1e-5)


@pytest.mark.parametrize(
    ("quantity", "delay", "message"),
    [
        (CASES, -1, "0 or more"),
        (CASES, (2, 5), "continuous distribution"),
        (CASES, stats.poisson(3), "continuous distribution"),
        (CASES, Normal(5, 2), "low=0"),
        (CASES, "d", "d, which has no value"),
        (CASES, "X / 10", "changes as the model runs"),
        (Peak("X"), 2, "cannot have a delay"),
    ],
)
def test_a_bad_delay_is_refused(quantity, delay, message):
    with pytest.raises(CompartmentsError, match=message):
        Fitter(inflow(), Observation(quantity, {5: 3}, delay=delay), {"a": (0, 9)})
