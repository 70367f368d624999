import numpy as np
import pytest
import sympy

from compartments import (
    Birth,
    Compartment,
    CompartmentsError,
    Cumulative,
    Death,
    Incidence,
    Interpolated,
    Model,
    Parameter,
    Peak,
    PeakTime,
    Population,
    Pulse,
    Seasonal,
    Steps,
    load,
    time,
)
from compartments.simulation.batch import prepare
from tests.support import random_model


def assert_matches_differences(model, row, outputs, times, *, tangents=True, tolerance=1e-5):
    """Each gradient against central differences, on the scale of the greatest that its output has."""
    values = np.array([list(row.values())], dtype=float)
    batch = prepare(model._system, row, outputs, times)
    solved = batch.run_with_gradients(values)
    assert not solved.failed and bool(batch._sensitivity_solvers) == tangents
    exact, shifts = prepare(model._system, row, outputs, times, rtol=1e-12), 3e-5 * np.diag(values[0])
    sides = (exact.run(values + sign * shifts).outputs for sign in (0, 1, -1))
    for output, gradient, middle, up, down in zip(solved.outputs, solved.gradients, *sides, strict=True):
        wanted = (up - down).T / 6e-5
        np.testing.assert_allclose(output[0], middle[0], rtol=1e-6)
        np.testing.assert_allclose(
            gradient[0] * values[0], wanted, rtol=tolerance, atol=tolerance * np.abs(wanted).max()
        )


@pytest.mark.parametrize("seed", range(3))
def test_random_models_for_every_parameter_and_an_initial_value(seed):
    model = random_model(seed)
    row = {p.name: p.value for p in model.parameters} | {"I_h": 3}
    outputs = ["I_h/N_h", Incidence("cases"), Cumulative("cases"), Peak("I_v"), Peak(Incidence("cases"))]
    assert_matches_differences(model, row, outputs, np.arange(20.0, 200, 20))


def test_through_schedules_pulses_and_initial_formulas():
    row = {"late": 0.2, "swing": 0.3, "share": 0.25, "seed": 4, "top": 0.01}
    late, swing, share, seed, top = (Parameter(name, value) for name, value in row.items())
    model = load("sir").with_values(beta=Steps({20: late}), gamma=Seasonal(0.1, swing, 30), I=seed**2, S=1000 - seed)
    inflow = Parameter("inflow", Interpolated({5: 0, 30: 100 * top, 50: 0.2}))
    model = model.extend(flows=[Pulse("S", "R", fraction=share, times=[10, 40], name="shots"), Birth("S", flux=inflow)])
    assert_matches_differences(model, row, ["I", "beta*S", Incidence("cases"), Incidence("shots")], [10, 25, 40, 60])


def test_through_every_smooth_function():
    a, X = Parameter("a", 0.7), Compartment("X", 0.5)
    x = a * X / 4
    smooth = sum(
        f(x) for f in (sympy.exp, sympy.sin, sympy.cos, sympy.tan, sympy.sinh, sympy.cosh, sympy.tanh, sympy.atan)
    )
    rest = sympy.log(1 + x) + sympy.sqrt(x) + X**a + sympy.Abs(X - 1) + sympy.Min(a, X) + sympy.Max(a, x) + 1 / (a + X)
    model = Model("all", [Population("all", [X])], [Birth(X, flux=(smooth + rest) / 9), Death(X, rate=a)])
    assert_matches_differences(model, {"a": 0.7, "X": 0.5}, ["X", "a*sqrt(X)"], [0.5, 1, 2])


def test_a_jump_whose_time_varies():
    day, model = Parameter("day", 20), load("sir")
    by_date = model.with_values(beta=sympy.Piecewise((0.3, time < day), (0.1, True)))
    assert_matches_differences(by_date, {"day": 20, "gamma": 0.1}, ["I"], [30, 60])
    assert_matches_differences(by_date, {"gamma": 0.1}, ["I"], [30, 60])
    by_count = model.extend(flows=[Death("I", rate=sympy.Piecewise((0.3, model["R"] > 50), (0, True)))])
    assert_matches_differences(by_count, {"beta": 0.3}, ["I"], [30, 60], tangents=False, tolerance=1e-4)


def test_the_time_of_a_peak():
    assert_matches_differences(load("sir"), {"beta": 0.3}, [PeakTime("I")], [99], tangents=False, tolerance=1e-3)


def test_a_stiff_run():
    row = {"beta_1": 1e-8, "mu_v": 1e6, "beta_3": 1.3}
    assert_matches_differences(load("vl_kashgar"), row, [Incidence("cases")], [1, 2, 3], tolerance=1e-4)


@pytest.mark.parametrize("outputs", [["I"], ["I", PeakTime("S")]], ids=["tangents", "differences"])
def test_at_a_value_of_zero(outputs):
    runs = load("sir").with_values(S=1e9).simulate_many({"I": [0.0]}, [10], outputs=outputs, gradients=True)
    assert runs.gradient("I", "I")[0, 0] == pytest.approx(np.exp(2), rel=1e-6)


def test_the_public_call_and_its_messages():
    X, rate = Compartment("X", 5), Parameter("rate", 1)
    model = Model("decay", [Population("all", [X])], [Death(X, rate=rate)])
    rates, times = np.linspace(0.1, 2, 3000), np.array([1.0, 2])
    runs = model.simulate_many({"rate": rates}, times, gradients=[X, "rate"])
    np.testing.assert_allclose(runs.gradient(X, rate), -5 * times * np.exp(-rates[:, None] * times), rtol=1e-6)
    np.testing.assert_allclose(runs.gradient(X, X), np.exp(-rates[:, None] * times), rtol=1e-6)
    some = model.simulate_many({"rate": [2.0]}, times, gradients="X")
    np.testing.assert_allclose(some.gradient(X, X)[0], np.exp(-2 * times), rtol=1e-6)
    with pytest.raises(CompartmentsError, match="rate was not among gradients="):
        some.gradient(X, rate)
    with pytest.raises(CompartmentsError, match="did not keep the gradient of 2"):
        some.gradient(2 * X, X)
    with pytest.raises(CompartmentsError, match="gradients=True"):
        model.simulate_many({"rate": [1]}, times).gradient(X, rate)


def test_a_failed_run_has_no_gradient_and_harms_no_other():
    solved = prepare(load("sir")._system, ["beta"], ["I"], [5]).run_with_gradients([[0.3], [-1], [0.3]])
    assert list(solved.failed) == [1] and np.isnan(solved.gradients[0][1]).all()
    assert solved.gradients[0][0] == solved.gradients[0][2] > 0
