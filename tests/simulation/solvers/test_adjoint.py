import numpy as np
import pytest
import sympy

from compartments import (
    Birth,
    Compartment,
    Cumulative,
    Death,
    Incidence,
    Interpolated,
    Model,
    Parameter,
    Peak,
    Population,
    Pulse,
    Seasonal,
    Steps,
    load,
    time,
)
from compartments.simulation.batch import prepare
from compartments.simulation.solvers import adjoint
from tests.support import random_model

NEVER = np.zeros(1, dtype=bool)


def assert_matches_forward(model, row, outputs, times, rows=3):
    """The gradient of a random weighted sum, against forward sensitivities at a finer tolerance."""
    rng = np.random.default_rng(0)
    values = np.array(list(row.values())) * rng.uniform(0.8, 1, (rows, len(row)))
    exact = prepare(model._system, row, outputs, times, rtol=1e-11)
    exact._prefers_adjoint = False
    wanted = exact.run_with_gradients(values)
    weights = [rng.normal(size=output.shape) / np.abs(output).max() for output in wanted.outputs]
    problem = prepare(model._system, row, outputs, times)._problem
    assert adjoint.supports_adjoint(problem)
    found, gradient = adjoint.weighted_gradients(problem, values, lambda at, _: [w[at] for w in weights], NEVER)
    assert not found.failed
    np.testing.assert_allclose(found.outputs, wanted.outputs, rtol=1e-5, atol=1e-9)
    expected = sum(np.einsum("rt,rtv->rv", *pair) for pair in zip(weights, wanted.gradients, strict=True))
    scale = np.where(values == 0, 1, values)
    np.testing.assert_allclose(gradient * scale, expected * scale, atol=2e-6 * np.abs(expected * scale).max())


def stepped(count):
    levels = [Parameter(f"b{k}", 0.2 + 0.05 * np.sin(k)) for k in range(count)]
    return load("sir").with_values(beta=Steps({3 * k + 3: b for k, b in enumerate(levels)})), levels


@pytest.mark.parametrize("seed", range(3))
def test_random_models(seed):
    model = random_model(seed)
    row = {p.name: p.value for p in model.parameters} | {"I_h": 3}
    outputs = ["I_h/N_h", Incidence("cases"), Cumulative("cases")]
    assert_matches_forward(model, row, outputs, np.arange(0.0, 200, 2.5), rows=10)


def test_through_schedules_pulses_and_initial_formulas():
    row = {"late": 0.2, "swing": 0.3, "share": 0.25, "seed": 4, "top": 0.01}
    late, swing, share, seed, top = (Parameter(name, value) for name, value in row.items())
    model = load("sir").with_values(beta=Steps({20: late}), gamma=Seasonal(0.1, swing, 30), I=seed**2, S=1000 - seed)
    inflow = Parameter("inflow", Interpolated({5: 0, 30: 100 * top, 50: 0.2}))
    shots = Pulse("S", "R", fraction=share, times=[0, 10, 40, 60], name="shots")
    model = model.extend(flows=[shots, Birth("S", flux=inflow)])
    outputs = ["I", "beta*S", Incidence("cases"), Incidence("shots")]
    assert_matches_forward(model, row, outputs, [0, 10, 25, 40, 60])


def test_through_kinks_and_a_branch_that_is_not_real_where_it_is_not_taken():
    X, cap, rate = Compartment("X", 1), Parameter("cap", 3), Parameter("rate", 0.5)
    late = sympy.Piecewise((rate * sympy.sqrt(time - 2), time > 3), (0, True))
    flows = [Birth(X, flux=sympy.Min(X, cap) + late), Death(X, flux=rate * sympy.Abs(X - 2))]
    model = Model("kinks", [Population("all", [X])], flows)
    assert_matches_forward(model, {"cap": 3, "rate": 0.5}, ["X"], [1, 4, 6])


