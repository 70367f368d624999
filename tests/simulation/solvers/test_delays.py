"""Runs of models with fixed stays, by both solvers, against references, closed forms and the method of steps."""

import pickle

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import compartments as cm
from compartments import Birth, Cumulative, Death, Flow, Infection, Model, Parameter, Pulse, Steps
from compartments.model import system_of
from compartments.simulation.batch import prepare
from compartments.simulation.solvers.compiled import Rodas5P, Tsit5
from tests.delay_models import REFERENCES, malaria, method_of_steps, people, reference, sirs


def in_python(model, times, outputs, start=0):
    return model.simulate(times, start=start).to_frame(outputs).to_numpy()


def compiled(model, times, outputs, start=0):
    """By the kernel alone, so that no other solver can stand in for it."""
    problem = prepare(system_of(model), [], outputs, times, start=start)._problem
    result = Tsit5().solve(problem, np.empty((1, 0)), False, np.zeros(1, bool))
    assert not result.failed
    return np.vstack(result.outputs).T


both = pytest.mark.parametrize("solve", [in_python, compiled])


@both
@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize("is_occupied", [False, True])
def test_the_references_with_an_empty_and_a_steady_past(solve, name, is_occupied):
    case = reference(name)["constant_history"] if is_occupied else reference(name)
    times, expected = case["trajectory"]["t"], case["trajectory"]["y"]
    found = solve(REFERENCES[name]().with_values(case["initial"]), times, list(expected))
    assert_allclose(found.T, list(expected.values()), rtol=1e-6)


@both
def test_those_who_start_in_a_stay_leave_as_if_they_had_entered_steadily(solve):
    model = Model("m", people(A=100, B=0), [Flow("A", "B", after=4, name="on"), Death("A", rate=0.1)])
    times = np.array([0, 1, 3.5, 4, 9])
    left = 100 * np.maximum(np.exp(-0.1 * times) - np.exp(-0.4), 0) / (1 - np.exp(-0.4))
    moved = 10 * np.minimum(times, 4) / (np.exp(0.4) - 1)
    found = solve(model, times - 7, ["A", "B", Cumulative("on")], start=-7)
    assert_allclose(found.T, [left, moved, moved], rtol=1e-7, atol=1e-9)


@both
def test_a_chain_of_stays_with_a_step_in_transmission(solve):
    flows = [
        Infection("S", "E", rate="beta * I / N"),
        Flow("E", "I", after=3),
        Flow("I", "R", after=4.5, name="recoveries"),
        Death(["E", "I"], rate=0.02),
        Birth("E", flux=Parameter("imports", Steps({0: 2, 1.5: 0}))),
        Flow("R", "S", rate=Parameter("beta", Steps({0: 0.6, 21: 0.3})) / 100),
    ]
    model = Model("m", people("EI", S=1000, E=0, I=0, R=0), flows)

    def rates(t, y, past):
        middle = 1.5 * past.piece + 0.75

        def entering(delay):
            if (state := y if delay == 0 else past(delay)) is None:
                return 0
            return (0.6 if middle - delay < 21 else 0.3) * state[0] * state[2] / sum(state[:4]) + 2 * (
                middle - delay < 1.5
            )

        onset, recovery = entering(3) * np.exp(-0.06), entering(7.5) * np.exp(-0.15)
        waning, imports = (0.006 if middle < 21 else 0.003) * y[3], 2 * (middle < 1.5)
        now = entering(0)
        return [
            waning - now + imports,
            now - onset - 0.02 * y[1],
            onset - recovery - 0.02 * y[2],
            recovery - waning,
            recovery,
        ]

    times = [2, 5, 11, 23, 26, 31, 50]
    expected = method_of_steps(rates, [1000, 0, 0, 0, 0], 50, 1.5)(times)
    assert_allclose(solve(model, times, [*"SEIR", Cumulative("recoveries")]), expected, rtol=2e-6, atol=1e-9)


