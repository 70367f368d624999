import _thread
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from compartments import (
    Beta,
    CompartmentsError,
    CompartmentsWarning,
    Fitter,
    Gamma,
    Gaussian,
    Incidence,
    LogUniform,
    Normal,
    Observation,
    Parameter,
    load,
)
from tests.fitting.studies import inflow, lynx_hare, quietly, said, school, school_posterior
from tests.support import shared_data

METHODS = ["emcee", "metropolis", "nuts"]
SHORT = {
    "emcee": {"warmup": 200, "draws": 1200},
    "metropolis": {"warmup": 500, "draws": 2500},
    "nuts": {"warmup": 200, "draws": 3000, "chains": 1},
}
COUNTS = Observation(Incidence("cases"), pd.Series([7, 12, 9, 11, 6], index=range(1, 6)))


@pytest.mark.parametrize("method", METHODS)
def test_the_published_boarding_school_posterior(method):
    """Grinsztajn et al.'s Stan case study, which prints two decimals."""
    table = school_posterior(method).summary()
    assert list(table.columns) == ["mean", "sd", "q2.5", "q50", "q97.5", "rhat", "ess"]
    assert list(table.index) == ["beta", "gamma", "k", "R0"]
    for name, (mean, sd) in {"beta": (1.74, 0.05), "gamma": (0.54, 0.04), "R0": (3.21, 0.27)}.items():
        assert abs(table.loc[name, "mean"] - mean) <= 0.15 * sd + 0.005
        assert 0.85 * (sd - 0.005) <= table.loc[name, "sd"] <= 1.15 * (sd + 0.005)


@pytest.mark.parametrize("method", ["emcee", "nuts"])
def test_the_published_lynx_hare_posterior(method):
    published = pd.read_csv(shared_data("lynx_hare_reference_posterior.csv"), index_col=0)
    published = published.rename({"hare0": "hare", "lynx0": "lynx"})
    table = (
        lynx_hare()
        .sample(
            method,
            seed=1,
            **(
                {"chains": 1, "warmup": 300, "draws": 1500}
                if method == "nuts"
                else {"warmup": 400, "draws": 1300, "chains": 48}
            ),
        )
        .summary()
    )
    assert set(table.index) == set(published.index)
    table = table.loc[published.index]
    assert ((table["mean"] - published["mean"]).abs() <= 0.15 * published["sd"]).all()
    assert (table["sd"] / published["sd"]).between(0.85, 1.15).all()


@pytest.mark.parametrize("method", METHODS)
def test_with_no_data_a_sampler_returns_its_priors(method):
    priors = {"beta": Normal(1, 2, low=0), "gamma": LogUniform(1e-9, 10), "I": Beta(2, 5), "S": Gamma(0.5, 0.01)}
    draws = Fitter(load("sir"), [], priors).sample(method, seed=1, **SHORT[method]).draws
    for name, prior in priors.items():
        assert stats.kstest(draws[name], prior.scipy_distribution.cdf).statistic < 0.04


@pytest.mark.parametrize("method", METHODS)
def test_a_flat_prior_with_the_mass_near_1e_minus_17_gives_the_conjugate_posterior(method):
    posterior = Fitter(inflow(1e18 * Parameter("a")), COUNTS, {"a": (0, 1)}).sample(method, seed=1, **SHORT[method])
    assert stats.kstest(1e18 * posterior.draws["a"], stats.gamma(46, scale=1 / 5).cdf).statistic < 0.04
    assert posterior.summary().loc["a", "ess"] < len(posterior.draws)


def test_least_squares_gives_students_t():
    observation = Observation(Incidence("cases"), COUNTS.data, noise=Gaussian())
    posterior = Fitter(inflow(), observation, {"a": (0, 100)}).sample("metropolis", warmup=300, draws=2500, seed=1)
    assert stats.kstest(posterior.draws["a"], stats.t(4, 9, COUNTS.data.sem()).cdf).statistic < 0.02
    new = posterior.predictive()[Incidence("cases")][:, 0]
    assert stats.kstest(new, stats.t(4, 9, COUNTS.data.std() * np.sqrt(1.2)).cdf).statistic < 0.03


@pytest.mark.parametrize("method", METHODS)
def test_the_seed_alone_decides_and_the_user_sets_the_lengths(method):
    chains = 2 if method == "nuts" else 6

    def draws(seed, thin=1, **options):
        with quietly():
            return school().sample(method, draws=20, warmup=20, chains=chains, thin=thin, seed=seed, **options).draws

    first = draws(1)
    assert len(first) == 20 * chains and not first.equals(draws(2))
    with ThreadPoolExecutor(2) as executor:
        assert np.array_equal(draws(1, thin=5, executor=executor), first.iloc[4::5])


