"""The best fit: least squares, maximum likelihood or the posterior mode."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from compartments.errors import ModelError, listed
from compartments.fitting.diagnostics import data_notes
from compartments.fitting.identifiability import decompose, identifiability_notes
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.marginal import (
    effective_count,
    find_modes,
    first_point,
    scale_information,
    settle_scales,
    with_scales_held,
)
from compartments.fitting.observation_times import TimeOrDate
from compartments.fitting.optimizers import (
    LOCAL_OPTIMIZERS,
    multimodality_notes,
    require_solved,
)
from compartments.fitting.prediction import Prediction, predict
from compartments.fitting.problem import Problem, checked_probability
from compartments.fitting.profile import Profile, profile_likelihood
from compartments.fitting.r0_profile import profile_of_r0
from compartments.fitting.result import Result
from compartments.fitting.safeguard import failure_note
from compartments.fitting.transforms import optimization_transformation
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.model_record import Json

_WHOLE_RANGE = 50  # an interval that reaches this far from its point, unconstrained, is given as the whole range
_R0_STEP = 1e-6  # for the central differences of R0, unconstrained
_TOUCHING = 1e-5  # a point this near to its limit is on it
_HESSIAN_STEP = 0.01  # in standard errors


@dataclass(frozen=True, eq=False, repr=False)
class BestFit(Result):
    """The values that fit the data best, with their standard errors. `Fitter.optimize` makes it.

    Attributes
    ----------
    log_likelihood : float
        At the estimates. It leaves out the priors, even for a posterior mode.
    notes : tuple of str
        The warnings that were given when the fit was made.
    """

    log_likelihood: float
    _log_posterior: LogPosterior

    @property
    def aic(self) -> float:
        """Akaike's information criterion. The unknown sd of least squares counts as a parameter.

        Steps of a random walk and pooled values count as their effective number, which makes it a conditional AIC.
        """
        parameters: float = len(self._estimates)
        if self._problem.conditionals:
            point = self._log_posterior.transformation.unconstrain(self._estimates)
            parameters = effective_count(self._log_posterior, point)
        parameters += 1 if self._problem.likelihood.least_squares else 0
        return 2 * parameters - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        """Tabulate the estimates.

        Returns
        -------
        pandas.DataFrame
            A row for each estimated name and R0: the ``estimate``, its standard error ``se``, and an approximate
            (Wald) 95% interval from ``low`` to ``high``. The error is infinite for a value that the data do not
            determine, and NaN for one on a bound.
        """
        return self._summary.copy()

    def profile(self, name: SymbolOrName, *, level: float = 0.95) -> Profile:
        """Find one value's interval from its profile likelihood, which is sounder than that of `summary`.

        Parameters
        ----------
        name : str, Parameter or Compartment
            One of the estimated names, or "R0".
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        Profile
            The interval, which unpacks as ``low, high``, and the curve.
        """
        if isinstance(name, str) and name == self._problem.r0_label:
            return profile_of_r0(self._problem, self._log_posterior, self._estimates, checked_probability(level))
        column, level = self._problem.column(name), checked_probability(level)
        if column in self._log_posterior.log_prior.scale_columns:
            raise ModelError(
                f"{self._problem.names[column]} has no profile likelihood, since it is the scale of other values' "
                "priors. Take its interval from summary(), or from a posterior."
            )
        return profile_likelihood(self._problem, self._log_posterior, self._estimates, column, level)

    def _predict(self, until: TimeOrDate | None, rng: np.random.Generator) -> Prediction:
        return predict(self._problem, self._estimates[None], "best", until, rng)

    def _saved_parts(self) -> tuple[Json, dict[str, np.ndarray]]:
        objective = self._log_posterior
        is_precise = objective.likelihood.forward_model.rtol < self._problem.likelihood.forward_model.rtol
        settings = {"prior": bool(objective.priors), "precise": is_precise}
        return {"kind": "best fit", "log_likelihood": self.log_likelihood, **settings}, {}

    def _heading(self) -> str:
        problem, likelihood = self._problem, self._problem.likelihood
        if self._log_posterior.priors:
            kind = "Posterior mode"
        elif problem.conditionals:
            kind = "Penalised likelihood"
        else:
            kind = "Least squares" if likelihood.is_least_squares else "Maximum likelihood"
        figures = f"log-likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, R² {self.r_squared:.4f}"
        if likelihood.least_squares:
            figures += f", sum of squares {self.sum_of_squares:.6g}"
        return f"{kind} for model {problem.model.name!r}, from {problem.data_description}\n{figures}"


def best_fit(
    problem: Problem,
    method: str,
    use_priors: bool,
    search: bool,
    rng: np.random.Generator,
    progress: bool | None,
    executor: Executor | None,
) -> BestFit:
    """Search globally, if `search`, then refine with a local `method` and a finer solver."""
    transformation, priors = optimization_transformation(problem.priors), problem.priors if use_priors else ()
    coarse = LogPosterior(
        problem.likelihood, transformation, priors, executor=executor, conditionals=problem.conditionals
    )
    if search:
        coarse, points, log_densities = find_modes(problem, coarse, rng, progress)
        mode_notes = multimodality_notes(problem, coarse, points, log_densities)
    else:
        points, mode_notes = first_point(problem, coarse)[None], []
        require_solved(problem, coarse(points))
        points = settle_scales(coarse, points[0])[None]
        coarse = with_scales_held(coarse, points[0])
    log_posterior = replace(coarse, likelihood=problem.likelihood.precise, executor=None)
    if not np.isfinite(log_posterior(points[:1])[0]):  # the finer tolerance can exhaust the solver
        log_posterior = replace(coarse, executor=None)
    point = _snap_to_bounds(log_posterior, LOCAL_OPTIMIZERS[method](log_posterior, points[0]))

    # A point at its limit gives a value near the bound, such as 1e-30. The bound itself is used if it fits as well.
    values, low, high = transformation.constrain(point[None])[0], transformation.low, transformation.high
    at_min, at_max = point <= transformation.min_point, point >= transformation.max_point
    exact = np.where(at_min, low, np.where(at_max & np.isfinite(high), high, values))
    with np.errstate(all="ignore"):
        log_likelihood, at_exact = log_posterior.likelihood(np.array([values, exact]))
    if at_exact >= log_likelihood - 1e-6:
        values, log_likelihood = exact, at_exact

    try:
        table, table_notes = _wald_table(
            problem, replace(log_posterior, transformation=transformation), point, values, ~(at_min | at_max)
        )
    except Exception as error:
        table = pd.DataFrame({"estimate": values, "se": np.nan, "low": np.nan, "high": np.nan}, list(problem.names))
        table_notes = [failure_note("Finding the standard errors", error)]
    errors = table["se"].to_numpy()[: len(values)]
    notes = [*problem.notes, *data_notes(problem, values), *mode_notes]
    notes += [*identifiability_notes(problem, values, weak=not use_priors, errors=errors), *table_notes]
    if on_bound := [f"{problem.names[c]} = {values[c]:.4g}" for c in np.flatnonzero(at_min | at_max)]:
        notes.append(
            f"The best fit lies on a bound, at {listed(on_bound, 40)}. Standard errors are unreliable there. "
            "Widen the range in estimate= if the value could lie beyond it, or else use profile()."
        )
    return BestFit(problem, values, table, tuple(notes), float(log_likelihood), log_posterior)


def _snap_to_bounds(log_posterior: LogPosterior, point: np.ndarray) -> np.ndarray:
    """`point`, with each value that is creeping towards a bound put on it."""
    transformation = log_posterior.transformation
    point = transformation.clip(point)
    step_limited = log_posterior.step_limited()  # a far bound may be very stiff
    for column, (low, high) in enumerate(zip(transformation.min_point, transformation.max_point, strict=True)):
        bound = high if point[column] > 0 else low
        if not np.isfinite(bound):
            continue
        trials = np.tile(point, (3, 1))
        trials[1:, column] = bound, np.clip(0, low, high)
        here, there, middle = (step_limited if np.isfinite(step_limited(trials[:1])[0]) else log_posterior)(trials)
        # If the middle is as good, the value has no effect and is on no bound.
        if there > here - 0.01 and middle < here - 1e-3:
            # On a narrow ridge even the last tiny step to the bound goes downhill, as the other values stay put.
            is_touching = abs(point[column] - bound) < _TOUCHING
            if is_touching or np.diff(log_posterior(trials[:2]))[0] > -1e-7:
                point[column] = bound
    return point


def _wald_table(
    problem: Problem, log_posterior: LogPosterior, point: np.ndarray, values: np.ndarray, interior: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Estimates with Wald intervals, made unconstrained so that they keep within the bounds, and notes on R0."""
    transformation, likelihood = log_posterior.transformation, log_posterior.likelihood
    jacobian = transformation.with_jacobian(point[None])[1][0]
    from_priors = _prior_sensitivities(log_posterior, point)
    with np.errstate(all="ignore"):
        sensitivities = np.vstack([likelihood.sensitivities(values[None])[0] * jacobian, from_priors])
    finite = np.isfinite(sensitivities).all()
    # Values on a bound stay in, since taking them as known would make the others look better determined.
    svd = decompose(np.where(finite, sensitivities, 0))
    covariance, quantile = svd.covariance, special.ndtri(0.975)
    if likelihood.least_squares:  # as in non-linear regression: the residual degrees of freedom, and Student's t
        degrees_of_freedom = likelihood.size - (
            effective_count(log_posterior, point) if problem.conditionals else svd.rank
        )
        covariance = covariance * (likelihood.size / degrees_of_freedom if degrees_of_freedom > 0 else np.nan)
        quantile = special.stdtrit(degrees_of_freedom, 0.975)
    elif interior.all() and not svd.undetermined.any() and not problem.conditionals:
        covariance = _observed_covariance(log_posterior, point, covariance)
    sd = np.where(svd.undetermined, np.inf, np.sqrt(np.diag(covariance)))
    sd = np.where(finite & (interior | (svd.undetermined & (values != 0))), sd, np.nan)
    low, high = transformation.constrain(point + quantile * np.outer([-1, 1], np.minimum(sd, 1e4)))
    low, high = np.where(sd * quantile > _WHOLE_RANGE, [transformation.low, transformation.high], [low, high])
    table = pd.DataFrame({"estimate": values, "se": sd * jacobian, "low": low, "high": high}, index=list(problem.names))

    up, down = (transformation.clip(point + step * np.eye(len(point))) for step in (_R0_STEP, -_R0_STEP))
    nearby = np.vstack([values, transformation.constrain(up), transformation.constrain(down)])
    r0, notes = problem.r0(nearby)
    if r0 is not None:  # by the delta method, with the interval made for its logarithm
        gradient = (r0[1 : len(point) + 1] - r0[len(point) + 1 :]) / np.diag(up - down)
        scaled = gradient / svd.norms
        undetermined = np.linalg.norm(svd.null_projector @ scaled) > 1e-4 * np.linalg.norm(scaled)
        error = np.inf if undetermined else np.sqrt(max(gradient @ covariance @ gradient, 0))
        error = error if finite and (interior.any() or not gradient.any()) else np.nan
        with np.errstate(all="ignore"):
            interval = r0[0] * np.exp(np.array([-1, 1]) * quantile * error / r0[0])
        table.loc[problem.r0_label] = r0[0], error, *interval
        for name, column in zip(problem.names, nearby.T, strict=True):
            if np.allclose(r0, column, rtol=1e-9, atol=0):  # R0 is itself a parameter, which may lie on a bound
                table.loc[problem.r0_label] = table.loc[name]
    return table, notes


