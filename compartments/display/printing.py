"""Fitting text to a terminal and LaTeX to a page: columns, line breaks, and ASCII where Unicode cannot be shown."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence

import sympy

from compartments.display.formulas import latex, text
from compartments.structure.names import spelt_out

_ASCII = {"·": "*", "×": "x", "→": "->", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "√": "sqrt", "∞": "inf", "≈": "~"}
_POWER = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
PAGE_WIDTH = 62  # what `latex_width` allows on a line of the article class


class Matrix(sympy.MutableDenseMatrix):
    """A SymPy matrix that prints in Unicode and has `.latex()`."""

    def latex(self) -> str:
        """LaTeX for mathematics mode, without delimiters."""
        return latex(self)

    def __str__(self) -> str:
        return printable(bracketed_rows([[text(entry) for entry in row] for row in self.tolist()]))

    __repr__ = __str__

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"


def printable(words: str) -> str:
    """`words`, spelt in ASCII if standard output cannot hold them, as when Windows sends it to a file."""
    try:
        words.encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except (UnicodeEncodeError, LookupError):
        words = _POWER.sub(lambda power: "^" + unicodedata.normalize("NFKC", power[0]), spelt_out(words))
        return "".join(_ASCII.get(c, c) for c in words).encode("ascii", "backslashreplace").decode()
    return words


def table(rows: Iterable[Sequence[str]], gap: int = 2, indent: int = 0) -> str:
    """Rows of cells in left-aligned columns."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ((" " * gap).join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)) for row in rows)
    return "\n".join((" " * indent + line).rstrip() for line in lines)


def bracketed_rows(cells: Iterable[Sequence[str]]) -> str:
    """A matrix as text, with each row in square brackets."""
    rows = table(cells, gap=3).split("\n")
    width = max(map(len, rows))
    return "\n".join(f"[ {row.ljust(width)} ]" for row in rows)


def aligned_row(left: str, relation: str, terms: Sequence[str], left_width: float) -> str:
    """One equation of LaTeX's `aligned`, broken between its terms to fit beside left sides of `left_width`."""
    room = PAGE_WIDTH - left_width - 3  # the relation and the space around it
    lines, line, used = [], f"{left} &{relation}", 0.0
    for term in terms:
        if used and used + latex_width(term) > room:
            lines.append(line)
            line, used = r"&\quad {}", 2.0
        line, used = f"{line} {term}", used + latex_width(term)
    return " \\\\\n".join([*lines, line])


def latex_width(source: str) -> float:
    """About how many letters wide a formula is when set."""
    tokens = re.findall(r"\\[a-zA-Z]+|\\.|\S", source)[::-1]

    def item() -> float:
        token = tokens.pop() if tokens else ""
        if token == "{":
            width = 0.0
            while tokens and tokens[-1] != "}":
                width += item()
            del tokens[-1:]
            return width
        if token in (r"\frac", r"\dfrac"):
            return max(item(), item()) + 0.6
        if token in ("_", "^"):
            return 0.75 * item()
        if token in (r"\left", r"\right", r"\mathrm", r"\text", r"\tilde", r"\hat", r"\bar", r"\,"):
            return 0.2
        return 2.2 if token in ("+", "-", "=", r"\times", r"\sqrt") else 1.4 if token.isupper() else 1.0

    total = 0.0
    while tokens:
        total += item()
    return total
