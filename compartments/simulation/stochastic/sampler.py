"""Drives the stochastic kernel through a chunk of runs, and says why a run had to stop."""

from dataclasses import dataclass

import numba
import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.errors import SimulationError, listed
from compartments.simulation.measures import require_one_condition
from compartments.simulation.native.kernel_cache import Kernel, compile_once
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.initial import whole_starts
from compartments.simulation.stochastic.reactions import peak_function, reaction_network
from compartments.simulation.stochastic.recording import Recorder
from compartments.simulation.stochastic.stepping import advance
from compartments.simulation.stochastic.workspace import STREAM, Chunk, RunState, StopPlan, new_run_state
from compartments.simulation.tolerances import instant
from compartments.structure.system import System

# The fewest events for which each method leaps. A leap costs about as much as 50.
LEAP_THRESHOLD = {"exact": np.inf, "tau": 10.0, "auto": 200.0}
# Work, in rough nanoseconds: between looks at Ctrl-C, before looking ahead in an exact run, and at most in a run.
_SLICE, _LOOK_AHEAD_AFTER, MAX_WORK = 2e7, 2e8, 2e11


@dataclass(frozen=True, eq=False)
class PathSampler:
    """All that decides a run but its seed. It pickles."""

    system: System
    method: str
    state: np.ndarray
    plan: StopPlan
    recorder: Recorder

    def sample(self, seeds: np.ndarray, halt: np.ndarray) -> list[np.ndarray]:
        """Each output and then the number of events, for each row of `seeds`. It gives nothing once `halt` is set."""
        recorder, runs, run = self.recorder, len(seeds), self._new_run()
        starts = whole_starts(self.system, self.state, (seeds[:, STREAM:] >> np.uint64(32)) / 2.0**32)
        terms = recorder.terms(reaction_network(self.system.structure).layout)
        chunk = Chunk(
            runs=runs,
            stops=len(self.plan.stops),
            times=len(recorder.times),
            columns=recorder.columns,
            terms=terms.shape[1],
            places=terms[0],
            term_columns=terms[1],
            starts=np.ascontiguousarray(starts),
            streams=seeds[:, :STREAM].copy(),
            record=np.zeros((runs, len(recorder.times), recorder.columns)),
            peaks=np.zeros((runs, len(recorder.peaked), 2)),
            events=np.zeros(runs),
        )
        # Copies, since an executor may hand over arrays that are read-only, which numba takes for another type.
        plan = StopPlan(*map(np.array, self.plan))
        arguments = run, plan, chunk, _SLICE
        compiled = compile_once(advance, tuple(map(numba.typeof, arguments)), "the stochastic solver")
        looked_ahead_in = -1
        while run.cursor[at.ROW] < runs:
            if halt[0]:
                return []
            compiled(*arguments)
            self._check(run)
            row, under_way = int(run.cursor[at.ROW]), run.cursor[at.STOP] > 0
            if (
                self.method == "exact"
                and under_way
                and run.progress[at.WORK] > _LOOK_AHEAD_AFTER
                and row != looked_ahead_in
            ):
                looked_ahead_in = row
                self._look_ahead(compiled, run, plan, chunk)
        return [*recorder.read(chunk.record, chunk.peaks), chunk.events]

    def _new_run(self) -> RunState:
        structure, peaked = self.system.structure, self.recorder.peaked
        network = reaction_network(structure)
        tracker, size = peak_function(structure, peaked) if peaked or structure.triggers else (None, network.size)
        memory, layout = np.zeros(size), network.layout
        code = np.array([*network.addresses, tracker.address("peak") if tracker else 0, memory.ctypes.data], np.int64)
        memory[layout.values : layout.scratch] = self.recorder.values
        run = new_run_state(memory, layout, slice(network.size, network.size + len(peaked)), code, network.ends)
        run.cursor[at.VARIES] = network.varies
        run.progress[at.INSTANT] = instant(self.plan.stops[0], self.plan.stops[-1])
        run.progress[at.EVENT_WORK], run.progress[at.LEAP_THRESHOLD] = network.event_work, LEAP_THRESHOLD[self.method]
        return run

    def _look_ahead(self, compiled: Kernel, run: RunState, plan: StopPlan, chunk: Chunk) -> None:
        """Leap ahead with a copy of the current run, to refuse at once what would be refused after minutes."""
        ahead = self._new_run()
        for name in ("memory", "progress", "cursor", "stream"):
            getattr(ahead, name)[:] = getattr(run, name)
        ahead.progress[at.LEAP_THRESHOLD] = LEAP_THRESHOLD["auto"]
        unkept = plan._replace(reported=np.full_like(plan.reported, -1))
        arguments = ahead, unkept, chunk._replace(runs=int(run.cursor[at.ROW]) + 1), _LOOK_AHEAD_AFTER / 4
        compiled(*arguments)
        if ahead.cursor[at.STATUS] == at.TOO_MANY:
            self._check(ahead)
        if ahead.progress[at.EVENTS] * ahead.progress[at.EVENT_WORK] > 2 * MAX_WORK:
            raise self._error(
                f"An exact run would take about {ahead.progress[at.EVENTS]:.0e} events to reach time "
                f'{ahead.progress[at.TIME]:.6g}, which is too many. Use method="auto", which leaps where numbers are '
                "large, or simulate a shorter time."
            )

    def _check(self, run: RunState) -> None:
        structure, when = self.system.structure, run.progress[at.TIME]
        if run.cursor[at.STATUS] == at.NOT_FINITE:
            require_one_condition(structure, run.counters[len(structure.transfers) + len(structure.pulses) :], when)
            raise self._error(
                f"{self._flows(~(np.abs(run.rate) < LARGEST / len(run.rate)))} has no finite value at time "
                f"{when:.6g} of a run. Look for a division by an empty compartment, or the logarithm or root of a "
                "negative number."
            )
        if run.cursor[at.STATUS] == at.TOO_MANY:
            raise self._error(
                f"{structure.compartments[np.argmax(run.state[:-1])]} passes 9e15 near time {when:.6g}, which is more "
                "than can be counted one by one. Check the flows into it, measure it in a larger unit, "
                "or simulate a shorter time."
            )
        if run.progress[at.WORK] > MAX_WORK:
            rates = np.maximum(np.abs(run.rate), np.abs(run.high)) * run.critical
            fix = 'use method="auto"' if self.method == "exact" else "merge a very brief stage into the next"
            raise self._error(
                f"A run had reached only time {when:.6g} after {run.progress[at.EVENTS]:.0e} events, and was stopped. "
                f"Check the rate of {self._flows(rates == rates.max())}, {fix}, or simulate a shorter time."
            )

    def _flows(self, chosen: np.ndarray) -> str:
        transfers = self.system.structure.transfers
        return listed(dict.fromkeys(transfers[j].flow.label for j in np.flatnonzero(chosen)), 4) or "A flow"

    def _error(self, reason: str) -> SimulationError:
        # Runs fail for what happens in them, so the rest would be a biased sample.
        return SimulationError(f"Model {self.system.name!r} could not be run stochastically. {reason}")
