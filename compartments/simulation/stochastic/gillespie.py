"""Events one by one: Gillespie's direct method, and thinning where rates change with time."""

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.random_variates import exponential, uniform
from compartments.simulation.stochastic.workspace import Space, call, inlined, kernel

_FEW_TRANSFERS = 24
# A window of time is as long as leaves about this many proposals that its bounds alone cannot decide.
_DOUBTS = 2.0


@kernel
def take_events(s: Space, t: float, end: float, most: int) -> float:
    """Go on from `t` with the transfers in s.single, until `end` or for about `most` events. Gives the time reached."""
    return _thinned(s, t, end, most) if s.cursor[at.VARIES] else _direct(s, t, end, most)


@kernel
def take_all_events(s: Space, t: float, end: float, most: int) -> float:
    """The same with every transfer. A small model's STEP chooses an event and takes it, in half the time."""
    for j in range(s.transfers):
        s.single[j] = 1.0
    if not s.code[at.STEP]:
        return take_events(s, t, end, most)
    taken = 0
    while taken < most:
        s.memory[at.CHANCE] = uniform(s.stream)
        call(s, at.STEP)
        total = s.memory[at.TOTAL]
        later = t + exponential(s.stream) / total
        if not (later < end and total < LARGEST):
            for j in range(s.transfers):
                move(s, j, -s.fired[j])
            if total < LARGEST:
                t = end
            else:
                s.cursor[at.STATUS] = at.NOT_FINITE
            break
        t = later
        taken += 1
        if s.code[at.WATCH]:
            watch(s, t)
    _count(s, taken)
    return t


@inlined
def _count(s: Space, events: int) -> None:
    s.meter[at.EVENTS] += events
    s.meter[at.WORK] += events * s.meter[at.EVENT_WORK]


@kernel
def rates_at(s: Space, t: float) -> None:
    s.memory[at.NOW] = t
    call(s, at.DRIVE)
    call(s, at.RATES)


@kernel
def bounds_over(s: Space, t: float, until: float) -> None:
    s.memory[at.FROM], s.memory[at.UNTIL] = t, until
    call(s, at.ENCLOSE)
    call(s, at.BOUNDS)


@kernel
def watch(s: Space, t: float) -> None:
    """Note each level that is at its greatest so far. One that has no value has no peak."""
    s.memory[at.NOW] = t
    call(s, at.WATCH)
    for k in range(s.watched):
        if s.level[k] > s.peak[k] or np.isnan(s.level[k]):
            s.peak[k], s.peak_time[k] = s.level[k], t


@inlined
def _pick(s: Space, mark: float) -> int:
    """The first position at which s.running is above `mark`. No branch depends on chance, which would be slow."""
    first, size = 0, s.transfers
    while size > _FEW_TRANSFERS:
        half = size >> 1
        first += half * (s.running[first + half - 1] <= mark)
        size -= half
    found = first
    for j in range(first, first + size - 1):
        found += s.running[j] <= mark
    return found


@inlined
def move(s: Space, j: int, count: float) -> None:
    s.state[s.source[j]] -= count
    s.state[s.target[j]] += count
    s.tally[j] += count


@kernel
def _direct(s: Space, t: float, end: float, most: int) -> float:
    watching, taken = s.code[at.WATCH] != 0, 0
    while taken < most:
        call(s, at.RATES)
        total = 0.0
        for j in range(s.transfers):
            total += abs(s.rate[j]) * s.single[j]
            s.running[j] = total
        if not total < LARGEST:
            s.cursor[at.STATUS] = at.NOT_FINITE
            break
        t += exponential(s.stream) / total
        if t >= end:  # waiting has no memory, so the event is drawn afresh from there
            t = end
            break
        j = _pick(s, uniform(s.stream) * total)
        move(s, j, 1.0 if s.rate[j] > 0 else -1.0)
        taken += 1
        if watching:
            watch(s, t)
    _count(s, taken)
    return t


@inlined
def _ceiling(s: Space) -> tuple[float, float]:
    """The greatest that the total rate can be in the window, and how much of that is in doubt."""
    total = doubt = 0.0
    for j in range(s.transfers):
        total += max(s.high[j], -s.low[j]) * s.single[j]
        doubt += (s.high[j] - s.low[j]) * s.single[j]
        s.running[j] = total
    return total, doubt


@kernel
def _thinned(s: Space, t: float, end: float, most: int) -> float:
    """Propose events at their ceilings, and keep each with chance rate / ceiling (Lewis and Shedler 1979)."""
    tried = 0
    while t < end and tried < most and s.cursor[at.STATUS] == at.FINE:
        until = min(t + s.meter[at.WINDOW], end)
        width = until - t
        bounds_over(s, t, until)
        ceiling, doubt = _ceiling(s)
        tried += 1
        if not (doubt * width <= _DOUBTS and ceiling < LARGEST):
            if width > s.meter[at.INSTANT]:
                s.meter[at.WINDOW] = width / 2
            else:  # no window is short enough, as at a pole. For one instant the rates hold still
                rates_at(s, t)
                t = _direct(s, t, until, most)
            continue
        if doubt * width < _DOUBTS / 4:
            s.meter[at.WINDOW] = max(s.meter[at.WINDOW], 2 * width)
        doubts = 0
        while tried < most and doubts < 8 * _DOUBTS and ceiling < LARGEST and doubt < LARGEST:
            t += exponential(s.stream) / ceiling
            if t >= until:
                t = until
                break
            tried += 1
            mark = uniform(s.stream) * ceiling
            j = _pick(s, mark)
            mark -= s.running[j - 1] if j else 0.0
            rate = s.low[j] if s.low[j] > 0 else min(s.high[j], 0.0)  # the nearest to zero that it can be
            if mark >= abs(rate):
                doubts += 1
                rates_at(s, t)
                rate = s.rate[j]
                if not abs(rate) < LARGEST:
                    s.cursor[at.STATUS] = at.NOT_FINITE
                    break
            if mark < abs(rate):
                move(s, j, 1.0 if rate > 0 else -1.0)
                s.meter[at.EVENTS] += 1
                if s.code[at.WATCH]:
                    watch(s, t)
                call(s, at.BOUNDS)
                ceiling, doubt = _ceiling(s)
    s.meter[at.WORK] += 2 * tried * s.meter[at.EVENT_WORK]
    return t
