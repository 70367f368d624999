"""Measures text and mathematics as Matplotlib will set them, and breaks what is too long into lines."""

import re
import textwrap
from collections.abc import Iterable
from functools import cache, lru_cache, reduce
from typing import Any

import sympy
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

from compartments.display.diagram.shapes import MeasuredText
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


def measure_text(source: str, size: float = NOTE_SIZE, *, bold: bool = False) -> MeasuredText:
    """Plain text, on one line."""
    return _measured(" ".join("".join(c if c.isprintable() else " " for c in source).split()), False, size, bold)


def measure_math(source: str, size: float = RATE_SIZE) -> MeasuredText:
    """LaTeX mathematics."""
    return _measured(source, True, size, False)


def has_math_glyphs(names: Iterable[object]) -> bool:
    """Whether the fonts for mathematics have these names' letters. They end with Cyrillic."""
    return all(letter <= "\u04ff" or letter in "₀₁₂₃₄₅₆₇₈₉" for name in names for letter in str(name))


def measure_name(name: str, size: float = RATE_SIZE) -> MeasuredText:
    """A symbol's name."""
    return measure_math(latex_name(name), size) if has_math_glyphs([name]) else measure_text(name, 0.9 * size)


@lru_cache(maxsize=4096)
def _measured(source: str, math: bool, size: float, bold: bool) -> MeasuredText:
    written = f"${source}$" if math else source
    width, height, descent = text_to_path.get_text_width_height_descent(written, font(size, bold), math)
    return MeasuredText(source, math, size, bold, width, max(height - descent, 0.72 * size), max(descent, 0.22 * size))


def measure_lines(text: str, width: float, size: float = NOTE_SIZE, *, bold: bool = False) -> list[MeasuredText]:
    """Plain text in lines of about `width`."""
    whole = measure_text(text, size, bold=bold)
    if whole.width <= width:
        return [whole]
    lines = textwrap.wrap(whole.source, max(1, int(0.95 * len(whole.source) * width / whole.width)))
    return [measure_text(line, size, bold=bold) for line in lines]


def mathtext(expression: sympy.Expr) -> str:
    """LaTeX that both Matplotlib and pdflatex read, with fractions at full size."""
    expression = expression.replace(lambda part: isinstance(part, sympy.Piecewise | sympy.Mod), _Inline.of)
    source, depth, result, changed = latex(expression), 0, [], 1
    while changed:  # Matplotlib shrinks stretchy brackets round a short formula
        source, changed = _SHORT_BRACKETS.subn(r"(\1)", source)
    if r"\frac" not in source:
        source = re.sub(r"\\(left|right)(?![a-z])", "", source)
    for position, character in enumerate(source):
        depth += {"{": 1, "}": -1}.get(character, 0)
        result.append("\\d" if depth == 0 and source.startswith(r"\frac", position) else character)
    return "".join(result)


class _Inline(sympy.Function):
    """Stands in for a shortened sum, and for what SymPy writes with commands that Matplotlib lacks: cases and bmod."""

    @classmethod
    def of(cls, part: sympy.Expr) -> sympy.Expr:
        if isinstance(part, sympy.Mod):
            return cls(sympy.Dummy(rf"\mathrm{{mod}}\left({latex(part.args[0])}, {latex(part.args[1])}\right)"))
        if part.is_Add:
            terms = joined([(minus, latex(term)) for minus, term in signed_terms(part)[:2]])
            return cls(sympy.Dummy(rf"\left({' '.join(terms)} + \cdots\right)"))
        cases = [rf"{latex(value)}\ \mathrm{{if}}\ {latex(condition)},\ " for value, condition in part.args[:-1]]
        return cls(sympy.Dummy(rf"\left\{{{''.join(cases)}\mathrm{{else}}\ {latex(part.args[-1].expr)}\right\}}"))

    def _latex(self, printer: object, exp: str | None = None) -> str:
        return self.args[0].name + (f"^{{{exp}}}" if exp else "")


def with_sums_elided(expression: sympy.Expr) -> sympy.Expr:
    """`expression`, with each long sum cut to its first terms and an ellipsis."""
    return expression.replace(lambda part: part.is_Add and len(part.args) > 5, _Inline.of)


def leaf_count(expression: sympy.Expr) -> int:
    """How many symbols and numbers a formula shows: a quick guide to its length, where measuring is slow."""
    return sum(not part.args for part in sympy.preorder_traversal(expression))


def breakable_mathtext(expression: sympy.Expr, width: float) -> list[str]:
    """A formula as pieces of LaTeX between which a line may break. Each fits `width` if it can be made to."""
    if leaf_count(expression) <= 40 and measure_math(mathtext(expression)).width <= width:
        return [mathtext(expression)]

    def bracketed(part: sympy.Expr, needed: bool = True) -> list[str]:
        inner = breakable_mathtext(part, width - 20)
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
            sign = ("- " if minus else "+ ") if result else "-" if minus else ""
            result += ["{} " + sign + first, *rest]
        return result
    sums = [factor for factor in expression.args if expression.is_Mul and factor.is_Add]
    if sums:  # its longest sum may be all that keeps a product off one line
        longest = max(sums, key=leaf_count)
        others = breakable_mathtext(sympy.Mul(*(factor for factor in expression.args if factor != longest)), width)
        if len(others) == 1 and (len(expression.args) > 2 or len(sums) == 1):
            return times(others, bracketed(longest))
    above, below = sympy.fraction(expression, exact=True)
    if below != 1:
        first, *rest = bracketed(below, not below.is_Atom)
        return [*bracketed(above, above.is_Add), "/ " + first, *rest]
    if expression.is_Mul:
        factors = sorted(expression.args, key=lambda factor: (not factor.is_Number, leaf_count(factor)))
        return reduce(times, (bracketed(factor, factor.is_Add) for factor in factors))
    if expression.is_Pow:
        return [*bracketed(expression.base), f"{{}}^{{{latex(expression.exp)}}}"]
    if isinstance(expression, sympy.exp | sympy.log):
        return [rf"\{type(expression).__name__}", *bracketed(expression.args[0])]
    return [mathtext(expression)]
