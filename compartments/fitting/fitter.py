"""Fitter: a thin front over the likelihood, the optimisers and the samplers."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TypeVar

import numpy as np

from compartments.display.document import Displayable, Document, Paragraph, Table
from compartments.errors import DataError, ModelError, SimulationError, listed, suggest, warn
from compartments.fitting.best_fit import BestFit, best_fit
from compartments.fitting.identifiability import Identifiability, identify
from compartments.fitting.marginal import find_modes
from compartments.fitting.observation import Observation
from compartments.fitting.observation_times import TimeOrDate
from compartments.fitting.optimizers import LOCAL_OPTIMIZERS
from compartments.fitting.posterior import Posterior
from compartments.fitting.prediction import Prediction, predict
from compartments.fitting.problem import FitArguments, make_problem, require_model
from compartments.fitting.result import Result
from compartments.fitting.sampling import SAMPLERS, default_sampler, sample, sampling_density
from compartments.model import Model
from compartments.structure.argument_types import Seed, SymbolOrName
from compartments.structure.arguments import generator, whole
from compartments.structure.distributions import Distribution, FrozenDistribution
from compartments.structure.expressions import is_number

R = TypeVar("R", bound=Result)


class Fitter(Displayable):
    """Estimates a model's values from observations, by optimisation or by sampling the posterior.

    Parameters
    ----------
    model : Model
        Whatever is not estimated keeps the value that it has here.
    observations : Observation or list of Observation
        The data, and how they arise from the model.
    estimate : mapping
        From each parameter, or compartment for its initial value, to its prior: a range ``(low, high)``, a
        `Distribution`, or a frozen continuous distribution of SciPy. Parameters that only an observation's noise or
        reporting uses may be named too.
    start : number, date or str, optional
        When the initial values hold. For dated data it is a date, which becomes the model's time 0, and it may be
        left out only if every series counts a flow by periods. Otherwise it is a time, by default 0.

    Examples
    --------
    >>> from compartments import Fitter, Gaussian, Observation, load, load_cases
    >>> model = load("sir").with_values(S=762, I=1)
    >>> in_bed = Observation("I", load_cases("boarding_school"), noise=Gaussian())
    >>> fitter = Fitter(model, in_bed, {"beta": (0, 5), "gamma": (0, 2)}, start="1978-01-21")
    >>> round(fitter.optimize(progress=False).values["beta"], 2)
    1.67
    """

    def __init__(
        self,
        model: Model,
        observations: Observation | Sequence[Observation],
        estimate: Mapping[SymbolOrName, tuple[float, float] | Distribution | FrozenDistribution],
        *,
        start: TimeOrDate | None = None,
    ) -> None:
        require_model(model)
        given: list[Observation] = []
        for observation in observations if isinstance(observations, list | tuple) else [observations]:
            if not isinstance(observation, Observation):
                raise ModelError(
                    f"The observations hold a {type(observation).__name__}. Say what it measures, with a list such as "
                    '[Observation("I", cases)].'
                )
            given.append(observation)
        records = tuple(observation._record() for observation in given)
        problem = make_problem(model, records, estimate, start)
        self._problem = replace(problem, arguments=FitArguments(model, records, dict(estimate.items())))
        if not self._problem.names:
            raise ModelError('estimate is empty. Name what to fit, with its range, such as {"beta": (0, 5)}.')
        if blank := [str(observation.quantity) for observation in given if not observation.data.count()]:
            warn(f"The data for {listed(blank)} hold no values, so they play no part in a fit.")

    def optimize(
        self,
        method: str = "auto",
        *,
        prior: bool = False,
        search: bool = True,
        seed: Seed = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> BestFit:
        """Maximise the likelihood within each prior's support, or maximise the posterior.

        Parameters
        ----------
        method : {"auto", "nelder-mead", "powell"}, default "auto"
            The local optimiser. "auto" follows exact gradients, by Levenberg-Marquardt and then L-BFGS-B.
        prior : bool, default False
            Whether to multiply by the priors, which gives the posterior mode.
        search : bool, default True
            Whether a global search comes first. If not, the model's own values are the start.
        seed : int or numpy.random.Generator, optional
            For the global search. Without it the result is the same each time.
        progress : bool, optional
            Whether to show a progress bar. By default, a long run shows one in a terminal or a notebook.
        executor : concurrent.futures.Executor, optional
            Shares out the runs of the global search.

        Returns
        -------
        BestFit
            The estimates and their standard errors. Each of its notes is also given as a warning.
        """
        self._require_data("optimize")
        method, rng = _method_name(method, LOCAL_OPTIMIZERS, "optimiser"), generator(0 if seed is None else seed)
        return _with_warnings(best_fit(self._problem, method, prior, search, rng, progress, executor))

    def sample(
        self,
        method: str = "auto",
        *,
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        thin: int = 1,
        seed: Seed = None,
        progress: bool | None = None,
        executor: Executor | None = None,
        **options: float,
    ) -> Posterior:
        """Draw from the posterior by Markov chain Monte Carlo. After warm-up, Ctrl-C returns the draws so far.

        The defaults of `draws`, `warmup` and `chains` depend on the method and on how many values are estimated.

        Parameters
        ----------
        method : {"auto", "emcee", "metropolis", "nuts"}, default "auto"
            The ensemble sampler (Foreman-Mackey et al. 2013), adaptive Metropolis (Haario et al. 2001), or the
            No-U-Turn sampler (Hoffman and Gelman 2014), which needs the library nutpie. "auto" is emcee, but NUTS
            for a random walk or pooled values if nutpie is installed.
        draws : int, optional
            The iterations of each chain after warm-up, before thinning.
        warmup : int, optional
            The iterations of each chain that tune the sampler, and are dropped.
        chains : int, optional
            How many chains. For emcee, each walker is one.
        thin : int, default 1
            One draw in this many is kept.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable, with or without an executor.
        progress : bool, optional
            Whether to show a progress bar. By default, a long run shows one in a terminal or a notebook.
        executor : concurrent.futures.Executor, optional
            Shares out the runs of the model or, for NUTS, the chains.
        **options
            For NUTS alone: ``max_depth`` (10) and ``target_accept`` (0.8).

        Returns
        -------
        Posterior
            The draws and their diagnostics. Each of its notes is also given as a warning.

        Examples
        --------
        >>> from compartments import Fitter, Observation, load
        >>> cases = Observation.synthetic(load("sir"), "I", range(5, 60, 5), seed=1)
        >>> posterior = Fitter(load("sir"), cases, {"beta": (0, 2)}).sample(draws=300, seed=1, progress=False)
        >>> list(posterior.draws)
        ['beta', 'R0']
        """
        method, rng = _method_name(method, ["auto", *SAMPLERS], "sampler"), generator(seed)
        method = default_sampler(self._problem) if method == "auto" else method
        posterior = sample(self._problem, method, draws, warmup, chains, thin, rng, progress, executor, options)
        return _with_warnings(posterior)

    def prior_predictive(self, draws: int = 1000, *, seed: Seed = None) -> Prediction:
        """Simulate the data that the priors expect, to check them before fitting.

        Parameters
        ----------
        draws : int, default 1000
            How many sets of values to draw from the priors.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        Prediction
            At the times of the observations. The unknown sd of least squares is left out.
        """
        rng = generator(seed)
        return predict(self._problem, self._problem.prior_draws(whole(draws, "draws", 1), rng), "prior", None, rng)

    def identifiability(self, at: Mapping[SymbolOrName, float] | None = None) -> Identifiability:
        """Find which values, or combinations of them, the data determine.

        Parameters
        ----------
        at : mapping, optional
            Values of the estimated names, near which to test. Any that are left out keep their own. By default the
            test is made near the posterior's mode.

        Returns
        -------
        Identifiability
            The rank of the sensitivity matrix, the combinations, and the names that cannot be told apart.
        """
        self._require_data("identifiability")
        if at is not None:
            return identify(self._problem, self._values(at))
        log_posterior = sampling_density(self._problem)
        _, modes, _ = find_modes(self._problem, log_posterior, generator(0), None)
        return identify(self._problem, log_posterior.transformation.constrain(modes[0]))

    def log_likelihood(self, values: Mapping[SymbolOrName, float] | None = None) -> float:
        """Compute the log probability of the data at given values.

        Parameters
        ----------
        values : mapping, optional
            Values of the estimated names. Any that are left out keep their own.

        Returns
        -------
        float
            The log-likelihood, with all its constants. Least squares takes the most likely sd.
        """
        likelihood = self._problem.likelihood.precise
        with np.errstate(all="ignore"):
            result = float(likelihood(self._values({} if values is None else values)[None])[0])
        if np.isnan(result):
            reason = likelihood.forward_model.last_failure or "The noise or the reporting fraction is not valid there."
            raise SimulationError(f"Model {self._problem.model.name!r} has no likelihood at these values. {reason}")
        return result

    def document(self) -> Document:
        """Lay out the problem.

        Returns
        -------
        Document
            The model's start, the observations, and each estimated name with its prior.
        """
        problem = self._problem
        return Document(
            Paragraph(f"Fitter for model {problem.model.name!r}, whose initial values hold at {problem.clock}"),
            [Paragraph(line, indent=2) for line in (*problem.descriptions, "To estimate:")],
            Table(problem.prior_descriptions, indent=4),
        )

    def _values(self, given: Mapping[SymbolOrName, float]) -> np.ndarray:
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


def _method_name(method: object, known: Iterable[str], kind: str) -> str:
    name = method.lower().replace("_", "-") if isinstance(method, str) else ""
    if name not in known:
        raise ModelError(f"There is no {kind} called {method!r}. {suggest(method, known)}")
    return name


def _with_warnings(result: R) -> R:
    for note in result.notes:
        # The problem's own notes were given when the Fitter was made.
        if note not in (*result._problem.notes, *result._problem.remarks):
            warn(note)
    return result
