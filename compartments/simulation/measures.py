"""Triggered measures along a run: when they were in force, and the reproduction number under them."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from compartments.errors import SimulationError, listed
from compartments.structure.measures import holding_measures
from compartments.structure.quantities import Reproduction, resolve_quantity
from compartments.structure.system import Structure, System


def require_one_condition(structure: Structure, modes: Iterable[float], time: float) -> None:
    """Refuse a run in which both conditions of a measure hold, which makes its mode NaN. Those modes come first."""
    for (trigger, parameters), mode in zip(structure.triggers.items(), modes, strict=False):
        if math.isnan(mode):
            on, off = trigger.args
            raise SimulationError(
                f"The measure on {listed(parameters)} would switch on and off without end at time {time:.6g}, since "
                f'{on} and {off} both hold. Keep them apart, as in on="I > 1000", off="I < 200", or '
                'on="I > 1000 and t < 90", off="t > 90".'
            )


def spells(structure: Structure, times: np.ndarray, modes: np.ndarray) -> list[tuple[str, float, float]]:
    """Each spell's parameter, its beginning, and its end or NaN. `modes` has a row for each time of change."""
    found = []
    for parameters, column in zip(structure.triggers.values(), modes.T, strict=False):
        changes = np.diff(column, prepend=0)
        for began, ended in zip(times[changes > 0], [*times[changes < 0], math.nan], strict=False):
            found += [(parameter.name, float(began), float(ended)) for parameter in parameters]
    return sorted(found, key=lambda spell: spell[1])


def reproduction_numbers(
    system: System, number: Reproduction, states: np.ndarray, times: np.ndarray, values: Mapping[str, float] | None
) -> np.ndarray:
    """The effective number at each time. A row of `states` is the compartments, and then the modes."""
    size, measures = len(system.structure.compartments), len(system.structure.triggers)
    if not measures:
        return number.values_along(states[:, :size], times, values)
    found, modes = np.full(len(times), np.nan), np.round(states[:, size : size + measures])
    for in_force in np.unique(modes[np.isfinite(modes).all(axis=1)], axis=0):
        rows = (modes == in_force).all(axis=1)
        held = resolve_quantity(holding_measures(system, in_force.tolist()), number)
        assert isinstance(held, Reproduction)
        found[rows] = held.values_along(states[rows, :size], times[rows], values)
    return found
