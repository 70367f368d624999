"""Finding the scales of conditional priors, such as a random walk's sd, with the other values integrated out.

The joint density grows without limit as such a scale shrinks, so the scale is put where the Laplace approximation of
its marginal density is greatest (Tierney and Kadane 1986), as in restricted maximum likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from compartments.fitting.levenberg_marquardt import levenberg_marquardt
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.optimizers import global_search, initial_guess
from compartments.fitting.problem import Problem

_ROUNDS = 12
_REACH = 1.5  # how far a scale moves in a round, unconstrained
_SETTLED = 1e-3  # the gain in log density below which a round is the last
_RIDGE = 1e-6  # added to the information, so that a flat direction has a volume
_STEP = 0.02  # of the differences, unconstrained


def find_modes(
    problem: Problem, log_posterior: LogPosterior, rng: np.random.Generator, progress: bool | None
) -> tuple[LogPosterior, np.ndarray, np.ndarray]:
    """`global_search`, after the density whose maxima they are: `log_posterior` with any scales held at their best."""
    scales = log_posterior.log_prior.scale_columns
    if not scales:
        return log_posterior, *global_search(problem, log_posterior, rng, progress)
    points, _ = global_search(
        problem, with_scales_held(log_posterior, first_point(problem, log_posterior)), rng, progress
    )
    points[0] = settle_scales(log_posterior, points[0])
    held = with_scales_held(log_posterior, points[0])
    points, log_densities = levenberg_marquardt(held, points, iterations=100)
    order = np.argsort(-log_densities, kind="stable")
    return held, points[order], log_densities[order]


def first_point(problem: Problem, log_posterior: LogPosterior) -> np.ndarray:
    """The initial guess as a point. A scale on a bound would leave the others no room, so it starts at its median."""
    guess = initial_guess(problem)
    for column in log_posterior.log_prior.scale_columns:
        if guess[column] in problem.priors[column].support:
            guess[column] = problem.priors[column].median
    return log_posterior.transformation.unconstrain(guess)


def with_scales_held(log_posterior: LogPosterior, point: np.ndarray) -> LogPosterior:
    """The same, but optimisers keep the scales as they are at `point`."""
    transformation = log_posterior.transformation
    for column in log_posterior.log_prior.scale_columns:
        transformation = transformation.pinned(column, point[column])
    return replace(log_posterior, transformation=transformation)


def settle_scales(log_posterior: LogPosterior, point: np.ndarray) -> np.ndarray:
    """Fit the other values and then the scales, in turn, until neither moves."""
    scales, transformation = log_posterior.log_prior.scale_columns, log_posterior.transformation
    for _ in range(_ROUNDS if scales else 0):
        point = levenberg_marquardt(with_scales_held(log_posterior, point), point[None], iterations=100)[0][0]
        before, slopes = _marginal_near(log_posterior, point, point[scales])
        if not np.isfinite([before, *slopes]).all():
            break

        def loss(trial: np.ndarray, point: np.ndarray = point) -> tuple[float, np.ndarray]:
            log_density, gradient = _marginal_near(log_posterior, point, trial)
            return -log_density, -gradient

        low, high = (transformation.clip(point + reach)[scales] for reach in (-_REACH, _REACH))
        found = optimize.minimize(loss, point[scales], jac=True, bounds=optimize.Bounds(low, high), tol=1e-7)
        if not -found.fun > before + _SETTLED:
            break
        point[scales] = found.x
    return point


def scale_information(log_posterior: LogPosterior, point: np.ndarray) -> np.ndarray:
    """Minus the second derivatives of the marginal log density by the scales, at its mode `point`."""
    at = point[log_posterior.log_prior.scale_columns]
    below, above = (
        np.array([_marginal_near(log_posterior, point, at + step)[1] for step in sign * _STEP * np.eye(len(at))])
        for sign in (-1, 1)
    )
    information = np.nan_to_num((below - above) / (2 * _STEP)).reshape(len(at), len(at))
    return (information + information.T) / 2


def effective_count(log_posterior: LogPosterior, point: np.ndarray) -> float:
    """The effective number of fitted values (Hodges and Sargent 2001). Each counts less the more its prior holds it."""
    scales = log_posterior.log_prior.scale_columns
    values, jacobian, _ = log_posterior.transformation.with_jacobian(point[None])
    from_data = np.delete(log_posterior.likelihood.sensitivities(values)[0] * jacobian, scales, axis=1)
    from_priors = np.delete(log_posterior.log_prior.sensitivities(values)[0][0] * jacobian, scales, axis=1)
    leverages = np.linalg.pinv(np.vstack([from_data, from_priors]))[:, : len(from_data)] * from_data.T
    return float(leverages.sum()) + len(scales)


@np.errstate(all="ignore")
def _marginal_near(log_posterior: LogPosterior, point: np.ndarray, at: np.ndarray) -> tuple[float, np.ndarray]:
    """The marginal log density of the scales `at` and its gradient, from one Newton step of the others from `point`."""
    scales, transformation = log_posterior.log_prior.scale_columns, log_posterior.transformation
    inside = (transformation.min_point < point) & (point < transformation.max_point)
    free = np.setdiff1d(np.flatnonzero(inside), scales)
    trials = np.tile(point, (1 + 2 * len(at), 1))
    trials[:, scales] = at + _STEP * np.vstack([np.zeros(len(at)), np.eye(len(at)), -np.eye(len(at))])
    gradient, information = log_posterior.gradient_and_information(trials)
    gradient, information = gradient[:, free], information[:, free[:, None], free] + _RIDGE * np.eye(len(free))
    rise = (gradient * np.linalg.solve(information, gradient[:, :, None])[:, :, 0]).sum(axis=1) / 2
    marginal = log_posterior(trials) + rise - np.linalg.slogdet(information)[1] / 2
    above, below = np.split(marginal[1:], 2)
    return float(marginal[0]), (above - below) / (2 * _STEP)
