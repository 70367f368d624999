import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from compartments import (
    CompartmentsError,
    CompartmentsWarning,
    Cumulative,
    Fitter,
    Gamma,
    Gaussian,
    Incidence,
    NegativeBinomial,
    Observation,
    Parameter,
    Peak,
    PeakTime,
    Pulse,
    Steps,
    load,
    load_cases,
)
from tests.fitting.studies import (
    SCHOOL_START,
    inflow,
    quietly,
    said,
    school_least_squares,
    school_model,
    xinjiang_years,
)
from tests.support import random_model

COUNTS = Observation(Incidence("cases"), pd.Series([7, 12, 9, 11, 6], index=range(1, 6)))


def in_bed(times, beta, gamma):
    def change(y, t):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    return integrate.odeint(change, [762, 1], [0, *times], rtol=1e-11, atol=1e-11)[1:, 1]


@pytest.mark.parametrize(("method", "search"), [("auto", True), ("Nelder-Mead", False), ("powell", True)])
def test_least_squares_on_the_boarding_school(method, search):
    best = school_least_squares().optimize(method, search=search)
    assert (round(best.values["beta"], 4), round(best.values["gamma"], 4)) == (1.6692, 0.4435)
    assert round(best.sum_of_squares, 1) == 4121.9


def test_least_squares_errors_match_scipy():
    best, data = school_least_squares().optimize(), load_cases("boarding_school").to_numpy()
    (beta, gamma), covariance = optimize.curve_fit(in_bed, np.arange(1, 15), data, [1.6, 0.4], epsfcn=1e-10)
    table, by_r0 = best.summary(), np.array([1 / gamma, -beta / gamma**2])
    assert list(table.index) == ["beta", "gamma", "R0"]
    assert table["se"].tolist() == pytest.approx(np.sqrt([*np.diag(covariance), by_r0 @ covariance @ by_r0]), rel=1e-3)
    height = stats.norm(in_bed(range(1, 15), beta, gamma), np.sqrt(best.sum_of_squares / 14)).logpdf(data).sum()
    assert (best.log_likelihood, best.aic) == pytest.approx((height, 6 - 2 * height))
    assert best.r_squared == pytest.approx(1 - 4121.9 / (14 * data.var()), abs=1e-5)
    assert best.model["beta"].value == best.values["beta"]
    for end in best.profile("beta"):  # the F test, with gamma fitted again
        squares = optimize.minimize_scalar(
            lambda g, b=end: ((in_bed(range(1, 15), b, g) - data) ** 2).sum(), (0.4, 0.5)
        )
        assert (squares.fun / best.sum_of_squares - 1) * 12 == pytest.approx(stats.f.ppf(0.95, 1, 12), rel=1e-3)
    assert str(pickle.loads(pickle.dumps(best))) == str(best)


def test_a_poisson_rate_has_its_closed_forms():
    best = Fitter(inflow(), COUNTS, {"a": (0, 1000)}).optimize()
    assert best.summary().loc["a", ["estimate", "se"]].tolist() == pytest.approx([9, 3 / np.sqrt(5)], rel=1e-4)
    profile = best.profile("a", level=0.9)
    for end in profile:
        assert 2 * (45 * np.log(9 / end) - 5 * (9 - end)) == pytest.approx(stats.chi2.ppf(0.9, 1), rel=1e-3)
    assert profile.low < 9 < profile.high and profile.plot().lines
    mode = Fitter(inflow(), COUNTS, {"a": Gamma(4, 2)}).optimize(prior=True)
    assert mode.values["a"] == pytest.approx(48 / 7, rel=1e-5)


