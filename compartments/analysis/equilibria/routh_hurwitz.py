"""The characteristic polynomial at an equilibrium, and the Routh-Hurwitz conditions."""

import itertools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy

from compartments.algebra.generic_values import has_values, with_generic_values
from compartments.algebra.matrices import Minors
from compartments.algebra.signs import SignProver
from compartments.algebra.simplify import Shorthand, leaf_count, simplify, starred
from compartments.algebra.substitution import precise_value
from compartments.analysis.equilibria.jacobian_entries import Entries, Point, entries_at, is_manageable
from compartments.analysis.equilibria.stability import LinearStability, linear_stability
from compartments.display.document import (
    Display,
    Displayable,
    Document,
    Equation,
    Heading,
    Notation,
    Note,
    aligned_latex,
)
from compartments.display.formulas import latex, latex_number, number, text, unused_symbol
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, listed
from compartments.structure.features import Feature
from compartments.structure.symbols import Total
from compartments.structure.system import Structure, System

_LARGEST_BLOCK = 30
_LARGEST_IN_SYMBOLS = 6
_MOST_COMPARTMENTS = 60  # for which the Jacobian is written in symbols
_LONGEST = 400  # symbols in the coefficients of one factor


@dataclass(frozen=True)
class Condition:
    """One of the Routh-Hurwitz conditions.

    Attributes
    ----------
    expr : sympy.Expr
        What must be positive.
    value : float or None
        Its value, or None for a model without numbers.
    holds : bool or None
        Whether it is positive, or None for a model without numbers.
    """

    expr: sympy.Expr
    value: float | None
    holds: bool | None


@dataclass(frozen=True)
class _Factor:
    names: list[str]  # of its compartments
    letters: list[sympy.Expr]  # that stand for the coefficients after the leading 1
    short: list[sympy.Expr]  # the coefficients in starred compartments
    coefficients: list[sympy.Expr]
    conditions: list[tuple[sympy.Expr, Condition]]  # each also in the letters

    def polynomial(self, variable: sympy.Symbol) -> sympy.Expr:
        return sympy.Add(*(c * variable**k for k, c in enumerate([*self.coefficients[::-1], 1])))


@dataclass(frozen=True, repr=False, eq=False)
class RouthHurwitz(Displayable):
    """The factors of the characteristic polynomial at an equilibrium, and the conditions on each for stability.

    Every eigenvalue has negative real part exactly if all the conditions hold. The zeros that conserved totals and
    lines of equilibria give are set aside. With a fractional order the conditions are enough for stability but are not
    needed, and a note gives the verdict of Matignon's condition.

    Attributes
    ----------
    conditions : list of Condition
        Each has ``.expr``, which must be positive, its ``.value``, and whether it ``.holds``.
    holds : bool or None
        Whether all of them hold, or None for a model without numbers.

    Examples
    --------
    >>> from compartments import load
    >>> result = load("sir").disease_free_equilibrium().routh_hurwitz()
    >>> [condition.expr for condition in result.conditions], result.holds
    ([-beta + gamma], False)
    """

    _variable: sympy.Symbol
    _factors: list[_Factor]
    _zeros: int
    _notes: list[str]

    @property
    def conditions(self) -> list[Condition]:
        """Each has `.expr`, which must be positive, its `.value`, and whether it `.holds`."""
        return [condition for factor in self._factors for _, condition in factor.conditions]

    @property
    def holds(self) -> bool | None:
        """Whether all conditions hold. None for a model without numbers."""
        verdicts = [condition.holds for condition in self.conditions]
        return None if None in verdicts else all(verdicts)

    @property
    def _polynomial(self) -> sympy.Expr:
        factors = (factor.polynomial(self._variable) for factor in self._factors)
        return sympy.Mul(self._variable**self._zeros, *factors)

    def document(self) -> Document:
        verdict = {True: ": all hold", False: ": not all hold", None: ""}[self.holds]
        return Document(
            Heading(f"Routh-Hurwitz conditions{verdict}"), Display(self._text(), self._latex()), map(Note, self._notes)
        )

    def _written(self, write: Callable[[sympy.Expr], str], times: str) -> list[str]:
        """The factors of the polynomial, with powers falling."""
        factors = [write(self._variable**self._zeros)] if self._zeros else []
        for factor in self._factors:
            terms = [write(self._variable ** len(factor.letters))]
            for power, letter in zip(range(len(factor.letters) - 1, -1, -1), factor.letters, strict=True):
                terms.append(write(letter) + (times + write(self._variable**power) if power else ""))
            factors.append(f"({' + '.join(terms)})")
        return factors

    def _text(self) -> str:
        lines = [f"  det({text(self._variable)}·Id - J) = {'·'.join(self._written(text, '·'))}"]
        for factor in self._factors:
            lines.append(f"From {listed(factor.names)}:")
            lines += [f"  {text(a)} = {text(c)}" for a, c in zip(factor.letters, factor.short, strict=True)]
            for short, condition in factor.conditions:
                verdict = "" if condition.value is None else f"   {_verdict(condition)} ({number(condition.value)})"
                lines.append(f"  {text(short)} > 0{verdict}")
        return "\n".join(lines)

    def _latex(self) -> str:
        determinant = Notation("", rf"\det({latex(self._variable)} \mathbf{{I}} - J)")
        equations, needed = [Equation(determinant, Notation("", self._written(latex, " ")))], []
        for factor in self._factors:
            equations += map(Equation, factor.letters, factor.short)
            for short, condition in factor.conditions:
                needed.append(f"{latex(short)} &> 0 ")
                if condition.value is not None:
                    needed[-1] += rf"&& \text{{{_verdict(condition)}}}\ ({latex_number(condition.value)})"
        blocks = [aligned_latex(equations), "\\begin{aligned}\n" + " \\\\\n".join(needed) + "\n\\end{aligned}"]
        return "\\begin{gathered}\n" + " \\\\[1ex]\n".join(blocks) + "\n\\end{gathered}"


