import re

import pytest
import sympy
from sympy.parsing.sympy_parser import implicit_multiplication, parse_expr, standard_transformations

from compartments.display.diagram.text_metrics import (
    breakable_mathtext,
    mathtext,
    measure_math,
    measure_name,
    with_sums_elided,
)

a, b, c, x, y, z = sympy.symbols("a b c x y z")
LONG = a * x + b * y - c * z + a * b / (x + y) - x * y * z


def read(source):
    """The expression that this LaTeX shows."""
    source = re.sub(r"\\(left|right)\.?|\{\}", "", source).replace(r"\times", "*")
    source = re.sub(r"\\d?frac", "quotient", source).replace("}{", ",").replace("^", "**")
    names = {"quotient": sympy.Lambda((x, y), x / y)}
    rules = (*standard_transformations, implicit_multiplication)
    return parse_expr(source.replace("{", "(").replace("}", ")"), names, rules)


@pytest.mark.parametrize(
    "formula",
    [LONG, -a * LONG, c - LONG * (a - b), LONG / (a * (b + c)), a / LONG - b, LONG**2 * (a + z) / (1 - LONG)],
)
def test_a_formula_broken_into_pieces_still_means_the_same(formula):
    parts = breakable_mathtext(formula, 90)
    assert len(parts) > 1
    assert max(measure_math(part).width for part in parts) < 120
    point = dict(zip((a, b, c, x, y, z), (2, 3, 5, 7, 11, 13), strict=True))
    assert read(" ".join(parts)).subs(point) == formula.subs(point)


def test_a_shortened_sum_shows_that_it_goes_on():
    assert mathtext(with_sums_elided(sympy.Add(a, b, c, x, y, z))) == r"(a + b + \cdots)"


def test_a_name_in_a_script_that_mathematics_lacks_is_set_as_text():
    assert measure_name("S_h").math
    assert not measure_name("אדם").math
