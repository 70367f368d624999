"""Differential equations in plain symbols, and what can be asked of their expressions."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy

from compartments.algebra.generic_values import generator

_TRIAL_POINTS = 24
_SHARE_RANGE = (0.02, 0.15)  # small, so that 1 - p - q stays positive
_ROUND_OFF = 1e-11
_USUAL_SHARE = re.compile(r"(p|q|f|rho)(_.*|\d*)|(prop|prob|frac|cfr|ifr).*", re.IGNORECASE)
_USUAL_TOTAL = re.compile(r"N(_\w+|[a-zA-Z1-9]|tot|total|pop)?")


@dataclass(frozen=True)
class OdeSystem:
    """Right-hand sides, the definitions that they use (each after those that it uses), and the known numbers."""

    rates: Mapping[sympy.Symbol, sympy.Expr]
    definitions: Mapping[sympy.Symbol, sympy.Expr]
    numbers: Mapping[sympy.Symbol, float]
    _leaves: dict[sympy.Basic, frozenset[sympy.Symbol]] = field(default_factory=dict, init=False)
    _trials: dict[sympy.Basic, np.ndarray] = field(default_factory=dict, init=False)
    _random: np.random.Generator = field(default_factory=generator, init=False)

    def leaves(self, expression: sympy.Basic) -> frozenset[sympy.Symbol]:
        """The symbols of an expression, once its definitions are written out."""
        if expression not in self._leaves:
            if expression.is_Symbol and expression not in self.definitions:
                self._leaves[expression] = frozenset([expression])
            else:
                parts = [self.definitions[expression]] if expression.is_Symbol else expression.args
                self._leaves[expression] = frozenset().union(*map(self.leaves, parts))
        return self._leaves[expression]

    def states(self, expression: sympy.Basic) -> frozenset[sympy.Symbol]:
        """The compartments on which an expression depends."""
        return frozenset(symbol for symbol in self.leaves(expression) if symbol in self.rates)

    def meaning(self, expression: sympy.Expr) -> sympy.Expr:
        """What a defined name stands for. Anything else stands for itself."""
        while expression in self.definitions:
            expression = self.definitions[expression]
        return expression

    def summed(self, expression: sympy.Expr) -> frozenset[sympy.Symbol]:
        """The compartments of which an expression is the plain sum, or none if it is anything else."""
        terms = sympy.Add.make_args(self.meaning(expression))
        if len(terms) == 1:
            return frozenset(term for term in terms if term in self.rates)
        parts = [self.summed(term) for term in terms]
        members = frozenset().union(*parts)
        return members if all(parts) and len(members) == sum(map(len, parts)) else frozenset()

    def is_remainder(self, expression: sympy.Expr) -> bool:
        """Whether an expression is a whole less some compartments, as the unwritten susceptibles 1 - x are."""
        terms = sympy.Add.make_args(self.meaning(expression))
        taken = [term for term in terms if is_negative(term) and self.states(term)]
        whole = [term for term in terms if term not in taken]
        # The whole may be a compartment of its own, as where N has an equation and S has none.
        is_variable = len(whole) == 1 and whole[0] in self.rates and is_total_name(whole[0].name)
        is_constant = any(not is_negative(term) for term in whole) and not any(map(self.states, whole))
        is_size = len(whole) == 1 and whole[0].is_Symbol and is_total_name(whole[0].name)
        return bool(taken) and (is_constant or is_variable) and all(self._is_part(-term, is_size) for term in taken)

    def _is_part(self, term: sympy.Expr, may_be_weighted: bool) -> bool:
        """Whether a term is some compartments or their share of a size, and not a rate as in gamma - beta*S."""
        above = [factor for factor in sympy.Mul.make_args(term) if not (factor.is_Pow and factor.exp.is_negative)]
        # What is left without the weights: any constant if they are allowed, and otherwise a divisor such as 1/2.
        above = [f for f in above if self.states(f) or not (may_be_weighted or _is_unit_fraction(f))]
        return len(above) == 1 and bool(self.summed(above[0]))

    def nodes(self) -> Iterator[sympy.Basic]:
        """Every part of every right-hand side and definition."""
        for expression in (*self.rates.values(), *self.definitions.values()):
            yield from sympy.preorder_traversal(expression)

    @cached_property
    def complemented(self) -> frozenset[sympy.Expr]:
        """Each p of a bracket such as (1 - p) or (1 - p - q)."""
        found: set[sympy.Expr] = set()
        for node in self.nodes():
            if node.is_Add and node.args[0] in (1, -1) and not self.states(node):
                terms = [-node.args[0] * term for term in node.args[1:]]
                found.update(term for term in terms if not is_negative(term))
        return frozenset(found)

    @cached_property
    def _shares(self) -> frozenset[sympy.Basic]:
        """The parts of whatever is taken from 1."""
        parts = (sympy.preorder_traversal(self.meaning(share)) for share in self.complemented)
        return frozenset(node for part in parts for node in part)

    def trial(self, expression: sympy.Expr) -> np.ndarray:
        """An expression's values at arbitrary points, at which a share is below 1 and all else ranges widely.

        A function's value is arbitrary too. So what is equal at these points is equal by arithmetic alone, and a
        term that is switched off at most times does not pass for 0.
        """
        if expression not in self._trials:
            with np.errstate(all="ignore"):
                self._trials[expression] = self._trial(expression)
        return self._trials[expression]

    def _trial(self, node: sympy.Expr) -> np.ndarray:
        if node in self.definitions:
            return self.trial(self.definitions[node])
        if node.is_Number:
            return np.full(_TRIAL_POINTS, float(node))
        if node.is_Add or node.is_Mul:
            return (np.sum if node.is_Add else np.prod)([self.trial(part) for part in node.args], axis=0)
        if node.is_Pow and node.exp.is_Integer:
            return self.trial(node.base) ** float(node.exp)
        if self._is_share(node):
            return self._random.uniform(*_SHARE_RANGE, _TRIAL_POINTS)
        return 10 ** self._random.uniform(-1, 1, _TRIAL_POINTS)

    def _is_share(self, node: sympy.Expr) -> bool:
        if node in self._shares or isinstance(node, sympy.Heaviside | sympy.cos | sympy.sin):
            return True
        if node in self.numbers:
            return self.numbers[node] <= 1
        if isinstance(node, sympy.exp):
            return is_negative(node.args[0])
        return node.is_Symbol and node not in self.rates and _USUAL_SHARE.fullmatch(node.name) is not None

    def balance(self, gains: list[sympy.Expr], losses: list[sympy.Expr]) -> np.ndarray:
        """The gains less the losses at each trial point, with round-off taken as 0."""
        terms = np.array([np.zeros(_TRIAL_POINTS), *map(self.trial, gains), *(-self.trial(loss) for loss in losses)])
        with np.errstate(all="ignore"):
            net = terms.sum(axis=0)
            return np.where(np.abs(net) <= _ROUND_OFF * np.abs(terms).sum(axis=0), 0, net)

    def are_equal(self, first: list[sympy.Expr], second: list[sympy.Expr]) -> bool:
        """Whether two lists of terms have the same sum."""
        return first == second or not self.balance(first, second).any()


def is_negative(term: sympy.Expr) -> bool:
    """Whether a product is written with a minus sign."""
    return bool(term.as_coeff_Mul()[0].is_negative)


def _is_unit_fraction(factor: sympy.Expr) -> bool:
    return bool(factor.is_Rational and factor.p == 1)


def is_total_name(name: str) -> bool:
    """Whether a name is one that authors give to a population's size: N, N_h, Nv or N1."""
    return _USUAL_TOTAL.fullmatch(name) is not None and name != "N_0"