@both
def test_other_exits_that_depend_on_the_state_and_on_time(solve):
    """Protection is leaky and lasts 12 days, and the protected are culled with the seasons."""
    flows = [
        Infection("S", "I", rate="0.4 * I / 1000"),
        Infection("V", "I", rate="0.1 * I / 1000"),
        Flow("I", "S", rate=0.1),
        Flow("S", "V", rate=0.05),
        Flow("V", "S", after=12),
        Death("V", rate=0.01 * (1 + sympy.sin(cm.time / 5))),
    ]

    def rates(t, y, past):
        S, I, V, exposure = y
        hazard, then = 1e-4 * I + 0.01 * (1 + np.sin(t / 5)), past(12)
        waning = 0 if then is None else 0.05 * then[0] * np.exp(then[3] - exposure)
        return [
            waning + 0.1 * I - (4e-4 * I + 0.05) * S,
            (4e-4 * S + 1e-4 * V - 0.1) * I,
            0.05 * S - waning - hazard * V,
            hazard,
        ]

    times = [5, 13, 30, 70]
    expected = method_of_steps(rates, [990, 10, 0, 0], 70, 12)(times)[:, :3]
    assert_allclose(solve(Model("m", people(S=990, I=10, V=0), flows), times, [*"SIV"]), expected, rtol=1e-6)


@both
def test_those_who_enter_all_at_once_leave_all_at_once_less_any_who_were_culled(solve):
    flows = [
        Pulse("S", "A", fraction=0.5, times=[0, 3]),
        Flow("A", "B", after=5),
        Flow("B", "C", after=np.pi, name="on"),
        Death("A", rate=0.1),
        Pulse("A", fraction=0.2, times=4),
        Pulse("B", fraction=1, times=6),
    ]
    model = Model("m", people(S=100, A=0, B=0, C=0), flows)
    second = 25 * 0.8 * np.exp(-0.5)
    expected = [
        [50, 0, 0, 0],
        [25 * 0.8 * np.exp(-0.2), 2 * second, 0, 0],
        [25 * 0.8 * np.exp(-0.4), 0, 0, 0],
        [0, second, 0, 0],
        [0, 0, second, second],
    ]
    assert_allclose(solve(model, [0, 5, 7, 11, 12], [*"ABC", Cumulative("on")]), expected, rtol=1e-7, atol=1e-6)


@both
def test_a_switch_on_the_state_is_carried_forward(solve):
    """A fills at 1 a day until it holds 2, and so it does again as soon as those have left."""
    flows = [Birth("A", flux=Parameter("tap", cm.Triggered(1, 0, on="A > 2", off="A < 0.5"))), Flow("A", "B", after=5)]
    found = solve(Model("m", people(A=0, B=0), flows), [1, 4, 6, 6.75, 8, 10], [*"AB"])
    assert_allclose(found, [[1, 0], [2, 0], [1, 1], [0.5, 1.75], [1.5, 2], [2, 2]], rtol=1e-7)


@both
def test_a_fixed_infectious_period_leaves_no_error_behind_to_seed_infection(solve):
    model = Model("m", people(S=1000, I=1e-3, R=0), [Infection("S", "I", rate="0.5 * I / N"), Flow("I", "R", after=5)])
    S, I = solve(model, [100, 150, 155], [*"SI"]).T
    decay = brentq(lambda z: 0.5 * S[-1] / 1000 * (1 - np.exp(-5 * z)) / z - 1, -2, -0.01)
    assert I[1] < 1e-12
    assert I[2] / I[1] == pytest.approx(np.exp(5 * decay), rel=1e-4)


@pytest.mark.parametrize("tau", [0, 1e-7])
def test_a_stay_of_no_length_is_the_model_without_it(tau):
    plain = cm.load("ross_macdonald").with_values(a=0.3, r=0.02, g=0.1, S_h=990, I_h=10).simulate([20, 60])["I_h"]
    assert_allclose(malaria().with_values(tau=tau).simulate([20, 60])["I_h"], plain, rtol=1e-6)
    assert_allclose(malaria().simulate_many({"tau": [5, tau]}, [20, 60])["I_h"][1], plain, rtol=1e-6)


