"""The Jacobian as a SymPy matrix."""

from collections.abc import Mapping
from typing import Any

import sympy

from compartments.algebra.simplify import size, tidy
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.display.printing import Matrix
from compartments.errors import AnalysisError, ModelError, warn
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, System

Entries = dict[tuple[int, int], sympy.Expr]
_MOST_WORK = 300_000  # symbols written, over all entries
_SHORT = 40  # symbols; an entry up to this size is worth trying to shorten


def jacobian(system: System, at: Any = None) -> Matrix:
    """The derivative of each right-hand side by each compartment, in the declared order.

    `at` is an equilibrium or a mapping from compartments to numbers or expressions. Parameters stay symbols.
    """
    structure = system.structure
    point = None if at is None else _point(structure, at)
    if not is_manageable(structure):
        return _in_numbers(system, at.values if isinstance(at, Equilibrium) else point)
    entries = general_entries(structure) if point is None else entries_at(structure, point)
    matrix = Matrix.zeros(len(structure.compartments))
    for position, entry in entries.items():
        matrix[position] = entry
    return matrix


def is_manageable(structure: Structure) -> bool:
    """Whether the Jacobian is small enough to be written in symbols."""
    reach = {population.total: len(population.compartments) for population in structure.populations}
    work = 0
    for transfer in structure.transfers:
        flux = structure.expand(transfer.flux, totals=False)
        work += size(flux) * sum(reach.get(symbol, symbol in structure.index) for symbol in flux.free_symbols)
        if work > _MOST_WORK:
            return False
    return True


def _in_numbers(system: System, levels: Mapping[Any, Any] | None) -> Matrix:
    from compartments.equations.right_hand_side import RightHandSide

    cause = f"The Jacobian of {system.name!r} is too large to write in symbols"
    field = RightHandSide(system, f"{cause}, and finding its numbers")
    given = {str(key): level for key, level in (levels or {}).items() if sympy.S(level).is_number}
    if not given.keys() >= set(field.names(field.active)):
        raise AnalysisError(f"{cause}. For its numbers, give at= an equilibrium or a number for every compartment.")
    warn(f"{cause}, so it is given in numbers, at the model's values.")
    return Matrix(field.jacobian(field.state(list(given.values()), given))[0])


def general_entries(structure: Structure) -> Entries:
    """The entries that are not zero, by row and column. Totals keep their names."""

    def make() -> Entries:
        terms: dict[tuple[int, int], list[sympy.Expr]] = {}
        for transfer in structure.transfers:
            for column, slope in _gradient(structure, structure.expand(transfer.flux, totals=False)).items():
                for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                    if end is not None:
                        terms.setdefault((structure.index[end], column), []).append(sign * slope)
        return {position: entry for position, parts in terms.items() if (entry := sympy.Add(*parts)) != 0}

    return structure.cached("jacobian", make)


def entries_at(structure: Structure, point: Mapping[Any, sympy.Expr]) -> Entries:
    """`general_entries` with these compartments, and perhaps totals, replaced."""
    replaced = dict(point)
    for total, members in structure.totals.items():
        if total not in point and members.free_symbols & point.keys():
            whole = members.xreplace(point)
            # A closed total stands for itself in the formulas of an equilibrium.
            closed = members.free_symbols <= point.keys() and whole.has(total)
            replaced[total] = total if closed and _adds_up(whole, total) else _shortened(whole)
    entries = {}
    for (row, column), general in general_entries(structure).items():
        entry = general.xreplace(replaced)
        if entry.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
            names = structure.compartments
            raise AnalysisError(
                f"The Jacobian does not exist at this state: the derivative of d{names[row]}/dt by {names[column]} "
                "divides by zero there, as it does when a population is empty. Choose a state where none is."
            )
        if (entry := _shortened(entry)) != 0:
            entries[row, column] = entry
    return entries


def _adds_up(whole: sympy.Expr, total: sympy.Symbol) -> bool:
    """Whether `whole` is `total` in another spelling, by its value at an arbitrary point."""
    symbols = sorted(whole.free_symbols, key=str)
    numbers = {s: sympy.Float(1 + (0.7548776662 * (i + 1)) % 1, 40) for i, s in enumerate(symbols)}
    return bool(abs((whole - total).xreplace(numbers).evalf(40)) < 1e-25)


def _gradient(structure: Structure, flux: sympy.Expr) -> dict[int, sympy.Expr]:
    members = {population.total: population.compartments for population in structure.populations}
    slopes: dict[int, sympy.Expr] = {}
    for symbol in flux.free_symbols:
        if symbol in structure.index or symbol in members:
            slope = derivative(flux, symbol)
            for compartment in members.get(symbol, (symbol,)):
                column = structure.index[compartment]
                slopes[column] = slopes.get(column, 0) + slope
    return slopes


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """`expression.diff(symbol)` for real symbols, without visiting the terms that lack the symbol."""
    if symbol not in expression.free_symbols:
        return sympy.S.Zero
    if expression.is_Symbol:
        return sympy.S.One
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*(derivative(part, symbol) for part in parts))
    if expression.is_Mul:
        slopes = [derivative(part, symbol) for part in parts]
        return sympy.Add(*(sympy.Mul(*parts[:i], s, *parts[i + 1 :]) for i, s in enumerate(slopes) if s != 0))
    if expression.is_Pow and symbol not in parts[1].free_symbols:
        return parts[1] * parts[0] ** (parts[1] - 1) * derivative(parts[0], symbol)
    if isinstance(expression, sympy.floor | sympy.ceiling | sympy.sign | sympy.Heaviside):
        return sympy.S.Zero
    real = {s: sympy.Dummy(real=True) for s in expression.free_symbols}
    return expression.xreplace(real).diff(real[symbol]).xreplace({new: old for old, new in real.items()})


def _shortened(entry: sympy.Expr) -> sympy.Expr:
    return tidy(entry) if size(entry) <= _SHORT and not entry.has(sympy.Float) else entry


def _point(structure: Structure, at: Any) -> dict[Any, sympy.Expr]:
    given = at.exprs if isinstance(at, Equilibrium) else at
    if not hasattr(given, "items"):
        raise ModelError(
            "at= must be one equilibrium, such as model.disease_free_equilibrium(), or a mapping such as "
            f'{{"S": 1000, "I": 0}}, not a {type(at).__name__}.'
        )
    return {
        structure.find(key, Compartment, "compartment"): structure.own(value, f"The value of {key} in at=")
        for key, value in given.items()
    }
