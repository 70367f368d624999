"""The refusals of a model that has no disease-free state, or none that decides R0."""

import math
from collections.abc import Mapping

import numpy as np

from compartments.analysis.equilibria.certificate import Certificate, of_infected
from compartments.analysis.equilibria.uninfected_subsystem import UninfectedSubsystem
from compartments.display.formulas import number, text
from compartments.equations.evaluation import Evaluator
from compartments.errors import AnalysisError
from compartments.structure.symbols import Compartment, Total
from compartments.structure.system import Transfer


def import_error(transfer: Transfer) -> AnalysisError:
    """The refusal of a flow of the infected that runs while there are none."""
    label, source = transfer.flow.label, transfer.source
    if source is not None and source.infected:
        return AnalysisError(
            f"{label} takes from {source} even when it is empty, so condition (A2) of van den Driessche and "
            f"Watmough fails. Make its flux vanish with {source}, as rate= does."
        )
    relapse = source is not None and not transfer.is_infection
    return AnalysisError(
        f"{label} fills {transfer.target} even when nobody is infected, so there is no disease-free "
        "equilibrium: condition (A4) of van den Driessche and Watmough fails. "
        + (f"If {source} carries the infection, declare it with infected=True. " if relapse else "")
        + "If these cases are imported, set their rate to 0 with with_values to find R0."
    )


def require_no_imports(subsystem: UninfectedSubsystem) -> tuple[Transfer, ...]:
    """Refuse any flow of the infected while there are none. Return the transfers that only these values switch off."""
    structure = subsystem.structure
    ongoing, idle = {id(transfer) for transfer in subsystem.ongoing}, []
    state = {c: 0.0 if c.infected else 1e-3 for c in structure.compartments}
    evaluate = Evaluator(structure, subsystem.values, state, structure.infected)
    # The engine takes 0/0 as 0, so a parameter that is 0 in a divisor shows only once a few are infected.
    beside = Evaluator(structure, subsystem.values, state | dict.fromkeys(structure.infected, 1e-9))
    for transfer in structure.transfers:
        if not of_infected(transfer):
            continue
        flux, label = evaluate(transfer.flux), transfer.flow.label
        if not np.isfinite(flux) or np.isinf(beside(transfer.flux)):
            raise AnalysisError(
                f"{label} has no value when nobody is infected: its flux, {text(transfer.flux)}, divides by zero. "
                "Look for a parameter that is 0, or a ratio of infected compartments."
            )
        if id(transfer) not in ongoing:
            continue
        if flux != 0:
            raise import_error(transfer)
        idle.append(transfer)
    return tuple(idle)


def check_totals(subsystem: UninfectedSubsystem, state: Mapping[Compartment, float]) -> None:
    """Refuse a total that at= gives, if the flows bring it to another size."""
    initial, resting = subsystem.at_start, Evaluator(subsystem.structure, subsystem.values, state)
    for symbol, given in subsystem.fixed.items():
        if isinstance(symbol, Total) and not math.isclose(initial(given), resting(symbol), rel_tol=1e-3):
            raise AnalysisError(
                f"at= gives {symbol} = {number(initial(given))}, but without infection it comes to "
                f"{number(resting(symbol))}. Leave it out, or change the parameters that set it."
            )


def require_decided_levels(
    subsystem: UninfectedSubsystem, certificate: Certificate, levels: dict[Compartment, float]
) -> list[str]:
    """Refuse a state in which F or V depends on a level that nothing decides. If at= gives it, return any doubts."""
    if not certificate.depends_on(subsystem.assumed, subsystem.values, levels):
        return []
    doubts = []
    acting = [c for c in subsystem.assumed if certificate.depends_on([c], subsystem.values, levels)]
    for c in acting or subsystem.assumed:
        if c in subsystem.accumulators and c in subsystem.fixed:
            doubts.append(f"The state of {c} that at= gives is not steady, so the result holds for that moment.")
        elif c in subsystem.accumulators:
            raise AnalysisError(
                f"Without infection {c} would grow without limit, and R0 depends on it, so there is no disease-free "
                "equilibrium: condition (A5) of van den Driessche and Watmough fails. Give it a way out, such as "
                f'death, or give the state that you mean: at={{"{c}": ...}}.'
            )
        elif c not in subsystem.fixed:
            raise AnalysisError(
                f"Only infection fills {c} and nothing empties it, yet it starts above 0 and R0 depends on it. Give "
                f'at={{"{c}": 0}} for a first outbreak, or at={{"{c}": {subsystem.initial[c]:.10g}}} for the start.'
            )
    return doubts
