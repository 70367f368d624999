"""The global search for the maximum of a log posterior, the local optimisers, and the test for several modes."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from compartments.display.progress import progress_bar
from compartments.errors import SimulationError
from compartments.fitting.levenberg_marquardt import levenberg_marquardt
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.problem import Problem
from compartments.fitting.safeguard import safeguarded

_GENERATIONS = 40
_MIN_SOLVED = 16  # candidates, without which a search has too little to start from
_LOG_RANGES = (5, 12, 25, 45)  # how far below its prior a candidate may lie, in natural logarithms
_RIVAL_GAP = 5.0  # a mode this far below the best, in log density, is under 1% as high
_VALLEY_DEPTH = 2.0  # two modes are separate if the log density between them dips this far below the lower
_SAME_POINT = 0.02  # unconstrained points this close differ by about 2% in value
_WORST_LOSS = 1e100  # stands for infinity, which SciPy's local optimisers cannot take


def initial_guess(problem: Problem) -> np.ndarray:
    """The declared values where the priors allow them, and else the priors' medians."""
    pairs = zip(problem.declared, problem.priors, strict=True)
    guess = np.array([v if p.support[0] <= v <= p.support[1] else p.median for v, p in pairs])
    return problem.with_level_walks(guess[None])[0]


def global_search(
    problem: Problem, log_posterior: LogPosterior, rng: np.random.Generator, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Local maxima and their log densities, best first: by random search, differential evolution and multistart."""
    dimension = len(problem.names) - sum(len(walk.columns) for walk in problem.walks)  # which start out level
    with progress_bar(5, "Searching", progress, "stages") as bar:
        cheap, families, scores = _random_search(problem, log_posterior, 64 + 16 * dimension, rng)
        points, log_densities = _best(np.concatenate(families), np.concatenate(scores), 32 + 8 * dimension)
        require_solved(problem, log_densities)
        bar.update()
        evolved = _differential_evolution(cheap, points, np.concatenate(families), rng)
        bar.update()
        # Evolution can converge on one mode, so the best of each family start too.
        starts = [_best(*family, 6 + dimension)[0] for family in zip(families, scores, strict=True)]
        points = np.concatenate([evolved[: 4 + dimension], *starts])
        for target, iterations, survivors in ((cheap, 25, len(points) // 2), (cheap, 50, 8), (log_posterior, 300, 8)):
            points, log_densities = levenberg_marquardt(target, points, iterations=iterations)
            rivals = int(np.sum(log_densities > log_densities.max() - _RIVAL_GAP))
            points, log_densities = _best(points, log_densities, max(survivors, rivals))
            bar.update()
    return points, log_densities


def _random_search(
    problem: Problem, log_posterior: LogPosterior, count: int, rng: np.random.Generator
) -> tuple[LogPosterior, list[np.ndarray], list[np.ndarray]]:
    """The density to search with (step-limited if that serves), families of points, and their log densities."""
    step_limited = log_posterior.step_limited()
    for size in (count, 8 * count):
        families = [log_posterior.transformation.unconstrain(values) for values in _candidates(problem, size, rng)]
        scores = [step_limited(points) for points in families]
        guess_is_stiff = np.isinf(scores[-1][0]) and np.isfinite(problem.declared).any()
        if guess_is_stiff and log_posterior(families[-1][:1])[0] > np.max(scores):
            break
        if np.isfinite(scores).sum() >= _MIN_SOLVED:
            return step_limited, families, scores
    families = [points[:: size // count] for points in families]
    return log_posterior, families, [log_posterior(points) for points in families]


def require_solved(problem: Problem, log_densities: np.ndarray) -> None:
    """Raise unless the model was solved at one of the points."""
    if not np.isfinite(log_densities).any():
        reason = problem.likelihood.forward_model.last_failure or "A value of the model or of the noise was not valid."
        raise SimulationError(
            f"Model {problem.model.name!r} could not be compared with the data at any value that was tried. "
            f"{reason.rstrip('.')}. Check that it simulates, and narrow the ranges in estimate=."
        )


def _candidates(problem: Problem, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Three families of values: from the priors, across orders of magnitude, and from the initial guess outwards."""
    low, high = problem.support
    drawn = problem.prior_draws(count, rng)
    top = np.maximum(drawn.max(axis=0), 1e-300)
    log_range = np.where(low > 0, np.log(top) - np.log(np.maximum(low, 1e-300)), rng.choice(_LOG_RANGES, (count, 1)))
    # Rates of one kind are often small together, so half of the way down is shared.
    share = np.where(low > 0, rng.random(drawn.shape), (rng.random(drawn.shape) + rng.random((count, 1))) / 2)
    wide = np.where(low >= 0, top * np.exp(-log_range * share), problem.prior_draws(count, rng))
    guess = initial_guess(problem)
    jitter = rng.standard_normal(drawn.shape) * np.linspace(0, 1.5, count)[:, None] ** 2
    near = np.where(guess > 0, guess * np.exp(jitter), guess + jitter * [prior.spread for prior in problem.priors])
    near = np.where((low <= near) & (near <= high), near, np.where(rng.random(drawn.shape) < 0.5, guess, drawn))
    return [problem.with_level_walks(values) for values in (drawn, np.clip(wide, low, high), near)]


def _best(points: np.ndarray, log_densities: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-log_densities, kind="stable")[:count]
    return points[order], log_densities[order]


@np.errstate(all="ignore")
def _differential_evolution(
    log_posterior: LogPosterior, population: np.ndarray, candidates: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Differential evolution (Storn and Price 1997), within the box that the candidates span."""
    result = optimize.differential_evolution(
        lambda points: np.minimum(-log_posterior(points.T), 1e300),
        optimize.Bounds(candidates.min(axis=0), candidates.max(axis=0)),
        strategy="randtobest1bin",
        init=population,
        maxiter=_GENERATIONS,
        recombination=0.9,
        tol=0,
        atol=0.1,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
    )
    return _best(result.population, -result.population_energies, len(population))[0]


def _with_gradients(log_posterior: LogPosterior, point: np.ndarray) -> np.ndarray:
    """Levenberg-Marquardt, and then L-BFGS-B, since Fisher scoring is slow where the model fits badly."""
    point = levenberg_marquardt(log_posterior, point[None], iterations=300, tolerance=1e-8)[0][0]
    units = 1 / np.sqrt(1 + np.nan_to_num(np.diag(log_posterior.information(point))))

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        log_density, gradient = log_posterior.with_gradient((point + units * step)[None])
        if not (np.isfinite(log_density[0]) and np.isfinite(gradient).all()):
            return _WORST_LOSS, np.zeros(len(step))
        return -log_density[0], -gradient[0] * units

    transformation = log_posterior.transformation
    bounds = optimize.Bounds((transformation.min_point - point) / units, (transformation.max_point - point) / units)
    options = {"maxfun": 400, "ftol": 1e-13, "gtol": 1e-6, "maxcor": 30}
    return point + units * optimize.minimize(loss, np.zeros(len(point)), jac=True, bounds=bounds, options=options).x


def _derivative_free(method: str, log_posterior: LogPosterior, point: np.ndarray, **options: object) -> np.ndarray:
    """One of SciPy's methods, with a penalty for leaving the bounds."""

    def loss(trial: np.ndarray) -> float:
        inside = log_posterior.transformation.clip(trial)
        return min(-log_posterior(inside[None])[0], _WORST_LOSS) + float(np.abs(trial - inside).sum())

    options["maxfev"] = 1000 * len(point)
    for _ in range(2):  # a simplex can collapse early, and a restart fixes that
        if method == "Nelder-Mead":
            options["initial_simplex"] = point + 0.1 * np.eye(len(point) + 1, len(point), -1)
        point = log_posterior.transformation.clip(optimize.minimize(loss, point, method=method, options=options).x)
    return point


LOCAL_OPTIMIZERS: dict[str, Callable[[LogPosterior, np.ndarray], np.ndarray]] = {
    "auto": _with_gradients,
    "nelder-mead": partial(_derivative_free, "Nelder-Mead", xatol=1e-7, fatol=1e-8, adaptive=True),
    "powell": partial(_derivative_free, "Powell", xtol=1e-7, ftol=1e-11),
}


@safeguarded("The search for other modes")
def multimodality_notes(
    problem: Problem, log_posterior: LogPosterior, points: np.ndarray, log_densities: np.ndarray
) -> list[str]:
    """A note if a maximum is nearly as high as the first and a valley lies between them."""
    distinct: list[int] = []
    for row in np.flatnonzero(log_densities > log_densities[0] - _RIVAL_GAP).tolist():
        if all(np.abs(points[row] - points[other]).max() > _SAME_POINT for other in distinct):
            distinct.append(row)
    for row in distinct[1:7]:
        offset, valley = points[row] - points[0], log_densities[row] - _VALLEY_DEPTH
        path = points[0] + np.linspace(0, 1, 13)[1:-1, None] * offset
        if log_posterior(path).min() > valley:
            continue
        # A ridge may curve, so maximise at right angles to the path.
        _, across = levenberg_marquardt(log_posterior, path, iterations=150, tolerance=1e-3, fixed_direction=offset)
        if across.min() < valley:
            best, other = log_posterior.transformation.constrain(points[[0, row]])
            columns = np.argsort(-np.abs(offset))[: min(4, np.count_nonzero(np.abs(offset) > _SAME_POINT))]
            places = ", ".join(f"{problem.names[c]} = {other[c]:.4g} instead of {best[c]:.4g}" for c in sorted(columns))
            gap = log_densities[0] - log_densities[row]
            return [
                f"There are several modes. Another, lower by {gap:.1f} in log density, has {places}. "
                "The result may describe one mode only. Narrow the ranges in estimate= to fit each in turn."
            ]
    if len(log_densities) > 2 and np.isfinite(log_densities[1]) and log_densities[1] < log_densities[0] - _RIVAL_GAP:
        return [
            "Only one of the search's starts reached this fit, and the next best stopped "
            f"{log_densities[0] - log_densities[1]:,.1f} lower in log density, so a better fit may have been missed. "
            "Try other seeds, or narrow the ranges in estimate=."
        ]
    return []
