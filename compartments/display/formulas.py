"""Expressions as an author would write them, in Unicode text and in LaTeX."""

import re
from collections.abc import Container
from functools import lru_cache

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from compartments.structure.names import GREEK, latex_name, unicode_name
from compartments.structure.symbols import Compartment, Derived, Time, Total

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_ESCAPES = {character: rf"\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    **{letter: rf"\ensuremath{{\{word}}}" for word, letter in GREEK.items()},
}


def text(expression: sympy.Basic) -> str:
    """One line of Unicode, such as sqrt(a²·b / (γ·μ_h)). `structure.parsing` reads it back."""
    return _Text().doprint(expression)


def latex(expression: sympy.Basic) -> str:
    """LaTeX for mathematics mode, without delimiters."""
    return _Latex().doprint(expression)


def escape_latex(words: str) -> str:
    """A user's words, safe in LaTeX's text mode."""
    return "".join(_ESCAPES.get(character, character) for character in words)


def number(value: float, digits: int = 4) -> str:
    """A number for a reader: 1.777, 5,000,000 or 1.39e-04."""
    if 10**digits <= abs(value) < 1e10:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def latex_number(value: float, digits: int = 4) -> str:
    """`number`, for mathematics mode."""
    return _scientific(number(value, digits).replace(",", "{,}"))


def _scientific(written: str) -> str:
    mantissa, _, exponent = written.partition("e")
    if not exponent:
        return written.replace("inf", r"\infty")
    return ("" if mantissa == "1" else rf"{mantissa} \times ") + f"10^{{{int(exponent)}}}"


@lru_cache(maxsize=4096)
def _factor_order(factor: sympy.Expr) -> tuple[int, int, bool, bool, str]:
    """Numbers, then what is constant, then the state: β·(1 - α)·S·I / N."""
    base = factor.base if factor.is_Pow and factor.exp.is_Integer else factor
    if base.is_number:
        return 0, 0, False, False, str(base)
    group = 3 if base.has(Compartment, Total) else 2 if base.has(Derived, Time) else 1
    shape = 0 if base.is_Symbol else 1 if base.is_Add else 2
    name = base.name if base.is_Symbol else str(base)
    late = isinstance(base, Total) or bool(getattr(base, "infected", False))
    return group, shape, late, name[0].isupper(), name


def as_fraction(product: sympy.Expr) -> tuple[bool, list[sympy.Expr], list[sympy.Expr]]:
    """Whether a product is negative, and its factors above and below the line."""
    negative, above, below = False, [], []
    for factor in sympy.Mul.make_args(product):
        if factor.is_Number and factor.is_negative:
            negative, factor = not negative, -factor
        if factor.is_Rational:
            if factor.p != 1:
                above.append(sympy.Integer(factor.p))
            if factor.q != 1:
                below.append(sympy.Integer(factor.q))
        elif factor.is_Pow and factor.exp.is_Number and factor.exp.is_negative:
            below.append(factor.base if factor.exp == -1 else sympy.Pow(factor.base, -factor.exp, evaluate=False))
        elif not (factor.is_Float and float(factor) == 1):
            above.append(factor)
    return negative, sorted(above, key=_factor_order), sorted(below, key=_factor_order)


def signed_terms(expression: sympy.Expr) -> list[tuple[bool, sympy.Expr]]:
    """The terms of a sum as (is subtracted, size), with those that are added first."""
    terms = []
    for term in sympy.Add.make_args(expression):
        coefficient, rest = term.as_coeff_Mul()
        if coefficient.is_negative:
            factors = [] if coefficient == -1 else [-coefficient]
            if rest != 1:
                factors += sympy.Mul.make_args(rest)
            term = sympy.Mul(*factors, evaluate=False)
        terms.append((bool(coefficient.is_negative), term))
    return sorted(terms, key=lambda t: (t[0], sorted(map(_factor_order, sympy.Mul.make_args(t[1])))))


def joined(terms: list[tuple[bool, str]]) -> list[str]:
    """Written terms, each with its sign before it: ["a", "- b", "+ c"]."""
    if not terms:
        return ["0"]
    return [_signed(*terms[0]), *(f"- {term}" if minus else f"+ {term}" for minus, term in terms[1:])]


def _signed(negative: bool, written: str) -> str:
    return f"-{written}" if negative else written


def latex_terms(expression: sympy.Expr) -> list[str]:
    """The terms of a sum with their signs, between which a line may break."""
    return joined([(minus, latex(term)) for minus, term in signed_terms(expression)])


def unused_symbol(name: str, taken: Container[str]) -> sympy.Symbol:
    """A plain symbol called `name`, or by a variant of it if the model has that name already."""
    while name in taken:
        name = f"{name[0]}{name}" if len(name.partition("_")[0]) < 3 else f"{name}_0"
    return sympy.Symbol(name)


