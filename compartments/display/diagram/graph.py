"""The graph that a diagram shows: compartments, flows, and who infects whom."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import networkx as nx
import sympy

from compartments.structure.delay_terms import After, with_delayed_fluxes
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, System, Transfer

Cell = tuple[float, float]  # a column, and a row counted downwards


@dataclass(frozen=True)
class Node:
    """A compartment, drawn as a box."""

    name: str
    population: str
    infected: bool


@dataclass(frozen=True, eq=False)
class Edge:
    """One arrow. None, as an end, is the outside."""

    source: str | None
    target: str | None
    kind: str  # flow, infection, birth, death, pulse, or generation in a picture of cycles
    formula: sympy.Expr | None = None
    value: float | None = None
    total: bool = False  # the formula is a flux, where a reader would expect a rate per head
    infectors: tuple[str, ...] = ()

    @property
    def ends(self) -> tuple[str, ...]:
        """The ends that are nodes: one for a birth or a death, and otherwise two."""
        return tuple(end for end in (self.source, self.target) if end is not None)


@dataclass(frozen=True, eq=False)
class LabelledGraph:
    """What a diagram shows, before it is laid out."""

    title: str
    nodes: tuple[Node, ...]
    edges: tuple[Edge, ...]
    pinned: Mapping[str, Cell] = field(default_factory=dict)
    definitions: Mapping[sympy.Symbol, sympy.Expr] = field(default_factory=dict)  # named quantities, for the legend
    notes: tuple[str, ...] = ()
    # A drawing of cycles has no bands. Its legend lists these cycles, each with its weight.
    cycles: tuple[tuple[tuple[str, ...], float | None], ...] | None = None


def flow_graph(system: System) -> nx.MultiDiGraph:
    """The nodes are the compartments' names. What crosses the model's edge is in their `inflows` and `outflows`."""
    structure = system.structure
    network = nx.MultiDiGraph(name=system.name)
    for c in structure.compartments:
        population = structure.population_of[c].name
        network.add_node(c.name, population=population, infected=c.infected, inflows=[], outflows=[])

    def add(source: Compartment | None, target: Compartment | None, **attributes: object) -> None:
        if source is not None and target is not None:
            network.add_edge(source.name, target.name, **attributes)
        elif source is not None:
            network.nodes[source.name]["outflows"].append(attributes)
        elif target is not None:
            network.nodes[target.name]["inflows"].append(attributes)

    infectors_of = _infector_finder(structure)
    contacts: dict[tuple[str, str], None] = {}
    for t in with_delayed_fluxes(structure).transfers:
        if t.flow.after is not None:
            stay = {"after": t.flow.after, "rate": None, "flux": t.flux}
            add(t.source, t.target, kind="flow", **stay, name=t.flow.name, infectors=())
            continue
        rate = _per_capita_rate(t)
        infectors = infectors_of(t, t.flux if rate is None else rate)
        kind = "birth" if t.source is None else "death" if t.target is None else "flow"
        kind = "infection" if t.is_infection else kind
        add(t.source, t.target, kind=kind, rate=rate, flux=t.flux, name=t.flow.name, infectors=infectors)
        contacts |= {(name, str(t.target if t.source is None else t.source)): None for name in infectors}
    for pulse in structure.pulses:
        amount = {"fraction": pulse.fraction, "number": pulse.number}
        add(pulse.source, pulse.target, kind="pulse", **amount, times=pulse.times, name=pulse.name)
    network.add_edges_from(list(contacts), kind="transmission")
    return network


def _per_capita_rate(transfer: Transfer) -> sympy.Expr | None:
    """The rate per head of the source, if the source is a factor of the flux."""
    if transfer.flow.rate is not None or transfer.source is None:
        return transfer.flow.rate

    def divided(part: sympy.Expr) -> sympy.Expr | None:
        base, exponent = part.as_base_exp()
        if base == transfer.source and exponent.is_Number and exponent >= 1:
            return base ** (exponent - 1)
        shares = [divided(argument) for argument in part.args] if part.is_Add or part.is_Mul else []
        if part.is_Add:
            return None if None in shares else sympy.Add(*shares)
        for position, share in enumerate(shares):
            if share is not None:
                return sympy.Mul(*part.args[:position], share, *part.args[position + 1 :])
        return None

    return divided(transfer.flux)


def _infector_finder(structure: Structure) -> Callable[[Transfer, sympy.Expr], tuple[str, ...]]:
    """A function that names the infected compartments which drive a transfer.

    Standing in the formula is not enough: E infects nobody in β·I/(S + E + I), nor H in β·exp(-k·H)·I.
    """

    @cache
    def drivers(part: sympy.Expr) -> tuple[bool, frozenset[Compartment]]:
        """Whether `part` is zero without infection, and the infected compartments that raise it."""
        if part in structure.derived:
            return drivers(structure.derived[part])
        if part in structure.totals:
            return drivers(structure.totals[part]) if drivers(structure.totals[part])[0] else (False, frozenset())
        if part in structure.index and structure.compartments[structure.index[part]].infected:
            return True, frozenset([part])
        if part.is_Pow and part.exp.could_extract_minus_sign():
            return False, frozenset()
        if part.is_Pow and drivers(part.base)[0]:
            return drivers(part.base)
        found = [drivers(argument) for argument in part.args]
        vanishing = [entry for entry in found if entry[0]]
        if part.is_Mul and vanishing:
            found = vanishing
        vanishes = (part.is_Add or part.is_Mul) and len(vanishing) == len(found)
        return vanishes, frozenset().union(*(members for _, members in found))

    def infectors(transfer: Transfer, rate: sympy.Expr) -> tuple[str, ...]:
        vanishes, members = drivers(rate)
        if not transfer.is_infection:
            # Shedding and superinfection are not new infections, but they too carry infection from one to another.
            carries = vanishes and transfer.target in structure.infected
            members = members - {transfer.source} if carries else frozenset()
        elif not members:
            members = frozenset(structure.expand(rate, totals=False).free_symbols) & set(structure.infected)
        return tuple(member.name for member in sorted(members, key=structure.index.__getitem__))

    return infectors


def nodes_of(network: nx.MultiDiGraph) -> tuple[Node, ...]:
    """The boxes of a graph."""
    return tuple(
        Node(name, attributes["population"], attributes["infected"]) for name, attributes in network.nodes(data=True)
    )


def edges_of(network: nx.MultiDiGraph, *, labels: bool, demography: bool) -> tuple[Edge, ...]:
    """The arrows of a flow graph. Flows of one kind between the same ends share an arrow, and their rates add."""
    flows = [flow for flow in network.edges(data=True) if flow[2]["kind"] != "transmission"]
    for name, node in network.nodes(data=True):
        flows += [(None, name, attributes) for attributes in node["inflows"]]
        flows += [(name, None, attributes) for attributes in node["outflows"]]
    groups: dict[tuple[str | None, str | None, str, int | None], list[dict[str, Any]]] = {}
    for position, (source, target, attributes) in enumerate(flows):
        if demography or attributes["kind"] not in ("birth", "death") or attributes["infectors"]:
            # Shares moved at different times do not add, and a stay is no rate.
            apart = position if attributes["kind"] == "pulse" or "after" in attributes else None
            groups.setdefault((source, target, attributes["kind"], apart), []).append(attributes)

    edges = []
    for (source, target, kind, _), members in groups.items():
        if "after" in members[0]:
            edges.append(Edge(source, target, kind, After(members[0]["after"]) if labels else None))
            continue
        if kind == "pulse":
            total = members[0]["number"] is not None
            attribute = "number" if total else "fraction"
        else:
            total = any(attributes["rate"] is None for attributes in members)
            attribute = "flux" if total else "rate"
        formula = sympy.Add(*(attributes[attribute] for attributes in members)) if labels else None
        infectors = tuple(dict.fromkeys(name for attributes in members for name in attributes.get("infectors", ())))
        is_marked = source is not None or kind == "pulse"  # a birth can only be a total
        edges.append(Edge(source, target, kind, formula, None, labels and total and is_marked, infectors))
    return tuple(edges)