def _prior_sensitivities(log_posterior: LogPosterior, point: np.ndarray) -> np.ndarray:
    """A, where AᵀA is the information that the priors add. For their scales it is that of the marginal density."""
    values, jacobian, _ = log_posterior.transformation.with_jacobian(point[None])
    independent = np.diag(np.sqrt(log_posterior.prior_information(point[None])[0]))
    rows = np.vstack([independent, log_posterior.log_prior.sensitivities(values)[0][0] * jacobian])
    if scales := log_posterior.log_prior.scale_columns:
        eigenvalues, eigenvectors = np.linalg.eigh(scale_information(log_posterior, point))
        rows[:, scales] = 0
        rows[np.ix_(scales, scales)] = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T
    return rows


def _observed_covariance(log_posterior: LogPosterior, point: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The inverse of the observed information, or `expected` where differences cannot give that."""
    variances, eigenvectors = np.linalg.eigh(expected)
    if variances.min() <= 0 or variances.max() > 25:
        return expected
    # Along the axes of the expected information the Hessian is near the identity, so differences are accurate.
    basis = (eigenvectors * np.sqrt(variances)).T
    moved = np.vstack([point + _HESSIAN_STEP * basis, point - _HESSIAN_STEP * basis])
    if (log_posterior.transformation.clip(moved) != moved).any():
        return expected
    up, down = np.split(log_posterior.with_gradient(moved)[1], 2)
    information = (down - up) @ basis.T / (2 * _HESSIAN_STEP)
    information = (information + information.T) / 2
    if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() < 0.02:
        return expected
    return basis.T @ np.linalg.solve(information, basis)
