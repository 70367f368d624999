"""Running totals by which measures are judged: the cases, and the integral of any formula."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import sympy

from compartments.errors import ModelError
from compartments.structure.flows import Birth, Movement
from compartments.structure.quantities import Count, Cumulative, Incidence, Level, Output, Quantity, resolve_quantity
from compartments.structure.system import System, Transfer

Cases = Quantity | Movement | Sequence[Movement | str]  # what `cases=` takes


def case_count(system: System, cases: Cases | None) -> Output | None:
    """The running total that counts as cases.

    By default it is the flow named "cases", or else the new infections of the first population that has any.
    """
    structure = system.structure
    names = {flow.name for flow in structure.flows}
    if cases is None and "cases" in names:
        cases = "cases"
    if cases is None:
        targets = {i: t.target for i, t in enumerate(structure.transfers) if t.is_infection}
        for population in structure.populations:
            if transfers := tuple(i for i, target in targets.items() if target in population.compartments):
                return Count(transfers, (), True, f"new infections of {population.name}")
        return None
    if isinstance(cases, Incidence):
        cases = cases.flow
    if isinstance(cases, Movement | list | tuple) or (isinstance(cases, str) and cases in names):
        cases = Cumulative(cases)
    if isinstance(cases, str) and cases.isidentifier() and cases not in structure.symbols:
        cases = Cumulative(cases)  # for the message that lists the flows
    counted = resolve_quantity(system, cases)
    if not (isinstance(counted, Level) or (isinstance(counted, Count) and counted.cumulative)):
        raise ModelError(f'cases= is the flow to count, such as cases="deaths", or a compartment, not {counted.label}.')
    return counted


def with_integrals(system: System, integrands: Iterable[sympy.Expr]) -> tuple[System, list[Count]]:
    """The system with a transfer from nowhere to nowhere for each integrand, and the outputs that count them."""
    structure = system.structure
    added = [Transfer(None, None, flux, Birth(structure.compartments[0], flux=1)) for flux in integrands]
    counts = [
        Count((position,), (), True, f"The integral of {transfer.flux}")
        for position, transfer in enumerate(added, len(structure.transfers))
    ]
    return replace(system, structure=replace(structure, transfers=(*structure.transfers, *added))), counts
