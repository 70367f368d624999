"""The adjacency matrix, drawn in place of a graph whose edges are too many to follow."""

import math

from compartments.display.diagram.graph import LabelledGraph
from compartments.display.diagram.shapes import Drawing, Label, Line, Rect
from compartments.display.diagram.text_metrics import measure_name, measure_text

_MOST_MATRIX_ROWS = 40
_CELL_SIZE = 14.0
_KINDS = ("birth", "death", "flow", "generation", "pulse", "infection")  # a cell shows the last of those that it holds


def adjacency_matrix(graph: LabelledGraph) -> tuple[Drawing, str]:
    """The drawing, and a note on how to read it. If there are many, neighbouring compartments share a row."""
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
