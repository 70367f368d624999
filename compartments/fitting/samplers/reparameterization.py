"""Coordinates in which a thin, curved posterior is straight, learnt from draws of it.

Data that fix only a product of values leave a ridge, which the free scale bends. A shear slides each line that crosses
the ridge along itself, until the crossings lie in a plane. It keeps volume, so the posterior is the same whether the
ridge is learnt well or badly, and only the sampler's speed depends on it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from compartments.fitting.transforms import Scale

_WORTHWHILE = 0.7  # a shear must shrink the draws' ellipsoid to this share of what an earlier one, or none, leaves
_CANDIDATES = 4
_DISTINCT = 1e-4  # features whose gradients differ by less than this, squared, count as one
_FEATURE_COUNTS = (1, 2, 4)  # the fewer, the better a shear holds beyond the draws. One gives a product of powers.
_NEWTON_STEPS = 12
_LEAST_SLOPE = 0.01
_THIN = 0.25  # on the free scale, where a prior is 1 or 2 wide
_LEAST_DRAWS = 50  # and 5 for each name. Fewer show ridges that are not there.


@dataclass(frozen=True, eq=False)
class _Shear:
    """For the ridge on which a weighted sum of features equals `level`. The sum rises along `direction`."""

    scale: Scale
    weights: np.ndarray  # features by names
    level: float
    direction: np.ndarray
    guess: float  # the usual place of the ridge along the direction

    def crossing(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each point's line meets the ridge, and the gradient of that. Both are the same all along the line."""
        feet = points - (points @ self.direction)[..., None] * self.direction
        places = np.full(points.shape[:-1], self.guess)
        for _ in range(_NEWTON_STEPS):
            features, derivatives = _features(self.scale, feet + places[..., None] * self.direction)
            normals = (derivatives * self.weights).sum(axis=-2)
            slopes = np.maximum(normals @ self.direction, _LEAST_SLOPE)
            steps = (self.level - (features * self.weights).sum(axis=(-2, -1))) / slopes
            places = places + np.minimum(np.maximum(steps, -2), 2)
            if np.abs(steps).max() < 1e-3:  # the error that is left is about the square of this
                break
        return places, self.direction - normals / slopes[..., None]

    def undo(self, points: np.ndarray) -> np.ndarray:
        return points - self.crossing(points)[0][:, None] * self.direction

    def suits(self, points: np.ndarray) -> bool:
        """Whether the ridge is thin, and is crossed cleanly well beyond the points. If not, the map may be torn."""
        further = 1.5 * points - 0.5 * points.mean(axis=0)
        moves = self.crossing(further)[0] - further @ self.direction
        features, derivatives = _features(self.scale, further + moves[:, None] * self.direction)
        misses = (features * self.weights).sum(axis=(1, 2)) - self.level
        slopes = (derivatives * self.weights).sum(axis=1) @ self.direction
        width = np.std(self.undo(points) @ self.direction)
        return bool(np.abs(misses).max() < 1e-5 and slopes.min() > 2 * _LEAST_SLOPE and width < _THIN)


