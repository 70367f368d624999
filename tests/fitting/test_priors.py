"""Priors whose arguments are estimated, and values by level."""

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

from compartments import (
    Beta,
    CompartmentsError,
    Exponential,
    Fitter,
    Gamma,
    Gaussian,
    Incidence,
    LogNormal,
    Normal,
    Observation,
    Parameter,
    Sensitivity,
    Uniform,
    load,
)
from compartments.fitting.samplers.reparameterization import Reparameterization
from compartments.fitting.sampling import near_the_mode, sampling_density
from tests.fitting.studies import inflow, quietly
from tests.fitting.test_native_density import assert_paths_agree

U, V = Parameter("u"), Parameter("v")
FAMILIES = [
    (Normal(U, V, low=0), lambda u, v: stats.truncnorm(-u / v, np.inf, u, v)),
    (Normal("u", "v", low=0.1, high=2), lambda u, v: stats.truncnorm((0.1 - u) / v, (2 - u) / v, u, v)),
    (LogNormal(sympy.log(U), V), lambda u, v: stats.lognorm(v, scale=u)),
    (Gamma(V, V / U), lambda u, v: stats.gamma(v, scale=u / v)),
    (Beta(U, 2 * V), lambda u, v: stats.beta(u, 2 * v)),
    (Exponential("1 / (u * v)"), lambda u, v: stats.expon(scale=u * v)),
]


@pytest.mark.parametrize(("prior", "theirs"), FAMILIES, ids=lambda prior: type(prior).__name__)
def test_each_family_has_scipys_density_in_its_arguments_too(prior, theirs, monkeypatch):
    seen = Observation(Incidence("cases"), {1: 1, 2: 0})
    problem, rng = Fitter(inflow(), seen, {"a": prior, "u": (0.2, 3), "v": (0.2, 3)})._problem, np.random.default_rng(0)
    log_prior, values = sampling_density(problem).log_prior, rng.uniform(0.25, 0.9, (5, 3))
    assert np.ptp(log_prior(values) - theirs(*values.T[1:]).logpdf(values[:, 0])) < 1e-10
    differences = [(log_prior(values + step) - log_prior(values - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert log_prior.gradient(values) == pytest.approx(np.transpose(differences), rel=1e-5, abs=1e-7)
    drawn = problem.prior_draws(1000, rng)
    assert stats.kstest(theirs(*drawn.T[1:]).cdf(drawn[:, 0]), "uniform").pvalue > 0.01
    log_posterior, factor = near_the_mode(sampling_density(problem), np.zeros(3))
    coordinates = Reparameterization(log_posterior.transformation, np.zeros(3), factor)
    assert_paths_agree(log_posterior, coordinates, rng.normal(0, 0.5, (2, 3)), monkeypatch)


# The eight schools of Rubin (1981), as eight regions whose inflows are 100 more than the effects.
EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(effects=EFFECTS):
    model = inflow(Parameter("a", 100, bounds=(None, None))).stratify("school", 8, values={"a": [100] * 8})
    observations = [
        Observation(Incidence(f"cases_{school}"), {1: 100 + effect}, noise=Gaussian(error))
        for school, (effect, error) in enumerate(zip(effects, ERRORS, strict=True), 1)
    ]
    return Fitter(model, observations, {"a": Normal("mu", "tau"), "mu": Normal(100, 5), "tau": Normal(0, 10, low=0)})


def log_marginal(tau, effects=EFFECTS, mean_sd=5):
    return stats.multivariate_normal(cov=mean_sd**2 + np.diag(tau**2 + ERRORS**2)).logpdf(effects)


@pytest.mark.parametrize(
    ("method", "lengths"),
    [
        ("nuts", {"chains": 2}),
        ("emcee", {"warmup": 300, "draws": 1200}),
        ("metropolis", {"warmup": 1000, "draws": 5000}),
    ],
)
def test_the_eight_schools_have_their_exact_posterior(method, lengths):
    grid = np.arange(0.125, 40, 0.25)
    weights = np.exp([log_marginal(tau) for tau in grid]) * stats.norm(0, 10).pdf(grid)
    weights /= weights.sum()
    precisions = 1 / (grid[:, None] ** 2 + ERRORS**2)
    with quietly():
        draws = eight_schools().sample(method, seed=1, **lengths).draws
    for limit in (1, 4, 10):
        assert (draws["tau"] < limit).mean() == pytest.approx(weights[grid < limit].sum(), abs=0.035)
    mean = weights @ (precisions @ EFFECTS / (precisions.sum(axis=1) + 1 / 25))
    assert draws["mu"].mean() == pytest.approx(100 + mean, abs=0.3)


def test_the_mode_of_a_pooled_sd_is_that_of_its_marginal():
    grid = np.arange(5, 60, 0.1)
    tau = grid[np.argmax([log_marginal(tau, 3 * EFFECTS) - tau**2 / 200 for tau in grid])]
    with quietly():
        assert eight_schools(3 * EFFECTS).optimize(prior=True).values["tau"] == pytest.approx(tau, rel=0.02)
        assert eight_schools().optimize().values["tau"] < 1  # where it is greatest at 0


def test_levels_are_estimated_apart_or_as_one():
    model = inflow().stratify("age", ["0-19", "20+"], values={"a": [5, 5]})
    seen = [Observation(Incidence(f"cases_{tag}"), pd.Series([y], [1])) for tag, y in (("0_19", 10), ("20_plus", 30))]
    apart = Fitter(model, seen, {"a": {"0-19": (0, 100), "20+": (0, 100)}}).optimize()
    assert apart.values == pytest.approx({"a_0_19": 10, "a_20_plus": 30}, rel=1e-5)
    # As one value, a recruitment is the sum over the levels.
    assert Fitter(model, seen, {"a": (0, 100)}).optimize().values == pytest.approx({"a": 40}, rel=1e-5)
    with pytest.raises(CompartmentsError, match="no level called 'old'"):
        Fitter(model, seen, {"a": {"old": (0, 1)}})
    with pytest.raises(CompartmentsError, match="a_0_19 twice"):
        Fitter(model, seen, {"a": {"0-19": (0, 1)}, "a_0_19": (0, 2)})


def test_an_argument_that_is_not_estimated_is_a_number():
    problem = Fitter(load("sir"), [], {"beta": Normal("3 * gamma", Parameter("s", 0.05), low=0)})._problem
    assert not problem.conditionals and problem.priors[0].arguments["mean"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("estimate", "words"),
    [
        ({"beta": LogNormal("m", 1)}, "The prior of beta uses m, which has no value"),
        ({"beta": Exponential("gamma"), "gamma": Exponential("beta")}, "depends on .* itself, through"),
        ({"beta": LogNormal(0, "s"), "s": Normal(0, 1)}, "reaches outside the bounds of s"),
        ({"beta": LogNormal(0, "s - 2"), "s": (0, 1)}, "not valid at the median of s"),
        ({"beta": Normal("m", 1), "m": (0, 1)}, r"Truncate it: Normal\(m, 1, low=0\)"),
        ({"beta": Exponential("I")}, "uses I"),
        ({"beta": {"young": (0, 1)}}, "has one beta in all"),
    ],
)
def test_mistakes_are_explained(estimate, words):
    with pytest.raises(CompartmentsError, match=words):
        Fitter(load("sir"), [], estimate)


def test_limits_and_sensitivity_need_numbers():
    with pytest.raises(CompartmentsError, match="high must be a number"):
        Uniform(0, U)
    with pytest.raises(CompartmentsError, match="only a fit can give values"):
        Sensitivity(load("sir"), {"beta": Exponential("gamma")}).prcc(50)
