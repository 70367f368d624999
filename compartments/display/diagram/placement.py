"""Gives each compartment a cell: a column by its place in the progression, and a row that keeps arrows short."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, permutations, product

import networkx as nx

from compartments.display.diagram.chart import Cell, Chart, Link

MOST_COLUMNS = 7  # a longer progression winds back and forth, to fit a page


def cells(chart: Chart) -> dict[str, Cell]:
    """A cell for every node, with the populations one above another. Pinned nodes have the cells given."""
    home = {node.name: node.population for node in chart.nodes}
    ties = [(home[a], home[b]) for link in chart.links for a in (*link.infectors, *link.ends) for b in link.ends]
    placed: dict[str, Cell] = dict(chart.pins)
    top = 0.0
    for population in arranged(list(dict.fromkeys(home.values())), ties):
        names = [name for name in home if home[name] == population]
        free = [name for name in names if name not in chart.pins]
        if free:
            links = [link for link in chart.links if home.get(link.source or "") == population]
            own = _band(names, [link for link in links if home.get(link.target or "") == population], chart)
            for name in free:
                x, y = own[name][0], own[name][1] + top
                while chart.pins and any(abs(x - a) < 0.5 and abs(y - b) < 0.5 for a, b in placed.values()):
                    x += 1
                placed[name] = x, y
        top = max(top, *(placed[name][1] for name in names)) + 1
    return {name: placed[name] for name in home}


def arranged(names: list[str], ties: Iterable[tuple[str, str]]) -> list[str]:
    """`names` in the order that keeps those which are tied nearest, such as a vector between its two hosts."""
    pairs = {(min(tie), max(tie)) for tie in ties}
    if len(names) > 6:
        return names
    return list(min(permutations(names), key=lambda order: sum(abs(order.index(a) - order.index(b)) for a, b in pairs)))


def wound(cells: dict[str, Cell], most: int = MOST_COLUMNS) -> dict[str, Cell]:
    """`cells`, folded into lines that run right and left by turns if they span over `most` columns."""
    count = int(max(x for x, _ in cells.values())) + 1
    length = math.ceil(count / math.ceil(count / max(most, math.sqrt(count))))
    result, top = {}, 0.0
    for line in range(math.ceil(count / length)):
        members = {name: cell for name, cell in cells.items() if cell[0] // length == line}
        rows = [y for _, y in members.values()]
        for name, (x, y) in members.items():
            result[name] = (length - 1 - x % length if line % 2 else x % length), top + y - min(rows)
        top += max(rows) - min(rows) + 1
    return result


def _band(names: list[str], links: list[Link], chart: Chart) -> dict[str, Cell]:
    column = _columns(names, links, {node.name for node in chart.nodes if node.infected})
    row = _rows(names, links, column)
    return wound({name: (column[name], row[name] / 2) for name in names})


def _columns(names: list[str], links: list[Link], infected: set[str]) -> dict[str, int]:
    """Longest-path layering, once the flows that lead back are set aside (Sugiyama, Tagawa and Toda 1981)."""
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    graph.add_edges_from(link.ends for link in links)
    susceptible = {link.source for link in links if link.kind == "infection"} - infected
    depth: dict[str, int] = {}
    # One who is susceptible again after infection is no starting point, if there is another.
    recovered = {name for name in names if infected & set(graph.pred[name])}
    for root in sorted(names, key=lambda n: (graph.in_degree(n) > 0, n not in susceptible, n in recovered)):
        if root not in depth:
            depth = nx.single_source_shortest_path_length(graph, root) | depth
    forward = nx.DiGraph()
    forward.add_nodes_from(names)
    for a, b in sorted(graph.edges, key=lambda edge: depth[edge[0]]):
        if not nx.has_path(forward, b, a):
            forward.add_edge(a, b)

    sideways = _sideways(graph, links, susceptible, infected)
    column: dict[str, int] = {}
    for name in nx.topological_sort(forward):
        column[name] = max((column[a] + ((a, name) not in sideways) for a in forward.pred[name]), default=0)
    for name in nx.isolates(graph):
        del column[name]
    for name in nx.isolates(graph):
        column[name] = max(column.values(), default=-1) + 1
    return column


def _sideways(graph: nx.DiGraph, links: list[Link], susceptible: set, infected: set[str]) -> set[tuple[str, str]]:
    """The flows that are no step in the disease's course, such as vaccination, ageing or a change of strain."""
    causes = {link.target: (link.source, link.infectors) for link in links if link.kind == "infection"}
    queue = [
        (a, b)
        for a, b in graph.edges
        if {a, b} <= susceptible
        or (not {a, b} & infected and graph.has_edge(b, a))
        or (a in causes and b in causes and causes[a] != causes[b])
    ]
    found = set(queue)
    while queue:  # the far side of a square runs sideways too
        a, b = queue.pop()
        for pair in product(graph.succ[a], graph.succ[b]):
            if pair not in found and graph.has_edge(*pair) and not {a, b} & set(pair):
                found.add(pair)
                queue.append(pair)
    return found


