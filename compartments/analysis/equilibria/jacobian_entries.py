"""The entries of the Jacobian in symbols, in general and at a state."""

from collections.abc import Iterable

import sympy

from compartments.algebra.derivatives import derivative
from compartments.algebra.generic_values import uniform, with_generic_values
from compartments.algebra.simplify import leaf_count, simplify
from compartments.equations.evaluation import Evaluator
from compartments.errors import AnalysisError
from compartments.structure.symbols import Compartment, time
from compartments.structure.system import Structure, System

Entries = dict[tuple[int, int], sympy.Expr]
Point = dict[sympy.Symbol, sympy.Expr]  # levels for some compartments, and perhaps totals
_MOST_WORK = 300_000  # symbols written, over all entries
_SHORT = 40  # symbols; an entry up to this leaf_count is worth trying to shorten
_KINKS = (sympy.Piecewise, sympy.Min, sympy.Max, sympy.Abs, sympy.Heaviside, sympy.sign)
_STAIRS = (sympy.floor, sympy.ceiling)


def is_manageable(structure: Structure) -> bool:
    """Whether the Jacobian is small enough to be written in symbols."""
    reach = {population.total: len(population.compartments) for population in structure.populations}
    work = 0
    for transfer in structure.transfers:
        flux = structure.expand(transfer.flux, totals=False)
        work += leaf_count(flux) * sum(reach.get(symbol, symbol in structure.index) for symbol in flux.free_symbols)
        if work > _MOST_WORK:
            return False
    return True


def general_entries(structure: Structure) -> Entries:
    """The entries that are not zero, by row and column. Totals keep their names."""
    return structure.cached("jacobian", lambda: _entries(structure, _fluxes(structure)))


def _fluxes(structure: Structure) -> list[sympy.Expr]:
    return [structure.expand(transfer.flux, totals=False) for transfer in structure.transfers]


def _entries(structure: Structure, fluxes: Iterable[sympy.Expr]) -> Entries:
    terms: dict[tuple[int, int], list[sympy.Expr]] = {}
    for transfer, flux in zip(structure.transfers, fluxes, strict=True):
        for column, slope in _gradient(structure, flux).items():
            for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                if end is not None:
                    terms.setdefault((structure.index[end], column), []).append(sign * slope)
    return {position: entry for position, parts in terms.items() if (entry := sympy.Add(*parts)) != 0}


def entries_at(system: System, point: Point) -> Entries:
    """The entries that are not zero at a point. At a kink they are those met as every compartment rises."""
    structure = system.structure
    fluxes = _fluxes(structure)
    if any(flux.has(*_KINKS, *_STAIRS) for flux in fluxes):
        unevaluated = _entries(structure, _active_branches(system, point, fluxes))
    else:
        unevaluated = general_entries(structure)
    replaced = dict(point)
    for total, members in structure.totals.items():
        if total not in point and members.free_symbols & point.keys():
            whole = members.xreplace(point)
            # A closed total stands for itself in the formulas of an equilibrium.
            closed = members.free_symbols <= point.keys() and whole.has(total)
            replaced[total] = total if closed and _adds_up(whole, total) else _shortened(whole)
    entries = {}
    for (row, column), general in unevaluated.items():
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


def _active_branches(system: System, point: Point, fluxes: list[sympy.Expr]) -> list[sympy.Expr]:
    """The fluxes, with each kink replaced by the piece that holds at the point and at the model's values.

    A kink that reads something without a number stays as it is, since its general derivative is right on either
    side. The exception is one that the point lies on whatever that number is, as Max(β·I, 0) at I = 0.
    """
    structure, values = system.structure, with_generic_values(system).values
    valued = {p for p in structure.inputs if p.name in system.values}
    given = {c: structure.expand(level) for c, level in point.items() if c in structure.index}
    constants = Evaluator(structure, values, {})
    numbers = {c: constants(level) for c, level in given.items() if level.free_symbols <= valued}
    unknown = [s for s in (*structure.compartments, *structure.schedules, time) if s not in numbers]
    arbitrary = dict(zip(unknown, uniform(0.1, 0.9, len(unknown)), strict=True))
    evaluate = Evaluator(structure, values, numbers | arbitrary, structure.compartments)
    exactly = Evaluator(structure, values, numbers | arbitrary)  # the values themselves, and not their limits

    def is_on_the_kink(node: sympy.Basic) -> bool:
        if isinstance(node, _STAIRS):
            return float(exactly(node.args[0])).is_integer()
        if node.is_Relational:
            return exactly(node.lhs) == exactly(node.rhs)
        if isinstance(node, sympy.Min | sympy.Max):
            return [exactly(piece) for piece in node.args].count(exactly(node)) > 1
        return isinstance(node, sympy.Abs | sympy.Heaviside | sympy.sign) and exactly(node.args[0]) == 0

    def branch(node: sympy.Basic) -> sympy.Basic:
        written = structure.expand(node)
        if not node.args or not written.has(Compartment):
            return node
        has_numbers = written.free_symbols <= valued | numbers.keys()
        if isinstance(node, _KINKS) and has_numbers:
            return branch(evaluate.active_branch(node))
        if not is_on_the_kink(node):
            return node.func(*map(branch, node.args))
        if isinstance(node, _STAIRS):
            return sympy.Integer(int(evaluate(node)))
        return sympy.S(bool(evaluate.holds(node))) if node.is_Relational else branch(evaluate.active_piece(node))

    return [branch(flux) if flux.has(*_KINKS, *_STAIRS) else flux for flux in fluxes]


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


def _shortened(entry: sympy.Expr) -> sympy.Expr:
    return simplify(entry) if leaf_count(entry) <= _SHORT and not entry.has(sympy.Float) else entry
