import pytest
import sympy

from compartments.algebra.elimination import eliminate
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.substitution import precise_value

x, y, a, b = sympy.symbols("x y a b")


@pytest.mark.parametrize(("root", "other"), [(2, 3), (3, 2)])
def test_the_numbers_pick_the_root_of_a_quadratic(root, other):
    numbers = {x: root, y: other, a: 5, b: 6}
    found = eliminate([x + y - a, x * y - b], [x, y], lambda expression: precise_value(expression, numbers))
    assert sympy.expand(found[x] - (a + (root - other) * sympy.sqrt(a**2 - 4 * b)) / 2) == 0
    assert sympy.expand(found[x] + found[y]) == a


@pytest.mark.parametrize("equation", [x**3 + x - a, x * sympy.exp(x - 1) - a / 2])
def test_what_has_no_short_formula_is_refused(equation):
    with pytest.raises(TooLarge):
        eliminate([equation], [x], lambda expression: precise_value(expression, {x: 1, a: 2}))
