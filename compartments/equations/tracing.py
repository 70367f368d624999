"""NumPy formulas written on the expression graph, by calling them with a `Traced` in place of each array.

So a probability density is written once, as plain NumPy, and its derivatives and its machine code follow from that.
A formula may use arithmetic, comparisons, `np.where` and the functions in `_FUNCTIONS`, but no `if` on its arguments.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from compartments.equations.expression_graph import ExpressionGraph

HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
# Stirling's series for the log-gamma function (Abramowitz and Stegun 6.1.41). From 8 on, its error is under 1e-12.
STIRLING_SHIFT, _STIRLING_COEFFICIENTS = 8, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


_StandsForAnArray: Any = NDArrayOperatorsMixin  # so that a type checker lets a Traced go wherever an array does


@dataclass(frozen=True, eq=False)
class Traced(_StandsForAnArray):
    """A node of a graph that behaves as a NumPy number. Each operation on it adds to the graph."""

    graph: ExpressionGraph
    node: int

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: "Operand", **options: object) -> "Traced":
        if method != "__call__" or ufunc.__name__ not in _FUNCTIONS:
            raise TypeError(f"{ufunc.__name__} cannot be written on the expression graph.")
        return _FUNCTIONS[ufunc.__name__](*(traced(self.graph, operand) for operand in operands))

    def __array_function__(
        self, function: object, types: object, operands: Sequence["Operand"], options: Mapping[str, object]
    ) -> "Operand":
        if function is not np.where:
            raise TypeError(f"{function} cannot be written on the expression graph.")
        condition, yes, no = operands
        if not isinstance(condition, Traced):
            return yes if condition else no
        return _operation("select")(condition, traced(self.graph, yes), traced(self.graph, no))

    def __bool__(self) -> bool:
        raise TypeError("A formula on the expression graph cannot branch. Use np.where.")


Operand: TypeAlias = Traced | np.ndarray | float


def traced(graph: ExpressionGraph, operand: Operand) -> Traced:
    """A number as a constant of the graph. What is traced already is left as it is."""
    return operand if isinstance(operand, Traced) else Traced(graph, graph.const(float(operand)))


def inputs(graph: ExpressionGraph, bank: str, count: int) -> list[Traced]:
    """The first inputs of a bank."""
    return [Traced(graph, graph.input(bank, position)) for position in range(count)]


def matrix_product(matrix: np.ndarray, operands: Sequence[Operand]) -> list[Operand]:
    """`matrix` times a vector, whose entries are all traced or all arrays."""
    nodes = [operand for operand in operands if isinstance(operand, Traced)]
    if not nodes:
        return list(matrix @ np.array(operands))
    graph, positions = nodes[0].graph, [node.node for node in nodes]
    return [Traced(graph, graph.linear(zip(row, positions, strict=True))) for row in matrix.tolist()]


def stirling_remainder(x: Operand) -> Operand:
    """log Γ(x) less (x - 1/2) log x - x + log √(2π), for x of at least STIRLING_SHIFT."""
    inverse: Operand = 1 / x
    total: Operand = 0.0
    for coefficient in reversed(_STIRLING_COEFFICIENTS):
        total = total * (inverse * inverse) + coefficient
    return total * inverse


def _log_gamma(x: Traced) -> Traced:
    shifted = x + STIRLING_SHIFT
    ratios = math.prod((x + step) / shifted for step in range(STIRLING_SHIFT))
    return (x - 0.5) * np.log(shifted) - shifted + HALF_LOG_TAU + stirling_remainder(shifted) - np.log(ratios)


def _operation(op: str) -> Callable[..., Traced]:
    return lambda *operands: Traced(operands[0].graph, operands[0].graph.op(op, *(x.node for x in operands)))


def _constant(x: Traced) -> float | None:
    op, _, number = x.graph.nodes[x.node]
    return number if op == "const" else None


def _multiply(a: Traced, b: Traced) -> Traced:
    for factor, other in ((_constant(a), b), (_constant(b), a)):
        if factor is not None:
            return Traced(a.graph, a.graph.scale(factor, other.node))
    return Traced(a.graph, a.graph.mul(a.node, b.node))


def _divide(a: Traced, b: Traced) -> Traced:
    divisor = _constant(b)
    return _multiply(a, traced(a.graph, 1 / divisor)) if divisor else _operation("div")(a, b)


def _limit(op: str, no_limit: float) -> Callable[[Traced, Traced], Traced]:
    """The lesser or the greater of a value and its limit. It is a guard, so there is no kink where they are equal."""

    def limited(x: Traced, limit: Traced) -> Traced:
        if _constant(limit) == no_limit:
            return x
        result = _operation(op)(x, limit)
        x.graph.clamps.add(result.node)
        return result

    return limited


# By the names of the ufuncs of NumPy and scipy.special.
_FUNCTIONS: dict[str, Callable[..., Traced]] = {
    "add": lambda a, b: Traced(a.graph, a.graph.add(a.node, b.node)),
    "subtract": lambda a, b: Traced(a.graph, a.graph.sub(a.node, b.node)),
    "multiply": _multiply,
    "divide": _divide,
    "negative": lambda x: -1.0 * x,
    "power": lambda x, power: x * x if _constant(power) == 2 else _operation("pow")(x, power),
    "minimum": _limit("min", math.inf),
    "maximum": _limit("max", -math.inf),
    "absolute": _operation("abs"),
    "less": _operation("lt"),
    "less_equal": _operation("le"),
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "expit": lambda x: np.divide(1, 1 + np.exp(-x)),
    "gammaln": _log_gamma,
    "ndtr": lambda x: np.divide(_operation("erfc")(x / -math.sqrt(2)), 2),
    **{name: _operation(name) for name in ("exp", "log", "log1p", "sqrt", "erfc")},
}
