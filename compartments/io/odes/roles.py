"""Which compartments are infected, and which arrows are new infections.

A contagion is an arrow that some other compartment drives. Compartments that lead to more of themselves through a
contagion carry the infection. Those that only follow from them do not change R0, and are judged by where they lead.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import sympy

from compartments.algebra.digraph import adjacency, reachable, strong_components, weak_components
from compartments.io.odes.arrows import Arrow, transfers_in, unread
from compartments.io.odes.system import OdeSystem, is_negative
from compartments.io.odes.terms import totals_in

USUAL_IMMUNE = re.compile(r"[RSV](_.*|[a-zA-Z]?\d*)|(?i:recover|remov|immun|susc|vacc).*")


@dataclass(frozen=True)
class Network:
    """A system and its arrows."""

    system: OdeSystem
    arrows: list[Arrow]

    @cached_property
    def transfers(self) -> list[tuple[sympy.Symbol, sympy.Symbol]]:
        return transfers_in(self.arrows)

    @cached_property
    def counters(self) -> list[sympy.Symbol]:
        """The compartments that only add up what happens elsewhere."""
        moving = {arrow.source for arrow in self.arrows} | {target for _, target in self.transfers}
        fed = {arrow.target for arrow in self.arrows}
        sinks = unread(self.system).difference(*self._totals)
        return [c for c in self.system.rates if c in sinks and c in fed and c not in moving]

    @cached_property
    def populations(self) -> list[list[sympy.Symbol]]:
        """The groups that transfers connect, in the order in which they were written."""
        order = {compartment: place for place, compartment in enumerate(self.system.rates)}
        return sorted(weak_components(order, self.transfers), key=lambda members: order[members[0]])

    @cached_property
    def population_of(self) -> dict[sympy.Symbol, list[sympy.Symbol]]:
        return {member: members for members in self.populations for member in members}

    @cached_property
    def _totals(self) -> set[frozenset[sympy.Symbol]]:
        return totals_in(self.system)

    @cached_property
    def _drivers(self) -> dict[sympy.Basic, frozenset[sympy.Symbol]]:
        return {}

    def drivers(self, node: sympy.Basic) -> frozenset[sympy.Symbol]:
        """The compartments that a flux needs, as opposed to those that only dilute or damp it."""
        if node not in self._drivers:
            self._drivers[node] = self._find_drivers(node)
        return self._drivers[node]

    def _find_drivers(self, node: sympy.Basic) -> frozenset[sympy.Symbol]:
        system, node = self.system, self.system.meaning(node)
        if node in system.rates or not system.states(node):
            return system.states(node)
        parts = node.args
        if node.is_Pow:
            parts = () if is_negative(node.exp) else (node.base,)
        elif isinstance(node, sympy.Piecewise):
            parts = [piece.expr for piece in node.args]
        elif self._only_damps(node):
            parts = ()
        elif node.is_Add:  # 1 - exp(-beta*I) and 1 - (1 - p)**I rise with I
            subtracted = [-term for term in parts if is_negative(term)]
            exponents = [term.exp for term in subtracted if term.is_Pow or isinstance(term, sympy.exp)]
            parts = [*(term for term in parts if not is_negative(term)), *exponents]
        return frozenset().union(*map(self.drivers, parts))

    def _only_damps(self, node: sympy.Basic) -> bool:
        """Whether a factor is an exponential, a switch, a total or a remainder such as 1 - x."""
        if isinstance(node, sympy.exp | sympy.Heaviside) or self.system.summed(node) in self._totals:
            return True
        return bool(node.is_Add) and self.system.is_remainder(node)

    def has_remainder(self, arrow: Arrow) -> bool:
        """Whether an arrow draws on a class that has no equation, such as 1 - x."""
        return any(self.system.is_remainder(factor) for factor in sympy.Mul.make_args(arrow.monomial))

    def is_reservoir(self, compartment: sympy.Symbol) -> bool:
        """Whether others produce a compartment without joining it, as in shedding."""
        inflows = [arrow for arrow in self.arrows if arrow.target == compartment]
        is_shed = any(a.monomial in self.system.rates and a.monomial != compartment for a in inflows)
        return is_shed and all(arrow.source is None for arrow in inflows)

    def at_risk(self, arrow: Arrow) -> sympy.Symbol | None:
        """An arrow's source, or for a gain such as beta*S*I that no loss matches, the factor that would be."""
        factors = [f for f in sympy.Mul.make_args(arrow.monomial) if f in self.system.rates and f != arrow.target]
        if arrow.source is not None or len(self.drivers(arrow.monomial)) < 2 or self.has_remainder(arrow):
            return arrow.source
        losers = {other.source for other in self.arrows if other.monomial == arrow.monomial}
        candidates = losers.intersection(factors) or set(factors)
        return next((c for c in self.system.rates if c in candidates), None)

    def causes(self, arrow: Arrow) -> frozenset[sympy.Symbol]:
        """The drivers of an arrow, but for those who move along it."""
        return self.drivers(arrow.monomial) - {self.at_risk(arrow)}

    @cached_property
    def contagions(self) -> list[Arrow]:
        """The arrows along which some are moved by meeting others."""
        return [arrow for arrow in self.arrows if self._is_contagion(arrow)]

    def _is_contagion(self, arrow: Arrow) -> bool:
        if arrow.target is None or arrow.target in self.counters or not self.causes(arrow):
            return False
        if arrow.source is not None:
            return True
        draws_on_someone = self.at_risk(arrow) is not None or self.has_remainder(arrow)
        return draws_on_someone and not self.is_reservoir(arrow.target)

    @cached_property
    def leads_to(self) -> list[tuple[sympy.Symbol, sympy.Symbol]]:
        """The pairs of which the first gives rise to the second."""
        inflows = [arrow for arrow in self.arrows if arrow.target is not None]
        return [(c, a.target) for a in inflows for c in self.causes(a) or [a.source] if c is not None]


