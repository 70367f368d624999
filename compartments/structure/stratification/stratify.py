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
from compartments.structure.flows import Flow, Infection, Movement, Pulse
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
from compartments.structure.splits import Split, leaves
from compartments.structure.stratification.level_values import Given, read_values, split_compartments, split_parameters
from compartments.structure.stratification.mixing import Rates
from compartments.structure.stratification.scaling import UnclearError, Views
from compartments.structure.stratification.strata import Levels, Shares, Table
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
    reader = Levels(structure, name, levels)
    if name in dict(system.strata):
        raise ModelError(f"The model is already stratified by {name!r}. Give this stratification another name.")
    chosen = _chosen(system, populations)
    members = [member for population in chosen for member in population]
    check_size(len(structure.compartments) + len(members) * (len(reader) - 1))

    def each(given: Any, what: str, read: Callable[[Any], Any]) -> dict[Compartment, Any]:
        return _by_compartment(system, reader, members, given, what, read)

    shared = dict.fromkeys(members, reader.equal_shares())
    shared |= each(shares, "shares=", lambda given: reader.shares(given, "shares="))
    born = each(births, "births=", lambda given: _births(reader, given))
    moving = each(moves, "moves=", reader.moves)
    given = read_values(system, reader, values)
    views = Views(
        system, reader, {p: _weights(system, reader, p, shared, {} if shares is not None else given) for p in chosen}
    )
    splits = split_parameters(system, views, given)
    splits |= split_compartments(system, views, given, shared)
    pooled = {views.home[member] for member, where in born.items() if where is not None}
    rates = Rates(views, reader.mixing(mixing), pooled)

    flows = []
    for flow in structure.flows:
        try:
            flows += _Splitter(rates, flow, born, shared).flows()
        except UnclearError as error:
            raise ModelError(f"{flow.label} cannot be stratified by {name!r}: {error}") from None
    if rates.mixing is not None and not rates.has_mixed:
        raise ModelError(
            f"mixing= would change nothing, since no flow joins two who are both split by {name!r}. Leave it out, or "
            "stratify the other population too. For exposure to a vector that differs by level, use values=."
        )
    flows += _moves(views, moving)
    kept = [*_quantities(rates), *(part for p in chosen for part in views.parts[p.total])]
    built, numbers = assemble(
        tuple(
            Population(p.name, [part for c in p for part in views.parts.get(c, [c])], total=p.total)
            for p in structure.populations
        ),
        tuple(flows),
        kept,
        system.settings(),
        [parameter for parameter in structure.parameters if parameter not in views.parts],
    )
    for parameter in given.keys() & views.parts.keys() - views.home.keys():
        if not any(part.name in built.symbols for part in views.parts[parameter]):
            raise ModelError(
                f"values= gives {parameter} by level, but nothing that is split uses it. "
                "Add its population to populations=, or set it with with_values."
            )
    result = replace(
        system,
        structure=built,
        values=numbers,
        unstratified=system.unstratified or system,
        strata=(*system.strata, (name, reader.labels)),
        splits={**system.splits, **splits, **_crossed(system, views)},
    )
    checks.check_values(result)
    rates.warn()
    _warn_of_ageing(views, moving, born)
    return result


def _chosen(system: System, populations: Any) -> list[Population]:
    everyone = system.structure.populations
    if populations is None:
        return list(everyone)
    wanted = {system.structure.find_population(p) for p in as_tuple(populations, (Population, str), "populations=")}
    if not wanted:
        raise ModelError(
            "populations= is empty, so nothing would be split. Name a population, or leave it out for all."
        )
    return [population for population in everyone if population in wanted]


