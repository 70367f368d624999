"""Bounds on formulas by interval arithmetic on a graph.

Sampling a formula could miss a brief spike or window, and these cannot. They serve thinning and event location.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce

from compartments.equations.expression_graph import HUGE, ExpressionGraph
from compartments.errors import SimulationError

Interval = tuple[int, int]  # the nodes of its two ends
_INCREASING = ("exp", "sinh", "tanh", "atan", "floor")


def enclosures(graph: ExpressionGraph, outputs: Sequence[int], ranges: Mapping[int, Interval]) -> list[Interval]:
    """The least and the greatest that each output can be while some nodes are in `ranges` and the rest hold still."""
    found = dict(ranges)
    for node in graph.needed(outputs, ranges):
        args = graph.nodes[node].args
        if node not in found and any(arg in found for arg in args):
            found[node] = _enclose(graph, node, [found.get(arg, (arg, arg)) for arg in args])
    return [found.get(output, (output, output)) for output in outputs]


def _enclose(graph: ExpressionGraph, node: int, parts: list[Interval]) -> Interval:
    op, args, data = graph.nodes[node]
    a, b = parts[0], parts[-1]
    match op:
        case "linear":
            terms = list(zip(data, parts, strict=True))
            least = graph.linear((weight, low if weight > 0 else high) for weight, (low, high) in terms)
            greatest = graph.linear((weight, high if weight > 0 else low) for weight, (low, high) in terms)
            return least, greatest
        case "mul" if args[0] == args[1]:
            low_end, high_end = _absolute(graph, a)
            return graph.mul(low_end, low_end), graph.mul(high_end, high_end)
        case "mul":
            return _product(graph, a, b)
        case "div":
            return _product(graph, a, _reciprocal(graph, b))
        case "recip":
            return _reciprocal(graph, a)
        case "pow":
            return _power(graph, a, b)
        case "min" | "max":
            return graph.op(op, a[0], b[0]), graph.op(op, a[1], b[1])
        case "abs":
            return _absolute(graph, a)
        case "cosh":
            return _at_ends(graph, op, _absolute(graph, a))
        case "sqrt" | "log":
            return _at_ends(graph, op, (graph.op("max", a[0], graph.zero), a[1]))
        case "lt" | "le":
            return graph.op(op, a[1], b[0]), graph.op(op, a[0], b[1])
        case "eq":
            surely = graph.mul(graph.op("le", a[1], b[0]), graph.op("le", b[1], a[0]))
            return surely, graph.mul(graph.op("le", a[0], b[1]), graph.op("le", b[0], a[1]))
        case "select":
            return _select(graph, a, parts[1], b)
        case "sin" | "cos" | "tan":
            return _trigonometric(graph, op, a)
    if op not in _INCREASING:
        raise SimulationError(f"The solver cannot bound {op}. Write the rate with other functions.")
    return _at_ends(graph, op, a)


def _at_ends(graph: ExpressionGraph, op: str, x: Interval) -> Interval:
    return graph.op(op, x[0]), graph.op(op, x[1])


def hull(graph: ExpressionGraph, nodes: Sequence[int]) -> Interval:
    """The least and the greatest of some nodes."""
    distinct = dict.fromkeys(nodes)
    return reduce(partial(graph.op, "min"), distinct), reduce(partial(graph.op, "max"), distinct)


def _product(graph: ExpressionGraph, a: Interval, b: Interval) -> Interval:
    return hull(graph, [graph.mul(x, y) for x in a for y in b])


def _absolute(graph: ExpressionGraph, x: Interval) -> Interval:
    low, high = x
    least = graph.op("max", graph.op("max", low, graph.scale(-1, high)), graph.zero)
    return least, graph.op("max", graph.scale(-1, low), high)


def _unbounded_if(graph: ExpressionGraph, pole: int, x: Interval) -> Interval:
    return graph.select(pole, graph.const(-HUGE), x[0]), graph.select(pole, graph.const(HUGE), x[1])


def _reciprocal(graph: ExpressionGraph, x: Interval) -> Interval:
    pole = graph.mul(graph.op("lt", x[0], graph.zero), graph.op("le", graph.zero, x[1]))
    return _unbounded_if(graph, pole, _at_ends(graph, "recip", (x[1], x[0])))


def _power(graph: ExpressionGraph, base: Interval, exponent: Interval) -> Interval:
    op, _, power = graph.nodes[exponent[0]]
    if op != "const" or not power.is_integer():
        base = graph.op("max", base[0], graph.zero), base[1]
    elif power % 2 == 0:
        base = _absolute(graph, base)
    return hull(graph, [graph.op("pow", x, y) for x in base for y in exponent])


def _select(graph: ExpressionGraph, condition: Interval, yes: Interval, no: Interval) -> Interval:
    surely, perhaps = condition
    if surely == perhaps:
        return graph.select(surely, yes[0], no[0]), graph.select(surely, yes[1], no[1])
    either = graph.op("min", yes[0], no[0]), graph.op("max", yes[1], no[1])
    low, high = (graph.select(surely, yes[end], graph.select(perhaps, either[end], no[end])) for end in (0, 1))
    return low, high


def _trigonometric(graph: ExpressionGraph, op: str, angle: Interval) -> Interval:
    def passes(phase: float, period: float) -> int:
        """Whether the interval holds `phase` plus a whole number of periods."""
        turns = (graph.linear([(1 / period, end), (-phase / period, graph.one)]) for end in angle)
        return graph.op("lt", *(graph.op("floor", turn) for turn in turns))

    ends = _at_ends(graph, op, angle)
    if op == "tan":
        return _unbounded_if(graph, passes(math.pi / 2, math.pi), ends)
    crest = math.pi / 2 if op == "sin" else 0.0
    low, high = hull(graph, ends)
    return (
        graph.select(passes(crest + math.pi, math.tau), graph.const(-1), low),
        graph.select(passes(crest, math.tau), graph.one, high),
    )
