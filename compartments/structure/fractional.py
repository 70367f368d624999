"""The same flows under Caputo derivatives, with their rates raised to the order if that is asked for."""

import cmath
import random
import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, count

import sympy

from compartments.errors import ModelError, listed
from compartments.structure import checks
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.assembly import assemble
from compartments.structure.editing import also_unstratified
from compartments.structure.expressions import is_number
from compartments.structure.rewriting import reach, substitution, with_formulas
from compartments.structure.splits import leaves
from compartments.structure.symbols import Parameter, time
from compartments.structure.system import Structure, System

Rates = bool | SymbolOrName | Iterable[SymbolOrName]
_TIME_UNIT = re.compile(r"\b(?:hour|day|week|month|year)s?\b|^[hd]$|(?<=/)[hd]$")
_BY_NAME = 'Name the parameters to raise, as in raise_rates=["beta", "gamma"]'


def fractional(system: System, order: float | SymbolOrName, raise_rates: Rates) -> System:
    """`system` under Caputo derivatives. `Model.fractional` describes the arguments."""
    structure = system.structure
    if structure.order is not None:
        raise ModelError(
            f"{system.name!r} is fractional already. Change its order with with_values({structure.order}=...)."
        )
    checks.check_may_be_fractional(structure)
    parameter = _order_parameter(system, order)
    raised = _chosen_rates(system, raise_rates)
    if raised and any(parameter in reach(structure, transfer.flux) for transfer in structure.transfers):
        raise ModelError(
            f"The flows use {parameter} already, so their rates may be raised twice. Leave out raise_rates."
        )
    rewrite = substitution({rate: rate**parameter for rate in raised}, structure.derived)
    given = {parameter.name: order.value} if isinstance(order, Parameter) else {}
    built, values = assemble(
        structure.populations,
        tuple(with_formulas(flow, rewrite) for flow in structure.flows),
        list(map(rewrite, structure.derived)),
        given | system.settings(),
        structure.parameters,
        order=parameter,
    )
    result = replace(system, structure=built, values=values)
    checks.check_values(result)
    return also_unstratified(system, result, lambda base: fractional(base, parameter, raise_rates))


def _order_parameter(system: System, order: object) -> Parameter:
    if isinstance(order, Parameter):
        return order._declared()
    if isinstance(order, str):
        return system.structure.find(order, Parameter, "parameter")
    if not is_number(order):
        raise ModelError(f"The order must be a number or a Parameter, such as 0.9, not {order!r}.")
    value = float(sympy.sympify(order, strict=True))
    checks.check_order(value, "The order")
    name = next(name for name in chain(["alpha"], (f"alpha_{k}" for k in count(1))) if not system.knows(name))
    return Parameter(name, value, "order of the Caputo derivatives", bounds=(0, 1))


def _chosen_rates(system: System, given: Rates) -> list[Parameter]:
    if isinstance(given, bool):
        return _rates_by_unit(system) if given else []
    if not isinstance(given, Iterable | sympy.Symbol):
        raise ModelError(f"raise_rates must be True, False or the names of parameters, not {given!r}.")
    structure, rates = system.structure, []
    used = _in_fluxes(structure)
    for key in [given] if isinstance(given, str | sympy.Symbol) else given:
        names = leaves(system.splits, str(key)) if str(key) in system.splits else [key]
        for rate in (structure.find(name, Parameter, "parameter") for name in names):
            if rate not in used:
                raise ModelError(f"No flow uses {rate} itself, so it cannot be raised. Choose among {listed(used)}.")
            rates.append(rate)
    return rates


def _in_fluxes(structure: Structure) -> list[Parameter]:
    used = set().union(*(reach(structure, transfer.flux) for transfer in structure.transfers))
    return [parameter for parameter in structure.parameters if parameter in used]


def _rates_by_unit(system: System) -> list[Parameter]:
    """The parameters with time in their unit, if raising them gives every flux the unit that the derivative has."""
    structure = system.structure
    fluxes = {transfer: _written_out(structure, transfer.flux) for transfer in structure.transfers}
    # A date or a period is compared with the time, which keeps its unit.
    timed = (part for flux in fluxes.values() for part in flux.atoms(sympy.Function, sympy.Rel) if part.has(time))
    dates = set().union(*(part.free_symbols for part in timed))
    powers = {p: power for p in _in_fluxes(structure) if p not in dates and (power := _power_of_time(system, p))}
    generator = random.Random(0)
    for transfer, flux in fluxes.items():
        trial = {symbol: sympy.Float(generator.uniform(0.1, 0.9)) for symbol in sorted(flux.free_symbols, key=str)}
        doubled = {symbol: value * 2.0 ** -powers.get(symbol, 0) for symbol, value in trial.items()}
        if not cmath.isclose(complex(flux.xreplace(doubled)), 2 * complex(flux.xreplace(trial)), rel_tol=1e-9):
            raise ModelError(
                f"The declared units do not show which parameters make {transfer.flow.label} a rate per "
                f'{system.time_unit}. {_BY_NAME}, or declare them with unit="1/{system.time_unit}".'
            )
    return list(powers)


def _written_out(structure: Structure, formula: sympy.Expr) -> sympy.Expr:
    """A formula without derived quantities. Parameters stay, whatever their values."""
    derived = formula.free_symbols & structure.derived.keys()
    return formula.xreplace({quantity: _written_out(structure, structure.derived[quantity]) for quantity in derived})


def _power_of_time(system: System, parameter: Parameter) -> int:
    """-1 for a rate, 1 for a duration, and otherwise 0."""
    unit = (parameter.unit or "").lower()
    if system.time_unit.lower() not in re.findall(r"\w+", unit) and not _TIME_UNIT.search(unit):
        return 0
    return -1 if re.search(r"/|\bper\b|-1|⁻¹", unit) else 1
