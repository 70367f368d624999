"""A reparameterisation in which a thin, curved posterior is straight, learnt from draws of it.

The method is this package's own. Data that fix only a product of values leave a ridge, which the logit and log
transformations bend. A shear slides each line that crosses the ridge along itself, until the crossings lie in a plane.
Its Jacobian determinant is 1, so the posterior is the same whether the ridge is learnt well or badly, and only the
sampler's speed depends on it.

A sampler moves in *positions*, which a `Reparameterization` maps to unconstrained points.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from compartments.equations.tracing import Operand
from compartments.fitting.transforms import Transformation

_WORTHWHILE = 0.7  # a shear must shrink the draws' ellipsoid to this share of what an earlier one, or none, leaves
_CANDIDATES = 4
_DISTINCT = 1e-4  # features whose gradients differ by less than this, squared, count as one
_FEATURE_COUNTS = (1, 2, 4)  # the fewer, the better a shear holds beyond the draws. One gives a product of powers.
FEATURES = 4
NEWTON_STEPS, MAX_NEWTON_STEP = 12, 2.0
NEWTON_TOLERANCE = 1e-3  # on the last step. The error that is left is about the square of this.
MIN_SLOPE = 0.01
_MAX_WIDTH = 0.25  # in unconstrained units, in which a prior is 1 or 2 wide
_MIN_DRAWS = 50  # and 5 for each name. Fewer show ridges that are not there.


@dataclass(frozen=True, eq=False)
class _Shear:
    """For the ridge on which a weighted sum of features equals `level`. The sum rises along `direction`."""

    transformation: Transformation
    weights: np.ndarray  # features by names
    level: float
    direction: np.ndarray
    usual_distance: float  # of the ridge along the direction, where Newton's method starts

    def crossing(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far along each point's line the ridge lies, and the gradient of that. Both are the same all along it."""
        projections = points - (points @ self.direction)[..., None] * self.direction
        distances = np.full(points.shape[:-1], self.usual_distance)
        for _ in range(NEWTON_STEPS):
            features, derivatives = _features(self.transformation, projections + distances[..., None] * self.direction)
            normals = (derivatives * self.weights).sum(axis=-2)
            slopes = np.maximum(normals @ self.direction, MIN_SLOPE)
            steps = (self.level - (features * self.weights).sum(axis=(-2, -1))) / slopes
            distances = distances + np.minimum(np.maximum(steps, -MAX_NEWTON_STEP), MAX_NEWTON_STEP)
            if np.abs(steps).max() < NEWTON_TOLERANCE:
                break
        return distances, self.direction - normals / slopes[..., None]

    def undo(self, points: np.ndarray) -> np.ndarray:
        return points - self.crossing(points)[0][:, None] * self.direction

    def is_safe_for(self, points: np.ndarray) -> bool:
        """Whether the ridge is thin, and is crossed cleanly well beyond the points. If not, the map may be torn."""
        further = 1.5 * points - 0.5 * points.mean(axis=0)
        moves = self.crossing(further)[0] - further @ self.direction
        features, derivatives = _features(self.transformation, further + moves[:, None] * self.direction)
        residuals = (features * self.weights).sum(axis=(1, 2)) - self.level
        slopes = (derivatives * self.weights).sum(axis=1) @ self.direction
        width = np.std(self.undo(points) @ self.direction)
        return bool(np.abs(residuals).max() < 1e-5 and slopes.min() > 2 * MIN_SLOPE and width < _MAX_WIDTH)


