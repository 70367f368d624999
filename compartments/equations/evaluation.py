"""Values and first derivatives of a model's expressions, for many rows of numbers at once.

Each distinct subexpression is visited once and derivatives are sparse, so the cost is linear in a model's terms.
"""

import operator
from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy

from compartments.errors import AnalysisError
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Parameter, Time
from compartments.structure.system import Structure

Values = Mapping[str, Any]  # by name: a float, or an array with one entry for each row
Slopes = dict[Any, Any]
Dual = tuple[Any, Slopes]

_ZERO, _ONE = np.float64(0), np.float64(1)
_SMOOTH: dict[Any, tuple[Any, Any]] = {
    sympy.exp: (np.exp, np.exp),
    sympy.log: (np.log, np.reciprocal),
    sympy.sin: (np.sin, np.cos),
    sympy.cos: (np.cos, lambda x: -np.sin(x)),
    sympy.tan: (np.tan, lambda x: np.cos(x) ** -2),
    sympy.sinh: (np.sinh, np.cosh),
    sympy.cosh: (np.cosh, np.sinh),
    sympy.tanh: (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
    sympy.atan: (np.arctan, lambda x: 1 / (1 + x**2)),
    sympy.floor: (np.floor, np.zeros_like),
    sympy.ceiling: (np.ceil, np.zeros_like),
}
_COMPARE = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal}


class Evaluator:
    """Evaluates expressions at one state, with derivatives by the symbols in `by`.

    `known` gives compartments and any other symbols their values. Time is `clock`, or else 0. Seasonal parameters
    follow `season`, or else `clock`, or else stand at their means. At a kink the derivative is the one met as
    all of `by` rise.
    """

    def __init__(
        self,
        structure: Structure,
        values: Values,
        known: Mapping[Any, Any],
        by: Iterable[Any] = (),
        *,
        clock: Any = None,
        season: Any = None,
    ) -> None:
        self.structure, self.values, self.known, self.by = structure, values, known, set(by)
        self.clock, self.season = clock, clock if season is None else season
        self.seen: dict[Any, Dual] = {}

    def __call__(self, expression: Any) -> Any:
        return self.dual(expression)[0]

    def dual(self, expression: Any) -> Dual:
        """The value, and the derivatives that are not plainly zero."""
        with np.errstate(all="ignore"):
            return self._visit(expression)

    def _visit(self, node: Any) -> Dual:
        found = self.seen.get(node)
        if found is None:
            found = self.seen[node] = self._work_out(node)
        return found

    def _work_out(self, node: Any) -> Dual:
        if node.is_Symbol:
            value, slopes = self._symbol(node)
            return value, {node: _ONE} if node in self.by else slopes
        if node.is_Mul:
            return product(self._factors(node))
        if node.is_Add:
            terms = [self._visit(term) for term in node.args]
            return sum(value for value, _ in terms), combined((_ONE, slopes) for _, slopes in terms)
        if node.is_Pow:
            return self._power(node)
        if node.is_Atom:
            return np.float64(float(node) if node.is_extended_real else np.nan), {}
        if node.func in _SMOOTH:
            (value, slopes), (function, derivative) = self._visit(node.args[0]), _SMOOTH[node.func]
            return function(value), combined([(derivative(value), slopes)]) if slopes else {}
        return self._kinked(node)

    def _factors(self, node: Any) -> list[Dual]:
        return [self._visit(factor) for factor in node.args]

    def _symbol(self, symbol: Any) -> Dual:
        structure = self.structure
        if symbol in self.known:
            return self.known[symbol] + _ZERO, {}
        if isinstance(symbol, Time):
            return _ZERO if self.clock is None else self.clock + _ZERO, {}
        schedule = structure.schedules.get(symbol)
        given = self.values.get(symbol.name) if isinstance(symbol, Parameter | Compartment) else None
        if isinstance(schedule, Seasonal):  # a value given to it moves its mean
            mean = self._visit(schedule.mean) if given is None else (given + _ZERO, {})
            if self.season is None:
                return mean
            amplitude, period, peak = (self._visit(term)[0] for term in schedule.terms[1:])
            return mean[0] * (1 + amplitude * np.cos(2 * np.pi * (self.season - peak) / period)), {}
        if given is not None:
            return given + _ZERO, {}
        for table in (structure.derived, structure.definitions, structure.totals, structure.initial_formulas):
            if symbol in table:
                return self._visit(table[symbol])
        return self._visit(structure.cached(("schedule formula", symbol), structure.schedules[symbol].formula))

    def _power(self, node: Any) -> Dual:
        (base, inner), (exponent, outer) = self._visit(node.base), self._visit(node.exp)
        value = base**exponent
        slope = exponent * base ** (exponent - 1) if inner else _ZERO
        if np.isinf(value).any() and is_headcount(self.structure, node.base):
            # An empty population gives no infections.
            value, slope = (np.where((base == 0) & (exponent < 0), 0.0, x)[()] for x in (value, slope))
        return value, combined([(slope, inner), (value * np.log(base + (base == 0)) if outer else _ZERO, outer)])

    def _kinked(self, node: Any) -> Dual:
        if isinstance(node, sympy.Piecewise):
            result = self._visit(node.args[-1].expr)
            for piece, condition in reversed(node.args[:-1]):
                result = _chosen(self.holds(condition), self._visit(piece), result)
            return result
        parts = [self._visit(argument) for argument in node.args]
        if isinstance(node, sympy.Min | sympy.Max):
            sign = 1 if isinstance(node, sympy.Max) else -1
            return reduce(lambda a, b: _chosen(sign * _side(a, b) >= 0, a, b), parts)
        side = _side(parts[0], (_ZERO, {}))
        if isinstance(node, sympy.Abs):
            return abs(parts[0][0]), combined([(side, parts[0][1])])
        if isinstance(node, sympy.sign):
            return side, {}
        if isinstance(node, sympy.Heaviside):
            return np.heaviside(side, parts[1][0]), {}
        if isinstance(node, sympy.Mod):
            (a, above), (b, below) = parts
            return np.mod(a, b), combined([(_ONE, above), (-np.floor(a / b), below)])
        raise AnalysisError(f"{node.func.__name__} cannot be evaluated. Write the formula without it.")

    def holds(self, condition: Any) -> Any:
        """Whether a condition of a Piecewise is true."""
        if condition.is_Relational:
            side = _side(self._visit(condition.lhs), self._visit(condition.rhs))
            return _COMPARE.get(condition.rel_op, np.not_equal)(side, 0)
        if isinstance(condition, sympy.Not):
            return np.logical_not(self.holds(condition.args[0]))
        if isinstance(condition, sympy.And | sympy.Or):
            join = np.logical_and if isinstance(condition, sympy.And) else np.logical_or
            return reduce(join, map(self.holds, condition.args))
        return bool(condition)


