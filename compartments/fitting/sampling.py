"""Running a sampler: find the mode, start the chains near it, and hand their draws to a Posterior."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from importlib.util import find_spec

import numpy as np

from compartments.display.progress import progress_bar
from compartments.errors import ModelError, require, suggest, warn
from compartments.fitting.diagnostics import data_notes, failure_notes
from compartments.fitting.identifiability import identifiability_notes
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.marginal import find_modes, scale_information
from compartments.fitting.optimizers import multimodality_notes
from compartments.fitting.posterior import Posterior, make_posterior
from compartments.fitting.problem import Problem, checked_probability
from compartments.fitting.rescaling import make_rescaling
from compartments.fitting.samplers.chains import Chains, SamplerInput
from compartments.fitting.samplers.emcee import run_emcee
from compartments.fitting.samplers.metropolis import run_metropolis
from compartments.fitting.samplers.nuts import run_nuts
from compartments.fitting.transforms import sampling_transformation
from compartments.structure.arguments import whole

_MIN_DRAWS = 4
_MANY_VALUES = 30
_MIN_INFORMATION = 0.25  # a flat direction starts with an sd of 2, unconstrained, which is about a prior's


@dataclass(frozen=True)
class Sampler:
    """A sampling method, and its defaults as functions of the number of estimated names."""

    run: Callable[[SamplerInput], Chains]
    warmup: Callable[[int], int]
    draws: Callable[[int], int]
    chains: Callable[[int], int]
    min_chains: Callable[[int], int] = lambda dimension: 1
    options: Mapping[str, Callable[[float], float]] = field(default_factory=dict)  # its own settings, and their checks


SAMPLERS = {
    "emcee": Sampler(
        run_emcee,
        warmup=lambda dimension: max(500, 150 * dimension),
        draws=lambda dimension: max(1500, 400 * dimension),
        chains=lambda dimension: 32 * (1 + dimension // 8),
        min_chains=lambda dimension: max(4, 2 * dimension),
    ),
    "metropolis": Sampler(
        run_metropolis,
        warmup=lambda dimension: max(1500, 500 * dimension),
        draws=lambda dimension: max(4000, 1000 * dimension),
        chains=lambda dimension: 16,
    ),
    "nuts": Sampler(
        run_nuts,
        warmup=lambda dimension: max(500, 50 * dimension),
        draws=lambda dimension: 1000,
        chains=lambda dimension: 4,
        options={
            "max_depth": lambda depth: whole(depth, "max_depth", 1),
            "target_accept": lambda share: checked_probability(share, "target_accept"),
        },
    ),
}


def default_sampler(problem: Problem) -> str:
    """Random walks and pooling soon give more values than the samplers without gradients can manage."""
    if not problem.conditionals:
        return "emcee"
    if find_spec("nutpie") is not None:
        return "nuts"
    if len(problem.names) > _MANY_VALUES:
        warn(
            f"emcee needs much time and memory for {len(problem.names)} estimated values. NUTS is far quicker, and "
            "is used once the nuts extra is installed."
        )
    return "emcee"


def sampling_density(problem: Problem, executor: Executor | None = None) -> LogPosterior:
    """The log posterior density of the unconstrained points, which the samplers draw from."""
    transformation = sampling_transformation(problem.priors)
    return LogPosterior(
        problem.likelihood,
        transformation,
        problem.priors,
        jacobian_adjustment=True,
        executor=executor,
        conditionals=problem.conditionals,
    )


def sample(
    problem: Problem,
    method: str,
    draws: int | None,
    warmup: int | None,
    chains: int | None,
    thin: int,
    rng: np.random.Generator,
    progress: bool | None,
    executor: Executor | None,
    options: Mapping[str, float],
) -> Posterior:
    """Check the settings of `Fitter.sample`, and run it."""
    sampler, dimension = SAMPLERS[method], len(problem.names)
    for key in options:
        if key not in sampler.options:
            known = ["draws", "warmup", "chains", "thin", "seed", "progress", "executor", *sampler.options]
            raise ModelError(f'sample("{method}") has no setting called {key!r}. {suggest(key, known)}')
    options = {key: sampler.options[key](value) for key, value in options.items()}
    thin = whole(thin, "thin", 1)
    draws = whole(sampler.draws(dimension) if draws is None else draws, "draws", _MIN_DRAWS)
    warmup = whole(sampler.warmup(dimension) if warmup is None else warmup, "warmup", 0)
    chains = sampler.chains(dimension) if chains is None else chains
    chains = whole(chains, f"For {method} with {dimension} estimated values, chains", sampler.min_chains(dimension))
    if draws // thin < _MIN_DRAWS:
        raise ModelError(f"thin={thin} would keep under {_MIN_DRAWS} of {draws} draws. Raise draws=, or lower thin=.")
    if method == "nuts":
        with warnings.catch_warnings():  # nutpie imports ArviZ, which announces changes that do not touch our users
            warnings.simplefilter("ignore", FutureWarning)
            require("nutpie", "nuts", 'sample("nuts")')

    log_posterior = sampling_density(problem, executor)
    searched, modes, log_densities = find_modes(problem, log_posterior, rng, progress)
    at_mode = log_posterior.transformation.constrain(modes[0])
    notes = [
        *data_notes(problem, at_mode),
        *multimodality_notes(problem, searched, modes, log_densities),
        *identifiability_notes(problem, at_mode, weak=False),
    ]
    log_posterior, factor = near_the_mode(log_posterior, modes[0])
    starts = _initial_points(log_posterior, modes[0], factor, chains, rng)
    log_posterior.evaluations = log_posterior.failures = 0
    with progress_bar(chains * (warmup + draws), f"Sampling ({method})", progress, "draws") as bar:
        sampled = sampler.run(SamplerInput(log_posterior, starts, factor, warmup, draws, rng, bar.update, options))
    if sampled.points.shape[1] // thin < _MIN_DRAWS:
        raise KeyboardInterrupt("Sampling was stopped during warm-up, so there are no draws to return.")
    if (done := sampled.log_densities.size) < chains * draws:
        notes.insert(0, f"Sampling was interrupted, so the result holds {done:,} of {chains * draws:,} iterations.")
    notes += failure_notes(problem, log_posterior.failures, log_posterior.evaluations)
    sampled = _without_rescaling(log_posterior, sampled)
    return make_posterior(problem, method, log_posterior, sampled, thin, notes)


def near_the_mode(log_posterior: LogPosterior, mode: np.ndarray) -> tuple[LogPosterior, np.ndarray]:
    """The density to sample, which is rescaled if priors have estimated scales, and a factor of its covariance."""
    factor = _laplace_factor(log_posterior, mode)
    if not log_posterior.log_prior.scale_columns:
        return log_posterior, factor
    information = np.linalg.inv(factor @ factor.T)
    rescaling = make_rescaling(log_posterior.log_prior, log_posterior.transformation, mode, information)
    return replace(log_posterior, rescaling=rescaling), factor


def _without_rescaling(log_posterior: LogPosterior, sampled: Chains) -> Chains:
    """The chains as points of the transformation, with their log densities as such."""
    if log_posterior.rescaling is None:
        return sampled
    points, log_determinants = zip(*map(log_posterior.rescaling, sampled.points), strict=True)
    return replace(sampled, points=np.array(points), log_densities=sampled.log_densities - np.array(log_determinants))


def _laplace_factor(log_posterior: LogPosterior, mode: np.ndarray) -> np.ndarray:
    """L, where L @ L.T is the covariance of the Laplace approximation, with flat directions kept finite."""
    information = log_posterior.information(mode)
    if scales := log_posterior.log_prior.scale_columns:  # which rescaling makes nearly independent of the rest
        information[scales] = information[:, scales] = 0
        information[np.ix_(scales, scales)] = scale_information(log_posterior, mode)
    if not np.isfinite(information).all():
        return 0.1 * np.eye(len(mode))
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    return eigenvectors / np.sqrt(np.maximum(eigenvalues, _MIN_INFORMATION))


def _initial_points(
    log_posterior: LogPosterior, mode: np.ndarray, factor: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws from the Laplace approximation, moved towards the mode where the posterior finds them unlikely."""
    offsets = rng.standard_normal((count, len(mode))) @ factor.T
    threshold = log_posterior(mode[None])[0] - 10 - 2 * len(mode)
    for _ in range(40):
        unlikely = log_posterior(mode + offsets) < threshold
        if not unlikely.any():
            break
        offsets[unlikely] *= 0.6
    return mode + offsets
