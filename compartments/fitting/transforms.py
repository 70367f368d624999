"""Transformations between parameter values and the points at which optimisers and samplers work.

Throughout this package a *value* is in the model's own units, and a *point* is its unconstrained form. Points are of
order 1 for values from 1e-17 to 1e7, so users need not scale anything.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from compartments.structure.distributions import Distribution, LogUniform

_LOG_RANGE = 70.0  # how far an optimiser follows a value towards 0 or infinity, in natural logarithms
_LOGIT_LIMIT = 30.0  # beyond this the logistic function is 1 to within rounding
_MAX_EXPONENT = 700  # exp overflows at 710


@dataclass(frozen=True, eq=False)
class Transformation:
    """value = offset + factor · f(point), or the exponential of that where `logarithmic`.

    f is the logistic function, the exponential or the identity. Each field has an entry for each estimated name.
    Values lie between `low` and `high`, and optimisers keep points between `min_point` and `max_point`.
    """

    logistic: np.ndarray
    exponential: np.ndarray
    logarithmic: np.ndarray
    offset: np.ndarray
    factor: np.ndarray
    min_point: np.ndarray
    max_point: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @cached_property
    def _any_logarithmic(self) -> bool:
        return bool(self.logarithmic.any())

    def with_jacobian(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, the Jacobian (which is diagonal), and the gradient of the log of its determinant."""
        share, rest, power = expit(points), expit(-points), np.exp(np.minimum(points, _MAX_EXPONENT))
        values = self.offset + self.factor * np.where(self.logistic, share, np.where(self.exponential, power, points))
        jacobian = self.factor * np.where(self.logistic, share * rest, np.where(self.exponential, power, 1.0))
        log_jacobian_gradient = np.where(self.logistic, rest - share, self.exponential)
        if self._any_logarithmic:
            values = np.where(self.logarithmic, np.exp(np.minimum(values, _MAX_EXPONENT)), values)
            log_jacobian_gradient = log_jacobian_gradient + self.logarithmic * jacobian
            jacobian = np.where(self.logarithmic, jacobian * values, jacobian)
        return np.minimum(np.maximum(values, self.low), self.high), jacobian, log_jacobian_gradient

    def column(self, column: int) -> "Transformation":
        """That of one name, with plain numbers for fields, so that `with_jacobian` can be traced."""
        return Transformation(*(getattr(self, field.name)[column] for field in fields(self)))

    def constrain(self, points: np.ndarray) -> np.ndarray:
        return self.with_jacobian(points)[0]

    @np.errstate(all="ignore")
    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        inner = (np.where(self.logarithmic, np.log(values), values) - self.offset) / self.factor
        inverted = np.where(self.logistic, logit(np.clip(inner, 0, 1)), np.log(np.maximum(inner, 0)))
        return self.clip(np.where(self.logistic | self.exponential, inverted, inner))

    def clip(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.min_point, self.max_point)

    def pinned(self, column: int, at: float) -> "Transformation":
        """The same, but optimisers keep one coordinate at `at`."""
        min_point, max_point = self.min_point.copy(), self.max_point.copy()
        min_point[column] = max_point[column] = at
        return replace(self, min_point=min_point, max_point=max_point)


class _Column(NamedTuple):
    """One name's entries in a Transformation."""

    offset: float
    factor: float
    min_point: float
    max_point: float
    logistic: bool = False
    exponential: bool = False
    logarithmic: bool = False


def sampling_transformation(priors: Sequence[Distribution]) -> Transformation:
    """Logit for two bounds and log for one, as in Stan, so that every point is inside the priors' support."""

    def column(prior: Distribution) -> _Column:
        low, high = prior.support
        if isinstance(prior, LogUniform):
            width = math.log(high / low)
            return _Column(math.log(low), width, -_LOGIT_LIMIT, _LOGIT_LIMIT, logistic=True, logarithmic=True)
        if math.isfinite(low) and math.isfinite(high):
            return _Column(low, high - low, -_LOG_RANGE, _LOGIT_LIMIT, logistic=True)
        median = prior.median
        if math.isfinite(low) or math.isfinite(high):
            bound = low if math.isfinite(low) else high
            return _Column(bound, median - bound, -_LOG_RANGE, _LOG_RANGE, exponential=True)
        return _Column(median, prior.spread, -math.inf, math.inf)

    return _assemble(priors, [column(prior) for prior in priors])


def optimization_transformation(priors: Sequence[Distribution]) -> Transformation:
    """A box whose bounds can be reached, logarithmic for values that cannot be negative."""

    def column(prior: Distribution) -> _Column:
        low, high = prior.support
        median = prior.median
        if low < 0:
            return _Column(median, prior.spread, (low - median) / prior.spread, (high - median) / prior.spread)
        centre = math.log(max(median, 1e-30))
        bottom = math.log(low) if low > 0 else centre - _LOG_RANGE
        top = math.log(high) if math.isfinite(high) else max(centre, 0) + _LOG_RANGE / 2
        factor = min(1.0, top - bottom)
        return _Column(centre, factor, (bottom - centre) / factor, (top - centre) / factor, logarithmic=True)

    return _assemble(priors, [column(prior) for prior in priors])


def _assemble(priors: Sequence[Distribution], columns: list[_Column]) -> Transformation:
    low, high = np.array([prior.support for prior in priors]).T
    arrays = {field: np.array([getattr(column, field) for column in columns]) for field in _Column._fields}
    return Transformation(**arrays, low=low, high=high)
