"""The loop over runs and stops. It can be left after any iteration and resumed, with the same result."""

import numpy as np

from compartments.simulation.native.simd import inlined, jitted
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.gillespie import fire, take_all_events, track_peaks
from compartments.simulation.stochastic.random_variates import binomial, uniform
from compartments.simulation.stochastic.tau_leaping import leap, leap_length
from compartments.simulation.stochastic.workspace import (
    MAX_INDIVIDUALS,
    STREAM,
    Chunk,
    RunState,
    StopPlan,
    call,
    pointers,
)

_BURST = 256  # single events between looks at whether to leap


def advance(run: RunState, plan: StopPlan, chunk: Chunk, allowed: float) -> None:
    """Go on until every run is done, or one fails, or `allowed` work is spent. It is the one entry from Python."""
    _advance(pointers(run), pointers(plan), pointers(chunk), allowed)


@inlined
def _advance(run: RunState, plan: StopPlan, chunk: Chunk, allowed: float) -> None:
    while run.cursor[at.ROW] < chunk.runs and allowed > 0 and run.cursor[at.STATUS] == at.OK:
        row, stop = run.cursor[at.ROW], run.cursor[at.STOP]
        if stop == 0:
            _begin(run, plan, chunk, row)
        t, end, spent = run.progress[at.TIME], plan.stops[stop], run.progress[at.WORK]
        run.progress[at.WORK] += 4 * run.progress[at.EVENT_WORK]
        if t < end:
            length = leap_length(run, t, end) if run.progress[at.LEAP_THRESHOLD] < np.inf else 0.0
            if length > 0:
                t = leap(run, t, length, end if length == end - t else min(t + length, end))
            else:
                t = take_all_events(run, t, end, _BURST)
            run.progress[at.TIME] = t
            for i in range(run.compartments):
                if not run.state[i] < MAX_INDIVIDUALS:
                    run.cursor[at.STATUS] = at.TOO_MANY
        if t >= end and run.cursor[at.STATUS] == at.OK:
            _arrive(run, plan, stop)
            _record(run, chunk, row, plan.reported[stop])
            run.cursor[at.STOP] = stop + 1
            if stop + 1 == chunk.stops:
                run.cursor[at.ROW], run.cursor[at.STOP] = row + 1, 0
        allowed -= run.progress[at.WORK] - spent


@jitted
def _begin(run: RunState, plan: StopPlan, chunk: Chunk, row: int) -> None:
    """Set up the run `row`."""
    for i in range(run.compartments):
        run.state[i] = chunk.starts[row * run.compartments + i]
    for j in range(run.transfers + run.pulses):
        run.counters[j] = 0.0
    for k in range(STREAM):
        run.stream[k] = chunk.streams[row * STREAM + k]
    for k in range(run.peaked):
        run.peak[k] = -np.inf
    run.progress[at.TIME], run.progress[at.WINDOW] = plan.stops[0], plan.stops[chunk.stops - 1] - plan.stops[0]
    run.progress[at.WORK] = run.progress[at.EVENTS] = 0.0
    run.memory[at.CLOCK] = np.nan  # so that what holds still is worked out afresh


@jitted
def _record(run: RunState, chunk: Chunk, row: int, time: int) -> None:
    """Write the outputs at this position among the output times, if it is not -1."""
    if time >= 0:
        first = (row * chunk.times + time) * chunk.columns
        for k in range(chunk.terms):
            chunk.record[first + chunk.term_columns[k]] += run.memory[chunk.places[k]]
        for k in range(run.peaked):
            first = 2 * (row * run.peaked + k)
            chunk.peaks[first], chunk.peaks[first + 1] = run.peak[k], run.peak_time[k]
        chunk.events[row] = run.progress[at.EVENTS]


@jitted
def _arrive(run: RunState, plan: StopPlan, stop: int) -> None:
    """Apply the pulses at a stop, and move the clock past it."""
    t, has_peaks = plan.stops[stop], run.code[at.PEAK] != 0
    if has_peaks and stop > 0:
        track_peaks(run, t)
    for k in range(plan.pulses_before[stop], plan.pulses_before[stop + 1]):
        j, amount = plan.pulse_rows[k], plan.pulse_amounts[k]
        available = run.state[run.source[j]]
        if plan.pulse_is_number[k]:  # a part of an individual is the chance of one more
            fire(run, j, min(np.floor(amount + uniform(run.stream)), available))
        else:
            fire(run, j, binomial(run.stream, available, amount))
    if run.memory[at.CLOCK] != plan.clocks[stop]:
        run.memory[at.CLOCK] = plan.clocks[stop]
        call(run, at.CONSTANTS)
    if has_peaks:
        track_peaks(run, t)
