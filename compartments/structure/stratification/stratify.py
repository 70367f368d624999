"""Splitting a model by age, patch or risk group. docs/stratifying.md gives the meaning of each argument."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sympy

from compartments.errors import ModelError, UnknownNameError, listed, suggest, warn
from compartments.structure import checks
from compartments.structure.assembly import assemble, check_size
from compartments.structure.flows import Flow, Infection, Movement, Pulse, names_of
from compartments.structure.population import Population, as_tuple
from compartments.structure.rewriting import (
    as_source,
    descendant,
    formulas_of,
    per_head,
    rate_of,
    sources_of,
    state_in,
    with_formulas,
)
from compartments.structure.schedules import rewritten_times
from compartments.structure.splits import Split, leaves
from compartments.structure.stratification.level_values import (
    GivenValues,
    read_values,
    split_compartments,
    split_parameters,
)
from compartments.structure.stratification.mixing import MixedRates
from compartments.structure.stratification.scaling import Scaling, UnclearError
from compartments.structure.stratification.strata import Levels, Shares, SparseMatrix
from compartments.structure.symbols import Compartment, Derived
from compartments.structure.system import System


def stratify(
    system: System,
    name: str,
    levels: Any,
    *,
    populations: Any = None,
    shares: Any = None,
    mixing: Any = None,
    values: Any = None,
    moves: Any = None,
    births: Any = None,
) -> System:
    """`system` with each compartment of `populations` split into `levels`."""
    structure = system.structure
    strata = Levels(structure, name, levels)
    if name in dict(system.strata):
        raise ModelError(f"The model is already stratified by {name!r}. Give this stratification another name.")
    chosen = _chosen_populations(system, populations)
    members = [member for population in chosen for member in population]
    check_size(len(structure.compartments) + len(members) * (len(strata) - 1))

    def by_compartment(given: Any, what: str, read: Callable[[Any], Any]) -> dict[Compartment, Any]:
        return _by_compartment(system, strata, members, given, what, read)

    initial_shares = dict.fromkeys(members, strata.equal_shares())
    initial_shares |= by_compartment(shares, "shares=", lambda given: strata.shares(given, "shares="))
    birth_shares = by_compartment(births, "births=", lambda given: _birth_shares(strata, given))
    move_rates = by_compartment(moves, "moves=", strata.moves)
    given = read_values(system, strata, values)
    scaling = Scaling(
        system,
        strata,
        {p: _population_shares(system, strata, p, initial_shares, {} if shares is not None else given) for p in chosen},
    )
    splits = split_parameters(system, scaling, given)
    if structure.order in scaling.parts:
        raise ModelError(
            f"{structure.order} is the order of every derivative, so it cannot differ by {name!r}. "
            "Leave it, and whatever its value uses, out of values=."
        )
    splits |= split_compartments(system, scaling, given, initial_shares)
    pooled = {scaling.population_of[member] for member, where in birth_shares.items() if where is not None}
    rates = MixedRates(scaling, strata.mixing(mixing), pooled)

    flows = []
    for flow in structure.flows:
        try:
            flows += _FlowSplitter(rates, flow, birth_shares, initial_shares).flows()
        except UnclearError as error:
            raise ModelError(f"{flow.label} cannot be stratified by {name!r}: {error}") from None
    if rates.mixing is not None and not rates.has_mixed:
        raise ModelError(
            f"mixing= would change nothing, since no flow joins two who are both split by {name!r}. Leave it out, or "
            "stratify the other population too. For exposure to a vector that differs by level, use values=."
        )
    flows += _move_flows(scaling, move_rates)
    kept = [*_derived_quantities(rates), *(part for p in chosen for part in scaling.parts[p.total])]
    built, numbers = assemble(
        tuple(
            Population(p.name, [part for c in p for part in scaling.parts.get(c, [c])], total=p.total)
            for p in structure.populations
        ),
        tuple(flows),
        kept,
        system.settings(),
        [parameter for parameter in structure.parameters if parameter not in scaling.parts],
        order=structure.order,
    )
    for parameter in given.keys() & scaling.parts.keys() - scaling.population_of.keys():
        if not any(part.name in built.symbols for part in scaling.parts[parameter]):
            raise ModelError(
                f"values= gives {parameter} by level, but nothing that is split uses it. "
                "Add its population to populations=, or set it with with_values."
            )
    result = replace(
        system,
        structure=built,
        values=numbers,
        unstratified=system.unstratified or system,
        strata=(*system.strata, (name, strata.labels)),
        splits={**system.splits, **splits, **_crossed_splits(system, scaling)},
    )
    checks.check_values(result)
    rates.warn()
    _warn_of_ageing(scaling, move_rates, birth_shares)
    return result


def _chosen_populations(system: System, populations: Any) -> list[Population]:
    everyone = system.structure.populations
    if populations is None:
        return list(everyone)
    wanted = {system.structure.find_population(p) for p in as_tuple(populations, (Population, str), "populations=")}
    if not wanted:
        raise ModelError(
            "populations= is empty, so nothing would be split. Name a population, or leave it out for all."
        )
    return [population for population in everyone if population in wanted]


def _population_shares(
    system: System, levels: Levels, population: Population, shares: dict[Compartment, Shares], given: GivenValues
) -> Shares:
    """Each level's size, where a formula needs one: its share of the population's largest compartment."""
    largest = max(population, key=lambda member: _initial_size(system, member))
    counts = [given.get(largest, {}).get(i) for i in levels.indices]
    numbers = [count for count in counts if isinstance(count, float) and count >= 0]
    if len(numbers) == len(counts) and 0 < sum(numbers) < math.inf:
        return tuple(sympy.Float(number / sum(numbers)) for number in numbers)
    return shares[largest]


def _initial_size(system: System, member: Compartment) -> float:
    with suppress(ModelError):  # a parameter without a value
        return system.values.get(member.name) or system.number(sympy.S(system.setting(member)), "")
    return 0


def _birth_shares(levels: Levels, given: Any) -> Shares | None:
    """The share of the newborn that enters each level, or None if they stay within their own."""
    if isinstance(given, str) and given == "within" and given not in levels:
        return None
    return levels.shares(given, "births=")


def _by_compartment(
    system: System, levels: Levels, members: list[Compartment], given: Any, what: str, read: Callable[[Any], Any]
) -> dict[Compartment, Any]:
    """An argument that holds for all, or is a dict by population or compartment, of which the narrower wins."""
    if given is None:
        return {}
    structure = system.structure
    groups: dict[str, list[Any]] = {p.name: list(p) for p in structure.populations}
    groups |= {member.name: [member] for member in structure.compartments}
    for name, split in system.splits.items():
        if split.is_of_compartments:
            groups[name] = [structure.symbols[leaf] for leaf in leaves(system.splits, name)]
    keys = list(given) if isinstance(given, dict) else []
    if all(key in levels for key in keys) or not any(str(getattr(key, "name", key)) in groups for key in keys):
        return dict.fromkeys(members, read(given))
    named = {str(getattr(key, "name", key)): value for key, value in given.items()}
    result: dict[Compartment, Any] = {}
    for key in sorted(named, key=lambda key: -len(groups.get(key, ()))):
        if key not in groups:
            raise UnknownNameError(
                f"{what} names {key!r}, which is no population or compartment. {suggest(key, groups)}"
            )
        if groups[key][0] not in members:
            raise ModelError(f"{what} names {key!r}, which is not split. Add it to populations=, or leave it out.")
        result |= dict.fromkeys(groups[key], read(named[key]))
    return result


class _FlowSplitter:
    """One old flow as the flows of the levels."""

    def __init__(
        self, rates: MixedRates, flow: Any, birth_shares: dict[Compartment, Any], shares: dict[Compartment, Shares]
    ) -> None:
        self.rates, self.scaling, self.flow, self.birth_shares, self.shares = (
            rates,
            rates.scaling,
            flow,
            birth_shares,
            shares,
        )
        self.structure, self.indices = rates.structure, rates.scaling.levels.indices
        self.names = [[f"{name}_{tag}" for name in names_of(flow)] for tag in rates.scaling.levels.tags]

    def at_level(self, i: int, source: Any, **fields: Any) -> Movement:
        target = (
            self.scaling.parts[self.flow.target][i]
            if self.flow.target in self.scaling.population_of
            else self.flow.target
        )
        if isinstance(self.flow, Pulse):
            fields["times"] = rewritten_times(self.flow.times, lambda t: self.scaling.with_level_symbols(t, i))
        return descendant(self.flow, *self.names[i], source=source, target=target, **fields)

    def flows(self) -> list[Movement]:
        flow, scaling = self.flow, self.scaling
        sources = sources_of(flow)
        split = [source for source in sources if source in scaling.population_of]
        flows = list(self.leaving(split))
        if rest := [source for source in sources if source not in split]:
            flows += self.entering(descendant(flow, source=as_source(rest)) if split else flow)
        return flows

    def leaving(self, sources: list[Compartment]) -> Iterator[Movement]:
        """The flows out of these split compartments."""
        flow, scaling = self.flow, self.scaling
        if isinstance(flow, Pulse):
            for source in sources:
                for i in self.indices:
                    if flow.number is None:
                        amount = {"fraction": scaling.in_level(flow.fraction, i)}
                    else:
                        share = scaling.shares[scaling.population_of[source]][i]
                        amount = {"number": scaling.in_level(flow.number, i, power=1, share=share)}
                    yield self.at_level(i, scaling.parts[source][i], **amount)
        elif flow.after is not None:
            for source in sources:
                for i in self.indices:
                    yield self.at_level(i, scaling.parts[source][i], after=scaling.with_level_symbols(flow.after, i))
        elif sources and isinstance(flow.source, Population) and not flow.name and self.is_uniform():
            yield flow
        else:
            yield from self.by_level(sources)

    def is_uniform(self) -> bool:
        """Whether the rate per head is the same at every level."""
        return self.flow.rate is not None and not self.scaling.uses(self.flow.rate, self.scaling.parts)

    def by_level(self, sources: list[Compartment]) -> Iterator[Movement]:
        flow, scaling, rates = self.flow, self.scaling, self.rates
        for i in self.indices:
            alike: dict[sympy.Expr, list[Compartment]] = {}
            for source in sources:
                if (rate := rate_of(self.structure, flow, source)) is None:
                    yield self.at_level(i, scaling.parts[source][i], flux=rates.flux_without_rate(flow, source, i))
                else:
                    alike.setdefault(rates.level_rate(rate, source, i, flow), []).append(scaling.parts[source][i])
            for rate, parts in alike.items():
                yield self.at_level(i, as_source(parts), rate=rate, flux=None)

    def unsplit_formula(self, formula: sympy.Expr, i: int | None = None) -> sympy.Expr:
        """A formula of those who are not split. Where it involves no one who is, parameters keep their old values."""
        scaling = self.scaling
        if i is None and not scaling.uses(formula, scaling.population_of):
            return self.structure.expand(formula, totals=False) if _has_split_derived(scaling, formula) else formula
        return scaling.over_levels(formula, i)

    def entering(self, flow: Any) -> list[Movement]:
        """A flow from outside, or from a compartment that is not split."""
        scaling, target = self.scaling, flow.target
        ((key, formula),) = formulas_of(flow).items()
        if flow.source is None and (source := self.rates.at_risk(formula)) is not None:
            rate: Any = per_head(self.structure, formula, source)
            fluxes = [scaling.parts[source][i] * self.rates.level_rate(rate, source, i, flow) for i in self.indices]
            return [self.at_level(i, None, flux=flux) for i, flux in enumerate(fluxes)]
        if target not in scaling.population_of:
            return [with_formulas(flow, self.unsplit_formula)]
        if key == "after":
            raise UnclearError(f"it is unclear which level of {target} it leads to. Split {flow.source} too.")
        # Shedding and imported cases are Births too, but only the newborn follow births=.
        is_birth = not target.infected or (isinstance(flow, Infection) and flow.source is None)
        where = self.birth_shares.get(target) if is_birth else None
        if where is None and flow.source is None:
            share = scaling.shares[scaling.population_of[target]]
            parts = [scaling.in_level(formula, i, power=1, share=share[i]) for i in self.indices]
        else:
            where = where or scaling.shares[scaling.population_of[target]]
            if key == "fraction":  # pulses act in turn, so each takes its share of what the others have left
                whole = self.unsplit_formula(formula)
                left = [1 - whole * sum(where[:i]) for i in self.indices]
                parts = [0 if share == 0 else whole * share / rest for share, rest in zip(where, left, strict=True)]
            else:
                parts = [share * scaling.over_levels(formula, i) for i, share in enumerate(where)]
        return [
            self.at_level(i, flow.source, **{key: part}) for i, part in enumerate(parts) if part != 0 or formula == 0
        ]


def _has_split_derived(scaling: Scaling, formula: sympy.Expr) -> bool:
    return any(scaling.uses(quantity, scaling.parts) for quantity in formula.atoms(Derived))


def _move_flows(scaling: Scaling, move_rates: dict[Compartment, SparseMatrix]) -> list[Movement]:
    return [
        Flow(scaling.parts[member][i], scaling.parts[member][j], rate=scaling.with_level_symbols(rate, i))._replace(
            _is_move=True
        )
        for member, rates in move_rates.items()
        for (i, j), rate in rates.items()
    ]


def _derived_quantities(rates: MixedRates) -> Iterator[Derived]:
    """Each old compartment and derived quantity: over all levels under its old name, and at each level."""
    scaling, structure = rates.scaling, rates.structure
    yield from (scaling.sums[member] for member in scaling.population_of if isinstance(member, Compartment))
    for quantity in structure.derived:
        if quantity in rates.forces:  # the mean over everyone
            total = scaling.population_of[rates.forces[quantity]].total
            forces = [rates.level_quantities[quantity, i] * scaling.parts[total][i] for i in scaling.levels.indices]
            yield Derived(quantity.name, sympy.Add(*forces) / total, quantity.description)
        elif quantity in rates.fluxes:
            source = rates.fluxes[quantity]
            rate: Any = per_head(structure, quantity, source)
            flow = next(t.flow for t in structure.transfers if scaling.uses(t.flux, [quantity]))
            parts = [
                Derived(
                    scaling.unused_name(f"{quantity}_{tag}"),
                    scaling.parts[source][i] * rates.level_rate(rate, source, i, flow),
                )
                for i, tag in enumerate(scaling.levels.tags)
            ]
            yield Derived(quantity.name, sympy.Add(*parts), quantity.description)
        else:
            with suppress(UnclearError):  # it has no meaning there, and no flow needed one
                yield scaling.over_levels(quantity)
            with suppress(UnclearError):
                yield from (scaling.level_symbol(quantity, i) for i in scaling.levels.indices)


def _crossed_splits(system: System, scaling: Scaling) -> dict[str, Split]:
    """The parts of I_north, where I was split before."""
    crossed = {}
    for name, split in system.splits.items():
        symbol = system.structure.symbols.get(name)
        if isinstance(symbol, Derived) and state_in(system.structure, symbol) & scaling.population_of.keys():
            for i in scaling.levels.indices:
                parts = tuple(str(scaling.level_symbol(system.structure.symbols[part], i)) for part in split.parts)
                crossed[str(scaling.level_symbol(symbol, i))] = replace(split, parts=parts)
    return crossed


def _warn_of_ageing(
    scaling: Scaling, move_rates: dict[Compartment, SparseMatrix], birth_shares: dict[Compartment, Any]
) -> None:
    targets = dict.fromkeys(t.target for t in scaling.structure.transfers if t.source is None and t.target is not None)
    ageing = [c for c in targets if move_rates.get(c) and all(i < j for i, j in move_rates[c])]
    if unplaced := [member for member in ageing if member not in birth_shares and not member.infected]:
        warn(
            f"moves= leads one way, as ageing does, but births into {listed(unplaced)} enter every level. If the "
            f'newborn are all {scaling.levels.labels[0]!r}, give births="{scaling.levels.labels[0]}". '
            'Otherwise give births="within".'
        )