def _verdict(condition: Condition) -> str:
    return "holds" if condition.holds else "fails"


def routh_hurwitz(system: System, exprs: Mapping[str, sympy.Expr], values: Mapping[str, float]) -> RouthHurwitz:
    """One factor for each block of the Jacobian, in symbols where that is short and in numbers otherwise."""
    fixes = {Feature.FIXED_STAYS: "Its characteristic equation is no polynomial: read its roots in .eigenvalues"}
    system.require_support("The characteristic polynomial", Feature.PULSES, Feature.FRACTIONAL_ORDER, fixes=fixes)
    structure = system.structure
    numeric = has_values(system) and len(values) == len(exprs)
    field = RightHandSide(with_generic_values(system), "The characteristic polynomial")
    levels = {structure.symbols[name]: expr for name, expr in exprs.items()}
    if numeric:
        state = [values[name] for name in exprs]
    else:
        numbers: dict[sympy.Symbol, float] = {p: field.system.values[p.name] for p in structure.inputs}
        numbers |= {p.total: sum(field.initial[structure.index[c]] for c in p) for p in structure.populations}
        state = [precise_value(structure.expand(level, totals=False), numbers) for level in levels.values()]
        if not np.isfinite(state).all():
            system.require_values("The characteristic polynomial at this equilibrium")
    found = linear_stability(field, field.state(state, exprs))
    closed = field.closed_populations()
    point, meanings = _abbreviated(structure, levels, closed)
    entries = entries_at(system, point) if field.size <= _MOST_COMPARTMENTS and is_manageable(structure) else None
    # Zeros are set aside only if the model's form gives them: at a threshold, one is a condition that fails.
    threshold = _at_threshold(field, found, levels)

    factors: list[_Factor] = []
    in_numbers, zeros = [], 0
    for block, roots in found.blocks:
        names = [structure.compartments[i].name for i in block]
        kept = roots if threshold and field.infected[block].any() else roots[roots != 0]
        if len(kept) > _LARGEST_BLOCK:
            raise AnalysisError(
                f"The characteristic polynomial has a factor of degree {len(kept)}, whose coefficients are too "
                "sensitive to rounding to be of use. Read .eigenvalues and .stable instead."
            )
        zeros += len(block) - len(kept)
        if not len(kept):
            continue
        short = None if entries is None else _coefficients(*_reduced(entries, list(block), closed), len(kept))
        if short is None:
            system.require_values("This characteristic polynomial is too long in symbols, and finding its numbers")
            in_numbers += names
            short = [sympy.Float(value, 15) for value in _exact_coefficients(kept)]
        first = sum(len(factor.letters) for factor in factors) + 1
        letters = [unused_symbol(f"a_{first + k}", structure.symbols) for k in range(len(kept))]
        full = [coefficient.xreplace(meanings) for coefficient in short]
        factors.append(_Factor(names, letters, short, full, _conditions(letters, full, kept, numeric)))

    written = {a: c for factor in factors for a, c in zip(factor.letters, factor.short, strict=True)}
    notes = ["A star marks a value at the equilibrium."] if any(c.has(Shorthand) for c in written.values()) else []
    if zeros:
        notes.append("The roots 0 come from conserved totals, classes that only fill, or a line of equilibria.")
    if in_numbers:
        notes.append(f"Coefficients are given as numbers for {listed(in_numbers)}: no short formula was found.")
    if always := [text(a) for a, c in written.items() if c.free_symbols and SignProver(system).always_positive(c)]:
        notes.append(f"Never negative, whatever the values: {listed(always, 30)}.")
    if structure.order is not None:
        notes.append(_matignon_note(structure.order, field.order, found if numeric else None))
    return RouthHurwitz(unused_symbol("lambda", structure.symbols), factors, zeros, notes)


