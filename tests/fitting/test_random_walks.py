import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from compartments import (
    CompartmentsError,
    Fitter,
    Incidence,
    LogGaussian,
    LogNormal,
    Observation,
    Parameter,
    RandomWalk,
    Steps,
    load,
    to_python,
)
from compartments.fitting.samplers.reparameterization import Reparameterization
from compartments.fitting.sampling import near_the_mode, sampling_density
from tests.fitting.studies import inflow, quietly, stans_weekly_walk, weekly_walk
from tests.fitting.test_native_density import assert_paths_agree

FIRST, SD = Parameter("first", 10), Parameter("sd", 0.2)
WALKING = inflow().with_values(a=RandomWalk(FIRST, SD, every=1))
CASES = Incidence("cases")
# With log-normal noise, the logarithms of these follow a local level model, whose answers are those of linear algebra.
Y, NOISE = np.array([9.0, 14, 11, 17, 25, 19, 12, 13]), 0.25
LOCAL_LEVEL = Observation(CASES, pd.Series(Y, index=range(1, 9)), noise=LogGaussian(NOISE))


def covariance(sd, first_sd):
    """Of the logarithms of the levels."""
    return first_sd**2 + sd**2 * np.minimum.outer(np.arange(len(Y)), np.arange(len(Y)))


def log_marginal(sd, first_sd):
    return stats.multivariate_normal(np.full(len(Y), 2.0), covariance(sd, first_sd) + NOISE**2 * np.eye(len(Y))).logpdf(
        np.log(Y)
    )


def smoothed(sd, first_sd):
    prior = covariance(sd, first_sd)
    return 2 + prior @ np.linalg.solve(prior + NOISE**2 * np.eye(len(Y)), np.log(Y) - 2)


def local_level():
    return Fitter(WALKING, LOCAL_LEVEL, {FIRST: LogNormal(2, 1), SD: (0, 1)})


@cache
def stans_case():
    pytest.importorskip("nutpie")  # without it the default sampler is emcee, which would take far too long
    return weekly_walk().sample(seed=1, chains=2)


def test_the_posterior_is_stans():
    assert "nuts: 2 chains" in str(stans_case())
    theirs = stans_weekly_walk()
    ours = stans_case().summary().loc[theirs.index]
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.15 * theirs["std"]).all()
    assert (ours["sd"] / theirs["std"]).between(0.85, 1.15).all() and (ours["rhat"] < 1.01).all()


@pytest.mark.parametrize(
    ("method", "lengths"),
    [
        ("nuts", {"chains": 2}),
        ("emcee", {"warmup": 300, "draws": 1200}),
        ("metropolis", {"warmup": 1000, "draws": 5000}),
    ],
)
def test_weak_data_give_the_exact_posterior_down_into_the_funnel(method, lengths):
    grid = np.linspace(0, 1, 101)[:-1] + 0.005
    weights = np.exp([log_marginal(sd, 1) for sd in grid])
    weights /= weights.sum()
    with quietly():
        draws = local_level().sample(method, seed=1, **lengths).draws
    for limit in (0.1, 0.3, 0.6):
        assert (draws["sd"] < limit).mean() == pytest.approx(weights[grid < limit].sum(), abs=0.035)
    levels = np.log(draws[["first", *(f"a_step_{step}" for step in range(1, 8))]])
    assert levels.mean().to_numpy() == pytest.approx(weights @ [smoothed(sd, 1) for sd in grid], abs=0.025)


@pytest.mark.parametrize("options", [{}, {"search": False}, {"method": "powell", "search": False}])
def test_the_best_fit_is_restricted_maximum_likelihood(options):
    best = Fitter(WALKING, LOCAL_LEVEL, {FIRST: (0, 100), SD: (0, 5)}).optimize(**options)
    sd = optimize.minimize_scalar(lambda sd: -log_marginal(sd, 100), bounds=(0.01, 2)).x
    assert best.values["sd"] == pytest.approx(sd, rel=0.02)
    assert np.log(best.model.simulate(8)[CASES].to_numpy()[-8:]) == pytest.approx(smoothed(sd, 100), abs=0.005)
    curvature = np.diff([log_marginal(sd * np.exp(step), 100) for step in (-0.1, 0, 0.1)], 2)[0] / 0.01
    assert best.summary().loc["sd", "se"] == pytest.approx(sd / np.sqrt(-curvature), rel=0.05)
    prior = covariance(sd, 100)
    effective = np.trace(np.linalg.solve(prior + NOISE**2 * np.eye(len(Y)), prior))
    assert best.aic == pytest.approx(2 * (effective + 1) - 2 * best.log_likelihood, abs=0.1)
    with pytest.raises(CompartmentsError, match="sd has no profile likelihood"):
        best.profile("sd")


def test_both_paths_and_differences_agree_in_the_rescaled_coordinates(monkeypatch):
    problem, rng = local_level()._problem, np.random.default_rng(0)
    log_posterior, factor = near_the_mode(sampling_density(problem), rng.normal(0, 0.3, 9))
    assert log_posterior.rescaling is not None
    point, steps = rng.normal(0, 0.5, (1, 9)), 1e-5 * np.eye(9)
    differences = (log_posterior(point + steps) - log_posterior(point - steps)) / 2e-5
    assert pickle.loads(pickle.dumps(log_posterior)).with_gradient(point)[1][0] == pytest.approx(differences, rel=1e-4)
    coordinates = Reparameterization(log_posterior.transformation, point[0], factor)
    assert_paths_agree(log_posterior, coordinates, rng.normal(0, 0.5, (3, 9)), monkeypatch)


