"""The probability of the data, given the estimated values. It knows nothing of priors, searches or samplers."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from compartments.fitting.observation_times import Rows
from compartments.fitting.predictor import Predictor
from compartments.fitting.terms import Term


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Every method takes values as runs by names. A scale of None is the unknown sd of least squares."""

    predictor: Predictor
    scale_terms: Sequence[Term | None]

    @property
    def series(self) -> Sequence[Rows]:
        return self.predictor.series

    @cached_property
    def precise(self) -> "Likelihood":
        return replace(self, predictor=self.predictor.precise)

    @cached_property
    def quick(self) -> "Likelihood":
        return replace(self, predictor=self.predictor.quick)

    @cached_property
    def size(self) -> int:
        """How many values were observed."""
        return sum(len(rows.values) for rows in self.series)

    @cached_property
    def least_squares(self) -> list[int]:
        """The positions of the series that share the unknown sd."""
        return [position for position, term in enumerate(self.scale_terms) if term is None]

    @cached_property
    def least_squares_size(self) -> int:
        return sum(len(self.series[position].values) for position in self.least_squares)

    @cached_property
    def _least_sd(self) -> float:
        """A misfit below the solver's own error means nothing, and one of 0 has no logarithm."""
        return 1e-9 * (max(np.abs(self.series[position].values).max() for position in self.least_squares) or 1)

    def unknown_sd(self, means: Sequence[np.ndarray]) -> np.ndarray:
        """The most likely sd. Putting it in gives the same function as integrating it out under a 1/sd prior."""
        squares = sum(((self.series[i].values - means[i]) ** 2).sum(axis=1) for i in self.least_squares)
        return np.maximum(np.sqrt(squares / self.least_squares_size), self._least_sd)[:, None]

    def scales(self, values: np.ndarray, means: Sequence[np.ndarray]) -> list[Any]:
        shared = self.unknown_sd(means) if self.least_squares else None
        return [shared if term is None else term(values) for term in self.scale_terms]

    def __call__(self, values: np.ndarray, executor: Executor | None = None) -> np.ndarray:
        """The log-likelihood of each run, which is NaN if the model could not be solved."""
        means = self.predictor(values, executor)
        total = np.zeros(len(values))
        for rows, mean, scale in zip(self.series, means, self.scales(values, means), strict=True):
            total += rows.observation.noise._log_density(rows.values, mean, scale).sum(axis=1)
        return total

    def with_gradient(self, values: np.ndarray, *, root: bool = False) -> tuple[np.ndarray, np.ndarray, Any]:
        """The log-likelihood, its gradient and, if `root`, matrices A such that AᵀA is the Fisher information."""
        means, slopes = self.predictor.with_gradients(values)
        total, gradient = np.zeros(len(values)), np.zeros(values.shape)
        blocks = [np.empty((len(values), 0, values.shape[1]))]
        for rows, mean, slope, scale, term in zip(
            self.series, means, slopes, self.scales(values, means), self.scale_terms, strict=True
        ):
            noise = rows.observation.noise
            total += noise._log_density(rows.values, mean, scale).sum(axis=1)
            by_mean, by_scale = noise._slopes(rows.values, mean, scale)
            gradient += (by_mean[:, None, :] @ slope)[:, 0]
            scale_slopes = term.slopes(values) if term is not None and term.columns else None
            if scale_slopes is not None:
                gradient += by_scale.sum(axis=1, keepdims=True) * scale_slopes
            if root:
                on_mean, on_scale = noise._information(np.maximum(mean, _least(mean)), scale)
                blocks.append(np.sqrt(on_mean)[:, :, None] * slope)
                if scale_slopes is not None:
                    blocks.append((np.sqrt(on_scale.sum(axis=1, keepdims=True)) * scale_slopes)[:, None, :])
        return total, gradient, np.concatenate(blocks, axis=1) if root else None


def _least(mean: np.ndarray) -> np.ndarray:
    """Values far below a series' peak are mostly the solver's error, which their large weights would magnify."""
    return 1e-12 * mean.max(axis=1, keepdims=True)
