"""Formulas laid out to fit a page: whatever is too wide gets a name and a line of its own."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import sympy

from compartments.algebra.simplify import Shorthand, depth, factor_out_half, leaf_count
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.display.formulas import joined, latex, latex_number, number, signed_terms, text
from compartments.display.printing import PAGE_WIDTH, aligned, latex_width, table

_ROOM = PAGE_WIDTH - 16
_LETTERS = {"k": "kuwz", "A": "ABGQZ", "c": "cahy"}  # for exit rates, long sums and coefficients
_MOST_COLUMNS = 10  # amsmath's limit
_MOST_ENTRIES = 60
MOST_SYMBOLS = 500  # in a matrix
_ROWS_IN_A_DISPLAY = 10  # a display cannot break across pages


def wrapped(prose: str) -> str:
    """Prose in lines that fit a terminal."""
    return textwrap.fill(prose, 100, break_long_words=False, break_on_hyphens=False)


@lru_cache(maxsize=4096)
def fits(expression: sympy.Expr) -> bool:
    """Whether a formula fits on one line."""
    return leaf_count(expression) < 60 and depth(expression) < 10 and latex_width(latex(expression)) <= _ROOM


@dataclass
class Sheet:
    """Equations, each kept both as text and as LaTeX."""

    free: DiseaseFreeSolution
    names: dict[sympy.Expr, Shorthand] = field(default_factory=dict)  # for what would be too wide
    defined: set[Any] = field(default_factory=set)
    _rows: list[tuple[str, tuple[str, list[str]]]] = field(default_factory=list)
    _used: list[Any] = field(default_factory=list)

    def following(self) -> "Sheet":
        """An empty sheet that knows the names on this one."""
        return Sheet(self.free, self.names, self.defined)

    def name(self, expression: sympy.Expr, letter: str) -> Shorthand:
        """A short name for an expression, unlike any of the model's."""
        if expression not in self.names:
            symbols = self.free.system.structure.symbols
            stems = {name.split("_")[0].rstrip("0123456789") for name in symbols}
            letter = next((other for other in _LETTERS[letter] if other not in stems), letter)
            taken = {*symbols, *(part.name for part in self.names.values())}
            self.names[expression] = Shorthand(
                next(n for i in range(1, len(taken) + 2) if (n := f"{letter}_{i}") not in taken)
            )
        return self.names[expression]

    def _shortened(self, expression: sympy.Expr) -> sympy.Expr:
        while wide := next((term for term in sympy.Add.make_args(expression) if not fits(term)), None):
            inner = dict.fromkeys(node for node in sympy.preorder_traversal(wide) if node.is_Add)
            sums = sorted(inner, key=leaf_count, reverse=True)
            if not sums:
                break
            below = {power.base for power in wide.atoms(sympy.Pow) if power.exp.is_negative}
            rates = [s for s in sums if s in below and len(s.args) > 2 and leaf_count(s) <= 2 * len(s.args)]
            if rates:
                expression = expression.xreplace({s: self.name(s, "k") for s in rates})
            else:
                chosen = next((s for s in sums if 8 < leaf_count(s) < 30 and fits(s)), sums[0])
                expression = expression.xreplace({chosen: self.name(chosen, "A")})
        return expression

    def readable(self, entries: Mapping[Any, sympy.Expr]) -> dict[Any, sympy.Expr] | None:
        """A matrix's entries, or their values if the formulas would fill pages, or None if they have none."""
        if sum(map(leaf_count, entries.values())) <= MOST_SYMBOLS:
            return dict(entries)
        if self.free.missing:
            return None
        evaluate = self.free.formulas.evaluator()
        return {at: sympy.Float(evaluate(entry)) for at, entry in entries.items()}

    def add(self, left: sympy.Expr, factors: Sequence[sympy.Expr], value: float | None = None, words: str = "") -> None:
        """left = a product = its value."""
        self.defined.add(left)
        self._add(text(left), latex(left), factors, value, words)

    def _add(self, left: str, tex: str, factors: Sequence[sympy.Expr], value: float | None, words: str = "") -> None:
        factors = [factor_out_half(self._shortened(factor)) for factor in factors if factor != 1 or len(factors) == 1]
        if len(factors) > 1:
            factors = [f if fits(f) or not f.is_Add else self.name(f, "A") for f in factors]
            plain = " · ".join(f"({text(f)})" if f.is_Add else text(f).replace(" / ", "/") for f in factors)
            terms = [rf"\left({latex(f)}\right)" if f.is_Add else latex(f) for f in factors]
            terms[1:] = [rf"\cdot {term}" for term in terms[1:]]
        else:
            plain = "".join(map(text, factors))
            terms = joined([(minus, latex(t)) for f in factors for minus, t in signed_terms(f)]) if factors else []
        if value is not None and not (len(factors) == 1 and factors[0].is_number):
            plain += " = " * bool(factors) + number(value)
            terms.append("= " * bool(factors) + latex_number(value))
        self._used += [part for factor in factors for part in sorted(factor.atoms(Shorthand), key=str)]
        self._rows.append((f"{left} = {plain or 1}" + f"   ({words})" * bool(words), (tex, terms or ["1"])))

    def value(self, expression: sympy.Expr) -> float | None:
        """The value of a formula, if the model's values decide it."""
        return None if self.free.missing_from(expression) else float(self.free.formulas.evaluator()(expression))

    def matrix(self, name: Any, rows: Sequence[Any], columns: Sequence[Any], entries: Mapping[Any, Any]) -> None:
        """A matrix, or a list of its entries if it is too wide. `name` is a letter, or text and LaTeX."""
        plain, tex = (name, name) if isinstance(name, str) else name
        readable = self.readable(entries)
        if readable is None:
            self._rows.append((f"{plain} is too large to show", (tex, [r"\text{too large to show}"])))
            return
        entries = readable
        shown = {at: sympy.Float(entry, 4) if entry.is_Float else entry for at, entry in entries.items()}
        if len(columns) <= _MOST_COLUMNS and all(map(fits, shown.values())):
            cells = [[shown.get((i, j), sympy.S.Zero) for j in range(len(columns))] for i in range(len(rows))]
            written = [[_cell(entry, latex_number, latex) for entry in row] for row in cells]
            if sum(max(map(latex_width, column)) + 2 for column in zip(*written, strict=True)) <= PAGE_WIDTH - 10:
                lines = table([[_cell(entry, number, text) for entry in row] for row in cells], gap=3).split("\n")
                width, indent = max(map(len, lines)), "\n" + " " * (len(plain) + 3)
                body = r" \\ ".join(" & ".join(row) for row in written)
                block = f"{plain} = " + indent.join(f"[ {line.ljust(width)} ]" for line in lines)
                self._rows.append((block, (tex, [rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"])))
                self._used += [part for entry in shown.values() for part in sorted(entry.atoms(Shorthand), key=str)]
                return
        for (i, j), entry in sorted(entries.items())[:_MOST_ENTRIES]:
            left = f"{plain}[{text(rows[i])}, {text(columns[j])}]", f"{tex}_{{{latex(rows[i])},{latex(columns[j])}}}"
            self._add(*left, [] if entry.is_Float else [entry], float(entry) if entry.is_Float else None)
        if len(entries) > _MOST_ENTRIES:
            more = f"{len(entries) - _MOST_ENTRIES} more entries"
            self._rows.append((f"and {more}", (r"\dots", [rf"\text{{{more}}}"])))

    def define_parts(self) -> None:
        """Add a line for each name that has been used and not defined."""
        for part in self._used:
            formulas = self.free.formulas
            meanings = formulas.definitions | {name: expression for expression, name in self.names.items()}
            if part not in self.defined and (part in meanings or part in formulas.numbers):
                words = "without infection" * part.name.endswith("*")
                value = self.value(part) if part in formulas.numbers else None
                self.add(part, [meanings[part]] if part in meanings else [], value, words)

    def lines(self) -> list[str]:
        return [line for line, _ in self._rows]

    def latex(self) -> str:
        return aligned(row for _, row in self._rows) if self._rows else ""

    def displays(self) -> list[str]:
        """The LaTeX in pieces that each fit on a page."""
        rows = [row for _, row in self._rows]
        return [aligned(rows[i : i + _ROWS_IN_A_DISPLAY]) for i in range(0, len(rows), _ROWS_IN_A_DISPLAY)]


def _cell(entry: sympy.Expr, as_number: Any, as_formula: Any) -> str:
    return as_number(float(entry)) if entry.is_Float else as_formula(entry)
