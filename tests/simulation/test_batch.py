import _thread
import gc
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from compartments import (
    Compartment,
    CompartmentsError,
    Cumulative,
    Death,
    Derived,
    Incidence,
    Infection,
    Model,
    Parameter,
    Peak,
    Population,
    Pulse,
    Steps,
    load,
)
from compartments.simulation import parallel
from compartments.simulation.batch import prepare
from compartments.simulation.native import jit

VALUES = np.random.default_rng(1).uniform([0.05, 0.02], [2, 0.5], (1500, 2))


@pytest.fixture(scope="module")
def batch():
    model = load("sir").extend(flows=[Pulse("S", "R", fraction=0.2, times=30)])
    return prepare(model._system, ["beta", "gamma"], ["I", Incidence("cases"), Peak("I")], 100)


def assert_same(one, other, rows=slice(None)):
    for a, b in zip(one.outputs, other.outputs, strict=True):
        np.testing.assert_array_equal(a[rows], b)


def test_a_run_is_the_same_in_any_company(batch):
    whole = batch.run(VALUES)
    for rows in ([700], slice(3, 14), slice(None, None, -1)):
        assert_same(whole, batch.run(VALUES[rows]), rows)


def test_any_number_of_workers_gives_the_same(batch, monkeypatch):
    whole = batch.run(VALUES)
    for count in (1, 5):
        monkeypatch.setattr(parallel, "cores", lambda count=count: count)
        assert_same(whole, batch.run(VALUES))
    with ThreadPoolExecutor(3) as pool:
        assert_same(whole, batch.run(VALUES, executor=pool))
        for row, alone in enumerate(pool.map(batch.run, VALUES[:50, None])):
            assert_same(whole, alone, [row])
    assert_same(whole, pickle.loads(pickle.dumps(batch)).run(VALUES))


def test_a_dask_cluster_of_processes(batch):
    distributed = pytest.importorskip("dask.distributed")
    values = np.vstack([VALUES[:100], [[-1, 0.1]]])
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        solved = batch.run(values, executor=client.get_executor())
    assert_same(batch.run(values), solved)
    assert list(solved.failed) == [100]


def test_ctrl_c_stops_the_work_in_hand_and_starts_no_more():
    started, stopped = [], threading.Semaphore(0)

    def job(rows, halt):
        started.append(True)
        if len(started) == 1:
            _thread.interrupt_main()
        while not halt[0]:
            threading.Event().wait(0.001)
        stopped.release()

    with pytest.raises(KeyboardInterrupt):
        parallel.run_chunks(job, np.empty(10**6), lambda *result: None)
    assert stopped.acquire(timeout=30) and len(started) <= parallel.cores()


def test_a_halted_batch_does_no_runs(batch, monkeypatch):
    monkeypatch.setattr(batch, "_solvers", [batch._solvers[0], None])
    assert np.isnan(batch._solve(VALUES[:9], np.ones(1, dtype=bool)).outputs[0]).all()


def test_progress_is_shown_when_asked_for(batch, capsys):
    batch.run(VALUES[:20], progress=True)
    assert "Simulating" in capsys.readouterr().err


def test_changing_values_never_recompiles_and_code_is_freed_with_its_model(monkeypatch):
    made = []

    class Watched(jit.JitModule):
        def __init__(self, source):
            super().__init__(source)
            made.append(weakref.ref(self))

    monkeypatch.setattr(jit, "JitModule", Watched)
    X = Compartment("X", 1)
    model = Model("once", [Population("all", [X])], [Death(X, rate=Parameter("a", 1) + 0.4321 * Parameter("b", 1))])
    model.simulate_many({"a": [1, 2]}, 5)
    model.with_values(b=3, X=9).simulate_many({"X": [1], "b": [2]}, [1, 9], start=1, rtol=1e-4)
    assert len(made) == 1 and made[0]() is not None
    del model
    gc.collect()
    assert made[0]() is None


def test_very_stiff_runs_of_kashgar_are_right():
    model, times = load("vl_kashgar"), np.arange(1.0, 14)
    values = np.random.default_rng(2).uniform(size=(6, 4))
    solved = prepare(model._system, [f"beta_{i}" for i in range(1, 5)], [Cumulative("cases")], times).run(values)
    assert not solved.failed

    # Everybody is infected within moments, and then leaves incubation at a constant rate.
    omega, mu = model["omega"].value, model["mu_h"].value
    wanted = (3.6e6 + 30) * omega / (omega + mu) * -np.expm1(-(omega + mu) * times)
    np.testing.assert_allclose(solved.outputs[0], np.tile(wanted, (6, 1)), rtol=1e-4)


