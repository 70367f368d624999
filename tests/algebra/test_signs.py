import itertools

import pytest
import sympy

from compartments import load
from compartments.algebra.signs import SignProver
from compartments.model import system_of
from compartments.structure.functions import FUNCTIONS

SIR = load("sir")
S, I = SIR["S"], SIR["I"]
# What is proved for an argument that is never negative, never positive, and of either sign
EXPECTED = {
    **dict.fromkeys(["exp", "cosh", "Abs", "Heaviside"], (1, 1, 1)),
    **dict.fromkeys(["sinh", "tanh", "atan", "sign", "floor", "ceiling", "Mod", "Piecewise"], (1, -1, None)),
    **dict.fromkeys(["sin", "cos", "tan"], (None, None, None)),
    "log": (1, -1, None),
    "Min": (1, -1, None),
    "Max": (1, 1, 1),
}


def call_of(row, x):
    arguments = {
        "log": [(1 + S + I) / (1 + S + I - x)],
        "Min": [x, S],
        "Max": [x, S],
        "Mod": [S - 2, x],
        "Piecewise": [(x, S > 1), (0, True)],
    }
    return row.sympy_class(*arguments.get(row.name, [x]))


@pytest.mark.parametrize("row", FUNCTIONS, ids=lambda row: row.name)
def test_every_function_has_a_rule_that_its_values_bear_out(row):
    for x, expected in zip((I, -I, S - I), EXPECTED[row.name], strict=True):
        call, prover = call_of(row, x), SignProver(system_of(SIR))
        assert prover.of(call) == expected
        assert not prover.assumed
        values = [float(call.subs({S: s, I: i})) for s, i in itertools.permutations([0.3, 1.7, 4.1, 9.2], 2)]
        if expected is None:
            assert min(values) < 0 < max(values)
        else:
            assert all(expected * value >= 0 for value in values)


def test_a_step_that_is_negative_at_zero_has_no_sign():
    assert SignProver(system_of(SIR)).of(sympy.Heaviside(I, -1)) is None


def test_a_sign_taken_from_the_values_is_reported():
    prover = SignProver(system_of(SIR))
    assert prover.of((SIR["gamma"] - SIR["beta"]) * I) == -1
    assert prover.remarks() == ["This takes β - γ ≥ 0, as at the model's values."]