def _weights(
    system: System, levels: Levels, population: Population, shares: dict[Compartment, Shares], given: Given
) -> Shares:
    """Each level's size, where a formula needs one: its share of the population's largest compartment."""
    largest = max(population, key=lambda member: _size(system, member))
    counts = [given.get(largest, {}).get(i) for i in levels.all]
    numbers = [count for count in counts if isinstance(count, float) and count >= 0]
    if len(numbers) == len(counts) and 0 < sum(numbers) < math.inf:
        return tuple(sympy.Float(number / sum(numbers)) for number in numbers)
    return shares[largest]


def _size(system: System, member: Compartment) -> float:
    with suppress(ModelError):  # a parameter without a value
        return system.values.get(member.name) or system.number(sympy.S(system.setting(member)), "")
    return 0


def _births(levels: Levels, given: Any) -> Shares | None:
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


class _Splitter:
    """One old flow as the flows of the levels."""

    def __init__(
        self, rates: Rates, flow: Any, born: dict[Compartment, Any], shares: dict[Compartment, Shares]
    ) -> None:
        self.rates, self.views, self.flow, self.born, self.shares = rates, rates.views, flow, born, shares
        self.structure, self.all = rates.structure, rates.views.levels.all
        names = [flow.name, *flow._aliases] if flow.name else []
        self.names = [[f"{name}_{tag}" for name in names] for tag in rates.views.levels.tags]

    def at_level(self, i: int, source: Any, **fields: Any) -> Movement:
        target = self.views.parts[self.flow.target][i] if self.flow.target in self.views.home else self.flow.target
        return descendant(self.flow, *self.names[i], source=source, target=target, **fields)

    def flows(self) -> list[Movement]:
        flow, views = self.flow, self.views
        sources = sources_of(flow)
        split = [source for source in sources if source in views.home]
        flows = list(self.leaving(split))
        if rest := [source for source in sources if source not in split]:
            flows += self.entering(descendant(flow, source=as_source(rest)) if split else flow)
        return flows

    def leaving(self, sources: list[Compartment]) -> Iterator[Movement]:
        flow, views = self.flow, self.views
        if isinstance(flow, Pulse):
            for source in sources:
                for i in self.all:
                    yield self.at_level(i, views.parts[source][i], fraction=views.local(flow.fraction, i))
        elif sources and isinstance(flow.source, Population) and not flow.name and self.is_uniform():
            yield flow
        else:
            yield from self.by_level(sources)

    def is_uniform(self) -> bool:
        return self.flow.rate is not None and not self.views.uses(self.flow.rate, self.views.parts)

    def by_level(self, sources: list[Compartment]) -> Iterator[Movement]:
        flow, views, rates = self.flow, self.views, self.rates
        for i in self.all:
            alike: dict[sympy.Expr, list[Compartment]] = {}
            for source in sources:
                if (rate := rate_of(self.structure, flow, source)) is None:
                    yield self.at_level(i, views.parts[source][i], flux=rates.unshared(flow, source, i))
                else:
                    alike.setdefault(rates.rate(rate, source, i, flow), []).append(views.parts[source][i])
            for rate, parts in alike.items():
                yield self.at_level(i, as_source(parts), rate=rate, flux=None)

    def whole(self, formula: sympy.Expr, i: int | None = None) -> sympy.Expr:
        """A formula of those who are not split. Where it involves no one who is, parameters keep their old values."""
        views = self.views
        if i is None and not views.uses(formula, views.home):
            return self.structure.expand(formula, totals=False) if _has_split_derived(views, formula) else formula
        return views.whole(formula, i)

    def entering(self, flow: Any) -> list[Movement]:
        """A flow from outside, or from a compartment that is not split."""
        views, target = self.views, flow.target
        ((key, formula),) = formulas_of(flow).items()
        if flow.source is None and (source := self.rates.at_risk(formula)) is not None:
            rate: Any = per_head(self.structure, formula, source)
            fluxes = [views.parts[source][i] * self.rates.rate(rate, source, i, flow) for i in self.all]
            return [self.at_level(i, None, flux=flux) for i, flux in enumerate(fluxes)]
        if target not in views.home:
            return [with_formulas(flow, self.whole)]
        # Shedding and imported cases are Births too, but only the newborn follow births=.
        is_birth = not target.infected or (isinstance(flow, Infection) and flow.source is None)
        where = self.born.get(target) if is_birth else None
        if where is None and flow.source is None:
            share = views.weights[views.home[target]]
            parts = [views.local(formula, i, power=1, share=share[i]) for i in self.all]
        else:
            where = where or views.weights[views.home[target]]
            if isinstance(flow, Pulse):  # pulses act in turn, so each takes its share of what the others have left
                whole = self.whole(formula)
                left = [1 - whole * sum(where[:i]) for i in self.all]
                parts = [share and whole * share / rest for share, rest in zip(where, left, strict=True)]
            else:
                parts = [share * views.whole(formula, i) for i, share in enumerate(where)]
        return [
            self.at_level(i, flow.source, **{key: part}) for i, part in enumerate(parts) if part != 0 or formula == 0
        ]


