"""The log posterior density, which is all that optimisers and samplers know of a model."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from compartments.fitting.likelihood import LogLikelihood
from compartments.fitting.priors import ConditionalPrior, LogPrior
from compartments.fitting.rescaling import Rescaling
from compartments.fitting.transforms import Transformation
from compartments.structure.distributions import Distribution


@dataclass(eq=False)
class LogPosterior:
    """A log density, up to a constant, of unconstrained points given as runs by names.

    It is the likelihood, times any priors, times the transformation's Jacobian if `jacobian_adjustment`.
    A point at which the model cannot be solved has the log density -inf, and is counted in `failures`.
    """

    likelihood: LogLikelihood
    transformation: Transformation
    priors: Sequence[Distribution] = ()
    jacobian_adjustment: bool = False
    executor: Executor | None = None
    conditionals: Sequence[ConditionalPrior] = ()  # which count even if there are no `priors`
    rescaling: Rescaling | None = None  # applied to the points first, except where information is asked for
    evaluations: int = field(default=0, init=False)
    failures: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self.log_prior = LogPrior(len(self.transformation.offset), self.priors, self.conditionals)
        # A value with a conditional prior is one to integrate out, so its density is always that of its point.
        self.adjusted = np.full(self.log_prior.dimension, self.jacobian_adjustment)
        self.adjusted[[prior.column for prior in self.conditionals]] = True

    def step_limited(self) -> "LogPosterior":
        """The same, but a very stiff run fails at once."""
        return replace(self, likelihood=self.likelihood.step_limited)

    @np.errstate(all="ignore")
    def __call__(self, points: np.ndarray) -> np.ndarray:
        points, log_determinant = self.rescaling(points) if self.rescaling else (points, 0.0)
        values, jacobian, _ = self.transformation.with_jacobian(points)
        return self._add_priors(self.likelihood(values, self.executor) + log_determinant, values, jacobian)

    @np.errstate(all="ignore")
    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its gradient."""
        rescaled, log_determinant = self.rescaling(points) if self.rescaling else (points, 0.0)
        values, jacobian, log_jacobian_gradient = self.transformation.with_jacobian(rescaled)
        log_likelihood, gradient, _ = self.likelihood.with_gradient(values)
        gradient = gradient * jacobian + self._prior_gradient(values, jacobian, log_jacobian_gradient)
        gradient = self.rescaling.pull_back(points, gradient) if self.rescaling else gradient
        return self._add_priors(log_likelihood + log_determinant, values, jacobian), gradient

    @np.errstate(all="ignore")
    def gradient_and_information(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the Fisher information plus the priors': a semi-definite stand-in for minus the Hessian."""
        values, jacobian, log_jacobian_gradient = self.transformation.with_jacobian(points)
        _, gradient, sensitivities = self.likelihood.with_gradient(values, sensitivities=True)
        gradient = gradient * jacobian + self._prior_gradient(values, jacobian, log_jacobian_gradient)
        sensitivities = np.concatenate([sensitivities, *self.log_prior.sensitivities(values)], axis=1)
        sensitivities = sensitivities * jacobian[:, None, :]
        from_priors = self.prior_information(points)[:, :, None] * np.eye(points.shape[1])
        return gradient, sensitivities.transpose(0, 2, 1) @ sensitivities + from_priors

    def information(self, point: np.ndarray) -> np.ndarray:
        """The information matrix at one point."""
        return self.gradient_and_information(point[None])[1][0]

    @np.errstate(all="ignore")
    def prior_information(self, points: np.ndarray, step: float = 1e-4) -> np.ndarray:
        """Minus the second derivative of each independent log prior, or 0 where that is negative."""
        log_prior = self.log_prior.independent
        moved = (self.transformation.with_jacobian(points + h) for h in (-step, step))
        below, above = (self._prior_gradient(*transformed, log_prior) for transformed in moved)
        return np.nan_to_num(np.maximum((below - above) / (2 * step), 0), posinf=0)

    def _add_priors(self, log_density: np.ndarray, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        self.evaluations += len(log_density)
        self.failures += int(np.count_nonzero(np.isnan(log_density)))
        log_density += self.log_prior(values)
        log_density += np.log(np.abs(jacobian[:, self.adjusted])).sum(axis=1)
        return np.where(np.isfinite(log_density), log_density, -np.inf)

    def _prior_gradient(
        self,
        values: np.ndarray,
        jacobian: np.ndarray,
        log_jacobian_gradient: np.ndarray,
        log_prior: LogPrior | None = None,
    ) -> np.ndarray:
        gradient = (log_prior or self.log_prior).gradient(values) * jacobian
        return gradient + np.where(self.adjusted, log_jacobian_gradient, 0)
