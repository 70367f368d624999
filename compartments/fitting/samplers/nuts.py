"""The No-U-Turn sampler (Hoffman and Gelman 2014) of nutpie, on the solver's exact gradients."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from compartments.errors import SimulationError
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.samplers.chains import Chains, SamplerInput
from compartments.fitting.samplers.reparameterization import Reparameterization, straighten

_PILOTS = (0.15, 0.15, 0.2, 0.25)  # the shares of warm-up after each of which the coordinates are learnt again
_FEW_GRADIENTS = 10  # gradients for each draw, below which the posterior is round enough
_WARMUP_PER_NAME = 50  # with less there are too few draws to learn from


@dataclass(frozen=True, eq=False)
class _Chain:
    points: np.ndarray
    log_densities: np.ndarray
    diverging: np.ndarray
    evaluations: int
    failures: int


def run_nuts(given: SamplerInput) -> Chains:
    """One chain after another, since the log posterior holds Python's lock, or each as a job for the executor."""
    executor, log_posterior = given.log_posterior.executor, replace(given.log_posterior, executor=None)
    seeds = given.rng.integers(2**63, size=len(given.starts)).tolist()
    jobs = [
        (log_posterior, start, given.covariance_factor, given.warmup, given.draws, seed, given.options)
        for start, seed in zip(given.starts, seeds, strict=True)
    ]
    futures = [] if executor is None else [executor.submit(_run_chain, *job) for job in jobs]
    chains: list[_Chain] = []
    try:
        for position, job in enumerate(jobs):
            if futures:
                chains.append(futures[position].result())
                given.advance(given.warmup + given.draws)
            else:
                chains.append(_run_chain(*job, given.advance))
            if len(chains[-1].points) < given.draws:
                break
    except KeyboardInterrupt:
        pass
    finally:
        for future in futures:
            future.cancel()
    given.log_posterior.evaluations += sum(chain.evaluations for chain in chains)
    given.log_posterior.failures += sum(chain.failures for chain in chains)
    if not chains:
        return Chains(np.empty((0, 0, len(given.covariance_factor))), np.empty((0, 0)))
    # Chains must be equally long. After an interruption, drop the last or cut the others, whichever loses less.
    if len(chains) * len(chains[-1].points) < (len(chains) - 1) * given.draws:
        chains.pop()
    length = len(chains[-1].points)
    return Chains(
        np.array([chain.points[:length] for chain in chains]),
        np.array([chain.log_densities[:length] for chain in chains]),
        np.array([chain.diverging[:length] for chain in chains]),
    )


def _run_chain(
    log_posterior: LogPosterior,
    start: np.ndarray,
    covariance_factor: np.ndarray,
    warmup: int,
    draws: int,
    seed: int,
    options: Mapping[str, float],
    advance: Callable[[int], object] = lambda count: None,
) -> _Chain:
    """One chain. Its warm-up begins with pilot runs, from which a reparameterisation is learnt."""
    log_posterior = replace(log_posterior)  # a copy, with counts of its own
    coordinates = Reparameterization(log_posterior.transformation, start, covariance_factor)
    pilots = [int(share * warmup) for share in _PILOTS] if warmup >= _WARMUP_PER_NAME * len(start) else []
    *seeds, last_seed = np.random.default_rng(seed).integers(2**63, size=len(pilots) + 1).tolist()
    pilot_draws = np.empty((0, len(start)))
    for length, own_seed in zip(pilots, seeds, strict=True):
        points = _run_nutpie(log_posterior, coordinates, length - 1, 1, own_seed, options, advance)[0]
        if len(points) < length:
            raise KeyboardInterrupt
        pilot_draws = np.concatenate([pilot_draws, points[length // 5 :]])
        coordinates, warmup = straighten(coordinates, pilot_draws), warmup - length
        if log_posterior.evaluations < _FEW_GRADIENTS * len(pilot_draws):
            break
    tuning = max(warmup, 1)
    points, log_densities, diverging = _run_nutpie(
        log_posterior, coordinates, tuning, draws, last_seed, options, advance
    )
    return _Chain(
        points[tuning:], log_densities[tuning:], diverging[tuning:], log_posterior.evaluations, log_posterior.failures
    )


def _run_nutpie(
    log_posterior: LogPosterior,
    coordinates: Reparameterization,
    tuning: int,
    draws: int,
    seed: int,
    options: Mapping[str, float],
    advance: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every iteration's point, log density and divergence, from the origin. Ctrl-C cuts them short."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    dimension = len(coordinates.origin)

    @np.errstate(all="ignore")
    def log_density_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
        point, shear_gradients = coordinates.with_shear_gradients(position)
        log_density, gradient = log_posterior.with_gradient(point[None])
        return float(log_density[0]), coordinates.pull_back(gradient[0], shear_gradients)

    def expand(position: np.ndarray) -> dict[str, np.ndarray]:
        advance(1)
        return {"point": coordinates.to_points(position)}

    model = from_pyfunc(
        dimension,
        lambda: log_density_and_gradient,
        lambda *seeds: expand,
        [np.dtype(float)],
        [(dimension,)],
        ["point"],
        make_initial_point_fn=lambda seed: 1e-6 * np.random.default_rng(seed).standard_normal(dimension),
    )
    has_adaptation = "adaptation" in inspect.signature(nutpie.sample).parameters
    settings: dict[str, object] = (
        {"adaptation": "low_rank"} if has_adaptation else {"low_rank_modified_mass_matrix": True}
    )
    settings |= {"maxdepth": options.get("max_depth", 10), "target_accept": options.get("target_accept", 0.8)}
    settings |= {"mass_matrix_eigval_cutoff": 2.0}  # older releases leave correlations a hundredfold uncorrected
    settings |= {"chains": 1, "cores": 1, "progress_bar": False, "return_raw_trace": True}
    try:
        trace = nutpie.sample(model, draws=draws, tune=tuning, seed=seed, **settings)
    except RuntimeError as error:
        raise SimulationError(f'NUTS stopped: {str(error).splitlines()[0]}. Try sample("emcee").') from error
    batches, statistics = trace.get_arrow_trace()
    if not batches:
        raise KeyboardInterrupt
    log_densities, diverging = (np.array(statistics[0].column(name).to_pylist()) for name in ("logp", "diverging"))
    return np.reshape(batches[0].column("point").to_pylist(), (-1, dimension)), log_densities, diverging
