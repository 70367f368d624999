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
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.transforms import optimization_transformation, sampling_transformation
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
def test_the_transformation_carries_each_prior_with_its_jacobian(prior):
    problem = Fitter(inflow(Parameter("a", bounds=(None, None))), [], {"a": prior})._problem
    transformation = sampling_transformation(problem.priors)
    log_posterior = LogPosterior(problem.likelihood, transformation, problem.priors, jacobian_adjustment=True)
    points = np.linspace(-30, 30, 30_001)[:, None]
    log_densities = log_posterior(points)
    mass = integrate.cumulative_trapezoid(np.exp(log_densities - log_densities.max()), initial=0)
    truth = problem.priors[0].scipy_distribution.cdf(transformation.constrain(points)[:, 0])
    assert mass / mass[-1] == pytest.approx(abs(truth - truth[0]), abs=1e-5)
    some = np.array([[-1.3], [0.2], [1.1]])
    differences = (log_posterior(some + 1e-5) - log_posterior(some - 1e-5)) / 2e-5
    assert log_posterior.with_gradient(some)[1][:, 0] == pytest.approx(differences, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("make", [optimization_transformation, sampling_transformation])
def test_transformations_invert(make):
    priors = [as_distribution(prior, "a", (-np.inf, np.inf)) for prior in PRIORS]
    values = np.array([prior.scipy_distribution.ppf([0.01, 0.4, 0.99]) for prior in priors]).T
    assert make(priors).constrain(make(priors).unconstrain(values)) == pytest.approx(values, rel=1e-9, abs=0)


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
    log_posterior = LogPosterior(
        problem.likelihood.precise, sampling_transformation(problem.priors), problem.priors, jacobian_adjustment=True
    )
    point, steps = np.random.default_rng(seed).normal(0, 0.3, (1, 5)), 1e-4 * np.eye(5)
    log_density, gradient = log_posterior.with_gradient(point)
    assert log_density == pytest.approx(log_posterior(point), rel=1e-7)
    assert gradient[0] == pytest.approx(
        (log_posterior(point + steps) - log_posterior(point - steps)) / 2e-4, rel=1e-4, abs=1e-4
    )
