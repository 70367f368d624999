"""A model with each triggered measure held on or off, for the analyses that look at one moment."""

from collections.abc import Sequence
from dataclasses import replace

import sympy

from compartments.errors import listed
from compartments.structure.features import Feature
from compartments.structure.system import Structure, System
from compartments.structure.triggers import Triggered
from compartments.structure.values import rewritten


def holding_measures(system: System, in_force: Sequence[float]) -> System:
    """`system` with each of `structure.triggers` in force (1) or not (0) for ever. It keeps every parameter."""
    modes = tuple(map(int, in_force))
    structure, numbers = system.structure.cached(("measures held", modes), lambda: _held(system.structure, modes))
    return replace(system, structure=structure, values={**system.values, **numbers}, unstratified=None)


def before_measures(system: System) -> System:
    """`system` with no triggered measure in force."""
    structure = system.structure
    if not structure.triggers:
        return system
    idle = holding_measures(system, [0] * len(structure.triggers))
    return replace(idle, idle_measures=structure.features[Feature.TRIGGERS])


def idle_note(names: Sequence[str]) -> str:
    """What must be said of a result for a model before its measures."""
    return f"Triggered measures are taken as not in force ({listed(names, 4)})."


def _held(structure: Structure, modes: tuple[int, ...]) -> tuple[Structure, dict[str, float]]:
    table = dict(zip(structure.triggers, map(sympy.Integer, modes), strict=True))
    definitions, schedules, numbers = {}, {}, {}
    for parameter in structure.parameters:
        setting = structure.schedules.get(parameter, structure.definitions.get(parameter))
        if isinstance(setting, Triggered):
            setting = setting.formula()
        setting = rewritten(setting, lambda term: term.xreplace(table))
        if isinstance(setting, sympy.Expr) and setting.is_number:
            numbers[parameter.name] = float(setting)
        elif isinstance(setting, sympy.Expr):
            definitions[parameter] = setting
        elif setting is not None:
            schedules[parameter] = setting
    return replace(structure, definitions=definitions, schedules=schedules), numbers
