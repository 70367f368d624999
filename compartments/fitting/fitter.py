"""Fitter: a thin front over the likelihood, the searches and the samplers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np

from compartments.display.printing import Printable, table
from compartments.errors import DataError, ModelError, SimulationError, listed, suggest, warn
from compartments.fitting.best_fit import BestFit, best_fit
from compartments.fitting.identifiability import Identifiability, identify
from compartments.fitting.log_posterior import Density
from compartments.fitting.observation import Observation
from compartments.fitting.optimizers import LOCAL_METHODS, search
from compartments.fitting.posterior import Posterior
from compartments.fitting.prediction import Prediction, predict
from compartments.fitting.problem import make_problem
from compartments.fitting.result import Result
from compartments.fitting.sampling import SAMPLERS, sample
from compartments.fitting.transforms import free_scale
from compartments.model import Model
from compartments.structure.arguments import generator, whole
from compartments.structure.expressions import is_number

R = TypeVar("R", bound=Result)


class Fitter(Printable):
    """Estimates a model's values from observations.

    `estimate` maps parameters, or compartments for their initial values, to ranges or distributions.
    `start` is when the initial values hold: a date for dated data, which becomes the model's time 0, or else a time.
    """

    def __init__(
        self,
        model: Model,
        observations: Observation | Sequence[Observation],
        estimate: Mapping[Any, Any],
        *,
        start: Any = None,
    ) -> None:
        self._problem = make_problem(model, observations, estimate, start)
        if not self._problem.names:
            raise ModelError('estimate is empty. Name what to fit, with its range, such as {"beta": (0, 5)}.')
        given = observations if isinstance(observations, Sequence) else [observations]
        if blank := [str(observation.quantity) for observation in given if not observation.data.count()]:
            warn(f"The data for {listed(blank)} hold no values, so they play no part in a fit.")

    def optimize(
        self,
        method: str = "auto",
        *,
        prior: bool = False,
        search: bool = True,
        seed: Any = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> BestFit:
        """Maximise the likelihood within each distribution's support, or with `prior=True` the posterior.

        A global search comes first, unless `search` is false, when the model's own values are the start. The local
        `method` is "auto", which follows exact gradients, "nelder-mead" or "powell".
        """
        self._require_data("optimize")
        method, rng = _chosen(method, LOCAL_METHODS, "optimiser"), generator(0 if seed is None else seed)
        return _announced(best_fit(self._problem, method, prior, search, rng, progress, executor))

    def sample(
        self,
        method: str = "emcee",
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        thin: int = 1,
        seed: Any = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        **options: Any,
    ) -> Posterior:
        """Draw from the posterior by "emcee", "metropolis" or "nuts". Ctrl-C returns the draws so far.

        Each chain (for emcee, each walker) makes `warmup` iterations that are dropped, and then `draws` more,
        of which one in `thin` is kept. NUTS also takes `max_depth` (10) and `target_accept` (0.8).
        """
        method, rng = _chosen(method, SAMPLERS, "sampler"), generator(seed)
        return _announced(sample(self._problem, method, draws, warmup, chains, thin, rng, progress, executor, options))

    def prior_predictive(self, draws: int = 1000, *, seed: Any = None) -> Prediction:
        """The data that the priors expect, to check them before fitting."""
        rng = generator(seed)
        return predict(self._problem, self._problem.prior_draws(whole(draws, "draws", 1), rng), "prior", None, rng)

    def identifiability(self, at: Mapping[Any, float] | None = None) -> Identifiability:
        """Which values, or combinations of them, the data determine: near the posterior's mode, or near `at`."""
        self._require_data("identifiability")
        problem = self._problem
        if at is not None:
            return identify(problem, self._values(at))
        density = Density(problem.likelihood, free_scale(problem.priors), problem.priors, jacobian=True)
        return identify(problem, density.scale.values(search(problem, density, generator(0), None)[0])[0])

    def log_likelihood(self, values: Mapping[Any, float] | None = None) -> float:
        """The log-likelihood at these values of the estimated names. Any that are left out keep their own."""
        likelihood = self._problem.likelihood.precise
        with np.errstate(all="ignore"):
            result = float(likelihood(self._values({} if values is None else values)[None])[0])
        if np.isnan(result):
            reason = likelihood.predictor.last_failure or "The noise or the reporting fraction is not valid there."
            raise SimulationError(f"Model {self._problem.model.name!r} has no likelihood at these values. {reason}")
        return result

    def _values(self, given: Mapping[Any, float]) -> np.ndarray:
        problem = self._problem
        if not hasattr(given, "items"):
            raise ModelError(f'Give values by name, such as {{"{problem.names[0]}": 0.5}}, not {given!r}.')
        values = problem.declared.copy()
        for key, value in given.items():
            column = problem.column(key)
            low, high = problem.bounds[column]
            if not (is_number(value) and np.isfinite(float(value)) and low <= value <= high):
                raise ModelError(f"{key} is {value!r}. Give a number within its bounds, {low:g} to {high:g}.")
            values[column] = value
        if missing := [name for name, value in zip(problem.names, values, strict=True) if np.isnan(value)]:
            raise ModelError(f"There is no value for {listed(missing)}. Give one with the others.")
        return values

    def _require_data(self, purpose: str) -> None:
        if not self._problem.likelihood.size:
            raise DataError(f"{purpose} needs data, and there are none. Give the Fitter an Observation with values.")

    def _text(self) -> str:
        problem = self._problem
        priors = table(
            ((name, repr(prior)) for name, prior in zip(problem.names, problem.priors, strict=True)), indent=4
        )
        lines = [f"Fitter for model {problem.model.name!r}, whose initial values hold at {problem.clock}"]
        return "\n".join([*lines, *(f"  {rows.observation}" for rows in problem.series), "  To estimate:", priors])


def _chosen(method: Any, known: Iterable[str], kind: str) -> str:
    name = method.lower().replace("_", "-") if isinstance(method, str) else ""
    if name not in known:
        raise ModelError(f"There is no {kind} called {method!r}. {suggest(method, known)}")
    return name


def _announced(result: R) -> R:
    for note in result.notes:
        warn(note)
    return result