def test_a_budget_fails_stiff_runs_at_once():
    quick = prepare(load("vl_kashgar")._system, ["beta_3"], ["I_h"], [13], budget=2000)
    for solved in (quick.run([[3e-5], [1]]), quick.run_with_gradients([[3e-5], [1]])):
        assert list(solved.failed) == [1] and "too stiff for a quick search" in solved.failed[1]
        np.testing.assert_array_equal(np.isnan(solved.outputs[0]), [[False], [True]])


def test_a_stiff_run_beside_easy_ones_agrees_with_radau():
    def rates(t, y):
        return [-0.3 * y[0] * y[2] / 1000, 0.3 * y[0] * y[2] / 1000 - 1e6 * y[1], 1e6 * y[1] - 0.1 * y[2]]

    model = load("seir").with_values(S=999, E=0, I=1, R=0, beta=0.3, gamma=0.1)
    solved = prepare(model._system, ["sigma"], ["I"], [20, 60]).run([[0.2], [1e6], [0.2]])
    wanted = solve_ivp(rates, (0, 60), [999, 0, 1], "Radau", [20, 60], rtol=1e-8).y[2]
    np.testing.assert_allclose(solved.outputs[0][1], wanted, rtol=1e-5)
    np.testing.assert_array_equal(solved.outputs[0][0], solved.outputs[0][2])


def test_values_that_are_not_allowed_fail_with_their_reason():
    seed, half = Parameter("seed", 1), Parameter("half", 0.2)
    model = load("sir").with_values(S=1000 - seed, I=seed).extend(flows=[Pulse("S", fraction=2 * half, times=1)])
    rows = [[1, 0.2, 0.3], [2000, 0.2, 0.3], [1, 0.6, 0.3], [1, 0.2, -1], [1, 0.2, np.nan], [1, 0.2, np.inf]]
    solved = prepare(model._system, ["seed", "half", "beta"], ["I", Peak("I")], 5).run(rows)
    reasons = ["cannot be negative", "must be from 0 to 1", "outside its bounds", "NaN", "infinite"]
    assert all(reason in solved.failed[row] for row, reason in enumerate(reasons, 1)) and len(solved.failed) == 5
    assert all(np.isfinite(array[0]).all() and np.isnan(array[1:]).all() for array in solved.outputs)


def test_an_output_that_is_not_finite_fails_the_run():
    solved = prepare(load("sir")._system, ["R"], ["log(R)"], [0, 1]).run([[0], [1]])
    assert list(solved.failed) == [0] and "log(R) is not finite at time 0" in solved.failed[0]


def test_an_input_replaces_a_formula_but_not_a_schedule():
    model = load("sir").with_values(beta="3*gamma", I="10*gamma")
    found = prepare(model._system, ["beta", "I"], ["I"], [9]).run([[0.5, 2]]).outputs[0]
    assert found[0, 0] == pytest.approx(load("sir").with_values(beta=0.5, I=2).simulate([9])["I"].iloc[0], rel=1e-6)
    with pytest.raises(CompartmentsError, match="beta follows a schedule"):
        prepare(model.with_values(beta=Steps({5: 0.1}))._system, ["beta"], ["I"], 9)


def test_five_hundred_compartments_with_dense_mixing():
    size = 250
    weights = np.random.default_rng(3).uniform(size=(10, size))
    S = [Compartment(f"S{i}", 100) for i in range(size)]
    I = [Compartment(f"I{i}", i % 3, infected=True) for i in range(size)]
    forces = [
        Derived(f"f{k}", sympy.Add(*(w * x for w, x in zip(row, I, strict=True)))) for k, row in enumerate(weights)
    ]
    beta, group = Parameter("beta", 0.5), Population("all", [*S, *I])
    flows = [Infection(S[i], I[i], rate=beta * forces[i % 10] / group.total, name="cases") for i in range(size)]
    model = Model("wide", [group], [*flows, Death(I, rate=0.1)])

    def rates(t, y):
        new = 0.5 * np.tile(weights @ y[size:], size // 10) / y.sum() * y[:size]
        return np.concatenate([-new, new - 0.1 * y[size:]])

    wanted = 100 * size - solve_ivp(rates, (0, 40), model._system.initial_state(), rtol=1e-10).y[:size, -1].sum()
    runs = model.simulate_many({"beta": [0.5]}, [40], outputs=[Cumulative("cases")])
    assert runs[Cumulative("cases")][0, 0] == pytest.approx(wanted, rel=1e-6)
    assert model.simulate([40])[Cumulative("cases")].iloc[0] == pytest.approx(wanted, rel=1e-6)
