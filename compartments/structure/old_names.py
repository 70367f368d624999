"""Varying a name that was split into levels or stages. A number for it is shared out as `with_values` shares it."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import sympy

from compartments.errors import ModelError, listed
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.assembly import by_present_names, with_values
from compartments.structure.lazy_imports import np
from compartments.structure.splits import leaves
from compartments.structure.symbols import Compartment, Parameter, time
from compartments.structure.system import System

Amount = TypeVar("Amount", float, "np.ndarray")


def is_old_name(system: System, key: SymbolOrName) -> bool:
    """Whether this is no longer a parameter or a compartment, but stands for several."""
    name = str(key)
    return name in system.splits and not isinstance(system.structure.symbols.get(name), Parameter)


def find_input(system: System, key: SymbolOrName, what: str = "parameter or compartment") -> Parameter | Compartment:
    """The parameter or compartment that is to vary. For an old name it is a stand-in, with its parts' bounds."""
    structure = system.structure
    if not is_old_name(system, key):
        symbol = structure.find(key, (Parameter, Compartment), what)
        system.require_free([symbol])
        return symbol
    system.require_free([key])
    parts = [structure.find(name, (Parameter, Compartment), what) for name in shares_of(system, key)]
    if changing := [part for part in parts if structure.expand(part, totals=False, schedules=True).has(time)]:
        raise ModelError(
            f"{key} stands for {listed(changing)}, whose change with time one number would wipe out. "
            "Make the schedule's levels parameters, and vary those."
        )
    if isinstance(parts[0], Compartment):
        return Compartment(str(key), infected=parts[0].infected)
    lows, highs = zip(*(part.bounds for part in parts), strict=True)
    return Parameter(str(key), bounds=(max(lows), min(highs)))


def shares_of(system: System, key: SymbolOrName) -> dict[str, float]:
    """What each present name gets when the old name is given 1."""
    shares = by_present_names(system, [(str(key), 1.0)])
    return {name: system.number(sympy.sympify(share, strict=True), f"Sharing out {key}") for name, share in shares}


def present_value(system: System, name: str) -> float | None:
    """The plain number for a name. For an old name it is its parts' sum, or the value that its copies share."""
    if not is_old_name(system, name):
        return system.values.get(name)
    parts = leaves(system.splits, name)
    if not all(part in system.values for part in parts):
        return None
    numbers = [system.values[part] for part in parts]
    if system.splits[name].kind != "copies":
        return sum(numbers)
    return numbers[0] if len(set(numbers)) == 1 else None


def among_parts(system: System, values: Mapping[SymbolOrName, Amount]) -> dict[SymbolOrName, Amount]:
    """`values`, with each old name's value shared among its parts."""
    _require_apart(system, values)
    shared: dict[SymbolOrName, Amount] = {}
    for key, value in values.items():
        if is_old_name(system, key):
            shared |= {part: share * value for part, share in shares_of(system, key).items()}
        else:
            shared[key] = value
    return shared


def with_inputs(system: System, keys: Iterable[SymbolOrName]) -> tuple[System, list[SymbolOrName]]:
    """The model with a new parameter that sets each old name's parts, and `keys` with those in their places."""
    inputs = list(keys)
    _require_apart(system, inputs)
    for position, key in enumerate(inputs):
        if is_old_name(system, key):
            bounds = getattr(find_input(system, key), "bounds", (0, None))
            name = f"{key}_overall"
            while name in system.structure.symbols or name in system.splits:
                name += "x"
            value = present_value(system, str(key))
            if value is None:  # the levels differ, and any one of them serves until the runs give their own
                value = system.values.get(leaves(system.splits, str(key))[0])
            system = with_values(system, [(str(key), Parameter(name, value, bounds=bounds))])
            inputs[position] = name
    return system, inputs


def _require_apart(system: System, keys: Iterable[SymbolOrName]) -> None:
    owners: dict[str, SymbolOrName] = {}
    for key in keys:
        for part in leaves(system.splits, str(key)) if is_old_name(system, key) else [str(key)]:
            if str(owners.setdefault(part, key)) != str(key):
                raise ModelError(f"{owners[part]} and {key} both give {part} a value. Keep one.")
