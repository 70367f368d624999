"""Triggered measures, pulses of a number of individuals, and steps and pulses whose times are parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp

import compartments as cm
from compartments import Cumulative, Incidence, Parameter, Peak, Pulse, Seasonal, Steps, Triggered
from compartments.errors import AnalysisError, ModelError, SimulationError
from compartments.simulation.batch import prepare
from tests.support import exported_script

sir = cm.load("sir")
TIMES = np.arange(0.0, 301, 10)
LOCKDOWN = Triggered(0.3, 0.05, on="I > 60", off="I < 20")
locked = sir.with_values(beta=LOCKDOWN)


def by_scipy_events(usual=lambda t: 0.3, active=lambda t: 0.05, on=60, off=20):
    """I at TIMES, and the times at which the measure began and ended."""
    t, y, changes, curve = 0.0, [999, 1], [], []
    while True:
        beta, level = (active, off) if len(changes) % 2 else (usual, on)

        def rates(t, y, beta=beta):
            return [-beta(t) * y[0] * y[1] / 1000, (beta(t) * y[0] / 1000 - 0.1) * y[1]]

        def event(t, y, level=level):
            return y[1] - level

        event.terminal = True
        part = solve_ivp(rates, (t, 300), y, "DOP853", TIMES[len(curve) :], events=event, rtol=1e-12, atol=1e-12)
        curve += list(part.y[1]) if len(part.t) else []
        if part.status == 0:
            return np.array(curve), changes
        t, y = part.t_events[0][0], part.y_events[0][0]
        changes.append(t)


def changes_in(run):
    return run.measures[["began", "ended"]].stack().dropna().to_numpy()


def test_a_lockdown_agrees_with_scipys_events():
    curve, changes = by_scipy_events()
    run = locked.simulate(TIMES)
    assert len(changes) >= 6 and set(run.measures["parameter"]) == {"beta"}
    assert_allclose(run["I"], curve, rtol=1e-7)
    assert_allclose(changes_in(run), changes, rtol=1e-7)
    assert_allclose(run["beta"], np.where(np.searchsorted(changes, TIMES) % 2, 0.05, 0.3))
    assert_allclose(run["R0"], run["beta"] * run["S"] / 100)
    assert_allclose(run[Cumulative("cases")], 999 - run["S"], rtol=1e-7)
    assert run[Peak("I")] == pytest.approx(60)
    assert "measure on" in str(run) and f"{changes[0]:.6g}" in str(run)


def test_many_runs_with_their_own_thresholds_agree_with_scipys_events():
    model = sir.with_values(beta=Triggered(0.3, 0.05, on=sir["I"] > Parameter("level", 60), off="I < level/3"))
    levels = np.linspace(30, 400, 10)
    runs = model.simulate_many({"level": levels}, TIMES, outputs=["I", "beta*S/100", "R0"])
    assert_allclose(runs["I"], [by_scipy_events(on=level, off=level / 3)[0] for level in levels], rtol=1e-6, atol=1e-9)
    assert_allclose(runs["R0"], runs["beta*S/100"])
    slope = (by_scipy_events(on=60.001, off=60.001 / 3)[0] - by_scipy_events(on=59.999, off=59.999 / 3)[0]) / 0.002
    found = model.simulate_many({"level": [60]}, TIMES, outputs=["I"], gradients=True).gradient("I", "level")
    assert_allclose(found[0], slope, rtol=1e-4, atol=1e-6)


def test_a_measure_cuts_a_seasonal_rate():
    def season(t):
        return 0.3 * (1 + 0.4 * np.cos(2 * np.pi * t / 90))

    seasonal = sir.with_values(beta=Seasonal(0.3, 0.4, 90))
    model = seasonal.with_values(beta=Triggered("beta", "beta/6", on="I > 60", off="I < 20"))
    assert_allclose(model.simulate(TIMES)["I"], by_scipy_events(season, lambda t: season(t) / 6)[0], rtol=1e-6)


def test_measures_build_on_each_other():
    tiers = sir.with_values(beta=Triggered("beta", "0.8*beta", on="I > 10"))
    tiers = tiers.with_values(beta=Triggered("beta", "0.1*beta", on="I > 50", off="I < 30"))
    run = tiers.with_values(beta=Steps({150: "2*beta"})).simulate(200)
    assert set(run["beta"].round(9)) >= {0.3, 0.24, 0.024, 0.48}
    assert run.measures["ended"].isna().iloc[0] and run.measures["began"].is_monotonic_increasing


def test_conditions_at_the_start_on_time_and_after_a_pulse():
    assert locked.with_values(I=100).simulate(10).measures["began"].tolist() == [0]
    assert locked.extend(flows=[Pulse(None, "I", number=90, times=3)]).simulate(5).measures["began"].tolist() == [3]
    timed = sir.with_values(beta=Triggered(0.3, 0, on="I > 0 and 10 < t < 20", off="t > 20"))
    assert changes_in(timed.simulate(30)) == pytest.approx([10, 20])
    runs = timed.with_values(I=50).simulate_stochastic([10, 20, 30], runs=5, seed=1)
    assert_allclose(runs["beta"], [[0, 0.3, 0.3]] * 5)
    assert (runs["S"][:, 0] == runs["S"][:, 1]).all() and (runs["S"][:, 2] < runs["S"][:, 1]).all()
    assert "No measure" in str(locked.simulate(5))


@pytest.mark.parametrize(("off", "fix"), [("I < 80", "both hold. Keep them apart"), ("I < 60", "further apart")])
def test_switching_without_end_is_refused(off, fix):
    model = sir.with_values(beta=Triggered(0.3, 0.05, on="I > 60", off=off))
    with pytest.raises(SimulationError, match=f"measure on beta would switch on and off without end.*{fix}"):
        model.simulate(100)
    with pytest.warns(UserWarning, match="without end"):
        assert np.isnan(model.simulate_many({"gamma": [0.1, 1]}, [100])["I"]).ravel().tolist() == [True, False]


def test_a_stochastic_measure_begins_at_the_very_event():
    model = sir.with_values(beta=Triggered(0.3, 0, on="I >= 60", off="I <= 20"), I=30)
    runs = model.simulate_stochastic(200, runs=50, seed=1, method="exact")
    assert (runs[Peak("I")] == 60).all()
    assert (runs["beta"][runs["I"] <= 20] == 0.3).all() and set(runs["beta"][runs["I"] == 40]) == {0, 0.3}
    assert_allclose(runs["R0"], runs["beta"] * runs["S"] / runs["N"] / 0.1)
    city = sir.with_values(S=1e7, I=1e3, beta=Triggered(0.3, 0, on="I >= 1e5", off="I <= 2e4"))
    assert_allclose(city.simulate_stochastic(100, runs=5, seed=1, outputs=[Peak("I")])[Peak("I")], 1e5, rtol=1e-3)


@pytest.mark.parametrize(
    ("on", "off", "words"), [("I > 9", "I < 80", "both hold"), ("I > 50 + 9*cos(t)", None, "changes between events")]
)
def test_stochastic_refusals(on, off, words):
    with pytest.raises(SimulationError, match=words):
        sir.with_values(I=9, beta=Triggered(9, 1, on=on, off=off)).simulate_stochastic(50, seed=1)


def test_a_measure_watches_the_whole_of_a_split_compartment():
    force = cm.Derived("share", sir["I"] / sir["N"])
    model = sir.with_values(beta=Triggered(0.3, 0.05, on=force > 0.06, off=sir["I"] < 20))
    assert_allclose(model.stratify("age", ["young", "old"]).simulate(TIMES)["I"], by_scipy_events()[0], rtol=1e-6)
    assert model.in_stages("I", 3).simulate(TIMES)[Peak("I")] > 60 - 1e-6
    aged = sir.stratify("age", ["a", "b"], values={"beta": [Triggered("beta", 0, on="I_a > 5"), 0.3]})
    assert aged.simulate(50).measures["parameter"].tolist() == ["beta_a"]


def test_r0_is_taken_before_any_measure_and_says_so():
    assert locked.r0().value == pytest.approx(3) and "not in force (beta)" in str(locked.r0())
    table = cm.Scenarios(sir, {"lockdown": {"beta": LOCKDOWN}}).simulate(TIMES)
    assert table.table["peak"].iloc[1] == pytest.approx(60) and "triggered measures" in str(table)
    with pytest.raises(AnalysisError, match=r"measures that the state triggers.*with_values\(beta="):
        locked.final_size()


def test_the_threshold_and_the_effect_of_a_measure_are_estimated():
    model = sir.with_values(beta=Triggered(0.3, Parameter("cut", 0.1), on=sir["I"] > Parameter("on", 50), off="I < 20"))
    data = cm.Observation("I", pd.Series(by_scipy_events()[0], TIMES).iloc[1:9], noise=cm.Gaussian(1))
    best = cm.Fitter(model, [data], {"cut": (0.01, 0.1), "on": (40, 80)}).optimize(seed=1)
    assert [best.values["cut"], best.values["on"]] == pytest.approx([0.05, 60], rel=1e-3)


def test_printing():
    assert repr(LOCKDOWN) == "Triggered(0.3, 0.05, on='I > 60', off='I < 20')"
    assert "[from I > 60 until I < 20]" in str(locked.equations()) and r"\text{ until }" in locked.equations().latex()
    assert "from when I > 60 until I < 20" in " ".join(locked.diagram()._labelled.notes)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: Triggered(1, 2, on="I"), "must be True or compare"),
        (lambda: Triggered(1, 2, on=1000), "must be a comparison"),
        (lambda: Triggered(1, 2, on="I == 5"), "tests for equality"),
        (lambda: sir.with_values(beta=Triggered(1, 2, on="J > 5")), "'J', which is not declared"),
        (lambda: sir.with_values(beta=Triggered(1, "I", on="I > 5")), "uses I, which changes"),
        (lambda: sir.with_values(beta=Triggered(1, -1, on="I > 5")), "beta"),
        (lambda: locked.extend(flows=[Pulse("S", "R", fraction="beta", times=1)]), "only a rate can"),
        (lambda: Pulse("S", "R", times=1), "exactly one of fraction="),
        (lambda: Pulse("S", "R", fraction=0.1, number=1, times=1), "exactly one of fraction="),
        (lambda: Pulse(None, "R", fraction=0.1, times=1), "Give number="),
        (lambda: Pulse("S", "R", number=-1, times=1), "must be 0 or more"),
        (lambda: sir.extend(flows=[Pulse("S", "R", number=1, times="I")]), "Use a constant parameter"),
        (lambda: sir.with_values(beta=Steps({"t + 1": 0})), "Use a constant parameter"),
        (lambda: sir.with_values(beta=Steps({"1/gamma": 0, 5: 1})), "must keep the order"),
        (lambda: sir.extend(flows=[Pulse("I", "R", number=1, times=1)]).in_stages("I", 2), "share the number="),
    ],
)
def test_mistakes_are_named(declare, words):
    with pytest.raises(ModelError, match=words):
        declare()


def test_a_number_is_capped_by_its_source():
    flows = [Pulse("S", "R", number=600, times=[1, 2], name="doses"), Pulse(None, "S", number=2.5, times=3)]
    model, times = sir.with_values(I=0).extend(flows=flows), [1, 2, 3]
    for runs in (model.simulate(times), model.simulate_many({"beta": [1]}, times, outputs=["S", Incidence("doses")])):
        assert_allclose(np.ravel([runs["S"], runs[Incidence("doses")]]), [399, 0, 2.5, 600, 399, 0])
    assert_allclose(model.stratify("age", ["a", "b"]).simulate(times)["S"], [399, 0, 2.5])
    left = model.simulate_stochastic(times, runs=400, seed=1)["S"]
    assert (left[:, :2] == [399, 0]).all() and set(left[:, 2]) == {2, 3}
    assert stats.binomtest(int((left[:, 2] == 3).sum()), 400).pvalue > 0.001


def with_times(change, relief, arrival, campaign):
    flows = [
        Pulse(None, "I", number=2, times=arrival, name="cases"),
        Pulse("S", "R", fraction=Parameter("share", Seasonal(0.1, 0.5, 50)), times=[campaign, campaign + 11, 5]),
    ]
    return sir.with_values(I=0, beta=Steps({change: 0.1, 45: 0.15, relief: 0.25})).extend(flows=flows)


@pytest.mark.parametrize("days", [(30.5, 61.3, 2.2, 24.1), (30.5, 61.3, 5, 30.5)], ids=["apart", "coinciding"])
def test_times_that_are_parameters_have_right_gradients(days):
    names, times = ["change", "relief", "arrival", "campaign"], np.arange(8.0, 90, 9)
    model, outputs = with_times(*map(Parameter, names, days)), ["I", Incidence("cases")]

    def fixed(days):
        run = with_times(*days).simulate(times, rtol=1e-12)
        return np.array([run[output] for output in outputs])

    batch = prepare(model._system, names, outputs, times, rtol=1e-10)
    found = batch.run_with_gradients([days])
    assert batch._sensitivity_solvers
    assert_allclose(model.simulate(times)["I"], fixed(days)[0], rtol=1e-7)
    assert_allclose(np.concatenate(found.outputs), fixed(days), rtol=1e-7)
    # Where two times coincide, their order matters, so there is only a slope on each side. These keep the run's order.
    steps = zip(1e-3 * np.eye(4), [-1, 1, -1, 1], strict=True)
    slopes = [(4 * fixed(days + s * h) - fixed(days + 2 * s * h) - 3 * fixed(days)) / (2e-3 * s) for h, s in steps]
    slopes = np.stack(slopes, axis=-1)
    assert_allclose(np.concatenate(found.gradients), slopes, rtol=1e-4, atol=1e-5)
    batch._prefers_adjoint = True
    _, gradient = batch.run_with_weighted_gradient([days], lambda _, outputs: list(map(np.ones_like, outputs)))
    assert_allclose(gradient[0], slopes.sum(axis=(0, 1)), rtol=1e-4)


def test_a_peak_at_a_step_moves_with_it():
    model = sir.with_values(beta=Steps({Parameter("day", 20): 0}))
    found = model.simulate_many({"day": [20]}, [50], outputs=[Peak("I")], gradients=True).gradient(Peak("I"), "day")
    S, I, _ = sir.simulate([20]).to_frame().iloc[0]
    assert found[0] == pytest.approx(0.3 * S * I / 1000 - 0.1 * I, rel=1e-5)


def test_times_that_are_parameters_in_other_runs_and_exports():
    days = (30.5, 61.3, 2.2, 24.1)
    model, fixed = with_times(*map(Parameter, "abcd", days)), with_times(*days)
    assert_allclose(*(m.simulate_stochastic(TIMES[:9], runs=3, seed=1)["I"] for m in (model, fixed)))
    assert_allclose(exported_script(model)["simulate"](TIMES)["I"], fixed.simulate(TIMES)["I"], rtol=1e-5)
    assert_allclose(model.stratify("age", ["young", "old"]).simulate(TIMES)["I"], fixed.simulate(TIMES)["I"], rtol=1e-6)
    table = cm.Scenarios(model, {"later": {"b": 400}}).simulate(TIMES).table
    assert_allclose(table["R0_end"], [2.5, 1.5])
    with pytest.warns(UserWarning, match="must keep the order"):
        assert np.isnan(model.simulate_many({"a": [30, 50]}, [9])["I"]).ravel().tolist() == [False, True]


def test_the_day_of_a_change_and_of_the_first_case_are_estimated():
    def model(change, arrival):
        return sir.with_values(I=0, beta=Steps({change: 0.08})).extend(
            flows=[Pulse(None, "I", number=1, times=arrival)]
        )

    data = cm.Observation("I", model(33.4, 6.7).simulate(np.arange(15, 70, 3))["I"], noise=cm.Gaussian(1))
    free = model(Parameter("change", 30), Parameter("arrival", 5))
    best = cm.Fitter(free, [data], {"change": (20, 50), "arrival": (0, 14)}).optimize(seed=1)
    assert [best.values["change"], best.values["arrival"]] == pytest.approx([33.4, 6.7], rel=1e-4)
