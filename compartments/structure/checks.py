"""Checks on a model as a whole."""

import math
from collections.abc import Container

import sympy

from compartments.errors import ModelError, listed, warn
from compartments.structure.bounds import check_initial_number, check_within_bounds
from compartments.structure.expressions import InForce
from compartments.structure.features import Feature
from compartments.structure.flows import Movement, Pulse, amount_label, amount_of, check_amount, moving_times
from compartments.structure.schedules import Steps
from compartments.structure.symbols import Compartment, Parameter, Total, time
from compartments.structure.system import Structure, System
from compartments.structure.values import terms_of

_ROUND_OFF = 1e-12
_FOR_STATE = "Declare it as Derived instead, or switch it at a threshold with Triggered."
_NOT_FRACTIONAL = {
    Feature.PULSES: "There is no agreed way for a Caputo derivative to remember a jump. Use a flow that is switched on "
    "for a short time with Steps.",
    Feature.FIXED_STAYS: "Under a Caputo derivative nobody has a set time of leaving. Give rate= in place of after=.",
}


def check_structure(structure: Structure) -> None:
    """Refuse a structure that has no meaning."""
    for transfer in structure.transfers:
        if transfer.is_infection and transfer.target is not None and not transfer.target.infected:
            raise ModelError(
                f"{transfer.flow.label} leads into {transfer.target}, which is not marked infected. "
                f'Declare Compartment("{transfer.target}", ..., infected=True), or make this a Flow.'
            )
    for parameter, value in {**structure.definitions, **structure.schedules}.items():
        for term in terms_of(value):
            _forbid_state(structure, term, f"The value of {parameter}", _FOR_STATE)
        for moment in value.times if isinstance(value, Steps) else ():
            _require_constant(structure, sympy.S(moment), f"A time in the Steps of {parameter}")
    for pulse in structure.pulses:
        what = f"The {amount_label(pulse)}"
        _forbid_state(structure, amount_of(pulse), what, "Use numbers and parameters.")
        if structure.triggers and structure.expand(amount_of(pulse), schedules=True).has(InForce):
            raise ModelError(f"{what} uses a Triggered parameter, which only a rate can. Use a flow, or set times.")
        for moment in moving_times(pulse):
            _require_constant(structure, moment, f"A time of {pulse.label}")
    for stay in structure.stays:
        _require_constant(structure, stay.length, f"The stay of {stay.flow.label}")
    for compartment, formula in structure.initial_formulas.items():
        what = f"The initial value of {compartment}"
        _forbid_state(structure, formula, what, "Write it with numbers and parameters, such as N_0 - I_0.")
        _require_constant(structure, formula, what)
    if structure.order is not None:
        check_may_be_fractional(structure)


def check_may_be_fractional(structure: Structure) -> None:
    """Refuse what has no meaning under Caputo derivatives."""
    if structure.order is not None and not structure.is_constant(structure.order):
        raise ModelError(f"The order, {structure.order}, must hold still through a run. Give it a number.")
    for feature, fix in _NOT_FRACTIONAL.items():
        if feature in structure.features:
            causes = listed(structure.features[feature], 4)
            raise ModelError(f"A model cannot have both a fractional order and {feature.value} ({causes}). {fix}")


def check_order(value: float, what: str) -> None:
    """Refuse a number that cannot be the order of a Caputo derivative."""
    if not 0 < value <= 1:
        raise ModelError(f"{what} is {value:g}, but it must be above 0 and at most 1, which is the ordinary model.")


def _require_constant(structure: Structure, expression: sympy.Expr, what: str) -> None:
    if not expression.is_number:
        written = structure.expand(expression, totals=False)
        varying = written.free_symbols & {time, *structure.schedules} or written.atoms(InForce, Compartment, Total)
        if varying:
            raise ModelError(f"{what} uses {listed(varying)}, which changes with time. Use a constant parameter.")


