"""R0's picture: who causes how many new cases in whom, and the cycles that those steps make."""

import math
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Any

import networkx as nx
import sympy

from compartments.display.diagram.chart import Chart, Link, nodes_of
from compartments.display.diagram.diagram import Diagram
from compartments.display.diagram.placement import arranged, wound

MOST_ARROWS = 25
MOST_CYCLES = 8
Edge = tuple[str, str, sympy.Expr | None, float | None]


def cycle_diagram(nodes: Sequence[tuple[Any, str]], edges: Sequence[Edge], title: str) -> Diagram:
    """`nodes` are (compartment, population's name). `edges` are (from, to, formula, value), one for each entry of K."""
    graph = nx.MultiDiGraph(name=title)
    for compartment, population in nodes:
        graph.add_node(str(compartment), population=population, infected=True)
    links = []
    for source, target, formula, value in edges:
        graph.add_edge(str(source), str(target), kind="generation", formula=formula, weight=value)
        links.append(Link(str(source), str(target), "generation", formula, value))
    notes = []
    if len(links) > MOST_ARROWS:
        which = "first" if any(link.value is None for link in links) else "largest"
        notes.append(f"Only the {which} {MOST_ARROWS} of the {len(links)} arrows are drawn.")
        links = sorted(links, key=lambda link: -(link.value or 0) * (which == "largest"))[:MOST_ARROWS]
    cycles = _cycles(list(graph), links)
    if len(cycles) > MOST_CYCLES:
        notes.append("There are more cycles than those listed.")
    order = arranged(list(graph), [(link.ends[0], link.ends[1]) for link in links])
    pins = wound({name: (position, 0) for position, name in enumerate(order)}, 4) if order else {}
    if len(order) == 3 and len({frozenset(link.ends) for link in links if link.source != link.target}) == 3:
        pins = dict(zip(order, [(0, 0), (2, 0), (1, 1)], strict=True))
    chart = Chart(title, nodes_of(graph), tuple(links), pins, notes=tuple(notes), cycles=tuple(cycles[:MOST_CYCLES]))
    return Diagram(graph, chart)


def _cycles(names: list[str], links: list[Link]) -> list[tuple[tuple[str, ...], float | None]]:
    """The cycles with the products of their arrows, the heaviest first."""
    # By number, since networkx walks sets, and a set of names has another order in each process.
    values: dict[Any, Any] = {tuple(map(names.index, link.ends)): link.value for link in links}
    weighed = None not in values.values()
    found = []
    for cycle in islice(nx.simple_cycles(nx.DiGraph(list(values))), 5000):
        start = cycle.index(min(cycle))
        cycle = cycle[start:] + cycle[:start]
        weight = math.prod(values[step] for step in pairwise([*cycle, cycle[0]])) if weighed else None
        found.append((-(weight or 0), len(cycle), cycle, weight))
    return [(tuple(names[k] for k in cycle), weight) for *_, cycle, weight in sorted(found)]