class _Text(StrPrinter):
    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        return unicode_name(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Float(self, value: sympy.Float) -> str:
        return f"{float(value):.12g}"

    def _print_Pi(self, _: sympy.Expr) -> str:
        return "π"

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"

    def _factor(self, factor: sympy.Expr) -> str:
        return f"({self._print(factor)})" if factor.is_Add or factor.is_Mul else self._print(factor)

    def _print_Add(self, expression: sympy.Expr, order: str | None = None) -> str:
        terms = signed_terms(expression)
        return " ".join(joined([(minus, self._factor(t) if t.is_Add else self._print(t)) for minus, t in terms]))

    def _print_Mul(self, product: sympy.Expr) -> str:
        negative, above, below = as_fraction(product)
        top, bottom = ("·".join(map(self._factor, side)) for side in (above, below))
        if below:
            line = "/" if len(below) == 1 and not below[0].is_Add else " / "
            top = f"{top or 1}{line}" + (f"({bottom})" if len(below) > 1 else bottom)
        return _signed(negative, top or "1")

    def _print_Pow(self, power: sympy.Expr, rational: bool = False) -> str:
        base, exponent = power.args
        if exponent.is_Number and exponent.is_negative:
            return self._print_Mul(power)
        if exponent == sympy.S.Half:
            return f"sqrt({self._print(base)})"
        simple = base.is_Symbol or base.is_Function or (base.is_Integer and base >= 0)
        written = self._print(base) if simple else f"({self._print(base)})"
        if exponent.is_Integer:
            return written + str(exponent).translate(_SUPERSCRIPTS)
        bare = exponent.is_Symbol or exponent.is_Float
        return f"{written}^{self._print(exponent)}" if bare else f"{written}^({self._print(exponent)})"

    def _print_LatticeOp(self, call: sympy.Expr) -> str:
        return f"{type(call).__name__.lower()}({', '.join(sorted(map(self._print, call.args)))})"

    _print_Abs = _print_LatticeOp

    def _print_Integral(self, integral: sympy.Integral) -> str:
        variable, low, high = map(self._print, integral.limits[0])
        return f"∫[{low}, {high}] {self._factor(integral.function)} d{variable}"

    def _print_Piecewise(self, pieces: sympy.Expr) -> str:
        cases = [f"{self._print(value)} if {self._print(condition)}" for value, condition in pieces.args[:-1]]
        return f"{{{', '.join(cases)}, else {self._print(pieces.args[-1].expr)}}}"


class _Latex(LatexPrinter):
    def __init__(self) -> None:
        super().__init__({"mat_delim": "(", "mat_str": "matrix"})
        self._factors: dict[sympy.Expr, str] = {}

    def _factor(self, factor: sympy.Expr) -> str:
        """Cached, since a product looks at each factor twice, which would double the work at each level of nesting."""
        if factor not in self._factors:
            self._factors[factor] = self._print(factor)
        return self._factors[factor]

    def _print_Heaviside(self, step: sympy.Expr, exp: str | None = None) -> str:
        return rf"\mathrm{{H}}{self._bracketed(step.args[0])}"  # SymPy's θ is a common name for a parameter

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return latex_name(symbol.name)

    def _print_Float(self, value: sympy.Float) -> str:
        return _scientific(f"{float(value):.12g}")

    def _bracketed(self, expression: sympy.Expr) -> str:
        return rf"\left({self._factor(expression)}\right)"

    def _print_Add(self, expression: sympy.Expr, order: str | None = None) -> str:
        terms = signed_terms(expression)
        return " ".join(joined([(minus, self._bracketed(t) if t.is_Add else self._print(t)) for minus, t in terms]))

    def _side(self, factors: list[sympy.Expr], alone: bool) -> str:
        written = ""
        for factor in factors:
            part = self._bracketed(factor) if (factor.is_Add or factor.is_Mul) and not alone else self._factor(factor)
            wordy = part.startswith((r"\mathrm", r"\text")) or re.search(r"\\(mathrm|text)\{[^{}]*\}$", written)
            gap = r" \cdot " if part[0].isdigit() else r"\," if wordy else " "
            written += gap + part if written else part
        return written or "1"

    def _print_Mul(self, product: sympy.Expr) -> str:
        negative, above, below = as_fraction(product)
        if not below:
            return _signed(negative, self._side(above, False))
        # A factor that is tall itself reads better beside the fraction than inside it.
        tall = [factor for factor in above if r"\frac" in self._factor(factor)]
        above = [factor for factor in above if factor not in tall]
        written = rf"\frac{{{self._side(above, len(above) == 1)}}}{{{self._side(below, len(below) == 1)}}}"
        return _signed(negative, written) + (f" {self._side(tall, False)}" if tall else "")

    def _print_Pow(self, power: sympy.Expr) -> str:
        base, exponent = power.args
        if exponent.is_Number and exponent.is_negative:
            return self._print_Mul(power)
        if exponent.is_Rational and exponent.p == 1 and exponent.q > 1:
            degree = "" if exponent.q == 2 else f"[{exponent.q}]"
            return rf"\sqrt{degree}{{{self._print(base)}}}"
        simple = base.is_Symbol or (base.is_Integer and base >= 0)
        return f"{self._print(base) if simple else self._bracketed(base)}^{{{self._print(exponent)}}}"
