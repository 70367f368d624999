"""Turns cells into boxes on the page, far enough apart for the labels between them."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import pairwise

from compartments.display.diagram.chart import Cell, Chart, Link, Node
from compartments.display.diagram.edge_routing import STEP
from compartments.display.diagram.shapes import Box, Label, Picture, Rect, Words
from compartments.display.diagram.text_metrics import named, words, wrapped

NAME_SIZE = 12.0


def band_order(chart: Chart, cells: Mapping[str, Cell]) -> list[str]:
    """The populations from top to bottom, or none if their rows mingle, so that bands cannot part them."""
    rows: dict[str, list[float]] = {}
    for node in chart.nodes:
        rows.setdefault(node.population, []).append(cells[node.name][1])
    order = sorted(rows, key=lambda population: min(rows[population]))
    return order if chart.cycles is None and all(max(rows[a]) < min(rows[b]) for a, b in pairwise(order)) else []


def boxes(chart: Chart, cells: Mapping[str, Cell], rates: Mapping[Link, Words], room: float) -> Picture:
    """A picture of the named boxes alone. `room` is 1, or more to spread them."""
    degree = Counter(name for link in chart.links for name in link.ends)
    degree.update(name for infectors in {link.infectors for link in chart.links} for name in infectors)
    names = {node.name: _name(node, chart) for node in chart.nodes}
    half: dict[str, tuple[float, float]] = {}
    for name, lines in names.items():
        # The edges are long enough for every arrow to have its own place.
        width = max(18, min(3 * degree[name] - 6, 1.5 * degree[name] + 9) * room, *(w.width / 2 + 5 for w in lines))
        height = max(12, (1.5 * degree[name] - 6) * room, sum(line.height + 2 for line in lines) / 2 + 2)
        half[name] = _snapped(width), _snapped(height)

    between: dict[frozenset[str], list[Link]] = {}
    stub = dict.fromkeys(names, 0.0)
    for link in chart.links:
        between.setdefault(frozenset(link.ends), []).append(link)
        if link in rates and len(set(link.ends)) == 1 and not (link.source is None and cells[link.ends[0]][0] == 0):
            stub[link.ends[0]] = max(stub[link.ends[0]], rates[link].width / 2)

    def across(a: str, b: str) -> float:
        links, drop = between.get(frozenset((a, b)), []), abs(cells[a][1] - cells[b][1])
        if drop >= 1 and not (links and drop == 1):
            return 0
        gap = 36.0
        for link in links if cells[b][0] - cells[a][0] <= 1 else []:
            # With an arrow on its other side, an infection's label and its dashed line share one side.
            shared = bool(link.infectors) and (len(links) > 1 or drop > 0)
            gap = max(gap, (rates[link].width if link in rates else 0) + 16 + 22 * shared, 48 * bool(link.infectors))
        return max(half[a][0] + half[b][0] + gap * room, stub[a] + stub[b] + 22 * room)

    home = {node.name: node.population for node in chart.nodes}
    banded = bool(band_order(chart, cells))

    def down(a: str, b: str) -> float:
        if banded and home[a] != home[b]:
            return half[a][1] + half[b][1] + 156 * room
        stacked = cells[a][0] == cells[b][0] or cells[b][1] - cells[a][1] >= 1
        return half[a][1] + half[b][1] + 60 * room if stacked else 0

    xs = _spread({name: cell[0] for name, cell in cells.items()}, 72 * room, across)
    ys = _spread({name: cell[1] for name, cell in cells.items()}, 84 * room, down)
    picture = Picture()
    for node in chart.nodes:
        x, y, (w, h), (title, *caption) = xs[node.name], ys[node.name], half[node.name], names[node.name]
        picture.boxes.append(Box(node.name, Rect(x - w, y - h, x + w, y + h), node.infected))
        baseline = y + 3.4 - 5.5 * len(caption)
        for position, line in enumerate([title, *caption]):
            picture.labels.append(Label(line, x - line.width / 2, baseline + 10.5 * position + 2.5 * bool(position)))
    return picture


def _name(node: Node, chart: Chart) -> list[Words]:
    name = named(node.name, NAME_SIZE)
    if chart.cycles is None:
        return [name]
    return [name, *wrapped(node.population, max(70, words(node.population).width / 2.5))]


def _snapped(length: float) -> float:
    return STEP * math.ceil(length / STEP - 1e-9)


def _spread(places: dict[str, float], pitch: float, need: Callable[[str, str], float]) -> dict[str, float]:
    """Coordinates along one axis, in the order of `places`, with each pair as far apart as it needs."""
    done: dict[str, float] = {}
    position, last = 0.0, min(places.values())
    for place in sorted(set(places.values())):
        level = [name for name in places if places[name] == place]
        position += pitch * min(place - last, 3)
        position = _snapped(max([position, *(done[a] + need(a, b) for a in done for b in level)]))
        done |= dict.fromkeys(level, position)
        last = place
    return done