def test_values_from_1e_minus_17_to_1e7_need_no_guess():
    tiny, huge = Parameter("tiny"), Parameter("huge")
    model = load("sir").with_values(beta=tiny * 1e16, gamma=huge / 1e8)
    data = model.with_values(tiny=4e-17, huge=1.3e7).simulate(np.arange(5, 80, 5.0))["I"]
    best = Fitter(model, Observation("I", data, noise=Gaussian(1)), {tiny: (0, 1), huge: (0, 1e10)}).optimize()
    assert best.values == pytest.approx({"tiny": 4e-17, "huge": 1.3e7}, rel=1e-4, abs=0)


def test_initial_values_reporting_and_an_intervention_are_estimated():
    after, share = Parameter("after", 0.15), Parameter("share", 0.4)
    model = load("sir").with_values(I=4, beta=Steps({0: 0.4, 15: after}))
    data = 0.4 * model.simulate(np.arange(1, 41.0))[Incidence("cases")]
    observation = Observation(Incidence("cases"), data, noise=Gaussian(0.1), reporting="share")
    best = Fitter(
        model.with_values(I=20, after=1), observation, {"I": (0, 50), after: (0, 2), share: (0, 1)}
    ).optimize()
    assert best.values == pytest.approx({"I": 4, "after": 0.15, "share": 0.4}, rel=1e-3)


def test_peaks_and_reproduction_numbers_can_be_observed():
    model = load("sir")
    run = model.simulate(np.linspace(0, 100, 1001))
    height = 1000 - 1000 / 3 * (1 + np.log(3 * 0.999))
    peaks = [(Peak("I"), height), (PeakTime("I"), run["I"].idxmax())]
    observations = [Observation(quantity, {100: value}, noise=Gaussian(0.5)) for quantity, value in peaks]
    best = Fitter(model, observations, {"beta": (0.1, 1), "gamma": (0.02, 0.3)}).optimize()
    assert best.values == pytest.approx({"beta": 0.3, "gamma": 0.1}, rel=3e-3)
    effective = Observation(model.r0(), 3 * run["S"].iloc[100:400:100] / 1000, noise=Gaussian(0.1))
    best = Fitter(model.with_values(beta=0.5), effective, {"beta": (0.1, 1)}).optimize(search=False)
    assert best.values["beta"] == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_truth_in_random_models(seed):
    model = random_model(seed)
    truth = {name: model[name].value for name in ("b_h", "c_h")}
    run = model.simulate(np.arange(10, 200, 10.0))
    observations = [Observation(name, run[name], noise=Gaussian(0.01)) for name in ("I_h", "I_v")]
    best = Fitter(model.with_values(b_h=1, c_h=1), observations, dict.fromkeys(truth, (0, 2))).optimize(seed=seed)
    assert best.values == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_kashgar_on_the_xinjiang_series(seed):
    model, dogs, flies = load("vl_kashgar"), Parameter("dogs"), Parameter("flies")
    model = model.with_values(S_r=dogs * model["K_3"], S_v=flies * model["K_2"])
    ranges = {"beta_1": (1e-10, 1e-6), "beta_3": (1e-6, 1e-4), "beta_4": (1e-6, 1e-4), "E_h": (1, 1e3)}
    ranges |= {"I_r": (1, 1e4), dogs: (0.05, 1), flies: (0.05, 1)}
    with quietly():
        best = Fitter(model, Observation(Cumulative("cases"), xinjiang_years().cumsum()), ranges).optimize(seed=seed)
    assert 74 < -best.log_likelihood <= 74.2
    assert best.r_squared == pytest.approx(0.994, abs=1e-3)
    assert said(best, "treated as independent") and said(best, "on a bound")


def test_a_fit_on_a_bound_says_so():
    with pytest.warns(CompartmentsWarning, match="on a bound, at a = 8"):
        best = Fitter(inflow(), COUNTS, {"a": (0, 8)}).optimize()
    assert best.values["a"] == 8 and np.isnan(best.summary().loc["a", "se"])
    with pytest.warns(CompartmentsWarning, match="no upper limit on a"):
        assert best.profile("a").high == 8
    steady = Observation(Incidence("cases"), COUNTS.data, noise=NegativeBinomial("k"))
    with pytest.warns(CompartmentsWarning, match="on a bound, at k = 0"):
        best = Fitter(inflow(), steady, {"a": (0, 50), "k": (0, 5)}).optimize()
    assert best.values == pytest.approx({"a": 9, "k": 0}, rel=1e-4, abs=0)


