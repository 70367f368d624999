"""A table of what leads to what, for a model whose arrows are too many to follow."""

import math

from compartments.display.diagram.chart import Chart
from compartments.display.diagram.shapes import Label, Line, Picture, Rect
from compartments.display.diagram.text_metrics import named, words

MOST_ROWS = 40
CELL = 14.0
_RANK = ("birth", "death", "flow", "generation", "pulse", "infection")  # a cell shows the last of those that it holds


def table(chart: Chart) -> tuple[Picture, str]:
    """The picture, and a note on how to read it. Beyond MOST_ROWS, neighbouring compartments share a row."""
    share = math.ceil(len(chart.nodes) / MOST_ROWS)
    groups = [chart.nodes[first : first + share] for first in range(0, len(chart.nodes), share)]
    place: dict[str | None, int] = {node.name: row for row, group in enumerate(groups) for node in group}
    place[None] = len(groups)
    rows = []
    for group in groups:
        first, last = group[0], group[-1]
        homes = " to ".join(dict.fromkeys((first.population, last.population)))
        span = [words("to"), named(last.name, 9)] if len(group) > 1 else []
        rows.append([named(first.name, 9), *span, words(f"({homes})", 7)])
    rows.append([words("outside")])

    picture = Picture()
    left = -22 - max(sum(piece.width + 3 for piece in row) for row in rows)
    for position, row in enumerate(rows):
        middle, x = CELL * (position + 0.5), left
        if position % 2 == 0:
            picture.bands.append(Rect(left - 4, middle - CELL / 2, CELL * len(rows), middle + CELL / 2))
        number = words(str(position + 1), 7)
        picture.labels += [number.centred(middle, -8), number.centred(-10, middle)]
        for piece in row:
            picture.labels.append(Label(piece, x, middle + 2.5))
            x += piece.width + 3

    links = sorted(chart.links, key=lambda link: _RANK.index(link.kind))
    for (down, across), kind in {(place[link.source], place[link.target]): link.kind for link in links}.items():
        x, y = CELL * across, CELL * down + 8.5
        picture.lines.append(Line(kind, ((x + 1.5, y), (x + CELL - 1.5, y))))
    contacts = {(place[name], place[link.ends[0]]) for link in chart.links for name in link.infectors}
    picture.dots += [(CELL * across + 4, CELL * down + 3.5) for down, across in sorted(contacts)]
    return picture, (
        f"With {len(chart.nodes):,} compartments and {len(chart.links):,} arrows, this is too tangled to draw as "
        "boxes. An arrow here is a flow from its row to its column, and a dot means that its row infects its column."
    )