def _forbid_state(structure: Structure, expression: sympy.Expr, what: str, fix: str) -> None:
    written = structure.expand(expression, totals=False)
    if structure.triggers:  # whose conditions may use the state
        written = written.xreplace({trigger: sympy.Dummy() for trigger in written.atoms(InForce)})
    state = written.atoms(Compartment, Total)
    if state:
        raise ModelError(f"{what} uses {listed(sorted(map(str, state)))}, which changes as the model runs. {fix}")


def check_values(system: System) -> None:
    """Refuse numbers that put a formula's value where it may not be."""
    structure = system.structure
    walks = [structure.symbols[name] for name in structure.features.get(Feature.RANDOM_WALKS, ())]

    def number(expression: sympy.Expr) -> float | None:
        if walks and structure.expand(expression).has(*walks):
            return None
        written = structure.expand(expression, schedules=True)
        known = not written.has(time, InForce) and all(symbol.name in system.values for symbol in written.free_symbols)
        return system.number(expression, "") if known else None

    if structure.order is not None and (order := number(structure.order)) is not None:
        check_order(order, f"The order, {structure.order},")
    for constraint in structure.constraints:
        subject, formula, value = constraint.subject, constraint.formula, number(constraint.formula)
        if value is None:
            continue
        if isinstance(subject, Parameter):
            check_within_bounds(subject.name, subject.bounds, value)
        elif isinstance(subject, Pulse):
            check_amount(subject, value)
        elif isinstance(subject, Movement):
            if not 0 <= value < math.inf:
                raise ModelError(f"The stay of {subject.label}, {formula}, is {value:g}. It must be a time, 0 or more.")
        elif isinstance(subject, Steps):
            if value < 0:
                raise ModelError(
                    f"Steps must keep the order in which they are listed, but {constraint.label} is {value:g}."
                )
        else:
            scale = max(abs(number(term) or 0) for term in sympy.Add.make_args(sympy.expand_mul(formula)))
            if not -_ROUND_OFF * scale <= value <= 0:
                check_initial_number(f"{subject}, {formula},", value)


def check_not_revived(system: System, structure: Structure) -> None:
    """Refuse a changed structure that uses a parameter which `system` has only by level."""
    for parameter in structure.parameters:
        if parameter.name in system.splits and parameter.name not in system.structure.symbols:
            raise ModelError(
                f"{parameter} differs by level in this model, so it is unclear which value a new formula should use. "
                f"Name one of {listed(system.splits[parameter.name].parts)}, or make the change before stratifying."
            )


def warn_of_likely_slips(system: System, flows: tuple[Movement, ...]) -> None:
    """Warn of what is valid in these newly declared flows but seldom meant."""
    structure = system.structure
    chosen = set(flows)
    for transfer in structure.transfers:
        flow, source = transfer.flow, transfer.source
        if flow.rate is None or flow not in chosen:
            continue
        rate = _without_conditions(structure.expand(flow.rate, totals=False))
        if source in rate.free_symbols and rate.xreplace({source: sympy.S.Zero}) == 0:
            warn(
                f"The rate of {flow.label} is proportional to its own source. rate= is per head, so the flow is "
                f"{transfer.flux}, and flux= was probably meant. If that is what you want, write it as flux=."
            )


def _without_conditions(rate: sympy.Expr) -> sympy.Expr:
    """A rate without its conditions: one that only starts above a threshold is not proportional to anything."""
    # The cases go first, since SymPy may never finish tidying a condition in which a step has been replaced.
    rate = rate.xreplace({switch: sum(case.expr for case in switch.args) for switch in rate.atoms(sympy.Piecewise)})
    return rate.xreplace(dict.fromkeys(rate.atoms(sympy.Heaviside), sympy.S.One))


def warn_of_lost_values(system: System, known: Container[str] = ()) -> None:
    """Warn where a formula took a parameter from a changed model, since it holds the declared value."""
    for parameter in system.structure.parameters:
        reused, value = parameter._reused_as, system.setting(parameter)
        if parameter.name in known:
            parameter._reused_as = None  # the extended model kept its value, so no later model need hear of it
        elif reused is not None and reused != value:
            warn(
                f"This model uses {parameter} = {value}, as it was declared, although a formula took {parameter} "
                f"from a model in which it is {reused}. To use that value, add .with_values({parameter}={reused})."
            )
