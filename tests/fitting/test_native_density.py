"""The compiled log density beside the NumPy one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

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
    Noise,
    Normal,
    Observation,
    Parameter,
    Peak,
    load,
)
from compartments.fitting.samplers.native.density import Density, compile_formulas
from compartments.fitting.samplers.reparameterization import Reparameterization, straighten
from compartments.fitting.sampling import sampling_density
from tests.fitting.studies import inflow, quietly
from tests.support import random_model

COUNTS = pd.Series([7, 12, 9, 11, 6], index=range(1, 6))


def assert_paths_agree(log_posterior, coordinates, positions, monkeypatch):
    formulas = compile_formulas(log_posterior)
    plain = Density(log_posterior, None, coordinates, gradient=True)
    expected = [(plain(position[None])[0], plain.points.gradient.copy()) for position in positions]
    monkeypatch.setattr(Density, "_finish", lambda self: pytest.fail("NumPy was asked"))
    compiled = Density(log_posterior, formulas, coordinates, gradient=True)
    for position, (log_density, gradient) in zip(positions, expected, strict=True):
        assert compiled(position[None])[0] == pytest.approx(log_density, rel=1e-5, abs=1e-5)
        assert compiled.points.gradient == pytest.approx(gradient, rel=1e-4, abs=1e-4 * np.abs(gradient).max())
    batch = Density(log_posterior, formulas, coordinates, len(positions))(positions)
    assert batch == pytest.approx([log_posterior(coordinates.to_points(row[None]))[0] for row in positions], rel=1e-7)


def assert_gradients_agree(fitter, monkeypatch):
    """NumPy's gradient equals differences, and the compiled density equals NumPy's."""
    likelihood, rng = fitter._problem.likelihood.precise, np.random.default_rng(0)
    values = fitter._problem.prior_draws(1, rng)
    steps = 1e-5 * np.diag(values[0])
    differences = (likelihood(values + steps) - likelihood(values - steps)) / (2 * steps.diagonal())
    assert likelihood.with_gradient(values)[1][0] == pytest.approx(differences, rel=1e-4)
    log_posterior, size = sampling_density(fitter._problem), values.size
    coordinates = Reparameterization(log_posterior.transformation, np.zeros(size), np.eye(size))
    assert_paths_agree(log_posterior, coordinates, rng.standard_normal((3, size)), monkeypatch)


@pytest.mark.parametrize("seed", range(3))
def test_the_two_paths_agree_on_random_models(seed, monkeypatch):
    model, share, phi = random_model(seed), Parameter("share", 0.6), Parameter("phi", 8)
    observations = [
        Observation.synthetic(
            model, Incidence("cases"), [5, 10, 20, 30], noise=NegativeBinomial(1 / phi), reporting=share, seed=seed
        ),
        Observation.synthetic(model, "I_v / N_v", [7, 12], noise=LogGaussian(share / 2), seed=seed),
        Observation("I_h", {0: 3.0, 9: 4.0, 11: np.nan}, noise=Gaussian(), reporting=0.5),
        Observation("I_h", {2: 3.0}, noise=Gaussian(2)),
        Observation.synthetic(model, Cumulative("cases"), [3, 25], seed=seed),
    ]
    priors = {"b_h": LogNormal(-3, 0.5), share: Beta(3, 2), "mu_v": LogUniform(0.02, 0.2), "I_h": Gamma(3, 1)}
    priors[phi] = [Exponential(0.1), Normal(8, 3, low=0), (1, 20)][seed]
    log_posterior, rng = sampling_density(Fitter(model, observations, priors)._problem), np.random.default_rng(seed)
    coordinates = Reparameterization(log_posterior.transformation, rng.normal(0, 0.2, 5), rng.normal(0, 0.2, (5, 5)))
    assert_paths_agree(log_posterior, coordinates, rng.standard_normal((11, 5)), monkeypatch)


def test_the_two_paths_agree_on_a_straightened_ridge(monkeypatch):
    a, b, rng = Parameter("a"), Parameter("b"), np.random.default_rng(0)
    fitter = Fitter(inflow(a * b), Observation(Incidence("cases"), COUNTS), {a: (0, 7), b: (0, 9)})
    log_posterior, first = sampling_density(fitter._problem), rng.uniform(1.5, 6, 400)
    transformation = log_posterior.transformation
    points = transformation.unconstrain(np.column_stack([first, rng.normal(9, 0.05, 400) / first]))
    coordinates = straighten(Reparameterization(transformation, np.zeros(2), np.eye(2)), points)
    assert coordinates.shears
    assert_paths_agree(log_posterior, coordinates, coordinates.to_positions(points[:5]), monkeypatch)


def test_the_two_paths_agree_when_no_value_of_the_model_is_estimated(monkeypatch):
    fitter = Fitter(inflow(), Observation(Incidence("cases"), COUNTS, noise=NegativeBinomial("k")), {"k": (0, 5)})
    log_posterior = sampling_density(fitter._problem)
    coordinates = Reparameterization(log_posterior.transformation, np.zeros(1), np.eye(1))
    assert_paths_agree(log_posterior, coordinates, np.array([[-30.0], [-2], [3]]), monkeypatch)


def test_a_stiff_run_and_a_failed_one_do_not_disturb_the_others():
    a = Parameter("a")
    model = load("sir").with_values(gamma=(1e7 - a) ** 0.5 * a / 3e3)
    log_posterior = sampling_density(Fitter(model, Observation("R", {30: 5}), {a: LogUniform(0.01, 1e8)})._problem)
    coordinates = Reparameterization(log_posterior.transformation, np.zeros(1), np.eye(1))
    points = log_posterior.transformation.unconstrain(np.array([[0.1], [1e6], [5e7]]))
    density, expected = Density(log_posterior, compile_formulas(log_posterior), coordinates, 3), log_posterior(points)
    assert np.isfinite(expected).tolist() == [True, True, False]
    for _ in range(3):
        assert density(points) == pytest.approx(expected, rel=1e-5)
    assert (log_posterior.evaluations, log_posterior.failures) == (12, 4)


class Laplace(Noise):
    def log_density(self, y, mean, scale):
        return -np.abs(y - mean) / 2 - np.log(4)

    def draw(self, mean, scale, rng):
        return rng.laplace(mean, 2)


@pytest.mark.parametrize(
    ("observation", "prior"),
    [
        (Observation(Incidence("cases"), COUNTS), stats.gamma(3, scale=3)),
        (Observation(Incidence("cases"), COUNTS, noise=Laplace()), Gamma(3, 1 / 3)),
        (Observation(Peak("X"), {5: 45}), Gamma(3, 1 / 3)),
    ],
    ids=["SciPy's prior", "a user's noise", "a peak"],
)
def test_what_has_no_formula_is_sampled_through_numpy(observation, prior):
    fitter = Fitter(inflow(), observation, {"a": prior})
    assert compile_formulas(sampling_density(fitter._problem)) is None
    with quietly():
        draws = fitter.sample("nuts", warmup=40, draws=100, chains=1, seed=1).draws
    assert draws["a"].mean() == pytest.approx(9, abs=0.6)


def test_an_error_in_a_users_noise_reaches_the_user(monkeypatch):
    fitter = Fitter(inflow(), Observation(Incidence("cases"), COUNTS, noise=Laplace()), {"a": (0, 30)})
    monkeypatch.setattr(Reparameterization, "pull_back", lambda *given: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fitter.sample("nuts", chains=2, seed=1)
