"""Where the nodes go: a layer by their place in the disease's course, a row within it, and then coordinates."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import combinations, pairwise, permutations, product

import networkx as nx

from compartments.display.diagram.edge_routing import GRID_STEP
from compartments.display.diagram.graph import Cell, Edge, LabelledGraph, Node
from compartments.display.diagram.shapes import Box, Drawing, Label, MeasuredText, Rect
from compartments.display.diagram.text_metrics import measure_lines, measure_name, measure_text

_MOST_LAYERS = 7  # a longer progression is folded, to fit a page
_MOST_PERMUTED = 6  # names whose every order is tried
_MOST_SEARCHED_NODES, _MOST_SEARCHED_EDGES = 12, 24  # in a population whose rows are improved by local search
_INFECTION_WEIGHT = 1.5  # an infection is kept straight before another flow is

# All in points.
_NAME_SIZE = 12.0
_COLUMN_PITCH, _ROW_PITCH = 72, 84  # from centre to centre
_COLUMN_GAP, _ROW_GAP, _BAND_GAP = 36.0, 60, 156  # the least between boxes
_INFECTION_GAP = 48  # an edge this long has room for a dashed line to point at it
_LABEL_MARGINS, _DASHED_LINE_ROOM = 16, 22


def assign_cells(graph: LabelledGraph) -> dict[str, Cell]:
    """A cell for every node, with the populations one above another. Pinned nodes have the cells given."""
    population_of = {node.name: node.population for node in graph.nodes}
    ties = [
        (population_of[a], population_of[b])
        for edge in graph.edges
        for a in (*edge.infectors, *edge.ends)
        for b in edge.ends
    ]
    placed: dict[str, Cell] = dict(graph.pinned)
    top = 0.0
    for population in linear_arrangement(list(dict.fromkeys(population_of.values())), ties):
        names = [name for name in population_of if population_of[name] == population]
        free = [name for name in names if name not in graph.pinned]
        if free:
            edges = [edge for edge in graph.edges if population_of.get(edge.source or "") == population]
            own = _population_cells(
                names, [edge for edge in edges if population_of.get(edge.target or "") == population], graph
            )
            for name in free:
                x, y = own[name][0], own[name][1] + top
                while graph.pinned and any(abs(x - a) < 0.5 and abs(y - b) < 0.5 for a, b in placed.values()):
                    x += 1
                placed[name] = x, y
        top = max(top, *(placed[name][1] for name in names)) + 1
    return {name: placed[name] for name in population_of}


def linear_arrangement(names: list[str], ties: Iterable[tuple[str, str]]) -> list[str]:
    """The minimum linear arrangement: the order that keeps tied names nearest, as a vector between its two hosts."""
    pairs = {(min(tie), max(tie)) for tie in ties}
    if len(names) > _MOST_PERMUTED:
        return names
    return list(min(permutations(names), key=lambda order: sum(abs(order.index(a) - order.index(b)) for a, b in pairs)))


def folded(cells: dict[str, Cell], most: int = _MOST_LAYERS) -> dict[str, Cell]:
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


def _population_cells(names: list[str], edges: list[Edge], graph: LabelledGraph) -> dict[str, Cell]:
    """The cells of one population."""
    column = _assign_layers(names, edges, {node.name for node in graph.nodes if node.infected})
    row = _assign_rows(names, edges, column)
    return folded({name: (column[name], row[name] / 2) for name in names})


def _assign_layers(names: list[str], edges: list[Edge], infected: set[str]) -> dict[str, int]:
    """Longest-path layering, once the flows that lead back are set aside (Sugiyama, Tagawa and Toda 1981)."""
    digraph = nx.DiGraph()
    digraph.add_nodes_from(names)
    digraph.add_edges_from(edge.ends for edge in edges)
    susceptible = {edge.source for edge in edges if edge.kind == "infection"} - infected
    depth: dict[str, int] = {}
    # One who is susceptible again after infection is no starting point, if there is another.
    recovered = {name for name in names if infected & set(digraph.pred[name])}
    for root in sorted(names, key=lambda n: (digraph.in_degree(n) > 0, n not in susceptible, n in recovered)):
        if root not in depth:
            depth = nx.single_source_shortest_path_length(digraph, root) | depth
    acyclic = nx.DiGraph()
    acyclic.add_nodes_from(names)
    for a, b in sorted(digraph.edges, key=lambda edge: depth[edge[0]]):
        if not nx.has_path(acyclic, b, a):
            acyclic.add_edge(a, b)

    flat = _flat_edges(digraph, edges, susceptible, infected)
    column: dict[str, int] = {}
    for name in nx.topological_sort(acyclic):
        column[name] = max((column[a] + (0 if (a, name) in flat else 1) for a in acyclic.pred[name]), default=0)
    for name in nx.isolates(digraph):
        del column[name]
    for name in nx.isolates(digraph):
        column[name] = max(column.values(), default=-1) + 1
    return column


def _flat_edges(
    digraph: nx.DiGraph, edges: list[Edge], susceptible: set[str | None], infected: set[str]
) -> set[tuple[str, str]]:
    """Edges within a layer, which are no step in the disease's course: vaccination, ageing or a change of strain."""
    causes = {edge.target: (edge.source, edge.infectors) for edge in edges if edge.kind == "infection"}
    queue = [
        (a, b)
        for a, b in digraph.edges
        if {a, b} <= susceptible
        or (not {a, b} & infected and digraph.has_edge(b, a))
        or (a in causes and b in causes and causes[a] != causes[b])
    ]
    found = set(queue)
    while queue:  # the far side of a square runs sideways too
        a, b = queue.pop()
        for pair in product(digraph.succ[a], digraph.succ[b]):
            if pair not in found and digraph.has_edge(*pair) and not {a, b} & set(pair):
                found.add(pair)
                queue.append(pair)
    return found