@dataclass(frozen=True, eq=False)
class Chart:
    """A map from a sampler's position to a point of the free scale: a linear map, and then the shears in turn."""

    scale: Scale
    origin: np.ndarray
    root: np.ndarray
    shears: tuple[_Shear, ...] = ()

    def point(self, position: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The point, or a row for each position, and the shears' gradients there, for `pull`."""
        point, gradients = self.origin + position @ self.root.T, []
        for shear in self.shears:
            place, gradient = shear.crossing(point)
            point = point + place[..., None] * shear.direction
            gradients.append(gradient)
        return point, gradients

    def positions(self, points: np.ndarray) -> np.ndarray:
        for shear in self.shears[::-1]:
            points = shear.undo(points)
        return np.linalg.solve(self.root, (points - self.origin).T).T

    def pull(self, gradient: np.ndarray, gradients: list[np.ndarray]) -> np.ndarray:
        """A gradient with respect to the point, as one with respect to the position."""
        for shear, own in zip(self.shears[::-1], gradients[::-1], strict=True):
            gradient = gradient + (gradient @ shear.direction) * own
        return gradient @ self.root


@np.errstate(all="ignore")
def straighten(chart: Chart, points: np.ndarray) -> Chart:
    """A chart in which `points`, draws chain after chain, are roughly round, and the last of them is at the origin."""
    if len(np.unique(points[:, 0])) < max(_LEAST_DRAWS, 5 * points.shape[1]):
        return chart  # there is too little to learn from
    shears: list[_Shear] = []
    while len(shears) < points.shape[1] - 1 and (shear := _best_shear(chart.scale, points)):
        shears.insert(0, shear)
        points = shear.undo(points)
    return Chart(chart.scale, points[-1], _root(points), tuple(shears))


def _features(scale: Scale, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Functions of each coordinate, and their derivatives. The last two span log(share) and log(1 - share)."""
    values, slopes, bends = scale.forward(points)
    features = np.array([np.log(np.abs(values)), values, points, np.log(np.abs(slopes))])
    derivatives = np.array([slopes / values, slopes, np.ones(points.shape), bends])
    return features.swapaxes(0, -2), derivatives.swapaxes(0, -2)


def _root(points: np.ndarray) -> np.ndarray:
    """A triangular root of the covariance."""
    return np.asarray(np.linalg.qr(points - points.mean(axis=0), mode="r")).T / np.sqrt(len(points))


def _best_shear(scale: Scale, points: np.ndarray) -> _Shear | None:
    """Judged on draws that it was not fitted to. Those are whole stretches, since neighbours in a chain are alike."""
    held = np.arange(len(points)) * 10 // len(points) % 3 == 1
    before, least, best = np.diag(_root(points[held])), 1.0, None
    for count in _FEATURE_COUNTS:
        for shear in _candidates(scale, points[~held], count):
            left = np.abs(np.prod(np.diag(_root(shear.undo(points[held]))) / before))
            if left < _WORTHWHILE * least and shear.suits(points):
                least, best = left, shear
    return best


def _candidates(scale: Scale, points: np.ndarray, count: int) -> list[_Shear]:
    """The sums of the first `count` features that vary least among the draws, for the size of their gradients."""
    features, derivatives = _features(scale, points)
    features[:, count:] = derivatives[:, count:] = 0
    flat = features.reshape(len(points), -1)
    steepness = np.einsum("din,djn,nm->injm", derivatives, derivatives, np.eye(points.shape[1]), optimize=True)
    steepness = steepness.reshape(flat.shape[1], -1) / len(points)
    if not (np.isfinite(flat).all() and np.isfinite(steepness).all()):
        return []
    units = np.sqrt(np.where(np.diag(steepness) > 0, np.diag(steepness), 1.0))
    sizes, axes = np.linalg.eigh(steepness / units / units[:, None])
    basis = (axes / np.sqrt(np.abs(sizes)) / units[:, None])[:, sizes > _DISTINCT]
    combinations = np.linalg.eigh(np.atleast_2d(np.cov((flat @ basis).T)))[1]
    sums, shears = (basis @ combinations[:, :_CANDIDATES]).T, []
    # Two ridges of a like width come out as mixtures of both, which elimination takes apart.
    apart = np.linalg.pinv(sums[:2, qr(sums[:2], pivoting=True)[2][:2]]) @ sums[:2] if count == 1 else []
    for weights in (*apart, *sums):
        table = weights.reshape(features.shape[1:])
        normals = (derivatives * table).sum(axis=1)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        direction = (normals / lengths).mean(axis=0)
        direction /= np.linalg.norm(direction)
        level = (flat @ weights).mean() / lengths.mean()
        shears.append(_Shear(scale, table / lengths.mean(), level, direction, (points @ direction).mean()))
    return shears