def _has_split_derived(views: Views, formula: sympy.Expr) -> bool:
    return any(views.uses(quantity, views.parts) for quantity in formula.atoms(Derived))


def _moves(views: Views, moving: dict[Compartment, Table]) -> list[Movement]:
    return [
        Flow(views.parts[member][i], views.parts[member][j], rate=views.at(rate, i))._replace(_is_move=True)
        for member, rates in moving.items()
        for (i, j), rate in rates.items()
    ]


def _quantities(rates: Rates) -> Iterator[Derived]:
    """Each old compartment and derived quantity: over all levels under its old name, and at each level."""
    views, structure = rates.views, rates.structure
    yield from (views.sums[member] for member in views.home if isinstance(member, Compartment))
    for quantity in structure.derived:
        if quantity in rates.forces:  # the mean over everyone
            total = views.home[rates.forces[quantity]].total
            forces = [rates.named[quantity, i] * views.parts[total][i] for i in views.levels.all]
            yield Derived(quantity.name, sympy.Add(*forces) / total, quantity.description)
        elif quantity in rates.fluxes:
            source = rates.fluxes[quantity]
            rate: Any = per_head(structure, quantity, source)
            flow = next(t.flow for t in structure.transfers if views.uses(t.flux, [quantity]))
            parts = [
                Derived(views.fresh(f"{quantity}_{tag}"), views.parts[source][i] * rates.rate(rate, source, i, flow))
                for i, tag in enumerate(views.levels.tags)
            ]
            yield Derived(quantity.name, sympy.Add(*parts), quantity.description)
        else:
            with suppress(UnclearError):  # it has no meaning there, and no flow needed one
                yield views.whole(quantity)
            with suppress(UnclearError):
                yield from (views.symbol(quantity, i) for i in views.levels.all)


def _crossed(system: System, views: Views) -> dict[str, Split]:
    """The parts of I_north, where I was split before."""
    crossed = {}
    for name, split in system.splits.items():
        symbol = system.structure.symbols.get(name)
        if isinstance(symbol, Derived) and state_in(system.structure, symbol) & views.home.keys():
            for i in views.levels.all:
                parts = tuple(str(views.symbol(system.structure.symbols[part], i)) for part in split.parts)
                crossed[str(views.symbol(symbol, i))] = replace(split, parts=parts)
    return crossed


def _warn_of_ageing(views: Views, moving: dict[Compartment, Table], born: dict[Compartment, Any]) -> None:
    targets = dict.fromkeys(t.target for t in views.structure.transfers if t.source is None and t.target is not None)
    ageing = [c for c in targets if moving.get(c) and all(i < j for i, j in moving[c])]
    if unplaced := [member for member in ageing if member not in born and not member.infected]:
        warn(
            f"moves= leads one way, as ageing does, but births into {listed(unplaced)} enter every level. If the "
            f'newborn are all {views.levels.labels[0]!r}, give births="{views.levels.labels[0]}". '
            'Otherwise give births="within".'
        )