def _assign_rows(names: list[str], edges: list[Edge], column: dict[str, int]) -> dict[str, int]:
    """Rows in half steps, by the barycentre heuristic and then a local search."""
    weights: dict[tuple[str, ...], float] = {}
    for edge in edges:
        pair = tuple(sorted(edge.ends, key=lambda name: (column[name], name)))
        weights[pair] = max(weights.get(pair, 0), _INFECTION_WEIGHT if edge.kind == "infection" else 1)
    row: dict[str, int] = {}
    for x in sorted(set(column.values())):
        barycentre = {}
        for name in (name for name in names if column[name] == x):
            predecessors = [row[a] for a, b in weights if b == name and a in row]
            barycentre[name] = sum(predecessors) / len(predecessors) if predecessors else 0
        rows: list[int] = []
        for name in sorted(barycentre, key=barycentre.__getitem__):
            rows.append(max(round(barycentre[name]), rows[-1] + 2) if rows else round(barycentre[name]))
        shift = round((sum(rows) - sum(barycentre.values())) / len(rows))
        row |= {name: y - shift for name, y in zip(sorted(barycentre, key=barycentre.__getitem__), rows, strict=True)}
    if len(names) > _MOST_SEARCHED_NODES or len(weights) > _MOST_SEARCHED_EDGES:
        return row
    cost = _layout_cost(weights, column, row)
    while True:
        best = min(_local_moves(names, column, row), key=lambda other: _layout_cost(weights, column, other))
        if _layout_cost(weights, column, best) > cost - 1e-9:
            return row
        row, cost = best, _layout_cost(weights, column, best)


def _local_moves(names: Sequence[str], column: dict[str, int], row: dict[str, int]) -> Iterator[dict[str, int]]:
    """The moves of the local search: shift a node, a layer or all layers from one on, or swap two nodes."""
    for step in (1, -1, 2, -2):
        for name in names:
            if all(
                other == name or column[other] != column[name] or abs(row[other] - row[name] - step) > 1
                for other in names
            ):
                yield row | {name: row[name] + step}
        for x in sorted(set(column.values())):
            yield {name: row[name] + (step if column[name] >= x else 0) for name in names}
            yield {name: row[name] + (step if column[name] == x else 0) for name in names}
    for a, b in combinations(names, 2):
        if column[a] == column[b]:
            yield row | {a: row[b], b: row[a]}


def _layout_cost(weights: dict[tuple[str, ...], float], column: dict[str, int], row: dict[str, int]) -> float:
    """A sum of penalties for height, slanted or blocked edges, and crossings. Their sizes are a matter of taste."""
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


def band_order(graph: LabelledGraph, cells: Mapping[str, Cell]) -> list[str]:
    """The populations from top to bottom, or none if their rows mingle, so that bands cannot part them."""
    rows: dict[str, list[float]] = {}
    for node in graph.nodes:
        rows.setdefault(node.population, []).append(cells[node.name][1])
    order = sorted(rows, key=lambda population: min(rows[population]))
    return order if graph.cycles is None and all(max(rows[a]) < min(rows[b]) for a, b in pairwise(order)) else []


