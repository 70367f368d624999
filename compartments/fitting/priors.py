"""The joint prior density of the estimated values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartments.equations.differentiation import cotangents
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.tracing import Operand, inputs, traced
from compartments.structure.distributions import Distribution, has_formula


@dataclass(frozen=True, eq=False)
class LogPrior:
    """The log density, up to a constant, of values given as runs by names. With no priors it is 0."""

    priors: Sequence[Distribution]

    def __reduce__(self) -> tuple[type, tuple[Sequence[Distribution]]]:
        return LogPrior, (self.priors,)

    @cached_property
    def without_formula(self) -> list[int]:
        """The columns whose priors are SciPy's or a user's own, and so cannot be written on the graph."""
        return [column for column, prior in enumerate(self.priors) if not has_formula(prior)]

    def formula(self, values: Sequence[Operand]) -> Operand:
        """The sum over the other columns, from an array or a `Traced` for each name."""
        return sum(prior.log_kernel(values[column]) for column, prior in enumerate(self.priors) if has_formula(prior))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        others = sum(self.priors[column].log_kernel(values[:, column]) for column in self.without_formula)
        return np.zeros(len(values)) + self.formula(list(values.T)) + others

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """The derivatives, in the shape of `values`."""
        gradient = np.zeros(values.shape)
        for column, derivative in enumerate(self._gradient(values.T, 0.0)):
            gradient[:, column] = derivative
        for column in self.without_formula:
            gradient[:, column] += self.priors[column].log_kernel_gradient(values[:, column])
        return gradient

    @cached_property
    def _gradient(self) -> NumpyFunction:
        graph = ExpressionGraph()
        values = inputs(graph, "value", len(self.priors))
        total = traced(graph, self.formula(values))
        nodes = [value.node for value in values]
        return NumpyFunction(graph, cotangents(graph, [(total.node, graph.one)], nodes, rising=nodes))
