"""The function that searches climb and samplers explore. To them it is all that there is of a model."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from compartments.fitting.likelihood import Likelihood
from compartments.fitting.transforms import Scale
from compartments.structure.distributions import Distribution, Uniform


@dataclass(eq=False)
class Density:
    """A log density, up to a constant, of points given as runs by names.

    It is the likelihood, times the priors if there are any, times the scale's Jacobian if `jacobian`.
    A point at which the model cannot be solved has the log density -inf, and is counted in `failed`.
    """

    likelihood: Likelihood
    scale: Scale
    priors: Sequence[Distribution] = ()
    jacobian: bool = False
    executor: Executor | None = None
    tried: int = field(default=0, init=False)
    failed: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._shaped = [(i, prior) for i, prior in enumerate(self.priors) if not isinstance(prior, Uniform)]

    @np.errstate(all="ignore")
    def __call__(self, points: np.ndarray) -> np.ndarray:
        values, slopes, _ = self.scale.forward(points)
        return self._total(self.likelihood(values, self.executor), values, slopes)

    @np.errstate(all="ignore")
    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes, bends = self.scale.forward(points)
        height, gradient, _ = self.likelihood.with_gradient(values)
        return self._total(height, values, slopes), gradient * slopes + self._prior_gradient(values, slopes, bends)

    @np.errstate(all="ignore")
    def with_curvature(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Also a positive semi-definite stand-in for minus the Hessian: the data's information and the priors'."""
        values, slopes, bends = self.scale.forward(points)
        height, gradient, root = self.likelihood.with_gradient(values, root=True)
        root = root * slopes[:, None, :]
        curvature = root.transpose(0, 2, 1) @ root + self.prior_curvature(points)[:, :, None] * np.eye(points.shape[1])
        gradient = gradient * slopes + self._prior_gradient(values, slopes, bends)
        return self._total(height, values, slopes), gradient, curvature

    @np.errstate(all="ignore")
    def prior_curvature(self, points: np.ndarray) -> np.ndarray:
        below, above = (self._prior_gradient(*self.scale.forward(points + step)) for step in (-1e-4, 1e-4))
        return np.nan_to_num(np.maximum((below - above) / 2e-4, 0), posinf=0)

    def _total(self, height: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        self.tried += len(height)
        self.failed += int(np.count_nonzero(np.isnan(height)))
        for column, prior in self._shaped:
            height += prior.log_kernel(values[:, column])
        if self.jacobian:
            height += np.log(np.abs(slopes)).sum(axis=1)
        return np.where(np.isfinite(height), height, -np.inf)

    def _prior_gradient(self, values: np.ndarray, slopes: np.ndarray, bends: np.ndarray) -> np.ndarray:
        gradient = bends * float(self.jacobian)
        for column, prior in self._shaped:
            gradient[:, column] += prior.log_kernel_gradient(values[:, column]) * slopes[:, column]
        return gradient