def place_boxes(
    graph: LabelledGraph, cells: Mapping[str, Cell], labels: Mapping[Edge, MeasuredText], spread: float
) -> Drawing:
    """Coordinate assignment: the named boxes, far enough apart for their labels. A `spread` over 1 adds room."""
    degree = Counter(name for edge in graph.edges for name in edge.ends)
    degree.update(name for infectors in {edge.infectors for edge in graph.edges} for name in infectors)
    names = {node.name: _node_label(node, graph) for node in graph.nodes}
    half_size: dict[str, tuple[float, float]] = {}
    for name, lines in names.items():
        # The sides are long enough for every arrow to have its own place.
        width = max(18, min(3 * degree[name] - 6, 1.5 * degree[name] + 9) * spread, *(w.width / 2 + 5 for w in lines))
        height = max(12, (1.5 * degree[name] - 6) * spread, sum(line.height + 2 for line in lines) / 2 + 2)
        half_size[name] = _snapped(width), _snapped(height)

    between: dict[frozenset[str], list[Edge]] = {}
    stub_reach = dict.fromkeys(names, 0.0)
    for edge in graph.edges:
        between.setdefault(frozenset(edge.ends), []).append(edge)
        if edge in labels and len(set(edge.ends)) == 1 and not (edge.source is None and cells[edge.ends[0]][0] == 0):
            stub_reach[edge.ends[0]] = max(stub_reach[edge.ends[0]], labels[edge].width / 2)

    def horizontal_distance(a: str, b: str) -> float:
        edges, drop = between.get(frozenset((a, b)), []), abs(cells[a][1] - cells[b][1])
        if drop >= 1 and not (edges and drop == 1):
            return 0
        gap = _COLUMN_GAP
        for edge in edges if cells[b][0] - cells[a][0] <= 1 else []:
            # With an arrow on its other side, an infection's label and its dashed line share one side.
            shared = bool(edge.infectors) and (len(edges) > 1 or drop > 0)
            label = (labels[edge].width if edge in labels else 0) + _LABEL_MARGINS
            gap = max(gap, label + _DASHED_LINE_ROOM if shared else label, _INFECTION_GAP if edge.infectors else 0)
        return max(half_size[a][0] + half_size[b][0] + gap * spread, stub_reach[a] + stub_reach[b] + 22 * spread)

    population_of = {node.name: node.population for node in graph.nodes}
    banded = bool(band_order(graph, cells))

    def vertical_distance(a: str, b: str) -> float:
        if banded and population_of[a] != population_of[b]:
            return half_size[a][1] + half_size[b][1] + _BAND_GAP * spread
        stacked = cells[a][0] == cells[b][0] or cells[b][1] - cells[a][1] >= 1
        return half_size[a][1] + half_size[b][1] + _ROW_GAP * spread if stacked else 0

    xs = _axis_coordinates({name: cell[0] for name, cell in cells.items()}, _COLUMN_PITCH * spread, horizontal_distance)
    ys = _axis_coordinates({name: cell[1] for name, cell in cells.items()}, _ROW_PITCH * spread, vertical_distance)
    drawing = Drawing()
    for node in graph.nodes:
        x, y, (w, h), (title, *caption) = xs[node.name], ys[node.name], half_size[node.name], names[node.name]
        drawing.boxes.append(Box(node.name, Rect(x - w, y - h, x + w, y + h), node.infected))
        baseline = y + 3.4 - 5.5 * len(caption)
        for position, line in enumerate([title, *caption]):
            drawing.labels.append(
                Label(line, x - line.width / 2, baseline + 10.5 * position + (2.5 if position else 0))
            )
    return drawing


def _node_label(node: Node, graph: LabelledGraph) -> list[MeasuredText]:
    name = measure_name(node.name, _NAME_SIZE)
    if graph.cycles is None:
        return [name]
    return [name, *measure_lines(node.population, max(70, measure_text(node.population).width / 2.5))]


def _snapped(length: float) -> float:
    return GRID_STEP * math.ceil(length / GRID_STEP - 1e-9)


def _axis_coordinates(
    places: dict[str, float], pitch: float, least_distance: Callable[[str, str], float]
) -> dict[str, float]:
    """Coordinates along one axis, in the order of `places`, with each pair as far apart as it needs."""
    done: dict[str, float] = {}
    position, last = 0.0, min(places.values())
    for place in sorted(set(places.values())):
        level = [name for name in places if places[name] == place]
        position += pitch * min(place - last, 3)
        position = _snapped(max([position, *(done[a] + least_distance(a, b) for a in done for b in level)]))
        done |= dict.fromkeys(level, position)
        last = place
    return done
