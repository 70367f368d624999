"""emcee's ensemble sampler (Foreman-Mackey et al. 2013), with half of the walkers in each call to the solver."""

import numpy as np

from compartments.fitting.samplers.chains import Chains, LogDensity, Steps, Task, record


def run(task: Task) -> Chains:
    return record(task, _steps)


def _steps(task: Task, log_density: LogDensity) -> Steps:
    import emcee

    stopped: list[BaseException] = []

    def density(points: np.ndarray) -> np.ndarray:
        try:
            return log_density(points)
        except KeyboardInterrupt as interrupt:  # emcee would print a traceback
            stopped.append(interrupt)
            return np.full(len(points), -np.inf)

    count, size = task.starts.shape
    # Differential evolution mixes several times faster than the stretch move. Its shorter steps serve curved ridges.
    length = 2.38 / np.sqrt(2 * size)
    moves = [
        (emcee.moves.DEMove(gamma0=length, sigma=0.1), 0.7),
        (emcee.moves.DEMove(gamma0=0.3 * length, sigma=0.3), 0.15),
        (emcee.moves.StretchMove(), 0.15),
    ]
    sampler = emcee.EnsembleSampler(count, size, density, moves=moves, vectorize=True)
    state = emcee.State(task.starts, random_state=np.random.RandomState(task.rng.integers(2**32)).get_state())
    for now in sampler.sample(state, iterations=task.warmup + task.draws, store=False, skip_initial_state_check=True):
        if stopped:
            raise stopped[0]
        yield now.coords, now.log_prob
