"""The expression graph: formulas as a list of simple operations, each distinct result worked out once.

R0, equilibria, both solvers and the likelihood all take their numbers and derivatives from such a graph, so they
cannot disagree, and their cost is linear in a model's terms. A node is a position in the list, and comes after its
arguments (a Wengert list: Griewank and Walther 2008, Evaluating Derivatives, chapter 2).
"""

import threading
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from compartments.structure.functions import Smoothness, function_classes

# The rule for 0/0. 1/0 is HUGE and log(0) is -HUGE, not infinite. Times an empty compartment they give 0, so an
# empty population has no infections. Left on their own they give a result past LARGEST, which counts as infinite.
TINY, HUGE, LARGEST = 1e-100, 1e100, 1e75

# What a node depends on. CURVED is any dependence on time but a straight line between two stops.
STATE, TIME, CLOCK, VALUE, CURVED = 1, 2, 4, 8, 16
# `clock` is a time just inside the stretch between two stops, and `before` is the clock of the stretch before.
_BANKS = {"state": STATE, "time": TIME, "clock": CLOCK, "before": CLOCK, "value": VALUE}
JUMPS = ("lt", "le", "eq", "floor")
LIBRARY = tuple(function.__name__ for function in function_classes(Smoothness.SMOOTH))  # named as in C's math library
SPECIAL = ("log1p", "erfc")  # also in that library, and for probability densities alone
_GROWING = threading.Lock()  # threads that share a model may add to its graph at once


class Node(NamedTuple):
    """One operation.

    const, input     `data` is the number, or (bank, position)
    linear           the sum of the arguments, each times its entry in `data`
    mul, div, pow, min, max, abs, sqrt, floor, and those in LIBRARY and SPECIAL
    recip            1 / (x + TINY)
    lt, le, eq       1 or 0
    select           the second argument where the first is not 0, else the third
    search, table    how many of `data` are at most x; entry x of `data`
    choose           the argument x places after the first, x. The others hold still through a run
    scatter          in an adjoint's machine code alone: adds the second argument to the input x places after it
    """

    op: str
    args: tuple[int, ...]
    data: Any


class ExpressionGraph:
    """A growing list of operations, with flags that say what each depends on."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.flags: list[int] = []
        self.clamps: set[int] = set()
        self._known: dict[Node, int] = {}
        self.zero, self.one = self.const(0), self.const(1)

    def op(self, op: str, *args: int, data: Any = None) -> int:
        """The node for an operation, which is added unless the graph has it already."""
        node = Node(op, args, data)
        position = self._known.get(node)
        if position is None:
            with _GROWING:
                position = self._known.get(node, len(self.nodes))
                if position == len(self.nodes):
                    self.nodes.append(node)
                    self.flags.append(self._flags(node))
                    self._known[node] = position
        return position

    def _flags(self, node: Node) -> int:
        if node.op == "input":
            return _BANKS[node.data[0]]
        flags = 0
        for arg in node.args:
            flags |= self.flags[arg]
        if flags & TIME and node.op not in ("linear", "min", "max", "abs"):
            timed = [bool(self.flags[arg] & TIME) for arg in node.args]
            straight = {"mul": not all(timed), "div": not timed[-1], "select": not timed[0]}
            if not straight.get(node.op):
                flags |= CURVED
        return flags

    def const(self, number: float) -> int:
        return self.op("const", data=float(number))

    def input(self, bank: str, position: int = 0) -> int:
        return self.op("input", data=(bank, position))

    def linear(self, terms: Iterable[tuple[float, int]]) -> int:
        """The sum of weights times nodes."""
        weights: dict[int, float] = {}
        for weight, node in terms:
            if self.nodes[node].op == "const":
                weight, node = weight * self.nodes[node].data, self.one
            weights[node] = weights.get(node, 0.0) + weight
        weights = {node: weight for node, weight in weights.items() if weight}
        if not weights.keys() - {self.one}:
            return self.const(weights.get(self.one, 0))
        if list(weights.values()) == [1]:
            return next(iter(weights))
        return self.op("linear", *weights, data=tuple(weights.values()))

    def add(self, *nodes: int) -> int:
        return self.linear((1, node) for node in nodes)

    def sub(self, a: int, b: int) -> int:
        return self.linear([(1, a), (-1, b)])

    def scale(self, weight: float, node: int) -> int:
        return self.linear([(weight, node)])

    def mul(self, *nodes: int) -> int:
        """A product. Factors that hold still through a run come first, so that theirs is worked out once."""
        product = self.one
        for node in sorted(nodes, key=lambda node: (self.flags[node] & STATE, self.flags[node] & TIME, node)):
            if self.zero in (product, node):
                return self.zero
            if product == self.one:
                product = node
            elif node != self.one:
                product = self.op("mul", product, node)
        return product

    def clamp(self, node: int, floor: int) -> int:
        """The greater of two nodes, as a guard against round-off. Where they are equal it is no kink, but `node`."""
        guarded = self.op("max", node, floor)
        self.clamps.add(guarded)
        return guarded

    def rounded(self, node: int) -> int:
        """The nearest whole number, which has no derivative."""
        return self.op("floor", self.add(node, self.const(0.5)))

    def select(self, condition: int, yes: int, no: int) -> int:
        return yes if yes == no else self.op("select", condition, yes, no)

    def needed(self, outputs: Iterable[int], given: Container[int] = ()) -> list[int]:
        """The nodes that `outputs` need, in order, without looking behind those in `given`."""
        seen, waiting = set(), list(outputs)
        while waiting:
            node = waiting.pop()
            if node not in seen:
                seen.add(node)
                if node not in given:
                    waiting.extend(self.nodes[node].args)
        return sorted(seen)

    def frontier(self, outputs: Iterable[int], changing: int) -> list[int]:
        """The nodes with none of the flags `changing` that are outputs, or are read by a node that has one."""
        outputs = list(outputs)
        read = {arg for node in self.needed(outputs) if self.flags[node] & changing for arg in self.nodes[node].args}
        return sorted(node for node in read.union(outputs) if not self.flags[node] & changing)

    def varies(self, node: int) -> bool:
        """Whether a node changes between one stop and the next."""
        return bool(self.flags[node] & (STATE | TIME))

    def replaced(self, output: int, old: int, new: int) -> int:
        """`output`, with one node put in the place of another."""
        return self.substituted([output], {old: new})[0]

    def substituted(self, outputs: Sequence[int], changes: Mapping[int, int]) -> list[int]:
        """`outputs`, with each key of `changes` replaced by its value, all at once."""
        changed = dict(changes)
        for position in self.needed(outputs, changes):
            op, args, data = self.nodes[position]
            if position not in changes and any(arg in changed for arg in args):
                changed[position] = self.op(op, *(changed.get(arg, arg) for arg in args), data=data)
        return [changed.get(output, output) for output in outputs]
