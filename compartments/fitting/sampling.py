"""Running a sampler: find the mode, start the chains near it, and hand their draws to a Posterior."""

import importlib
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compartments.display.progress import progress_bar
from compartments.errors import ModelError, require, suggest
from compartments.fitting.cautions import data_notes, failure_notes, identifiability_notes
from compartments.fitting.log_posterior import Density
from compartments.fitting.optimizers import rival_modes, search
from compartments.fitting.posterior import Posterior, make_posterior
from compartments.fitting.problem import Problem, checked_level
from compartments.fitting.samplers.chains import Task
from compartments.fitting.transforms import free_scale
from compartments.structure.arguments import whole

_LEAST_DRAWS = 4


@dataclass(frozen=True)
class Sampler:
    """A module of this package with a function run(Task) -> Chains, and its defaults for so many names."""

    module: str
    warmup: Callable[[int], int]
    draws: Callable[[int], int]
    chains: Callable[[int], int]
    least_chains: Callable[[int], int] = lambda size: 1
    options: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)  # its own settings, and their checks


SAMPLERS = {
    "emcee": Sampler(
        "emcee",
        warmup=lambda size: max(500, 150 * size),
        draws=lambda size: max(1500, 400 * size),
        chains=lambda size: 32 * (1 + size // 8),
        least_chains=lambda size: max(4, 2 * size),
    ),
    "metropolis": Sampler(
        "metropolis", lambda size: max(1500, 500 * size), lambda size: max(4000, 1000 * size), lambda size: 16
    ),
    "nuts": Sampler(
        "nuts",
        warmup=lambda size: max(500, 50 * size),
        draws=lambda size: 1000,
        chains=lambda size: 4,
        options={
            "max_depth": lambda depth: whole(depth, "max_depth", 1),
            "target_accept": lambda share: checked_level(share, "target_accept"),
        },
    ),
}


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
    options: Mapping[str, Any],
) -> Posterior:
    sampler, size = SAMPLERS[method], len(problem.names)
    for key in options:
        if key not in sampler.options:
            known = ["draws", "warmup", "chains", "thin", "seed", "progress", "executor", *sampler.options]
            raise ModelError(f'sample("{method}") has no setting called {key!r}. {suggest(key, known)}')
    options = {key: sampler.options[key](value) for key, value in options.items()}
    thin = whole(thin, "thin", 1)
    draws = whole(sampler.draws(size) if draws is None else draws, "draws", _LEAST_DRAWS)
    warmup = whole(sampler.warmup(size) if warmup is None else warmup, "warmup", 0)
    chains = sampler.chains(size) if chains is None else chains
    chains = whole(chains, f"For {method} with {size} estimated values, chains", sampler.least_chains(size))
    if draws // thin < _LEAST_DRAWS:
        raise ModelError(f"thin={thin} would keep under {_LEAST_DRAWS} of {draws} draws. Raise draws=, or lower thin=.")
    if method == "nuts":
        with warnings.catch_warnings():  # nutpie imports ArviZ, which announces changes that do not touch our users
            warnings.simplefilter("ignore", FutureWarning)
            require("nutpie", "nuts", 'sample("nuts")')
    scale = free_scale(problem.priors)
    density = Density(problem.likelihood, scale, problem.priors, jacobian=True, executor=executor)
    modes, heights = search(problem, density, rng, progress)
    at_mode = scale.values(modes[:1])[0]
    notes = [
        *data_notes(problem, at_mode),
        *rival_modes(problem, density, modes, heights),
        *identifiability_notes(problem, at_mode, weak=False),
    ]
    root = _laplace(density, modes[0])
    starts = _starts(density, modes[0], root, chains, rng)
    density.tried = density.failed = 0
    run = importlib.import_module(f"compartments.fitting.samplers.{sampler.module}").run
    with progress_bar(chains * (warmup + draws), f"Sampling ({method})", progress, "draws") as bar:
        result = run(Task(density, starts, root, warmup, draws, rng, bar.update, options))
    done = result.points.shape[0] * result.points.shape[1]
    if result.points.shape[1] // thin < _LEAST_DRAWS:
        raise KeyboardInterrupt("Sampling was stopped during warm-up, so there are no draws to return.")
    if done < chains * draws:
        notes.insert(0, f"Sampling was interrupted, so the result holds {done:,} of {chains * draws:,} iterations.")
    notes += failure_notes(problem, density.failed, density.tried)
    return make_posterior(problem, method, scale, result, thin, density.failed, notes)


def _laplace(density: Density, mode: np.ndarray) -> np.ndarray:
    """A root of the covariance of the normal approximation at the mode, with flat directions kept finite."""
    curvature = density.with_curvature(mode[None])[2][0]
    if not np.isfinite(curvature).all():
        return 0.1 * np.eye(len(mode))
    stiffness, axes = np.linalg.eigh(curvature)
    return axes / np.sqrt(np.maximum(stiffness, 0.25))


def _starts(density: Density, mode: np.ndarray, root: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points as widely spread as the posterior, drawn in where the approximation puts them somewhere unlikely."""
    offsets = rng.standard_normal((count, len(mode))) @ root.T
    least = density(mode[None])[0] - 10 - 2 * len(mode)
    for _ in range(40):
        poor = density(mode + offsets) < least
        if not poor.any():
            break
        offsets[poor] *= 0.6
    return mode + offsets
