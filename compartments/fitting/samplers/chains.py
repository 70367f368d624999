"""What every sampler is given and gives back. A new sampler is a function from a SamplerInput to Chains."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.samplers.native.density import Density, compile_formulas
from compartments.fitting.samplers.native.formulas import Formulas
from compartments.fitting.samplers.reparameterization import Reparameterization, straighten

_RIDGE_CHECKS = (0.2, 0.5)  # the shares of warm-up at which the chains are searched for a curved ridge
_SNAPSHOTS = 40  # the iterations that a check reads, evenly spaced over the later half of those so far


@dataclass(frozen=True, eq=False)
class SamplerInput:
    """Sample `log_posterior`, with a chain from each row of `starts`."""

    log_posterior: LogPosterior
    starts: np.ndarray
    covariance_factor: np.ndarray  # L, where L @ L.T is a guess at the posterior's covariance
    warmup: int
    draws: int
    rng: np.random.Generator
    advance: Callable[[int], object]  # to be told of each iteration of each chain
    options: Mapping[str, float]  # the user's settings for this sampler alone


@dataclass(frozen=True, eq=False)
class Chains:
    """The iterations after warm-up, as chains by iterations by names. There are fewer if it was interrupted."""

    points: np.ndarray
    log_densities: np.ndarray
    diverging: np.ndarray | None = None


LogDensity = Callable[[np.ndarray], np.ndarray]
Iterations = Iterator[tuple[np.ndarray, np.ndarray]]


def run_in_lockstep(given: SamplerInput, iterate: Callable[[SamplerInput, LogDensity], Iterations]) -> Chains:
    """Run chains that move together. `iterate` yields their positions and log densities at each iteration.

    If warm-up shows a curved ridge, `iterate` is started again from where the chains are, on a straightened density.
    """
    count, dimension = given.starts.shape
    draws, log_densities = np.empty((count, given.draws, dimension)), np.empty((count, given.draws))
    coordinates = Reparameterization(given.log_posterior.transformation, np.zeros(dimension), np.eye(dimension))
    formulas = None if given.log_posterior.executor else compile_formulas(given.log_posterior)
    iterations = iterate(given, _log_density_in(coordinates, given.log_posterior, formulas))
    long_enough = given.warmup * _RIDGE_CHECKS[0] >= 2 * _SNAPSHOTS
    checks = [int(share * given.warmup) for share in _RIDGE_CHECKS] if long_enough else []
    snapshots: list[np.ndarray] = []
    done = 0
    try:
        for iteration in range(given.warmup + given.draws):
            positions, log_density = next(iterations)
            if iteration >= given.warmup:
                draws[:, done], log_densities[:, done] = positions, log_density
                done += 1
            elif checks and (checks[0] - iteration) % (checks[0] // (2 * _SNAPSHOTS)) == 0:
                snapshots = [*snapshots[1 - _SNAPSHOTS :], coordinates.to_points(positions)]
            if checks and iteration == checks[0]:
                checks.pop(0)
                learnt = straighten(coordinates, np.stack(snapshots, axis=1).reshape(-1, dimension))
                if learnt.shears and learnt is not coordinates:
                    coordinates = learnt
                    starts, warmup = learnt.to_positions(snapshots[-1]), given.warmup - iteration - 1
                    rest = replace(given, starts=starts, covariance_factor=np.eye(dimension), warmup=warmup)
                    iterations = iterate(rest, _log_density_in(learnt, given.log_posterior, formulas))
            given.advance(count)
    except KeyboardInterrupt:
        pass
    points = [coordinates.to_points(chain[:done]) if done else chain[:0] for chain in draws]
    return Chains(np.array(points), log_densities[:, :done])


def _log_density_in(
    coordinates: Reparameterization, log_posterior: LogPosterior, formulas: Formulas | None
) -> LogDensity:
    """A function of any number of positions, with a Density for each number."""
    density = cache(partial(Density, log_posterior, formulas, coordinates))
    return lambda positions: density(len(positions))(positions)
