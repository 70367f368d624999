"""The No-U-Turn sampler (Hoffman and Gelman 2014) of nutpie, on the solver's exact gradients."""

import inspect
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from compartments.errors import SimulationError
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.samplers.chains import Chains, SamplerInput
from compartments.fitting.samplers.native.density import Density, compile_formulas
from compartments.fitting.samplers.native.formulas import Formulas
from compartments.fitting.samplers.native.nutpie_model import nutpie_model
from compartments.fitting.samplers.reparameterization import Reparameterization, straighten
from compartments.simulation.parallel import cores

_PILOTS = (0.15, 0.15, 0.2, 0.25)  # the shares of warm-up after each of which the coordinates are learnt again
_FEW_GRADIENTS = 10  # gradients for each draw, below which the posterior is round enough
_FEW_GRADIENTS_FACTOR = 6  # times the fourth root of the dimension, as their number grows (Beskos et al. 2013)
_WARMUP_PER_NAME = 50  # with less there are too few draws to learn from
_POLL_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits


@dataclass(frozen=True, eq=False)
class _Job:
    """All that decides a chain. It pickles."""

    log_posterior: LogPosterior
    start: np.ndarray
    covariance_factor: np.ndarray
    warmup: int
    draws: int
    seed: int
    options: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class _Shared:
    """What the chains in one process have in common."""

    formulas: Formulas | None
    advance: Callable[[int], object] = lambda count: None
    stop: threading.Event = field(default_factory=threading.Event)


@dataclass(frozen=True, eq=False)
class _Chain:
    points: np.ndarray
    log_densities: np.ndarray
    diverging: np.ndarray
    evaluations: int = 0
    failures: int = 0


def run_nuts(given: SamplerInput) -> Chains:
    """A chain to each core, or each as a job for the executor. A density that needs Python's lock gets one core."""
    executor, log_posterior = given.log_posterior.executor, replace(given.log_posterior, executor=None)
    seeds = given.rng.integers(2**63, size=len(given.starts)).tolist()
    jobs = [
        _Job(log_posterior, start, given.covariance_factor, given.warmup, given.draws, seed, given.options)
        for start, seed in zip(given.starts, seeds, strict=True)
    ]
    shared = None if executor else _Shared(compile_formulas(log_posterior), given.advance)
    pool = executor or ThreadPoolExecutor(cores() if shared and shared.formulas else 1)
    futures = [pool.submit(_run_chain, job, shared) for job in jobs]
    try:
        for future in futures:
            while not wait([future], _POLL_SECONDS).done:
                pass
            future.result()  # which raises what the chain did, and so stops the others
            given.advance(0 if shared else given.warmup + given.draws)
    except KeyboardInterrupt:
        pass
    finally:
        for future in futures:
            future.cancel()
        if shared:
            shared.stop.set()
            pool.shutdown()
    chains = [future.result() for future in futures if future.done() and not future.cancelled()]
    given.log_posterior.evaluations += sum(chain.evaluations for chain in chains)
    given.log_posterior.failures += sum(chain.failures for chain in chains)
    return _stacked(chains, len(given.covariance_factor))


def _stacked(chains: list[_Chain], dimension: int) -> Chains:
    """Chains must be equally long. After an interruption, drop the short ones or cut the others, to lose least."""
    lengths = [len(chain.points) for chain in chains]
    if not any(lengths):
        return Chains(np.empty((0, 0, dimension)), np.empty((0, 0)))
    length = max(lengths, key=lambda length: length * sum(other >= length for other in lengths))
    chains = [chain for chain in chains if len(chain.points) >= length]
    return Chains(
        np.array([chain.points[:length] for chain in chains]),
        np.array([chain.log_densities[:length] for chain in chains]),
        np.array([chain.diverging[:length] for chain in chains]),
    )


