"""Local ascent from many points at once, by Fisher scoring in a trust region (Levenberg and Marquardt)."""

import numpy as np

from compartments.fitting.log_posterior import Density

_REACHES = np.array([2.0, 1.0, 0.35, 0.08])  # tried together, as multiples of the trust radius
_LONGEST = 3.0
_PATIENCE = 4


@np.errstate(all="ignore")
def climb(
    density: Density, points: np.ndarray, *, rounds: int = 100, tolerance: float = 1e-4, held: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Where each point ends, and the log density there. Nothing moves along the direction `held`."""
    floor, ceiling = density.scale.floor, density.scale.ceiling
    points = np.clip(points, floor, ceiling)
    heights = density(points)
    radii = np.ones(len(points))
    idle = np.where(np.isfinite(heights), 0, _PATIENCE)
    for _ in range(rounds):
        active = np.flatnonzero(idle < _PATIENCE)
        if not len(active):
            break
        here = points[active]
        _, gradient, curvature = density.with_curvature(here)
        usable = np.isfinite(gradient).all(axis=1) & np.isfinite(curvature).all(axis=(1, 2))
        gradient[~usable], curvature[~usable] = 0, 0
        down, up = here <= floor, here >= ceiling
        blocked = (down & (gradient < 0)) | (up & (gradient > 0))
        steps = _steps(gradient, curvature, radii[active], blocked, held)
        outward = (down & (steps[:, 1] < 0)) | (up & (steps[:, 1] > 0))
        if outward.any():  # the shortest step keeps its freedom, so that a point can still leave the wall
            steps[:, :-1] = _steps(gradient, curvature, radii[active], blocked | outward, held)[:, :-1]
        trials = np.clip(here[:, None] + steps, floor, ceiling)
        reached = density(trials.reshape(-1, points.shape[1])).reshape(len(active), -1)
        each, best = np.arange(len(active)), reached.argmax(axis=1)
        gain = reached[each, best] - heights[active]
        better = gain > 0
        points[active[better]], heights[active[better]] = trials[each, best][better], reached[each, best][better]
        lengths = np.linalg.norm(steps, axis=2)
        radii[active] = np.minimum(np.where(better, lengths[each, best], 0.1 * lengths[:, -1]), _LONGEST)
        idle[active] = np.where(gain > tolerance, 0, idle[active] + 1 + better)
        idle[active[~usable | (radii[active] < 1e-12)]] = _PATIENCE
    return points, heights


def _steps(
    gradient: np.ndarray, curvature: np.ndarray, radii: np.ndarray, blocked: np.ndarray, held: np.ndarray | None
) -> np.ndarray:
    """Damped Newton steps, points by reaches by names."""
    allowed = ~blocked[:, :, None] * np.eye(gradient.shape[1])
    if held is not None:
        direction = held * ~blocked
        direction = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        allowed = allowed - direction[:, :, None] * direction[:, None, :]
    stiffness, axes = np.linalg.eigh(allowed @ curvature @ allowed)
    stiffness = np.maximum(stiffness, 1e-14 * stiffness[:, -1:] + 1e-100)[:, None, :]
    pull = gradient[:, None, :] @ allowed @ axes
    newton = np.abs(pull / stiffness).max(axis=2)
    reach = np.maximum(np.minimum(radii[:, None], newton) * _REACHES, 1e-100)[:, :, None]
    # The least damping that keeps the step along every axis within reach.
    damping = np.maximum((np.abs(pull) / reach - stiffness).max(axis=2, keepdims=True), 0)
    return (pull / (stiffness + damping)) @ axes.transpose(0, 2, 1) @ allowed
