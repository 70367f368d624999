"""Coordinate assignment: turns cells into boxes on the page, far enough apart for the labels between them."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import pairwise

from compartments.display.diagram.edge_routing import GRID_STEP
from compartments.display.diagram.graph import Cell, Edge, LabelledGraph, Node
from compartments.display.diagram.shapes import Box, Drawing, Label, MeasuredText, Rect
from compartments.display.diagram.text_metrics import measure_lines, measure_name, measure_text

# All in points.
_NAME_SIZE = 12.0
_COLUMN_PITCH, _ROW_PITCH = 72, 84  # from centre to centre
_COLUMN_GAP, _ROW_GAP, _BAND_GAP = 36.0, 60, 156  # the least between boxes
_INFECTION_GAP = 48  # an edge this long has room for a dashed line to point at it
_LABEL_MARGINS, _DASHED_LINE_ROOM = 16, 22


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
    """A drawing of the named boxes alone. `spread` is 1, or more to move them apart."""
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
