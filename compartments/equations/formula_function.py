"""Formulas that belong to no model, such as a reporting fraction, as a quick function on the expression graph."""

from collections.abc import Sequence
from functools import cached_property

import sympy

from compartments.equations.differentiation import tangents
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.lowering import POINTWISE, Lowering
from compartments.equations.numpy_backend import Numbers, NumpyFunction, with_infinities
from compartments.structure.system import Structure


class FormulaFunction:
    """`formula` as a function of `symbols`, which must be all that it holds. Each is given a number or an array."""

    def __init__(self, formula: sympy.Expr, symbols: Sequence[sympy.Symbol]) -> None:
        self._formula, self._symbols = formula, tuple(symbols)
        lower = Lowering(Structure((), (), (), (), {}, {}, {}, {}))
        self._graph = lower.graph
        self._inputs = [self._graph.input("value", position) for position in range(len(symbols))]
        lower.values.update(zip(symbols, self._inputs, strict=True))
        self._output = lower(formula, POINTWISE)
        self._function = NumpyFunction(self._graph, [self._output])

    def __reduce__(self) -> tuple[type, tuple[sympy.Expr, tuple[sympy.Symbol, ...]]]:
        return FormulaFunction, (self._formula, self._symbols)

    def __call__(self, arguments: Sequence[Numbers]) -> Numbers:
        """The formula's value. It is one number if the formula is constant."""
        return with_infinities(self._function(arguments, 0.0)[0])

    def on_graph(self, graph: ExpressionGraph, arguments: Sequence[int]) -> int:
        """The formula as a node of another graph, with these nodes for its symbols."""
        copies = dict(zip(self._inputs, arguments, strict=True))
        for node in self._graph.needed([self._output], copies):
            if node not in copies:
                op, args, data = self._graph.nodes[node]
                copies[node] = graph.op(op, *(copies[arg] for arg in args), data=data)
                if node in self._graph.clamps:
                    graph.clamps.add(copies[node])
        return copies[self._output]

    def gradient(self, arguments: Sequence[Numbers]) -> list[Numbers]:
        """The derivative by each symbol."""
        return [with_infinities(slope) for slope in self._gradient(arguments, 0.0)]

    @cached_property
    def _gradient(self) -> NumpyFunction:
        graph = self._graph
        return NumpyFunction(graph, [tangents(graph, [self._output], {node: graph.one})[0] for node in self._inputs])
