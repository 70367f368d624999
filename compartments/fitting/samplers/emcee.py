"""emcee's ensemble sampler (Foreman-Mackey et al. 2013), with half of the walkers in each call to the solver.

Its moves are written here on whole arrays. emcee's own go through the walkers one by one in Python, which takes
several times as long as the solves.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from compartments.fitting.samplers.chains import Chains, Iterations, LogDensity, SamplerInput, run_in_lockstep

if TYPE_CHECKING:
    from emcee import State

# Differential evolution (ter Braak 2006) mixes several times faster than the stretch move (Goodman and Weare 2010).
# Its full step is the best for a normal target, and the short steps serve curved ridges.
_STRETCH_SHARE, _SHORT_SHARE = 0.15, 0.15
_FULL_STEP, _SHORT_STEP = (1.0, 0.1), (0.3, 0.3)  # each as a share of the best, and its relative sd
_STRETCH_LIMIT = 2.0
# The independence move (Tierney 1994) draws from a Student's t that is fitted in warm-up, and is kept if it serves.
_FITTED_BETWEEN = (0.4, 0.8)  # shares of the warm-up, whose remainder tries it
_INDEPENDENT_SHARE, _LEAST_ACCEPTANCE = 0.3, 0.15
_DEGREES_OF_FREEDOM = 5
_DRAWS_PER_NAME = 100  # the fewest to fit it to


def run_emcee(given: SamplerInput) -> Chains:
    """Sample with a walker for each chain."""
    return run_in_lockstep(given, _iterate)


@dataclass(frozen=True, eq=False)
class _StudentT:
    """A multivariate t, whose scale matrix is `factor` @ `factor`.T."""

    mean: np.ndarray
    factor: np.ndarray
    inverse: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        stretches = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self.mean + stretches * rng.standard_normal((count, len(self.mean))) @ self.factor.T

    def log_kernel(self, positions: np.ndarray) -> np.ndarray:
        squares = (((positions - self.mean) @ self.inverse.T) ** 2).sum(axis=1)
        return -(_DEGREES_OF_FREEDOM + len(self.mean)) / 2 * np.log1p(squares / _DEGREES_OF_FREEDOM)


def _iterate(given: SamplerInput, log_density: LogDensity) -> Iterations:
    import emcee

    independent: _StudentT | None = None
    acceptances: list[float] = []

    class Move(emcee.moves.Move):
        def propose(self, model: object, state: "State") -> tuple["State", np.ndarray]:
            if independent is None or given.rng.random() > _INDEPENDENT_SHARE:
                return state, _ensemble_move(state.coords, state.log_prob, log_density, given.rng)
            accepted = _independence_move(state.coords, state.log_prob, log_density, independent, given.rng)
            acceptances.append(accepted.mean())
            return state, accepted

    sampler = emcee.EnsembleSampler(*given.starts.shape, log_density, moves=Move(), vectorize=True)
    start = emcee.State(given.starts, log_prob=log_density(given.starts))
    states = sampler.sample(start, iterations=given.warmup + given.draws, store=False, skip_initial_state_check=True)
    first, last = (int(share * given.warmup) for share in _FITTED_BETWEEN)
    seen: list[np.ndarray] = []
    for done, state in enumerate(states, 1):
        if first < done <= last:
            seen.append(state.coords.copy())
        if done == last and seen:
            independent = _fitted(np.concatenate(seen))
        if done == given.warmup and np.mean(acceptances or 0) < _LEAST_ACCEPTANCE:
            independent = None
        yield state.coords, state.log_prob


def _fitted(draws: np.ndarray) -> _StudentT | None:
    """A t about these draws, if there are enough of them and they spread in every direction."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    if len(draws) < _DRAWS_PER_NAME * draws.shape[1] or not variances.min() > 0:
        return None
    return _StudentT(draws.mean(axis=0), axes * np.sqrt(variances), (axes / np.sqrt(variances)).T)


def _independence_move(
    positions: np.ndarray, current: np.ndarray, log_density: LogDensity, source: _StudentT, rng: np.random.Generator
) -> np.ndarray:
    """Offer each walker a draw from `source`, in place. Gives which moved."""
    proposals = source.draw(len(positions), rng)
    proposed = log_density(proposals)
    log_ratios = proposed - source.log_kernel(proposals) - current + source.log_kernel(positions)
    accepted = log_ratios > -rng.standard_exponential(len(positions))
    positions[accepted], current[accepted] = proposals[accepted], proposed[accepted]
    return accepted


def _ensemble_move(
    positions: np.ndarray, current: np.ndarray, log_density: LogDensity, rng: np.random.Generator
) -> np.ndarray:
    """Move a random half of the walkers by the other half, and then that one, in place. Gives which moved."""
    count, dimension = positions.shape
    order, kind, half = rng.permutation(count), rng.random(), count // 2
    thresholds = current - rng.standard_exponential(count)
    if kind < _STRETCH_SHARE:
        factors = ((_STRETCH_LIMIT - 1) * rng.random((count, 1)) + 1) ** 2 / _STRETCH_LIMIT
        thresholds -= (dimension - 1) * np.log(factors[:, 0])
    else:
        share, sd = _SHORT_STEP if kind < _STRETCH_SHARE + _SHORT_SHARE else _FULL_STEP
        factors = share * 2.38 / (2 * dimension) ** 0.5 * rng.normal(1, sd, (count, 1))
    accepted = np.zeros(count, dtype=bool)
    for moving, others in ((order[:half], order[half:]), (order[half:], order[:half])):
        first, offset = (rng.random((2, len(moving))) * [[len(others)], [len(others) - 1]]).astype(int)
        here, there = positions[moving], positions[others[first]]
        if kind < _STRETCH_SHARE:
            proposals = there + factors[moving] * (here - there)
        else:  # counting back from the first, round the end if need be, gives any other with equal chance
            proposals = here + factors[moving] * (there - positions[others[first - 1 - offset]])
        proposed = log_density(proposals)
        is_accepted = accepted[moving] = proposed > thresholds[moving]
        moved = moving[is_accepted]
        positions[moved], current[moved] = proposals[is_accepted], proposed[is_accepted]
    return accepted
