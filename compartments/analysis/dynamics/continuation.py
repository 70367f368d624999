"""Following endemic states as a parameter changes, round folds too (pseudo-arclength continuation, Keller 1977).

A point is the logarithms of the occupied compartments, and last the parameter's place in its span, from 0 to `_WIDE`.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from compartments.analysis.equilibria.endemic_search import Balance, search
from compartments.equations.right_hand_side import RightHandSide

_WIDE = 10.0
_MOST_POINTS = 700  # in each direction
_VANISHED = np.log(1e-6)  # of the most that a compartment has held on the branch


@dataclass(frozen=True)
class Branch:
    """Steady states in order along a curve. `folds` are the positions at which it turns back."""

    values: np.ndarray
    states: np.ndarray  # points by compartments
    folds: list[int]
    whole: bool  # False if it could not be followed to an end


class _Curve:
    def __init__(self, field: RightHandSide, name: str, span: tuple[float, float], face: np.ndarray) -> None:
        self.field, self.name, self.span, self.face = field, name, span, face
        self.infected = field.infected[face]
        ends = [self._balance_afresh(place) for place in (0.3 * _WIDE, 0.7 * _WIDE)]
        alike = ends[0].laws.shape == ends[1].laws.shape and np.allclose(ends[0].laws, ends[1].laws, rtol=1e-9, atol=0)
        self.fixed = ends[0] if alike and np.allclose(ends[0].totals, ends[1].totals, rtol=1e-9, atol=0) else None

    def value(self, place: float) -> float:
        return self.span[0] + (self.span[1] - self.span[0]) * place / _WIDE

    def _balance_afresh(self, place: float) -> Balance:
        field = self.field.changed({self.name: self.value(place)})
        laws = field.laws(field.initial)
        return Balance(field, self.face, laws, laws @ field.initial)

    def balance(self, place: float) -> Balance:
        if self.fixed is None:
            return self._balance_afresh(place)
        return dataclasses.replace(self.fixed, field=self.field.changed({self.name: self.value(place)}))

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        residuals, slopes = (part[0] for part in self.balance(point[-1]).linearised(point[None, :-1]))
        step = 1e-6 * min(1, max(abs(self.value(point[-1]) / (self.span[1] - self.span[0])) * _WIDE, 1e-4))
        step *= 1 if point[-1] < _WIDE / 2 else -1
        moved = self.balance(point[-1] + step).residuals(point[:-1, None])[:, 0]
        if moved.shape != residuals.shape or not np.isfinite(moved + residuals + slopes.sum(axis=1)).all():
            return None
        return residuals, np.column_stack([slopes, (moved - residuals) / step])

    def corrected(self, guess: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The point of the curve in the plane through `guess`, and the tangent there."""
        point = guess
        for _ in range(8):
            if np.abs(point - guess).max() > 0.5 or (found := self.linearised(point)) is None:
                return None
            residuals, slopes = found
            step = np.linalg.lstsq(np.vstack([slopes, normal]), np.append(residuals, 0))[0]
            point = point - step
            if np.abs(step).max() < 1e-6 and np.abs(residuals).max() < 1e-5:
                return point, np.linalg.svd(slopes)[2][-1]
        return None

    def onward(
        self, point: np.ndarray, tangent: np.ndarray, tallest: float
    ) -> tuple[list[np.ndarray], list[int], bool]:
        """The points from `point` on, the positions of folds among them, and whether an end was reached."""
        folds: list[int] = []
        points, highest, care = [point], point[:-1], 1.0
        while len(points) < _MOST_POINTS and care > 1e-4:
            point = points[-1]
            levels = np.exp(point[:-1][self.infected])
            tallest = max(tallest, levels.sum())
            rise = abs(levels @ tangent[:-1][self.infected]) / tallest
            length = care / max(np.abs(tangent[:-1]).max() / 0.5, abs(tangent[-1]) / (0.015 * _WIDE), rise / 0.025)
            guess, normal = point + length * tangent, tangent
            if last := not 0 <= guess[-1] <= _WIDE:
                guess = point + tangent * (np.clip(guess[-1], 0, _WIDE) - point[-1]) / tangent[-1]
                normal = np.eye(len(point))[-1]
                if np.abs(guess - point).max() < 1e-9:
                    return points, folds, True
            found = self.corrected(guess, normal)
            if found is None or abs(found[1] @ tangent) < 0.97 or not -1e-9 <= found[0][-1] <= _WIDE + 1e-9:
                care /= 2
                continue
            ahead = found[1] * np.sign(found[1] @ tangent)
            if ahead[-1] * tangent[-1] < 0 and min(abs(ahead[-1]), abs(tangent[-1])) > 1e-9:
                folds.append(len(points))
                points.append(self._fold(point, found[0], tangent))
            points.append(found[0])
            tangent, care, highest = ahead, min(1.0, 1.5 * care), np.maximum(highest, found[0][:-1])
            # At the threshold, or where another branch is met, a compartment vanishes while the parameter stalls.
            gone = (found[0][:-1] - highest).min() < _VANISHED or (found[0] - points[0]).max() > 30
            closed = len(points) > 8 and _distance(points[0], np.array(points[-2:])) < 0.02
            if last or closed or (gone and abs(tangent[-1]) < 1e-5):
                return points, folds, True
        return points, folds, False

    def _fold(self, before: np.ndarray, after: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        for _ in range(30):
            if (found := self.corrected((before + after) / 2, tangent)) is None:
                break
            same_way = found[1][-1] * (found[1] @ tangent) * tangent[-1] > 0
            before, after = (found[0], after) if same_way else (before, found[0])
        return (before + after) / 2


def _distance(point: np.ndarray, line: np.ndarray) -> float:
    """From a point to a path through the rows of `line`."""
    starts, steps = line, np.diff(line, axis=0, append=line[-1:])
    share = np.clip(((point - starts) * steps).sum(axis=1) / np.maximum((steps**2).sum(axis=1), 1e-300), 0, 1)
    return float(np.linalg.norm(starts + share[:, None] * steps - point, axis=1).min())


def follow(field: RightHandSide, name: str, span: tuple[float, float], seeds: Iterable[float]) -> list[Branch]:
    """Every branch through an endemic state that a search finds at one of the values in `seeds`."""
    found = [(v, r.state) for v in seeds for r in search(field.changed({name: v}), starts=20)[0] if r.isolated]
    found.sort(key=lambda seed: -seed[1][field.infected].sum())
    paths: dict[bytes, list[np.ndarray]] = {}
    branches = []
    for value, state in found:
        face = state > 0
        start = np.append(np.log(state[face]), _WIDE * (value - span[0]) / (span[1] - span[0]))
        known = paths.setdefault(face.tobytes(), [])
        if any(_distance(start, path) < 0.03 for path in known):
            continue
        curve = _Curve(field, name, span, face)
        if (linear := curve.linearised(start)) is None:
            continue
        tangent = np.linalg.svd(linear[1])[2][-1]
        tangent *= -1 if tangent[-1] < 0 else 1
        tallest = found[0][1][field.infected].sum()
        ahead, ahead_folds, whole = curve.onward(start, tangent, tallest)
        loop = len(ahead) > 8 and _distance(start, np.array(ahead[-2:])) < 0.02
        back, back_folds, also = ([start], [], True) if loop else curve.onward(start, -tangent, tallest)
        path = np.array([*back[:0:-1], *ahead])
        known.append(path)
        folds = sorted([len(back) - 1 - k for k in back_folds] + [len(back) - 1 + k for k in ahead_folds])
        states = curve.balance(start[-1]).states(path[:, :-1].T).T
        branches.append(Branch(np.array([curve.value(place) for place in path[:, -1]]), states, folds, whole and also))
    return branches
