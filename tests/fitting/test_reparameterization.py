"""Straightening a curved posterior must speed a sampler up and change nothing else."""

import numpy as np
import pytest
from scipy.signal import lfilter

from compartments import Fitter, Incidence, LogNormal, Observation, Parameter, Uniform, load
from compartments.fitting.samplers.reparameterization import Reparameterization, straighten
from compartments.fitting.transforms import sampling_transformation
from tests.fitting.studies import quietly, said

TRANSFORMATION = sampling_transformation([Uniform(0, 1)] * 4 + [LogNormal(0, 1)])
PLAIN = Reparameterization(TRANSFORMATION, np.zeros(5), np.eye(5))


def two_ridges():
    """Points at which the first two values multiply to 0.3, and the next two to 0.1, within 0.1%."""
    rng = np.random.default_rng(1)
    a, c = rng.uniform(0.32, 0.98, 600), rng.uniform(0.11, 0.98, 600)
    b, d = np.array([0.3 / a, 0.1 / c]) * rng.normal(1, 0.001, (2, 600))
    return TRANSFORMATION.unconstrain(np.column_stack([a, b, c, d, rng.lognormal(size=600)]))


def test_round_positions_land_on_the_ridges():
    points = two_ridges()
    coordinates = straighten(PLAIN, points)
    assert coordinates.to_points(coordinates.to_positions(points)) == pytest.approx(points, abs=1e-4)
    assert coordinates.to_points(np.zeros(5)) == pytest.approx(points[-1], abs=1e-4)
    positions = np.random.default_rng(2).standard_normal((200, 5))
    a, b, c, d, _ = TRANSFORMATION.constrain(coordinates.to_points(positions)).T
    assert np.ptp(a) > 0.5 and np.ptp(c) > 0.5
    assert a * b == pytest.approx(np.full(200, 0.3), rel=0.02)
    assert c * d == pytest.approx(np.full(200, 0.1), rel=0.02)


def test_volume_is_kept_and_gradients_follow_the_chain_rule():
    coordinates = straighten(PLAIN, two_ridges())
    assert len(coordinates.shears) >= 2
    for position in np.random.default_rng(2).standard_normal((10, 5)):
        steps = 1e-5 * np.eye(5)
        jacobian = (coordinates.to_points(position + steps) - coordinates.to_points(position - steps)).T / 2e-5
        assert np.linalg.det(jacobian) == pytest.approx(np.linalg.det(coordinates.covariance_factor), rel=1e-3)
        pulled = np.array(
            [coordinates.pull_back(row, coordinates.with_shear_gradients(position)[1]) for row in np.eye(5)]
        )
        assert pulled == pytest.approx(jacobian, abs=5e-3)


def test_a_straight_posterior_is_only_made_round_and_a_stuck_chain_teaches_nothing():
    rng = np.random.default_rng(1)
    points = rng.standard_normal((600, 5)) @ rng.standard_normal((5, 5))
    coordinates = straighten(PLAIN, points)
    assert not coordinates.shears
    assert coordinates.covariance_factor @ coordinates.covariance_factor.T == pytest.approx(np.cov(points.T, bias=True))
    assert straighten(PLAIN, np.repeat(points[:3], 200, axis=0)) is PLAIN


def test_short_chains_show_no_ridge_where_there_is_none():
    rng = np.random.default_rng(1)
    for length in rng.integers(20, 150, 40):
        points = lfilter([0.7], [1, -0.7], rng.logistic(size=(length, 5)), axis=0)
        assert not straighten(PLAIN, points).shears


@pytest.mark.parametrize("method", ["emcee", "metropolis", "nuts"])
def test_a_sampler_covers_the_whole_ridge_of_a_product(method):
    """Uniform a and b, given that their product is p, leave a with a density proportional to 1/a on (p, 1)."""
    if method == "nuts":
        pytest.importorskip("nutpie")
    options = {"chains": 1, "draws": 3000, "max_depth": 7} if method == "nuts" else {"draws": 1000}
    model = load("sir").with_values(beta=Parameter("a", 0.6) * Parameter("b", 0.5), S=1e5, I=100)
    observed = Observation.synthetic(model, Incidence("cases"), range(5, 80, 5), seed=1)
    with quietly():
        posterior = Fitter(model, observed, {"a": (0, 1), "b": (0, 1)}).sample(method, seed=1, **options)
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    assert posterior.draws["a"].quantile(shares).tolist() == pytest.approx(0.3 ** (1 - shares), abs=0.04)
    assert said(posterior, "cannot tell a and b apart") and not said(posterior, "converged")
