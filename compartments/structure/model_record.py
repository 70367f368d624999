"""A model as plain data for JSON, and back. Reading one calls the declarations' constructors and runs no other code.

docs/sbml.md describes the format.
"""

import inspect
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import sympy

from compartments.errors import CompartmentsError, ModelError
from compartments.structure import checks
from compartments.structure.assembly import assemble
from compartments.structure.expressions import InForce
from compartments.structure.features import Feature
from compartments.structure.flows import Birth, Death, Flow, Infection, Movement, Pulse, aliases_of, with_aliases
from compartments.structure.functions import function_classes
from compartments.structure.population import Population
from compartments.structure.schedules import Interpolated, RandomWalk, Schedule, Seasonal, Steps
from compartments.structure.splits import Split
from compartments.structure.symbols import Compartment, Derived, Named, Parameter, Reference, Time, time
from compartments.structure.system import System
from compartments.structure.triggers import Triggered
from compartments.structure.values import Value

Json: TypeAlias = Any  # None, a truth value, a number, text, or a list or dict of them

MOVEMENTS = (Infection, Birth, Death, Flow, Pulse)  # each before its base class
SCHEDULES = (Steps, Interpolated, Seasonal, Triggered, RandomWalk)
FEATURES = (
    Feature.TIME_VARYING_RATES,
    Feature.PULSES,
    Feature.TRIGGERS,
    Feature.FIXED_STAYS,
    Feature.RANDOM_WALKS,
    Feature.FRACTIONAL_ORDER,
)

_CONSTANTS = {"time": time, "pi": sympy.pi, "e": sympy.E, "true": sympy.true, "false": sympy.false}
_CONDITIONS = (sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge, sympy.Eq, sympy.Ne, sympy.And, sympy.Or, sympy.Not, sympy.ITE)
_OPERATIONS = {
    kind.__name__: kind for kind in (sympy.Add, sympy.Mul, sympy.Pow, InForce, *_CONDITIONS, *function_classes())
}
_LARGEST_EXPONENT = 1000  # of a number, since an exact power of powers can fill the memory


def kind_of(declaration: Movement | Schedule) -> type:
    """The package's own class of a flow or a schedule."""
    if isinstance(declaration, Movement):
        return next(kind for kind in MOVEMENTS if isinstance(declaration, kind))
    if type(declaration) not in SCHEDULES:
        raise ModelError(f"A file cannot hold a {type(declaration).__name__}. Use one of the package's own schedules.")
    return type(declaration)


def arguments_of(declaration: Movement | Schedule) -> tuple[list[object], dict[str, object]]:
    """The arguments that make it again, by position and by name. A declaration keeps each under its own name."""
    if isinstance(declaration, Steps | Interpolated):
        return [dict(zip(declaration.times, declaration.values, strict=True))], {}
    by_position, by_name = [], {}
    for name, parameter in inspect.signature(kind_of(declaration)).parameters.items():
        value = getattr(declaration, name)
        if parameter.kind is not parameter.KEYWORD_ONLY:
            by_position.append(value)
        elif value is not None:
            by_name[name] = value
    return by_position, by_name


def model_record(system: System) -> Json:
    """The model with its present values, as lists and dicts."""
    system.require_support("Saving a model", *FEATURES)
    structure = system.structure

    def compartment(member: Compartment) -> Json:
        initial = value_record(system.setting(member))
        return {"name": member.name, "initial": initial, "description": member.description, "infected": member.infected}

    def flow(movement: Movement) -> Json:
        aliases, is_move = aliases_of(movement)
        return value_record(movement) | {"aliases": list(aliases), "is_move": is_move}

    return {
        "name": system.name,
        "time_unit": system.time_unit,
        "description": system.description,
        "parameters": [parameter_record(symbol, system.setting(symbol)) for symbol in structure.parameters],
        "populations": [
            {"name": each.name, "total": each.total.name, "compartments": list(map(compartment, each))}
            for each in structure.populations
        ],
        "derived": [
            {"name": symbol.name, "expression": value_record(formula), "description": symbol.description}
            for symbol, formula in structure.derived.items()
        ],
        "flows": list(map(flow, structure.flows)),
        "order": None if structure.order is None else structure.order.name,
        "splits": {
            name: [s.kind, list(s.parts), list(map(value_record, s.shares))] for name, s in system.splits.items()
        },
        "strata": [[name, list(levels)] for name, levels in system.strata],
        "held": list(map(list, system.held)),
        "unstratified": system.unstratified and model_record(system.unstratified),
    }


def parameter_record(symbol: Parameter, value: Value) -> Json:
    """A parameter's declaration, with this value."""
    return {
        "name": symbol.name,
        "value": value_record(value),
        "description": symbol.description,
        "unit": symbol.unit,
        "bounds": [None if math.isinf(bound) else bound for bound in symbol.bounds],
    }


def parameter_from_record(record: Json, known: Mapping[str, Named]) -> Parameter:
    """The parameter, with its value written in the symbols `known`."""
    value, bounds = value_from_record(record["value"], known), tuple(record["bounds"])
    return Parameter(record["name"], value, record["description"], unit=record["unit"], bounds=bounds)


