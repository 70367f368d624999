"""Following endemic states as a parameter changes, round folds too (pseudo-arclength continuation, Keller 1977).

A point is the logarithms of the occupied compartments, followed by the parameter's position in its span.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from compartments.analysis.equilibria.endemic_search import LogBalance, find_endemic_states
from compartments.analysis.equilibria.newton import least_squares_steps, newton
from compartments.equations.right_hand_side import RightHandSide

_SPAN_LENGTH = 10.0  # positions run from 0 to this, so that they weigh about as much as the logarithms
# One step changes a logarithm, the position, and the infected as a share of their greatest, by at most these.
_MAX_LOG_STEP, _MAX_POSITION_STEP, _MAX_INFECTED_STEP = 0.5, 0.015 * _SPAN_LENGTH, 0.025
_MIN_COSINE = 0.97  # between successive tangents; a sharper turn may be a jump to another branch
_MAX_POINTS = 700  # in each direction
_VANISHED = np.log(1e-6)  # of the most that a compartment has held on the branch


@dataclass(frozen=True)
class Branch:
    """Steady states in order along a curve. `folds` are the rows at which it turns back."""

    values: np.ndarray
    states: np.ndarray  # points by compartments
    folds: list[int]
    complete: bool  # False if it could not be followed to an end
    hopf: tuple[int, ...] = ()  # the rows that are Hopf points
    # From the values and states of two nearby points, those of the point between them, if it can be found.
    midpoint: Callable[[float, np.ndarray, float, np.ndarray], tuple[float, np.ndarray] | None] | None = None


class _Curve:
    """The steady states at which the compartments in `face` are occupied, as a curve in the parameter `name`."""

    def __init__(self, rhs: RightHandSide, name: str, span: tuple[float, float], face: np.ndarray) -> None:
        self.rhs, self.name, self.span, self.face = rhs, name, span, face
        self.infected = rhs.infected[face]
        # The conservation laws are found once, unless they change with the parameter.
        one, other = (self._equations_afresh(share * _SPAN_LENGTH) for share in (0.3, 0.7))
        same_laws = one.laws.shape == other.laws.shape and np.allclose(one.laws, other.laws, rtol=1e-9, atol=0)
        same_totals = same_laws and np.allclose(one.totals, other.totals, rtol=1e-9, atol=0)
        self.shared_equations = one if same_totals else None

    def value(self, position: float) -> float:
        return self.span[0] + (self.span[1] - self.span[0]) * position / _SPAN_LENGTH

    def point(self, value: float, state: np.ndarray) -> np.ndarray:
        position = _SPAN_LENGTH * (value - self.span[0]) / (self.span[1] - self.span[0])
        return np.append(np.log(state[self.face]), position)

    def midpoint(
        self, value: float, state: np.ndarray, next_value: float, next_state: np.ndarray
    ) -> tuple[float, np.ndarray] | None:
        before, after = self.point(value, state), self.point(next_value, next_state)
        length = np.linalg.norm(after - before)
        if not length or (found := self.correct((before + after) / 2, (after - before) / length)) is None:
            return None
        middle = np.zeros(len(state))
        middle[self.face] = np.exp(found[0][:-1])
        return self.value(found[0][-1]), middle

    def _equations_afresh(self, position: float) -> LogBalance:
        rhs = self.rhs.with_values({self.name: self.value(position)})
        laws = rhs.conservation_laws(rhs.initial)
        return LogBalance(rhs, self.face, laws, laws @ rhs.initial)

    def equations(self, position: float) -> LogBalance:
        if self.shared_equations is None:
            return self._equations_afresh(position)
        rhs = self.rhs.with_values({self.name: self.value(position)})
        return LogBalance(rhs, self.face, self.shared_equations.laws, self.shared_equations.totals)

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The residuals and their Jacobian, whose last column is by the position. None where they are not finite."""
        residuals, jacobian = (part[0] for part in self.equations(point[-1]).linearised(point[None, :-1]))
        step = 1e-6 * min(1, max(abs(self.value(point[-1]) / (self.span[1] - self.span[0])) * _SPAN_LENGTH, 1e-4))
        step *= 1 if point[-1] < _SPAN_LENGTH / 2 else -1
        moved = self.equations(point[-1] + step).residuals(point[:-1, None])[:, 0]
        if moved.shape != residuals.shape or not np.isfinite(moved + residuals + jacobian.sum(axis=1)).all():
            return None
        return residuals, np.column_stack([jacobian, (moved - residuals) / step])

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The corrector: the point of the curve in the plane through `guess`, and the tangent there."""
        jacobians = []

        def bordered(points: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if np.abs(points - guess).max() > _MAX_LOG_STEP or (found := self.linearised(points[0])) is None:
                return np.full((1, 1), np.nan), normal[None, None]  # Newton's method gives up at NaN
            jacobians.append(found[1])
            return np.append(found[0], 0)[None], np.vstack([found[1], normal])[None]

        def converged(old: np.ndarray, new: np.ndarray, residuals: np.ndarray) -> np.ndarray:
            return (np.abs(new - old).max(axis=1) < 1e-6) & (np.abs(residuals).max(axis=1) < 1e-5)

        result = newton(bordered, guess[None], max_steps=8, converged=converged, solve=least_squares_steps)
        return (result.points[0], _tangent(jacobians[-1])) if result.converged[0] else None

    def trace(
        self, point: np.ndarray, tangent: np.ndarray, max_infected: float
    ) -> tuple[list[np.ndarray], list[int], bool]:
        """The points from `point` on, the rows of folds among them, and whether an end was reached."""
        folds: list[int] = []
        points, highest, step_factor = [point], point[:-1], 1.0
        while len(points) < _MAX_POINTS and step_factor > 1e-4:
            point = points[-1]
            levels = np.exp(point[:-1][self.infected])
            max_infected = max(max_infected, levels.sum())
            infected_rise = abs(levels @ tangent[:-1][self.infected]) / max_infected
            length = step_factor / max(
                np.abs(tangent[:-1]).max() / _MAX_LOG_STEP,
                abs(tangent[-1]) / _MAX_POSITION_STEP,
                infected_rise / _MAX_INFECTED_STEP,
            )
            guess, normal = point + length * tangent, tangent
            if last := not 0 <= guess[-1] <= _SPAN_LENGTH:
                guess = point + tangent * (np.clip(guess[-1], 0, _SPAN_LENGTH) - point[-1]) / tangent[-1]
                normal = np.eye(len(point))[-1]
                if np.abs(guess - point).max() < 1e-9:
                    return points, folds, True
            found = self.correct(guess, normal)
            if (
                found is None
                or abs(found[1] @ tangent) < _MIN_COSINE
                or not -1e-9 <= found[0][-1] <= _SPAN_LENGTH + 1e-9
            ):
                step_factor /= 2
                continue
            ahead = found[1] * np.sign(found[1] @ tangent)
            if ahead[-1] * tangent[-1] < 0 and min(abs(ahead[-1]), abs(tangent[-1])) > 1e-9:
                folds.append(len(points))
                points.append(self._locate_fold(point, found[0], tangent))
            points.append(found[0])
            tangent, step_factor, highest = ahead, min(1.0, 1.5 * step_factor), np.maximum(highest, found[0][:-1])
            # At the threshold, or where another branch is met, a compartment vanishes while the parameter stalls.
            vanished = (found[0][:-1] - highest).min() < _VANISHED or (found[0] - points[0]).max() > 30
            if last or _is_loop(points) or (vanished and abs(tangent[-1]) < 1e-5):
                return points, folds, True
        return points, folds, False

    def _locate_fold(self, before: np.ndarray, after: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """Where the parameter turns back between two points, by bisection."""
        for _ in range(30):
            if (found := self.correct((before + after) / 2, tangent)) is None:
                break
            same_way = found[1][-1] * (found[1] @ tangent) * tangent[-1] > 0
            before, after = (found[0], after) if same_way else (before, found[0])
        return (before + after) / 2


def _tangent(jacobian: np.ndarray) -> np.ndarray:
    """The unit null vector of the Jacobian."""
    return np.linalg.svd(jacobian)[2][-1]


def _is_loop(points: list[np.ndarray]) -> bool:
    """Whether a path has come back to its start."""
    return len(points) > 8 and _distance_to_path(points[0], np.array(points[-2:])) < 0.02


def _distance_to_path(point: np.ndarray, line: np.ndarray) -> float:
    """From a point to a path through the rows of `line`."""
    starts, steps = line, np.diff(line, axis=0, append=line[-1:])
    share = np.clip(((point - starts) * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-300), 0, 1)
    return float(np.linalg.norm(starts + share[:, None] * steps - point, axis=1).min())


def continue_branches(rhs: RightHandSide, name: str, span: tuple[float, float], seeds: Iterable[float]) -> list[Branch]:
    """Every branch through an endemic state that a search finds at one of the values in `seeds`."""
    found = [
        (v, r.state) for v in seeds for r in find_endemic_states(rhs.with_values({name: v}), starts=20)[0] if r.isolated
    ]
    found.sort(key=lambda seed: -seed[1][rhs.infected].sum())
    paths: dict[bytes, tuple[_Curve, list[np.ndarray]]] = {}
    branches = []
    for value, state in found:
        face = state > 0
        if face.tobytes() not in paths:
            paths[face.tobytes()] = _Curve(rhs, name, span, face), []
        curve, known = paths[face.tobytes()]
        start = curve.point(value, state)
        if any(_distance_to_path(start, path) < 0.03 for path in known):
            continue
        if (linear := curve.linearised(start)) is None:
            continue
        tangent = _tangent(linear[1])
        tangent *= -1 if tangent[-1] < 0 else 1
        max_infected = found[0][1][rhs.infected].sum()
        ahead, ahead_folds, complete = curve.trace(start, tangent, max_infected)
        back, back_folds, back_complete = (
            ([start], [], True) if _is_loop(ahead) else curve.trace(start, -tangent, max_infected)
        )
        path = np.array([*back[:0:-1], *ahead])
        known.append(path)
        folds = sorted([len(back) - 1 - k for k in back_folds] + [len(back) - 1 + k for k in ahead_folds])
        states = curve.equations(start[-1]).states(path[:, :-1].T).T
        values = np.array([curve.value(position) for position in path[:, -1]])
        branches.append(Branch(values, states, folds, complete and back_complete, midpoint=curve.midpoint))
    return branches
