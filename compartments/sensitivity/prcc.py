"""Partial rank correlation coefficients (Marino, Hogue, Ray and Kirschner 2008)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from compartments.errors import AnalysisError, listed

Z_95 = 1.959963984540054  # the standard normal quantile of a two-sided 95% interval
_COLLINEAR = 1e-10  # an eigenvalue of the inputs' correlation matrix below this is zero
_ROUND_OFF = 1e-9  # a standardised coefficient below this is round-off
# A rise and a fall each count if they are this many standard errors, and this share of the ranks' spread.
_TURN_ERRORS, _TURN_SIZE = 4.5, 0.1


@dataclass(frozen=True)
class RankRegression:
    """The regression of each output's ranks on the ranks of all inputs, both scaled to unit variance."""

    inputs: np.ndarray  # runs by inputs
    slopes: np.ndarray  # inputs by outputs
    residuals: np.ndarray  # runs by outputs
    variance_inflation: np.ndarray  # for each input, 1 / (1 - R²) of its regression on the others


def rank_regression(inputs: np.ndarray, outputs: np.ndarray, names: Sequence[str]) -> RankRegression:
    """One regression that serves every input, by the Frisch-Waugh-Lovell theorem."""
    x, y = _standardised_ranks(inputs), _standardised_ranks(outputs)
    correlation = x.T @ x / len(x)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < _COLLINEAR:
        tied = [name for name, weight in zip(names, eigenvectors[:, 0], strict=True) if abs(weight) > 1e-3]
        raise AnalysisError(
            f"The draws of {listed(tied)} rise and fall exactly together, so their effects cannot be told apart. "
            "Drop one of these columns."
        )
    inverse = (eigenvectors / eigenvalues) @ eigenvectors.T
    slopes = inverse @ (x.T @ y) / len(x)
    return RankRegression(x, slopes, y - x @ slopes, np.diag(inverse))


def coefficients(regression: RankRegression) -> dict[str, np.ndarray]:
    """PRCC with its two-sided p-value and Fisher's 95% interval, each inputs by outputs."""
    runs, count = regression.inputs.shape
    slopes = np.where(np.abs(regression.slopes) < _ROUND_OFF, 0, regression.slopes)
    unexplained = np.outer(regression.variance_inflation, np.mean(regression.residuals**2, axis=0))
    # Where one input explains everything the others are 0/0, and have no effect.
    prcc = slopes / np.sqrt(np.maximum(slopes**2 + unexplained, 1e-300))
    degrees_of_freedom = runs - count - 1
    with np.errstate(divide="ignore"):
        t = np.abs(prcc) * np.sqrt(degrees_of_freedom / (1 - prcc**2))
        z = np.arctanh(prcc)
    half_width = Z_95 / np.sqrt(degrees_of_freedom - 1)
    return {
        "prcc": prcc,
        "p_value": 2 * special.stdtr(degrees_of_freedom, -t),
        "low": np.tanh(z - half_width),
        "high": np.tanh(z + half_width),
    }


def non_monotone(regression: RankRegression) -> np.ndarray:
    """Whether each output clearly both rises and falls along each input, inputs by outputs.

    The other inputs' trends are taken out, and what is left is averaged over slices of the input.
    """
    runs, count = regression.inputs.shape
    bins = int(np.clip(runs // 25, 3, 12))
    found = np.zeros(regression.slopes.shape, dtype=bool)
    if runs < 10 * bins:
        return found
    earlier, later = np.triu_indices(bins, 1)
    for position in range(count):
        x = regression.inputs[:, position]
        partial = regression.residuals + np.outer(x, regression.slopes[position])
        slices = [partial[rows] for rows in np.array_split(np.argsort(x), bins)]
        means = np.array([part.mean(axis=0) for part in slices])
        variances = np.array([part.var(axis=0, ddof=1) / len(part) for part in slices])
        change = means[later] - means[earlier]
        threshold = np.maximum(_TURN_ERRORS * np.sqrt(variances[later] + variances[earlier]), _TURN_SIZE)
        found[position] = (change > threshold).any(axis=0) & (change < -threshold).any(axis=0)
    return found


def _standardised_ranks(values: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(values, axis=0)
    ranks -= ranks.mean(axis=0)
    return ranks / ranks.std(axis=0)