def test_several_modes_are_named():
    with pytest.warns(CompartmentsWarning, match=r"several modes.*a = (2 instead of 8|8 instead of 2)"):
        Fitter(inflow((Parameter("a") - 5) ** 2), COUNTS, {"a": (0, 10)}).optimize()


def test_noise_that_cannot_explain_the_data_is_pointed_out():
    observation, ranges = Observation("I", load_cases("boarding_school")), {"beta": (0, 5), "gamma": (0, 2)}
    with pytest.warns(CompartmentsWarning, match="Use NegativeBinomial"):
        Fitter(school_model(), observation, ranges, start=SCHOOL_START).optimize()
    with quietly():
        best = Fitter(school_model().with_values(I=0), observation, ranges, start=SCHOOL_START).optimize()
    assert said(best, "The model gives 0 for I at 1978-01-22") and said(best, "do not determine beta and gamma")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Fitter("sir", COUNTS, {"beta": (0, 1)}), "A Model comes first"),
        (lambda: Fitter(load("sir"), COUNTS.data, {"beta": (0, 1)}), "Say what it measures"),
        (lambda: Fitter(load("sir"), COUNTS, {"betta": (0, 1)}), "Did you mean 'beta'"),
        (lambda: Fitter(load("sir"), COUNTS, ["beta"]), "a range or a distribution"),
        (lambda: Fitter(load("sir"), COUNTS, {}), "estimate is empty"),
        (lambda: Fitter(load("sir"), COUNTS, {"beta": (-1, 1)}), "outside the bounds of beta"),
        (lambda: Fitter(load("sir").with_values(beta=Steps({0: 1, 3: 2})), COUNTS, {"beta": (0, 1)}), "is set to"),
        (lambda: Fitter(inflow(), Observation("X", {1: 2}, reporting="p"), {"a": (0, 1)}), "p, which has no value"),
        (lambda: Fitter(inflow(), Observation("X", {1: 2}, reporting="X"), {"a": (0, 1)}), "changes as the model"),
        (lambda: Fitter(inflow(), Observation("X", {1: 2}, reporting=Parameter("a", 1)), {"a": (0, 1)}), "taken"),
        (lambda: Fitter(inflow(), [], {"a": (0, 1)}).optimize(), "needs data"),
        (lambda: Fitter(inflow(), COUNTS, {"a": (0, 1)}).optimize("nelder"), "Did you mean 'nelder-mead'"),
        (lambda: Fitter(inflow(), COUNTS, {"a": (0, 1)}).optimize(seed="x"), "seed must be"),
        (lambda: Fitter(inflow(), COUNTS, {"a": (0, 1)}).log_likelihood({"a": -1}), "within its bounds"),
        (lambda: Fitter(inflow((Parameter("a") - 2) ** 0.5), COUNTS, {"a": (0, 1)}).optimize(), "at any value"),
    ],
)
def test_mistakes_are_explained(call, words):
    with pytest.raises(CompartmentsError, match=words):
        call()


def test_a_model_with_a_pulse_is_fitted():
    model = load("sir").extend(flows=[Pulse("S", "R", fraction=Parameter("coverage", 0.3), times=[10])])
    observation = Observation("I", model.simulate(np.arange(2, 60.0, 4))["I"], noise=Gaussian(0.1))
    with quietly():
        best = Fitter(model.with_values(coverage=0.6), observation, {"coverage": (0, 1)}).optimize()
    assert best.values["coverage"] == pytest.approx(0.3, rel=1e-3)