def _run_chain(job: _Job, shared: _Shared | None) -> _Chain:
    """One chain. Its warm-up begins with pilot runs, from which a reparameterisation is learnt."""
    log_posterior, warmup, dimension = replace(job.log_posterior), job.warmup, len(job.start)  # with counts of its own
    shared = shared or _Shared(compile_formulas(log_posterior))
    coordinates = Reparameterization(log_posterior.transformation, job.start, job.covariance_factor)
    pilots = [int(share * warmup) for share in _PILOTS] if warmup >= _WARMUP_PER_NAME * dimension else []
    *seeds, last_seed = np.random.default_rng(job.seed).integers(2**63, size=len(pilots) + 1).tolist()
    pilot_draws, few = np.empty((0, dimension)), max(_FEW_GRADIENTS, _FEW_GRADIENTS_FACTOR * dimension**0.25)
    for length, seed in zip(pilots, seeds, strict=True):
        pilot = _run_nutpie(log_posterior, coordinates, replace(job, warmup=length - 1, draws=1, seed=seed), shared)
        if shared.stop.is_set():
            break
        is_first, warmup = not len(pilot_draws), warmup - length
        if is_first and log_posterior.evaluations < few * length:
            break  # the Laplace approximation serves, and is less noisy than the covariance of so few draws
        pilot_draws = np.concatenate([pilot_draws, pilot.points[length // 5 :]])
        coordinates = straighten(coordinates, pilot_draws)
        if log_posterior.evaluations < few * len(pilot_draws):
            break
    tuning = max(warmup, 1)
    run = _run_nutpie(log_posterior, coordinates, replace(job, warmup=tuning, seed=last_seed), shared)
    kept = (run.points[tuning:], run.log_densities[tuning:], run.diverging[tuning:])
    return _Chain(*kept, log_posterior.evaluations, log_posterior.failures)


def _run_nutpie(log_posterior: LogPosterior, coordinates: Reparameterization, job: _Job, shared: _Shared) -> _Chain:
    """Every iteration, warm-up too, from the origin of the coordinates. There are fewer if it is stopped."""
    import nutpie

    dimension = len(coordinates.origin)
    density = Density(log_posterior, shared.formulas, coordinates, gradient=True)
    model = nutpie_model(density)
    sampler = nutpie.sample(model, draws=job.draws, tune=job.warmup, seed=job.seed, **_settings(job.options))
    trace, told = None, 0
    try:
        while trace is None:
            with suppress(TimeoutError):
                trace = sampler.abort() if shared.stop.is_set() else sampler.wait(timeout=_POLL_SECONDS)
            done = int(model.user_data[-1])
            shared.advance(done - told)
            told = done
    except RuntimeError as error:
        reason = str(error).splitlines()[0]
        raise density.error or SimulationError(f'NUTS stopped: {reason}. Try sample("emcee").') from error
    batches, statistics = trace.get_arrow_trace()
    if not batches:
        return _Chain(np.empty((0, dimension)), np.empty(0), np.empty(0, dtype=bool))
    columns = (statistics[0].column(name) for name in ("logp", "diverging", "n_steps"))
    log_densities, diverging, steps = (np.array(column.to_pylist()) for column in columns)
    log_posterior.evaluations += int(steps.sum())
    positions = np.reshape(batches[0].column("position").to_pylist(), (-1, dimension))
    return _Chain(coordinates.to_points(positions), log_densities, diverging)


def _settings(options: Mapping[str, float]) -> dict[str, object]:
    import nutpie

    has_adaptation = "adaptation" in inspect.signature(nutpie.sample).parameters
    settings: dict[str, object] = (
        {"adaptation": "low_rank"} if has_adaptation else {"low_rank_modified_mass_matrix": True}
    )
    settings |= {"maxdepth": options.get("max_depth", 10), "target_accept": options.get("target_accept", 0.8)}
    settings |= {"mass_matrix_eigval_cutoff": 2.0}  # older releases leave correlations a hundredfold uncorrected
    return settings | {"chains": 1, "cores": 1, "progress_bar": False, "return_raw_trace": True, "blocking": False}