@pytest.mark.parametrize("method", METHODS)
def test_ctrl_c_returns_the_draws_so_far(method, monkeypatch):
    iterations = []

    def advance(count):
        if sum(iterations) <= 10_000 < sum(iterations) + count:
            _thread.interrupt_main()
        iterations.append(count)

    bar = SimpleNamespace(update=advance)
    monkeypatch.setattr("compartments.fitting.sampling.progress_bar", lambda *given: nullcontext(bar))
    fitter = Fitter(inflow(), COUNTS, {"a": (0, 100)})
    monkeypatch.setattr("compartments.fitting.marginal.global_search", lambda *given: (np.array([[-2.3]]), np.zeros(1)))
    with quietly():
        posterior = fitter.sample(method, draws=100_000, warmup=100, seed=1)
    assert said(posterior, "interrupted") and 100 < len(posterior.draws) < 100_000
    assert posterior.values["a"] == pytest.approx(9.2, abs=0.4)


@pytest.mark.parametrize("method", ["metropolis", "nuts"])
def test_a_failed_solve_is_rejected_and_counted(method):
    a = Parameter("a")
    with quietly():
        posterior = Fitter(inflow(a + (9 - a) ** 0.5), COUNTS, {a: (0, 20)}).sample(
            method, draws=30, warmup=30, chains=2, seed=1
        )
    assert posterior.failed > 0 and posterior.draws["a"].max() <= 9
    assert said(posterior, f"could not be solved at {posterior.failed:,} of")


def test_short_chains_are_not_passed_off_as_converged():
    with pytest.warns(CompartmentsWarning, match="have not converged"):
        school().sample(draws=20, warmup=0, seed=1)


def test_piles_modes_and_unmoved_priors_are_named():
    def notes(flux, estimate):
        with quietly():
            return " ".join(
                Fitter(inflow(flux), COUNTS, estimate).sample("metropolis", warmup=200, draws=500, seed=1).notes
            )

    a, b = Parameter("a"), Parameter("b")
    assert "piled on a bound: a at 6" in notes(a, {a: (0, 6)})
    assert "several modes" in notes((a - 5) ** 2, {a: (0, 10)})
    assert "do not determine b: the posterior is nearly the prior" in notes(a + b / 1000, {a: (0, 50), b: (0, 1)})
    product = notes(a * b, {a: (1, 9), b: (1, 9)})
    assert "cannot tell a and b apart: they determine only a·b" in product and "several modes" not in product


def test_a_posterior_gives_r0_r_squared_and_a_model():
    posterior = school_posterior("emcee")
    draws = posterior.draws
    assert np.allclose(draws["R0"], draws["beta"] / draws["gamma"])
    assert posterior.values == pytest.approx(draws.mean().drop("R0").to_dict())
    data = posterior.predictive().summary()["observed"].to_numpy()
    misfit = data - posterior.model.simulate(np.arange(1, 15.0))["I"].to_numpy()
    assert posterior.r_squared == pytest.approx(1 - (misfit**2).mean() / data.var(), abs=1e-5)
    assert pickle.loads(pickle.dumps(posterior)).forecast("1978-02-06").summary().shape == (16, 5)


def test_a_parameter_called_r0_is_not_confused_with_the_computed_one():
    model = load("sir").with_values(beta=Parameter("R0", 2) * 0.1)
    with quietly():
        draws = Fitter(model, [], {"gamma": (0.1, 0.2)}).sample(draws=10, warmup=0, seed=1).draws
    assert list(draws) == ["gamma", "R0 (computed)"]
    assert np.allclose(draws["R0 (computed)"], 0.2 / draws["gamma"])


def test_arviz_agrees_with_the_summary():
    arviz = pytest.importorskip("arviz")
    posterior = school_posterior("nuts")
    converted = posterior.to_arviz()
    assert converted.posterior["beta"].shape == converted.sample_stats["diverging"].shape == (2, 1000)
    theirs = arviz.summary(converted, round_to="none").loc[posterior.summary().index]
    for ours, name in (("mean", "mean"), ("rhat", "r_hat"), ("ess", "ess_bulk")):
        assert posterior.summary()[ours].tolist() == pytest.approx(theirs[name].tolist(), rel=1e-3)


def test_a_missing_nutpie_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(CompartmentsError, match=r"pip install.*nuts"):
        school().sample("nuts")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "emce"}, "Did you mean 'emcee'"),
        ({"warm_up": 5}, "Did you mean 'warmup'"),
        ({"method": "nuts", "target_accept": 80}, "target_accept must be between"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"warmup": 1.5}, "warmup must be a whole number"),
        ({"chains": 4}, "chains must be a whole number, 6 or more"),
        ({"draws": 10, "thin": 5}, "would keep under"),
    ],
)
def test_bad_settings_are_explained(options, words):
    with pytest.raises(CompartmentsError, match=words):
        school().sample(**options)
