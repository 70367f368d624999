import numpy as np
import pytest
from scipy import stats

from compartments import (
    Binomial,
    CompartmentsError,
    Fitter,
    Gaussian,
    LogGaussian,
    NegativeBinomial,
    Noise,
    Observation,
    Poisson,
)
from tests.fitting.studies import inflow

Y, MEAN = np.array([1.0, 4, 30, 2500]), np.array([[0.3, 6, 25, 2700]])
CASES = [
    (Poisson(), 1.0, lambda m, s: stats.poisson(m)),
    (NegativeBinomial(1), 0.2, lambda m, s: stats.nbinom(1 / s, 1 / (1 + s * m))),
    (NegativeBinomial(1), 5e-5, lambda m, s: stats.nbinom(1 / s, 1 / (1 + s * m))),
    (Gaussian(1), 30.0, lambda m, s: stats.norm(m, s)),
    (LogGaussian(1), 0.3, lambda m, s: stats.lognorm(s, scale=m)),
]


@pytest.mark.parametrize(("noise", "scale", "theirs"), CASES)
def test_log_density_score_and_draws_match_scipy(noise, scale, theirs):
    def log_density(mean, scale):
        frozen = theirs(mean, scale)
        return frozen.logpmf(Y) if noise._counts else frozen.logpdf(Y)

    assert noise.log_density(Y, MEAN, scale) == pytest.approx(log_density(MEAN, scale), rel=1e-9)
    by_mean, by_scale = noise._score(Y, MEAN, scale)
    h = 1e-3
    expected = (log_density(MEAN * (1 + h), scale) - log_density(MEAN * (1 - h), scale)) / (2 * h)
    assert by_mean * MEAN == pytest.approx(expected, rel=1e-4, abs=1e-6)
    expected = (log_density(MEAN, scale * (1 + h)) - log_density(MEAN, scale * (1 - h))) / (2 * h)
    assert by_scale * scale + 0 * MEAN == pytest.approx(expected, rel=1e-4, abs=1e-6)
    draws = noise.draw(np.full(40_000, 25.0), scale, np.random.default_rng(0))
    assert draws.mean() == pytest.approx(theirs(25, scale).mean(), rel=0.02)
    assert draws.std() == pytest.approx(theirs(25, scale).std(), rel=0.02)


@pytest.mark.parametrize("trials", [3000, 10**7])
def test_the_binomial_matches_scipy(trials):
    noise, share = Binomial(trials), MEAN / trials
    assert noise.log_density(Y, MEAN, trials) == pytest.approx(stats.binom(trials, share).logpmf(Y), abs=1e-6)
    assert noise._score(Y, MEAN, trials)[0] == pytest.approx((Y - MEAN) / (MEAN * (1 - share)))
    draws = noise.draw(np.full(40_000, 2000.0), trials, np.random.default_rng(0))
    assert [draws.mean(), draws.var()] == pytest.approx(stats.binom(trials, 2000 / trials).stats(), rel=0.02)


class OwnNormal(Noise):
    def __init__(self, scale):
        self.scale = scale

    def log_density(self, y, mean, scale):
        return stats.norm.logpdf(y, mean, scale)

    def draw(self, mean, scale, rng):
        return rng.normal(mean, scale)


def test_a_users_noise_gives_the_same_fit_as_the_packages():
    data = Observation.synthetic(inflow(), "X", range(1, 13), noise=OwnNormal(4), seed=1).data
    own, built_in = (
        Fitter(inflow(), Observation("X", data, noise=kind("sd")), {"a": (0, 30), "sd": (0, 30)}).optimize()
        for kind in (OwnNormal, Gaussian)
    )
    assert own.summary().to_numpy() == pytest.approx(built_in.summary().to_numpy(), rel=1e-3)
    assert own.forecast(13).score({13: 125}).tolist() == pytest.approx(built_in.forecast(13).score({13: 125}), rel=1e-3)


@pytest.mark.parametrize("dispersion", [0.0, 1e-15, 1e-40, 1e-200])
def test_a_vanishing_dispersion_is_poisson(dispersion):
    noise = NegativeBinomial(0)
    assert noise.log_density(Y, MEAN, dispersion) == pytest.approx(Poisson().log_density(Y, MEAN, 1), abs=1e-9)
    assert np.abs(noise._score(Y, MEAN, dispersion)[1] * dispersion).max() < 1e-9


@pytest.mark.parametrize("make", [lambda: Gaussian(0), lambda: LogGaussian(-1), lambda: NegativeBinomial(np.nan)])
def test_a_bad_scale_is_refused(make):
    with pytest.raises(CompartmentsError, match="Give a positive number"):
        make()
