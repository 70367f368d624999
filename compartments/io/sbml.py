"""Export to SBML Level 3 Version 2."""

from html import escape
from types import ModuleType
from typing import Any, TypeAlias

import sympy

from compartments.errors import ModelError, require
from compartments.io.exporting import (
    Identifiers,
    checked_system,
    flow_label,
    moved_by,
    pulses_by_time,
    save_text,
    without_control_characters,
)
from compartments.io.mathml import mathml
from compartments.io.sbml_annotation import annotation, with_checksum
from compartments.io.switches import find_switches
from compartments.model import Model
from compartments.structure.argument_types import FilePath
from compartments.structure.features import Feature
from compartments.structure.flows import amount_of, moving_times
from compartments.structure.rewriting import reach
from compartments.structure.symbols import Compartment, time
from compartments.structure.system import System, Transfer

_Element: TypeAlias = Any  # an object of libSBML, which is optional and has no type hints
INFECTED_NOTE = "Marked as infected."
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
SECONDS |= {"month": 2_629_800, "year": 31_557_600}  # of 365.25 days
# SBML allows these, but simulators and its text formulas give them a meaning of their own.
_RESERVED = ("time", "pi", "exponentiale", "avogadro", "true", "false", "inf", "infinity", "nan", "NaN", "notanumber")


def to_sbml(model: Model, path: FilePath | None = None) -> str:
    """Export a model to SBML Level 3 Version 2. This needs the `sbml` extra.

    Populations become SBML compartments, compartments become species, flows become reactions, and pulses and
    triggered measures become events.

    Parameters
    ----------
    model : Model
        The model. A parameter with no value is exported without one.
    path : str or path, optional
        Where to save it. A file that is already there is replaced.

    Returns
    -------
    str
        The text of the SBML file.

    Raises
    ------
    ModelError
        If a pulse acts before time 0, which SBML cannot hold, or if the file cannot be written.

    Examples
    --------
    >>> from compartments import load, to_sbml
    >>> text = to_sbml(load("sir"), "sir.xml")  # doctest: +SKIP
    """
    system = checked_system(model, "to_sbml")
    system.require_support("Export to SBML", Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.TRIGGERS)
    libsbml = require("libsbml", "sbml", "Export to SBML")
    writer = _Writer(libsbml, system)
    writer.header()
    writer.species()
    writer.parameters()
    for transfer in system.structure.transfers:
        writer.reaction(transfer)
    writer.pulses()
    writer.measures()
    writer.stops()
    return save_text(with_checksum(libsbml.writeSBMLToString(writer.document)), path, "the SBML file")


def _subtracts(expression: sympy.Expr) -> bool:
    return any(term.as_coeff_Mul()[0] < 0 for total in expression.atoms(sympy.Add) for term in total.args)


