import numpy as np
import pytest
from scipy import integrate, stats

from compartments import (
    Beta,
    Cumulative,
    Exponential,
    Fitter,
    Gamma,
    Gaussian,
    Incidence,
    LogGaussian,
    LogNormal,
    LogUniform,
    NegativeBinomial,
    Normal,
    Observation,
    Parameter,
    Uniform,
)
from compartments.fitting.log_posterior import Density
from compartments.fitting.transforms import free_scale, search_scale
from compartments.structure.distributions import as_distribution
from tests.fitting.studies import inflow
from tests.support import random_model

PRIORS = [
    Uniform(-2, 5),
    LogUniform(1e-17, 1e7),
    Normal(1, 2),
    Normal(1, 2, low=0),
    Normal(1, 2, high=0.5),
    Normal(1, 2, low=0, high=3),
    LogNormal(-20, 1),
    Gamma(0.5, 3),
    Beta(2, 1.5),
    Beta(1, 1),
    Exponential(5),
    stats.weibull_min(2, scale=1e6),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: str(prior).partition(" object at")[0])
def test_the_free_scale_carries_each_prior_with_its_jacobian(prior):
    problem = Fitter(inflow(Parameter("a", bounds=(None, None))), [], {"a": prior})._problem
    scale = free_scale(problem.priors)
    density = Density(problem.likelihood, scale, problem.priors, jacobian=True)
    points = np.linspace(-30, 30, 30_001)[:, None]
    heights = density(points)
    mass = integrate.cumulative_trapezoid(np.exp(heights - heights.max()), initial=0)
    truth = problem.priors[0].scipy_distribution.cdf(scale.values(points)[:, 0])
    assert mass / mass[-1] == pytest.approx(abs(truth - truth[0]), abs=1e-5)
    some = np.array([[-1.3], [0.2], [1.1]])
    slopes = (density(some + 1e-5) - density(some - 1e-5)) / 2e-5
    assert density.with_gradient(some)[1][:, 0] == pytest.approx(slopes, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("make", [free_scale, search_scale])
def test_scales_invert(make):
    priors = [as_distribution(prior, "a", (-np.inf, np.inf)) for prior in PRIORS]
    values = np.array([prior.scipy_distribution.ppf([0.01, 0.4, 0.99]) for prior in priors]).T
    assert make(priors).values(make(priors).points(values)) == pytest.approx(values, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(4))
def test_gradients_match_differences_on_random_models(seed):
    model, share, phi = random_model(seed), Parameter("share", 0.6), Parameter("phi", 8)
    observations = [
        Observation.synthetic(
            model, Incidence("cases"), [5, 10, 20, 30], noise=NegativeBinomial(1 / phi), reporting=share, seed=seed
        ),
        Observation.synthetic(model, "I_v / N_v", [7, 12], noise=LogGaussian(share / 2), seed=seed),
        Observation("I_h", {0: 3.0, 9: 4.0}, noise=Gaussian()),
        Observation.synthetic(model, Cumulative("cases"), [3, 25], seed=seed),
    ]
    priors = {"b_h": LogNormal(-3, 0.5), "mu_v": (0.02, 0.2), "I_h": Gamma(3, 1), share: Beta(3, 2), phi: Gamma(4, 1)}
    problem = Fitter(model, observations, priors)._problem
    density = Density(problem.likelihood.precise, free_scale(problem.priors), problem.priors, jacobian=True)
    point, steps = np.random.default_rng(seed).normal(0, 0.3, (1, 5)), 1e-4 * np.eye(5)
    height, gradient = density.with_gradient(point)
    assert height == pytest.approx(density(point), rel=1e-7)
    assert gradient[0] == pytest.approx((density(point + steps) - density(point - steps)) / 2e-4, rel=1e-4, abs=1e-4)
