import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from compartments import (
    Birth,
    Compartment,
    Cumulative,
    Death,
    Flow,
    Incidence,
    Model,
    Peak,
    Population,
    Pulse,
    Seasonal,
    load,
    time,
)
from compartments.simulation import batch
from compartments.simulation.native import compiled_jacobian
from compartments.simulation.native.sparse_pattern import lu_pattern
from compartments.simulation.solvers.compiled import Rodas5P
from tests.support import random_model


def run(model, outputs, times, row=None, *, gradients=False, rtol=None):
    """One run by the stiff method alone."""
    row = row or {}
    problem = batch.prepare(model._system, row, outputs, times, rtol=rtol)._problem
    return Rodas5P().solve(problem, np.array([list(row.values())], dtype=float), gradients, np.zeros(1, dtype=bool))


def one_compartment(initial, inflow, outflow):
    X = Compartment("X", initial)
    return Model("one", [Population("all", [X])], [Birth(X, flux=inflow), Death(X, flux=outflow(X))])


def test_the_error_falls_as_the_fifth_power_of_the_step_and_no_slower_within_steps():
    """Stops fix the steps, as the tolerance is loose. The equation is neither linear nor autonomous."""
    errors, times = [], np.arange(0.0, 20.01, 0.025)
    for step in (0.1, 0.05):
        ticks = 1 + 1e-16 * sympy.floor(time / step)
        model = one_compartment(1, 0, lambda X, ticks=ticks: ticks * X**2 * sympy.cos(time) / 2)
        error = np.abs(run(model, ["X"], times, rtol=1e-2).outputs[0][0] - 1 / (1 + np.sin(times) / 2))
        errors.append([error[::4].max(), error.max()])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 5, atol=0.3)


def test_robertsons_problem():
    A, B, C = Compartment("A", 1), Compartment("B", 0), Compartment("C", 0)
    flows = [Flow(A, B, rate=0.04), Flow(B, A, flux=1e4 * B * C), Flow(B, C, flux=3e7 * B**2)]
    found = run(Model("robertson", [Population("all", [A, B, C])], flows), ["A", "B", "C"], [40, 1e11])
    assert not found.failed
    # At 1e11, the reference solution of the Test Set for IVP Solvers (Mazzia and Magherini 2008).
    wanted = [
        [0.7158270687, 2.083340149701255e-8],
        [9.185534765e-6, 8.333360770334713e-14],
        [0.2841637457, 1 - 2.08e-8],
    ]
    np.testing.assert_allclose(np.array(found.outputs)[:, 0], wanted, rtol=1e-6)


def test_the_dense_output_follows_a_fast_compartment_that_any_step_ends_right_for():
    times = np.linspace(0.1, 30, 200)
    found = run(one_compartment(2, 1e12 * (2 + sympy.sin(time)), lambda X: 1e12 * X), ["X"], times, rtol=1e-6)
    np.testing.assert_allclose(found.outputs[0][0], 2 + np.sin(times), rtol=1e-5)


def test_an_infinite_slope_does_not_hold_a_compartment_at_zero():
    found = run(one_compartment(0, 1, sympy.sqrt), ["X"], [1])
    wanted = solve_ivp(lambda t, x: 1 - np.sqrt(x), (0, 1), [0], rtol=1e-10, atol=1e-13).y[0, -1]
    assert found.outputs[0][0, 0] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_random_models_agree_with_the_explicit_method_in_outputs_and_gradients(seed):
    model = random_model(seed)
    row = {p.name: p.value for p in model.parameters[:3]}
    outputs, times = ["I_h/N_h", Incidence("cases"), Peak("I_v")], np.arange(20.0, 200, 20)
    wanted = batch.prepare(model._system, row, outputs, times, rtol=1e-10).run_with_gradients([list(row.values())])
    found = run(model, outputs, times, row, gradients=True)
    for ours, theirs in zip([*found.outputs, *found.gradients], [*wanted.outputs, *wanted.gradients], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6 * np.abs(theirs).max())


def test_a_stiff_run_with_a_pulse_and_an_event():
    X, Y = Compartment("X", 100), Compartment("Y", 0)
    drain = Death(X, rate=sympy.Piecewise((0.2, X + Y > 30), (0.1, True)), name="out")
    flows = [Flow(X, Y, rate=1e7), Flow(Y, X, rate=1e7), drain, Pulse(X, None, fraction=0.5, times=[2])]
    found = run(Model("fast", [Population("all", [X, Y])], flows), ["X + Y"], [1, 20])
    switch = 10 * np.log(75 / 30)
    np.testing.assert_allclose(found.outputs[0][0], [100 * np.exp(-0.1), 30 * np.exp((switch - 20) / 20)], rtol=1e-6)


def test_stiff_runs_switch_to_it_unasked_and_do_not_depend_on_each_other(monkeypatch):
    model, names, times = load("vl_kashgar"), [f"beta_{i}" for i in range(1, 5)], np.arange(1.0, 14)
    values = np.random.default_rng(1).uniform(size=(9, 4))
    wanted = model.with_values(**dict(zip(names, values[8], strict=True))).simulate(times)[Cumulative("cases")]
    monkeypatch.setattr(batch, "BATCH_SOLVERS", batch.BATCH_SOLVERS[:-1])
    prepared = batch.prepare(model._system, names, [Cumulative("cases")], times)
    found = prepared.run(values)
    assert not found.failed and not prepared.run_with_gradients(values[:1]).failed
    np.testing.assert_allclose(found.outputs[0][8], wanted, rtol=1e-7)
    np.testing.assert_array_equal(prepared.run(values[3:4]).outputs[0][0], found.outputs[0][3])


def test_a_jacobian_that_is_too_large_to_compile_gives_the_same_run_by_columns(monkeypatch):
    def solved():
        model = load("seir").with_values(sigma=1e6, gamma=Seasonal(0.1, 0.3, 30))
        return run(model, ["E", Incidence("cases")], [30, 90], {"beta": 0.4}, gradients=True, rtol=1e-5)

    wanted = solved()
    monkeypatch.setattr(compiled_jacobian, "sparse_jacobian", lambda *_: None)
    found = solved()
    assert not found.failed
    np.testing.assert_allclose(found.outputs, wanted.outputs, rtol=1e-8)
    np.testing.assert_allclose(found.gradients, wanted.gradients, rtol=1e-8)


def test_an_arrow_has_no_fill_in():
    rows = [range(300), *([0] for _ in range(299))]
    assert len(lu_pattern(rows).columns) == 3 * 300 - 2


def test_native_code_reaches_it_after_the_explicit_method():
    prepared = batch.prepare(one_compartment(0, 3e8, lambda X: 1e8 * X)._system, ["X"], ["X"], [5])
    explicit, stiff = prepared.bind(1, False)
    assert explicit.solve() == 1
    for initial in (0, 7):
        stiff.values[:] = initial
        assert stiff.solve() == 0 and stiff.outputs[0, 0, 0] == pytest.approx(3)
