"""A reproduction number as a formula in its routes.

The characteristic polynomial of K is a signed sum over sets of cycles that share no node (Coates 1959). Where it
is linear or quadratic in some power of its variable, its largest root has a short form.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import sympy

from compartments.algebra.digraph import strong_components
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import ONE, ZERO, factor_out, leaf_count, simplify, within_budget
from compartments.analysis.r0.cycles import (
    Cycle,
    EntryOfK,
    at_generic_values,
    cycles_of,
    entries_of_K,
    states_at_infection,
)
from compartments.analysis.r0.symbolic_matrices import LARGEST, SymbolicMatrices
from compartments.equations.formula_function import FormulaFunction
from compartments.structure.symbols import Compartment

_MOST_SETS = 400  # of disjoint cycles
_ROUND_OFF = 1e-11  # relative


@dataclass(frozen=True)
class ClosedForm:
    """The cycles of K, and if there is one, the formula in their symbols and written out."""

    cycles: list[Cycle] | None
    outline: sympy.Expr | None = None
    formula: sympy.Expr | None = None  # it may use the named parts of the equilibrium


def closed_form(matrices: SymbolicMatrices, targets: Collection[Compartment] | None) -> ClosedForm:
    """The spectral radius of K, or the type reproduction number of `targets`."""
    cycles = None
    try:
        states = states_at_infection(matrices, targets)
        entries = entries_of_K(matrices, states)
        counted = {i for i, state in enumerate(states) if targets is None or next(iter(state.weights)) in targets}
        parts = strong_components(range(len(states)), [(entry.start, entry.end) for entry in entries])
        try:
            cycles = cycles_of(matrices, entries)
        except TooLarge:
            cycles = None
        roots, cancelled = [], []
        for part in (set(part) for part in parts if counted.intersection(part)):
            own = [cycle for cycle in cycles or () if cycle.states[0] in part]
            root = None if cycles is None else _root(matrices, own, counted)
            if root is not None and targets is None:
                # Such a cycle is only two shorter ones in turn, as where one class infects in two ways.
                cancelled += [cycle.symbol for cycle in own if not root.has(cycle.symbol)]
            if root is None and targets is None:
                root = _common_sum(matrices, [entry for entry in entries if {entry.start, entry.end} <= part], part)
            if root is None:
                return ClosedForm(cycles)
            if root != 0:
                roots.append(root)
        meanings = {cycle.symbol: cycle.formula for cycle in cycles or ()}
        formula = _largest([within_budget(LARGEST, _written(root, meanings)) for root in roots])
        routes = cycles and [cycle for cycle in cycles if cycle.symbol not in cancelled]
        return ClosedForm(routes, _largest(roots), _exact_root(matrices, formula))
    except TooLarge:
        return ClosedForm(cycles)


def _largest(roots: list[sympy.Expr]) -> sympy.Expr:
    roots = list(dict.fromkeys(roots))
    return sympy.Max(*roots, evaluate=False) if len(roots) > 1 else sympy.Add(*roots)


def _exact_root(matrices: SymbolicMatrices, formula: sympy.Expr) -> sympy.Expr:
    """β/γ for sqrt(β²/γ²), which SymPy leaves because it does not know their signs."""
    if not (formula.is_Pow and formula.exp.is_Rational and formula.exp.p == 1):
        return formula
    powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(formula.base)]
    root = sympy.Mul(*(base ** (exponent * formula.exp) for base, exponent in powers))
    whole = all(base.is_Number or (exponent * formula.exp).is_Integer for base, exponent in powers)
    return root if whole and matrices.formulas.evaluator()(root) > 0 else formula


def _written(outline: sympy.Expr, meanings: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    if not outline.has(*meanings):
        return outline
    if outline.is_Symbol:
        return meanings[outline]
    parts = [_written(part, meanings) for part in outline.args]
    return factor_out(parts) if outline.is_Add else outline.func(*parts)


def _root(matrices: SymbolicMatrices, cycles: list[Cycle], counted: set[int]) -> sympy.Expr | None:
    """The x at which dividing the `counted` rows of one component by x brings its spectral radius to 1."""
    weights: dict[frozenset[int], sympy.Expr] = {}
    for cycle in cycles:
        weights[frozenset(cycle.states)] = weights.get(frozenset(cycle.states), ZERO) + cycle.symbol
    if len(weights) == 3 and sorted(map(len, weights)) == [1, 1, 2] and counted >= frozenset().union(*weights):
        a, d, both = (weights[nodes] for nodes in sorted(weights, key=len))
        two_by_two = (a + d + sympy.sqrt((a - d) ** 2 + 4 * both)) / 2
    else:
        two_by_two = None
    sets = [(frozenset[int](), ONE)]
    for nodes, weight in weights.items():
        sets += [(used | nodes, -term * weight) for used, term in sets if not used & nodes]
        if len(sets) > _MOST_SETS:
            return None
    numbers = dict(
        zip((c.symbol for c in cycles), at_generic_values(matrices, [c.formula for c in cycles]), strict=True)
    )
    coefficients = {}
    for power in sorted({len(used & counted) for used, _ in sets}):
        terms = [term for used, term in sets if len(used & counted) == power]
        if not _cancel(terms, numbers):
            coefficients[power] = sympy.Add(*terms)
    lead = coefficients.pop(0, ONE)
    step = math.gcd(*coefficients)
    if not coefficients:
        return ZERO
    if max(coefficients) > 2 * step:
        return None
    p, q = (-coefficients.get(power, ZERO) / lead for power in (step, 2 * step))
    if q == 0:
        return p ** sympy.Rational(1, step)
    return two_by_two or ((p + sympy.sqrt(p**2 + 4 * q)) / 2) ** sympy.Rational(1, step)


def _cancel(terms: list[sympy.Expr], numbers: dict[sympy.Symbol, np.ndarray]) -> bool:
    """Whether terms in the cycles' symbols add up to zero at generic values, as those of proportionate mixing do."""
    total, scale = sympy.Add(*terms), sympy.Add(*(sympy.Abs(term, evaluate=False) for term in terms))
    total, scale = (FormulaFunction(formula, list(numbers))(list(numbers.values())) for formula in (total, scale))
    return bool(np.all(abs(total) <= _ROUND_OFF * scale))


def _common_sum(matrices: SymbolicMatrices, entries: list[EntryOfK], nodes: set[int]) -> sympy.Expr | None:
    """If all rows or all columns have one sum, as with patches that are alike, that is the spectral radius."""
    for side in ("start", "end"):
        sums = [
            factor_out(entry.formula for entry in entries if getattr(entry, side) == node) for node in sorted(nodes)
        ]
        numbers = np.array(at_generic_values(matrices, sums))
        if np.allclose(numbers, numbers[0], rtol=_ROUND_OFF, atol=0):
            return simplify(min(sums, key=leaf_count))
    return None
