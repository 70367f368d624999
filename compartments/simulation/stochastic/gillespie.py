"""Events one by one: the direct method of Gillespie (1977), and thinning where rates change with time."""

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native.simd import inlined, jitted
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.random_variates import exponential, uniform
from compartments.simulation.stochastic.workspace import RunState, call

_LINEAR_SEARCH = 24  # transfers, above which the search for an event starts by bisection
# A window of time is as long as leaves about this many proposals that its bounds alone cannot decide.
_UNDECIDED = 2.0


@jitted
def take_events(run: RunState, t: float, end: float, max_events: int) -> float:
    """Go on from `t` with the critical transfers, until `end` or about `max_events`. Gives the time reached."""
    return _thinning(run, t, end, max_events) if run.cursor[at.VARIES] else _direct_method(run, t, end, max_events)


@jitted
def take_all_events(run: RunState, t: float, end: float, max_events: int) -> float:
    """The same with every transfer. A small model's STEP chooses an event and takes it, in half the time."""
    for j in range(run.transfers):
        run.critical[j] = 1.0
    if not run.code[at.STEP]:
        return take_events(run, t, end, max_events)
    taken = 0
    while taken < max_events:
        run.memory[at.UNIFORM] = uniform(run.stream)
        call(run, at.STEP)
        total = run.memory[at.TOTAL]
        later = t + exponential(run.stream) / total
        if not (later < end and total < LARGEST):
            for j in range(run.transfers):
                fire(run, j, -run.fired[j])
            if total < LARGEST:
                t = end
            else:
                run.cursor[at.STATUS] = at.NOT_FINITE
            break
        t = later
        taken += 1
        if run.code[at.PEAK]:
            track_peaks(run, t)
    _count_events(run, taken)
    return t


@inlined
def _count_events(run: RunState, events: int) -> None:
    run.progress[at.EVENTS] += events
    run.progress[at.WORK] += events * run.progress[at.EVENT_WORK]


@jitted
def rates_at(run: RunState, t: float) -> None:
    """Work out every transfer's rate at time `t`."""
    run.memory[at.NOW] = t
    call(run, at.FORCING)
    call(run, at.RATES)


@jitted
def bounds_over(run: RunState, t: float, until: float) -> None:
    """Bound every transfer's rate from `t` to `until`, while the state holds still."""
    run.memory[at.FROM], run.memory[at.UNTIL] = t, until
    call(run, at.FORCING_BOUNDS)
    call(run, at.BOUNDS)


@jitted
def track_peaks(run: RunState, t: float) -> None:
    """Note each level that is at its greatest so far. One that has no value has no peak."""
    run.memory[at.NOW] = t
    call(run, at.PEAK)
    for k in range(run.peaked):
        if run.level[k] > run.peak[k] or np.isnan(run.level[k]):
            run.peak[k], run.peak_time[k] = run.level[k], t


@inlined
def _select_event(run: RunState, threshold: float) -> int:
    """The first transfer whose cumulative rate is above `threshold`. It is branchless, as random branches are slow."""
    first, size = 0, run.transfers
    while size > _LINEAR_SEARCH:
        half = size >> 1
        first += half * (run.cumulative[first + half - 1] <= threshold)
        size -= half
    found = first
    for j in range(first, first + size - 1):
        found += run.cumulative[j] <= threshold
    return found


@inlined
def fire(run: RunState, j: int, count: float) -> None:
    """Move `count` individuals through transfer or pulse `j`."""
    run.state[run.source[j]] -= count
    run.state[run.target[j]] += count
    run.counters[j] += count


@jitted
def _direct_method(run: RunState, t: float, end: float, max_events: int) -> float:
    has_peaks, taken = run.code[at.PEAK] != 0, 0
    while taken < max_events:
        call(run, at.RATES)
        total = 0.0
        for j in range(run.transfers):
            total += abs(run.rate[j]) * run.critical[j]
            run.cumulative[j] = total
        if not total < LARGEST:
            run.cursor[at.STATUS] = at.NOT_FINITE
            break
        t += exponential(run.stream) / total
        if t >= end:  # waiting times are memoryless, so the event is drawn afresh from there
            t = end
            break
        j = _select_event(run, uniform(run.stream) * total)
        fire(run, j, 1.0 if run.rate[j] > 0 else -1.0)
        taken += 1
        if has_peaks:
            track_peaks(run, t)
    _count_events(run, taken)
    return t


@inlined
def _total_bound(run: RunState) -> tuple[float, float]:
    """An upper bound on the total rate in the window, and the total gap between upper and lower bounds."""
    total = gap = 0.0
    for j in range(run.transfers):
        total += max(run.high[j], -run.low[j]) * run.critical[j]
        gap += (run.high[j] - run.low[j]) * run.critical[j]
        run.cumulative[j] = total
    return total, gap


@jitted
def _thinning(run: RunState, t: float, end: float, max_events: int) -> float:
    """Propose events at their upper bounds, and accept each with chance rate / bound (Lewis and Shedler 1979)."""
    proposed = 0
    while t < end and proposed < max_events and run.cursor[at.STATUS] == at.OK:
        until = min(t + run.progress[at.WINDOW], end)
        width = until - t
        bounds_over(run, t, until)
        bound, gap = _total_bound(run)
        proposed += 1
        if not (gap * width <= _UNDECIDED and bound < LARGEST):
            if width > run.progress[at.INSTANT]:
                run.progress[at.WINDOW] = width / 2
            else:  # no window is short enough, as at a pole. For one instant the rates hold still
                rates_at(run, t)
                t = _direct_method(run, t, until, max_events)
            continue
        if gap * width < _UNDECIDED / 4:
            run.progress[at.WINDOW] = max(run.progress[at.WINDOW], 2 * width)
        undecided = 0
        while proposed < max_events and undecided < 8 * _UNDECIDED and bound < LARGEST and gap < LARGEST:
            t += exponential(run.stream) / bound
            if t >= until:
                t = until
                break
            proposed += 1
            threshold = uniform(run.stream) * bound
            j = _select_event(run, threshold)
            threshold -= run.cumulative[j - 1] if j else 0.0
            rate = run.low[j] if run.low[j] > 0 else min(run.high[j], 0.0)  # the nearest to zero that it can be
            if threshold >= abs(rate):
                undecided += 1
                rates_at(run, t)
                rate = run.rate[j]
                if not abs(rate) < LARGEST:
                    run.cursor[at.STATUS] = at.NOT_FINITE
                    break
            if threshold < abs(rate):
                fire(run, j, 1.0 if rate > 0 else -1.0)
                run.progress[at.EVENTS] += 1
                if run.code[at.PEAK]:
                    track_peaks(run, t)
                call(run, at.BOUNDS)
                bound, gap = _total_bound(run)
    run.progress[at.WORK] += 2 * proposed * run.progress[at.EVENT_WORK]
    return t