def test_a_batch_whose_stays_are_all_0_is_compiled():
    batch = prepare(system_of(malaria().with_values(tau=0)), ["a"], ["I_h"], [20])
    result = Rodas5P().solve(batch._problem, np.array([[0.3]]), False, np.zeros(1, bool))
    assert any(isinstance(solver, Rodas5P) for solver in batch._solvers)
    assert_allclose(result.outputs[0][0], malaria().with_values(tau=0).simulate([20])["I_h"], rtol=1e-6)


def test_a_pulse_passes_straight_through_a_stay_of_no_length():
    flows = [Pulse("S", "A", fraction=0.5, times=30), Flow("A", "B", after=0, name="on")]
    found = in_python(Model("m", people(S=100, A=4, B=0), flows), [1, 30], ["B", Cumulative("on")])
    assert_allclose(found, [[4, 4], [54, 54]], rtol=1e-7)


def test_a_stay_far_shorter_than_the_run_agrees_in_both_solvers_or_is_refused():
    model = malaria().with_values(tau=0.13)
    assert_allclose(in_python(model, [7, 40], ["E_v"]), compiled(model, [7, 40], ["E_v"]), rtol=1e-6)
    with pytest.raises(cm.CompartmentsError, match=r"Flow\(E_v, I_v\) is 0.0001.*Make it 0"):
        malaria().with_values(tau=1e-4).simulate(100)


def test_a_run_does_not_depend_on_those_beside_it():
    taus = np.linspace(2, 70, 11)
    together = sirs().simulate_many({"tau": taus}, [50, 150], outputs=["I"])["I"]
    for row in (0, 5, 10):
        assert (sirs().simulate_many({"tau": taus[[row]]}, [50, 150], outputs=["I"])["I"] == together[row]).all()


@pytest.mark.parametrize("names", [["g", "a", "E_v"], ["tau", "g"]])
def test_gradients(names):
    centre, times = {"g": 0.1, "a": 0.3, "E_v": 5.0, "tau": 10.0}, [7, 25, 60]
    model = malaria().with_values(centre)
    runs = model.simulate_many({name: [centre[name]] for name in names}, times, outputs=["I_v"], gradients=True)
    for name in names:
        low, high = model.simulate_many({name: centre[name] * np.array([0.999, 1.001])}, times, rtol=1e-11)["I_v"]
        assert_allclose(runs.gradient("I_v", name)[0], (high - low) / (0.002 * centre[name]), rtol=1e-4, atol=1e-8)


def test_a_run_pickles_with_its_past():
    run = sirs().simulate(70)
    assert pickle.loads(pickle.dumps(run))[Cumulative("waning")].iloc[-1] == pytest.approx(run["R"].loc[10])


def random_model_with_stays(seed):
    """A ring of five compartments, some of which are fixed stays, with other exits of every sort and a pulse."""
    rng, names = np.random.default_rng(seed), [*"SAIBR"]
    flows = [Infection("S", "I", rate="0.5 * I / N"), Flow("S", "A", rate=0.02)]
    for source, target in zip(names[1:], [*names[2:], "S"], strict=True):
        flows.append(Flow(source, target, **{"after": rng.uniform(1, 9)} if rng.random() < 0.7 else {"rate": 0.2}))
        rate = rng.choice(["0", "0.03", "0.2 * I / N", "0.05 * (1 + sin(t))", "Max(0, I / N - 0.1)"])
        flows.append(Flow(source, "S" if source != "R" else "A", rate=str(rate)))
    source, target = map(str, rng.choice(names, 2, replace=False))
    flows.append(Pulse(source, target, fraction=0.4, times=rng.uniform(0, 20)))
    initial = dict(zip(names, [900, *rng.choice([0.0, 30.0], 4)], strict=True))
    return Model("random", people(**initial), flows)


@pytest.mark.filterwarnings("ignore:The rate of .* is proportional to its own source")
@pytest.mark.parametrize("seed", [3, 11, 12])
def test_the_solvers_agree_on_random_models_and_lose_nobody(seed):
    model, times = random_model_with_stays(seed), np.linspace(0, 30, 8)
    found = in_python(model, times, [*"SAIBR"])
    assert_allclose(compiled(model, times, [*"SAIBR"]), found, rtol=1e-5, atol=1e-5)
    assert_allclose(found.sum(axis=1), found[0].sum(), rtol=1e-8)
