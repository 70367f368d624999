"""The joint prior density of the estimated values, in which one value's prior may depend on others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

import numpy as np

from compartments.equations.differentiation import cotangents
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.tracing import Operand, Traced, inputs, traced
from compartments.errors import ModelError, listed
from compartments.fitting.observation_parameters import ObservationParameter
from compartments.fitting.prior_families import deviation, log_normalizer, precision
from compartments.structure.distributions import Distribution, Uniform, has_formula

_FLAT = Uniform(0, 1)  # whose log kernel is 0 at any value


@dataclass(frozen=True, eq=False)
class ConditionalPrior:
    """The prior of the value in `column`, whose `arguments` are formulas in other estimated values."""

    column: int
    distribution: Distribution
    arguments: Mapping[str, ObservationParameter]

    @property
    def parents(self) -> list[int]:
        return sorted({column for argument in self.arguments.values() for column in argument.columns})

    def given(self, values: np.ndarray) -> Distribution:
        """The distribution for each row of `values`, with arrays for arguments."""
        return self.distribution.with_arguments(**{key: a.signed(values) for key, a in self.arguments.items()})

    def traced(self, values: Sequence[Traced]) -> Distribution:
        """The distribution on the graph of `values`."""
        return self.distribution.with_arguments(**{key: a.signed_traced(values) for key, a in self.arguments.items()})


def parents_first(conditionals: Sequence[ConditionalPrior], names: Sequence[str]) -> tuple[ConditionalPrior, ...]:
    """The same priors, each after those of the values that it depends on."""
    by_column = {conditional.column: conditional for conditional in conditionals}
    try:
        order = list(TopologicalSorter({c.column: c.parents for c in conditionals}).static_order())
    except CycleError as error:
        circle = [names[column] for column in dict.fromkeys(error.args[1])]
        raise ModelError(
            f"The prior of {circle[0]} depends on {circle[0]} itself"
            f"{f', through {listed(circle[1:])}' if circle[1:] else ''}. Give one of them numbers for arguments."
        ) from None
    return tuple(by_column[column] for column in order if column in by_column)


def typical_priors(
    priors: Sequence[Distribution], conditionals: Sequence[ConditionalPrior], names: Sequence[str]
) -> tuple[Distribution, ...]:
    """`priors`, with each conditional one taken at its parents' medians. They give the values their sizes."""
    typical, medians = list(priors), np.full((1, len(priors)), np.nan)
    for conditional in conditionals:
        for parent in conditional.parents:
            medians[0, parent] = typical[parent].median
        numbers = {key: float(a.signed(medians)[0]) for key, a in conditional.arguments.items()}
        try:
            typical[conditional.column] = replace(conditional.distribution, **numbers)  # type: ignore[type-var]
        except ModelError as error:
            parents = listed(names[parent] for parent in conditional.parents)
            raise ModelError(
                f"The prior of {names[conditional.column]}, {conditional.distribution!r}, is not valid at the median "
                f"of {parents}. {error} Change the prior of {parents}."
            ) from None
    return tuple(typical)


@dataclass(frozen=True, eq=False)
class LogPrior:
    """The log density, up to a constant, of values given as runs by names.

    `priors` has an entry for each name, or is empty for none. Each of `conditionals` takes its column's place.
    """

    dimension: int
    priors: Sequence[Distribution]
    conditionals: Sequence[ConditionalPrior] = ()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return LogPrior, (self.dimension, self.priors, self.conditionals)

    @cached_property
    def _independent(self) -> dict[int, Distribution]:
        conditional = {prior.column for prior in self.conditionals}
        return {column: prior for column, prior in enumerate(self.priors) if column not in conditional}

    @cached_property
    def independent(self) -> "LogPrior":
        """The same without the conditional priors."""
        if not self.conditionals:
            return self
        return LogPrior(self.dimension, [self._independent.get(i, _FLAT) for i in range(len(self.priors))])

    @cached_property
    def without_formula(self) -> list[int]:
        """The columns whose priors are SciPy's or a user's own, and so cannot be written on the graph."""
        return [column for column, prior in self._independent.items() if not has_formula(prior)]

    def formula(self, values: Sequence[Traced]) -> Operand:
        """The sum over the other columns, on the graph of `values`."""
        terms = [prior.log_kernel(values[i]) for i, prior in self._independent.items() if has_formula(prior)]
        for conditional in self.conditionals:
            distribution = conditional.traced(values)
            terms += [distribution.log_kernel(values[conditional.column]), -log_normalizer(distribution)]
        return sum(terms)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros(len(values))
        for column, prior in self._independent.items():
            total += prior.log_kernel(values[:, column])
        for conditional in self.conditionals:
            distribution = conditional.given(values)
            total += distribution.log_kernel(values[:, conditional.column]) - log_normalizer(distribution)
        return total

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """The derivatives, in the shape of `values`."""
        gradient = np.zeros(values.shape)
        for column, derivative in enumerate(self._gradient(values.T, 0.0)):
            gradient[:, column] = derivative
        for column in self.without_formula:
            gradient[:, column] += self.priors[column].log_kernel_gradient(values[:, column])
        return gradient

    def sensitivities(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two arrays A, each runs by conditional priors by names, whose AᵀA add up to those priors' information.

        Each prior is taken as a normal deviation. The first is for the deviations, and the second for their precisions.
        """
        places, function = self._sensitivities
        both = np.zeros((2, len(values), len(self.conditionals), self.dimension))
        for (part, row, column), derivative in zip(places, function(values.T, 0.0), strict=True):
            both[part, :, row, column] = derivative
        return both[0], both[1]

    @cached_property
    def scales_of(self) -> list[tuple[int, ...]]:
        """For each conditional prior, the columns that decide how wide it is, as the sd of a random walk does."""
        scales: list[list[int]] = [[] for _ in self.conditionals]
        for part, row, column in self._sensitivities[0]:
            if part == 1:
                scales[row].append(column)
        return [tuple(columns) for columns in scales]

    @cached_property
    def scale_columns(self) -> list[int]:
        """All of those columns. The joint density has no mode in them, as it grows without limit when they shrink."""
        return sorted({column for columns in self.scales_of for column in columns})

    @cached_property
    def _gradient(self) -> NumpyFunction:
        graph = ExpressionGraph()
        values = inputs(graph, "value", self.dimension)
        total, nodes = traced(graph, self.formula(values)), [value.node for value in values]
        return NumpyFunction(graph, cotangents(graph, [(total.node, graph.one)], nodes, rising=nodes))

    @cached_property
    def _sensitivities(self) -> tuple[list[tuple[int, int, int]], NumpyFunction]:
        """Where the entries that are not 0 lie, as (array, prior, column), and a function for them."""
        graph = ExpressionGraph()
        values = inputs(graph, "value", self.dimension)
        entries: dict[tuple[int, int, int], int] = {}
        for row, conditional in enumerate(self.conditionals):
            columns, distribution = [conditional.column, *conditional.parents], conditional.traced(values)
            nodes = [values[column].node for column in columns]
            distance = traced(graph, deviation(distribution, values[conditional.column]))
            weight = traced(graph, precision(distribution))
            weighted = [(distance, np.sqrt(weight)), (weight, np.sqrt(0.5) / weight)]
            for part, (output, factor) in enumerate(weighted):
                derivatives = cotangents(graph, [(output.node, factor.node)], nodes, rising=nodes)
                entries |= {(part, row, c): d for c, d in zip(columns, derivatives, strict=True) if d != graph.zero}
        return list(entries), NumpyFunction(graph, list(entries.values()))
