"""Arbitrary numbers at which to try a model or a formula.

What holds at a few arbitrary points almost surely holds at all of them, unless the formula has a kink. The numbers
come from fixed seeds, so that an analysis gives the same result every time.
"""

import math
from dataclasses import replace

import numpy as np

from compartments.structure.symbols import Parameter
from compartments.structure.system import System


def generator(seed: int = 0) -> np.random.Generator:
    """A fresh source of arbitrary numbers, for a caller that draws several times."""
    return np.random.default_rng(seed)


def uniform(low: float, high: float, shape: int | tuple[int, ...]) -> np.ndarray:
    """Arbitrary numbers between `low` and `high`."""
    return generator().uniform(low, high, shape)


def log_uniform(low: float, high: float, shape: int | tuple[int, ...]) -> np.ndarray:
    """Arbitrary numbers of every order of magnitude between `low` and `high`."""
    return 10 ** uniform(math.log10(low), math.log10(high), shape)


def lowest_trial_value(parameter: Parameter) -> float:
    """Where a parameter's trial values begin: at 0, or as near to it as the bounds leave room for."""
    low, high = parameter.bounds
    return max(low, min(0, high - 1))


def has_values(system: System) -> bool:
    """Whether every parameter has a value."""
    return all(parameter.name in system.values for parameter in system.structure.inputs)


def with_generic_values(system: System, seed: int = 0) -> System:
    """`system` with an arbitrary number, within its bounds, for each parameter that has none."""
    rng = generator(seed)
    values = {}
    for parameter in system.structure.inputs:
        low, high = lowest_trial_value(parameter), parameter.bounds[1]
        values[parameter.name] = low + min(high - low, 1) * 10 ** rng.uniform(-1.5, -0.05)
    return replace(system, values={**values, **system.values})
