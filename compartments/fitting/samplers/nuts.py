"""The No-U-Turn sampler of nutpie, on the solver's exact gradients."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartments.errors import SimulationError
from compartments.fitting.log_posterior import Density
from compartments.fitting.samplers.chains import Chains, Task
from compartments.fitting.samplers.reparameterization import Chart, straighten

_PILOTS = (0.15, 0.15, 0.2, 0.25)  # the shares of warm-up after each of which the coordinates are learnt again
_EASY = 10  # gradients for each draw, below which the posterior is round enough
_WARMUP_PER_NAME = 50  # with less there are too few draws to learn from


@dataclass(frozen=True, eq=False)
class _Chain:
    points: np.ndarray
    heights: np.ndarray
    diverging: np.ndarray
    tried: int
    failed: int


def run(task: Task) -> Chains:
    """One chain after another, since the density holds Python's lock, or each as a job for the executor."""
    executor, density = task.density.executor, replace(task.density, executor=None)
    seeds = task.rng.integers(2**63, size=len(task.starts)).tolist()
    jobs = [
        (density, start, task.root, task.warmup, task.draws, s, task.options)
        for start, s in zip(task.starts, seeds, strict=True)
    ]
    futures = [] if executor is None else [executor.submit(_chain, *job) for job in jobs]
    chains: list[_Chain] = []
    try:
        for position, job in enumerate(jobs):
            chains.append(futures[position].result() if futures else _chain(*job, task.advance))
            task.advance((task.warmup + task.draws) * bool(futures))
            if len(chains[-1].points) < task.draws:
                break
    except KeyboardInterrupt:
        pass
    finally:
        for future in futures:
            future.cancel()
    task.density.tried += sum(chain.tried for chain in chains)
    task.density.failed += sum(chain.failed for chain in chains)
    if not chains:
        return Chains(np.empty((0, 0, len(task.root))), np.empty((0, 0)))
    # Chains must be equally long. After an interruption, drop the last or cut the others, whichever loses less.
    if len(chains) * len(chains[-1].points) < (len(chains) - 1) * task.draws:
        chains.pop()
    length = len(chains[-1].points)
    return Chains(
        *(np.array([getattr(c, part)[:length] for c in chains]) for part in ("points", "heights", "diverging"))
    )


def _chain(
    density: Density,
    start: np.ndarray,
    root: np.ndarray,
    warmup: int,
    draws: int,
    seed: int,
    options: Mapping[str, Any],
    advance: Callable[[int], object] = lambda count: None,
) -> _Chain:
    density, chart = replace(density), Chart(density.scale, start, root)  # a density with counts of its own
    pilots = [int(share * warmup) for share in _PILOTS] if warmup >= _WARMUP_PER_NAME * len(start) else []
    *seeds, last_seed = np.random.default_rng(seed).integers(2**63, size=len(pilots) + 1).tolist()
    seen = np.empty((0, len(start)))
    for length, own_seed in zip(pilots, seeds, strict=True):
        points = _iterate(density, chart, length - 1, 1, own_seed, options, advance)[0]
        if len(points) < length:
            raise KeyboardInterrupt
        seen = np.concatenate([seen, points[length // 5 :]])
        chart, warmup = straighten(chart, seen), warmup - length
        if density.tried < _EASY * len(seen):
            break
    tuning = max(warmup, 1)
    points, heights, diverging = _iterate(density, chart, tuning, draws, last_seed, options, advance)
    return _Chain(points[tuning:], heights[tuning:], diverging[tuning:], density.tried, density.failed)


def _iterate(
    density: Density,
    chart: Chart,
    tuning: int,
    draws: int,
    seed: int,
    options: Mapping[str, Any],
    advance: Callable[[int], object],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every iteration's point, log density and divergence, from the chart's origin. Ctrl-C cuts them short."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(chart.origin)

    @np.errstate(all="ignore")
    def log_density(position: np.ndarray) -> tuple[float, np.ndarray]:
        point, bends = chart.point(position)
        height, gradient = density.with_gradient(point[None])
        return float(height[0]), chart.pull(gradient[0], bends)

    def expand(position: np.ndarray) -> dict[str, np.ndarray]:
        advance(1)
        return {"point": chart.point(position)[0]}

    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *seeds: expand,
        [np.dtype(float)],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda seed: 1e-6 * np.random.default_rng(seed).standard_normal(size),
    )
    renamed = "adaptation" in inspect.signature(nutpie.sample).parameters
    settings: dict[str, Any] = {"adaptation": "low_rank"} if renamed else {"low_rank_modified_mass_matrix": True}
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
    heights, diverging = (np.array(statistics[0].column(name).to_pylist()) for name in ("logp", "diverging"))
    return np.reshape(batches[0].column("point").to_pylist(), (-1, size)), heights, diverging
