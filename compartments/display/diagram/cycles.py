"""The life-cycle graph of R0: the entries of the next-generation matrix as edges, and the cycles that they make."""

import math
from collections.abc import Sequence
from itertools import islice, pairwise

import networkx as nx
import sympy

from compartments.display.diagram.diagram import Diagram
from compartments.display.diagram.graph import Edge, LabelledGraph, nodes_of
from compartments.display.diagram.placement import folded, linear_arrangement

_MOST_ENTRIES = 25
_MOST_CYCLES = 8  # in the legend
_MOST_CYCLES_SEARCHED = 5000
_NODES_IN_A_ROW = 4
MatrixEntry = tuple[str, str, sympy.Expr | None, float | None]


def cycle_diagram(
    nodes: Sequence[tuple[sympy.Symbol | str, str]], entries: Sequence[MatrixEntry], title: str
) -> Diagram:
    """`nodes` are (compartment, population's name). `entries` are those of K, as (from, to, formula, value)."""
    network = nx.MultiDiGraph(name=title)
    for compartment, population in nodes:
        network.add_node(str(compartment), population=population, infected=True)
    edges = []
    for source, target, formula, value in entries:
        network.add_edge(str(source), str(target), kind="generation", formula=formula, weight=value)
        edges.append(Edge(str(source), str(target), "generation", formula, value))
    notes = []
    if len(edges) > _MOST_ENTRIES:
        which = "first" if any(edge.value is None for edge in edges) else "largest"
        notes.append(f"Only the {which} {_MOST_ENTRIES} of the {len(edges)} arrows are drawn.")
        if which == "largest":
            edges.sort(key=lambda edge: -(edge.value or 0))
        edges = edges[:_MOST_ENTRIES]
    cycles = _cycles(list(network), edges)
    if len(cycles) > _MOST_CYCLES:
        notes.append("There are more cycles than those listed.")
    order = linear_arrangement(list(network), [(edge.ends[0], edge.ends[1]) for edge in edges])
    pinned = folded({name: (position, 0) for position, name in enumerate(order)}, _NODES_IN_A_ROW) if order else {}
    if len(order) == 3 and len({frozenset(edge.ends) for edge in edges if edge.source != edge.target}) == 3:
        pinned = dict(zip(order, [(0, 0), (2, 0), (1, 1)], strict=True))  # a triangle
    graph = LabelledGraph(
        title, nodes_of(network), tuple(edges), pinned, notes=tuple(notes), cycles=tuple(cycles[:_MOST_CYCLES])
    )
    return Diagram(network, graph)


def _cycles(names: list[str], edges: list[Edge]) -> list[tuple[tuple[str, ...], float | None]]:
    """The cycles with the products of their arrows, the heaviest first."""
    # By number, since networkx walks sets, and a set of names has another order in each process.
    steps = [tuple(map(names.index, edge.ends)) for edge in edges]
    values = {step: edge.value for step, edge in zip(steps, edges, strict=True) if edge.value is not None}
    weighted = len(values) == len(steps)
    found = []
    for cycle in islice(nx.simple_cycles(nx.DiGraph(steps)), _MOST_CYCLES_SEARCHED):
        start = cycle.index(min(cycle))
        cycle = cycle[start:] + cycle[:start]
        weight = math.prod(values[step] for step in pairwise([*cycle, cycle[0]])) if weighted else None
        found.append((-(weight or 0), len(cycle), cycle, weight))
    return [(tuple(names[k] for k in cycle), weight) for *_, cycle, weight in sorted(found)]
