"""The profile likelihood of R0, which is a function of the estimated values and not one of them.

A quadratic penalty holds log R0 at each point of the curve while the values are fitted again within their ranges.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from compartments.errors import AnalysisError
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.problem import Problem
from compartments.fitting.profile import Axis, Profile, profile_along
from compartments.model import model_of, system_of
from compartments.structure.clock import counted_from

_STEP = 1e-6  # for the differences of log R0, unconstrained
_SLACK = 0.005  # the penalty's width in standard errors. An interval is too wide by half the square of this.
_WIDEST, _FARTHEST = 1.0, 12.0  # the greatest standard error of log R0 that sets the steps, and how far they go

LogR0 = Callable[[np.ndarray], np.ndarray]


@dataclass(eq=False, kw_only=True)
class _Penalised(LogPosterior):
    """The log density, less a penalty on the distance of log R0 from `target`."""

    log_r0: LogR0
    target: float
    width: float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        penalty = ((self.log_r0(points) - self.target) / self.width) ** 2 / 2
        return np.where(np.isfinite(penalty), super().__call__(points) - penalty, -np.inf)

    def gradient_and_information(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gradient, information = super().gradient_and_information(points)
        slopes = _slopes(self, self.log_r0, points) / self.width
        distance = (self.log_r0(points) - self.target) / self.width
        return gradient - distance[:, None] * slopes, information + slopes[:, :, None] * slopes[:, None, :]


def _slopes(log_posterior: LogPosterior, log_r0: LogR0, points: np.ndarray) -> np.ndarray:
    """The gradient of log R0 at each point. It is 0 along a value that is held."""
    size = points.shape[1]
    up, down = (log_posterior.transformation.clip(points[:, None] + h * np.eye(size)) for h in (_STEP, -_STEP))
    rises = (log_r0(up.reshape(-1, size)) - log_r0(down.reshape(-1, size))).reshape(points.shape)
    return rises / np.maximum(np.einsum("pii->pi", up - down), _STEP)


@np.errstate(all="ignore")
def profile_of_r0(problem: Problem, log_posterior: LogPosterior, values: np.ndarray, level: float) -> Profile:
    """The profile of R0 at the fit's start."""
    found, notes = problem.r0(values[None])
    if found is None or not found[0] > 0:
        raise AnalysisError(f"This fit has no R0 above 0 to profile. {' '.join(notes)}".strip())
    system, transformation = system_of(problem.model_at(values)), log_posterior.transformation
    number = model_of(counted_from(system, problem.clock.start)).r0()
    columns = {name: column for column, name in enumerate(problem.names) if system.knows(name)}

    def log_r0(points: np.ndarray) -> np.ndarray:
        table = transformation.constrain(points)
        numbers = number.values_over({name: table[:, column] for name, column in columns.items()})
        return np.log(np.broadcast_to(numbers, len(points)))

    best, centre = transformation.unconstrain(values), float(np.log(found[0]))
    slopes = np.nan_to_num(_slopes(log_posterior, log_r0, best[None])[0])
    if np.allclose(slopes, 0):
        raise AnalysisError("R0 does not change with the estimated values, so it has no profile.")
    information = np.nan_to_num(log_posterior.information(best)) + np.eye(len(best))
    error = min(float(np.sqrt(slopes @ np.linalg.solve(information, slopes))), _WIDEST)

    def farthest(side: int) -> float:
        """The end of the values of log R0 that the ranges allow."""
        reached = optimize.minimize(
            lambda point: -np.clip(np.nan_to_num(side * (log_r0(point[None])[0] - centre)), -_FARTHEST, _FARTHEST),
            best,
            bounds=optimize.Bounds(transformation.min_point, transformation.max_point),
            method="L-BFGS-B",
        )
        return centre - side * float(reached.fun)

    def pinned(at: float) -> LogPosterior:
        parts = {"priors": log_posterior.priors, "conditionals": log_posterior.conditionals}
        penalty = {"log_r0": log_r0, "target": at, "width": _SLACK * error}
        return _Penalised(log_posterior.likelihood, transformation, **parts, **penalty)  # type: ignore[arg-type]

    low, high = farthest(-1), farthest(1)
    bounds = (0 if low <= centre - _FARTHEST else np.exp(low), np.inf if high >= centre + _FARTHEST else np.exp(high))
    axis = Axis(problem.r0_label, centre, 0.3 * error, (low, high), bounds, np.exp, pinned)
    profile = profile_along(problem, log_posterior, best, axis, level)
    return replace(profile, notes=(*profile.notes, *notes))
