import numpy as np
import pytest
import sympy

from compartments import load
from compartments.errors import AnalysisError
from tests.analysis.r0_models import SEIR, SIR, build, example, mixed_groups
from tests.support import evaluate, reference, reference_model


def test_the_matrices_of_seir():
    model = build(SEIR, "b=0.5 s=0.2 g=0.1", "S => E: b*I/N; E -> I: s; I -> R: g")
    b, s, g = (model[name] for name in "bsg")
    found = model.next_generation()
    assert [c.name for c in found.infected] == ["E", "I"]
    assert sympy.Matrix([[0, b], [0, 0]]) == found.F
    assert sympy.Matrix([[s, 0], [-s, g]]) == found.V
    assert sympy.Matrix([[b / g, b / g], [0, 0]]) == found.K
    assert "K = [ b/g   b/g ]" in str(found)
    assert r"\begin{pmatrix}" in found.latex()


@pytest.mark.parametrize(
    "name", ["vl_gedaref", "tb_treatment", "malaria_chitnis", "erlang_seir_12_stages", "siwr_waterborne"]
)
def test_k_is_f_times_the_inverse_of_v(name):
    spec, found = reference(name), reference_model(name).next_generation()
    values = spec["parameters"] | {
        p["total"]: sum(spec["dfe"][c] for c in p["compartments"]) for p in spec["populations"]
    }
    F, V, K = (
        np.array([[evaluate(e, values) for e in row] for row in M.tolist()]) for M in (found.F, found.V, found.K)
    )
    np.testing.assert_allclose([F, V], found.arrays(), rtol=1e-10)
    np.testing.assert_allclose(K @ V, F, rtol=1e-9, atol=1e-12 * abs(F).max())
    assert abs(np.linalg.eigvals(K)).max() == pytest.approx(spec["r0"], rel=1e-9)


def test_an_absorbing_infected_class_is_left_out_and_said():
    found = example("staged progression with a dead end").next_generation()
    assert [c.name for c in found.infected] == ["I_1", "I_2", "I_3"]
    assert "A: marked infected, but never empties" in str(found)


@pytest.mark.parametrize(
    ("populations", "flows", "message"),
    [
        (SIR, "S -> I: b*I; I -> R: g", "has no Infection"),
        (SEIR, "S => I: 1.5*b*I; S => E: (1 - 1.5)*b*I; E -> I: g; I -> R: g", r"into E .* negative .*\(A1\)"),
        (SIR, "S => I: b*I; I -> R: @g", r"takes from I even when it is empty.*\(A2\)"),
        (SIR, "S => I: b*I; I -> R: g; R -> I: g", r"\(A4\).*If R carries the infection"),
        (SIR, "S => I: b*I + g; I -> R: g", r"Infection\(S, I\) fills I.*\(A4\).*imported"),
        (SIR, "S => I: b*I; I -> R: 0*g", r"I would never empty.*\(A5\)"),
        (SEIR, "S => E: b*I; E -> I: g; I -> E: g/3", r"E and I would never empty.*\(A5\)"),
        (SIR, "S => I: b*sqrt(I); I -> R: g", "no finite slope in I"),
        (SEIR, "S => E: b*I; E -> I: g; I -> R: @g*I/(E + I)", "divides by zero"),
    ],
)
def test_a_condition_that_fails_is_named(populations, flows, message):
    with pytest.raises(AnalysisError, match=message):
        build(populations, "b=0.001 g=0.1", flows).r0()


def test_a_large_model_gives_numbers_and_says_so():
    model, expected = mixed_groups(25)
    r0 = model.r0()
    assert r0.value == pytest.approx(expected, rel=1e-12)
    assert r0.expr is None
    assert "too large" in str(r0)
    assert float(model.next_generation().V[1, 1]) == pytest.approx(0.101)


def test_users_objects_work_in_subs():
    model = load("sir")
    assert model.next_generation().K.subs({model["beta"]: 6, model["gamma"]: 3})[0] == 2
