"""A compartment as a chain of stages, so that the stay in it is Erlang and not exponential (the linear chain trick)."""

from dataclasses import replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import sympy

from compartments.errors import ModelError
from compartments.structure import checks
from compartments.structure.assembly import assemble, check_size
from compartments.structure.editing import also_unstratified
from compartments.structure.flows import Flow, Infection, Movement, Pulse
from compartments.structure.population import Population
from compartments.structure.rewriting import (
    as_source,
    descendant,
    rate_of,
    sources_of,
    state_in,
    substitution,
    with_formulas,
)
from compartments.structure.splits import Split, leaves
from compartments.structure.symbols import Compartment, Derived
from compartments.structure.system import Structure, System


def in_stages(system: System, compartment: Any, stages: Any) -> System:
    """`system` with a compartment, or each level of one, as a chain. Its old name means the chain's sum."""
    structure = system.structure
    chosen = _chosen(system, compartment)
    if isinstance(stages, bool) or not isinstance(stages, Integral) or int(stages) < 1:
        raise ModelError(f"The number of stages of {compartment} must be a whole number, 1 or more, not {stages!r}.")
    count = int(stages)
    if count == 1:
        return system
    check_size(len(structure.compartments) + len(chosen) * (count - 1))
    chains = {member: _chain(system, member, count) for member in chosen}
    sums = {c: Derived(c.name, sympy.Add(*chain), c.description) for c, chain in chains.items()}
    endings = {member: _stay_ending_flows(structure, member) for member in chosen}

    flows = [part for flow in structure.flows for part in _staged_flows(structure, flow, chains, endings, count)]
    for member, chain in chains.items():
        leaving = sympy.Add(*(rate_of(structure, flow, member) for flow in endings[member]))
        onward = count * min(leaving, sympy.expand_mul(leaving), key=sympy.count_ops)  # p·σ + (1 - p)·σ is σ
        flows += [Flow(stage, following, rate=onward) for stage, following in pairwise(chain)]
    rewrite = substitution(sums, structure.derived)
    built, values = assemble(
        tuple(
            Population(p.name, [s for c in p for s in chains.get(c, [c])], total=p.total) for p in structure.populations
        ),
        tuple(with_formulas(flow, rewrite) for flow in flows),
        [*sums.values(), *map(rewrite, structure.derived)],
        system.settings(),
        structure.parameters,
        order=structure.order,
    )
    first = (1,) + (0,) * (count - 1)
    splits = {c.name: Split("stages", tuple(stage.name for stage in chain), first) for c, chain in chains.items()}
    result = replace(system, structure=built, values=values, splits={**system.splits, **splits})
    checks.check_values(result)
    return also_unstratified(system, result, lambda base: in_stages(base, compartment, stages))


def _chosen(system: System, key: Any) -> list[Compartment]:
    name = str(key)
    if name not in system.splits or not system.splits[name].is_of_compartments:
        return [system.structure.find(key, Compartment, "compartment")]
    parts = leaves(system.splits, name)
    if any(split.kind == "stages" and set(parts) & set(leaves(system.splits, n)) for n, split in system.splits.items()):
        raise ModelError(f"{name} is in stages already. Start from the model as it was, and ask for all at once.")
    return [system.structure.symbols[part] for part in parts]


def _chain(system: System, member: Compartment, count: int) -> list[Compartment]:
    taken = {*system.structure.symbols, *system.splits}
    stem = f"{member}_"
    while any(f"{stem}{k}" in taken for k in range(1, count + 1)):
        stem += "stage_"
    return [
        Compartment(
            f"{stem}{k}",
            system.setting(member) if k == 1 else 0,  # everyone starts with the whole mean stay ahead
            f"{member.description or member}, stage {k} of {count}",
            infected=member.infected,
        )
        for k in range(1, count + 1)
    ]


def _stay_ending_flows(structure: Structure, member: Compartment) -> list[Flow]:
    """The flows that end the stay. The others, such as natural death, may strike at any stage."""
    exits = []
    for flow in dict.fromkeys(t.flow for t in structure.transfers if t.source == member):
        if flow.after is not None:
            raise ModelError(
                f"The stay in {member} is fixed by {flow.label}, so it has no stages. Give that flow rate= in place "
                "of after=, and then use in_stages."
            )
        rate = rate_of(structure, flow, member)
        if rate is None:
            raise ModelError(
                f"{flow.label} is not proportional to {member}, so it is unclear how the stages share it. "
                "Write it with rate=."
            )
        if isinstance(flow, Infection) or flow._is_move:
            continue
        if not state_in(structure, rate):
            exits.append(flow)
        elif len(sources_of(flow)) == 1 and (part := _constant_part(structure, rate)) != 0:
            raise ModelError(
                f"The rate of {flow.label} adds a set rate, {part}, to one that depends on the state, so it is "
                f"unclear whether it ends the stay in {member}. Declare the two parts as two flows."
            )
    if not exits:
        raise ModelError(f"{member} has no mean stay to keep, since no flow leaves it at a set rate. Add one first.")
    # A death is natural if it also strikes the uninfected, or if it is declared for several compartments at once.
    others = {c for c in structure.population_of[member] if c != member and not c.infected}
    natural = [
        rate_of(structure, t.flow, t.source) for t in structure.transfers if t.source in others and t.target is None
    ]
    own = [
        flow
        for flow in exits
        if flow.target is not None or (len(sources_of(flow)) == 1 and rate_of(structure, flow, member) not in natural)
    ]
    return own or exits


def _constant_part(structure: Structure, rate: sympy.Expr) -> sympy.Expr:
    return sympy.Add(*(term for term in sympy.Add.make_args(rate) if not state_in(structure, term)))


def _staged_flows(
    structure: Structure,
    flow: Movement,
    chains: dict[Compartment, list[Compartment]],
    endings: dict[Compartment, list[Flow]],
    count: int,
) -> list[Movement]:
    sources = sources_of(flow)
    targets = chains.get(flow.target, [flow.target] * count)
    if not any(source in chains for source in sources):
        return [descendant(flow, target=targets[0]) if flow.target in chains else flow]
    if not flow._is_move:  # growing older or travelling does not restart the stay
        targets = [targets[0]] * count
    if isinstance(flow, Pulse) and flow.number is not None:
        raise ModelError(
            f"It is unclear how the stages of {flow.source} share the number= of {flow.label}. "
            "Give it a fraction=, or add it to one stage afterwards."
        )
    if isinstance(flow, Pulse):
        return [descendant(flow, source=s, target=t) for s, t in zip(chains[flow.source], targets, strict=True)]
    assert isinstance(flow, Flow)
    ended = [source for source in sources if flow in endings.get(source, ())]
    rate: Any = rate_of(structure, flow, sources[0])
    if isinstance(flow.source, Population) and not ended:
        return [flow]
    parts = [descendant(flow, source=chains[s][-1], target=targets[0], rate=count * rate, flux=None) for s in ended]
    rest = [stage for source in sources if source not in ended for stage in chains.get(source, [source])]
    if flow.target is None:
        return [*parts, descendant(flow, source=as_source(rest), rate=rate, flux=None)] if rest else parts
    return parts + [
        descendant(flow, source=s, target=t, rate=rate, flux=None) for s, t in zip(rest, targets, strict=False)
    ]
