"""Newton's method, from many starting points at once. The caller chooses the coordinates and the safeguards."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartments.equations.stacks import solved

SINGULAR = 1e-11  # a singular value below this is a direction in which equations of order 1 do not change


class NewtonResult(NamedTuple):
    """For each start: the last point, whether it met the test of convergence, and after how many steps."""

    points: np.ndarray
    converged: np.ndarray
    steps: np.ndarray


def exact_steps(jacobians: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """J⁻¹r for each of a stack of square systems, or NaN where J is singular."""
    return solved(jacobians, residuals[..., None])[..., 0]


def least_squares_steps(jacobians: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps, with just enough Tikhonov damping to exist where J is singular. NaN if J is not finite."""
    size = jacobians.shape[2]
    augmented = np.concatenate([jacobians, residuals[:, :, None]], axis=2)
    finite = np.isfinite(augmented).all(axis=(1, 2))
    damping = np.broadcast_to(SINGULAR * np.eye(size, size + 1), (finite.sum(), size, size + 1))
    triangle = np.asarray(np.linalg.qr(np.concatenate([augmented[finite], damping], axis=1), mode="r"))
    steps = np.full((len(jacobians), size), np.nan)
    steps[finite] = np.linalg.solve(triangle[:, :size, :size], triangle[:, :size, size:])[:, :, 0]
    return steps


@np.errstate(all="ignore")
def newton(
    linearise: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    starts: np.ndarray,
    *,
    max_steps: int,
    converged: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray] = exact_steps,
    safeguard: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> NewtonResult:
    """Iterate from each row of `starts` until it converges, stops being finite, or has taken `max_steps`.

    Parameters
    ----------
    linearise
        `linearise(points, rows)` gives the residuals and their Jacobians, one for each point. `rows` says which
        starts the points come from. Columns beyond the coordinates, as in a bordered system, are solved for and
        then discarded.
    starts
        The starting points, as rows.
    max_steps
        The most steps from one start.
    converged
        `converged(old, new, residuals)` says which rows are done, given the residuals at `old`. By default none is.
    solve
        `exact_steps`, or `least_squares_steps` for equations that are singular or outnumber the unknowns.
    safeguard
        `safeguard(old, new, rows)` gives the points to go to in place of `new`, or NaN to give a row up.
    """
    points = np.array(starts, float)
    done, steps = np.zeros(len(points), bool), np.zeros(len(points), int)
    rows = np.arange(len(points))
    for _ in range(max_steps):
        if not len(rows):
            break
        old = points[rows]
        residuals, jacobians = linearise(old, rows)
        new = old - solve(jacobians, residuals)[:, : old.shape[1]]
        if safeguard is not None:
            new = safeguard(old, new, rows)
        points[rows] = new
        steps[rows] += 1
        finite = np.isfinite(new).all(axis=1)
        if converged is not None:
            done[rows] = finite & converged(old, new, residuals)
        rows = rows[finite & ~done[rows]]
    return NewtonResult(points, done, steps)
