"""A reporting delay, as weights on some lags: what is reported is the weighted sum of the model's values at those lags.

Between two lags the model's value is taken on a straight line, so a delay's weight is shared between its neighbours.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import TypeAlias, cast

import numpy as np
from scipy import sparse

from compartments.equations.tracing import Operand, Traced, traced
from compartments.errors import ModelError
from compartments.fitting.observation_parameters import ObservationParameter
from compartments.fitting.observation_times import DataSeries
from compartments.structure.distributions import Distribution, FrozenDistribution, as_distribution
from compartments.structure.expressions import Formula, is_number
from compartments.structure.symbols import as_expression

GivenDelay: TypeAlias = Formula | Distribution | FrozenDistribution

_RESOLUTION = 32  # lags are even at first, and then this many times closer together than they are long
_EVEN_ROWS, _EVEN_SHARE = 4, 1 / 8  # how far they stay even: so many rows, or at most this share of the whole series
_NEGLIGIBLE_TAIL = 1e-7
_CDF_POINTS = 16  # between two lags
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(2)
_NEAR_ZERO = 0.5 ** np.arange(1, 16)  # more edges for quadrature, in steps, since a density may be infinite at 0
_FAR_TAIL = 1.25 ** np.arange(1, 22)  # and past the last lag, as multiples of it
_COMPLEX_STEP = 1e-30  # for derivatives without cancellation (Squire and Trapp 1998)
_SIGNED = ("mean", "mu")


@dataclass(frozen=True)
class Lattice:
    """The lags for one series. They are multiples of `step`, so that its rows share the times that they read."""

    step: float

    @classmethod
    def for_series(cls, series: DataSeries, start: float) -> "Lattice":
        gaps = np.diff(series.ends)
        span = series.ends[-1] - start or 1.0
        spacing = float(np.median(gaps)) if len(gaps) else span
        wanted = min(_EVEN_ROWS * spacing, _EVEN_SHARE * span) / _RESOLUTION
        unit = spacing if np.allclose(gaps, spacing) else 1.0
        return cls(unit * 2.0 ** math.floor(math.log2(wanted / unit)))

    def until(self, longest: float) -> np.ndarray:
        """From 0 to the first lag beyond `longest`. A longer list begins with a shorter one."""
        count = int(_RESOLUTION * math.asinh((longest / self.step + 1) / _RESOLUTION)) + 2
        return self.step * np.unique(np.round(_RESOLUTION * np.sinh(np.arange(count) / _RESOLUTION)))


class LagWeights(ABC):
    """The weight of each of `lags`. They add up to 1, and `arguments` are what is estimated in them."""

    lags: np.ndarray
    arguments: Mapping[str, ObservationParameter]

    @abstractmethod
    def _weights(self, arguments: Mapping[str, np.ndarray]) -> np.ndarray:
        """Runs by lags. Each argument is a column, and may be complex."""

    @abstractmethod
    def traced(self, values: Sequence[Traced]) -> list[Operand]:
        """The same on the graph of the estimated values."""

    def _arguments_at(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {
            key: argument.signed(values)[:, None] if key in _SIGNED else np.asarray(argument(values))
            for key, argument in self.arguments.items()
        }

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Runs by lags."""
        return np.broadcast_to(self._weights(self._arguments_at(values)), (len(values), len(self.lags)))

    def derivatives(self, values: np.ndarray) -> list[np.ndarray]:
        """By each of `arguments`."""
        at = self._arguments_at(values)
        return [self._weights(at | {key: at[key] + 1j * _COMPLEX_STEP}).imag / _COMPLEX_STEP for key in at]


class _KnownWeights(LagWeights):
    def __init__(self, lags: np.ndarray, weights: np.ndarray) -> None:
        self.lags, self._known, self.arguments = lags[weights > 0], weights[weights > 0], {}

    def _weights(self, arguments: Mapping[str, np.ndarray]) -> np.ndarray:
        return self._known

    def traced(self, values: Sequence[Traced]) -> list[Operand]:
        return self._known.tolist()


def _share_by(length: Operand, low: Operand, high: Operand) -> Operand:
    """How much of a fixed delay's weight lies at the lag `low` or before, if the next lag is `high`."""
    return np.where(length < low, 1.0, np.where(length >= high, 0.0, (high - length) / (high - low)))