@dataclass(frozen=True, eq=False)
class Reparameterization:
    """A map from a sampler's positions to unconstrained points: an affine map, and then the shears in turn."""

    transformation: Transformation
    origin: np.ndarray
    covariance_factor: np.ndarray
    shears: tuple[_Shear, ...] = ()

    def with_shear_gradients(self, position: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The point, or a row for each position, and the shears' gradients there, for `pull_back`."""
        point, gradients = self.origin + position @ self.covariance_factor.T, []
        for shear in self.shears:
            distance, gradient = shear.crossing(point)
            point = point + distance[..., None] * shear.direction
            gradients.append(gradient)
        return point, gradients

    @np.errstate(all="ignore")
    def to_points(self, positions: np.ndarray) -> np.ndarray:
        return self.with_shear_gradients(positions)[0]

    def to_positions(self, points: np.ndarray) -> np.ndarray:
        for shear in self.shears[::-1]:
            points = shear.undo(points)
        return np.linalg.solve(self.covariance_factor, (points - self.origin).T).T

    def pull_back(self, gradient: np.ndarray, gradients: list[np.ndarray]) -> np.ndarray:
        """A gradient with respect to the point, as one with respect to the position."""
        for shear, shear_gradient in zip(self.shears[::-1], gradients[::-1], strict=True):
            gradient = gradient + (gradient @ shear.direction) * shear_gradient
        return gradient @ self.covariance_factor


@np.errstate(all="ignore")
def straighten(coordinates: Reparameterization, points: np.ndarray) -> Reparameterization:
    """Coordinates in which `points`, draws chain after chain, are roughly round, with the last at the origin."""
    if len(np.unique(points[:, 0])) < max(_MIN_DRAWS, 5 * points.shape[1]):
        return coordinates  # there is too little to learn from
    shears: list[_Shear] = []
    while len(shears) < points.shape[1] - 1 and (shear := _best_shear(coordinates.transformation, points)):
        shears.insert(0, shear)
        points = shear.undo(points)
    return Reparameterization(coordinates.transformation, points[-1], _covariance_factor(points), tuple(shears))


def features_of(
    points: Operand, values: Operand, jacobian: Operand, log_jacobian_gradient: Operand
) -> tuple[list[Operand], list[Operand]]:
    """Functions of each coordinate, and their derivatives. The last two span log(share) and log(1 - share)."""
    features = [np.log(np.abs(values)), values, points, np.log(np.abs(jacobian))]
    return features, [jacobian / values, jacobian, 0 * points + 1, log_jacobian_gradient]


def _features(transformation: Transformation, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    features, derivatives = features_of(points, *transformation.with_jacobian(points))
    return np.array(features).swapaxes(0, -2), np.array(derivatives).swapaxes(0, -2)


def _covariance_factor(points: np.ndarray) -> np.ndarray:
    """A triangular L, where L @ L.T is the covariance of the points."""
    return np.asarray(np.linalg.qr(points - points.mean(axis=0), mode="r")).T / np.sqrt(len(points))


def _best_shear(transformation: Transformation, points: np.ndarray) -> _Shear | None:
    """The shear that most shrinks held-out draws. These are whole stretches, since a chain is autocorrelated."""
    held_out = np.arange(len(points)) * 10 // len(points) % 3 == 1  # the 2nd, 5th and 8th tenths
    before, smallest, best = np.diag(_covariance_factor(points[held_out])), 1.0, None
    for count in _FEATURE_COUNTS:
        for shear in _candidate_shears(transformation, points[~held_out], count):
            volume_ratio = np.abs(np.prod(np.diag(_covariance_factor(shear.undo(points[held_out]))) / before))
            if volume_ratio < _WORTHWHILE * smallest and shear.is_safe_for(points):
                smallest, best = volume_ratio, shear
    return best


def _candidate_shears(transformation: Transformation, points: np.ndarray, count: int) -> list[_Shear]:
    """The sums of the first `count` features that vary least among the draws, for the size of their gradients."""
    features, derivatives = _features(transformation, points)
    features[:, count:] = derivatives[:, count:] = 0
    flat = features.reshape(len(points), -1)
    gradient_gram = np.einsum("din,djn,nm->injm", derivatives, derivatives, np.eye(points.shape[1]), optimize=True)
    gradient_gram = gradient_gram.reshape(flat.shape[1], -1) / len(points)
    if not (np.isfinite(flat).all() and np.isfinite(gradient_gram).all()):
        return []
    units = np.sqrt(np.where(np.diag(gradient_gram) > 0, np.diag(gradient_gram), 1.0))
    eigenvalues, eigenvectors = np.linalg.eigh(gradient_gram / units / units[:, None])
    basis = (eigenvectors / np.sqrt(np.abs(eigenvalues)) / units[:, None])[:, eigenvalues > _DISTINCT]
    combinations = np.linalg.eigh(np.atleast_2d(np.cov((flat @ basis).T)))[1]
    sums, shears = (basis @ combinations[:, :_CANDIDATES]).T, []
    # Two ridges of a like width come out as mixtures of both, which elimination takes apart.
    if count == 1:
        pivots = qr(sums[:2], pivoting=True)[2][:2]
        sums = np.vstack([np.linalg.pinv(sums[:2, pivots]) @ sums[:2], sums])
    for weights in sums:
        table = weights.reshape(features.shape[1:])
        normals = (derivatives * table).sum(axis=1)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        direction = (normals / lengths).mean(axis=0)
        direction /= np.linalg.norm(direction)
        level = (flat @ weights).mean() / lengths.mean()
        shears.append(_Shear(transformation, table / lengths.mean(), level, direction, (points @ direction).mean()))
    return shears
