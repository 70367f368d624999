"""The parameters and compartments of a stratified model, with their values at each level."""

from collections.abc import Mapping
from typing import Any

import sympy

from compartments.errors import ModelError, listed
from compartments.structure.expressions import is_number
from compartments.structure.rewriting import reach
from compartments.structure.schedules import Schedule, Steps, steps_after
from compartments.structure.splits import Split, shared_out
from compartments.structure.stratification.dimensional_analysis import is_size
from compartments.structure.stratification.scaling import Scaling
from compartments.structure.stratification.strata import Levels, Shares
from compartments.structure.symbols import Compartment, Derived, Parameter, as_expression
from compartments.structure.system import System
from compartments.structure.values import Value, rewritten, symbols_in

GivenValues = dict[Any, dict[int, Value]]


def read_values(system: System, levels: Levels, values: Any) -> GivenValues:
    """values= by the model's own symbols, and then by the position of the level."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise ModelError(f'values= is a dict such as {{"gamma": [0.2, 0.1]}}, or a DataFrame, not {values!r}.')
    if hasattr(values, "columns") and all(column in levels for column in values.columns):
        values = values.T
    given: GivenValues = {}

    def add(key: Any, i: int, value: Value) -> None:
        if str(key) in system.splits:
            for part, share in shared_out(system.splits, system.values, str(key), value):
                add(part, i, share)
            return
        symbol = system.structure.find(key, (Parameter, Compartment), "parameter or compartment")
        if i in given.setdefault(symbol, {}):
            raise ModelError(f"values= has two values for {symbol} at level {levels.labels[i]!r}. Keep one.")
        given[symbol][i] = rewritten(value, levels.resolve_names)

    for key, entries in values.items():
        if key in levels and str(key) not in system.structure.symbols and hasattr(entries, "items"):
            cells = [(name, levels.index(key, "values="), value) for name, value in entries.items()]
        else:
            cells = [(key, i, value) for i, value in levels.entries(entries, f"values= for {key}").items()]
        for name, i, value in cells:
            if value is not None and not isinstance(value, Schedule):
                value = float(value) if is_number(value) else as_expression(value, f"values= for {name}")
            add(name, i, value)
    return given


def split_parameters(system: System, scaling: Scaling, given: GivenValues) -> dict[str, Split]:
    """Declare, for each level, the parameters that were given by level and those that are defined from them."""
    structure, levels = system.structure, scaling.levels
    splits = {}

    def symbols_used(*values: Value) -> set[Any]:
        return {s for value in values for symbol in symbols_in(value) for s in reach(structure, symbol)}

    order: list[Parameter] = []  # each after those that its new values use
    seen: set[Parameter] = set()

    def visit(parameter: Parameter) -> None:
        if parameter not in seen:
            seen.add(parameter)
            used = symbols_used(system.setting(parameter), *given.get(parameter, {}).values())
            for other in sorted(used.intersection(structure.parameters), key=str):
                visit(other)
            order.append(parameter)

    for parameter in structure.parameters:
        visit(parameter)
    for parameter in order:
        setting = system.setting(parameter)
        is_dependent = not symbols_used(setting).isdisjoint(scaling.parts)
        if not is_dependent and parameter not in given:
            continue
        is_count = (parameter in given or not symbols_used(setting).isdisjoint(scaling.counts)) and is_size(
            structure, parameter
        )
        values = [
            _definition_at_level(scaling, setting, i, is_count) if is_dependent else parameter for i in levels.indices
        ]
        if parameter in given:
            values = _given_values(scaling, parameter, given[parameter], values, is_count)
        parts = [
            value  # a parameter that was declared for this level stands for itself
            if isinstance(value, Parameter) and value.name not in structure.symbols
            else Parameter(
                scaling.level_name(parameter, i),
                value,
                scaling.describe(parameter.description, i),
                unit=parameter.unit,
                bounds=parameter.bounds,
            )
            for i, value in enumerate(values)
        ]
        scaling.parts[parameter] = parts
        if is_count:
            scaling.counts.add(parameter)
            scaling.sums[parameter] = sympy.Add(*parts)
        else:
            scaling.level_parameters.add(parameter)
        if not any(parameter in symbols_in(value) for value in values):
            names = tuple(part.name for part in parts)
            splits[parameter.name] = (
                Split("size", names, levels.equal_shares())
                if is_count
                else Split("copies", tuple(dict.fromkeys(names)))
            )
    return splits


def _given_values(
    scaling: Scaling, parameter: Parameter, entries: dict[int, Value], before: list[Value], is_count: bool
) -> list[Value]:
    levels, values = scaling.levels, list(before)
    if is_count and len(entries) < len(levels):
        missing = listed(levels.labels[i] for i in levels.indices if i not in entries)
        raise ModelError(f"{parameter} counts individuals, so values= must give it for every level. Add {missing}.")
    for i, value in entries.items():
        if isinstance(value, Steps) and not is_count:  # as with_values does
            value = steps_after(value, before[i], parameter)
        earlier = parameter if is_count else before[i]
        if isinstance(earlier, Schedule):
            earlier = earlier.formula()
        values[i] = _at_level(scaling, value, i, parameter, earlier)
    return values


def _at_level(scaling: Scaling, value: Value, i: int, symbol: Any, before: Any) -> Value:
    """A given value, in which `symbol` means its value until now, and other parameters are those of level i."""
    return rewritten(value, lambda term: scaling.with_level_symbols(term, i).xreplace({symbol: sympy.S(before)}))


def _definition_at_level(scaling: Scaling, setting: Value, i: int, is_count: bool) -> Value:
    if isinstance(setting, sympy.Expr):
        return scaling.in_level(setting, i, power=1 if is_count else 0)
    return rewritten(setting, lambda term: scaling.with_level_symbols(term, i))


def split_compartments(
    system: System, scaling: Scaling, given: GivenValues, shares: Mapping[Compartment, Shares]
) -> dict[str, Split]:
    """Declare each level's compartments and totals, and the sums that take the old names."""
    levels, splits = scaling.levels, {}
    for member in given.keys() - scaling.population_of.keys():
        if isinstance(member, Compartment):
            raise ModelError(
                f"values= gives {member} by level, but it is not split. Add its population to populations=."
            )
    for population in scaling.shares:
        for member in population:
            start = system.setting(member)
            starts = [
                start * float(share)
                if isinstance(start, float) and share.is_number
                else scaling.in_level(sympy.S(start), i, power=1, share=share)
                for i, share in enumerate(shares[member])
            ]
            for i, value in given.get(member, {}).items():
                starts[i] = _at_level(scaling, value, i, member, starts[i])
            parts = scaling.parts[member] = [
                Compartment(
                    scaling.level_name(member, i), x, scaling.describe(member.description, i), infected=member.infected
                )
                for i, x in enumerate(starts)
            ]
            scaling.sums[member] = Derived(member.name, sympy.Add(*parts), member.description)
            splits[member.name] = Split("levels", tuple(part.name for part in parts), shares[member])
        scaling.sums[population.total] = population.total
        scaling.parts[population.total] = []
        for i in levels.indices:
            members = [scaling.parts[member][i] for member in population]
            total = Derived(
                scaling.level_name(population.total, i), sympy.Add(*members), scaling.describe(population.name, i)
            )
            scaling.parts[population.total].append(total)
            splits[total.name] = Split("total", tuple(member.name for member in members))
    return splits
