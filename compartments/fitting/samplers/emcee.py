"""emcee's ensemble sampler (Foreman-Mackey et al. 2013), with half of the walkers in each call to the solver."""

import numpy as np

from compartments.fitting.samplers.chains import Chains, Iterations, LogDensity, SamplerInput, run_in_lockstep


def run_emcee(given: SamplerInput) -> Chains:
    """Sample with a walker for each chain."""
    return run_in_lockstep(given, _iterate)


def _iterate(given: SamplerInput, log_density: LogDensity) -> Iterations:
    import emcee

    class Sampler(emcee.EnsembleSampler):
        def compute_log_prob(self, coords: np.ndarray) -> tuple[np.ndarray, None]:
            """emcee's own method checks each walker's result in Python, which takes longer than the solves."""
            return log_density(coords), None

    walkers, dimension = given.starts.shape
    # Differential evolution (ter Braak 2006) mixes several times faster than the stretch move (Goodman and Weare
    # 2010). gamma is its best step for a normal target, and the shorter steps serve curved ridges.
    gamma = 2.38 / np.sqrt(2 * dimension)
    moves = [
        (emcee.moves.DEMove(gamma0=gamma, sigma=0.1), 0.7),
        (emcee.moves.DEMove(gamma0=0.3 * gamma, sigma=0.3), 0.15),
        (emcee.moves.StretchMove(), 0.15),
    ]
    sampler = Sampler(walkers, dimension, log_density, moves=moves)
    start = emcee.State(given.starts, random_state=np.random.RandomState(given.rng.integers(2**32)).get_state())
    iterations = given.warmup + given.draws
    for state in sampler.sample(start, iterations=iterations, store=False, skip_initial_state_check=True):
        yield state.coords, state.log_prob