def guess_infected(network: Network) -> list[sympy.Symbol]:
    """The compartments that seem to be infected."""
    infected = _carriers(network)
    susceptible = {network.at_risk(a) for a in network.contagions if a.target in infected} - infected
    inflows = {c: [arrow for arrow in network.arrows if arrow.target == c] for c in network.system.rates}
    downstream = reachable(infected, adjacency(network.leads_to))
    for compartment in (*downstream, *downstream):  # twice, as one may wait on a later one
        if compartment in infected or compartment in susceptible or compartment in network.counters:
            continue
        is_fed_by_infection = all(a.source in infected or network.causes(a) & infected for a in inflows[compartment])
        if is_fed_by_infection and _is_ill(network, compartment, infected, susceptible):
            infected.add(compartment)
            susceptible |= {a.source for a in inflows[compartment] if a in network.contagions} - infected
    return [compartment for compartment in network.system.rates if compartment in infected]


def _carriers(network: Network) -> set[sympy.Symbol]:
    """The compartments on a cycle of transmission, and those that lead from one such cycle to another."""
    cycles = []
    for members in map(set, strong_components(network.system.rates, network.leads_to)):
        closing = [a for a in network.contagions if a.target in members and network.causes(a) & members]
        if closing:
            cycles.append((members, closing))
    on_cycles = {member for members, _ in cycles for member in members}
    carriers: set[sympy.Symbol] = set()
    for members, closing in cycles:
        # Immune cells multiply on meeting the infected, and hosts on meeting each other. Neither is an infection.
        feeds_on_infected = all(a.source is None and network.at_risk(a) in on_cycles - members for a in closing)
        is_host = any(network.at_risk(a) in members and a.target not in members for a in network.contagions)
        if not feeds_on_infected and not (is_host and all(a.source is None for a in closing)):
            carriers |= members
    entered = [a.target for a in network.contagions if network.causes(a) & carriers]
    spontaneous = [(a.source, a.target) for a in network.arrows if a.source is not None and not network.causes(a)]
    before = reachable(carriers, adjacency((target, source) for source, target in spontaneous))
    on_the_way = set(reachable(entered, adjacency(spontaneous))) & set(before)
    at_risk = {a.source for a in network.contagions}
    return carriers | (on_the_way - at_risk)


def _is_ill(
    network: Network,
    compartment: sympy.Symbol,
    infected: Collection[sympy.Symbol],
    susceptible: Collection[sympy.Symbol | None],
) -> bool:
    """Whether a class that the infection fills, but that passes none on, is still a stage of the disease."""
    inflows = [a for a in network.arrows if a.target == compartment and a.source is not None]
    exits = [a for a in network.arrows if a.source == compartment]
    caught_from = {a.source for a in inflows if a in network.contagions}
    if not inflows or USUAL_IMMUNE.fullmatch(compartment.name):
        return False
    if caught_from and not caught_from & set(susceptible):  # a dead-end host
        return bool(exits)
    background = {a.coefficient for a in network.arrows if a.source in susceptible and a.target is None}
    onward = [a for a in exits if a.target is not None or a.coefficient not in background]
    return any(a.target not in susceptible and a not in network.contagions for a in onward)


def new_infections(network: Network, infected: Collection[sympy.Symbol]) -> set[Arrow]:
    """The arrows that make up F. Shedding, and movement among the infected, belong to V."""
    entering = [arrow for arrow in network.arrows if arrow.target in infected and arrow.source not in infected]
    produced = [a for a in entering if a.source is None and network.drivers(a.monomial) & set(infected)]
    found = {arrow for arrow in entering if arrow.source is not None}
    found |= {a for a in produced if a in network.contagions and network.at_risk(a) not in infected}
    if not found:  # equations that were made linear, with no susceptibles
        first = next((c for c in network.system.rates if any(a.target == c for a in produced)), None)
        return {arrow for arrow in produced if arrow.target == first}
    for arrow in produced:  # infected births
        kin = network.population_of[arrow.target]
        has_infections = any(other.target in kin for other in found)
        if has_infections and network.drivers(arrow.monomial) <= set(kin):
            found.add(arrow)
    return found
