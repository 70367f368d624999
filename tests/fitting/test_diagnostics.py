import warnings

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

from compartments import (
    Birth,
    Compartment,
    CompartmentsError,
    CompartmentsWarning,
    Death,
    Fitter,
    Flow,
    Gaussian,
    Incidence,
    Infection,
    Interpolated,
    LogGaussian,
    LogNormal,
    Model,
    NegativeBinomial,
    Normal,
    Observation,
    Parameter,
    Poisson,
    Population,
    Seasonal,
    load,
    read_cases,
    time,
)
from compartments.fitting.diagnostics import tail_notes
from compartments.fitting.optimizers import multimodality_notes
from compartments.fitting.residuals import residual_notes

SIR = load("sir").with_values(S=99_990, I=10, beta=0.3, gamma=0.1)
CASES = Incidence("cases")
FEW = pd.Series([30, 80, 200], index=[5, 10, 15])


def quietly(call, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompartmentsWarning)
        return call(*args, **kwargs)


def fit(model, observation, estimate, **options):
    return quietly(lambda: Fitter(model, [observation], estimate).optimize(seed=1, **options))


def says(result, words):
    return any(words in note for note in result.notes)


def test_counts_dated_by_their_start_run_to_the_next_row():
    days = np.array([0, 7, 14, 22, 29, 43, 50])  # one week of 8 days, and one missing
    ends = np.array([7, 14, 22, 29, 36, 50, 57])
    removed = 1e5 - SIR.simulate(57)["S"].to_numpy()
    dates = pd.Timestamp("1990-12-10") + pd.to_timedelta(days, "D")
    data = pd.Series(np.round(removed[ends] - removed[days]), index=dates)
    data.attrs["dates_are"] = "starts"
    best = Fitter(SIR, [Observation(CASES, data)], {"beta": (0, 1)}, start="1990-12-10").optimize()
    assert best.values["beta"] == pytest.approx(0.3, rel=1e-4)
    last = best.forecast("1991-02-10").summary().iloc[-1]
    assert last.name == pd.Timestamp("1991-02-05")
    assert last["fitted"] == pytest.approx(-np.diff(SIR.simulate([57, 64])["S"])[0], rel=1e-3)


def test_week_start_dates_are_not_read_as_ends(tmp_path):
    rows = "week_start_date,cases\n1990-12-10,47\n1990-12-17,26\n1990-12-24,27\n1991-01-01,21\n"
    (tmp_path / "w.csv").write_text(rows, encoding="utf-8")
    observation = Observation(CASES, quietly(read_cases, tmp_path / "w.csv"))
    (series,) = Fitter(SIR, [observation], {"beta": (0, 1)}, start="1990-12-10")._problem.series
    assert (series.begins.tolist(), series.ends.tolist()) == ([0, 7, 14, 22], [7, 14, 22, 29])


def test_a_column_of_weeks_is_not_silently_fitted_as_days(tmp_path):
    weekly = Observation.synthetic(SIR, CASES, range(7, 141, 7), seed=1).data
    pd.DataFrame({"week": range(1, 21), "cases": weekly.values}).to_csv(tmp_path / "n.csv", index=False)
    data = read_cases(tmp_path / "n.csv")
    with pytest.warns(CompartmentsWarning, match=r"headed as weeks.*data.index \* 7"):
        fitter = Fitter(SIR, [Observation(CASES, data)], {"beta": (0, 5)})
    assert says(quietly(fitter.optimize), "headed as weeks")
    data.index = data.index * 7
    assert Fitter(SIR, [Observation(CASES, data)], {"beta": (0, 5)}).optimize().values["beta"] == pytest.approx(
        0.3, 0.01
    )


def test_a_name_that_the_noise_shares_with_a_flow_is_pointed_out():
    k = Parameter("k", 0.02)
    model = SIR.with_values(beta=Parameter("b", 0.4) * sympy.exp(-k * time))
    data = Observation.synthetic(model, CASES, range(7, 141, 7), noise=NegativeBinomial(0.3), seed=1).data
    ranges = {"b": (0, 1), "k": (0, 1)}
    best = fit(model, Observation(CASES, data, noise=NegativeBinomial("k")), ranges)
    assert says(best, "one value serves both")
    assert says(best, "as this negative binomial noise allows")
    with pytest.warns(CompartmentsWarning, match="The reporting of an observation uses k"):
        Fitter(model, [Observation(CASES, data, reporting="k")], ranges)
    Fitter(model, [Observation(CASES, data, noise=NegativeBinomial(k))], ranges)  # meant, so there is no warning


def test_correlated_residuals_are_pointed_out():
    data = Observation.synthetic(SIR.with_values(beta=Seasonal(0.3, 0.25, 30)), CASES, range(1, 91), seed=1).data
    best = fit(SIR, Observation(CASES, data, noise=NegativeBinomial("k")), {"beta": (0, 1), "k": (0, 2)})
    assert says(best, "are correlated")


