import numpy as np
import pytest
import sympy

from compartments import CompartmentsWarning, Flow, Steps, load
from compartments.analysis.equilibria import jacobian_entries
from compartments.errors import AnalysisError, ModelError
from tests.analysis.examples import build, numbers_of, right_hand_side, sir, sis
from tests.support import evaluate, random_model, reference_model


def numbers(matrix, values):
    return np.array([[evaluate(entry, values) for entry in row] for row in matrix.tolist()])


def test_totals_are_differentiated_too():
    model = random_model(1)
    expected = right_hand_side(model)[1]([c.initial for c in model.compartments])
    state = {c.name: c.initial for c in model.compartments}
    assert numbers(model.jacobian(), numbers_of(model) | state) == pytest.approx(expected, abs=1e-14)
    assert numbers(model.jacobian(state), numbers_of(model)) == pytest.approx(expected, abs=1e-14)


def test_at_an_equilibrium_parameters_stay_symbols():
    model = sir()
    beta, gamma = model["beta"], model["gamma"]
    assert model.jacobian(model.disease_free_equilibrium()).tolist() == [
        [0, -beta, 0],
        [0, beta - gamma, 0],
        [0, gamma, 0],
    ]
    assert model.jacobian({"I": 0, "R": 0})[1, 1] == beta - gamma


def test_a_closed_total_keeps_its_name():
    model = reference_model("ross_macdonald")
    entry = model.jacobian(model.endemic_equilibria()[0])[3, 2]
    assert evaluate(entry, numbers_of(model)) == pytest.approx(model["a"].value * model["c"].value * 9 / 11)


def test_kinks_are_differentiated_as_real_functions():
    model = build({"N": "S=9 I*=1"}, "S>I!: b*S*I; I>S: g*min(I, 5) + abs(I - 3)", b=1, g=2)
    assert model.jacobian({"S": 0, "I": 1})[1, 1] == 1 - model["g"]
    assert not model.jacobian().has(sympy.re, sympy.Derivative)


HALF_OF_I = {
    "Piecewise": lambda x: sympy.Piecewise((x / 2, x > 0), (0, True)),
    "Max": lambda x: sympy.Max(x / 2, 0),
    "Min": lambda x: sympy.Min(x / 2, x),
    "Abs": lambda x: sympy.Abs(x) / 2,
    "Heaviside": lambda x: x * sympy.Heaviside(x) / 2,
    "sign": lambda x: x * sympy.sign(x) / 2,
    "ceiling": lambda x: x * sympy.ceiling(x / 10**6) / 2,
}


@pytest.mark.parametrize("kink", HALF_OF_I)
def test_r0_stability_and_the_jacobian_agree_at_a_kink(kink):
    plain = load("sir")
    model = plain.extend(flows=[Flow("I", "R", flux=HALF_OF_I[kink](plain["I"]))])
    state, growth = model.disease_free_equilibrium(), model["beta"] - model["gamma"] - sympy.S.Half
    assert model.r0().value == pytest.approx(0.5)
    assert state.stable
    assert state.eigenvalues[-1] == pytest.approx(-0.3)
    for at in (state, {"S": 1000, "I": 0, "R": 0}, {"I": 0, "R": 0}):
        assert sympy.expand(model.jacobian(at)[1, 1] - growth) == 0
    assert [sympy.expand(c.expr + growth) for c in state.routh_hurwitz().conditions] == [0]


@pytest.mark.parametrize("flux", ["max(g*I, 0)", "max(g*I*S/N, 0)", "Piecewise((g*I, I > 0), (0, True))"])
def test_a_kink_at_no_infection_needs_no_values(flux):
    model = build({"N": "S=9 I*=1"}, f"S>I!: b*S*I/N; I>S: {flux}", b=None, g=None)
    assert model.jacobian(model.disease_free_equilibrium())[1, 1] == model["b"] - model["g"]


def test_a_kink_that_the_state_does_not_decide_stays():
    model = build({"N": "S=9 I*=1"}, "S>I!: S*I; I>S: min(I, K)", K=None)
    for each in (model, model.with_values(K=Steps({0: 1, 5: 9}))):
        entry = each.jacobian({"S": 0, "I": 3})[1, 1]
        assert [entry.subs(each["K"], capacity) for capacity in (1, 9)] == [0, -1]
    entry = model.with_values(K=2).jacobian({"S": 0})[1, 1]
    assert [evaluate(entry, {"K": 2, "I": level}) for level in (3, 1)] == [0, -1]


def test_bad_states_are_refused():
    with pytest.raises(AnalysisError, match="divides by zero"):
        sis().jacobian({"S": 0, "I": 0})
    with pytest.raises(ModelError, match="must be one equilibrium"):
        sis().jacobian([1000, 0])
    with pytest.raises(ModelError, match="beta is a parameter, not a compartment"):
        sis().jacobian({"beta": 1})


def test_past_the_budget_it_is_given_in_numbers(monkeypatch):
    monkeypatch.setattr(jacobian_entries, "_MOST_WORK", 3)
    with pytest.warns(CompartmentsWarning, match="given in numbers"):
        matrix = sis().jacobian({"S": 1000, "I": 0})
    assert np.array(matrix, float) == pytest.approx(np.array([[0, -0.2], [0, 0.2]]))
    with pytest.raises(AnalysisError, match="give at= an equilibrium"):
        sis().jacobian()
