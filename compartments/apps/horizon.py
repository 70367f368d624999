"""How long to simulate when the user does not say."""

import numpy as np

from compartments.model import Model, system_of
from compartments.structure.schedules import Seasonal

_ROUND_TIMES = [float(step * 10**power) for power in range(5) for step in (1, 2, 3, 5)]
_DEFAULT_END = 100.0
_SETTLED = 0.02  # a curve has levelled off if its last third moves by less than this share of its range


def horizon(model: Model) -> float:
    """A round time by which the first wave is over or has levelled off, and every intervention has acted."""
    system, structure = system_of(model), system_of(model).structure
    events = [t for pulse in structure.pulses for t in pulse.times]
    for schedule in structure.schedules.values():
        if isinstance(schedule, Seasonal):
            events.append(2 * system.number(schedule.period, "A run"))
        else:
            events += schedule.breakpoints
    earliest = 1.2 * max((t if isinstance(t, float) else system.number(t, "A run") for t in events), default=0)
    groups = [[c for c in population if c.infected] for population in model.populations]
    curves = [sum(group) for group in groups if group]
    for until in (t for t in _ROUND_TIMES if t >= earliest and curves):
        run = model.simulate(np.linspace(0, until, 101))
        values = [np.asarray(run[curve]) for curve in curves]
        if not any(np.ptp(curve) for curve in values):
            break
        if all(map(_has_run_its_course, values)):
            return until
    return max(earliest, _DEFAULT_END)


def _has_run_its_course(curve: np.ndarray) -> bool:
    last = curve[-len(curve) // 3 :]
    if np.ptp(last) <= _SETTLED * np.ptp(curve):
        return True
    # Waves that recur never level off, so stop once a second has begun.
    peaks = (curve[1:-1] > curve[:-2]) & (curve[1:-1] > curve[2:]) & (curve[1:-1] > curve.min() + 0.1 * np.ptp(curve))
    return bool(peaks.sum() > 1)
