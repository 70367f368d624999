"""A model's expressions at one state: in symbols, or in more digits than a float has."""

import math
from collections.abc import Mapping

import sympy

from compartments.algebra.simplify import ZERO
from compartments.equations.evaluation import Evaluator, is_headcount
from compartments.structure.expressions import SteadyRate
from compartments.structure.functions import Smoothness, function_classes
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Time
from compartments.structure.system import Structure

_DIGITS = 30
_NOT_SMOOTH = function_classes(Smoothness.KINKED, Smoothness.JUMPING)


def precise_value(expression: sympy.Expr, numbers: Mapping[sympy.Symbol, float]) -> float:
    """The value of a derived formula, worked out in enough digits to survive cancellation. NaN if it is not real."""
    value = expression.xreplace({symbol: sympy.Float(numbers[symbol], _DIGITS) for symbol in expression.free_symbols})
    return float(value) if value.is_real else math.nan


class Substitution:
    """Rewrites a model's expressions in its plain parameters, at time 0, with compartments and totals replaced.

    At a kink it takes the branch that holds at the point at which `numbers` evaluates.
    """

    def __init__(self, structure: Structure, replaced: Mapping[sympy.Symbol, sympy.Expr], numbers: Evaluator) -> None:
        self.structure, self.numbers = structure, numbers
        self._cache: dict[sympy.Basic, sympy.Expr] = dict(replaced)

    def __call__(self, node: sympy.Basic) -> sympy.Expr:
        if node not in self._cache:
            self._cache[node] = self._write(node)
        return self._cache[node]

    def meaning(self, symbol: sympy.Basic) -> sympy.Expr | None:
        """The definition of a symbol, or None if it has none and stays as it is."""
        structure = self.structure
        schedule = structure.schedules.get(symbol)
        if schedule is not None:
            level = schedule.mean if isinstance(schedule, Seasonal) else schedule.formula()
            return None if self(level).is_number else level
        if isinstance(symbol, Time):
            return ZERO
        return structure.derived.get(symbol, structure.definitions.get(symbol, structure.totals.get(symbol)))

    def branch(self, node: sympy.Basic) -> sympy.Expr | None:
        """The smooth piece that holds, where a kink depends on the state or on time."""
        if not isinstance(node, _NOT_SMOOTH) or all(s in self.structure.inputs for s in node.free_symbols):
            return None
        if isinstance(node, sympy.Mod):
            return node.args[0] - node.args[1] * sympy.floor(node.args[0] / node.args[1])
        if isinstance(node, sympy.floor | sympy.ceiling) and self(node.args[0]).is_number:
            return sympy.Integer(int(self.numbers(node)))  # on a stair's edge, the side matters
        return self.numbers.active_piece(node)

    def _write(self, node: sympy.Basic) -> sympy.Expr:
        if node.is_Float:
            return sympy.Integer(int(node)) if float(node).is_integer() else node
        other = self.meaning(node) if node.is_Symbol else self.branch(node)
        if other is not None:
            return self(other)
        parts = [self(argument) for argument in node.args]
        if node.is_Pow and parts[0] == 0:
            exponent = self.numbers(node.exp)
            return ZERO if exponent > 0 or is_headcount(self.structure, node.base) else parts[0] ** exponent
        if isinstance(node, SteadyRate):
            return SteadyRate(*parts).formula()
        return node.func(*parts) if parts else node
