"""Adaptive random-walk Metropolis (Haario et al. 2001), with all chains in each call to the solver.

The proposal is tuned during warm-up only, so the draws come from a true Markov chain.
"""

import numpy as np

from compartments.fitting.samplers.chains import Chains, LogDensity, Steps, Task, record

_WINDOWS = (0.05, 0.1, 0.2, 0.35, 0.55, 0.85)  # shares of the warm-up at which the covariance is estimated anew


def run(task: Task) -> Chains:
    return record(task, _steps)


def _steps(task: Task, log_density: LogDensity) -> Steps:
    rng, root, points = task.rng, task.root, task.starts.copy()
    count, size = points.shape
    heights = log_density(points)
    # The best length and acceptance rate for a normal target (Gelman, Roberts and Gilks 1996).
    length, target = 2.38 / np.sqrt(size), 0.234 + 0.2 / size
    updates = {int(share * task.warmup) for share in _WINDOWS}
    window: list[np.ndarray] = []
    for iteration in range(task.warmup + task.draws):
        # Steps of varied length cope with a posterior that is narrow in places.
        steps = rng.standard_normal((count, size)) @ root.T * (length * np.exp(0.4 * rng.standard_normal((count, 1))))
        proposed = log_density(points + steps)
        accepted = proposed - heights > -rng.standard_exponential(count)
        points, heights = points + steps * accepted[:, None], np.where(accepted, proposed, heights)
        if iteration < task.warmup:
            window.append(points)
            length *= np.exp((accepted.mean() - target) / np.sqrt(4 + len(window)))
            if iteration in updates and len(window) * count > 20 * size:
                root, window = _learnt(root, np.concatenate(window)), []
        yield points, heights


def _learnt(root: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The root of the points' covariance, leaning a little on the last one so that no direction is lost."""
    white = np.linalg.solve(root, (points - points.mean(axis=0)).T)
    weight = 5 * len(root)
    return root @ np.linalg.cholesky((white @ white.T + weight * np.eye(len(root))) / (len(points) + weight))