def test_a_forecast_walks_on_with_the_variance_of_its_steps():
    exact = Observation(CASES, LOCAL_LEVEL.data, noise=LogGaussian(0.01))
    best = Fitter(WALKING.with_values(sd=0.4), exact, {FIRST: (0, 100)}).optimize()
    ahead = np.log(best.forecast(17)[CASES][:, 8:])
    assert ahead.std(axis=0) == pytest.approx(0.4 * np.sqrt(np.arange(1, 10)), rel=0.1)
    assert ahead.mean(axis=0) == pytest.approx(np.log(13), abs=0.15)
    bands = stans_case().forecast(175).summary()
    assert (np.diff(np.log(bands["q97.5"] / bands["q2.5"].clip(1)).loc[[140, 154, 168]]) > 0.3).all()


def test_priors_and_synthetic_data_draw_the_steps():
    blank = Observation(CASES, pd.Series(np.nan, index=range(1, 6)), noise=LogGaussian(1e-6))
    for observation in (blank, Observation(CASES, LOCAL_LEVEL.data[:3].reindex(range(1, 6)), noise=blank.noise)):
        with quietly():
            drawn = Fitter(WALKING, observation, {FIRST: LogNormal(2, 0.1)}).prior_predictive(2000, seed=1)[CASES]
        assert np.diff(np.log(drawn)).std(axis=0) == pytest.approx(0.2, rel=0.06)
    data = Observation.synthetic(WALKING, CASES, range(1, 61), noise=blank.noise, seed=1).data
    assert data.iloc[0] == pytest.approx(10, rel=1e-4) and np.diff(np.log(data)).std() == pytest.approx(0.2, rel=0.25)


def test_the_first_step_is_held_by_its_prior_when_nothing_else_is_estimated():
    seen = Observation(CASES, {1: 10, 2: 20}, noise=LogGaussian(0.1))
    best = Fitter(inflow().with_values(a=RandomWalk(10, 0.1, 1)), seen, {}).optimize()
    assert best.values == pytest.approx({"a_step_1": np.sqrt(10 * 20)}, rel=1e-5)


def test_an_sd_may_be_estimated_before_any_step_is_seen():
    blank = Observation(CASES, pd.Series(np.nan, index=[1, 2, 3]), noise=LogGaussian(1e-6))
    with quietly():
        drawn = Fitter(WALKING, blank, {SD: (0, 0.3)}).prior_predictive(2000, seed=1)[CASES]
    assert np.diff(np.log(drawn)).std(axis=0) == pytest.approx(0.3 / np.sqrt(3), rel=0.07)


def test_other_parameters_may_follow_a_walk():
    model = inflow().with_values(a=2 * Parameter("half", RandomWalk(FIRST, 0.2, 1)))
    best = Fitter(model, LOCAL_LEVEL, {FIRST: (0, 100)}).optimize()
    assert np.log(2 * best.values["half_step_7"]) == pytest.approx(smoothed(0.2, 100)[-1], abs=1e-3)


def test_steps_are_counted_from_the_start_of_the_fit():
    later = Observation(CASES, pd.Series(Y, index=range(501, 509)), noise=LogGaussian(NOISE))
    best = Fitter(WALKING.with_values(a=RandomWalk(FIRST, 0.3, 3)), later, {FIRST: (0, 100)}, start=500).optimize()
    assert best.model["a"].value.times == (0, 503, 506)


def test_a_walk_is_scaled_stratified_and_written_as_a_walk(tmp_path):
    model = load("sir").with_values(beta=RandomWalk(Parameter("beta_0", 0.3), SD, 7))
    assert repr(model.with_values(beta="beta / 2")["beta"].value) == "RandomWalk(first=beta_0/2, sd=sd, every=7)"
    assert model.stratify("age", 2)["beta"].value == model["beta"].value
    to_python(model, tmp_path / "walk.py")
    assert repr(load(tmp_path / "walk.py")["beta"].value) == repr(model["beta"].value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: RandomWalk(0, 0.1, 7), "first is 0"),
        (lambda: RandomWalk(1, -0.1, 7), "sd is -0.1"),
        (lambda: RandomWalk(1, 0.1, "week"), "every is 'week'"),
        (lambda: WALKING.simulate(5), "needs the steps of the random walk of a"),
        (lambda: load("sir").with_values(beta=RandomWalk(0.3, 0.1, 7)).r0().value, "needs the steps of the random"),
        (lambda: WALKING.with_values(a="a + 1"), "has no formula"),
        (lambda: WALKING.with_values(a=Steps({5: 3})), "RandomWalk|random walk"),
        (lambda: Fitter(WALKING, LOCAL_LEVEL, {"a": (0, 1)}), "a is a random walk"),
        (lambda: Fitter(WALKING.with_values(a=RandomWalk(1, 1, 0.001)), LOCAL_LEVEL, {}), "7,999 steps"),
        (lambda: Fitter(WALKING.with_values(first=Parameter("a_step_2", 1)), LOCAL_LEVEL, {}), "a_step_2 is the name"),
    ],
)
def test_mistakes_are_explained(call, words):
    with pytest.raises(CompartmentsError, match=words):
        call()
