import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from compartments import CompartmentsWarning, Cumulative, LogNormal, Parameter, Peak, PeakTime, Sensitivity, load
from compartments.errors import AnalysisError
from compartments.sensitivity import prcc
from tests.support import random_model

SIR = load("sir")
RANGES = {"beta": (0.2, 0.5), "gamma": (0.05, 0.15)}


def by_definition(inputs, output):
    """The correlation of what is left of two sets of ranks after regression on the other inputs' ranks."""
    x, y = stats.rankdata(inputs, axis=0), stats.rankdata(output)
    found = []
    for j in range(x.shape[1]):
        others = np.column_stack([np.ones(len(y)), np.delete(x, j, axis=1)])
        left = [v - others @ np.linalg.lstsq(others, v, rcond=None)[0] for v in (x[:, j], y)]
        found.append(np.corrcoef(*left)[0, 1])
    return np.array(found)


@pytest.mark.parametrize("seed", range(4))
def test_prcc_is_its_definition_on_random_models(seed):
    model = random_model(seed)
    result = Sensitivity(model, "30%").prcc(300, seed=seed)
    expected = by_definition(result.samples, result.outputs["R0"])
    np.testing.assert_allclose(result.table["prcc"], expected, atol=1e-10)
    freedom = 300 - 2 - (len(expected) - 1)
    p = 2 * stats.t.sf(np.abs(expected) * np.sqrt(freedom / (1 - expected**2)), freedom)
    np.testing.assert_allclose(result.table["p_value"], p, rtol=1e-6)
    assert result.outputs["R0"][7] == pytest.approx(model.with_values(result.samples.loc[7]).r0().value)


def test_samples_are_a_latin_hypercube():
    given = {"beta": LogNormal(-1, 0.3), "gamma": stats.gamma(9, scale=0.01)}
    samples = Sensitivity(SIR, given).prcc(200, seed=1).samples
    for name, distribution in (("beta", stats.lognorm(0.3, scale=np.exp(-1))), ("gamma", given["gamma"])):
        assert sorted((distribution.cdf(samples[name]) * 200).astype(int)) == list(range(200))


def test_intervals_cover_an_input_without_effect():
    study = Sensitivity(SIR, RANGES | {"R": (0, 1)}, output="beta/gamma", times=1)
    rows = pd.DataFrame([study.prcc(100, seed=seed).table.loc["R"] for seed in range(100)])
    covered = (rows["low"] < 0) & (rows["high"] > 0)
    assert 0.88 <= covered.mean() < 1
    assert (covered == (rows["p_value"] > 0.05)).mean() > 0.97


def test_intervals_cover_inputs_that_have_an_effect():
    def sample(runs, seed):
        x = stats.qmc.LatinHypercube(3, seed=seed).random(runs) * 0.4 + 0.8
        y = x[:, :1] * np.sqrt(x[:, 1:2] / x[:, 2:])
        return x, y

    x, y = sample(50_000, 1000)
    truth = by_definition(pd.DataFrame(x), pd.Series(y[:, 0]))[:, None]
    tables = [prcc.coefficients(prcc.rank_regression(*sample(300, seed), "abc")) for seed in range(150)]
    coverage = np.mean([(table["low"] < truth) & (truth < table["high"]) for table in tables], axis=0)
    assert ((coverage > 0.9) & (coverage < 0.995)).all()


def test_the_jackknife_ranks_tied_values_as_scipy_does():
    values, left_out = np.random.default_rng(0).integers(8, size=(40, 3)), np.array([3, 9, 17, 30])
    expected = stats.rankdata(np.delete(values, left_out, axis=0), axis=0)
    np.testing.assert_array_equal(prcc._ranks_without(stats.rankdata(values, axis=0), left_out), expected)


def test_one_input_that_explains_everything_leaves_zero_for_the_rest():
    table = Sensitivity(SIR, {"beta": (0.2, 0.5), "I": (1, 5)}).prcc(100, seed=1).table
    assert table["prcc"].tolist() == pytest.approx([1, 0])
    assert table["p_value"].tolist() == pytest.approx([0, 1])
    assert table.notna().all(axis=None)


def test_outputs_over_time_are_those_of_simulate():
    result = Sensitivity(SIR, RANGES | {"I": (1, 5)}, output=["I", Cumulative("cases")], times=range(11)).prcc(
        100, seed=1
    )
    run = SIR.with_values(result.samples.loc[3]).simulate(range(11))
    np.testing.assert_allclose(result.outputs["I"].loc[3], run["I"], rtol=1e-4)
    assert result.table.index.names == ["output", "time", "parameter"]
    expected = by_definition(result.samples, result.outputs["Cumulative(cases)", 7])
    np.testing.assert_allclose(result.table.xs(("Cumulative(cases)", 7))["prcc"], expected, atol=1e-10)
    assert result.table.notna().all(axis=None)
    assert "Cumulative(cases) at day 0: the output is constant" in result.notes[0]


