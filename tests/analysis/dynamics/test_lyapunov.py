import numpy as np
import pytest

from compartments import load
from tests.analysis.examples import build, deaths, numbers_of, right_hand_side, sir_with_births
from tests.support import evaluate, reference, reference_model


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("vl_kashgar", True),
        ("dengue_gedaref", True),
        ("ross_macdonald", True),
        ("siwr_waterborne", True),
        ("vl_south_sudan", False),
        ("vl_gedaref", False),
        ("leaky_vaccine_backward", False),
    ],
)
def test_weights_and_condition(name, shown):
    model, r0 = reference_model(name), reference(name)["r0"]
    result, values = model.lyapunov(), numbers_of(model) | {"R_0": r0}
    infected = [c for c in model.compartments if c.infected]
    weights = np.array([result.weights[c.name] for c in infected])
    F, V = model.next_generation().arrays()
    assert weights @ F @ np.linalg.inv(V) == pytest.approx(r0 * weights, rel=1e-8, abs=0)
    assert [evaluate(result.expr.diff(c), values) for c in infected] == pytest.approx(weights, rel=1e-6, abs=0)
    assert result.shown == shown == (result.counterexample is None)
    if not shown:
        state = np.array(list(result.counterexample.values()))
        mask = np.array([c.infected for c in model.compartments])
        assert (right_hand_side(model)[0](state)[mask] > (F - V) @ state[mask]).any()


def test_what_papers_assume_is_named():
    assert "while every population is at its disease-free size" in str(load("vl_south_sudan").lyapunov())


def test_vaccination_needs_the_smaller_region():
    flows = ">S: L; S>V: p*S; S>I!: b*S*I; I>: g*I; " + deaths("S V I")
    result = build({"N": "S=9 V I*=1"}, flows, L=1, p=0.2, b=0.01, g=0.1, mu=0.1).lyapunov()
    assert result.shown
    assert "S ≤ S*" in str(result)


def test_without_values():
    model = sir_with_births(None, None, None)
    result = model.lyapunov()
    assert (result.expr, result.shown, result.weights) == (model["I"], True, {})
