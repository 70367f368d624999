"""Local maximisation from many points at once: Fisher scoring, damped as by Levenberg (1944) and Marquardt (1963)."""

import numpy as np

from compartments.fitting.log_posterior import LogPosterior

_STEP_LENGTHS = np.array([2.0, 1.0, 0.35, 0.08])  # tried together, as multiples of the trust radius
_MIN_RADIUS, _MAX_RADIUS = 1e-12, 3.0
_MAX_STALLS = 4  # a point stops after this many iterations that fail, or half as many that gain too little


@np.errstate(all="ignore")
def levenberg_marquardt(
    log_posterior: LogPosterior,
    points: np.ndarray,
    *,
    iterations: int,
    tolerance: float = 1e-4,
    fixed_direction: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Where each point ends, and the log density there. Nothing moves along `fixed_direction`."""
    transformation = log_posterior.transformation
    points = transformation.clip(points)
    log_densities = log_posterior(points)
    radii = np.ones(len(points))
    stalls = np.where(np.isfinite(log_densities), 0, _MAX_STALLS)
    for _ in range(iterations):
        active = np.flatnonzero(stalls < _MAX_STALLS)
        if not len(active):
            break
        current = points[active]
        gradient, information = log_posterior.gradient_and_information(current)
        usable = np.isfinite(gradient).all(axis=1) & np.isfinite(information).all(axis=(1, 2))
        gradient[~usable], information[~usable] = 0, 0

        at_min, at_max = current <= transformation.min_point, current >= transformation.max_point
        blocked = (at_min & (gradient < 0)) | (at_max & (gradient > 0))
        steps = _damped_steps(gradient, information, radii[active], blocked, fixed_direction)
        outward = (at_min & (steps[:, 1] < 0)) | (at_max & (steps[:, 1] > 0))
        if outward.any():  # the shortest step stays free, so that a point can still leave the bound
            along_bound = _damped_steps(gradient, information, radii[active], blocked | outward, fixed_direction)
            steps[:, :-1] = along_bound[:, :-1]

        trials = transformation.clip(current[:, None] + steps)
        reached = log_posterior(trials.reshape(-1, points.shape[1])).reshape(len(active), -1)
        best = np.arange(len(active)), reached.argmax(axis=1)
        gain = reached[best] - log_densities[active]
        improved = gain > 0
        points[active[improved]], log_densities[active[improved]] = trials[best][improved], reached[best][improved]

        lengths = np.linalg.norm(steps, axis=2)
        radii[active] = np.minimum(np.where(improved, lengths[best], 0.1 * lengths[:, -1]), _MAX_RADIUS)
        stalls[active] = np.where(gain > tolerance, 0, stalls[active] + np.where(improved, 2, 1))
        stalls[active[~usable | (radii[active] < _MIN_RADIUS)]] = _MAX_STALLS
    return points, log_densities


def _damped_steps(
    gradient: np.ndarray, information: np.ndarray, radii: np.ndarray, blocked: np.ndarray, fixed: np.ndarray | None
) -> np.ndarray:
    """Damped Newton steps, points by step lengths by names, which leave the `blocked` names as they are."""
    projector = ~blocked[:, :, None] * np.eye(gradient.shape[1])
    if fixed is not None:
        direction = np.where(blocked, 0, fixed)
        direction = direction / np.maximum(np.linalg.norm(direction, axis=1, keepdims=True), 1e-300)
        projector = projector - direction[:, :, None] * direction[:, None, :]
    eigenvalues, eigenvectors = np.linalg.eigh(projector @ information @ projector)
    eigenvalues = np.maximum(eigenvalues, 1e-14 * eigenvalues[:, -1:] + 1e-100)[:, None, :]  # rounding can give 0
    components = gradient[:, None, :] @ projector @ eigenvectors
    newton_length = np.abs(components / eigenvalues).max(axis=2)
    lengths = np.maximum(np.minimum(radii[:, None], newton_length) * _STEP_LENGTHS, 1e-100)[:, :, None]
    # The least damping that keeps the step along every eigenvector within its length.
    damping = np.maximum((np.abs(components) / lengths - eigenvalues).max(axis=2, keepdims=True), 0)
    return (components / (eigenvalues + damping)) @ eigenvectors.transpose(0, 2, 1) @ projector
