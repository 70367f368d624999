"""Formulas laid out to fit a page: whatever is too wide gets a name and a line of its own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

import sympy

from compartments.algebra.simplify import ONE, ZERO, Shorthand, depth, factor_out_half, leaf_count
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.display.document import Equation, Math, Notation, matrix
from compartments.display.formulas import latex, text
from compartments.display.printing import PAGE_WIDTH, latex_width
from compartments.structure.symbols import Compartment

Entries = dict[tuple[int, int], sympy.Expr]  # of a matrix, by row and column
Key = TypeVar("Key")

_ROOM = PAGE_WIDTH - 16
_LETTERS = {"k": "kuwz", "A": "ABGQZ", "c": "cahy"}  # for exit rates, long sums and coefficients
_MOST_COLUMNS = 10  # a wider matrix is not worth setting to see whether it fits
_MOST_ENTRIES = 60
MOST_SYMBOLS = 500  # in a matrix


@lru_cache(maxsize=4096)
def fits(expression: sympy.Expr) -> bool:
    """Whether a formula fits on one line."""
    return leaf_count(expression) < 60 and depth(expression) < 10 and latex_width(latex(expression)) <= _ROOM


@dataclass
class Sheet:
    """Collects the equations of a Document, and defines each shorthand that they use once."""

    dfe: DiseaseFreeSolution
    names: dict[sympy.Expr, Shorthand] = field(default_factory=dict)  # for what would be too wide
    defined: set[sympy.Expr] = field(default_factory=set)
    equations: list[Equation] = field(default_factory=list)
    _used: list[Shorthand] = field(default_factory=list)

    def following(self) -> "Sheet":
        """An empty sheet that knows the names on this one."""
        return Sheet(self.dfe, self.names, self.defined)

    def name(self, expression: sympy.Expr, letter: str) -> Shorthand:
        """A short name for an expression, unlike any of the model's."""
        if expression not in self.names:
            symbols = self.dfe.system.structure.symbols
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

    def readable(self, entries: Mapping[Key, sympy.Expr]) -> dict[Key, sympy.Expr] | None:
        """A matrix's entries, or their values if the formulas would fill pages, or None if they have none."""
        if sum(map(leaf_count, entries.values())) <= MOST_SYMBOLS:
            return dict(entries)
        if self.dfe.missing:
            return None
        evaluate = self.dfe.formulas.evaluator()
        return {at: sympy.Float(evaluate(entry)) for at, entry in entries.items()}

    def add(
        self, left: sympy.Expr, factors: Sequence[sympy.Expr], value: float | None = None, comment: str = ""
    ) -> None:
        """Add the equation left = the product of `factors` = `value`."""
        self.defined.add(left)
        self._add(left, factors, value, comment)

    def _add(self, left: Math, factors: Sequence[sympy.Expr], value: float | None, comment: str = "") -> None:
        if not factors and value is None:
            self._append(Equation(left, Notation("(no closed form)", r"\text{(no closed form)}"), comment=comment))
            return
        factors = [factor_out_half(self._shortened(factor)) for factor in factors if factor != 1 or len(factors) == 1]
        sides: list[Math] = list(factors)
        if len(factors) > 1:
            factors = [f if fits(f) or not f.is_Add else self.name(f, "A") for f in factors]
            sides = [_product(factors)]
        if value is not None and not (len(factors) == 1 and factors[0].is_number):
            sides.append(value)
        self._append(Equation(left, *(sides or [ONE]), comment=comment), factors)

    def _append(self, equation: Equation, formulas: Iterable[sympy.Expr] = ()) -> None:
        self.equations.append(equation)
        self._used += [part for formula in formulas for part in sorted(formula.atoms(Shorthand), key=str)]

    def value(self, expression: sympy.Expr) -> float | None:
        """The value of a formula, if the model's values decide it."""
        return None if self.dfe.missing_from(expression) else float(self.dfe.formulas.evaluator()(expression))

    def matrix(
        self, name: str | Notation, rows: Sequence[Compartment], columns: Sequence[Compartment], entries: Entries
    ) -> None:
        """Add a matrix, or a list of its entries if it is too wide."""
        name = Notation(name, name) if isinstance(name, str) else name
        readable = self.readable(entries)
        if readable is None:
            self._append(
                Equation(name, Notation("", r"\text{too large to show}"), text=f"{name.text} is too large to show")
            )
            return
        shown = {at: sympy.Float(entry, 4) if entry.is_Float else entry for at, entry in readable.items()}
        if len(columns) <= _MOST_COLUMNS and all(map(fits, shown.values())):
            cells = {at: float(entry) if entry.is_Float else entry for at, entry in shown.items()}
            whole = matrix([[cells.get((i, j), ZERO) for j in range(len(columns))] for i in range(len(rows))])
            if whole is not None:
                self._append(Equation(name, whole), shown.values())
                return
        for (i, j), entry in sorted(readable.items())[:_MOST_ENTRIES]:
            left = Notation(
                f"{name.text}[{text(rows[i])}, {text(columns[j])}]",
                f"{name.latex}_{{{latex(rows[i])},{latex(columns[j])}}}",
            )
            self._add(left, [] if entry.is_Float else [entry], float(entry) if entry.is_Float else None)
        if len(readable) > _MOST_ENTRIES:
            more = f"{len(readable) - _MOST_ENTRIES} more entries"
            self._append(Equation(Notation("", r"\dots"), Notation("", rf"\text{{{more}}}"), text=f"and {more}"))

    def define_shorthands(self) -> None:
        """Add a line for each name that has been used and not defined."""
        for part in self._used:
            formulas = self.dfe.formulas
            meanings = formulas.definitions | {name: expression for expression, name in self.names.items()}
            if part not in self.defined and (part in meanings or part in formulas.numbers):
                comment = "without infection" if part.name.endswith("*") else ""
                value = self.value(part) if part in formulas.numbers else None
                self.add(part, [meanings[part]] if part in meanings else [], value, comment)


def _product(factors: Sequence[sympy.Expr]) -> Notation:
    """Factors side by side, which SymPy would merge into one fraction."""
    plain = " · ".join(f"({text(f)})" if f.is_Add else text(f).replace(" / ", "/") for f in factors)
    first, *others = (rf"\left({latex(f)}\right)" if f.is_Add else latex(f) for f in factors)
    return Notation(plain, [first, *(rf"\cdot {term}" for term in others)])
