"""Gradients by finite differences, for the outputs and the runs that the tangent system cannot serve."""

from collections.abc import Callable, Mapping

import numpy as np

STEP = 1e-4
RTOL = 1e-12  # of the runs, whose error is divided by STEP
Run = Callable[[np.ndarray], tuple[list[np.ndarray], Mapping[int, str]]]


def difference(run: Run, row: np.ndarray, centre: list[np.ndarray], count: int) -> list[np.ndarray] | str:
    """The gradient of each output at one row, with respect to its first `count` values, or why there is none.

    It is of second order: central, or one-sided where the run fails on the other side, as it does past a bound.
    """
    steps = STEP * np.where(row == 0, 1e-2, np.abs(row))[:count]
    shifts = np.eye(count, len(row)) * steps[:, None]
    (above, failed_above), (below, failed_below) = run(row + shifts), run(row - shifts)
    slopes = [(up - down).T / (2 * steps) for up, down in zip(above, below, strict=True)]
    for column in {*failed_above, *failed_below}:
        step = steps[column] * (-1 if column in failed_above else 1)
        rows = np.array([row, row])
        rows[:, column] += step, 2 * step
        found, failed = run(rows)
        if failed:
            return f"The run has no gradient, as those on both sides of it fail. {next(iter(failed.values()))}"
        for slope, middle, (near, far) in zip(slopes, centre, found, strict=True):
            slope[..., column] = (4 * near - far - 3 * middle) / (2 * step)
    return slopes
