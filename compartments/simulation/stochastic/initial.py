"""From a model's initial values to whole individuals."""

import numpy as np

from compartments.errors import ModelError, listed, warn
from compartments.simulation.stochastic.workspace import MAX_INDIVIDUALS
from compartments.structure.system import System

_ROUND_OFF = 1e-13


def checked_start(system: System) -> np.ndarray:
    """The initial values, free of round-off. Shares of a population are refused, and other fractions get a warning."""
    structure = system.structure
    state = _snapped(np.array(system.initial_state(), dtype=float))
    for compartment, value in zip(structure.compartments, state, strict=True):
        if not value < MAX_INDIVIDUALS:
            raise ModelError(
                f"{compartment} starts at {value:g}, and a stochastic run counts one by one only up to 9e15. "
                "Measure it in a larger unit."
            )
    for population, values in zip(structure.populations, _by_population(system, state), strict=True):
        if len(values) > 1 and (values % 1).any() and values.sum() < 1.01:
            raise ModelError(
                f"Population {population.name!r} starts with {values.sum():.6g} in all, so its compartments look like "
                "shares, and a stochastic run counts individuals. Give numbers of individuals with model.with_values, "
                "and divide each rate of infection by the population's total."
            )
    broken = [f"{c} = {value:.12g}" for c, value in zip(structure.compartments, state, strict=True) if value % 1]
    if broken:
        warn(
            f"A stochastic run counts whole individuals, but the model starts with {listed(broken, 4)}. Each run "
            "rounds up or down at random, so that the mean is as given. Give whole numbers to start all runs alike."
        )
    return state


def whole_starts(system: System, state: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """A row of whole numbers for each row of `chances`, which has a uniform number for each population.

    Systematic rounding (Madow 1949) keeps the mean of each compartment, and each population's total if that is whole.
    """
    parts = []
    for values, chance in zip(_by_population(system, state), chances.T, strict=True):
        fractions = np.cumsum(values % 1)
        total = _snapped(values.sum())
        if total % 1 == 0:
            remainder = total - np.floor(values).sum()
            fractions = np.minimum(fractions, remainder)
            fractions[fractions == fractions[-1]] = remainder
        parts.append(np.floor(values) + np.diff(np.floor(fractions + chance[:, None]), prepend=0))
    return np.hstack(parts)


def _snapped(values: np.ndarray) -> np.ndarray:
    nearest = np.round(values)
    return np.where(np.abs(values - nearest) <= 1e-9 + _ROUND_OFF * nearest, nearest, values)


def _by_population(system: System, state: np.ndarray) -> list[np.ndarray]:
    return np.split(state, np.cumsum([len(p.compartments) for p in system.structure.populations])[:-1])