def _shared_among(lags: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each fixed delay in a column, the weight of each lag."""
    return np.diff(np.asarray(_share_by(lengths, lags[:-1], lags[1:])), prepend=0, append=1)


class _LengthWeights(LagWeights):
    """Of a fixed delay whose length is estimated."""

    def __init__(self, lags: np.ndarray, length: ObservationParameter) -> None:
        self.lags, self.arguments = lags, {"length": length}

    def _weights(self, arguments: Mapping[str, np.ndarray]) -> np.ndarray:
        return _shared_among(self.lags, arguments["length"])

    def traced(self, values: Sequence[Traced]) -> list[Operand]:
        length = self.arguments["length"].traced(values)
        shares = [_share_by(length, low, high) for low, high in pairwise(self.lags.tolist())]
        return [later - earlier for earlier, later in pairwise([0.0, *shares, 1.0])]


class _DensityWeights(LagWeights):
    """Of a distribution with estimated arguments. Its kernel is integrated, and normalised, by Gauss's quadrature."""

    def __init__(
        self, lags: np.ndarray, distribution: Distribution, arguments: Mapping[str, ObservationParameter]
    ) -> None:
        self.lags, self._distribution, self.arguments = lags, distribution, arguments
        low, high = distribution.support
        even = np.linspace(low, high, _RESOLUTION + 1) if math.isfinite(high) else np.empty(0)
        edges = np.concatenate([lags, low + lags[1] * _NEAR_ZERO, lags[-1] * _FAR_TAIL, even])
        edges = np.unique(np.clip(edges, low, high).round(12))
        halves = np.diff(edges)[:, None] / 2
        self._nodes = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        shares = _shared_among(lags, self._nodes[:, None])
        self._to_lags = sparse.csr_array(shares.T * (halves * _NODE_WEIGHTS).ravel())

    def _weights(self, arguments: Mapping[str, np.ndarray]) -> np.ndarray:
        logs = np.asarray(self._distribution.with_arguments(**arguments).log_kernel(self._nodes))
        masses = (self._to_lags @ np.exp(logs - logs.real.max(axis=1, keepdims=True)).T).T
        return masses / masses.sum(axis=1, keepdims=True)

    def traced(self, values: Sequence[Traced]) -> list[Operand]:
        graph = values[0].graph
        arguments = {
            k: a.signed_traced(values) if k in _SIGNED else a.traced(values) for k, a in self.arguments.items()
        }
        distribution = self._distribution.with_arguments(**arguments)
        logs = [distribution.log_kernel(node) for node in self._nodes.tolist()]
        greatest = reduce(np.maximum, logs)
        kernels = np.array([traced(graph, np.exp(log - greatest)).node for log in logs])
        masses = [
            graph.linear(zip(row[row > 0].tolist(), kernels[row > 0].tolist(), strict=True))
            for row in self._to_lags.toarray()
        ]
        scale = 1 / Traced(graph, graph.add(*masses))
        return [Traced(graph, mass) * scale for mass in masses]


@dataclass(frozen=True, eq=False)
class Delay:
    """A fixed delay, whose one argument is its "length", or a `distribution` with the arguments that are estimated."""

    lattice: Lattice
    distribution: Distribution | None
    arguments: Mapping[str, ObservationParameter]

    def weights(self, span: float) -> LagWeights:
        """For rows that end at most `span` after the start. All longer delays read the same, from before the start."""
        if self.distribution is None:
            length = self.arguments["length"]
            if length.constant is None:
                return _LengthWeights(self.lattice.until(span), length)
            return _KnownWeights(np.array([length.constant]), np.ones(1))
        if self.arguments:
            return _DensityWeights(self.lattice.until(span), self.distribution, self.arguments)
        frozen = self.distribution.scipy_distribution
        lags = self.lattice.until(min(span, frozen.isf(_NEGLIGIBLE_TAIL)))
        between = lags[:-1, None] + np.diff(lags)[:, None] * (np.arange(_CDF_POINTS) + 0.5) / _CDF_POINTS
        return _KnownWeights(lags, np.diff(frozen.cdf(between).mean(axis=1), prepend=0, append=1))


def delay_distribution(given: GivenDelay, what: str) -> Distribution | None:
    """A user's delay as a distribution, or None if it is fixed. Either way it is checked."""
    if isinstance(given, Distribution) or hasattr(getattr(given, "dist", None), "logpdf"):
        distribution = as_distribution(given, "the delay", (-math.inf, math.inf))
        if distribution.support[0] < 0:
            raise ModelError(
                f"{what} is {distribution!r}, which can be negative. Give Gamma, LogNormal, or Normal with low=0."
            )
        return distribution
    is_valid = 0 <= cast(float, given) < math.inf if is_number(given) else isinstance(given, Formula)
    if not is_valid:
        raise ModelError(
            f"{what} is {given!r}. Give a number of 0 or more in the model's time unit, a Parameter to estimate, or a "
            "continuous distribution such as Gamma(shape, rate)."
        )
    as_expression(given, what)
    return None


def make_delay(
    given: GivenDelay, what: str, lattice: Lattice, resolve: Callable[..., ObservationParameter]
) -> Delay | None:
    """None if there is no delay. `resolve` is `observation_parameter`, with the fit's names given."""
    distribution = delay_distribution(given, what)
    if distribution is None:
        length = resolve(given, what)
        return None if length.constant == 0 else Delay(lattice, None, {"length": length})
    arguments = {key: resolve(formula, what, signed=True) for key, formula in distribution.formulas.items()}
    if numbers := {key: a.constant for key, a in arguments.items() if a.constant is not None}:
        distribution = replace(distribution, **numbers)  # type: ignore[type-var]
    return Delay(lattice, distribution, {key: a for key, a in arguments.items() if a.constant is None})
