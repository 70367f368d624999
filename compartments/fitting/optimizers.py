"""Finding the highest point of a density with no starting guess, and any rivals to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from compartments.display.progress import progress_bar
from compartments.errors import SimulationError
from compartments.fitting.levenberg_marquardt import climb
from compartments.fitting.log_posterior import Density
from compartments.fitting.problem import Problem

_GENERATIONS = 40
_RIVAL = 5.0  # a mode this far below the best, in log density, is under 1% as high
_VALLEY = 2.0


def first_guess(problem: Problem) -> np.ndarray:
    """The declared values where the priors allow them, and else the priors' medians."""
    pairs = zip(problem.declared, problem.priors, strict=True)
    return np.array([v if p.support[0] <= v <= p.support[1] else p.scipy_distribution.median() for v, p in pairs])


def search(
    problem: Problem, density: Density, rng: np.random.Generator, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Local maxima and their heights, the highest first: scatter, evolve, then climb from many points."""
    size = len(problem.names)
    with progress_bar(5, "Searching", progress, "stages") as bar:
        quick, families, scores = _scatter(problem, density, 64 + 16 * size, rng)
        points, heights = _best(np.concatenate(families), np.concatenate(scores), 32 + 8 * size)
        require_solved(problem, heights)
        bar.update()
        evolved = _evolve(quick, points, np.concatenate(families), rng)
        bar.update()
        # Evolution can settle on one hill, so the best of each family start too.
        starts = [_best(*family, 6 + size)[0] for family in zip(families, scores, strict=True)]
        points = np.concatenate([evolved[: 4 + size], *starts])
        for stage, rounds, kept in ((quick, 25, len(points) // 2), (quick, 50, 8), (density, 300, 8)):
            points, heights = climb(stage, points, rounds=rounds)
            kept = max(kept, int(np.sum(heights > heights.max() - _RIVAL)))
            points, heights = _best(points, heights, kept)
            bar.update()
    return points, heights


def _scatter(
    problem: Problem, density: Density, count: int, rng: np.random.Generator
) -> tuple[Density, list[np.ndarray], list[np.ndarray]]:
    """The density to search with, which gives up on stiff points if it can, and families of points with heights."""
    quick = replace(density, likelihood=density.likelihood.quick)
    for many in (count, 8 * count):
        families = [density.scale.points(values) for values in _candidates(problem, many, rng)]
        scores = [quick(points) for points in families]
        stiff = np.isinf(scores[-1][0]) and np.isfinite(problem.declared).any()
        if stiff and density(families[-1][:1])[0] > np.max(scores):  # the declared values are stiff, and fit best
            break
        if np.isfinite(scores).sum() >= 16:
            return quick, families, scores
    families = [points[:: many // count] for points in families]
    return density, families, [density(points) for points in families]


def require_solved(problem: Problem, heights: np.ndarray) -> None:
    if not np.isfinite(heights).any():
        reason = problem.likelihood.predictor.last_failure or "A value of the model or of the noise was not valid."
        raise SimulationError(
            f"Model {problem.model.name!r} could not be compared with the data at any value that was tried. "
            f"{reason.rstrip('.')}. Check that it simulates, and narrow the ranges in estimate=."
        )


def _candidates(problem: Problem, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Values from the priors, values across orders of magnitude, and values about the declared ones."""
    low, high = np.array([prior.support for prior in problem.priors]).T
    drawn = problem.prior_draws(count, rng)
    top = np.maximum(drawn.max(axis=0), 1e-300)
    depth = np.where(low > 0, np.log(top) - np.log(np.maximum(low, 1e-300)), rng.choice([5, 12, 25, 45], (count, 1)))
    # Rates of one kind are often small together, so half of the depth is shared.
    share = np.where(low > 0, rng.random(drawn.shape), (rng.random(drawn.shape) + rng.random((count, 1))) / 2)
    wide = np.where(low >= 0, top * np.exp(-depth * share), problem.prior_draws(count, rng))
    guess = first_guess(problem)
    jitter = rng.standard_normal(drawn.shape) * np.linspace(0, 1.5, count)[:, None] ** 2
    near = np.where(guess > 0, guess * np.exp(jitter), guess + jitter * [prior.spread for prior in problem.priors])
    near = np.where((low <= near) & (near <= high), near, np.where(rng.random(drawn.shape) < 0.5, guess, drawn))
    return [drawn, np.clip(wide, low, high), near]


def _best(points: np.ndarray, heights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-heights, kind="stable")[:count]
    return points[order], heights[order]


def _evolve(density: Density, population: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Differential evolution (Storn and Price 1997), within the box that the candidates span."""
    with np.errstate(all="ignore"):
        result = optimize.differential_evolution(
            lambda points: np.minimum(-density(points.T), 1e300),
            optimize.Bounds(seen.min(axis=0), seen.max(axis=0)),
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


def _by_gradient(density: Density, point: np.ndarray) -> np.ndarray:
    point = climb(density, point[None], rounds=300, tolerance=1e-8)[0][0]
    # Scoring is slow where the model fits badly. A quasi-Newton method finishes the job.
    units = 1 / np.sqrt(1 + np.nan_to_num(np.diag(density.with_curvature(point[None])[2][0])))

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        height, gradient = density.with_gradient((point + units * step)[None])
        if not (np.isfinite(height[0]) and np.isfinite(gradient).all()):
            return 1e100, np.zeros(len(step))
        return -height[0], -gradient[0] * units

    walls = optimize.Bounds((density.scale.floor - point) / units, (density.scale.ceiling - point) / units)
    options = {"maxfun": 400, "ftol": 1e-13, "gtol": 1e-6, "maxcor": 30}
    return point + units * optimize.minimize(loss, 0 * point, jac=True, bounds=walls, options=options).x


def _without_gradient(method: str, **options: Any) -> Callable[[Density, np.ndarray], np.ndarray]:
    def minimise(density: Density, point: np.ndarray) -> np.ndarray:
        floor, ceiling = density.scale.floor, density.scale.ceiling

        def loss(trial: np.ndarray) -> float:
            inside = np.clip(trial, floor, ceiling)
            return min(-density(inside[None])[0], 1e100) + float(np.abs(trial - inside).sum())

        for _ in range(2):  # a simplex can collapse early, and a restart mends that
            first = {"initial_simplex": point + 0.1 * np.eye(len(point) + 1, len(point), -1)}
            settings = options | {"maxfev": 1000 * len(point)} | (first if method == "Nelder-Mead" else {})
            point = np.clip(optimize.minimize(loss, point, method=method, options=settings).x, floor, ceiling)
        return point

    return minimise


LOCAL_METHODS = {
    "auto": _by_gradient,
    "nelder-mead": _without_gradient("Nelder-Mead", xatol=1e-7, fatol=1e-8, adaptive=True),
    "powell": _without_gradient("Powell", xtol=1e-7, ftol=1e-11),
}


def rival_modes(problem: Problem, density: Density, points: np.ndarray, heights: np.ndarray) -> list[str]:
    """A note if a maximum is nearly as high as the first and a valley lies between them."""
    distinct: list[int] = []
    for row in np.flatnonzero(heights > heights[0] - _RIVAL).tolist():
        if all(np.abs(points[row] - points[other]).max() > 0.02 for other in distinct):
            distinct.append(row)
    for row in distinct[1:7]:
        way = points[row] - points[0]
        path = points[0] + np.linspace(0, 1, 13)[1:-1, None] * way
        if density(path).min() > heights[row] - _VALLEY:
            continue
        # A ridge may curve, so look for the highest ground across the path.
        if climb(density, path, rounds=150, tolerance=1e-3, held=way)[1].min() < heights[row] - _VALLEY:
            best, other = density.scale.values(points[[0, row]])
            columns = np.argsort(-np.abs(way))[: min(4, np.count_nonzero(np.abs(way) > 0.02))]
            places = ", ".join(f"{problem.names[c]} = {other[c]:.4g} instead of {best[c]:.4g}" for c in sorted(columns))
            return [
                f"There are several modes. Another, lower by {heights[0] - heights[row]:.1f} in log density, has "
                f"{places}. The result may describe one mode only. Narrow the ranges in estimate= to fit each in turn."
            ]
    return []
