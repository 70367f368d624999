"""Tau-leaping: many events at once, where compartments are large.

A transfer that touches a small compartment never leaps, so early spread and extinction stay event by event. The others
take the two half-leaps of the weak trapezoidal method (Anderson and Koyama 2012), which is of second order in means
and variances. The single events of the whole leap come between the two halves.
"""

import math

from compartments.equations.expression_graph import LARGEST
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.gillespie import bounds_over, move, rates_at, take_events, watch
from compartments.simulation.stochastic.random_variates import poisson
from compartments.simulation.stochastic.workspace import Space, kernel

SMALL = 50  # individuals
# In one leap, the most that a compartment is expected to change and to lose, and that time alone may change a rate.
_CHANGE, _LOSS, _FORCING = 0.03, 0.2, 0.01
_MOST_SINGLE = 100_000


@kernel
def leap_length(s: Space, t: float, end: float) -> float:
    """How far it is safe to leap from `t`, or 0 if that would cover too few events to be worth it."""
    rates_at(s, t)
    outflow = s.spare
    for i in range(s.compartments + 1):
        s.drift[i] = s.traffic[i] = outflow[i] = 0.0
    leaping = total = 0.0
    for j in range(s.transfers):
        source, target, rate = s.source[j], s.target[j], s.rate[j]
        s.planned[j] = rate
        s.single[j] = min(s.state[source], s.state[target]) < SMALL
        total += abs(rate)
        leaping += abs(rate) * (1 - s.single[j])
        s.drift[source] -= rate
        s.drift[target] += rate
        s.traffic[source] += abs(rate)
        s.traffic[target] += abs(rate)
        outflow[source if rate > 0 else target] += abs(rate)
    if not total < LARGEST:
        return 0.0
    length = end - t
    for i in range(s.compartments):
        length = min(length, max(_CHANGE * s.state[i], 0.25) / abs(s.drift[i]))
        length = min(length, _LOSS * max(s.state[i], 1.0) / outflow[i])
    while leaping * length >= s.meter[at.WORTH]:
        s.meter[at.WORK] += 4 * s.meter[at.EVENT_WORK]
        if _is_gently_forced(s, t, length) and _is_smooth(s, length):
            return length
        length /= 2
    return 0.0


@kernel
def _is_gently_forced(s: Space, t: float, length: float) -> bool:
    if s.cursor[at.VARIES]:
        bounds_over(s, t, t + length)
        for j in range(s.transfers):
            if not s.high[j] - s.low[j] <= _FORCING * abs(s.planned[j]) + 0.05 / length:
                return False
    return True


@kernel
def _is_smooth(s: Space, length: float) -> bool:
    """Whether the drift changes little over the leap, or by less than its noise.

    The rules on sizes miss steep rates, thresholds, and the pull of a net flux that is near zero, as at capacity.
    It looks two leaps ahead, since chance may carry one past its expected end.
    """
    change = s.spare
    for i in range(s.compartments + 1):
        s.kept[i], change[i] = s.state[i], 0.0
        if s.state[i] >= SMALL:
            s.state[i] += 2 * s.drift[i] * length
    rates_at(s, s.memory[at.NOW])
    for j in range(s.transfers):
        change[s.source[j]] -= s.rate[j] - s.planned[j]
        change[s.target[j]] += s.rate[j] - s.planned[j]
    smooth = True
    for i in range(s.compartments):
        s.state[i] = s.kept[i]
        noise = math.sqrt(s.traffic[i] * length)
        smooth &= abs(change[i]) / 2 * length <= 2 * _CHANGE * abs(s.drift[i]) * length + 0.1 * noise + 0.01
    return smooth


@kernel
def leap(s: Space, t: float, length: float, until: float) -> float:
    """Take the leap that `leap_length` planned. Gives the time reached.

    Near an explosion `until` rounds to `t`, so the length is given too, and the run goes on to be refused.
    """
    half = length / 2
    _fire(s, half)
    rates_at(s, t + half)
    for j in range(s.transfers):
        s.planned[j] = s.rate[j] - s.planned[j]
    reached = take_events(s, t, until, _MOST_SINGLE)
    if s.cursor[at.STATUS] == at.FINE:
        rates_at(s, t + half)
        for j in range(s.transfers):
            rate = s.rate[j] + s.planned[j]
            s.planned[j] = 0.0 if rate * s.rate[j] <= 0 else rate
        _fire(s, max(half - (until - reached), 0.0))
        if s.code[at.WATCH]:
            watch(s, reached)
    s.meter[at.WORK] += 20 * s.meter[at.EVENT_WORK]
    return reached


@kernel
def _fire(s: Space, length: float) -> None:
    rates = s.planned
    for j in range(s.transfers):
        if not abs(rates[j]) < LARGEST:
            s.cursor[at.STATUS] = at.NOT_FINITE
        elif rates[j] != 0 and not s.single[j]:
            # The leap is too short for this cap to be met but by a freak of chance.
            count = min(
                poisson(s.stream, abs(rates[j]) * length), s.state[s.source[j] if rates[j] > 0 else s.target[j]]
            )
            move(s, j, math.copysign(count, rates[j]))
            s.meter[at.EVENTS] += count
