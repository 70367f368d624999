import pickle

import numpy as np
import pytest

from compartments import Steps
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.errors import AnalysisError, ModelError, UnknownNameError
from tests.analysis.examples import build, right_hand_side, sir, sir_with_births, sis
from tests.support import REFERENCES, reference, reference_model


def at(model, **state):
    return Equilibrium(model._system, state, state)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_disease_free_state_is_stable_exactly_below_the_threshold(name):
    assert at(reference_model(name), **reference(name)["dfe"]).stable == (reference(name)["r0"] < 1)


@pytest.mark.parametrize("name", ["tb_treatment", "ross_macdonald"])
def test_eigenvalues_are_those_of_sympys_jacobian(name):
    model, state = reference_model(name), dict(reference(name)["endemic"][0])
    del state["stable"]
    expected = np.linalg.eigvals(right_hand_side(model)[1]([state[c.name] for c in model.compartments]))
    assert at(model, **state).eigenvalues == pytest.approx(np.sort(expected)[::-1], abs=1e-12)


def test_a_line_of_equilibria_is_stable_and_says_so():
    state = at(sir(0.05), S=1000, I=0, R=0)
    assert list(state.eigenvalues) == pytest.approx([0, 0, -0.05], abs=0)
    assert state.stable is True
    assert "line of equilibria" in str(state)


def test_a_line_along_which_nothing_is_conserved():
    model = build({"N": "S=5 I* R=5"}, "S>I!: b*S*I; I>R: g*I; I>: g*I**2; >S: g*I*R; R>: g*I*R", b=0.01, g=0.1)
    assert at(model, S=5, I=0, R=5).stable
    assert not at(model, S=20, I=0, R=5).stable


@pytest.mark.parametrize("model", [sir(0.1), sir_with_births(0.11)])
def test_at_the_threshold_stability_is_refused(model):
    state = at(model, S=1000, I=0, R=0)
    with pytest.raises(AnalysisError, match="cannot decide"):
        _ = state.stable
    assert "edge of stability" in str(state)


def test_a_centre_and_a_double_root_are_not_called_stable():
    cycles = build({"N": "S=1 I*=1"}, ">S: a*S; S>I!: b*S*I; I>: g*I", a=1, b=0.5, g=2)
    pinched = build({"N": "S=1 I*"}, ">S: a*S; S>: 2*a*S**2; >S: a*S**3; S>I!: S*I; I>: 2*I", a=1)
    for state in (at(cycles, S=4, I=2), at(pinched, S=1, I=0)):
        with pytest.raises(AnalysisError, match="cannot decide"):
            _ = state.stable


def test_no_eigenvalues_without_a_derivative_values_or_constant_rates():
    root = build({"N": "S=99 I*=1"}, "S>I!: b*S*sqrt(I); I>S: g*I", b=0.1, g=1)
    with pytest.raises(AnalysisError, match="no usable derivative by I"):
        _ = at(root, S=100, I=0).eigenvalues
    with pytest.raises(ModelError, match="needs a value for beta"):
        _ = at(sis(None), S=1000, I=0).stable
    changing = at(sis().with_values(beta=Steps({0: 0.3, 9: 0.1})), S=1000, I=0)
    with pytest.raises(AnalysisError, match=r"beta does. Fix it with model.with_values\(beta="):
        _ = changing.stable
    assert str(changing).startswith("Disease-free equilibrium\n")


def test_keys_printing_and_pickling():
    model = sis()
    state = pickle.loads(pickle.dumps(Equilibrium(model._system, {"S": 1000, "I": 0}, {"S": 1000, "I": 0})))
    assert state.values[model["S"]] == state.values.get(model["S"]) == 1000
    assert str(state) == "Disease-free equilibrium, unstable\n  S = 1000\n  I = 0"
    assert "{S}^* &= 1000" in state.latex()
    with pytest.raises(UnknownNameError, match="Did you mean 'S'"):
        state.values["s"]


def test_notes_stay_text_in_a_notebook():
    page = Equilibrium(sis()._system, {"S": 1, "I": 0}, {}, notes=["<b>$x$ & *y*"])._repr_markdown_()
    assert not set("$*") & set(page.split("$$")[-1])
    assert "<b>" not in page
