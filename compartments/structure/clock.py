"""The same model on a clock that starts later, for what is taken at time 0 but is wanted at a run's start."""

import math
from dataclasses import replace

import sympy

from compartments.errors import ModelError, listed
from compartments.structure.assembly import assemble
from compartments.structure.expressions import is_number
from compartments.structure.features import Feature
from compartments.structure.flows import Pulse
from compartments.structure.measures import idle_note
from compartments.structure.rewriting import declared_formulas, substitution, with_formulas
from compartments.structure.schedules import Interpolated, RandomWalk, Schedule, Seasonal, Steps
from compartments.structure.symbols import time
from compartments.structure.system import Structure, System
from compartments.structure.triggers import Triggered
from compartments.structure.values import Value, rewritten


def counted_from(system: System, start: float) -> System:
    """`system` with the time `start` as its time 0."""
    structure = system.structure
    if not is_number(start) or not math.isfinite(start):
        raise ModelError(f"start must be a number in the model's time unit, not {start!r}.")
    system.require_start(start)
    if start == 0 or not structure.features:
        return system
    rewrite = substitution({time: time + start}, structure.derived)

    def shifted(setting: Value) -> Value:
        setting = rewritten(setting, rewrite)
        if isinstance(setting, Steps | Interpolated):
            return type(setting)({t - start: level for t, level in zip(setting.times, setting.values, strict=True)})
        return replace(setting, peak=setting.peak - start) if isinstance(setting, Seasonal) else setting

    flows = [
        f._replace(times=tuple(t - start for t in f.times)) if isinstance(f, Pulse) else f for f in structure.flows
    ]
    built, values = assemble(
        structure.populations,
        tuple(with_formulas(flow, rewrite) for flow in flows),
        list(map(rewrite, structure.derived)),
        {name: shifted(setting) for name, setting in system.settings().items()},
        structure.parameters,
        order=structure.order,
    )
    return replace(system, structure=built, values=values, unstratified=None)


def at_time_zero(structure: Structure, expression: sympy.Expr) -> sympy.Expr:
    """An expression in the parameters that take numbers, as it is at time 0. Seasonal parameters are at their means."""
    written = structure.expand(expression, totals=False)
    levels = {
        parameter: at_time_zero(structure, _first_level(structure.schedules[parameter]))
        for parameter in written.free_symbols & structure.schedules.keys()
    }
    return written.xreplace(levels | {time: sympy.S.Zero})


def _first_level(schedule: Schedule) -> sympy.Expr:
    if isinstance(schedule, Seasonal):
        return schedule.mean
    return schedule.first if isinstance(schedule, RandomWalk) else schedule.formula()


def frozen_at_time_zero(system: System) -> System:
    """`system` with its rates staying for ever as they are at time 0. It must have no triggered measures."""
    structure = system.structure
    if structure.is_autonomous and not structure.schedules:
        return system
    rewrite = substitution({time: sympy.S.Zero}, structure.derived)

    def frozen(setting: Value) -> Value:
        formula = rewritten(_first_level(setting) if isinstance(setting, Schedule) else setting, rewrite)
        return float(formula) if isinstance(formula, sympy.Expr) and formula.is_number else formula

    built, values = assemble(
        structure.populations,
        tuple(with_formulas(flow, rewrite) for flow in structure.flows),
        list(map(rewrite, structure.derived)),
        {name: frozen(setting) for name, setting in system.settings().items()},
        structure.parameters,
        order=structure.order,
    )
    return replace(system, structure=built, values=values, unstratified=None)


def has_trend(structure: Structure) -> bool:
    """Whether anything changes with time, other than by a Seasonal schedule or a pulse."""
    has_table = not all(isinstance(schedule, Seasonal | Triggered) for schedule in structure.schedules.values())
    return has_table or any(formula.has(time) for formula in declared_formulas(structure))


def start_notes(system: System, start: float) -> list[str]:
    """What must be said of a reproduction number that is taken at the start of a run."""
    structure, notes = system.structure, []
    if has_trend(structure):
        notes.append(f"The model changes with time, and R0 is taken at the start, time {start:.12g}.")
    if structure.pulses:
        notes.append(f"R0 takes no account of the pulses ({listed((p.label for p in structure.pulses), 4)}).")
    if structure.triggers:
        notes.append(idle_note(structure.features[Feature.TRIGGERS]))
    return notes
