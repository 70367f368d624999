"""A RandomWalk in a fit: `Steps` whose levels are estimated, each with a prior about the one before."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from compartments.errors import ModelError, listed
from compartments.fitting.observation_parameters import ObservationParameter
from compartments.model import Model, system_of
from compartments.structure.distributions import LogNormal
from compartments.structure.schedules import RandomWalk, Steps
from compartments.structure.symbols import Parameter, time

_MOST_STEPS = 600
_ROUND_OFF = 1e-9  # as a share of a step


@dataclass(frozen=True, eq=False)
class FittedWalk:
    """The walk of the parameter `name`, whose levels after the first are the estimated values in `columns`."""

    name: str
    schedule: RandomWalk
    first: ObservationParameter
    sd: ObservationParameter
    columns: tuple[int, ...]


def walks_in(model: Model, estimated: Collection[str]) -> dict[str, RandomWalk]:
    """The model's walks, by their parameters' names, with numbers in each sd for what is not estimated.

    Steps hold no sd, so a model that has them in place of the walks no longer knows those numbers.
    """
    system, walks = system_of(model), {}
    for parameter, walk in system.structure.schedules.items():
        if isinstance(walk, RandomWalk):
            sd, purpose = system.structure.expand(walk.sd), f"The random walk of {parameter}"
            if changing := sd.free_symbols & {time, *system.structure.schedules}:
                raise ModelError(f"{purpose} has {listed(changing)} in its sd, which must not change with time.")
            numbers = {s: sympy.Float(system.number(s, purpose)) for s in sd.free_symbols if s.name not in estimated}
            walks[parameter.name] = replace(walk, sd=sd.xreplace(numbers))
    return walks


def levels_until(name: str, walk: RandomWalk, start: float, end: float) -> list[Parameter]:
    """A parameter for the level after each step that comes before `end`. An estimated sd needs at least one."""
    count = max(math.ceil((end - start) / walk.every - _ROUND_OFF) - 1, 1 if walk.sd.free_symbols else 0)
    if count > _MOST_STEPS:
        raise ModelError(
            f"The random walk of {name} would take {count:,} steps by time {end:g}, and the most is {_MOST_STEPS}. "
            f"Give it a longer every= than {walk.every:g}, which is in the model's time unit."
        )
    return [Parameter(level_name(name, step), None, f"{name} after step {step}") for step in range(1, count + 1)]


def level_name(name: str, step: int) -> str:
    return f"{name}_step_{step}"


def as_steps(walk: RandomWalk, levels: Sequence[Parameter], start: float) -> Steps:
    """The schedule through these levels. Its first also holds at all earlier times."""
    later = {start + step * walk.every: level for step, level in enumerate(levels, 1)}
    return Steps({min(start, 0): walk.first} | later)


def level_priors(walk: RandomWalk, levels: Sequence[Parameter]) -> dict[str, LogNormal]:
    """The prior of each level, given the one before."""
    earlier = [walk.first, *levels]
    return {level.name: LogNormal(sympy.log(last), walk.sd) for level, last in zip(levels, earlier, strict=False)}


def walk_on(walk: FittedWalk, values: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
    """For each row of `values`, the levels after so many more steps."""
    last = values[:, walk.columns[-1], None] if walk.columns else walk.first(values)
    return last * np.exp(np.cumsum(walk.sd(values) * rng.standard_normal((len(values), steps)), axis=1))
