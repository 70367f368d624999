"""The best levels on one mesh, by SciPy's L-BFGS-B, or by its SLSQP where there are limits or budgets."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize, nnls

from compartments.control.transcription import Linearisation, Transcription

FEASIBLE = 1e-6  # the excess over a restriction that is let pass, as a share of its size
_BINDS = 1e-5  # the slack below which a restriction may have a price
_MOST_ITERATIONS, _MOST_RESTRICTED_ITERATIONS = 2000, 300
_MEMORY = 20  # of L-BFGS-B
_AT_BOUND, _ROUND_OFF = 1e-7, 1e-11  # as shares of a control's range
_FAILED = 1e6  # the scaled cost of a run that failed, from which a line search backs away


@dataclass(frozen=True, eq=False)
class Candidate:
    """Levels on a mesh, with what they cost. `excess` is the worst overrun of a restriction, as a share of its size."""

    transcription: Transcription
    levels: np.ndarray
    amounts: np.ndarray  # the cost, and then each restricted amount
    excess: float
    sizes: np.ndarray  # of each restriction: what is allowed, or if that is 0, what was reached at the start
    multipliers: np.ndarray  # the fall in the cost for each unit more of each restricted amount

    @property
    def cost(self) -> float:
        return float(self.amounts[0])

    @property
    def is_feasible(self) -> bool:
        return self.excess <= FEASIBLE and bool(np.isfinite(self.cost))

    def greatest(self, restriction: int) -> float:
        """The most that a restricted amount reaches."""
        return float(self.amounts[1:][self.transcription.owners == restriction].max())


class _Scaled:
    """The unknowns in units in which the cost's curvature is much the same along each, however uneven the mesh."""

    def __init__(self, transcription: Transcription, bounds: np.ndarray, start: np.ndarray) -> None:
        self.transcription = transcription
        knots = transcription.knots
        spans = np.convolve(np.diff(knots), [0.5, 0.5]) / knots[-1]
        low, high = (np.repeat(ends, len(knots)) for ends in bounds.T)
        self._is_free, self._low, self._high = low < high, low, high
        self.upper = np.tile(np.sqrt(spans), len(bounds))[self._is_free]
        self._unit = (high - low)[self._is_free] / self.upper
        self.start = np.clip((start.ravel() - low)[self._is_free] / self._unit, 0, self.upper)
        self._latest: tuple[bytes, Linearisation] | None = None
        first = self.at(self.start)
        self.cost_scale = float(max(abs(first.amounts[0]), np.linalg.norm(first.gradients[0]))) or 1.0
        owners = transcription.owners
        self.greatest = np.array([each.greatest for each in transcription.problem.restrictions])[owners]
        self.sizes = np.abs(self.greatest)
        for owner in np.unique(owners[self.sizes == 0]):
            self.sizes[owners == owner] = np.abs(first.amounts[1:][owners == owner]).max() or 1.0

    def levels(self, point: np.ndarray) -> np.ndarray:
        levels = self._low.copy()
        levels[self._is_free] += point * self._unit
        # A level at a bound must be that bound exactly, or a schedule might leave its parameter's range.
        near = _ROUND_OFF * (self._high - self._low)
        levels = np.where(
            levels < self._low + near, self._low, np.where(levels > self._high - near, self._high, levels)
        )
        return levels.reshape(-1, len(self.transcription.knots))

    def at(self, point: np.ndarray) -> Linearisation:
        """The run at a point. SLSQP asks for its parts one by one, so the latest is kept."""
        if self._latest is None or self._latest[0] != point.tobytes():
            found = self.transcription.linearise(self.levels(point))
            self._latest = point.tobytes(), Linearisation(found.amounts, found.gradients[:, self._is_free] * self._unit)
        return self._latest[1]

    def cost(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        found = self.at(point)
        if not np.isfinite(found.amounts[0]):
            return _FAILED, np.zeros(len(point))
        return found.amounts[0] / self.cost_scale, found.gradients[0] / self.cost_scale

    def slack(self, point: np.ndarray) -> np.ndarray:
        return np.nan_to_num((self.greatest - self.at(point).amounts[1:]) / self.sizes, nan=-_FAILED)

    def slack_gradients(self, point: np.ndarray) -> np.ndarray:
        return np.nan_to_num(-self.at(point).gradients[1:] / self.sizes[:, None])

    def candidate(self, point: np.ndarray) -> Candidate:
        point = np.where(point < _AT_BOUND * self.upper, 0, point)
        point = np.where(point > (1 - _AT_BOUND) * self.upper, self.upper, point)
        excess = float(-self.slack(point).min(initial=0))
        multipliers = self._multipliers(point)
        sizes = self.sizes[np.unique(self.transcription.owners, return_index=True)[1]]
        return Candidate(self.transcription, self.levels(point), self.at(point).amounts, excess, sizes, multipliers)

    def _multipliers(self, point: np.ndarray) -> np.ndarray:
        """The least-squares solution of the Karush-Kuhn-Tucker conditions."""
        multipliers, binds = np.zeros(len(self.sizes)), self.slack(point) < _BINDS
        if binds.any() and len(point):
            identity = np.eye(len(point))
            normals = np.vstack(
                [self.slack_gradients(point)[binds], identity[point == 0], -identity[point == self.upper]]
            )
            found = nnls(normals.T, self.cost(point)[1], maxiter=30 * len(normals))[0]
            multipliers[binds] = found[: binds.sum()] * self.cost_scale / self.sizes[binds]
        return multipliers


def minimise_cost(transcription: Transcription, bounds: np.ndarray, start: np.ndarray, tolerance: float) -> Candidate:
    """The local minimum from `start`. `bounds` is controls by 2, and `tolerance` is a share of the cost."""
    scaled = _Scaled(transcription, bounds, start)
    if not len(scaled.start) or not np.isfinite(scaled.at(scaled.start).amounts[0]):
        return scaled.candidate(scaled.start)
    box = Bounds(0, scaled.upper)
    if transcription.problem.restrictions:
        slack = {"type": "ineq", "fun": scaled.slack, "jac": scaled.slack_gradients}
        options = {"ftol": tolerance, "maxiter": _MOST_RESTRICTED_ITERATIONS}
        found = minimize(
            scaled.cost, scaled.start, jac=True, method="SLSQP", bounds=box, constraints=slack, options=options
        )
    else:
        options = {"ftol": tolerance, "gtol": 0, "maxiter": _MOST_ITERATIONS, "maxcor": _MEMORY}
        found = minimize(scaled.cost, scaled.start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    return scaled.candidate(found.x)


def minimise_restricted(
    transcription: Transcription, bounds: np.ndarray, start: np.ndarray, restriction: int, tolerance: float
) -> Candidate:
    """The levels at which one restricted amount is least, while the restrictions before it hold."""
    scaled = _Scaled(transcription, bounds, start)
    if not len(scaled.start):
        return scaled.candidate(scaled.start)
    # One more unknown, the last, is the excess that this restriction is allowed.
    rows = transcription.owners <= restriction
    is_relaxed = (transcription.owners[rows] == restriction).astype(float)
    last = np.append(np.zeros(len(scaled.start)), 1)
    slack = {
        "type": "ineq",
        "fun": lambda point: scaled.slack(point[:-1])[rows] + point[-1] * is_relaxed,
        "jac": lambda point: np.column_stack([scaled.slack_gradients(point[:-1])[rows], is_relaxed]),
    }
    found = minimize(
        lambda point: (point[-1], last),
        np.append(scaled.start, -scaled.slack(scaled.start).min(initial=0)),
        jac=True,
        method="SLSQP",
        bounds=Bounds(0, np.append(scaled.upper, np.inf)),
        constraints=slack,
        options={"ftol": tolerance, "maxiter": _MOST_RESTRICTED_ITERATIONS},
    )
    return scaled.candidate(found.x[:-1])
