"""The parameters and compartments of a stratified model, with their values at each level."""

from collections.abc import Mapping
from typing import Any

import sympy

from compartments.errors import ModelError, listed
from compartments.structure.expressions import is_number
from compartments.structure.rewriting import reach
from compartments.structure.schedules import Schedule, Steps
from compartments.structure.splits import Split, shared_out
from compartments.structure.stratification.dimensional_analysis import is_size
from compartments.structure.stratification.scaling import Views
from compartments.structure.stratification.strata import Levels, Shares
from compartments.structure.symbols import Compartment, Derived, Parameter, as_expression
from compartments.structure.system import System
from compartments.structure.values import Value, rewritten, symbols_in

Given = dict[Any, dict[int, Value]]


def read_values(system: System, levels: Levels, values: Any) -> Given:
    """values= by the model's own symbols, and then by the position of the level."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise ModelError(f'values= is a dict such as {{"gamma": [0.2, 0.1]}}, or a DataFrame, not {values!r}.')
    if hasattr(values, "columns") and all(column in levels for column in values.columns):
        values = values.T
    given: Given = {}

    def add(key: Any, i: int, value: Value) -> None:
        if str(key) in system.splits:
            for part, share in shared_out(system.splits, system.values, str(key), value):
                add(part, i, share)
            return
        symbol = system.structure.find(key, (Parameter, Compartment), "parameter or compartment")
        if i in given.setdefault(symbol, {}):
            raise ModelError(f"values= has two values for {symbol} at level {levels.labels[i]!r}. Keep one.")
        given[symbol][i] = rewritten(value, levels.owned)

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


def split_parameters(system: System, views: Views, given: Given) -> dict[str, Split]:
    """Declare, for each level, the parameters that were given by level and those that are defined from them."""
    structure, levels = system.structure, views.levels
    splits = {}

    def behind(*values: Value) -> set[Any]:
        return {s for value in values for symbol in symbols_in(value) for s in reach(structure, symbol)}

    order: list[Parameter] = []  # each after those that its new values use
    seen: set[Parameter] = set()

    def visit(parameter: Parameter) -> None:
        if parameter not in seen:
            seen.add(parameter)
            used = behind(system.setting(parameter), *given.get(parameter, {}).values())
            for other in sorted(used.intersection(structure.parameters), key=str):
                visit(other)
            order.append(parameter)

    for parameter in structure.parameters:
        visit(parameter)
    for parameter in order:
        setting = system.setting(parameter)
        follows = not behind(setting).isdisjoint(views.parts)
        if not follows and parameter not in given:
            continue
        counts = (parameter in given or not behind(setting).isdisjoint(views.counts)) and is_size(structure, parameter)
        values = [_followed(views, setting, i, counts) if follows else parameter for i in levels.all]
        if parameter in given:
            values = _given_values(views, parameter, given[parameter], values, counts)
        parts = [
            value  # a parameter that was declared for this level stands for itself
            if isinstance(value, Parameter) and value.name not in structure.symbols
            else Parameter(
                views.name(parameter, i),
                value,
                views.described(parameter.description, i),
                unit=parameter.unit,
                bounds=parameter.bounds,
            )
            for i, value in enumerate(values)
        ]
        views.parts[parameter] = parts
        (views.counts if counts else views.factors).add(parameter)
        if counts:
            views.sums[parameter] = sympy.Add(*parts)
        if not any(parameter in symbols_in(value) for value in values):
            names = tuple(part.name for part in parts)
            splits[parameter.name] = (
                Split("size", names, levels.equal_shares()) if counts else Split("copies", tuple(dict.fromkeys(names)))
            )
    return splits


def _given_values(
    views: Views, parameter: Parameter, entries: dict[int, Value], before: list[Value], counts: bool
) -> list[Value]:
    levels, values = views.levels, list(before)
    if counts and len(entries) < len(levels):
        missing = listed(levels.labels[i] for i in levels.all if i not in entries)
        raise ModelError(f"{parameter} counts individuals, so values= must give it for every level. Add {missing}.")
    for i, value in entries.items():
        if isinstance(value, Steps) and value.times[0] > 0 and not counts:  # as with_values does
            value = Steps({0: parameter} | dict(zip(value.times, value.values, strict=True)))
        earlier = before[i]
        own = parameter if counts else earlier.formula() if isinstance(earlier, Schedule) else earlier
        values[i] = _at_level(views, value, i, parameter, own)
    return values


def _at_level(views: Views, value: Value, i: int, symbol: Any, before: Any) -> Value:
    """A given value, in which `symbol` means its value until now, and other parameters are those of level i."""
    return rewritten(value, lambda term: views.at(term, i).xreplace({symbol: sympy.S(before)}))


def _followed(views: Views, setting: Value, i: int, counts: bool) -> Value:
    if isinstance(setting, sympy.Expr):
        return views.local(setting, i, power=int(counts))
    return rewritten(setting, lambda term: views.at(term, i))


def split_compartments(
    system: System, views: Views, given: Given, shares: Mapping[Compartment, Shares]
) -> dict[str, Split]:
    """Declare each level's compartments and totals, and the sums that take the old names."""
    levels, splits = views.levels, {}
    for member in given.keys() - views.home.keys():
        if isinstance(member, Compartment):
            raise ModelError(
                f"values= gives {member} by level, but it is not split. Add its population to populations=."
            )
    for population in views.weights:
        for member in population:
            start = system.setting(member)
            starts = [
                start * float(share)
                if isinstance(start, float) and share.is_number
                else views.local(sympy.S(start), i, power=1, share=share)
                for i, share in enumerate(shares[member])
            ]
            for i, value in given.get(member, {}).items():
                starts[i] = _at_level(views, value, i, member, starts[i])
            parts = views.parts[member] = [
                Compartment(views.name(member, i), x, views.described(member.description, i), infected=member.infected)
                for i, x in enumerate(starts)
            ]
            views.sums[member] = Derived(member.name, sympy.Add(*parts), member.description)
            splits[member.name] = Split("levels", tuple(part.name for part in parts), shares[member])
        views.sums[population.total] = population.total
        views.parts[population.total] = []
        for i in levels.all:
            members = [views.parts[member][i] for member in population]
            total = Derived(views.name(population.total, i), sympy.Add(*members), views.described(population.name, i))
            views.parts[population.total].append(total)
            splits[total.name] = Split("total", tuple(member.name for member in members))
    return splits