@pytest.mark.parametrize(("noise", "scale"), [(Poisson(), 1.0), (NegativeBinomial(0.5), 0.5), (Gaussian(20), 20.0)])
@pytest.mark.parametrize("times", [range(1, 161), range(4, 45, 4)], ids=["whole", "growth"])
def test_data_from_the_model_itself_seldom_get_a_note(noise, scale, times):
    observation = Observation.synthetic(SIR, CASES, times, noise=noise, seed=0)
    likelihood = Fitter(SIR, [observation], {"beta": (0, 1)})._problem.likelihood
    (series,), (mean,), rng = likelihood.series, likelihood.forward_model(np.array([[0.3]])), np.random.default_rng(0)
    noted = 0
    for _ in range(200):
        series.values[:] = noise.draw(mean, scale, rng)[0]
        noted += bool(residual_notes(series, mean, scale, 1))
    assert noted <= 8


@pytest.mark.parametrize("noise", [Poisson(), NegativeBinomial("k"), Gaussian()])
def test_running_totals_fitted_as_new_cases_are_pointed_out(noise):
    totals = Observation.synthetic(SIR, CASES, range(1, 40), noise=NegativeBinomial(0.1), seed=1).data.cumsum()
    ranges = {"beta": (0, 2), "I": (1, 1000)} | ({"k": (0, 2)} if isinstance(noise, NegativeBinomial) else {})
    assert says(fit(SIR, Observation(CASES, totals, noise=noise), ranges), "like a running total")


def test_a_heavy_or_poorly_sampled_tail_is_pointed_out():
    rng = np.random.default_rng(0)
    light = {"normal": rng.normal(size=(4, 1000)), "exponential": rng.exponential(size=(4, 1000))}
    assert not tail_notes(light | {"constant": np.ones((4, 1000))})
    heavy = stats.pareto(2).rvs((4, 1000), random_state=rng)
    stuck = light["normal"].copy()
    stuck[0, :110] = 3  # the whole tail comes from one visit
    (note,) = tail_notes(light | {"upper": heavy, "lower": -heavy, "stuck": stuck})
    assert "of upper, lower and stuck has" in note


def test_the_long_tail_of_a_michaelis_constant_is_pointed_out():
    a, K, V, C = Parameter("k_a", 1), Parameter("K_m", 1), Parameter("V_m", 1), Compartment("C")
    flows = [Birth(C, flux=15 * a * sympy.exp(-a * time)), Death(C, rate=V / 2 / (K + C))]
    levels = "5.708 7.101 8.385 9.79 13.44 11.45 11.21 11.43 12.24 13.82 13.84 11.42 10.5 11.91 14.08 10.55 10.19 12.22"
    data = pd.Series([*map(float, levels.split()), 11.73, 12.27], index=np.arange(1, 21) / 2)
    priors = dict.fromkeys(["k_a", "K_m", "V_m", "sigma"], stats.halfcauchy())
    model = Model("drug", [Population("body", [C])], flows)
    fitter = Fitter(model, [Observation("C", data, noise=LogGaussian("sigma"))], priors)
    assert says(quietly(fitter.sample, "emcee", seed=3), "K_m and V_m has a long or poorly sampled tail")


def test_a_model_with_no_r0_at_the_start_is_still_fitted():
    on = sympy.Heaviside(time - Parameter("t0", 1))
    S, I = Compartment("S", 99_990), Compartment("I", 10, infected=True)
    flows = [Infection(S, I, rate=on * Parameter("b", 0.3) * I / 1e5), Death(I, rate=on * 0.1)]
    model = Model("late start", [Population("people", [S, I])], flows)
    with pytest.raises(CompartmentsError, match="nobody recovers"):
        model.r0()
    best = fit(model, Observation("I", FEW.rename(lambda t: t + 20)), {"b": (0, 1), "t0": (0, 24)})
    assert list(best.summary().index) == ["b", "t0"]
    assert says(best, "R0 is left out")


