import random

import pytest
import sympy

from compartments import CompartmentsError
from compartments.display.formulas import text
from compartments.structure.functions import FUNCTIONS
from compartments.structure.names import spelt_out
from compartments.structure.parsing import parse

a, b, c = sympy.symbols("a b c")


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("a + b*c", a + b * c),
        ("a/b/c", a / (b * c)),
        ("a - b - c", a - b - c),
        ("-a^2", -(a**2)),
        ("a**b**c", a ** (b**c)),
        ("a^-1", 1 / a),
        ("1/2", sympy.S.Half),
        ("√(a²·b) − c", sympy.sqrt(a**2 * b) - c),
        ("max(a, b) * EXP(-c)", sympy.Max(a, b) * sympy.exp(-c)),
        ("Heaviside(a, 0) + mod(a, b) + ceil(c)", sympy.Heaviside(a, 0) + sympy.Mod(a, b) + sympy.ceiling(c)),
        ("lambda * I * E", sympy.Symbol("lambda") * sympy.Symbol("I") * sympy.Symbol("E")),
    ],
)
def test_grammar(written, expected):
    assert parse(written, sympy.Symbol) == expected


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("2a", r"Write every product with \*"),
        ("+50%", "percentage as a share"),
        (r"\frac{a}{b}", "LaTeX is not read"),
        ("c = a/b", "only what follows the = sign"),
        ("(0,25*a)", "point for decimals"),
        ("a(b + c)", "a is not a function"),
        ("(a + b", "not closed"),
        ("a +", "not the end"),
        ("", "not the end"),
        ("a.real", "not expected"),
        ("open('notes.txt')", "open is not a function"),
        ("Mod(a)", "takes two arguments"),
        ("Mod(a, 0)", "cannot take these arguments"),
        ("exp(a, b)", "takes one argument"),
        ("a > b", "belongs in a Piecewise"),
        ("Piecewise(a, b > 0)", "pairs of a value and a condition"),
        ("Piecewise((a, b), (0, True))", "compare two values"),
        ("Piecewise((a, b = 0), (0, True))", "compare two values"),
        ("Piecewise((a, (b > 0", "not closed"),
        ("9**9**9", "too large"),
        ("(" * 3000 + "a" + ")" * 3000, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_text_is_refused_and_never_run(written, message):
    with pytest.raises(CompartmentsError, match=message):
        parse(written, sympy.Symbol)


@pytest.mark.parametrize("function", [f for f in FUNCTIONS if f.name != "Piecewise"], ids=lambda f: f.name)
def test_text_takes_every_function_by_every_spelling(function):
    arguments = (a, b)[: function.arguments[1]]
    for spelling in (function.name, *function.spellings):
        assert parse(f"{spelling}({', '.join(map(str, arguments))})", sympy.Symbol) == function.sympy_class(*arguments)


@pytest.mark.parametrize(
    ("written", "condition"),
    [
        ("a > 0", a > 0),
        ("a ≤ b", a <= b),
        ("a == b", sympy.Eq(a, b)),
        ("a != b", sympy.Ne(a, b)),
        ("1 < a <= 2", (a > 1) & (a <= 2)),
        ("(a + b)*2 > c", (a + b) * 2 > c),
        ("(a + b)² > (c)", (a + b) ** 2 > c),
        ("a > 0 or b > 0 and c > 0", (a > 0) | ((b > 0) & (c > 0))),
        ("(a > 0 or b > 0) and not c > 0", ((a > 0) | (b > 0)) & (c <= 0)),
        ("(a > 0) & ~(b > 0)", (a > 0) & (b <= 0)),
        ("not -a > b", -a <= b),
        ("true > not", sympy.Symbol("true") > sympy.Symbol("not")),
    ],
)
def test_conditions(written, condition):
    found = parse(f"Piecewise((a, {written}), (0, True))", sympy.Symbol)
    assert found == sympy.Piecewise((a, condition), (0, True))


@pytest.mark.parametrize("seed", range(25))
def test_printed_text_reads_back_to_the_same_value(seed):
    rng = random.Random(seed)
    point = {symbol: rng.uniform(0.5, 2) for symbol in sympy.symbols("beta_1 mu_h K gamma")}

    def grow(depth):
        if not depth:
            return rng.choice([*point, sympy.Rational(rng.randint(1, 5), 7)])
        x, y = grow(depth - 1), grow(depth - 1)
        return rng.choice([x + y, x - y / 3, x * y, x / (y + 9), x**2, -x, sympy.sqrt(x**2 + 1), sympy.exp(-(x**2))])

    expression = grow(4)
    again = parse(text(expression), lambda name: sympy.Symbol(spelt_out(name)))
    assert float(again.subs(point)) == pytest.approx(float(expression.subs(point)), rel=1e-10)
