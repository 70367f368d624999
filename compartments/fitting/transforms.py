"""The coordinates in which searches and samplers move, so that values from 1e-17 to 1e7 need no scaling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from compartments.structure.distributions import Distribution, LogUniform

_DEPTH = 70.0  # how far a search follows a value towards 0 or infinity, in natural logarithms


@dataclass(frozen=True, eq=False)
class Scale:
    """value = offset + factor · f(point), or the exponential of that where `logged`.

    f is the logistic function, the exponential or the identity. Each field has an entry for each name.
    Searches keep points between `floor` and `ceiling`; values lie between `low` and `high`.
    """

    logistic: np.ndarray
    exponential: np.ndarray
    logged: np.ndarray
    offset: np.ndarray
    factor: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @cached_property
    def _any_logged(self) -> bool:
        return bool(self.logged.any())

    def forward(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, their derivatives, and the derivatives of the logarithms of those."""
        share, rest, power = expit(points), expit(-points), np.exp(np.minimum(points, 700))
        values = self.offset + self.factor * np.where(self.logistic, share, np.where(self.exponential, power, points))
        slopes = self.factor * np.where(self.logistic, share * rest, np.where(self.exponential, power, 1.0))
        bends = np.where(self.logistic, rest - share, self.exponential)
        if self._any_logged:
            values = np.where(self.logged, np.exp(np.minimum(values, 700)), values)
            bends = bends + self.logged * slopes
            slopes = np.where(self.logged, slopes * values, slopes)
        return np.minimum(np.maximum(values, self.low), self.high), slopes, bends

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.forward(points)[0]

    def points(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            inner = (np.where(self.logged, np.log(values), values) - self.offset) / self.factor
            free = np.where(self.logistic, logit(np.clip(inner, 0, 1)), np.log(np.maximum(inner, 0)))
        return np.clip(np.where(self.logistic | self.exponential, free, inner), self.floor, self.ceiling)


def free_scale(priors: Sequence[Distribution]) -> Scale:
    """For sampling: every point is inside the priors' support."""

    def column(prior: Distribution) -> tuple[Any, ...]:
        low, high = prior.support
        if isinstance(prior, LogUniform):
            return True, False, True, math.log(low), math.log(high / low), -30.0, 30.0
        if math.isfinite(low) and math.isfinite(high):
            return True, False, False, low, high - low, -_DEPTH, 30.0
        median = float(prior.scipy_distribution.median())
        if math.isfinite(low) or math.isfinite(high):
            edge = low if math.isfinite(low) else high
            return False, True, False, edge, median - edge, -_DEPTH, _DEPTH
        return False, False, False, median, prior.spread, -math.inf, math.inf

    return _scale(priors, [column(prior) for prior in priors])


def search_scale(priors: Sequence[Distribution]) -> Scale:
    """For optimising: a box whose walls can be reached, logarithmic for values that cannot be negative."""

    def column(prior: Distribution) -> tuple[Any, ...]:
        low, high = prior.support
        median = float(prior.scipy_distribution.median())
        if low < 0:
            spread = prior.spread
            return False, False, False, median, spread, (low - median) / spread, (high - median) / spread
        centre = math.log(max(median, 1e-30))
        bottom = math.log(low) if low > 0 else centre - _DEPTH
        top = math.log(high) if math.isfinite(high) else max(centre, 0) + _DEPTH / 2
        factor = min(1.0, top - bottom)
        return False, False, True, centre, factor, (bottom - centre) / factor, (top - centre) / factor

    return _scale(priors, [column(prior) for prior in priors])


def _scale(priors: Sequence[Distribution], columns: list[tuple[Any, ...]]) -> Scale:
    rows = [(*column, *prior.support) for column, prior in zip(columns, priors, strict=True)]
    return Scale(*map(np.array, zip(*rows, strict=True)))
