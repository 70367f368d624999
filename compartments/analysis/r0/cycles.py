"""The cycles of the next-generation matrix in symbols. Each is a route of transmission."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice, product

import numpy as np
import sympy

from compartments.algebra import generic_values
from compartments.algebra.digraph import reachable, simple_cycles
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import ONE, ZERO, Shorthand, common_factor, factor_out, leaf_count, simplify
from compartments.analysis.r0.symbolic_matrices import Row, SymbolicMatrices
from compartments.equations.evaluation import Evaluator
from compartments.structure.names import as_name
from compartments.structure.symbols import Compartment

_MOST_CYCLES = 100
_MOST_ENTRIES = 70


@dataclass(frozen=True)
class StateAtInfection:
    """Compartments that new infections enter in fixed proportions (Diekmann, Heesterbeek and Roberts 2010)."""

    weights: Row  # the proportions, up to a factor
    rates: dict[bool, Row]  # F's row, without that factor, for infected births and for the rest


@dataclass(frozen=True)
class EntryOfK:
    """An entry of K, or the part of it that is transmitted from one population, vertically or not."""

    start: int  # the state at infection of the one who infects
    end: int  # that of those whom it infects
    population: str
    vertical: bool
    entered: int  # how many of the path's first compartments are entered directly
    path: tuple[Compartment, ...]
    formula: sympy.Expr
    factors: tuple[sympy.Expr, ...]  # of the formula: weight, chances of surviving, infections in a mean stay


@dataclass(frozen=True)
class Cycle:
    """Entries of K that lead from a state at infection back to it."""

    entries: tuple[EntryOfK, ...]
    symbol: Shorthand

    @cached_property
    def formula(self) -> sympy.Expr:
        return sympy.Mul(*(entry.formula for entry in self.entries))

    @property
    def factors(self) -> list[sympy.Expr]:
        """The formula step by step, with the weight of each state moved to the infection that leads to it."""
        pairs = zip(self.entries, [*self.entries[1:], self.entries[0]], strict=True)
        return [f for entry, after in pairs for f in (*entry.factors[1:-1], entry.factors[-1] * after.factors[0])]

    @property
    def states(self) -> tuple[int, ...]:
        return tuple(entry.start for entry in self.entries)


def at_generic_values(matrices: SymbolicMatrices, expressions: Collection[sympy.Expr]) -> list[np.ndarray]:
    """Each expression at a few arbitrary values of its symbols: enough to tell identities from coincidences."""
    written = [matrices.formulas.expand(expression) for expression in expressions]
    symbols = sorted({s for expression in written for s in expression.free_symbols}, key=str)
    points = generic_values.uniform(0.2, 0.9, (len(symbols), 3))
    evaluate = Evaluator(matrices.formulas.state.structure, {}, dict(zip(symbols, points, strict=True)))
    return [np.broadcast_to(evaluate(expression), 3) for expression in written]


def states_at_infection(matrices: SymbolicMatrices, targets: Collection[Compartment] | None) -> list[StateAtInfection]:
    """F's rows, with those that are in proportion made one. That keeps K's spectral radius and lowers its order."""
    entries = {(i, j): entry for i, row in matrices.F.items() for j, entry in row.items()}
    numbers = dict(zip(entries, at_generic_values(matrices, entries.values()), strict=True))

    def alike(a: Compartment, b: Compartment) -> bool:
        rows = matrices.F
        if rows[a].keys() != rows[b].keys() or (targets is not None and (a in targets) != (b in targets)):
            return False
        with np.errstate(all="ignore"):
            ratios = np.array([numbers[a, j] / numbers[b, j] for j in rows[a]])
        same_way = matrices.births.get(a, {}).keys() == matrices.births.get(b, {}).keys()
        return same_way and bool(np.isfinite(ratios).all() and np.allclose(ratios, ratios[0], rtol=1e-11, atol=0))

    classes: list[list[Compartment]] = []
    for c in matrices.F:
        home = next((members for members in classes if alike(members[0], c)), None)
        if home is None:
            classes.append([c])
        else:
            home.append(c)
    states = []
    for members in classes:
        first, row = members[0], matrices.F[members[0]]
        column = min(row, key=lambda j: leaf_count(row[j]))
        shared = common_factor(matrices.F[c][column] for c in members)
        weights = {c: ONE if len(members) == 1 else matrices.F[c][column] / shared for c in members}
        born = matrices.births.get(first, {})
        parts = {True: born, False: {j: simplify(a - born[j]) if j in born else a for j, a in row.items()}}
        scaled = {way: {j: a / weights[first] for j, a in part.items() if a != 0} for way, part in parts.items()}
        if len(members) > 1:
            scaled = {way: {j: simplify(a) for j, a in part.items()} for way, part in scaled.items()}
        states.append(StateAtInfection(weights, scaled))
    return states


def entries_of_K(matrices: SymbolicMatrices, states: list[StateAtInfection]) -> list[EntryOfK]:
    """Every way in which one state at infection leads to another."""
    home = matrices.formulas.state.structure.population_of
    entries: list[EntryOfK] = []
    for end, state in enumerate(states):
        for vertical in (False, True):
            for population in dict.fromkeys(home[j].name for j in state.rates[vertical]):
                rates = {j: a for j, a in state.rates[vertical].items() if home[j].name == population}
                if len(entries) > _MOST_ENTRIES:
                    raise TooLarge
                expected = matrices.expected(rates)
                for start, source in enumerate(states):
                    entered = {c: weight for c, weight in source.weights.items() if expected.get(c, ZERO) != 0}
                    if entered:
                        path = _path(matrices, entered, rates, expected)
                        factors = _factors(matrices, entered, rates, expected)
                        where = population, vertical, len(entered), path
                        entries.append(EntryOfK(start, end, *where, sympy.Mul(*factors), factors))
    return entries


def _path(matrices: SymbolicMatrices, entered: Row, rates: Row, expected: Row) -> tuple[Compartment, ...]:
    """The compartments on the way to those that infect, without the detours that loops allow."""
    order = [c for c in reachable(entered, matrices.onward) if c in expected]
    kept: list[Compartment] = []
    for c in reversed(order):
        if c in rates or c in entered or set(matrices.onward.get(c, ())).intersection(kept) - entered.keys():
            kept.append(c)
    return tuple(reversed(kept))


def _factors(matrices: SymbolicMatrices, entered: Row, rates: Row, expected: Row) -> tuple[sympy.Expr, ...]:
    def shortest(formula: sympy.Expr) -> sympy.Expr:
        return (
            min(formula, simplify(formula), key=leaf_count)
            if leaf_count(formula) < (60 if matrices.looping else 30)
            else formula
        )

    if len(entered) > 1:
        return ONE, shortest(factor_out(weight * expected[c] for c, weight in entered.items()))
    [(stage, weight)] = entered.items()
    chances = []
    while stage not in rates and stage not in matrices.looping:
        onward = [c for c in matrices.onward[stage] if c in expected]
        if len(onward) > 1:
            break
        chances.append(shortest(-matrices.V[onward[0]][stage] / matrices.V[stage][stage]))
        stage = onward[0]
    runs = [(chance, len(list(run))) for chance, run in groupby(chances) if chance != 1]
    return weight, *(c if n == 1 else matrices.stage(c) ** n for c, n in runs), shortest(expected[stage])


def cycles_of(matrices: SymbolicMatrices, entries: list[EntryOfK]) -> list[Cycle]:
    """The simple cycles, each with a name. It raises TooLarge if there are too many."""
    between: dict[tuple[int, int], list[EntryOfK]] = {}
    for entry in entries:
        between.setdefault((entry.start, entry.end), []).append(entry)
    rounds = islice(simple_cycles(sorted({start for start, _ in between}), between), _MOST_CYCLES + 1)
    choices = [[between[pair] for pair in zip(nodes, [*nodes[1:], nodes[0]], strict=True)] for nodes in rounds]
    if sum(math.prod(map(len, options)) for options in choices) > _MOST_CYCLES:
        raise TooLarge
    found = sorted((chosen for options in choices for chosen in product(*options)), key=len)
    names = _names(found, set(matrices.formulas.state.structure.symbols))
    return [Cycle(chosen, Shorthand(name)) for chosen, name in zip(found, names, strict=True)]


def _names(found: list[tuple[EntryOfK, ...]], taken: set[str]) -> list[str]:
    """R_dogs and R_humans: each by the populations that set it apart, or else by a compartment, or by number."""
    words = [list(dict.fromkeys(entry.population for entry in entries)) for entries in found]
    everywhere = set(words[0]).intersection(*words) if words else set()

    def by_population(i: int) -> str:
        if len(found[i]) == 1 and found[i][0].vertical:
            return (
                "vertical"
                if sum(entry.vertical for entries in found for entry in entries) == 1
                else f"{words[i][0]}_born"
            )
        own = [word for word in words[i] if word not in everywhere]
        return "_".join(own) or ("direct" if len(found[i]) == 1 else "cycle")

    def by_compartment(i: int) -> str:
        return "_".join(entry.path[-1].name.replace("_", "") for entry in found[i])

    for scheme in (by_population, by_compartment, lambda i: str(i + 1)):
        names = [as_name(scheme(i), "R_") for i in range(len(found))]
        if len(set(names)) == len(names) and not taken.intersection(names) and all(len(n) <= 22 for n in names):
            return names
    return [f"R_route_{i + 1}" for i in range(len(found))]