def _matignon_note(symbol: sympy.Symbol, order: float, found: LinearStability | None) -> str:
    edge = f"{text(symbol)}·π/2"
    note = (
        "Under Caputo derivatives these conditions are enough for stability, but not needed. Matignon's condition "
        f"decides: |arg λ| > {edge} for each root."
    )
    if found is None or not found.eigenvalues.any():
        return note
    least = np.abs(np.angle(found.eigenvalues[found.eigenvalues != 0])).min()
    return (
        f"{note} The least is {number(least)} and {edge} is {number(order * np.pi / 2)}: the state is {found.verdict}."
    )


def _abbreviated(structure: Structure, levels: Point, closed: dict[Total, list[int]]) -> tuple[Point, Point]:
    """The state with S* for each level that is long or numerical, and what the stars mean."""
    point = {c: starred(c) if leaf_count(level) > 5 or level.is_Float else level for c, level in levels.items()}
    meanings = {starred(c): level for c, level in levels.items()}
    for total, members in structure.totals.items():
        if members.xreplace(point).has(Shorthand):
            point[total] = total if total in closed else starred(total)
            meanings[starred(total)] = members.xreplace(levels)
    return point, meanings


def _reduced(entries: Entries, block: list[int], closed: dict[Total, list[int]]) -> tuple[Entries, list[int]]:
    """A block without the first compartment of each closed population, which is its total less the others."""
    entries = {(i, j): entries[i, j] for i in block for j in block if (i, j) in entries}
    for first, *others in (members for members in closed.values() if {*members} <= {*block}):
        block = [i for i in block if i != first]
        for i, j in itertools.product(block, others):
            entries[i, j] = simplify(sympy.expand_mul(sympy.S(entries.get((i, j), 0) - entries.get((i, first), 0))))
    return {position: entry for position, entry in entries.items() if entry != 0}, block


def _at_threshold(field: RightHandSide, found: LinearStability, point: Point) -> bool:
    """Whether a block of infected compartments has an eigenvalue 0 where there is no infection."""
    free = all(level.is_zero for c, level in point.items() if c.infected)
    return free and any((roots == 0).any() and (field.infected & field.active)[b].any() for b, roots in found.blocks)


def _coefficients(entries: Entries, block: list[int], count: int) -> list[sympy.Expr] | None:
    """Sums of the principal minors of -J, with each entry kept whole so that (γ + μ) stays a factor."""
    if len(block) > _LARGEST_IN_SYMBOLS:
        return None
    minors = Minors({position: -entry for position, entry in entries.items()}, expand=True)
    coefficients, length = [], 0
    for order in range(1, count + 1):
        coefficient = sympy.Add(*(minors.determinant(rows, rows) for rows in itertools.combinations(block, order)))
        coefficient = simplify(coefficient) if leaf_count(coefficient) < 60 else coefficient
        if (length := length + leaf_count(coefficient)) > _LONGEST:
            return None
        coefficients.append(coefficient)
    return coefficients


def _conditions(
    letters: list[sympy.Expr], coefficients: list[sympy.Expr], roots: np.ndarray, numeric: bool
) -> list[tuple[sympy.Expr, Condition]]:
    """In the form of Liénard and Chipart (1914): positive coefficients, and every other Hurwitz determinant."""
    degree = len(letters)
    exact = _exact_coefficients(roots)

    def hurwitz(order: int, of: list[sympy.Expr]) -> sympy.Matrix:
        padded = dict(enumerate([sympy.S.One, *of]))
        return sympy.Matrix(order, order, lambda i, j: padded.get(2 * j - i + 1, 0))

    needed = list(zip(letters, coefficients, exact, strict=True))
    for order in range(3 - degree % 2, degree, 2):
        value = hurwitz(order, exact).to_DM().to_field().det()
        value = sympy.Rational(int(value.numerator), int(value.denominator))
        if degree <= _LARGEST_IN_SYMBOLS:
            short = sympy.expand(hurwitz(order, letters).det(method="berkowitz"))
            needed.append((short, short.xreplace(dict(zip(letters, coefficients, strict=True))), value))
        else:
            needed.append((sympy.Symbol(f"Delta_{order}"), sympy.Float(value), value))
    return [
        (short, Condition(full, float(value), bool(value > 0)) if numeric else Condition(full, None, None))
        for short, full, value in needed
    ]


def _exact_coefficients(roots: np.ndarray) -> list[sympy.Rational]:
    """Without rounding, since a Hurwitz determinant is a small difference of large products."""
    x = sympy.Dummy()
    parts = [(sympy.Rational(root.real), sympy.Rational(root.imag)) for root in roots if root.imag >= 0]
    polys = (sympy.Poly([1, -2 * re, re**2 + im**2] if im else [1, -re], x, domain="QQ") for re, im in parts)
    return reduce(operator.mul, polys).all_coeffs()[1:]