def _rows(names: list[str], links: list[Link], column: dict[str, int]) -> dict[str, int]:
    """Rows in half steps: each node level with those that feed it, and then whatever small change helps."""
    weights: dict[tuple[str, ...], float] = {}
    for link in links:
        pair = tuple(sorted(link.ends, key=lambda name: (column[name], name)))
        weights[pair] = max(weights.get(pair, 0), 1.5 if link.kind == "infection" else 1)
    row: dict[str, int] = {}
    for x in sorted(set(column.values())):
        wish = {}
        for name in (name for name in names if column[name] == x):
            feeders = [row[a] for a, b in weights if b == name and a in row]
            wish[name] = sum(feeders) / len(feeders) if feeders else 0
        rows: list[int] = []
        for name in sorted(wish, key=wish.__getitem__):
            rows.append(max(round(wish[name]), rows[-1] + 2) if rows else round(wish[name]))
        shift = round((sum(rows) - sum(wish.values())) / len(rows))
        row |= {name: y - shift for name, y in zip(sorted(wish, key=wish.__getitem__), rows, strict=True)}
    if len(names) > 12 or len(weights) > 24:
        return row
    cost = _untidiness(weights, column, row)
    while True:
        best = min(_changes(names, column, row), key=lambda other: _untidiness(weights, column, other))
        if _untidiness(weights, column, best) > cost - 1e-9:
            return row
        row, cost = best, _untidiness(weights, column, best)


def _changes(names: Sequence[str], column: dict[str, int], row: dict[str, int]) -> Iterator[dict[str, int]]:
    for step in (1, -1, 2, -2):
        for name in names:
            if all(o == name or column[o] != column[name] or abs(row[o] - row[name] - step) > 1 for o in names):
                yield row | {name: row[name] + step}
        for x in sorted(set(column.values())):
            yield {name: row[name] + step * (column[name] >= x) for name in names}
            yield {name: row[name] + step * (column[name] == x) for name in names}
    for a, b in combinations(names, 2):
        if column[a] == column[b]:
            yield row | {a: row[b], b: row[a]}


def _untidiness(weights: dict[tuple[str, ...], float], column: dict[str, int], row: dict[str, int]) -> float:
    taken = {(column[name], y) for name, y in row.items()}
    cost = 0.45 * (max(row.values()) - min(row.values()))
    for (a, b), weight in weights.items():
        across, down = column[b] - column[a], abs(row[b] - row[a])
        if across == 0:
            cost += 0 if down == 2 else 3
        elif across == 1:
            cost += weight * (0.6 * down if down <= 2 else down)
        else:  # it can be straight, or bend once, if the row of one end is empty between them
            between = range(column[a] + 1, column[b])
            is_open = any(all((x, y) not in taken for x in between) for y in (row[a], row[b]))
            cost += 0.1 * down + (0.5 if is_open else 1.15)

    def side(a: str, b: str, c: str) -> int:
        return (column[b] - column[a]) * (row[c] - row[a]) - (row[b] - row[a]) * (column[c] - column[a])

    for (a, b), (c, d) in combinations(weights, 2):
        if column[c] < column[b] and side(a, b, c) * side(a, b, d) < 0 and side(c, d, a) * side(c, d, b) < 0:
            cost += 2 if column[b] - column[a] == column[d] - column[c] == 1 else 0.8
    return cost
