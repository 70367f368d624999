"""Tau-leaping: many events at once, where compartments are large.

A transfer that touches a small compartment is critical (Cao, Gillespie and Petzold 2006) and never leaps, so early
spread and extinction stay event by event. The others take the two half-leaps of the weak trapezoidal method (Anderson
and Koyama 2012), which is of second order in means and variances. The critical events come between the two halves.
"""

import math

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.native.simd import jitted
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.gillespie import bounds_over, fire, rates_at, take_events, track_peaks
from compartments.simulation.stochastic.random_variates import poisson
from compartments.simulation.stochastic.workspace import RunState

_CRITICAL_SIZE = 50  # individuals, below which a compartment's transfers are critical
# In one leap, the most that a compartment is expected to change and to lose, and that time alone may change a rate.
_CHANGE, _LOSS, _FORCING = 0.03, 0.2, 0.01
_MAX_CRITICAL_EVENTS = 100_000  # in one leap


@jitted
def leap_length(run: RunState, t: float, end: float) -> float:
    """How far it is safe to leap from `t`, or 0 if that would cover too few events to be worth it."""
    rates_at(run, t)
    outflow = run.scratch
    for i in range(run.compartments + 1):
        run.drift[i] = run.turnover[i] = outflow[i] = 0.0
    leaping = total = 0.0
    for j in range(run.transfers):
        source, target, rate = run.source[j], run.target[j], run.rate[j]
        run.leap_rate[j] = rate
        run.critical[j] = min(run.state[source], run.state[target]) < _CRITICAL_SIZE
        total += abs(rate)
        leaping += abs(rate) * (1 - run.critical[j])
        run.drift[source] -= rate
        run.drift[target] += rate
        run.turnover[source] += abs(rate)
        run.turnover[target] += abs(rate)
        outflow[source if rate > 0 else target] += abs(rate)
    if not total < LARGEST:
        return 0.0
    length = end - t
    for i in range(run.compartments):
        length = min(length, max(_CHANGE * run.state[i], 0.25) / abs(run.drift[i]))
        length = min(length, _LOSS * max(run.state[i], 1.0) / outflow[i])
    while leaping * length >= run.progress[at.LEAP_THRESHOLD]:
        run.progress[at.WORK] += 4 * run.progress[at.EVENT_WORK]
        if _is_gently_forced(run, t, length) and _is_smooth(run, length):
            return length
        length /= 2
    return 0.0


@jitted
def _is_gently_forced(run: RunState, t: float, length: float) -> bool:
    """Whether time alone changes every rate little over the leap."""
    if run.cursor[at.VARIES]:
        bounds_over(run, t, t + length)
        for j in range(run.transfers):
            if not run.high[j] - run.low[j] <= _FORCING * abs(run.leap_rate[j]) + 0.05 / length:
                return False
    return True


@jitted
def _is_smooth(run: RunState, length: float) -> bool:
    """Whether the drift changes little over the leap, or by less than its noise.

    The rules on sizes miss steep rates, thresholds, and the pull of a net flux that is near zero, as at capacity.
    It looks two leaps ahead, since chance may carry one past its expected end.
    """
    change = run.scratch
    for i in range(run.compartments + 1):
        run.saved_state[i], change[i] = run.state[i], 0.0
        if run.state[i] >= _CRITICAL_SIZE:
            run.state[i] += 2 * run.drift[i] * length
    rates_at(run, run.memory[at.NOW])
    for j in range(run.transfers):
        change[run.source[j]] -= run.rate[j] - run.leap_rate[j]
        change[run.target[j]] += run.rate[j] - run.leap_rate[j]
    smooth = True
    for i in range(run.compartments):
        run.state[i] = run.saved_state[i]
        noise = math.sqrt(run.turnover[i] * length)
        smooth &= abs(change[i]) / 2 * length <= 2 * _CHANGE * abs(run.drift[i]) * length + 0.1 * noise + 0.01
    return smooth


@jitted
def leap(run: RunState, t: float, length: float, until: float) -> float:
    """Take the leap that `leap_length` planned. Gives the time reached.

    Near an explosion `until` rounds to `t`, so the length is given too, and the run goes on to be refused.
    """
    half = length / 2
    _fire_poisson(run, half)
    rates_at(run, t + half)
    for j in range(run.transfers):
        run.leap_rate[j] = run.rate[j] - run.leap_rate[j]
    reached = take_events(run, t, until, _MAX_CRITICAL_EVENTS)
    if run.cursor[at.STATUS] == at.OK:
        rates_at(run, t + half)
        for j in range(run.transfers):
            rate = run.rate[j] + run.leap_rate[j]
            run.leap_rate[j] = 0.0 if rate * run.rate[j] <= 0 else rate
        _fire_poisson(run, max(half - (until - reached), 0.0))
        if run.code[at.PEAK]:
            track_peaks(run, reached)
    run.progress[at.WORK] += 20 * run.progress[at.EVENT_WORK]
    return reached


@jitted
def _fire_poisson(run: RunState, length: float) -> None:
    """Fire each transfer that is not critical a Poisson number of times."""
    rates = run.leap_rate
    for j in range(run.transfers):
        if not abs(rates[j]) < LARGEST:
            run.cursor[at.STATUS] = at.NOT_FINITE
        elif rates[j] != 0 and not run.critical[j]:
            # The leap is so short that this cap is almost never reached.
            available = run.state[run.source[j] if rates[j] > 0 else run.target[j]]
            count = min(poisson(run.stream, abs(rates[j]) * length), available)
            fire(run, j, math.copysign(count, rates[j]))
            run.progress[at.EVENTS] += count
