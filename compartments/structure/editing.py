"""Adding to a model and taking from it."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import sympy

from compartments.errors import ModelError, UnknownNameError, listed, suggest
from compartments.structure import checks
from compartments.structure.assembly import assemble
from compartments.structure.flows import Flow, Movement, Pulse, names_of
from compartments.structure.names import as_name, checked_label
from compartments.structure.population import Population, as_tuple
from compartments.structure.quantities import find_flows
from compartments.structure.rewriting import (
    as_source,
    descendant,
    expressions_of,
    parameters_behind,
    reach,
    sources_of,
    substitution,
    with_formulas,
)
from compartments.structure.splits import Split, leaves
from compartments.structure.symbols import Compartment, Derived, Parameter, Total
from compartments.structure.system import System

_MOST_FLOWS_SHOWN = 8


def extend(system: System, populations: Any, flows: Any, name: str | None = None) -> System:
    """`system` with more. A population with the name of one that it has adds compartments to that one."""
    populations = as_tuple(populations, (Population, Movement), "The populations given to extend")
    if any(isinstance(population, Movement) for population in populations):
        raise ModelError("extend takes populations first, but was given a flow there. Write extend(flows=[...]).")
    flows = as_tuple(flows, (Flow, Pulse), "The flows given to extend")
    result, added = _extended(system, populations, flows)
    checks.warn_of_likely_slips(result, added)
    checks.warn_of_lost_values(result, known=system.structure.symbols)
    return result if name is None else replace(result, name=checked_label(name, "model"))


def also_unstratified(system: System, result: System, edit: Callable[[System], System]) -> System:
    """`result`, with the same edit made to the model that `system` was stratified from, where it can be."""
    if system.unstratified is None:
        return result
    try:
        return replace(result, unstratified=edit(system.unstratified))
    except ModelError:  # the edit concerns single levels, so one level no longer stands for all
        return replace(result, unstratified=None, strata=())


def _extended(
    system: System, populations: tuple[Population, ...], flows: tuple[Movement, ...]
) -> tuple[System, tuple[Movement, ...]]:
    structure = system.structure
    groups = {population.name: population for population in structure.populations}
    table: dict[Any, Any] = {}
    for population in populations:
        if (old := groups.get(population.name)) is not None:
            table[population.total] = old.total
        groups[population.name] = population if old is None else _merged_population(system, old, population)
    # The objects that declared the model still serve after it has been split.
    for known, symbol in structure.symbols.items():
        if isinstance(symbol, Derived) and known in system.splits:
            table[Compartment(known)] = symbol
    _refuse_unstratified_quantities(system, flows)
    rewrite = substitution(table, structure.derived)
    new = tuple(part for flow in flows for part in _between_parts(system, with_formulas(flow, rewrite)))

    settings = {key: value for flow in flows for key, value in flow._settings.items()} | system.settings()
    built, values = assemble(
        tuple(groups.values()),
        (*structure.flows, *new),
        structure.derived,
        settings,
        structure.parameters,
        order=structure.order,
    )
    checks.check_not_revived(system, built)
    kept, added = set(built.flows[: len(structure.flows)]), built.flows[len(structure.flows) :]
    for flow in added:
        if flow in kept:
            raise ModelError(f"The model already has {flow!r}, and a second would double it. Leave it out.")
    result = replace(system, structure=built, values=values)
    checks.check_values(result)
    return also_unstratified(system, result, lambda base: _extended(base, populations, flows)[0]), added


def _refuse_unstratified_quantities(system: System, flows: tuple[Movement, ...]) -> None:
    """Refuse a derived quantity as it was declared before the model was stratified."""
    base = system.unstratified
    for quantity in {q for flow in flows for formula in expressions_of(flow) for q in formula.atoms(Derived)}:
        if base is not None and quantity in base.structure.derived and quantity not in system.structure.derived:
            raise ModelError(
                f"{quantity} has a value for each level of this stratified model, and it is unclear which a new "
                "flow should use. Extend the model before you stratify it, or take the one you mean from model[...]."
            )


def _merged_population(system: System, old: Population, new: Population) -> Population:
    fix = f"To add compartments to it, list them in Population({old.name!r}, [...]). Otherwise use another name."
    if new.total != old.total and new.total.name != as_name(new.name, "N_"):
        raise ModelError(f"The model already has a population called {old.name!r}, with total {old.total}. {fix}")
    members = {member.name: member for member in old}
    for member in new:
        own = members.get(member.name)
        if own is not None and (
            (own.infected, own.description) != (member.infected, member.description)
            or member.initial not in (own.initial, system.setting(own))
        ):
            raise ModelError(
                f"Population {old.name!r} already has a compartment called {member}: a duplicate name. "
                f"Rename the new one, or change the old one's initial value with with_values({member}=...)."
            )
    added = [member for member in new if member.name not in members]
    if not added:
        raise ModelError(f"The model already has a population called {old.name!r}, with {listed(new)}. {fix}")
    if any(
        split.kind == "total" and leaves(system.splits, name)[0] in members for name, split in system.splits.items()
    ):
        raise ModelError(
            f"Population {old.name!r} is stratified, and {listed(added)} would belong to no level. "
            "Extend the model before you stratify it."
        )
    return Population(old.name, [*old, *added], total=old.total)


def _between_parts(system: System, flow: Movement) -> list[Movement]:
    """A new flow whose ends have been split, as flows between the parts."""

    def split(end: Any) -> Split | None:
        found = system.splits.get(str(end)) if isinstance(end, Compartment | str) else None
        return found if found is not None and found.is_of_compartments else None

    sources = list(flow.source) if isinstance(flow.source, tuple) else [flow.source]
    target = split(flow.target)
    if target is not None and target.kind == "stages":
        return _between_parts(system, descendant(flow, target=target.parts[0]))
    if target is None and not any(map(split, sources)):
        return [flow]
    fix = "Extend the model before you split it, or give one flow for each of"
    if getattr(flow, "after", None) is not None and (chain := split(flow.source)) and chain.kind == "stages":
        raise ModelError(f"{flow.label} would fix the stay in each stage of {flow.source}. Leave out in_stages.")
    if totals := [key for key in ("flux", "number") if getattr(flow, key, None) is not None]:
        parts = [leaf for end in (*sources, flow.target) if split(end) for leaf in leaves(system.splits, str(end))]
        raise ModelError(f"It is unclear how the parts share the {totals[0]}= of {flow.label}. {fix} {listed(parts)}.")
    if flow.target is None and not isinstance(flow, Pulse):
        parts = [part for end in sources for part in (leaves(system.splits, str(end)) if split(end) else [end])]
        return [descendant(flow, source=as_source(parts))]
    source = split(flow.source)
    ends = [(part, flow.target) for part in source.parts] if source else []
    if target is not None and (source is None or source.kind == "levels"):
        ends = [(part, str(flow.target) + part.removeprefix(str(flow.source))) for part, _ in ends]
        if not ends or any(end not in target.parts for _, end in ends):
            raise ModelError(f"It is unclear which level {flow.label} leads to. {fix} {listed(target.parts)}.")
    return [part for s, t in ends for part in _between_parts(system, descendant(flow, source=s, target=t))]


def without(system: System, parts: Iterable[Any]) -> System:
    """`system` with less. Flows that lie wholly among the removed compartments go with them."""
    structure = system.structure
    parts = _flattened(parts)
    removed, dropped = _chosen(system, parts)
    remaining = [(p, [c for c in p if c not in removed]) for p in structure.populations]
    populations = tuple(Population(p.name, members, total=p.total) for p, members in remaining if members)
    removed |= {p.total for p, members in remaining if not members}

    # A sum over levels or stages shrinks, and goes when its last part does.
    splits = dict(system.splits)
    sums = [q for q in structure.derived if q.name in splits and splits[q.name].kind != "size"]
    removed |= {q for q in sums if {s for s in reach(structure, q) if isinstance(s, Compartment)} <= removed}
    lost = {symbol.name for symbol in removed}
    trimmed = {q: structure.derived[q].xreplace(dict.fromkeys(removed, sympy.S.Zero)) for q in sums if q not in removed}
    table: dict[Any, Any] = {}
    for quantity, meaning in trimmed.items():
        table[quantity] = Derived(quantity.name, meaning.xreplace(table), quantity.description)
    rewrite = substitution(table, structure.derived)

    def missing(formula: sympy.Expr) -> set[Any]:
        symbols = formula.free_symbols - trimmed.keys()
        inner = (missing(structure.derived[s]) for s in symbols - removed if s in structure.derived)
        return (symbols & removed).union(*inner) if reach(structure, formula) & removed else set()

    flows, dangling = [], []
    for position, flow in enumerate(structure.flows):
        sources = [source for source in sources_of(flow) if source not in removed]
        if flow in dropped or {*sources, flow.target} <= {None, *removed}:
            continue
        needs = {s for formula in expressions_of(flow) for s in missing(formula)}
        needs |= removed & {flow.target, *(() if sources else sources_of(flow))}
        if needs:
            dangling.append(f"{flow.label}, which is model.flows[{position}], needs {listed(sorted(map(str, needs)))}")
        elif len(sources) < len(sources_of(flow)) and not isinstance(flow.source, Population):
            flow = descendant(flow, source=as_source(sources))
        flows.append(flow)
    if dangling:
        raise _dangling_error(dangling)

    used = {s for flow in structure.flows for formula in expressions_of(flow) for s in reach(structure, formula)}
    outputs = [q for q in structure.derived if (q in trimmed or q not in used) and not missing(q)]
    roots = [*outputs, *(f for flow in flows for f in expressions_of(flow))]
    roots += [system.setting(member) for population in populations for member in population]
    built, values = assemble(
        populations,
        tuple(with_formulas(flow, rewrite) for flow in flows),
        [rewrite(quantity) for quantity in outputs],
        system.settings(),
        parameters_behind(system, [*roots, structure.order]),
        order=structure.order,
    )
    lost |= structure.symbols.keys() - built.symbols.keys()
    result = replace(system, structure=built, values=values, splits=_pruned(splits, lost))
    return also_unstratified(system, result, lambda base: without(base, parts))


def _dangling_error(dangling: list[str]) -> ModelError:
    shown = dangling[:_MOST_FLOWS_SHOWN]
    if len(dangling) > len(shown):
        shown.append(f"and {len(dangling) - len(shown)} more")
    return ModelError(
        f"That would leave {'a flow' if len(dangling) == 1 else 'flows'} dangling: {'; '.join(shown)}. "
        "Pass such a flow to without as well, and add what should take its place with extend."
    )


def _pruned(splits: dict[str, Split], lost: set[str]) -> dict[str, Split]:
    """`splits` without the parts that were lost, and with the remaining shares adding up to 1."""
    result = {}
    for name, split in splits.items():
        kept = [i for i, part in enumerate(split.parts) if not lost.issuperset(leaves(splits, part))]
        if kept:
            shares = [split.shares[i] for i in kept if split.shares]
            shares = [share / sum(shares) if sum(shares) != 0 else 1 / len(kept) for share in shares]
            result[name] = Split(split.kind, tuple(split.parts[i] for i in kept), tuple(shares))
    return result


def _flattened(parts: Any) -> list[Any]:
    if isinstance(parts, Iterable) and not isinstance(parts, str | Population):
        return [part for entry in parts for part in _flattened(entry)]
    return [parts]


def _chosen(system: System, parts: list[Any]) -> tuple[set[Any], set[Movement]]:
    """The compartments and the flows that `parts` name."""
    structure = system.structure
    groups = {population.name: set(population) for population in structure.populations}
    members = {member.name: {member} for member in structure.compartments}
    for name, split in system.splits.items():
        if split.is_of_compartments:
            members[name] = {structure.symbols[leaf] for leaf in leaves(system.splits, name)}
    flow_names = dict.fromkeys(name for flow in structure.flows for name in names_of(flow))
    removed: set[Any] = set()
    dropped: set[Movement] = set()
    for part in parts:
        symbol = structure.symbols.get(part) if isinstance(part, str) else part
        if isinstance(part, Population):
            removed |= set(structure.find_population(part))
        elif isinstance(part, Movement):
            # Of several flows with one name, an object means itself alone.
            same = [flow for flow in structure.flows if repr(flow) == repr(part)] if part.name else []
            dropped.update(same or find_flows(structure, part))
        elif isinstance(part, Compartment):
            removed |= members.get(part.name) or {structure.find(part, Compartment, "compartment")}
        elif isinstance(part, str) and part in flow_names:
            if part in groups or part in members:
                raise ModelError(f"{part!r} names a flow and also a population or compartment. Pass the object itself.")
            dropped.update(find_flows(structure, part))
        elif isinstance(part, str) and (part in groups or part in members):
            removed |= members.get(part) or groups[part]
        elif isinstance(symbol, Parameter | Derived | Total):
            raise ModelError(
                f"{symbol} is a {symbol.kind_name}, and without removes populations, compartments and flows. "
                "Remove the flows that use it, or set a parameter to 0 with with_values."
            )
        elif isinstance(part, str):
            hint = suggest(part, [*groups, *members, *flow_names])
            raise UnknownNameError(f"The model has no population, compartment or flow called {part!r}. {hint}")
        else:
            raise ModelError(f"without takes populations, compartments, flows or their names, not {part!r}.")
    return removed, dropped
