"""What to tell the reader when a model that changes with time is analysed as if it did not."""

from functools import cache

import sympy

from compartments.display.formulas import number, text
from compartments.equations.evaluation import Evaluator, Values
from compartments.errors import listed
from compartments.structure.measures import idle_note
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Parameter, Time
from compartments.structure.system import System


def timing_notes(system: System, values: Values) -> list[str]:
    """At which values a model that changes with time was taken."""
    structure = system.structure
    evaluate = Evaluator(structure, values, {})

    def shown(parameter: Parameter) -> str:
        needs = structure.expand(parameter, schedules=True).atoms(Parameter)
        known = all(p.name in system.values for p in needs)
        return f"{text(parameter)} = {number(evaluate(parameter))}" if known else text(parameter)

    @cache
    def has_time(node: sympy.Basic) -> bool:
        return isinstance(node, Time) or any(map(has_time, node.args))

    seasonal = [p for p, schedule in structure.schedules.items() if isinstance(schedule, Seasonal)]
    formulas = {**structure.definitions, **structure.derived}
    varying = [p for p in structure.schedules if p not in seasonal]
    varying += [p for p in structure.definitions if has_time(formulas[p])]
    expressions = [e for e in (*formulas.values(), *(t.flux for t in structure.transfers)) if has_time(e)]
    notes = []
    if seasonal:
        notes.append(f"Seasonal parameters are taken at their means: {listed(map(shown, seasonal))}.")
    if varying:
        notes.append(f"The model changes with time, and is taken at time 0, when {listed(map(shown, varying))}.")
    elif expressions:
        notes.append("The model changes with time, and is taken at time 0.")
    if any(e.has(sympy.sin, sympy.cos) for e in expressions):
        notes.append("For the periodic R0, declare what follows the seasons with Seasonal(mean, amplitude, period).")
    if structure.pulses:
        pulses = listed((pulse.label for pulse in structure.pulses), 4)
        notes.append(f"Pulses are left out ({pulses}): this is the model at time 0, before any has acted.")
    if system.idle_measures:
        notes.append(idle_note(system.idle_measures))
    return notes