def test_r0_and_peaks_together():
    result = Sensitivity(SIR, RANGES, output=[SIR.r0(), Peak("I"), PeakTime("I")], times=300).prcc(100, seed=1)
    r0 = result.samples["beta"] / result.samples["gamma"]
    np.testing.assert_allclose(result.outputs["R0"], r0)
    np.testing.assert_allclose(result.outputs["Peak(I)"], 1000 - 1000 / r0 * (1 + np.log(0.999 * r0)), rtol=1e-4)
    assert result.table.loc[("PeakTime(I)", "beta"), "prcc"] < -0.9


def test_a_reproduction_number_alone_with_times_is_the_effective_one():
    result = Sensitivity(SIR, RANGES, output=SIR.r0(), times=5).prcc(100, seed=1)
    row = result.samples.loc[0]
    susceptible = SIR.with_values(row).simulate(5)["S"].iloc[-1]
    assert result.outputs["effective R0"][0] == pytest.approx(row["beta"] / row["gamma"] * susceptible / 1000)


def test_a_turning_relation_is_warned_of():
    model = SIR.with_values(beta=0.2 + (Parameter("x", 0.5) - 0.5) ** 2)
    with pytest.warns(CompartmentsWarning, match=r"Not monotone: R0 in x\. .*sobol"):
        result = Sensitivity(model, {"x": (0, 1), "gamma": (0.09, 0.11)}).prcc(300, seed=1)
    assert "Not monotone" in str(result)
    with pytest.warns(CompartmentsWarning, match="Not monotone: I at day 40 in beta"):
        Sensitivity(SIR, {"beta": (0.1, 0.8), "gamma": (0.09, 0.11)}, output="I", times=[5, 40]).prcc(300, seed=1)


def test_an_effect_whose_sign_depends_on_another_input_is_warned_of():
    study = Sensitivity(SIR, RANGES, output="(beta - 0.35) * (gamma - 0.1)", times=1)
    with pytest.warns(CompartmentsWarning, match="Not monotone: .*explain under half"):
        study.prcc(300, seed=1)


def test_too_few_samples_are_warned_of():
    with pytest.warns(CompartmentsWarning, match="30 samples are too few .* at least 100"):
        Sensitivity(SIR, RANGES).prcc(30, seed=1)


def test_the_seed_alone_decides():
    study = pickle.loads(pickle.dumps(Sensitivity(SIR, RANGES, output="I", times=15)))
    with ThreadPoolExecutor(2) as pool:
        result = study.prcc(200, seed=3, executor=pool)
    assert result.table.equals(study.prcc(200, seed=3).table)
    assert not result.table.equals(study.prcc(200, seed=4).table)
    assert pickle.loads(pickle.dumps(result)).table.equals(result.table)


def synthetic_posterior():
    rng = np.random.default_rng(0)
    gamma = rng.lognormal(np.log(0.1), 0.1, 500)
    return pd.DataFrame({"beta": gamma * rng.lognormal(1, 0.1, 500), "gamma": gamma, "k": rng.random(500), "I": 2.0})


def test_a_posteriors_draws_serve_prcc():
    draws = synthetic_posterior()
    result = Sensitivity(SIR, SimpleNamespace(draws=draws)).prcc()
    expected = by_definition(draws[["beta", "gamma"]], draws["beta"] / draws["gamma"])
    np.testing.assert_allclose(result.table["prcc"], expected)
    assert "draws of k are not used" in str(result) and "every draw is the same: I" in str(result)
    assert len(Sensitivity(SIR, draws).prcc(200, seed=1).samples) == 200


def test_a_posteriors_computed_r0_is_not_taken_for_a_parameter():
    model = SIR.with_values(beta=Parameter("R0", 3) * Parameter("scale", 0.1))
    draws = synthetic_posterior()[["gamma"]].assign(R0=lambda frame: 0.3 / frame["gamma"])
    result = Sensitivity(model, SimpleNamespace(draws=draws, values={"gamma": 0.1})).prcc()
    assert result.table["prcc"].to_dict() == pytest.approx({"gamma": -1})


@pytest.mark.parametrize("method", ["sobol", "morris", "fast"])
def test_a_posterior_is_refused_where_inputs_must_be_independent(method):
    with pytest.raises(AnalysisError, match=r"needs independent inputs.*Use \.prcc"):
        getattr(Sensitivity(SIR, synthetic_posterior()), method)()


def test_draws_that_move_as_one_are_refused():
    draws = synthetic_posterior().assign(beta=lambda frame: frame["gamma"] ** 0.5)
    with pytest.raises(AnalysisError, match="beta and gamma rise and fall exactly together"):
        Sensitivity(SIR, draws).prcc()
