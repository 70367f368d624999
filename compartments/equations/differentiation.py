"""Automatic differentiation on the expression graph (Griewank and Walther 2008, Evaluating Derivatives).

The rule for kinks: a derivative is the one-sided one that is met as the variables rise. So at the disease-free state
Piecewise((I, I > 0), (0, True)), Max(I, 0), Abs(I) and I·Heaviside(I) all have the slope 1 in I.

The rule for 0/0: a share of an empty population is 0, and so are its derivatives. A ratio of infected classes alone,
such as I/(E + I), depends on how they approach zero, so there it has no derivative, and gives NaN.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from compartments.equations.expression_graph import HUGE, STATE, ExpressionGraph

FLAT = ("lt", "le", "eq", "floor", "search", "table")  # operations whose derivative is 0 wherever it exists
_KINKS = ("min", "max", "abs")


def partial_derivative(graph: ExpressionGraph, node: int, argument: int) -> int:
    """The derivative of a smooth operation by its argument at position `argument`."""
    op, args, data = graph.nodes[node]
    x = args[0]
    match op:
        case "linear":
            return graph.const(data[argument])
        case "choose":
            return graph.op("eq", x, graph.const(argument - 1))
        case "mul":
            return args[1 - argument]
        case "div":
            return graph.op("div", graph.scale(-1, node) if argument else graph.one, args[1])
        case "pow" if argument:
            return graph.mul(node, graph.op("log", x))
        case "pow":
            lowered = graph.op("pow", x, graph.sub(args[1], graph.one))
            return graph.mul(args[1], graph.op("min", lowered, graph.const(HUGE)))
        case "recip":
            return graph.scale(-1, graph.mul(node, node))
        case "sqrt":
            return graph.scale(0.5, graph.op("recip", node))
        case "exp":
            return node
        case "log":
            return graph.op("recip", x)
        case "log1p":
            return graph.op("recip", graph.add(graph.one, x))
        case "erfc":
            return graph.scale(-2 / math.sqrt(math.pi), graph.op("exp", graph.scale(-1, graph.mul(x, x))))
        case "cos":
            return graph.scale(-1, graph.op("sin", x))
        case "tan":
            return graph.add(graph.one, graph.mul(node, node))
        case "tanh":
            return graph.sub(graph.one, graph.mul(node, node))
        case "atan":
            return graph.op("recip", graph.add(graph.one, graph.mul(x, x)))
    return graph.op({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[op], x)


def tangents(graph: ExpressionGraph, outputs: Sequence[int], seeds: Mapping[int, int]) -> list[int]:
    """The derivatives of `outputs` along a direction, in forward mode. `seeds` gives those of the inputs that change.

    For a Jacobian, whose directions must all take the same side of a kink, pass the outputs through `OneSided` first.
    """
    found = dict(seeds)
    for node in graph.needed(outputs):
        changes = [found.get(arg, graph.zero) for arg in graph.nodes[node].args]
        if any(change != graph.zero for change in changes):
            found[node] = tangent(graph, node, changes)
    return [found.get(output, graph.zero) for output in outputs]


def tangent(graph: ExpressionGraph, node: int, changes: list[int]) -> int:
    """The derivative of one node, from those of its arguments."""
    op, args, data = graph.nodes[node]
    if op in FLAT:
        return graph.zero
    if op == "linear":
        return graph.linear(zip(data, changes, strict=True))
    if op == "select":
        return graph.select(args[0], changes[1], changes[2])
    if op == "choose":
        return graph.op(op, args[0], *changes[1:])
    if op in _KINKS:
        values, slopes = _pieces(graph, op, args), _pieces(graph, op, changes)
        series = [values] if node in graph.clamps else [values, slopes]
        return graph.select(_takes_second(graph, op, series), slopes[1], slopes[0])
    changing = [position for position, change in enumerate(changes) if change != graph.zero]
    return graph.add(*(graph.mul(partial_derivative(graph, node, k), changes[k]) for k in changing))


def dependents(graph: ExpressionGraph, outputs: Iterable[int], inputs: Collection[int]) -> set[int]:
    """`inputs`, and the nodes between them and `outputs` that have a derivative by them."""
    found = set(inputs)
    for node in graph.needed(outputs, found):
        if graph.nodes[node].op not in FLAT and not found.isdisjoint(graph.nodes[node].args):
            found.add(node)
    return found


def cotangents(
    graph: ExpressionGraph, weighted: Sequence[tuple[int, int]], inputs: Sequence[int], rising: Iterable[int]
) -> list[int]:
    """The derivatives by `inputs` of a sum of outputs times weights, in reverse mode. `weighted` holds those pairs.

    An input may be any node. On a kink, the side is that which is met as the inputs `rising` rise together.
    """
    active = dependents(graph, (output for output, _ in weighted), inputs)
    order = sorted(active.difference(inputs), reverse=True)
    in_kinks = [arg for node in order if graph.nodes[node].op in _KINKS for arg in graph.nodes[node].args]
    slopes = dict(zip(in_kinks, tangents(graph, in_kinks, dict.fromkeys(rising, graph.one)), strict=True))
    terms: dict[int, list[tuple[float, int]]] = defaultdict(list)
    for output, weight in weighted:
        terms[output].append((1, weight))
    in_branch: set[int] = set()  # where a branch is not taken its weight is 0, but its slopes may be NaN
    for node in order:
        op, args, data = graph.nodes[node]
        weight = graph.linear(terms[node])
        if op in ("select", "choose") or node in in_branch:
            in_branch.update(args)
        if op == "linear":
            for factor, arg in zip(data, args, strict=True):
                terms[arg].append((factor, weight))
        elif op == "select":
            terms[args[1]].append((1, graph.select(args[0], weight, graph.zero)))
            terms[args[2]].append((1, graph.select(args[0], graph.zero, weight)))
        elif op == "choose":
            for position, arg in enumerate(args[1:], 1):
                terms[arg].append((1, graph.select(partial_derivative(graph, node, position), weight, graph.zero)))
        elif op in _KINKS:
            series = [_pieces(graph, op, args), _pieces(graph, op, [slopes[arg] for arg in args])]
            second = _takes_second(graph, op, series[:1] if node in graph.clamps else series)
            terms[args[0]].append((1, graph.select(second, graph.zero, weight)))
            terms[args[-1]].append((-1 if op == "abs" else 1, graph.select(second, weight, graph.zero)))
        else:
            for position in (position for position, arg in enumerate(args) if arg in active):
                term = graph.mul(partial_derivative(graph, node, position), weight)
                terms[args[position]].append((1, graph.select(weight, term, graph.zero) if node in in_branch else term))
    return [graph.linear(terms[node]) for node in inputs]


def _pieces(graph: ExpressionGraph, op: str, args: Sequence[int]) -> tuple[int, int]:
    """The two smooth pieces of a kink."""
    return (args[0], graph.scale(-1, args[0])) if op == "abs" else (args[0], args[1])


def _takes_second(graph: ExpressionGraph, op: str, series: Sequence[tuple[int, int]]) -> int:
    """Whether a kink is on its second piece."""
    return _compare(graph, "lt", [(second, first) for first, second in series] if op == "min" else series)


def _compare(graph: ExpressionGraph, op: str, series: Sequence[tuple[int, int]]) -> int:
    """A comparison of two values. Where they are equal their slopes decide, and so on down `series`."""
    *earlier, last = [pair for position, pair in enumerate(series) if position == 0 or pair[0] != pair[1]]
    result = graph.op(op, *last)
    for pair in reversed(earlier):
        result = graph.select(graph.op("eq", *pair), result, graph.op(op, *pair))
    return result


class OneSided:
    """Rewrites nodes as their limits as the inputs `rising` rise together, with every kink as a `select`.

    The result is smooth on each branch, so its derivatives by any input, of any order, obey the two rules above.
    `uninfected` holds the inputs that make a divisor the size of a population.
    """

    def __init__(self, graph: ExpressionGraph, rising: Iterable[int], uninfected: Collection[int]) -> None:
        self.graph, self._uninfected = graph, uninfected
        self._seeds = dict.fromkeys(rising, graph.one)
        self._limits: dict[int, int] = {}

    def __call__(self, output: int) -> int:
        for node in self.graph.needed([output], self._limits):
            if node not in self._limits:
                self._limits[node] = self._limit(node)
        return self._limits[output]

    def _limit(self, node: int) -> int:
        graph = self.graph
        op, old_args, data = graph.nodes[node]
        args = [self._limits[arg] for arg in old_args]
        if op in _KINKS:
            pieces = _pieces(graph, op, args)
            series = [pieces] if node in graph.clamps else self._series(*pieces)
            return graph.select(_takes_second(graph, op, series), pieces[1], pieces[0])
        if op in ("lt", "le", "eq"):
            return _compare(graph, op, self._series(*args))
        rebuilt = graph.op(op, *args, data=data)
        if op == "floor":
            return graph.sub(rebuilt, _compare(graph, "lt", self._series(args[0], rebuilt)))
        if op == "recip" and graph.flags[node] & STATE:
            is_population = any(part in self._uninfected for part in graph.needed(args))
            at_zero = graph.zero if is_population else graph.scale(math.nan, args[0])
            return graph.select(graph.op("eq", args[0], graph.zero), at_zero, rebuilt)
        return rebuilt

    def _series(self, first: int, second: int) -> list[tuple[int, int]]:
        """Two nodes, then their first and second derivatives. The second settles conditions such as E·I > 0."""
        series = [(first, second)]
        for _ in range(2):
            first, second = tangents(self.graph, (first, second), self._seeds)
            series.append((first, second))
        return series
