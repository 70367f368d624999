"""The best fit: least squares, maximum likelihood or the posterior mode."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from compartments.errors import listed
from compartments.fitting.cautions import data_notes, identifiability_notes
from compartments.fitting.identifiability import spectrum
from compartments.fitting.log_posterior import Density
from compartments.fitting.optimizers import LOCAL_METHODS, first_guess, require_solved, rival_modes, search
from compartments.fitting.prediction import Prediction, predict
from compartments.fitting.problem import Problem, checked_level
from compartments.fitting.profile import Profile, profile
from compartments.fitting.result import Result
from compartments.fitting.transforms import search_scale


@dataclass(frozen=True, eq=False, repr=False)
class BestFit(Result):
    """What `Fitter.optimize` found."""

    log_likelihood: float
    _density: Density
    _table: pd.DataFrame

    @property
    def aic(self) -> float:
        """Akaike's criterion. The unknown sd of least squares counts as a parameter."""
        return 2 * (len(self._centre) + bool(self._problem.likelihood.least_squares)) - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        """For each name and R0: the estimate, its standard error, and an approximate 95% interval.

        The error is infinite for a value that the data do not determine, and NaN for one on a bound.
        """
        return self._table.copy()

    def profile(self, name: Any, *, level: float = 0.95) -> Profile:
        """The interval for one value from its profile likelihood, which is sounder than that of `summary`."""
        column = self._problem.column(name)
        return profile(self._problem, self._density, self._centre, column, checked_level(level))

    def _predict(self, until: Any, rng: np.random.Generator) -> Prediction:
        return predict(self._problem, self._centre[None], "best", until, rng)

    def _heading(self) -> str:
        likelihood = self._problem.likelihood
        squares = len(likelihood.least_squares) == len(likelihood.series)
        kind = "Posterior mode" if self._density.priors else "Least squares" if squares else "Maximum likelihood"
        figures = f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, R² {self.r_squared:.4f}"
        figures += f", sum of squares {self.sum_of_squares:.6g}" * bool(likelihood.least_squares)
        return f"{kind} for model {self._problem.model.name!r}, from {self._problem.data_text}\n{figures}"


def best_fit(
    problem: Problem,
    method: str,
    prior: bool,
    widely: bool,
    rng: np.random.Generator,
    progress: bool | None,
    executor: Executor | None,
) -> BestFit:
    """Search, if `widely`, then refine with a local `method` and a finer solver."""
    scale, priors = search_scale(problem.priors), problem.priors if prior else ()
    rough = Density(problem.likelihood, scale, priors, executor=executor)
    density = Density(problem.likelihood.precise, scale, priors)
    if widely:
        points, heights = search(problem, rough, rng, progress)
        rivals = rival_modes(problem, rough, points, heights)
    else:
        points, rivals = scale.points(first_guess(problem)[None]), []
        require_solved(problem, rough(points))
    if not np.isfinite(density(points[:1])[0]):  # the finer tolerance can exhaust the solver
        density = Density(problem.likelihood, scale, priors)
    point = _settled(density, LOCAL_METHODS[method](density, points[0]))
    values = scale.values(point[None])[0]
    on_floor, on_ceiling = point <= scale.floor, point >= scale.ceiling
    exact = np.where(on_floor, scale.low, np.where(on_ceiling & np.isfinite(scale.high), scale.high, values))
    with np.errstate(all="ignore"):
        at_values, at_exact = density.likelihood(np.array([values, exact]))
    values, height = (exact, at_exact) if at_exact >= at_values - 1e-6 else (values, at_values)
    table, r0_notes = _table(problem, density, point, values, ~(on_floor | on_ceiling))
    notes = [*data_notes(problem, values), *rivals, *identifiability_notes(problem, values, weak=not prior), *r0_notes]
    if bound := [f"{problem.names[c]} = {values[c]:.4g}" for c in np.flatnonzero(on_floor | on_ceiling)]:
        notes.append(
            f"The best fit lies on a bound, at {listed(bound, 40)}. Standard errors are unreliable there. "
            "Widen the range in estimate= if the value could lie beyond it, or else use profile()."
        )
    return BestFit(problem, values, tuple(notes), float(height), density, table)