def test_at_an_equilibrium_where_the_state_alone_would_allow_any_step():
    X, inflow, rate = Compartment("X", 2), Parameter("inflow", 4), Parameter("rate", 2)
    model = Model("rest", [Population("all", [X])], [Birth(X, flux=inflow), Death(X, rate=rate)])
    problem = prepare(model._system, ["inflow", "rate"], ["X"], [1, 30])._problem
    found = adjoint.Adjoint().solve(problem, np.array([[4.0, 2]]), True, NEVER)
    np.testing.assert_allclose(found.gradients[0][0], np.outer(1 - np.exp([-2, -60]), [0.5, -1]), rtol=1e-6)


def test_many_values_take_the_adjoint_and_a_run_does_not_depend_on_its_neighbours():
    model, levels = stepped(40)
    values = np.random.default_rng(1).uniform(0.1, 0.4, (11, 40))
    values[4, 0] = -1
    batch = prepare(model._system, levels, [Cumulative("cases")], [130])
    assert isinstance(batch._sensitivity_solvers[0], adjoint.Adjoint)
    found = batch.run_with_gradients(values)
    assert list(found.failed) == [4] and "b0" in found.failed[4]
    np.testing.assert_array_equal(batch.run_with_gradients(values[2:3]).gradients[0][0], found.gradients[0][2])
    centre = model.with_values(**{level.name: value for level, value in zip(levels, values[0], strict=True)})
    shifted = [centre.with_values(b7=values[0, 7] + shift) for shift in (1e-4, -1e-4)]
    up, down = (np.asarray(m.simulate([130])[Cumulative("cases")])[-1] for m in shifted)
    assert found.gradients[0][0, 0, 7] == pytest.approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("output", ["I", Peak("I")])
def test_a_weighted_gradient_is_the_same_by_either_mode(output):
    model, levels = stepped(30)
    values = np.random.default_rng(1).uniform(0.1, 0.4, (3, 30))
    values[1, 0] = -1
    batch = prepare(model._system, levels, [output], np.arange(5.0, 100, 5))
    result, gradient = batch.run_with_weighted_gradient(values, lambda _, outputs: [2 * outputs[0]])
    forward = batch.run_with_gradients(values)
    wanted = (2 * forward.outputs[0][..., None] * forward.gradients[0]).reshape(3, -1, 30).sum(axis=1)
    assert list(result.failed) == [1]
    np.testing.assert_allclose(gradient, wanted, atol=1e-6 * np.nanmax(np.abs(wanted)))


def test_the_gradient_of_an_integral_by_the_knots_of_a_curve():
    """X' = u - X from 0, so the integral of X changes with u(t) by 1 - exp(t - end)."""
    knots, X, cost = [Parameter(f"u{k}", 0) for k in range(41)], Compartment("X"), Compartment("cost")
    u = Parameter("u", Interpolated({k / 4: knot for k, knot in enumerate(knots)}))
    flows = [Birth(X, flux=u), Death(X, rate=1), Birth(cost, flux=X)]
    batch = prepare(Model("control", [Population("all", [X, cost])], flows)._system, knots, ["cost"], [10])
    found, gradient = adjoint.weighted_gradients(batch._problem, np.zeros((1, 41)), lambda *_: [1], NEVER)
    wanted = 0.25 - np.exp(np.arange(1, 40) / 4 - 10) * 8 * (np.cosh(0.25) - 1)
    assert not found.failed
    np.testing.assert_allclose(gradient[0, 1:40], wanted, rtol=1e-6)


def test_a_tape_that_is_too_short_grows(monkeypatch):
    monkeypatch.setattr(adjoint, "_FIRST_TAPE", 1000)
    assert_matches_forward(load("sir"), {"beta": 0.3, "gamma": 0.1}, ["I"], [50, 100])


def test_native_code_gets_the_same_gradient_call_after_call():
    model, levels = stepped(30)
    batch = prepare(model._system, levels, [Incidence("cases")], np.arange(1.0, 100))
    bound = next(batch.bind(1, True))
    for values in np.random.default_rng(1).uniform(0.1, 0.4, (2, 1, 30)):
        bound.values[:] = values
        assert bound.solve() == 0
        bound.reverse.weights[:] = bound.outputs
        assert bound.reverse.call() == 0
        wanted = batch.run_with_weighted_gradient(values, lambda _, outputs: outputs)[1]
        np.testing.assert_allclose(bound.reverse.gradient, wanted, atol=1e-6 * np.abs(wanted).max())
