"""From a graph to its Drawing: place the boxes, draw the edges, compact, and add the bands and the legend."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from compartments.display.diagram import placement
from compartments.display.diagram.edge_drawing import EdgeDrawer
from compartments.display.diagram.edge_routing import GRID_STEP, NoRouteError, RoutingGrid, SearchBudget
from compartments.display.diagram.graph import Cell, LabelledGraph
from compartments.display.diagram.legend import Legend
from compartments.display.diagram.shapes import Drawing, Label, Line, Rect
from compartments.display.diagram.text_metrics import measure_lines, measure_math, measure_name, measure_text
from compartments.structure.names import NAME, latex_name

_MOST_NODES, _MOST_EDGES = 100, 400  # a larger graph is drawn as its adjacency matrix
_FEW_EDGES = 60  # up to this many, a drawing with defects is tried again with more room
_SPREADS = (1, 1.3, 1.7, 2.4)  # the last is tried only if an edge finds no route
_ROUTING_MARGIN = 132  # round the boxes
_EMPTY_STRIP = 7  # what compaction leaves of one
_BAND_PADDING = 9.0

_MOST_MATRIX_ROWS = 40
_CELL_SIZE = 14.0
_KINDS = ("birth", "death", "flow", "generation", "pulse", "infection")  # a cell shows the last of those that it holds


def lay_out(graph: LabelledGraph) -> Drawing:
    """The drawing of a graph, in which nothing overlaps."""
    edge_count = len(graph.edges) + sum(map(len, {edge.infectors for edge in graph.edges}))
    drawer = None
    if len(graph.nodes) <= _MOST_NODES and edge_count <= min(_MOST_EDGES, 40 + 4 * len(graph.nodes)):
        cells = placement.assign_cells(graph)
        order = placement.band_order(graph, cells)
        drawer = _draw_edges(graph, cells, order, retry=edge_count <= _FEW_EDGES)
    if drawer is None:
        drawing, note = _adjacency_matrix(graph)
        Legend(replace(graph, edges=(), notes=(note, *graph.notes)), 0).add_to(drawing)
        return drawing
    drawing, borders = _compacted(drawer.drawing, drawer.borders, _band_spans(graph, drawer.drawing, order))
    if order:
        _add_bands(drawing, order, borders)
    elif graph.cycles is not None:
        _add_title(drawing, graph.title)
    drawer.legend.add_to(drawing)
    return drawing


def _draw_edges(graph: LabelledGraph, cells: Mapping[str, Cell], order: list[str], retry: bool) -> EdgeDrawer | None:
    """The tightest drawing in which every label has its place, or else the one with fewest defects."""
    columns = len({x for x, _ in cells.values()})
    # The widest label, in points, that stands by its edge and not in the legend.
    widest_label = 125 if columns <= 2 else 100 if columns <= 4 else 72 if columns == 5 else 50
    best, budget = None, SearchBudget()
    for spread in _SPREADS:
        legend = Legend(graph, widest_label)
        drawing = placement.place_boxes(graph, cells, legend.labels, spread)
        borders = [
            GRID_STEP * round((a[1] + b[0]) / 2 / GRID_STEP) for a, b in pairwise(_band_spans(graph, drawing, order))
        ]
        drawer = EdgeDrawer(
            graph, cells, drawing, legend, borders, RoutingGrid(drawing.extent().grown(_ROUTING_MARGIN), budget)
        )
        try:
            drawer.draw()
        except NoRouteError:
            if budget.states_left < 0:
                break
            continue
        if best is None or drawer.defects < best.defects:
            best = drawer
        if not best.defects or not retry or spread >= _SPREADS[-2]:
            break
    return best


def _band_spans(graph: LabelledGraph, drawing: Drawing, order: list[str]) -> list[tuple[float, float]]:
    """The top and the bottom of the boxes of each band, or of all if there are no bands."""
    boxes = [(node.population, box.rect) for node, box in zip(graph.nodes, drawing.boxes, strict=True)]
    groups = [[rect for population, rect in boxes if population == name] for name in order] or [
        [rect for _, rect in boxes]
    ]
    return [(min(rect.top for rect in group), max(rect.bottom for rect in group)) for group in groups]


def _compacted(drawing: Drawing, borders: list[float], spans: list[tuple[float, float]]) -> tuple[Drawing, list[float]]:
    """Vertical compaction: shrink each strip of the page that holds nothing but vertical lines."""
    taken = [(top - 7, bottom + 7) for top, bottom in spans] + [(y - 4, y + 4) for y in borders]
    taken += [(label.rect.top - 1, label.rect.bottom + 1) for label in drawing.labels]
    for line in drawing.lines:
        taken += [(y - 1, y + 1) for _, y in line.points]
        pieces = list(pairwise(line.points))
        taken += [(min(a[1], b[1]), max(a[1], b[1])) for a, b in pieces if a[0] != b[0]]
        for a, b in (pieces[0], pieces[-1][::-1]):  # the run at each end, which may be a whole stub
            reach = float(np.clip(b[1] - a[1], -12, 12))
            taken.append((min(a[1], a[1] + reach), max(a[1], a[1] + reach)))
    taken.sort()
    old, new = [taken[0][0]], [taken[0][0]]
    for top, bottom in taken:
        if top > old[-1]:
            new.append(new[-1] + min(top - old[-1], _EMPTY_STRIP))
            old.append(top)
        if bottom > old[-1]:
            new.append(new[-1] + bottom - old[-1])
            old.append(bottom)
    moved = drawing.moved(lambda point: (point[0], float(np.interp(point[1], old, new))))
    return moved, [float(np.interp(y, old, new)) for y in borders]


def _add_title(drawing: Drawing, title: str) -> None:
    """A title such as "R0 = 2" has its symbol set as one."""
    extent, (name, _, value) = drawing.extent(), title.partition(" = ")
    if NAME.fullmatch(name) and re.fullmatch(r"[\d.]*", value):
        lines = [measure_math(f"{latex_name(name)} = {value}" if value else latex_name(name), 13)]
    else:
        lines = measure_lines(title, max(extent.width, 300), 9.5, bold=True)
    drawing.labels += [Label(line, extent.left, extent.top - 13 - 12 * k) for k, line in enumerate(lines[::-1])]


def _add_bands(drawing: Drawing, order: list[str], borders: list[float]) -> None:
    """Each band's name stands in its top left corner, and the bands reach as far left as that needs."""
    extent, rects = drawing.extent().grown(_BAND_PADDING), drawing.rects()
    limits = [extent.top - 2, *borders, extent.bottom + 2]
    left, titles = extent.left, []
    for name, top in zip(order, limits, strict=False):
        width = max(80, measure_text(name, 8.5, bold=True).width / 2.2)
        while len(lines := measure_lines(name, width, 8.5, bold=True)) > 3:
            width *= 1.3
        for position, line in enumerate(lines):
            label = Label(line, 0, top + 14 + 10.5 * position)
            strip = label.rect.grown(8)
            level = [rect.left for rect in rects if rect.top < strip.bottom and rect.bottom > strip.top]
            left = min([left, *(x - line.width - 14 for x in (*level, extent.right))])
            titles.append(label)
    drawing.labels += [Label(label.text, left + 6, label.y) for label in titles]
    drawing.bands += [Rect(left, top + 2, extent.right, bottom - 2) for top, bottom in pairwise(limits)]


