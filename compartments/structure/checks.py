"""Checks on a model as a whole."""

from collections.abc import Container

import sympy

from compartments.errors import ModelError, listed, warn
from compartments.structure.bounds import check_initial_number, check_within_bounds
from compartments.structure.flows import Movement, Pulse
from compartments.structure.symbols import Compartment, Parameter, Total, time
from compartments.structure.system import Structure, System
from compartments.structure.values import terms_of

_ROUND_OFF = 1e-12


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
            _forbid_state(structure, term, f"The value of {parameter}", "Declare it as Derived instead.")
    for pulse in structure.pulses:
        _forbid_state(structure, pulse.fraction, f"The fraction of {pulse.label}", "Use numbers and parameters.")
    for compartment, formula in structure.initial_formulas.items():
        what = f"The initial value of {compartment}"
        _forbid_state(structure, formula, what, "Write it with numbers and parameters, such as N_0 - I_0.")
        varying = structure.expand(formula).free_symbols & {time, *structure.schedules}
        if varying:
            raise ModelError(f"{what} uses {listed(varying)}, which changes with time. Use a constant parameter.")


def _forbid_state(structure: Structure, expression: sympy.Expr, what: str, fix: str) -> None:
    state = structure.expand(expression, totals=False).atoms(Compartment, Total)
    if state:
        raise ModelError(f"{what} uses {listed(sorted(map(str, state)))}, which changes as the model runs. {fix}")


def check_values(system: System) -> None:
    """Refuse numbers that put a formula's value where it may not be."""
    structure = system.structure

    def number(expression: sympy.Expr) -> float | None:
        symbols = structure.expand(expression, schedules=True).free_symbols
        known = time not in symbols and all(symbol.name in system.values for symbol in symbols)
        return system.number(expression, "") if known else None

    for constraint in structure.constraints:
        subject, formula, value = constraint.subject, constraint.formula, number(constraint.formula)
        if value is None:
            continue
        if isinstance(subject, Parameter):
            check_within_bounds(subject.name, subject.bounds, value)
        elif isinstance(subject, Pulse):
            subject.check_fraction(value)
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
    rate = rate.xreplace(dict.fromkeys(rate.atoms(sympy.Heaviside), sympy.S.One))
    return rate.xreplace({switch: sum(case.expr for case in switch.args) for switch in rate.atoms(sympy.Piecewise)})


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
