"""Formulas for an endemic equilibrium whose numbers are known."""

from collections.abc import Mapping

import numpy as np
import sympy

from compartments.algebra.elimination import eliminate
from compartments.algebra.generic_values import generator
from compartments.algebra.polynomials import TooLarge, variables_of
from compartments.algebra.substitution import precise_value
from compartments.equations.right_hand_side import RightHandSide
from compartments.structure.expressions import with_steady_formulas

_MAX_UNKNOWNS = 16
_MAX_OPERATIONS = 110  # in a formula that is worth reading


def endemic_formulas(rhs: RightHandSide, state: np.ndarray) -> dict[str, sympy.Expr] | None:
    """A formula for each active compartment, in the parameters and the closed totals, if all are short."""
    structure = rhs.system.structure
    occupied = [c for c, level in zip(structure.compartments, state, strict=True) if level]
    if len(occupied) > _MAX_UNKNOWNS:
        return None
    empty = {c: sympy.S.Zero for c in structure.compartments if c not in occupied}
    numbers: dict[sympy.Symbol, float] = {p: rhs.system.values.get(p.name, 0.0) for p in structure.inputs}
    idle = {p: sympy.S.Zero for p, value in numbers.items() if value == 0}
    numbers |= dict(zip(structure.compartments, state, strict=True))
    equations = [structure.expand(structure.rates_of_change[c], totals=False) for c in occupied]
    used = set().union(*(equation.free_symbols for equation in equations))
    unknowns: list[sympy.Symbol] = list(occupied)
    closed = rhs.closed_populations()
    for population in structure.populations:
        numbers[population.total] = sum(numbers[c] for c in population)
        if population.total in used and population.total not in closed:
            unknowns.append(population.total)
        if population.total in used or population.total in closed:
            equations.append(structure.totals[population.total] - population.total)
    if len(closed) < len(rhs.conservation_laws(rhs.initial)):  # a conserved sum that has no name to write
        return None
    equations = [_with_exact_numbers(with_steady_formulas(equation.xreplace(empty | idle))) for equation in equations]
    try:
        solved = eliminate(equations, unknowns, lambda expression: precise_value(expression, numbers)) | empty
    except TooLarge:
        return None
    if any(sympy.count_ops(solved[c]) > _MAX_OPERATIONS for c in occupied):
        return None
    exprs = {c.name: solved[c] for c, active in zip(structure.compartments, rhs.active, strict=True) if active}
    return exprs if _formulas_hold(rhs, exprs, numbers, state, set(idle)) else None


def _with_exact_numbers(equation: sympy.Expr) -> sympy.Expr:
    """An equation with 1/10 for 0.1, so that terms can cancel. Parts such as exp(-0.1·τ) stay as they are."""
    exact = {number: sympy.Rational(repr(float(number))) for number in equation.atoms(sympy.Float)}
    return equation.xreplace({part: part for part in variables_of(equation)} | exact)


def _formulas_hold(
    rhs: RightHandSide,
    exprs: Mapping[str, sympy.Expr],
    numbers: Mapping[sympy.Symbol, float],
    state: np.ndarray,
    idle: set[sympy.Symbol],
) -> bool:
    """Whether the formulas give this state, and a steady one too when the parameters move."""
    if not np.allclose(rhs.state([precise_value(e, numbers) for e in exprs.values()], exprs), state, rtol=1e-7, atol=0):
        return False
    rng = generator()
    moved = {symbol: value * (1 + 1e-5 * rng.uniform(-1, 1)) for symbol, value in numbers.items()}
    other = rhs.with_values({p.name: moved[p] for p in rhs.system.structure.inputs if p not in idle})
    gains, losses = other.gains_and_losses(rhs.state([precise_value(e, moved) for e in exprs.values()], exprs))
    return bool(np.allclose(gains[rhs.active], losses[rhs.active], rtol=1e-11, atol=0))
