import numpy as np
import pytest
import sympy

from compartments.analysis.equilibria.routh_hurwitz import _conditions
from tests.analysis.examples import build, numbers_of, right_hand_side, sir, sir_with_births
from tests.support import PAPERS, evaluate, reference_model


def check(model, state):
    result, values = state.routh_hurwitz(), numbers_of(model)
    jacobian = right_hand_side(model)[1]([state.values.get(c, 0) for c in model.compartments])
    expected = np.linalg.det(0.37 * np.eye(len(jacobian)) - jacobian)
    assert evaluate(state.characteristic_polynomial(), values | {"lambda": 0.37}) == pytest.approx(expected)
    assert [evaluate(c.expr, values) for c in result.conditions] == pytest.approx([c.value for c in result.conditions])
    assert result.holds == state.stable


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_disease_free_states(name):
    model = reference_model(name)
    check(model, model.disease_free_equilibrium())


@pytest.mark.parametrize("name", ["dengue_gedaref", "leaky_vaccine_backward", "tb_treatment"])
def test_endemic_states(name):
    model = reference_model(name)
    check(model, model.endemic_equilibria()[-1])


@pytest.mark.parametrize("degree", range(2, 9))
def test_the_conditions_hold_exactly_when_the_roots_lie_to_the_left(degree):
    letters = list(sympy.symbols(f"a:{degree}"))
    for shift in (-0.01, 0.01):
        roots = np.array([shift + 1j, shift - 1j, *-np.arange(1.0, degree - 1)])
        assert all(c.holds for _, c in _conditions(letters, letters, roots, True)) == (shift < 0)


def test_a_zero_at_the_threshold_is_a_condition_that_fails():
    assert sir(0.05).disease_free_equilibrium().routh_hurwitz().holds
    assert sir(0.1).disease_free_equilibrium().routh_hurwitz().holds is False


def test_without_values():
    model = sir_with_births(None, None, None)
    result = model.disease_free_equilibrium().routh_hurwitz()
    assert {c.expr for c in result.conditions} == {model["gamma"] + model["mu"] - model["beta"], model["mu"]}
    assert result.holds is None


def test_the_variable_is_no_parameter():
    model = build({"N": "S=9 I*=1"}, "S>I!: a_1*S*I; I>S: lambda*I", **{"a_1": 1, "lambda": 2})
    names = [symbol.name for symbol in model.disease_free_equilibrium().characteristic_polynomial().free_symbols]
    assert len(names) == len(set(names)) == 4
