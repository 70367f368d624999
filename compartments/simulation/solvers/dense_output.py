"""What is read from within a step: the outputs at their times, and peaks."""

from typing import Any

import numpy as np

from compartments.simulation.native import abi as at
from compartments.simulation.native.abi import LANES
from compartments.simulation.native.simd import (
    bits,
    but,
    call,
    keep_small,
    larger,
    load,
    load_lane,
    smaller,
    spread,
    store,
    store_lane,
    weighted,
    where,
)
from compartments.simulation.native.workspace import Space, compiled, inlined
from compartments.simulation.solvers import tsit5_tableau as rk

_GOLDEN = (5**0.5 - 1) / 2
_PROBES = (0.0, 1e-5, 1 - _GOLDEN, 1 - 1e-5, 1.0)


@inlined
def fit_curve(s: Space, plan: Any, step: Any) -> None:
    keep_small()
    size = plan[at.SIZE]
    for position in range(plan[at.NEEDED]):
        row = plan[at.LISTS + position]
        rise = step * weighted(s.slopes, row, size, rk.B)
        bend = step * load(s.slopes, row) - rise
        store(s.curve, 5 * row, load(s.state, row))
        store(s.curve, 5 * row + 1, rise)
        store(s.curve, 5 * row + 2, bend)
        store(s.curve, 5 * row + 3, rise - step * load(s.slopes, 6 * size + row) - bend)
        store(s.curve, 5 * row + 4, step * weighted(s.slopes, row, size, rk.DENSE))


@inlined
def _risen(s: Space, row: int, part: Any) -> Any:
    """How far a row has risen over this part of the step."""
    rest = 1.0 - part
    inner = load(s.curve, 5 * row + 3) + rest * load(s.curve, 5 * row + 4)
    return part * (load(s.curve, 5 * row + 1) + rest * (load(s.curve, 5 * row + 2) + part * inner))


@inlined
def _look(s: Space, plan: Any, function: int, time: Any, part: Any) -> None:
    keep_small()
    for position in range(plan[at.NEEDED]):
        row = plan[at.LISTS + position]
        store(s.between, row, load(s.curve, 5 * row) + _risen(s, row, part))
    store(s.work, at.TIME, time)
    call(function, s.work, s.between, s.seen)


@inlined
def record(s: Space, plan: Any, due: Any, time: Any, step: Any, until: Any, times: Any, out: Any, group: int) -> None:
    """Write the outputs at every time that this step has passed. `group` is the first lane's run."""
    keep_small()
    pace = 1.0 / larger(step, 1e-300)
    while bits(due):
        moment = load(s.upcoming, 0)
        part = smaller(larger((moment - time) * pace, 0.0), 1.0)
        _look(s, plan, plan[at.OBSERVE], moment, part)
        chosen = bits(due)
        for lane in range(LANES):
            if chosen >> lane & 1:
                count = int(load_lane(s.counts, 0, lane))
                for output in range(plan[at.OBSERVED]):
                    out[output, group + lane, count] = load_lane(s.seen, output, lane)
                store_lane(s.upcoming, 0, lane, times[count + 1])
        for position in range(plan[at.RESETS]):
            # The count starts again from the rise alone, so no large total ever swamps a small one.
            row = plan[at.LISTS + plan[at.NEEDED] + position]
            origin = where(due, 0.0 - _risen(s, row, part), load(s.curve, 5 * row))
            store(s.curve, 5 * row, origin)
            store(s.new, row, where(due, origin + load(s.curve, 5 * row + 1), load(s.new, row)))
        store(s.counts, 0, load(s.counts, 0) + where(due, 1.0, 0.0))
        due &= load(s.upcoming, 0) <= until


@compiled
def climb(s: Space, plan: Any, lanes: Any, time: Any, step: Any) -> None:
    """Look for each peak in this step: at a few points, and then by golden section if they rise and fall."""
    keep_small()
    count = plan[at.PEAKED] * plan[at.PLAIN] // plan[at.SIZE]  # without their tangents
    for peak in range(count):
        low, high, inner = spread(0.0), spread(1.0), spread(1 - _GOLDEN)
        top = previous = spread(np.nan)
        risen = turned = but(lanes, lanes)
        for look in range(len(_PROBES) + 34):
            probing = look < len(_PROBES)
            searching = lanes if probing else turned
            if not bits(searching):
                break
            part = spread(_PROBES[look]) if probing else low + high - inner
            _look(s, plan, plan[at.PEAK], time + part * step, part)
            height, best = load(s.seen, peak), load(s.best, 2 * peak)
            better = but(searching, height <= best) & (best < np.inf)  # which keeps a NaN, so that the run fails
            store(s.best, 2 * peak + 1, where(better, time + part * step, load(s.best, 2 * peak + 1)))
            for row in range(peak, plan[at.PEAKED], count):
                store(s.best, 2 * row, where(better, load(s.seen, row), load(s.best, 2 * row)))
            if probing:
                turned |= risen & (height < previous)
                risen |= lanes & (height > previous)
                previous, top = height, height if look == 2 else top
            else:
                worse = where(height > top, inner, part)
                inner, top = where(height > top, part, inner), larger(height, top)
                low, high = where(worse < inner, worse, low), where(worse < inner, high, worse)
