"""Coordinates without the funnel of a random walk or of pooled values.

Values that share an estimated sd are drawn together as it shrinks, unless the data hold them apart. Each direction
is divided here by its sd given that scale, in a normal approximation. So one that the data decide is centred, one that
the prior decides is non-centred, and the rest lie between (after Kleppe 2019, Journal of Computational and Graphical
Statistics 28(3)). The Jacobian is exact, so only a sampler's speed depends on the approximation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import linalg

from compartments.equations.differentiation import cotangents
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.tracing import Operand, Traced, inputs, matrix_product, traced
from compartments.fitting.prior_families import deviation, precision
from compartments.fitting.priors import ConditionalPrior, LogPrior
from compartments.fitting.transforms import Transformation

_LEAST_SHARE = 0.01  # a direction whose information owes less than this to a group's priors is left as it is


@dataclass(frozen=True, eq=False)
class _Group:
    """The conditional priors that share a scale, and the directions in which they act."""

    first: ConditionalPrior
    precision: float  # of the first, at the origin
    directions: np.ndarray  # names by directions
    components: np.ndarray  # directions by names: how far an offset goes along each
    shares: np.ndarray  # of each direction's information, that come from these priors
    pulls: np.ndarray  # the gradient of these priors along each


@dataclass(frozen=True, eq=False)
class Rescaling:
    """A map from a sampler's points to those of `transformation`. At the scales of `origin` it changes nothing."""

    transformation: Transformation
    origin: np.ndarray
    groups: tuple[_Group, ...]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Rescaling, tuple(getattr(self, field.name) for field in fields(self))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new points, and the log of the Jacobian determinant."""
        values = self.transformation.constrain(points)
        precisions = [precision(group.first.given(values)) for group in self.groups]
        columns, log_determinant = self._apply(list(points.T), precisions)
        return np.array(columns).T, np.asarray(log_determinant)

    def traced(self, points: Sequence[Traced]) -> tuple[list[Traced], Operand]:
        """The same for one point on a graph."""
        transformed = (self.transformation.column(i).with_jacobian(point) for i, point in enumerate(points))
        values = [traced(points[0].graph, value) for value, _, _ in transformed]
        columns, log_determinant = self._apply(points, [precision(g.first.traced(values)) for g in self.groups])
        return [traced(points[0].graph, column) for column in columns], log_determinant

    def pull_back(self, points: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A gradient by the new points as one by `points`, with that of the log determinant added."""
        return np.array(self._pull_back(gradient.T, 0.0, state=points.T)).T

    def _apply(self, points: Sequence[Operand], precisions: Sequence[Operand]) -> tuple[Sequence[Operand], Operand]:
        log_determinant: Operand = 0.0
        for group, present in zip(self.groups, precisions, strict=True):
            ratio, moves = present / group.precision, []
            offsets = matrix_product(group.components, [p - o for p, o in zip(points, self.origin, strict=True)])
            for offset, share, pull in zip(offsets, group.shares, group.pulls, strict=True):
                sd = 1 / np.sqrt(1 - share + share * ratio)
                moves.append(pull * (ratio - 1) * (sd * sd) + (sd - 1) * offset)
                log_determinant = log_determinant + np.log(sd)
            points = [p + move for p, move in zip(points, matrix_product(group.directions, moves), strict=True)]
        return points, log_determinant

    @cached_property
    def _pull_back(self) -> NumpyFunction:
        graph = ExpressionGraph()
        points, weights = (inputs(graph, bank, len(self.origin)) for bank in ("state", "value"))
        moved, log_determinant = self.traced(points)
        weighted = [(point.node, weight.node) for point, weight in zip(moved, weights, strict=True)]
        weighted.append((traced(graph, log_determinant).node, graph.one))
        nodes = [point.node for point in points]
        return NumpyFunction(graph, cotangents(graph, weighted, nodes, rising=nodes))


def make_rescaling(
    log_prior: LogPrior, transformation: Transformation, mode: np.ndarray, information: np.ndarray
) -> Rescaling | None:
    """The map about `mode`, where the posterior has the definite `information`. None if no scale is estimated."""
    values, jacobian, _ = transformation.with_jacobian(mode[None])
    free = np.delete(np.arange(len(mode)), log_prior.scale_columns)
    sensitivities = (log_prior.sensitivities(values)[0][0] * jacobian)[:, free]
    information, groups = information[np.ix_(free, free)], []
    for scales in dict.fromkeys(filter(None, log_prior.scales_of)):
        rows = [row for row, own in enumerate(log_prior.scales_of) if own == scales]
        members = [log_prior.conditionals[row] for row in rows]
        given = [(member.given(values), values[:, member.column]) for member in members]
        residuals = np.concatenate([deviation(prior, x) * np.sqrt(precision(prior)) for prior, x in given])
        shares, vectors = linalg.eigh(sensitivities[rows].T @ sensitivities[rows], information)
        shares, vectors = np.minimum(shares[shares > _LEAST_SHARE], 1), vectors[:, shares > _LEAST_SHARE]
        directions, components = np.zeros((len(mode), len(shares))), np.zeros((len(shares), len(mode)))
        directions[free], components[:, free] = vectors, vectors.T @ information
        pulls, usual = -residuals @ sensitivities[rows] @ vectors, np.ravel(precision(given[0][0]))[0]
        if len(shares):
            groups.append(_Group(members[0], float(usual), directions, components, shares, pulls))
    return Rescaling(transformation, mode, tuple(groups)) if groups else None
