"""Following the flows towards a stable steady state, from many starting points at once.

This is pseudo-transient continuation (Kelley and Keyes 1998): linearly implicit Euler steps that lengthen until they
are Newton's. It needs no scale, of time or of size, and unlike Newton's method it is not drawn to an unstable zero.
"""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 90
_FIRST_STEP, _LAST_STEP = 0.3, 1e7  # in units of the fastest time scale
_LENGTHEN, _SHORTEN = 4.0, 3.0
_MOST_CHANGE = 30.0  # the factor by which a level may rise or fall in one step
_GENTLE_CHANGE = 2.0  # a rise after which the step is lengthened


@np.errstate(all="ignore")
def follow_flows(
    euler_step: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray], starts: np.ndarray, floor: float
) -> np.ndarray:
    """Roughly where the flows lead from each row of `starts`. No level falls below `floor`.

    `euler_step(points, rows, lengths)` gives the points one step later. `rows` says which starts they come from, and
    each length is in units of the fastest time scale at its point.
    """
    points = np.maximum(starts, floor)
    lengths = np.full(len(points), _FIRST_STEP)
    rows = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        old = points[rows]
        new = euler_step(old, rows, lengths[rows])
        rise = (new / old).max(axis=1)
        # A step that is too long for something that grows makes it negative.
        accepted = (new >= -floor / _MOST_CHANGE).all(axis=1) & (rise < _MOST_CHANGE)
        points[rows[accepted]] = np.maximum(new, np.maximum(old / _MOST_CHANGE, floor))[accepted]
        lengths[rows] *= np.where(accepted, np.where(rise < _GENTLE_CHANGE, _LENGTHEN, 1), 1 / _SHORTEN)
        rows = rows[(lengths[rows] < _LAST_STEP) & (lengths[rows] > 1 / _LAST_STEP**2)]
    return points
