import numpy as np
import pytest
import sympy

from compartments.equations.complex_step import Tape
from compartments.structure.expressions import FUNCTIONS

x, k = sympy.symbols("x k", real=True)
SPECIAL = {
    sympy.Min: sympy.Min(k * x, 1),
    sympy.Max: sympy.Max(k * x, 1),
    sympy.Mod: sympy.Mod(k * x, 0.9),
    sympy.Abs: abs(k * x - 1),
    sympy.Piecewise: sympy.Piecewise((x**2, (x < 0.5) & (k > 1)), (k * x, (x >= 9) | (k < 0)), (1 / x, True)),
}


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function_that_a_model_may_hold_has_its_value_and_slope(function):
    expression = SPECIAL[function] if function in SPECIAL else function(k * x)
    tape, points = Tape([expression], [x], [k], {}), np.array([0.3, 0.8])
    result = tape.run(tape.bind([1.7]), points[None] + 1e-100j)[0]
    low, value, high = (
        np.array([float(expression.subs({x: p + h, k: 1.7})) for p in points]) for h in (-1e-6, 0, 1e-6)
    )
    assert result.real == pytest.approx(value)
    assert result.imag * 1e100 == pytest.approx((high - low) / 2e-6)