def numerical_parameters(structure: Structure) -> list[Parameter]:
    """The parameters that are given numbers, or schedules of numbers, rather than formulas."""
    terms = {p: s.terms[:1] if isinstance(s, Seasonal) else s.terms for p, s in structure.schedules.items()}
    levels = {p for p in terms if all(term.is_number for term in terms[p])}
    return [p for p in structure.parameters if p in levels or p in structure.inputs]


def is_headcount(structure: Structure, expression: sympy.Expr) -> bool:
    """Whether an expression counts any of the uninfected, as the size of a population does."""
    return structure.cached(
        ("headcount", expression),
        lambda: any(not c.infected for c in structure.expand(expression).atoms(Compartment)),
    )


def combined(terms: Iterable[tuple[Any, Slopes]]) -> Slopes:
    """A weighted sum of sparse derivatives."""
    total: Slopes = {}
    for weight, slopes in terms:
        for key, slope in slopes.items():
            term = slope if weight is _ONE else weight * slope
            total[key] = total[key] + term if key in total else term
    return total


def product(factors: list[Dual]) -> Dual:
    """The product rule."""
    values = [value for value, _ in factors]
    value = reduce(operator.mul, values)
    zeros = [i for i, factor in enumerate(values) if factor.ndim == 0 and factor == 0]
    if zeros and (value == 0 if value.ndim == 0 else not value.any()):  # and not 0 times infinity
        value, varying = _ZERO, zeros[: len(zeros) == 1]
    else:
        varying = list(range(len(factors)))
    return value, combined(
        (reduce(operator.mul, values[:i] + values[i + 1 :], _ONE), factors[i][1]) for i in varying if factors[i][1]
    )


def _side(a: Dual, b: Dual) -> Any:
    """The sign of a - b, or where they are equal, the sign that it is about to take."""
    return np.sign(np.where(a[0] == b[0], sum(a[1].values()) - sum(b[1].values()), a[0] - b[0]))[()]


def _chosen(condition: Any, a: Dual, b: Dual) -> Dual:
    if np.ndim(condition) == 0:
        return a if condition else b
    slopes = {key: np.where(condition, a[1].get(key, 0.0), b[1].get(key, 0.0)) for key in a[1] | b[1]}
    return np.where(condition, a[0], b[0]), slopes


def rows_of(values: Mapping[Any, Any], chosen: Any) -> dict[Any, Any]:
    """`values` for some of the rows."""
    return {key: value[chosen] if np.ndim(value) else value for key, value in values.items()}


def solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """np.linalg.solve for a stack, with NaN for each matrix that is singular or not finite."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            bad = ~np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
        return np.where(bad, np.nan, np.linalg.solve(np.where(bad, np.eye(matrices.shape[-1]), matrices), sides))


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """np.linalg.eigvals for a stack, with NaN for each matrix that is not finite."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0]
    good = np.isfinite(matrices).all(axis=(1, 2))
    return np.where(good[:, None], np.linalg.eigvals(np.where(good[:, None, None], matrices, 0.0)), np.nan)
