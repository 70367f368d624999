"""simulate_stochastic: runs of a model in whole individuals."""

import pickle
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from compartments.errors import ModelError, SimulationError
from compartments.simulation.ensemble import Ensemble
from compartments.simulation.outputs import compartment_levels, output_of, several
from compartments.simulation.parallel import run_chunks
from compartments.simulation.settings import output_times, require_memory
from compartments.simulation.stochastic.initial import checked_start
from compartments.simulation.stochastic.reactions import network_of, watcher_of
from compartments.simulation.stochastic.reports import Report
from compartments.simulation.stochastic.sampler import WORTH, Sampler
from compartments.simulation.stochastic.stepping import STREAM
from compartments.simulation.stochastic.stop_times import plan_course
from compartments.structure.arguments import generator, whole
from compartments.structure.quantities import Count, Extreme, Output
from compartments.structure.system import System

_CHUNK = 2_000_000  # numbers recorded at once


def simulate_stochastic(
    system: System,
    times: Any,
    *,
    runs: int = 1,
    seed: Any = None,
    method: str = "auto",
    outputs: Any = None,
    start: float = 0,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Runs of the Markov chain in which each flow moves one individual at a time."""
    grid, count, rng = output_times(times, start), whole(runs, "runs", 1), generator(seed)
    grid.flags.writeable = False
    if not isinstance(method, str) or method not in WORTH:
        raise ModelError(f'There is no method {method!r}. Use "exact" (Gillespie), "tau" (tau-leaping) or "auto".')
    wanted: list[Any] = compartment_levels(system) if outputs is None else several(outputs)
    if not wanted:
        raise ModelError('outputs= is empty. Name a quantity, such as outputs=["I"], or leave it out.')
    report = Report(system, [output_of(system, quantity) for quantity in wanted], grid, float(start))
    width = STREAM + len(system.structure.populations)  # a word more for each population, to round its start
    _require_memory(report, count, width)
    network = network_of(system.structure)
    system.require_values("Simulating", given=network.unread)
    course = plan_course(system, network.next_stop, report.values, grid, float(start))
    sampler = Sampler(system, method, checked_start(system), course, report)
    # A row for each run, so that a run depends neither on its chunk nor on how many follow it.
    words = rng.integers(2**64, size=(count, width), dtype=np.uint64)
    arrays, events = _sample(sampler, words, executor, progress)
    more = _Replay(sampler, words, events, arrays) if outputs is None else None
    return Ensemble(system, grid, list(zip(report.outputs, arrays, strict=True)), {}, more=more)


def _require_memory(report: Report, runs: int, besides: int = 0) -> None:
    require_memory(
        runs * (besides + sum(1 if isinstance(output, Extreme) else len(report.times) for output in report.outputs)),
        f"The result of {runs:,} runs at {len(report.times):,} times",
        "Ask for fewer runs or times, or keep only what you need with outputs=.",
    )


def _sample(
    sampler: Sampler, words: np.ndarray, executor: Executor | None, progress: bool | None
) -> tuple[list[np.ndarray], np.ndarray]:
    report, runs = sampler.report, len(words)
    if report.watched:  # here, so that no two threads compile it
        watcher_of(sampler.system.structure, report.watched)
    arrays = [np.empty(runs if isinstance(o, Extreme) else (runs, len(report.times))) for o in report.outputs]
    events = np.empty(runs)

    def store(first: int, last: int, result: tuple[list[np.ndarray], np.ndarray]) -> None:
        for array, part in zip((*arrays, events), (*result[0], result[1]), strict=True):
            array[first:last] = part

    work = sampler.sample if executor is None else partial(_sample_packed, pickle.dumps(sampler))
    run_chunks(
        runs,
        lambda first, last: partial(work, words[first:last]),
        store,
        executor=executor,
        progress=progress,
        least=1,
        most=_CHUNK // (len(report.times) * report.columns + len(sampler.state)),
    )
    return arrays, events


_unpack = lru_cache(maxsize=2)(pickle.loads)  # so that a worker compiles the model once for all its chunks


def _sample_packed(sampler: bytes, words: np.ndarray, halt: np.ndarray) -> Any:
    return _unpack(sampler).sample(words, halt)


@dataclass(frozen=True, eq=False)
class _Replay:
    """Gives an output that was not kept: from the states, or else by going through the very same runs again."""

    sampler: Sampler
    words: np.ndarray
    events: np.ndarray
    states: Sequence[np.ndarray]

    def __call__(self, output: Output) -> np.ndarray:
        old = self.sampler.report
        if not isinstance(output, Count | Extreme):
            return old.from_states(output, dict(enumerate(self.states)), len(self.words))
        report = Report(old.system, [output], old.times, old.start)
        _require_memory(report, len(self.words))
        arrays, events = _sample(replace(self.sampler, report=report), self.words, None, None)
        if not np.array_equal(events, self.events):
            raise SimulationError(
                f"{output.label} was not kept, and this computer does not repeat the runs exactly, as they were made "
                "on another or by another version. Run them again with it in outputs=."
            )
        return arrays[0]
