import numpy as np
import pytest
import sympy

from compartments import CompartmentsWarning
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
