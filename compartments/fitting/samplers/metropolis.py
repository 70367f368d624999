"""Adaptive random-walk Metropolis (Haario et al. 2001), with all chains in each call to the solver.

The proposal is tuned during warm-up only, so the draws come from a true Markov chain.
"""

import numpy as np

from compartments.fitting.samplers.chains import Chains, Iterations, LogDensity, SamplerInput, run_in_lockstep

_WINDOW_ENDS = (0.05, 0.1, 0.2, 0.35, 0.55, 0.85)  # shares of the warm-up at which the covariance is estimated anew
_STEP_JITTER = 0.4  # the sd of the log of a step's length: varied steps cope with a posterior that is narrow in places


def run_metropolis(given: SamplerInput) -> Chains:
    """Sample with one proposal distribution, learnt from all the chains."""
    return run_in_lockstep(given, _iterate)


def _iterate(given: SamplerInput, log_density: LogDensity) -> Iterations:
    rng, factor, positions = given.rng, given.covariance_factor, given.starts.copy()
    count, dimension = positions.shape
    current = log_density(positions)
    # The best step size and acceptance rate for a normal target (Gelman, Roberts and Gilks 1996).
    step_size, target_acceptance = 2.38 / np.sqrt(dimension), 0.234 + 0.2 / dimension
    window_ends = {int(share * given.warmup) for share in _WINDOW_ENDS}
    window: list[np.ndarray] = []
    for iteration in range(given.warmup + given.draws):
        steps = rng.standard_normal((count, dimension)) @ factor.T
        proposals = positions + steps * (step_size * np.exp(_STEP_JITTER * rng.standard_normal((count, 1))))
        proposed = log_density(proposals)
        log_acceptance_ratio, log_uniform = proposed - current, -rng.standard_exponential(count)
        accepted = log_uniform < log_acceptance_ratio
        positions, current = np.where(accepted[:, None], proposals, positions), np.where(accepted, proposed, current)
        if iteration < given.warmup:
            window.append(positions)
            step_size *= np.exp((accepted.mean() - target_acceptance) / np.sqrt(4 + len(window)))  # Robbins-Monro
            if iteration in window_ends and len(window) * count > 20 * dimension:
                factor, window = _updated_factor(factor, np.concatenate(window)), []
        yield positions, current


def _updated_factor(factor: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """A factor of the draws' covariance, shrunk a little towards the last one so that no direction is lost."""
    whitened = np.linalg.solve(factor, (draws - draws.mean(axis=0)).T)
    weight = 5 * len(factor)
    return factor @ np.linalg.cholesky((whitened @ whitened.T + weight * np.eye(len(factor))) / (len(draws) + weight))
