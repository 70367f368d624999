"""The two ways of reading a formula once its compartments are split: in one level, and over all of them.

One level is read as a scaled-down copy of the whole model. Each count X stands for X_level / share, so I/N becomes
the level's own prevalence, and a capacity or a constant recruitment is shared out as the individuals were.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from compartments.errors import ModelError, listed
from compartments.structure.population import Population
from compartments.structure.rewriting import reach
from compartments.structure.stratification.strata import Levels, Shares
from compartments.structure.symbols import Compartment, Derived, Parameter, Total
from compartments.structure.system import System

SHARE = sympy.Dummy("share")
ONE = sympy.S.One
_SHARE_TOLERANCE = 1e-9


class UnclearError(ModelError):
    """A formula has no single meaning over the levels."""


class Scaling:
    """The stratified model's symbols, and the old model's formulas in them."""

    def __init__(self, system: System, levels: Levels, shares: Mapping[Population, Shares]) -> None:
        self.structure, self.levels, self.shares = system.structure, levels, shares
        self.taken = {*system.structure.symbols, *system.splits}
        self.population_of: dict[Any, Population] = {s: p for p in shares for s in (*p, p.total)}
        self.parts: dict[Any, list[Any]] = {}  # of each split compartment, total and parameter
        self.counts: set[Any] = set(self.population_of)  # the compartments, totals and parameters whose levels add up
        self.level_parameters: set[Parameter] = set()  # the other parameters that differ by level
        self.sums: dict[Any, sympy.Expr] = {}  # what each old symbol now means over all levels
        self.written_out: set[Derived] = set()  # derived quantities whose names mixing.py gives another meaning
        self._scaled_forms: dict[Any, tuple[Any, Any]] = {}
        self._copies: dict[tuple[Derived, int], Derived] = {}
        self._over_levels_cache: dict[tuple[Any, int | None], sympy.Expr] = {}

    def level_name(self, stem: Any, i: int) -> str:
        """The name of a declared symbol at one level."""
        name = f"{stem}_{self.levels.tags[i]}"
        if name in self.taken:
            raise ModelError(
                f"{stem} at level {self.levels.labels[i]!r} would be called {name}, which the model already has. "
                "Give the levels other names."
            )
        return self.unused_name(name)

    def unused_name(self, name: str) -> str:
        """A free name, for a quantity that the user did not ask for by name."""
        free, count = name, 1
        while free in self.taken:
            count += 1
            free = f"{name}_{count}"
        self.taken.add(free)
        return free

    def describe(self, words: str, i: int) -> str:
        """A description with the level added, as in "infectious (age young)"."""
        where = f"{self.levels.name} {self.levels.labels[i]}"
        return f"{words} ({where})" if words else where

    def uses(self, expression: sympy.Basic, symbols: Any) -> bool:
        """Whether `expression` uses any of `symbols`, directly or through derived quantities."""
        return not reach(self.structure, expression).isdisjoint(symbols)

    def is_constant(self, expression: sympy.Basic) -> bool:
        """Whether it holds no state, and no parameter that is a count by level."""
        found = reach(self.structure, expression)
        return found.isdisjoint(self.counts) and not any(isinstance(s, Compartment | Total) for s in found)

    # One level

    def scaled_form(self, node: Any) -> tuple[Any, Any]:
        """(formula, power): the scaled copy's value is formula / share**power, with each symbol the level's own."""
        if node not in self._scaled_forms:
            self._scaled_forms[node] = self._scaled_form(node) if self.uses(node, self.counts) else (node, 0)
        return self._scaled_forms[node]

    def _scaled_form(self, node: Any) -> tuple[Any, Any]:
        if node.is_Symbol:
            power = self.scaled_form(self.structure.derived[node])[1] if isinstance(node, Derived) else 1
            return node, power
        parts = [self.scaled_form(part) for part in node.args]
        formulas, powers = zip(*parts, strict=True)
        if node.is_Mul:
            return sympy.Mul(*formulas), sum(powers)
        if node.is_Pow and not self.uses(node.exp, self.counts):
            return formulas[0] ** node.exp, powers[0] * node.exp
        if node.is_Add or isinstance(node, sympy.Min | sympy.Max | sympy.Abs | sympy.Rel):
            power = powers[0] if len(set(powers)) == 1 else 0
            formula = node.func(*(f * SHARE ** (power - p) for f, p in parts))
            return formula, 0 if isinstance(node, sympy.Rel) else power
        return node.func(*(f if p == 0 else f / SHARE**p for f, p in parts)), 0

    def in_level(self, expression: sympy.Expr, i: int, *, power: Any = 0, share: Any = None) -> sympy.Expr:
        """`expression` in level i. `power` is 0 for a rate per head, and 1 for a total, of which it has its share."""
        terms = map(self.scaled_form, sympy.Add.make_args(expression))
        formula = sympy.Add(*(term * SHARE ** (power - own) for term, own in terms))
        if formula.has(SHARE):
            share = self._share(expression, i) if share is None else share
            if share == 0 and formula.xreplace({SHARE: share}).has(sympy.zoo, sympy.nan):
                raise UnclearError(
                    f"{expression} depends on how crowded a level is, and level {self.levels.labels[i]!r} has a share "
                    "of 0. Give it a share and set its initial values with values=, or give births=."
                )
        return self.with_level_symbols(formula, i, share)

    def with_level_symbols(self, formula: sympy.Expr, i: int, share: Any = None) -> sympy.Expr:
        """`formula` with each symbol replaced by that of level i."""
        return formula.xreplace({s: share if s is SHARE else self.level_symbol(s, i) for s in formula.free_symbols})

    def level_symbol(self, symbol: Any, i: int) -> sympy.Expr:
        """What stands for `symbol` in level i. A derived quantity is declared for that level if it needs to be."""
        if symbol in self.parts:
            return self.parts[symbol][i]
        if not isinstance(symbol, Derived) or not self.uses(symbol, self.parts):
            return symbol
        if (symbol, i) not in self._copies:
            meaning = self.in_level(self.structure.derived[symbol], i, power=self.scaled_form(symbol)[1])
            stem = f"{symbol}_within" if symbol in self.written_out else symbol.name
            name = self.unused_name(f"{stem}_{self.levels.tags[i]}")
            self._copies[symbol, i] = Derived(name, meaning, self.describe(symbol.description, i))
        return self._copies[symbol, i]

    def _share(self, expression: sympy.Expr, i: int) -> sympy.Expr:
        involved = [p for p in self.shares if self.uses(expression, (*p, p.total))] or list(self.shares)
        self.require_same_shares(involved, expression)
        return self.shares[involved[0]][i]

    def require_same_shares(self, populations: Iterable[Population], expression: sympy.Expr) -> None:
        """Refuse `expression` unless these populations are shared among the levels alike."""
        first, *others = populations
        for other in others:
            gaps = (a - b for a, b in zip(self.shares[first], self.shares[other], strict=True))
            if not all(gap.is_number and abs(gap) < _SHARE_TOLERANCE for gap in gaps):
                raise UnclearError(
                    f"{expression} depends on how large a level is, which is unclear, since {first.name!r} and "
                    f"{other.name!r} have different shares. Give them the same shares and set the numbers with "
                    "values=, or divide by a population's .total, or by a parameter that is given by level."
                )

    # All levels

    def over_levels(self, node: sympy.Expr, i: int | None = None) -> sympy.Expr:
        """`node` over all levels. A parameter that differs by level goes with the count that it multiplies.

        One that multiplies none is that of level i.
        """
        key = node, i if self.uses(node, self.level_parameters) else None
        if key not in self._over_levels_cache:
            self._over_levels_cache[key] = self._over_levels(*key) if self.uses(node, self.parts) else node
        return self._over_levels_cache[key]

    def _over_levels(self, node: Any, i: int | None) -> sympy.Expr:
        if node in self.sums:
            return self.sums[node]
        if isinstance(node, Derived):
            meaning = self.structure.derived[node]
            if node in self.written_out:
                return self.over_levels(meaning, i)
            try:
                self.sums[node] = Derived(node.name, self.over_levels(meaning), node.description)
            except UnclearError:
                if i is None:
                    raise
                return self.over_levels(meaning, i)
            return self.sums[node]
        if node in self.level_parameters:
            if i is None:
                raise UnclearError(
                    f"{node} differs by level, and it is unclear which level's value applies to those who are not "
                    "split. Declare a separate parameter for them, or stratify their population too."
                )
            return self.parts[node][i]
        if node.is_Mul and (weighted := self._weighted_sum(node, i)) is not None:
            return weighted
        return node.func(*(self.over_levels(part, i) for part in node.args))

    def _weighted_sum(self, product: sympy.Expr, i: int | None) -> sympy.Expr | None:
        """Σ weight_j·X_j, times the rest, for a product in which a count has a weight that differs by level."""
        weights = [f for f in product.args if self.is_constant(f) and self.uses(f, self.level_parameters)]
        if not weights:
            return None
        weight, rest = sympy.Mul(*weights), [factor for factor in product.args if factor not in weights]
        if counts := [factor for factor in rest if self.scaled_form(factor)[1] == 1]:
            # The weight goes with a split compartment if there is one, and otherwise with a total or a parameter.
            count = min(
                counts, key=lambda f: (not self.uses(f, self.population_of), self.uses(f, self.structure.totals))
            )
            others = sympy.Mul(*(f for f in rest if f is not count))
            total = sympy.Add(*(self.in_level(weight * count, j, power=1) for j in self.levels.indices))
            return total * self.over_levels(others, i)
        for factor in rest:
            meaning = self.structure.derived.get(factor, factor)
            if (meaning.is_Add or meaning is not factor) and self.uses(factor, self.counts):
                others = weight * sympy.Mul(*(f for f in rest if f is not factor))
                return sympy.Add(*(self.over_levels(others * term, i) for term in sympy.Add.make_args(meaning)))
        return None

    def level_parameters_in(self, expression: sympy.Expr) -> str:
        return listed(sorted(map(str, reach(self.structure, expression) & self.level_parameters)))
