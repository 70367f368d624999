"""Derivatives by finite differences, for what has no exact ones (Fornberg 1988 lists the weights)."""

from collections.abc import Callable, Sequence

import numpy as np

# Offsets in steps from the centre, and their weights, by the order of accuracy.
_CENTRAL = {2: ((-1, 1), (-1 / 2, 1 / 2)), 4: ((-2, -1, 1, 2), (1 / 12, -8 / 12, 8 / 12, -1 / 12))}
_ONE_SIDED = ((0, 1, 2), (-3 / 2, 2, -1 / 2))


def finite_differences(
    function: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    steps: np.ndarray,
    *,
    order: int = 2,
    bounds: Sequence[tuple[float, float]] | None = None,
) -> np.ndarray:
    """The derivatives of `function` by the first len(steps) entries of `centre`, along the first axis of the result.

    `function` takes points as rows, and gives its results along its first axis, with NaN where it has none.
    Differences are central, of `order` 2 or 4. They are one-sided and of second order where the other side lies past
    `bounds` or has no result, and NaN where neither side has one. Where a step is 0 the derivative is given as 0.
    """
    count = len(steps)
    low, high = np.array(bounds or [(-np.inf, np.inf)] * count, float).reshape(count, 2).T

    def apply(stencil: tuple[Sequence[int], Sequence[float]], columns: np.ndarray, side: int) -> np.ndarray:
        offsets, weights = stencil
        moved = centre[columns, None] + side * steps[columns, None] * np.array(offsets)
        points = np.tile(centre.astype(float), (*moved.shape, 1))
        points[np.arange(len(columns)), :, columns] = moved
        inside = ((moved >= low[columns, None]) & (moved <= high[columns, None])).all(axis=1)
        points[~inside] = centre
        results = np.array(function(points.reshape(-1, len(centre))), float)
        results = results.reshape(*moved.shape, *results.shape[1:])
        results[~inside] = np.nan
        with np.errstate(all="ignore"):  # differences first, so that a constant gives exactly 0
            sums = np.einsum("k,ck...->...c", weights, results - results[:, :1])
            return np.moveaxis(np.where(steps[columns] == 0, 0, sums / (side * steps[columns])), -1, 0)

    slopes = apply(_CENTRAL[order], np.arange(count), 1)
    for side in (1, -1):
        columns = np.flatnonzero(np.isnan(slopes).reshape(count, -1).any(axis=1))
        if len(columns):
            slopes[columns] = np.where(np.isnan(slopes[columns]), apply(_ONE_SIDED, columns, side), slopes[columns])
    return slopes
