"""The loop over runs and stops. It can be left at any turn and taken up again, with the same result."""

from typing import Any, NamedTuple

import numpy as np

from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.gillespie import move, take_all_events, watch
from compartments.simulation.stochastic.initial import MOST_INDIVIDUALS
from compartments.simulation.stochastic.random_variates import binomial
from compartments.simulation.stochastic.stop_times import Course
from compartments.simulation.stochastic.tau_leaping import leap, leap_length
from compartments.simulation.stochastic.workspace import Space, call, inlined, kernel

STREAM = 4  # the words of a run's generator
_BURST = 256  # single events between looks at whether to leap


class Chunk(NamedTuple):
    """Some runs: how they start, and what is kept of them. The kernels see each array as a flat pointer."""

    runs: int
    stops: int
    times: int
    columns: int
    terms: int
    places: Any  # each term adds this place in Space.memory
    term_columns: Any  # to this column of the record
    starts: Any  # runs by compartments
    streams: Any  # runs by STREAM
    record: Any  # runs by times by columns
    peaks: Any  # runs by peaks by (height, time)
    events: Any  # how many each run had


@inlined
def advance(s: Space, course: Course, chunk: Chunk, allowed: float) -> None:
    """Go on until every run is done, or one fails, or `allowed` work is spent."""
    while s.cursor[at.ROW] < chunk.runs and allowed > 0 and s.cursor[at.STATUS] == at.FINE:
        row, stop = s.cursor[at.ROW], s.cursor[at.STOP]
        if stop == 0:
            _begin(s, course, chunk, row)
        t, end, spent = s.meter[at.TIME], course.stops[stop], s.meter[at.WORK]
        s.meter[at.WORK] += 4 * s.meter[at.EVENT_WORK]
        if t < end:
            length = leap_length(s, t, end) if s.meter[at.WORTH] < np.inf else 0.0
            if length > 0:
                t = leap(s, t, length, end if length == end - t else min(t + length, end))
            else:
                t = take_all_events(s, t, end, _BURST)
            s.meter[at.TIME] = t
            for i in range(s.compartments):
                if not s.state[i] < MOST_INDIVIDUALS:
                    s.cursor[at.STATUS] = at.TOO_MANY
        if t >= end and s.cursor[at.STATUS] == at.FINE:
            _arrive(s, course, stop)
            _keep(s, chunk, row, course.reported[stop])
            s.cursor[at.STOP] = stop + 1
            if stop + 1 == chunk.stops:
                s.cursor[at.ROW], s.cursor[at.STOP] = row + 1, 0
        allowed -= s.meter[at.WORK] - spent


@kernel
def _begin(s: Space, course: Course, chunk: Chunk, row: int) -> None:
    for i in range(s.compartments):
        s.state[i] = chunk.starts[row * s.compartments + i]
    for j in range(s.transfers + s.pulses):
        s.tally[j] = 0.0
    for k in range(STREAM):
        s.stream[k] = chunk.streams[row * STREAM + k]
    for k in range(s.watched):
        s.peak[k] = -np.inf
    s.meter[at.TIME], s.meter[at.WINDOW] = course.stops[0], course.stops[chunk.stops - 1] - course.stops[0]
    s.meter[at.WORK] = s.meter[at.EVENTS] = 0.0
    s.memory[at.CLOCK] = np.nan  # so that what holds still is worked out afresh


@kernel
def _keep(s: Space, chunk: Chunk, row: int, time: int) -> None:
    if time >= 0:
        first = (row * chunk.times + time) * chunk.columns
        for k in range(chunk.terms):
            chunk.record[first + chunk.term_columns[k]] += s.memory[chunk.places[k]]
        for k in range(s.watched):
            first = 2 * (row * s.watched + k)
            chunk.peaks[first], chunk.peaks[first + 1] = s.peak[k], s.peak_time[k]
        chunk.events[row] = s.meter[at.EVENTS]


@kernel
def _arrive(s: Space, course: Course, stop: int) -> None:
    t, watching = course.stops[stop], s.code[at.WATCH] != 0
    if watching and stop > 0:
        watch(s, t)
    for k in range(course.pulses_before[stop], course.pulses_before[stop + 1]):
        j = course.pulse_rows[k]
        move(s, j, binomial(s.stream, s.state[s.source[j]], course.pulse_fractions[k]))
    if s.memory[at.CLOCK] != course.clocks[stop]:
        s.memory[at.CLOCK] = course.clocks[stop]
        call(s, at.SETTLE)
    if watching:
        watch(s, t)