def _settled(density: Density, point: np.ndarray) -> np.ndarray:
    """`point`, with each value that is creeping towards a bound put on it."""
    scale = density.scale
    point = np.clip(point, scale.floor, scale.ceiling)
    quick = replace(density, likelihood=density.likelihood.quick)  # a far bound may be very stiff
    for column in range(len(point)):
        walls = scale.floor[column], scale.ceiling[column]
        wall = walls[int(point[column] > 0)]
        if not np.isfinite(wall):
            continue
        trials = np.tile(point, (3, 1))
        trials[1:, column] = wall, np.clip(0, *walls)
        here, there, middle = quick(trials) if np.isfinite(quick(trials[:1])[0]) else density(trials)
        # If the middle is as good, the value has no effect and is on no bound.
        if there > here - 0.01 and middle < here - 1e-3 and np.diff(density(trials[:2]))[0] > -1e-7:
            point[column] = wall
    return point


def _table(
    problem: Problem, density: Density, point: np.ndarray, values: np.ndarray, free: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Estimates with Wald intervals, which are made on the search's scale so that they keep within the bounds."""
    scale, likelihood = density.scale, density.likelihood
    slopes = scale.forward(point[None])[1][0]
    with np.errstate(all="ignore"):
        root = likelihood.with_gradient(values[None], root=True)[2][0] * slopes
    root = np.vstack([root, np.diag(np.sqrt(density.prior_curvature(point[None])[0]))])
    known = np.isfinite(root).all()
    # Values on a bound stay in, since taking them as known would make the others look better determined.
    found = spectrum(np.where(known, root, 0))
    covariance, reach = found.covariance, special.ndtri(0.975)
    if likelihood.least_squares:  # as in non-linear regression: the residual degrees of freedom, and Student's t
        freedom = likelihood.size - len(found.seen)
        covariance = covariance * (likelihood.size / freedom if freedom > 0 else np.nan)
        reach = special.stdtrit(freedom, 0.975)
    elif free.all() and not found.undetermined.any():
        covariance = _observed_covariance(density, point, covariance)
    sd = np.where(found.undetermined, np.inf, np.sqrt(np.diag(covariance)))
    sd = np.where(known & (free | (found.undetermined & (values != 0))), sd, np.nan)
    low, high = scale.values(point + reach * np.outer([-1, 1], np.minimum(sd, 1e4)))
    low, high = np.where(sd * reach > 50, [scale.low, scale.high], [low, high])
    table = pd.DataFrame({"estimate": values, "se": sd * slopes, "low": low, "high": high}, index=list(problem.names))
    up, down = (np.clip(point + step * np.eye(len(point)), scale.floor, scale.ceiling) for step in (1e-6, -1e-6))
    r0, notes = problem.r0(np.vstack([values, scale.values(up), scale.values(down)]))
    if r0 is not None:
        gradient = (r0[1 : len(point) + 1] - r0[len(point) + 1 :]) / np.diag(up - down)
        scaled = gradient / found.norms
        lost = np.linalg.norm(found.unseen @ scaled) > 1e-4 * np.linalg.norm(scaled)
        error = np.inf if lost else np.sqrt(max(gradient @ covariance @ gradient, 0))
        error = error if known and (free.any() or not gradient.any()) else np.nan
        with np.errstate(all="ignore"):
            table.loc[problem.r0_label] = r0[0], error, *(r0[0] * np.exp(np.array([-1, 1]) * reach * error / r0[0]))
    return table, notes


def _observed_covariance(density: Density, point: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The inverse of the observed information, or `expected` where differences cannot give that."""
    spreads, axes = np.linalg.eigh(expected)
    if spreads.min() <= 0 or spreads.max() > 25:
        return expected
    # Along the axes of the expected information the Hessian is near the identity, so differences are accurate.
    basis = (axes * np.sqrt(spreads)).T
    moved = np.vstack([point + 0.01 * basis, point - 0.01 * basis])
    if (moved < density.scale.floor).any() or (moved > density.scale.ceiling).any():
        return expected
    up, down = np.split(density.with_gradient(moved)[1], 2)
    information = (down - up) @ basis.T / 0.02
    information = (information + information.T) / 2
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() < 0.02:
        return expected
    return basis.T @ np.linalg.solve(information, basis)
