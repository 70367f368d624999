"""Measures text and mathematics as Matplotlib will set them, and breaks what is too long into lines."""

import re
import textwrap
from collections.abc import Iterable
from functools import cache, lru_cache, reduce
from typing import Any

import sympy
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

from compartments.display.diagram.shapes import Words
from compartments.display.formulas import joined, latex, signed_terms
from compartments.structure.names import latex_name

RATE_SIZE = 10.0
NOTE_SIZE = 8.0
# DejaVu ships with Matplotlib. The others, where installed, supply the scripts that it lacks.
_FAMILIES = ("DejaVu Sans", "Microsoft YaHei", "Nirmala UI", "Ebrima", "Arial Unicode MS", "Noto Sans CJK JP")
_SHORT_BRACKETS = re.compile(r"\\left\(((?:(?!\\left|\\right|\\frac).)*)\\right\)")


@cache
def font(size: float, bold: bool) -> FontProperties:
    """The font, whatever the user's rcParams say. Computer Modern gives mathematics the size that it has in TikZ."""
    installed = {entry.name for entry in fontManager.ttflist}
    families = [family for family in _FAMILIES if family in installed]
    upright: Any = dict.fromkeys(("style", "variant", "stretch"), "normal")
    weight = "bold" if bold else "normal"
    return FontProperties(family=families, weight=weight, size=size, math_fontfamily="cm", **upright)


def words(text: str, size: float = NOTE_SIZE, *, bold: bool = False) -> Words:
    """Plain text, on one line."""
    return _measured(" ".join("".join(c if c.isprintable() else " " for c in text).split()), False, size, bold)


def maths(source: str, size: float = RATE_SIZE) -> Words:
    """LaTeX mathematics."""
    return _measured(source, True, size, False)


def is_settable(names: Iterable[object]) -> bool:
    """Whether the fonts for mathematics have these names' letters. They end with Cyrillic."""
    return all(letter <= "\u04ff" or letter in "₀₁₂₃₄₅₆₇₈₉" for name in names for letter in str(name))


def named(name: str, size: float = RATE_SIZE) -> Words:
    """A symbol's name."""
    return maths(latex_name(name), size) if is_settable([name]) else words(name, 0.9 * size)


@lru_cache(maxsize=4096)
def _measured(source: str, math: bool, size: float, bold: bool) -> Words:
    written = f"${source}$" if math else source
    width, height, descent = text_to_path.get_text_width_height_descent(written, font(size, bold), math)
    return Words(source, math, size, bold, width, max(height - descent, 0.72 * size), max(descent, 0.22 * size))


def wrapped(text: str, width: float, size: float = NOTE_SIZE, *, bold: bool = False) -> list[Words]:
    """Plain text in lines of about `width`."""
    whole = words(text, size, bold=bold)
    if whole.width <= width:
        return [whole]
    lines = textwrap.wrap(whole.source, max(1, int(0.95 * len(whole.source) * width / whole.width)))
    return [words(line, size, bold=bold) for line in lines]


def written(expression: sympy.Expr) -> str:
    """LaTeX that both Matplotlib and pdflatex read, with fractions at full size."""
    expression = expression.replace(lambda part: isinstance(part, sympy.Piecewise | sympy.Mod), _Inline.of)
    source, depth, result, changed = latex(expression), 0, [], 1
    while changed:  # Matplotlib shrinks stretchy brackets round a short formula
        source, changed = _SHORT_BRACKETS.subn(r"(\1)", source)
    if r"\frac" not in source:
        source = re.sub(r"\\(left|right)(?![a-z])", "", source)
    for position, character in enumerate(source):
        depth += (character == "{") - (character == "}")
        result.append("\\d" if depth == 0 and source.startswith(r"\frac", position) else character)
    return "".join(result)


class _Inline(sympy.Function):
    """Stands in for a shortened sum, and for what SymPy writes with commands that Matplotlib lacks: cases and bmod."""

    @classmethod
    def of(cls, part: Any) -> sympy.Expr:
        if isinstance(part, sympy.Mod):
            return cls(sympy.Dummy(rf"\mathrm{{mod}}\left({latex(part.args[0])}, {latex(part.args[1])}\right)"))
        if part.is_Add:
            terms = joined([(minus, latex(term)) for minus, term in signed_terms(part)[:2]])
            return cls(sympy.Dummy(rf"\left({' '.join(terms)} + \cdots\right)"))
        cases = [rf"{latex(value)}\ \mathrm{{if}}\ {latex(condition)},\ " for value, condition in part.args[:-1]]
        return cls(sympy.Dummy(rf"\left\{{{''.join(cases)}\mathrm{{else}}\ {latex(part.args[-1].expr)}\right\}}"))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return self.args[0].name + (f"^{{{exp}}}" if exp else "")


def shortened(expression: sympy.Expr) -> sympy.Expr:
    """`expression`, with each long sum cut to its first terms and an ellipsis."""
    return expression.replace(lambda part: part.is_Add and len(part.args) > 5, _Inline.of)


def size_of(expression: sympy.Expr) -> int:
    """How many symbols and numbers a formula shows: a quick guide to its length, where measuring is slow."""
    return sum(not part.args for part in sympy.preorder_traversal(expression))


def pieces(expression: sympy.Expr, width: float) -> list[str]:
    """A formula as pieces of LaTeX between which a line may break. Each fits `width` if it can be made to."""
    if size_of(expression) <= 40 and maths(written(expression)).width <= width:
        return [written(expression)]

    def bracketed(part: sympy.Expr, needed: bool = True) -> list[str]:
        inner = pieces(part, width - 20)
        if needed and len(inner) == 1 and "frac{" in inner[0]:
            return [rf"\left({inner[0]}\right)"]
        if needed:
            inner[0] = rf"\left({inner[0]}\right." if "frac{" in inner[0] else f"({inner[0]}"
            inner[-1] = rf"\left.{inner[-1]}\right)" if "frac{" in inner[-1] else f"{inner[-1]})"
        return inner

    def times(left: list[str], right: list[str]) -> list[str]:
        return [*left, rf"{{}} \times {right[0]}", *right[1:]]

    if expression.is_Add:
        result: list[str] = []
        for minus, term in signed_terms(expression):
            first, *rest = bracketed(term, term.is_Add)
            result += ["{} " + joined([(False, "")] * bool(result) + [(minus, first)])[-1], *rest]
        return result
    sums = [factor for factor in expression.args if expression.is_Mul and factor.is_Add]
    if sums:  # its longest sum may be all that keeps a product off one line
        longest = max(sums, key=size_of)
        others = pieces(sympy.Mul(*(factor for factor in expression.args if factor != longest)), width)
        if len(others) == 1 and (len(expression.args) > 2 or len(sums) == 1):
            return times(others, bracketed(longest))
    above, below = sympy.fraction(expression, exact=True)
    if below != 1:
        first, *rest = bracketed(below, not below.is_Atom)
        return [*bracketed(above, above.is_Add), "/ " + first, *rest]
    if expression.is_Mul:
        factors = sorted(expression.args, key=lambda factor: (not factor.is_Number, size_of(factor)))
        return reduce(times, (bracketed(factor, factor.is_Add) for factor in factors))
    if expression.is_Pow:
        return [*bracketed(expression.base), f"{{}}^{{{latex(expression.exp)}}}"]
    if isinstance(expression, sympy.exp | sympy.log):
        return [rf"\{type(expression).__name__}", *bracketed(expression.args[0])]
    return [written(expression)]
