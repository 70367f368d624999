import math

import numpy as np
import pytest
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sampling
from scipy import stats

from compartments import (
    Beta,
    CompartmentsWarning,
    Cumulative,
    Gamma,
    LogNormal,
    LogUniform,
    Normal,
    Parameter,
    Sensitivity,
    load,
)
from compartments.errors import AnalysisError

SIR = load("sir")
# R0 = contacts · chance / gamma, a product of independent factors.
PRODUCT = SIR.with_values(beta=Parameter("contacts", 3) * Parameter("chance", 0.1, bounds=(0, 1)))
POWERS = {"contacts": 1, "chance": 1, "gamma": -1}
UNIFORM = (
    {"contacts": (1, 5), "chance": (0.05, 0.3), "gamma": (0.1, 0.2)},
    [stats.uniform(1, 4), stats.uniform(0.05, 0.25), stats.uniform(0.1, 0.1)],
)
SKEWED = (
    {"contacts": Gamma(9, 3), "chance": Beta(4, 12), "gamma": LogUniform(0.1, 0.3)},
    [stats.gamma(9, scale=1 / 3), stats.beta(4, 12), stats.loguniform(0.1, 0.3)],
)
UNBOUNDED = (
    {"contacts": Normal(3, 1.5, low=0), "chance": stats.triang(0.3, 0.05, 0.2), "gamma": LogNormal(-2, 0.25)},
    [stats.truncnorm(-2, np.inf, 3, 1.5), stats.triang(0.3, 0.05, 0.2), stats.lognorm(0.25, scale=math.exp(-2))],
)


def analytic(distributions):
    """With c the squared coefficient of variation of each factor, a set's share of variance is prod(c) / total."""
    pairs = zip(distributions, POWERS.values(), strict=True)
    c = np.array([d.expect(lambda x, p=p: x ** (2 * p)) / d.expect(lambda x, p=p: x**p) ** 2 - 1 for d, p in pairs])
    total = np.prod(1 + c) - 1
    return c / total, c * np.prod(1 + c) / (1 + c) / total, np.outer(c, c)[np.triu_indices(3, 1)] / total


@pytest.mark.parametrize(("ranges", "distributions"), [UNIFORM, SKEWED, UNBOUNDED])
def test_variance_shares_of_a_product(ranges, distributions):
    first, total, second = analytic(distributions)
    study = Sensitivity(PRODUCT, ranges)
    result = study.sobol(8192, second_order=True, seed=1)
    np.testing.assert_allclose(result.table["S1"], first, atol=0.005)
    np.testing.assert_allclose(result.table["ST"], total, atol=0.005)
    np.testing.assert_allclose(result.interactions["S2"], second, atol=0.005)
    assert result.interactions.index[1] == ("contacts", "gamma")
    table = study.fast(seed=1).table
    np.testing.assert_allclose(table["S1"], first, atol=0.03)
    np.testing.assert_allclose(table["ST"], total, atol=0.03)


@pytest.mark.parametrize("second_order", [False, True])
def test_sobol_is_salibs_own(second_order):
    result = Sensitivity(PRODUCT, UNIFORM[0]).sobol(1024, second_order=second_order, seed=5)
    problem = {"num_vars": 3, "names": list(POWERS), "bounds": list(UNIFORM[0].values())}
    design = salib_sampling.sample(problem, 1024, calc_second_order=second_order, seed=np.random.default_rng(5))
    np.testing.assert_allclose(result.samples, design, rtol=1e-9)
    theirs = salib_analysis.analyze(problem, result.outputs["R0"].to_numpy(), second_order, num_resamples=400, seed=1)
    for key in ("S1", "ST"):
        np.testing.assert_allclose(result.table[key], theirs[key], atol=1e-12)
        np.testing.assert_allclose(result.table[f"{key}_high"] - result.table[key], theirs[f"{key}_conf"], rtol=0.12)
    if second_order:
        pairs, upper = result.interactions, np.triu_indices(3, 1)
        np.testing.assert_allclose(pairs["S2"], theirs["S2"][upper], atol=1e-12)
        np.testing.assert_allclose(pairs["S2_high"] - pairs["S2"], theirs["S2_conf"][upper], rtol=0.12)
    else:
        with pytest.raises(AnalysisError, match="second_order=True"):
            _ = result.interactions


def test_morris_effects_of_a_sum_are_its_slopes_times_the_ranges():
    study = Sensitivity(SIR, {"beta": (0.2, 0.5), "gamma": (0.1, 0.2)}, output="2*beta - 5*gamma", times=1)
    table = study.morris(20, seed=1).table
    assert table["mu"].tolist() == pytest.approx([0.6, -0.5])
    assert table["mu_star"].tolist() == pytest.approx([0.6, 0.5])
    assert table["sigma"].tolist() == pytest.approx([0, 0], abs=1e-9)


def test_morris_takes_unbounded_inputs():
    table = Sensitivity(PRODUCT, UNBOUNDED[0]).morris(seed=1).table
    assert np.sign(table["mu"]).tolist() == [1, 1, -1]
    assert table["mu_star"].idxmax() == "contacts"
    assert (table["sigma"] > 0).all()


@pytest.mark.parametrize("method", ["sobol", "morris", "fast"])
def test_each_time_has_the_indices_that_it_has_alone(method):
    def table(times):
        study = Sensitivity(SIR, "10%", output=Cumulative("cases"), times=times)
        return getattr(study, method)(seed=0).table

    before = np.random.get_state()[1].copy()
    together = table([0, 10, 20])
    assert together.index.unique("time").tolist() == [10, 20]
    np.testing.assert_allclose(together.loc[20], table(20), rtol=1e-3, atol=1e-5)
    assert (np.random.get_state()[1] == before).all()


@pytest.mark.parametrize("method", ["prcc", "sobol", "morris", "fast"])
def test_a_single_input_explains_everything(method):
    table = getattr(Sensitivity(SIR, {"beta": (0.2, 0.4)}), method)(seed=1).table
    assert table.iloc[0, 0] == pytest.approx(2 if method == "morris" else 1, abs=0.01)


@pytest.mark.parametrize(("method", "count"), [("sobol", 16), ("morris", 4), ("fast", 65)])
def test_too_few_samples_are_warned_of(method, count):
    with pytest.warns(CompartmentsWarning, match=f"{count} .* are too few.* Use "):
        getattr(Sensitivity(PRODUCT, UNIFORM[0]), method)(count, seed=1)


def test_sobol_rounds_up_to_a_power_of_two():
    result = Sensitivity(PRODUCT, UNIFORM[0]).sobol(1000, seed=1)
    assert len(result.samples) == 1024 * 5
    assert "raised to 1,024" in result.notes[0]
