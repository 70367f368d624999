"""Runs of a model in whole individuals."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from compartments.errors import ModelError, SimulationError
from compartments.simulation.ensemble import Ensemble
from compartments.simulation.outputs import output_of, requested
from compartments.simulation.parallel import run_chunks
from compartments.simulation.settings import output_times, require_memory_for_runs
from compartments.simulation.stochastic.initial import checked_start
from compartments.simulation.stochastic.reactions import peak_function, reaction_network
from compartments.simulation.stochastic.recording import Recorder
from compartments.simulation.stochastic.sampler import LEAP_THRESHOLD, PathSampler
from compartments.simulation.stochastic.stop_times import plan_stops
from compartments.simulation.stochastic.workspace import STREAM
from compartments.structure.argument_types import Quantities, Seed, Times
from compartments.structure.arguments import generator, whole
from compartments.structure.features import Feature
from compartments.structure.quantities import Count, Extreme, Output
from compartments.structure.system import System

_CHUNK = 2_000_000  # numbers recorded at once


def simulate_stochastic(
    system: System,
    times: Times,
    *,
    runs: int = 1,
    seed: Seed = None,
    method: str = "auto",
    outputs: Quantities | None = None,
    start: float = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Runs of the Markov chain in which each flow moves one individual at a time."""
    system.require_support("A stochastic run", Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.TRIGGERS)
    grid, count, rng = output_times(times, start), whole(runs, "runs", 1), generator(seed)
    grid.flags.writeable = False
    if not isinstance(method, str) or method not in LEAP_THRESHOLD:
        raise ModelError(f'There is no method {method!r}. Use "exact" (Gillespie), "tau" (tau-leaping) or "auto".')
    recorder = Recorder(
        system, [output_of(system, quantity) for quantity in requested(system, outputs)], grid, float(start)
    )
    width = STREAM + len(system.structure.populations)  # a word more for each population, to round its start
    _require_memory(recorder, count, width)
    network = reaction_network(system.structure)
    system.require_values("Simulating", given=network.unread)
    plan = plan_stops(system, network.next_stop, recorder.values, grid, float(start))
    sampler = PathSampler(system, method, checked_start(system), plan, recorder)
    # A row for each run, so that a run depends neither on its chunk nor on how many follow it.
    seeds = rng.integers(2**64, size=(count, width), dtype=np.uint64)
    arrays, events = _sample(sampler, seeds, executor, progress)
    more = _Replay(sampler, seeds, events, arrays) if outputs is None else None
    return Ensemble(system, grid, list(zip(recorder.outputs, arrays, strict=True)), {}, more=more)


def _require_memory(recorder: Recorder, runs: int, besides: int = 0) -> None:
    kept = sum(1 if isinstance(output, Extreme) else len(recorder.times) for output in recorder.outputs)
    require_memory_for_runs(runs, len(recorder.times), besides + kept)


def _sample(
    sampler: PathSampler, seeds: np.ndarray, executor: Executor | None, progress: bool | None
) -> tuple[list[np.ndarray], np.ndarray]:
    recorder, runs = sampler.recorder, len(seeds)
    if recorder.peaked or sampler.system.structure.triggers:  # here, so that no two threads compile it
        peak_function(sampler.system.structure, recorder.peaked)
    arrays = [np.empty(runs if isinstance(o, Extreme) else (runs, len(recorder.times))) for o in recorder.outputs]
    events = np.empty(runs)

    def store(first: int, last: int, parts: list[np.ndarray]) -> None:
        for array, part in zip((*arrays, events), parts, strict=True):
            array[first:last] = part

    most = _CHUNK // (len(recorder.times) * recorder.columns + len(sampler.state))
    run_chunks(sampler.sample, seeds, store, executor=executor, progress=progress, least=1, most=most)
    return arrays, events


@dataclass(frozen=True, eq=False)
class _Replay:
    """Gives an output that was not kept: from the states, or else by repeating the same runs."""

    sampler: PathSampler
    seeds: np.ndarray
    events: np.ndarray
    states: Sequence[np.ndarray]

    def __call__(self, output: Output) -> np.ndarray:
        old = self.sampler.recorder
        if not isinstance(output, Count | Extreme) and not old.reads_measures(output):
            return old.from_states(output, dict(enumerate(self.states)), len(self.seeds))
        recorder = Recorder(old.system, [output], old.times, old.start)
        _require_memory(recorder, len(self.seeds))
        arrays, events = _sample(replace(self.sampler, recorder=recorder), self.seeds, None, None)
        if not np.array_equal(events, self.events):
            raise SimulationError(
                f"{output.label} was not kept, and this computer does not repeat the runs exactly, as they were made "
                "on another or by another version. Run them again with it in outputs=."
            )
        return arrays[0]