class _Writer:
    """Adds the parts of a model to an SBML document."""

    def __init__(self, libsbml: ModuleType, system: System) -> None:
        self.libsbml, self.system, self.structure = libsbml, system, system.structure
        self.ids = Identifiers(system.structure, _RESERVED)
        self.subtracting = {quantity for quantity, meaning in self.structure.derived.items() if _subtracts(meaning)}
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.in_force = {trigger: sympy.Dummy() for trigger in self.structure.triggers}
        for trigger, parameters in self.structure.triggers.items():
            self.ids.of[self.in_force[trigger]] = self.ids.new(f"{parameters[0]}_in_force")

    def math(self, expression: sympy.Basic, what: str) -> _Element:
        expression = expression.xreplace(self.in_force)
        return self.libsbml.readMathMLFromString(mathml(expression, self.structure, self.ids.of, what))

    def label(self, element: _Element, identifier: str, name: str, *notes: str) -> _Element:
        element.setId(identifier)
        element.setName(without_control_characters(name))
        escaped = [escape(without_control_characters(note), quote=False) for note in notes if note]
        paragraphs = "".join(f"<p>{note}</p>" for note in escaped)
        if paragraphs:
            element.setNotes(f'<body xmlns="http://www.w3.org/1999/xhtml">{paragraphs}</body>')
        return element

    def header(self) -> None:
        system = self.system
        notes = [*system.description.split("\n\n"), f"Time unit: {system.time_unit}."]
        self.label(self.model, self.ids.new(system.name), system.name, *notes)
        self.model.setAnnotation(annotation(system))
        self.model.setSubstanceUnits("item")
        self.model.setExtentUnits("item")
        seconds = SECONDS.get(system.time_unit.strip().lower().removesuffix("s"))
        if seconds is not None:
            definition = self.label(self.model.createUnitDefinition(), "time_unit", system.time_unit)
            unit = definition.createUnit()
            unit.initDefaults()
            unit.setKind(self.libsbml.UNIT_KIND_SECOND)
            unit.setMultiplier(seconds)
            self.model.setTimeUnits(definition.getId())

    def species(self) -> None:
        for population in self.structure.populations:
            place = self.label(self.model.createCompartment(), self.ids.new(population.name), population.name)
            place.setSize(1)
            place.setSpatialDimensions(3)
            place.setUnits("dimensionless")
            place.setConstant(True)
            for member in population:
                notes = member.description, INFECTED_NOTE if member.infected else ""
                species = self.label(self.model.createSpecies(), self.ids.of[member], member.name, *notes)
                species.setCompartment(place.getId())
                species.setHasOnlySubstanceUnits(True)
                species.setBoundaryCondition(False)
                species.setConstant(False)
                if member in self.structure.initial_formulas:
                    start = self.model.createInitialAssignment()
                    start.setSymbol(species.getId())
                    start.setMath(self.math(self.structure.initial_formulas[member], f"The initial value of {member}"))
                else:
                    species.setInitialAmount(self.system.values[member.name])

    def parameters(self) -> None:
        structure = self.structure
        schedules = {parameter: schedule.formula() for parameter, schedule in structure.schedules.items()}
        rules = {**structure.definitions, **schedules, **structure.totals, **structure.derived}
        for symbol in (*structure.parameters, *structure.totals, *structure.derived):
            unit = getattr(symbol, "unit", None)
            notes = getattr(symbol, "description", ""), f"Unit: {unit}." if unit else ""
            parameter = self.label(self.model.createParameter(), self.ids.of[symbol], symbol.name, *notes)
            parameter.setConstant(symbol not in rules)
            if symbol in rules:
                rule = self.model.createAssignmentRule()
                rule.setVariable(parameter.getId())
                rule.setMath(self.math(rules[symbol], f"The value of {symbol}"))
            elif symbol.name in self.system.values:
                parameter.setValue(self.system.values[symbol.name])

    def reaction(self, transfer: Transfer) -> None:
        source, target, flow = transfer.source, transfer.target, transfer.flow
        route = flow_label(transfer)
        note = "New infections." if transfer.is_infection else ""
        reaction = self.label(self.model.createReaction(), self.ids.new(route), flow.name or flow.label, note)
        # SBML's "irreversible" promises a rate that is never negative, which logistic growth breaks.
        symbols = reach(self.structure, transfer.flux)
        reaction.setReversible(_subtracts(transfer.flux) or not symbols.isdisjoint(self.subtracting))
        for end, create in ((source, reaction.createReactant), (target, reaction.createProduct)):
            if end is not None:
                reference = create()
                reference.setSpecies(self.ids.of[end])
                reference.setStoichiometry(1)
                reference.setConstant(True)
        for other in sorted(transfer.flux.atoms(Compartment) - {source, target}, key=str):
            reaction.createModifier().setSpecies(self.ids.of[other])
        rate = self.math(transfer.flux, flow.label)
        if transfer.flux.has(sympy.Piecewise):
            # libRoadRunner cannot compile a kinetic law that first meets a rule's variable inside a branch.
            name = self.ids.new(f"rate_{route}")
            self.label(self.model.createParameter(), name, name).setConstant(False)
            rule = self.model.createAssignmentRule()
            rule.setVariable(name)
            rule.setMath(rate)
            rate = self.libsbml.ASTNode(self.libsbml.AST_NAME)
            rate.setName(name)
        reaction.createKineticLaw().setMath(rate)

    def pulses(self) -> None:
        pulses = pulses_by_time(self.structure)
        for moment, acting in pulses.items():
            when = moment if isinstance(moment, float) else self.system.number(moment, f"A time of {acting[0].label}")
            if when < 0:
                raise ModelError(
                    f"{acting[0].label} acts at time {when:g}, which SBML cannot hold, since its clock starts "
                    "at 0. Count the model's time from its first event."
                )
            after: dict[Compartment, sympy.Expr] = {}
            for pulse in acting:
                before = after.get(pulse.source, pulse.source)
                # A solver finds an event's time only roughly, and a schedule may jump at that very time.
                amount = self.structure.expand(amount_of(pulse), schedules=True)
                amount = amount.xreplace({time: sympy.S(moment)}) if amount.has(time) else amount_of(pulse)
                moved = moved_by(pulse, amount, before)
                if pulse.source is not None:
                    after[pulse.source] = before * (1 - amount) if pulse.number is None else before - moved
                if pulse.target is not None:
                    after[pulse.target] = after.get(pulse.target, pulse.target) + moved
            event = self.event_at("pulse", sympy.S(moment))
            if any(moving_times(pulse) for pulse in self.structure.pulses):  # two events may then coincide
                event.setUseValuesFromTriggerTime(False)
                event.createPriority().setMath(self.math(sympy.Integer(-self.structure.pulses.index(acting[0])), ""))
            for compartment, value in after.items():
                assignment = event.createEventAssignment()
                assignment.setVariable(self.ids.of[compartment])
                assignment.setMath(self.math(value, acting[0].label))

    def measures(self) -> None:
        """For each triggered measure, a parameter that is 1 while it is in force, and the events that set it."""
        for trigger, flag in self.in_force.items():
            name = self.ids.of[flag]
            parameter = self.label(self.model.createParameter(), name, name, "1 while the measure is in force.")
            parameter.setConstant(False)
            parameter.setValue(0)
            for change, condition, value in zip(("begins", "ends"), trigger.args, (1, 0), strict=True):
                if condition is not sympy.false:
                    assignment = self.event(f"{name} {change}", condition).createEventAssignment()
                    assignment.setVariable(name)
                    assignment.setMath(self.math(sympy.Integer(value), name))

    def stops(self) -> None:
        """Events that leave the model as it is. A solver stops at each, so that it cannot stride over a change."""
        switches, pulses = find_switches(self.structure), pulses_by_time(self.structure)
        for moment in switches.times:
            if not moment.is_number or (moment > 0 and float(moment) not in pulses):
                self.event_at("switch", moment)
        sides = [sympy.Heaviside(gap, 0, evaluate=False) for gap in switches.gaps]
        for branch in [*sides, *(sympy.floor(counter, evaluate=False) for counter in switches.counters)]:
            # A trigger on the branch itself would be blind to a step over two switches, so the last one is kept.
            last = sympy.Dummy()
            name = self.ids.of[last] = self.ids.new("last_branch")
            parameter = self.label(self.model.createParameter(), name, name, "It only makes the solver stop.")
            parameter.setConstant(False)
            parameter.setValue(0)
            assignment = self.event("switch", sympy.Ne(branch, last, evaluate=False)).createEventAssignment()
            assignment.setVariable(name)
            assignment.setMath(self.math(branch, name))

    def event_at(self, kind: str, moment: sympy.Expr) -> _Element:
        name = f"{kind} at {float(moment):.15g}" if moment.is_number else f"{kind} at {moment}"
        return self.event(name, sympy.Ge(time, moment, evaluate=False))

    def event(self, name: str, condition: sympy.Basic) -> _Element:
        event = self.label(self.model.createEvent(), self.ids.new(name), name)
        event.setUseValuesFromTriggerTime(True)
        trigger = event.createTrigger()
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        trigger.setMath(self.math(condition, name))
        return event
