"""Some runs of one model from their random words: the kernel's driver, and its reasons for giving up."""

from dataclasses import dataclass

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.errors import SimulationError, listed
from compartments.simulation.settings import instant
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.initial import whole_starts
from compartments.simulation.stochastic.loading import compiled_advance
from compartments.simulation.stochastic.reactions import network_of, watcher_of
from compartments.simulation.stochastic.reports import Report
from compartments.simulation.stochastic.stepping import STREAM, Chunk
from compartments.simulation.stochastic.stop_times import Course
from compartments.simulation.stochastic.workspace import Space, new_space
from compartments.structure.system import System

# The fewest events for which each method leaps. A leap costs about as much as 50.
WORTH = {"exact": np.inf, "tau": 10.0, "auto": 200.0}
# Work, in rough nanoseconds: between looks at Ctrl-C, before an exact run's future is scouted, and at most in a run.
_SLICE, _SCOUT_AFTER, MOST_WORK = 2e7, 2e8, 2e11


@dataclass(frozen=True, eq=False)
class Sampler:
    """All that decides a run but its random words. It pickles."""

    system: System
    method: str
    state: np.ndarray
    course: Course
    report: Report

    def sample(self, words: np.ndarray, halt: np.ndarray) -> tuple[list[np.ndarray], np.ndarray] | None:
        """Each output and the number of events, for each row of `words`. It gives up with None once `halt` is set."""
        report, runs, s = self.report, len(words), self._space()
        starts = whole_starts(self.system, self.state, (words[:, STREAM:] >> np.uint64(32)) / 2.0**32)
        terms = report.terms(network_of(self.system.structure).layout)
        sizes = runs, len(self.course.stops), len(report.times), report.columns, terms.shape[1]
        kept = np.zeros((runs, *sizes[2:4])), np.zeros((runs, len(report.watched), 2)), np.zeros(runs)
        chunk = Chunk(*sizes, terms[0], terms[1], np.ascontiguousarray(starts), words[:, :STREAM].copy(), *kept)
        # Copies, since an executor may hand over arrays that are read-only, which numba takes for another type.
        course = Course(*map(np.array, self.course))
        arguments = s, course, chunk, _SLICE
        advance, scouted = compiled_advance(arguments), -1
        while s.cursor[at.ROW] < runs:
            if halt[0]:
                return None
            advance(*arguments)
            self._check(s)
            row, under_way = int(s.cursor[at.ROW]), s.cursor[at.STOP] > 0
            if self.method == "exact" and under_way and s.meter[at.WORK] > _SCOUT_AFTER and row != scouted:
                scouted = row
                self._scout(s, course, chunk)
        return report.read(chunk.record, chunk.peaks), chunk.events

    def _space(self) -> Space:
        structure, watched = self.system.structure, self.report.watched
        network = network_of(structure)
        watcher, size = watcher_of(structure, watched) if watched else (None, network.size)
        memory, layout = np.zeros(size), network.layout
        code = np.array([*network.addresses, watcher.address("watch") if watcher else 0, memory.ctypes.data], np.int64)
        memory[layout.values : layout.spare] = self.report.values
        s = new_space(memory, layout, slice(network.size, network.size + len(watched)), code, network.ends)
        s.cursor[at.VARIES] = network.varies
        s.meter[at.INSTANT] = instant(self.course.stops[0], self.course.stops[-1])
        s.meter[at.EVENT_WORK], s.meter[at.WORTH] = network.event_work, WORTH[self.method]
        return s

    def _scout(self, s: Space, course: Course, chunk: Chunk) -> None:
        """Leap ahead with a copy of the run in hand, so as to refuse at once what would be refused after minutes."""
        scout = self._space()
        for name in ("memory", "meter", "cursor", "stream"):
            getattr(scout, name)[:] = getattr(s, name)
        scout.meter[at.WORTH] = WORTH["auto"]
        unkept = course._replace(reported=np.full_like(course.reported, -1))
        arguments = scout, unkept, chunk._replace(runs=int(s.cursor[at.ROW]) + 1), _SCOUT_AFTER / 4
        compiled_advance(arguments)(*arguments)
        if scout.cursor[at.STATUS] == at.TOO_MANY:
            self._check(scout)
        if scout.meter[at.EVENTS] * scout.meter[at.EVENT_WORK] > 2 * MOST_WORK:
            raise self._error(
                f"An exact run would take about {scout.meter[at.EVENTS]:.0e} events to reach time "
                f'{scout.meter[at.TIME]:.6g}, which is too many. Use method="auto", which leaps where numbers are '
                "large, or simulate a shorter time."
            )

    def _check(self, s: Space) -> None:
        structure, when = self.system.structure, s.meter[at.TIME]
        if s.cursor[at.STATUS] == at.NOT_FINITE:
            raise self._error(
                f"{self._flows(~(np.abs(s.rate) < LARGEST / len(s.rate)))} has no finite value at time {when:.6g} of "
                "a run. Look for a division by an empty compartment, or the logarithm or root of a negative number."
            )
        if s.cursor[at.STATUS] == at.TOO_MANY:
            raise self._error(
                f"{structure.compartments[np.argmax(s.state[:-1])]} passes 9e15 near time {when:.6g}, which is more "
                "than can be counted one by one. Check the flows into it, measure it in a larger unit, "
                "or simulate a shorter time."
            )
        if s.meter[at.WORK] > MOST_WORK:
            rates = np.maximum(np.abs(s.rate), np.abs(s.high)) * s.single
            mend = 'use method="auto"' if self.method == "exact" else "merge a very brief stage into the next"
            raise self._error(
                f"A run had reached only time {when:.6g} after {s.meter[at.EVENTS]:.0e} events, and was stopped. "
                f"Check the rate of {self._flows(rates == rates.max())}, {mend}, or simulate a shorter time."
            )

    def _flows(self, chosen: np.ndarray) -> str:
        transfers = self.system.structure.transfers
        return listed(dict.fromkeys(transfers[j].flow.label for j in np.flatnonzero(chosen)), 4) or "A flow"

    def _error(self, reason: str) -> SimulationError:
        # Runs fail for what happens in them, so the rest would be a biased sample.
        return SimulationError(f"Model {self.system.name!r} could not be run stochastically. {reason}")
