"""Partial rank correlation coefficients (Marino, Hogue, Ray and Kirschner 2008)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from compartments.errors import AnalysisError, listed

Z_95 = 1.959963984540054  # the standard normal quantile of a two-sided 95% interval
_COLLINEAR = 1e-10  # an eigenvalue of the inputs' correlation matrix below this is zero
_ROUND_OFF = 1e-9  # a standardised coefficient below this is round-off
_JACKKNIFE_GROUPS = 20
_NEARLY_ONE = 1 - 1e-12
# A rise and a fall each count if they are this many standard errors, and this share of the ranks' spread.
_TURN_ERRORS, _TURN_SIZE = 4.5, 0.1


@dataclass(frozen=True)
class RankRegression:
    """The regression of each output's ranks on the ranks of all inputs, both scaled to unit variance."""

    ranks: np.ndarray  # runs by inputs and then outputs, before scaling
    inputs: np.ndarray  # runs by inputs
    slopes: np.ndarray  # inputs by outputs
    residuals: np.ndarray  # runs by outputs
    variance_inflation: np.ndarray  # for each input, 1 / (1 - R²) of its regression on the others


def rank_regression(inputs: np.ndarray, outputs: np.ndarray, names: Sequence[str]) -> RankRegression:
    """One regression that serves every input, by the Frisch-Waugh-Lovell theorem."""
    ranks = stats.rankdata(np.column_stack([inputs, outputs]), axis=0)
    x, y = np.hsplit(_standardised(ranks), [len(names)])
    correlation = x.T @ x / len(x)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < _COLLINEAR:
        tied = [name for name, weight in zip(names, eigenvectors[:, 0], strict=True) if abs(weight) > 1e-3]
        raise AnalysisError(
            f"The draws of {listed(tied)} rise and fall exactly together, so their effects cannot be told apart. "
            "Drop one of these columns."
        )
    return _regress(ranks, x, y, (eigenvectors / eigenvalues) @ eigenvectors.T)


def _regress(ranks: np.ndarray, x: np.ndarray, y: np.ndarray, inverse: np.ndarray) -> RankRegression:
    slopes = inverse @ (x.T @ y) / len(x)
    return RankRegression(ranks, x, slopes, y - x @ slopes, np.diag(inverse))


def coefficients(regression: RankRegression) -> dict[str, np.ndarray]:
    """PRCC with its two-sided p-value and its 95% interval, each inputs by outputs."""
    runs, count = regression.inputs.shape
    prcc = _partial_correlations(regression)
    degrees_of_freedom = runs - count - 1
    with np.errstate(divide="ignore"):
        t = np.abs(prcc) * np.sqrt(degrees_of_freedom / (1 - prcc**2))
        z = np.arctanh(prcc)
    # Fisher's variance holds near a PRCC of 0, and agrees with the p-value. Further out it can be four times too small.
    fisher, jackknife = Z_95 / np.sqrt(degrees_of_freedom - 1), _jackknife_half_width(regression)
    half_width = np.where(np.abs(z) > jackknife, np.maximum(fisher, jackknife), fisher)
    return {
        "prcc": prcc,
        "p_value": 2 * special.stdtr(degrees_of_freedom, -t),
        "low": np.tanh(z - half_width),
        "high": np.tanh(z + half_width),
    }


def _partial_correlations(regression: RankRegression) -> np.ndarray:
    slopes = np.where(np.abs(regression.slopes) < _ROUND_OFF, 0, regression.slopes)
    unexplained = np.outer(regression.variance_inflation, np.mean(regression.residuals**2, axis=0))
    # Where one input explains everything the others are 0/0, and have no effect.
    return slopes / np.sqrt(np.maximum(slopes**2 + unexplained, 1e-300))


def _jackknife_half_width(regression: RankRegression) -> np.ndarray:
    """Of a 95% interval for arctanh(PRCC), by the delete-a-group jackknife (Kott 2001). It needs no more runs."""
    runs, count = regression.inputs.shape
    groups = min(_JACKKNIFE_GROUPS, runs)
    estimates = []
    for left_out in np.array_split(np.random.default_rng(0).permutation(runs), groups):
        ranks = _ranks_without(regression.ranks, left_out)
        x, y = np.hsplit(_standardised(ranks), [count])
        inverse = np.linalg.pinv(x.T @ x / len(x), hermitian=True)
        prcc = _partial_correlations(_regress(ranks, x, y, inverse))
        estimates.append(np.arctanh(np.clip(prcc, -_NEARLY_ONE, _NEARLY_ONE)))
    return special.stdtrit(groups - 1, 0.975) * np.sqrt((groups - 1) * np.var(estimates, axis=0))


def _ranks_without(ranks: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """Each column's ranks once these rows are gone. Counting those below each is far quicker than sorting again."""
    places = (2 * ranks).astype(np.intp)  # whole numbers, as ties share their mean rank
    gone = np.zeros((2 * len(ranks) + 1, ranks.shape[1]), dtype=np.float32)
    np.add.at(gone, (places[left_out], np.arange(ranks.shape[1])), 1)
    below = gone.cumsum(axis=0) - gone / 2
    return np.delete(ranks - np.take_along_axis(below, places, axis=0), left_out, axis=0)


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


def _standardised(ranks: np.ndarray) -> np.ndarray:
    spread = ranks.std(axis=0)
    return (ranks - ranks.mean(axis=0)) / np.where(spread > 0, spread, 1)