def value_record(value: object) -> Json:
    """A number, a formula, a schedule, a flow or an argument of one, as plain data."""
    if isinstance(value, Movement | Schedule):
        by_position, by_name = arguments_of(value)
        options = {name: value_record(argument) for name, argument in by_name.items()}
        return {"kind": kind_of(value).__name__, "arguments": list(map(value_record, by_position)), "options": options}
    if isinstance(value, sympy.Basic):
        return _formula_record(value)
    if isinstance(value, Population):
        return {"population": value.name}
    if isinstance(value, Mapping):
        return {"pairs": [[value_record(key), value_record(entry)] for key, entry in value.items()]}
    if isinstance(value, list | tuple):
        return {"list": list(map(value_record, value))}
    return value


def _formula_record(node: sympy.Basic) -> Json:
    if isinstance(node, Time) or (node.is_Atom and not node.is_Symbol and not node.is_Number):
        return [next(name for name, constant in _CONSTANTS.items() if constant == node)]
    if node.is_Symbol:
        return ["symbol", node.name]
    if node.is_Number:
        return ["rational", node.p, node.q] if node.is_Rational else ["float", float(node)]
    parts = [part for pair in node.args for part in pair] if isinstance(node, sympy.Piecewise) else node.args
    return [type(node).__name__, *map(_formula_record, parts)]


def system_from_record(record: Json) -> System:
    """The checked model that a record describes."""
    try:
        return _system(record)
    except CompartmentsError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise ModelError(f"The stored model is damaged ({type(error).__name__}: {error}). Save it again.") from None


def _system(record: Json) -> System:
    known: dict[str, Named] = {}  # a name that is not yet among them is resolved when the model is assembled
    for entry in record["parameters"]:
        known[entry["name"]] = parameter_from_record(entry, known)
    parameters = [symbol for symbol in known.values() if isinstance(symbol, Parameter)]
    populations = {}
    for entry in record["populations"]:
        members = [
            Compartment(c["name"], value_from_record(c["initial"], known), c["description"], infected=c["infected"])
            for c in entry["compartments"]
        ]
        population = populations[entry["name"]] = Population(entry["name"], members, total=entry["total"])
        known |= {symbol.name: symbol for symbol in (*members, population.total)}
    derived = []
    for entry in record["derived"]:
        derived.append(Derived(entry["name"], value_from_record(entry["expression"], known), entry["description"]))
        known[entry["name"]] = derived[-1]
    flows = tuple(
        with_aliases(value_from_record(entry, known, populations), tuple(entry["aliases"]), entry["is_move"])
        for entry in record["flows"]
    )
    order = None if record.get("order") is None else {p.name: p for p in parameters}[record["order"]]
    structure, values = assemble(tuple(populations.values()), flows, derived, known=parameters, order=order)
    system = System(record["name"], record["time_unit"], record["description"], structure, values)
    checks.check_values(system)
    splits = {
        name: Split(kind, tuple(parts), tuple(value_from_record(share, known) for share in shares))
        for name, (kind, parts, shares) in record["splits"].items()
    }
    strata = tuple((name, tuple(levels)) for name, levels in record["strata"])
    unstratified = record["unstratified"] and _system(record["unstratified"])
    held = tuple((name, by) for name, by in record.get("held", ()))
    return replace(system, splits=splits, strata=strata, unstratified=unstratified, held=held)


def value_from_record(
    record: Json, known: Mapping[str, Named], populations: Mapping[str, Population] | None = None
) -> Json:
    """What `value_record` was given, written in the symbols `known`."""

    def read(part: Json) -> Json:
        return value_from_record(part, known, populations)

    match record:
        case {"kind": name, "arguments": arguments, "options": options}:
            kind = {kind.__name__: kind for kind in (*MOVEMENTS, *SCHEDULES)}[name]
            return kind(*map(read, arguments), **{key: read(option) for key, option in options.items()})
        case {"population": name}:
            return (populations or {})[name]
        case {"pairs": pairs}:
            return {read(key): read(entry) for key, entry in pairs}
        case {"list": entries}:
            return list(map(read, entries))
        case ["symbol", str(name)]:
            return known[name] if name in known else Reference(name)
        case ["rational", int(above), int(below)]:
            return sympy.Rational(above, below)
        case ["float", float(number) | int(number)]:
            return sympy.Float(float(number))
        case [str(name)]:
            return _CONSTANTS[name]
        case [str(name), *parts]:
            return _operation(name, list(map(read, parts)))
    return record


def _operation(name: str, parts: list[sympy.Basic]) -> sympy.Basic:
    if not all(isinstance(part, sympy.Basic) for part in parts):  # SymPy would run text as code
        raise ValueError(f"{name} holds something that is no formula")
    if name == "Piecewise":
        return sympy.Piecewise(*zip(parts[::2], parts[1::2], strict=True), evaluate=False)
    if name == "Pow" and parts[1].is_number and abs(parts[1]) > _LARGEST_EXPONENT:
        return sympy.Pow(parts[0], sympy.Float(float(parts[1])))
    return _OPERATIONS[name](*parts)
