"""Leaps against the equations, closed forms and exact runs."""

import warnings

import numpy as np
import pytest
import sympy
from scipy import stats

from compartments import (
    Birth,
    Compartment,
    CompartmentsWarning,
    Cumulative,
    Death,
    Flow,
    Interpolated,
    Model,
    Population,
    Pulse,
    Seasonal,
    Steps,
    load,
    time,
)
from tests.support import random_model, reference_model

X, Y = Compartment("X"), Compartment("Y")


def pair(*flows, **values):
    return Model("pair", [Population("all", [X, Y])], flows).with_values(**values)


def gap(model, times, **options):
    """How far the mean strays from the equations, as a share of each compartment's greatest size."""
    runs, run = model.simulate_stochastic(times, seed=1, **options), model.simulate(times)
    return max(np.abs(runs[c].mean(axis=0) - run[c]).max() / max(run[c].max(), 1) for c in model.compartments)


def test_exact_means_approach_the_equations_as_the_population_grows():
    models = [load("sir").with_values(S=0.99 * size, I=0.01 * size) for size in (200, 2000, 100_000)]
    small, middling, large = (
        gap(model, 100, runs=n, method="exact") for model, n in zip(models, (2000, 1000, 60), strict=True)
    )
    assert small > middling > large
    assert large < 0.01


@pytest.mark.parametrize(
    "beta", [0.3, Seasonal(0.3, 0.8, 11), Steps({0: 0.3, 30.5: 0.05, 50: 0.4}), Interpolated({0: 0, 40: 0.6, 90: 0})]
)
def test_leaps_follow_the_equations_through_schedules_and_pulses(beta):
    model = (
        load("sir").extend(flows=[Pulse("S", "R", fraction=0.2, times=[20.5])]).with_values(S=1e12, I=1e8, beta=beta)
    )
    assert gap(model, [40, 60, 80, 150], runs=4) < 0.003


@pytest.mark.parametrize("name", ["siwr_waterborne", "rabies_logistic_host", "vl_kashgar"])
def test_published_models_stay_whole_and_never_negative(name):
    with warnings.catch_warnings(action="ignore", category=CompartmentsWarning):
        table = reference_model(name).simulate_stochastic(10, runs=5, seed=1, method="tau").to_frame().to_numpy()
    assert table.min() >= 0
    assert not (table % 1).any()


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_leaps_and_exact_runs_agree_on_random_models(seed):
    model = random_model(seed)
    model = model.with_values({c.name: round(c.initial) for c in model.compartments})
    exact = model.simulate_stochastic([25], runs=300, seed=1, method="exact")
    leapt = model.simulate_stochastic([25], runs=600, seed=2, method="tau")
    for compartment in model.compartments:
        assert stats.ks_2samp(exact[compartment][:, 0], leapt[compartment][:, 0], method="asymp").pvalue > 1e-4


@pytest.mark.parametrize("mean", [12, 30, 1e4, 1e15])
def test_a_leap_is_poisson(mean):
    model = pair(Birth(X, flux=mean, name="in"), X=max(100 * mean, 1e4) if mean < 1e15 else 7e15)
    counts = model.simulate_stochastic([1], runs=50_000, seed=3, method="tau", outputs=Cumulative("in"))
    counts = counts[Cumulative("in")][:, 0]
    spread = np.random.default_rng(0).random(len(counts))  # makes the ranks of a count continuous
    if mean < 1e15:
        ranks = stats.poisson.cdf(counts - 1, mean) + spread * stats.poisson.pmf(counts, mean)
    else:
        ranks = stats.norm.cdf(counts, mean, np.sqrt(mean))
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4


def test_the_variance_at_an_equilibrium_is_not_inflated():
    model = pair(Birth(X, flux=1e6), Death(X, rate=1), X=1e6)
    ends = model.simulate_stochastic([8], runs=20_000, seed=4, method="tau")["X"]
    assert ends.mean() == pytest.approx(1e6, abs=30)
    assert ends.var() == pytest.approx(1e6, rel=0.04)


def test_logistic_growth_settles_from_above_without_ringing():
    model = pair(Birth(X, flux=X * (1 - X / 1e9)), X=3e9)
    assert gap(model, [0.2, 1, 3], runs=2) < 0.001
    assert (model.simulate_stochastic([1000], runs=20, seed=5, method="tau")["X"] == 1e9).all()


def test_a_leap_does_not_pass_a_threshold_or_a_spike():
    capped = pair(Birth(X, flux=sympy.Piecewise((X, X < 1e8), (0, True))), X=1e6)
    assert np.abs(capped.simulate_stochastic([9], runs=20, seed=6)["X"] - 1e8).max() < 20
    culled = pair(Flow(X, Y, rate=1e-4 + 100 / (1 + (1000 * (time - 61.7)) ** 2)), X=1e10)
    left = culled.simulate_stochastic([100], seed=6)["X"][0, 0]
    assert left == pytest.approx(1e10 * np.exp(-0.01 - np.pi / 10), rel=1e-3)


def test_the_last_few_leave_one_by_one():
    runs = pair(Death(X, rate=1), X=1e9).simulate_stochastic([np.log(1e9)], runs=2000, seed=7, method="tau")
    assert runs["X"].min() == 0
    assert (runs["X"] == 0).mean() == pytest.approx(np.exp(-1), abs=0.045)


def test_auto_is_exact_in_a_small_population():
    auto, exact = (load("sir").simulate_stochastic(100, runs=20, seed=8, method=m)["I"] for m in ("auto", "exact"))
    assert np.array_equal(auto, exact)