@pytest.mark.parametrize(
    "part",
    [
        "model.Model.r0",
        "fitting.best_fit.decompose",
        "fitting.identifiability.identify",
        "fitting.diagnostics.residual_notes",
        "fitting.posterior.summarise_draws",
    ],
)
def test_a_failure_in_a_summary_loses_no_result(part, monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("made to fail")

    fitter = Fitter(SIR, [Observation.synthetic(SIR, CASES, [10, 20, 30], seed=1)], {"beta": (0, 1)})
    monkeypatch.setattr(f"compartments.{part}", fail)
    results = [quietly(fitter.optimize), quietly(fitter.sample, "metropolis", draws=100, warmup=100, seed=1)]
    assert any(says(result, "made to fail") for result in results)
    for result in results:
        assert result.values["beta"] == pytest.approx(0.3, abs=0.01)
        assert "beta" in str(result)


def test_the_note_on_weak_values_agrees_with_the_table():
    # Tristan da Cunha, 1971, from fitR (MIT licence, (c) 2023 Sebastian Funk).
    counts = "0 1 0 10 6 32 47 37 29 11 13 8 2 2 2 0 2 1 2 2 5 2 3 2 3 5 7 8 5 7 4 12 7 5 3 4 1 0 5 2 2 0 6 1 1 2"
    data = pd.Series([*map(int, counts.split()), 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 1], index=range(1, 60))
    S, E, I, T, L = (Compartment(n, v, infected=n in "EI") for n, v in zip("SEITL", [279, 0, 2, 3, 0], strict=True))
    R0, lat, inf, a, imm = (Parameter(n, v) for n, v in {"R0": 10, "lat": 2, "inf": 2, "a": 0.5, "imm": 12}.items())
    flows = [
        Infection(S, E, rate=R0 / inf * I / 284),
        Flow(E, I, rate=1 / lat, name="cases"),
        Flow(I, T, rate=1 / inf),
        Flow(T, L, rate=a / imm),
        Flow(T, S, rate=(1 - a) / imm),
    ]
    model = Model("SEIT4L", [Population("p", [S, E, I, T, L])], flows).in_stages("T", 4)
    ranges = {"R0": (1, 50), "lat": (0, 10), "inf": (0, 15), "a": (0, 1), "imm": (0, 50), "rho": (0, 1)}
    best = fit(model, Observation(CASES, data, reporting="rho"), ranges)
    assert best.summary().loc["R0", "se"] == pytest.approx(1.32, rel=0.05)
    assert not says(best, "barely determine")


def test_a_hierarchical_prior_is_not_told_to_fix_its_scale():
    sd, z = Parameter("sd", 0.2), [Parameter(f"z{i}", 0, bounds=(None, None)) for i in range(2)]
    walk = Interpolated({0: 0.3, 7: 0.3 * sympy.exp(sd * z[0]), 15: 0.3 * sympy.exp(sd * sum(z))})
    priors = {sd: LogNormal(-1, 0.5), z[0]: Normal(0, 1), z[1]: Normal(0, 1)}
    assert not says(fit(SIR.with_values(beta=walk), Observation(CASES, FEW), priors, prior=True), "Fix 1")
    assert says(fit(SIR.with_values(beta=walk), Observation(CASES, FEW), priors), "Fix 1")


def test_a_maximum_that_one_start_reached_suggests_other_seeds():
    fitter, points = Fitter(SIR, [Observation(CASES, FEW)], {"beta": (0, 1)}), np.zeros((3, 1))
    (note,) = multimodality_notes(fitter._problem, None, points, np.array([-5236.0, -5308, -5400]))
    assert "stopped 72.0 lower" in note
    assert not multimodality_notes(fitter._problem, None, points, np.array([-5236.0, -5236, -5400]))


def test_r0_as_a_parameter_on_its_bound_has_one_row_twice():
    model = SIR.with_values(beta=Parameter("R0", 2) * 0.1)
    table = fit(model, Observation(CASES, FEW), {"R0": (1, 2), "I": (1, 100)}).summary()
    np.testing.assert_array_equal(table.loc["R0 (computed)"], table.loc["R0"])


def test_what_cannot_be_estimated_is_explained():
    with pytest.raises(CompartmentsError, match="R0 is computed from the parameters"):
        Fitter(SIR, [Observation(CASES, FEW)], {"R0": (0, 5)})
    with pytest.raises(CompartmentsError, match="and estimate t0"):
        Fitter(SIR, [Observation(CASES, FEW)], {"t0": (0, 5)}, start=Parameter("t0"))


def test_a_posterior_is_used_as_the_manual_says():
    observed = Observation(CASES, FEW, reporting="rho")
    effective = Observation(SIR.r0(), pd.Series(np.nan, index=[10, 50]))
    fitter = quietly(Fitter, SIR, [observed, effective], {"beta": (0, 1), "rho": (0, 1)})
    posterior = quietly(fitter.sample, "metropolis", draws=100, warmup=100, seed=1)
    draws = posterior.draws.head(8)
    np.testing.assert_array_equal(SIR.simulate_many(draws, 9)["I"], SIR.simulate_many(draws[["beta"]], 9)["I"])
    with pytest.raises(CompartmentsError, match="betta"):
        SIR.simulate_many(draws.rename(columns={"beta": "betta"}), 9)
    with pytest.raises(CompartmentsError, match="takes Matplotlib axes first"):
        posterior.plot(SIR.r0())
    assert posterior.plot(quantities=SIR.r0()).get_ylabel() == "Effective reproduction number"
    predicted = posterior.predictive()[SIR.r0()]
    assert predicted[:, 0].mean() == pytest.approx(posterior.draws["R0"].mean(), rel=0.05)
    assert predicted[:, 0].std() == pytest.approx(posterior.draws["R0"].std(), rel=0.2)