def _adjacency_matrix(graph: LabelledGraph) -> tuple[Drawing, str]:
    """What is drawn in place of a tangle, and a note on how to read it. Many compartments share their rows."""
    group_size = math.ceil(len(graph.nodes) / _MOST_MATRIX_ROWS)
    groups = [graph.nodes[first : first + group_size] for first in range(0, len(graph.nodes), group_size)]
    row_of: dict[str | None, int] = {node.name: row for row, group in enumerate(groups) for node in group}
    row_of[None] = len(groups)
    rows = []
    for group in groups:
        first, last = group[0], group[-1]
        populations = " to ".join(dict.fromkeys((first.population, last.population)))
        span = [measure_text("to"), measure_name(last.name, 9)] if len(group) > 1 else []
        rows.append([measure_name(first.name, 9), *span, measure_text(f"({populations})", 7)])
    rows.append([measure_text("outside")])

    drawing = Drawing()
    left = -22 - max(sum(piece.width + 3 for piece in row) for row in rows)
    for position, row in enumerate(rows):
        middle, x = _CELL_SIZE * (position + 0.5), left
        if position % 2 == 0:
            drawing.bands.append(
                Rect(left - 4, middle - _CELL_SIZE / 2, _CELL_SIZE * len(rows), middle + _CELL_SIZE / 2)
            )
        number = measure_text(str(position + 1), 7)
        drawing.labels += [number.centred(middle, -8), number.centred(-10, middle)]
        for piece in row:
            drawing.labels.append(Label(piece, x, middle + 2.5))
            x += piece.width + 3

    edges = sorted(graph.edges, key=lambda edge: _KINDS.index(edge.kind))
    for (source, target), kind in {(row_of[edge.source], row_of[edge.target]): edge.kind for edge in edges}.items():
        x, y = _CELL_SIZE * target, _CELL_SIZE * source + 8.5
        drawing.lines.append(Line(kind, ((x + 1.5, y), (x + _CELL_SIZE - 1.5, y))))
    contacts = {(row_of[name], row_of[edge.ends[0]]) for edge in graph.edges for name in edge.infectors}
    drawing.dots += [(_CELL_SIZE * target + 4, _CELL_SIZE * source + 3.5) for source, target in sorted(contacts)]
    return drawing, (
        f"With {len(graph.nodes):,} compartments and {len(graph.edges):,} arrows, this is too tangled to draw as "
        "boxes. An arrow here is a flow from its row to its column, and a dot means that its row infects its column."
    )
