"""From a chart to a finished picture: place the boxes, draw the arrows, close the gaps, add the bands and the key."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from compartments.display.diagram import placement as placing
from compartments.display.diagram import spacing
from compartments.display.diagram.chart import Cell, Chart
from compartments.display.diagram.drawing import Drawing
from compartments.display.diagram.edge_routing import STEP, Allowance, Board, CrowdedError
from compartments.display.diagram.legend import Key
from compartments.display.diagram.shapes import Label, Picture, Rect
from compartments.display.diagram.table import table
from compartments.display.diagram.text_metrics import maths, words, wrapped
from compartments.structure.names import NAME, latex_name

MOST_BOXES = 100
MOST_ARROWS = 400
PADDING = 9.0


def lay_out(chart: Chart) -> Picture:
    """The picture of a chart, in which nothing overlaps."""
    arrows = len(chart.links) + sum(map(len, {link.infectors for link in chart.links}))
    drawing = None
    if len(chart.nodes) <= MOST_BOXES and arrows <= min(MOST_ARROWS, 40 + 4 * len(chart.nodes)):
        cells = placing.cells(chart)
        order = spacing.band_order(chart, cells)
        drawing = _best(chart, cells, order, patient=arrows <= 60)
    if drawing is None:
        picture, note = table(chart)
        Key(replace(chart, links=(), notes=(note, *chart.notes)), 0).add_to(picture)
        return picture
    picture, cuts = _closed_up(drawing.picture, drawing.cuts, _spans(chart, drawing.picture, order))
    if order:
        _add_bands(picture, order, cuts)
    elif chart.cycles is not None:
        _add_title(picture, chart.title)
    drawing.key.add_to(picture)
    return picture


def _best(chart: Chart, cells: Mapping[str, Cell], order: list[str], patient: bool) -> Drawing | None:
    """The tightest drawing in which every label has its place, or else the one with fewest flaws."""
    columns = len({x for x, _ in cells.values()})
    longest = 125 if columns <= 2 else 100 if columns <= 4 else 72 if columns == 5 else 50
    best, allowance = None, Allowance()
    for room in (1, 1.3, 1.7, 2.4):
        key = Key(chart, longest)
        picture = spacing.boxes(chart, cells, key.rates, room)
        cuts = [STEP * round((a[1] + b[0]) / 2 / STEP) for a, b in pairwise(_spans(chart, picture, order))]
        drawing = Drawing(chart, cells, picture, key, cuts, Board(picture.extent().grown(132), allowance))
        try:
            drawing.draw()
        except CrowdedError:
            if allowance.left < 0:
                break
            continue
        if best is None or drawing.flaws < best.flaws:
            best = drawing
        if not best.flaws or not patient or room > 1.5:
            break
    return best


def _spans(chart: Chart, picture: Picture, order: list[str]) -> list[tuple[float, float]]:
    """The top and the bottom of the boxes of each band, or of all if there are no bands."""
    homes = [(node.population, box.rect) for node, box in zip(chart.nodes, picture.boxes, strict=True)]
    groups = [[rect for home, rect in homes if home == name] for name in order] or [[rect for _, rect in homes]]
    return [(min(rect.top for rect in group), max(rect.bottom for rect in group)) for group in groups]


def _closed_up(picture: Picture, cuts: list[float], spans: list[tuple[float, float]]) -> tuple[Picture, list[float]]:
    """Shrink each strip of the page that holds nothing but upright lines."""
    taken = [(top - 7, bottom + 7) for top, bottom in spans] + [(y - 4, y + 4) for y in cuts]
    taken += [(label.rect.top - 1, label.rect.bottom + 1) for label in picture.labels]
    for line in picture.lines:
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
            new.append(new[-1] + min(top - old[-1], 7))
            old.append(top)
        if bottom > old[-1]:
            new.append(new[-1] + bottom - old[-1])
            old.append(bottom)
    moved = picture.moved(lambda point: (point[0], float(np.interp(point[1], old, new))))
    return moved, [float(np.interp(y, old, new)) for y in cuts]


def _add_title(picture: Picture, title: str) -> None:
    """A title such as "R0 = 2" has its symbol set as one."""
    extent, (name, _, value) = picture.extent(), title.partition(" = ")
    if NAME.fullmatch(name) and re.fullmatch(r"[\d.]*", value):
        lines = [maths(latex_name(name) + f" = {value}" * bool(value), 13)]
    else:
        lines = wrapped(title, max(extent.width, 300), 9.5, bold=True)
    picture.labels += [Label(line, extent.left, extent.top - 13 - 12 * k) for k, line in enumerate(lines[::-1])]


def _add_bands(picture: Picture, order: list[str], cuts: list[float]) -> None:
    """Each band's name stands in its top left corner, and the bands reach as far left as that needs."""
    extent, rects = picture.extent().grown(PADDING), picture.rects()
    edges = [extent.top - 2, *cuts, extent.bottom + 2]
    left, titles = extent.left, []
    for name, top in zip(order, edges, strict=False):
        width = max(80, words(name, 8.5, bold=True).width / 2.2)
        while len(lines := wrapped(name, width, 8.5, bold=True)) > 3:
            width *= 1.3
        for position, line in enumerate(lines):
            label = Label(line, 0, top + 14 + 10.5 * position)
            strip = label.rect.grown(8)
            level = [rect.left for rect in rects if rect.top < strip.bottom and rect.bottom > strip.top]
            left = min([left, *(x - line.width - 14 for x in (*level, extent.right))])
            titles.append(label)
    picture.labels += [Label(label.words, left + 6, label.y) for label in titles]
    picture.bands += [Rect(left, top + 2, extent.right, bottom - 2) for top, bottom in pairwise(edges)]
