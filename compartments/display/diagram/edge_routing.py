"""Keeps track of what is drawn where, and finds the cheapest way round it along a square grid."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from compartments.display.diagram.shapes import Point, Rect, towards

STEP = 6.0  # between the grid's lines
ACROSS, DOWN = 0, 1
# Costs, in steps of length.
BEND = 7.0
CROSSING = 13.0
ALONGSIDE = 1.6


class CrowdedError(Exception):
    """An arrow found no way through. The layout tries again with more room."""


@dataclass
class Allowance:
    """How many more states the searches for one picture may hold. Unlike a clock, it is the same on every machine."""

    left: int = 8_000_000


class Port(NamedTuple):
    """Where a route may start or end: it runs straight along `axis` between `tip` and `node`, on the grid."""

    tip: Point
    node: Point
    axis: int
    cost: float = 0.0


class Board:
    """The page while it is being filled."""

    def __init__(self, area: Rect, allowance: Allowance) -> None:
        self.area, self.allowance = area, allowance
        self.xs = np.arange(math.floor(area.left / STEP), math.ceil(area.right / STEP) + 1) * STEP
        self.ys = np.arange(math.floor(area.top / STEP), math.ceil(area.bottom / STEP) + 1) * STEP
        self.passing = np.ones((2, len(self.ys), len(self.xs)))  # the cost of a node, by the axis of travel
        self.turning = np.full(self.passing.shape[1:], BEND)
        self.solids = np.empty((0, 4))  # boxes and labels
        self.strokes = np.empty((0, 4))  # straight pieces of line, as x, y, x, y
        self.spent = 0.0  # the cost of all routes found

    def copy(self) -> "Board":
        """A board to try something on. It draws on the same allowance."""
        other = copy.copy(self)
        other.passing, other.turning = self.passing.copy(), self.turning.copy()
        return other

    def _nodes(self, rect: Rect) -> tuple[slice, slice]:
        def span(grid: Any, low: float, high: float) -> slice:
            first, last = math.ceil((low - grid[0]) / STEP - 1e-6), math.floor((high - grid[0]) / STEP + 1e-6)
            return slice(max(first, 0), max(last + 1, 0))

        return span(self.ys, rect.top, rect.bottom), span(self.xs, rect.left, rect.right)

    def _index(self, point: Point) -> tuple[int, int]:
        return round((point[1] - self.ys[0]) / STEP), round((point[0] - self.xs[0]) / STEP)

    def charge(self, rect: Rect, cost: float, axis: int | slice = slice(None)) -> None:
        """Make it dearer for routes to pass through `rect`."""
        self.passing[axis, *self._nodes(rect)] += cost

    def add_box(self, rect: Rect) -> None:
        """Routes may meet a box squarely, but not run along it."""
        self.solids = np.vstack([self.solids, rect])
        self.charge(rect, np.inf)
        self.charge(Rect(rect.left, rect.top - STEP, rect.right, rect.bottom + STEP), np.inf, ACROSS)
        self.charge(Rect(rect.left - STEP, rect.top, rect.right + STEP, rect.bottom), np.inf, DOWN)
        self.turning[self._nodes(rect.grown(STEP))] = np.inf
        self.charge(rect.grown(2 * STEP), 0.3)

    def add_label(self, rect: Rect) -> None:
        self.solids = np.vstack([self.solids, rect])
        self.charge(rect.grown(4), np.inf)
        self.charge(rect.grown(8), 1.5 * ALONGSIDE, ACROSS)
        self.charge(rect.grown(6), 1.5 * ALONGSIDE, DOWN)

    def add_line(self, points: Sequence[Point], crossing: float = CROSSING) -> None:
        """Later routes may cross a line, away from its ends and corners, but never run on it."""
        for start, end in pairwise(points):
            self.strokes = np.vstack([self.strokes, (*start, *end)])
            span = Rect.around(start, end)
            if min(span.width, span.height) < 1e-6:
                axis = ACROSS if span.width > span.height else DOWN
                self.charge(span.grown(3), np.inf, axis)
                self.charge(span.grown(3), crossing, 1 - axis)
                self.charge(span.grown(STEP), ALONGSIDE, axis)
                continue
            rows, columns = self._nodes(span.grown(3))
            x, y = self.xs[columns] - start[0], self.ys[rows, None] - start[1]
            near = abs(x * (end[1] - start[1]) - y * (end[0] - start[0])) < 4.5 * math.dist(start, end)
            self.passing[:, rows, columns] += near * 0.7 * crossing
            self.turning[rows, columns][near] = np.inf
        heads = towards(points[0], points[1], 4), towards(points[-1], points[-2], 4)
        for point in (*points, *heads):
            self.charge(Rect.around(point).grown(4.5), np.inf)

    def keep_clear(self, start: Point, end: Point) -> None:
        """Keep labels and stubs off a stretch where nothing is drawn yet."""
        self.strokes = np.vstack([self.strokes, (*start, *end)])

    def release(self, start: Point, end: Point) -> None:
        """Undo `keep_clear`."""
        self.strokes = self.strokes[(self.strokes != (*start, *end)).any(axis=1)]

    def is_clear(self, rect: Rect, solids: float = 3.0, strokes: float = 2.0) -> bool:
        """Whether `rect` is on the board, and these margins away from every box, label and line."""
        inside = Rect.around(*rect.corners, *self.area.corners) == self.area
        return (
            inside
            and not _overlap(np.array(rect.grown(solids)), self.solids.T).any()
            and not self.lines_near(rect, strokes)
        )

    def lines_near(self, rect: Rect, margin: float) -> int:
        """How many straight pieces of line come within `margin` of `rect`."""
        return int(_cuts(self.strokes.T, np.array(rect.grown(margin))).sum())

    def is_open(self, start: Point, end: Point, margin: float) -> bool:
        """Whether a straight line would stay `margin` away from every box and label."""
        grown = self.solids + (-margin, -margin, margin, margin)
        return not _cuts(np.array((*start, *end)), grown.T).any()

    def cost_at(self, point: Point, axis: int) -> float:
        """What a route pays to pass a node."""
        row, column = self._index(point)
        inside = 0 <= row < len(self.ys) and 0 <= column < len(self.xs)
        return self.passing[axis, row, column] if inside else math.inf

    def route(self, starts: Sequence[Port], ends: Sequence[Port]) -> tuple[Point, ...]:
        """The corners of the cheapest route from any start to any end."""
        starts, ends = ([p for p in ports if self.cost_at(p.node, p.axis) < math.inf] for ports in (starts, ends))
        if not starts or not ends:
            raise CrowdedError
        # Searching near the two ends first keeps a large picture quick.
        nearest = min(starts, key=lambda port: math.dist(port.node, ends[0].node))
        near = Rect.around(nearest.node, *(port.node for port in ends)).grown(16 * STEP)
        points = self._search(starts, ends, near) or self._search(starts, ends, self.area)
        if points is None:
            raise CrowdedError
        return points

    def _search(self, starts: Sequence[Port], ends: Sequence[Port], window: Rect) -> tuple[Point, ...] | None:
        rows, columns = self._nodes(window)
        passing, xs, ys = self.passing[:, rows, columns], self.xs[columns], self.ys[rows]
        self.allowance.left -= passing.size
        if self.allowance.left < 0:
            raise CrowdedError
        # A state is a node and an axis of travel. From each one may step back, step on, or turn.
        state = np.arange(passing.size, dtype=np.int32).reshape(passing.shape)
        onward = np.repeat(state[..., None], 3, axis=-1)
        onward[ACROSS, :, 1:, 0], onward[ACROSS, :, :-1, 1] = state[ACROSS, :, :-1], state[ACROSS, :, 1:]
        onward[DOWN, 1:, :, 0], onward[DOWN, :-1, :, 1] = state[DOWN, :-1], state[DOWN, 1:]
        onward[..., 2] = state[::-1]
        costs = passing.ravel()[onward]
        costs[..., 2] += self.turning[rows, columns]

        def states(ports: Sequence[Port]) -> dict[int, Port]:
            found = {}
            for port in sorted(ports, key=lambda port: -port.cost):
                row, column = self._index(port.node)
                row, column = row - rows.start, column - columns.start
                if 0 <= row < len(ys) and 0 <= column < len(xs):
                    found[int(state[port.axis, row, column])] = port
            return found

        first, last, origin = states(starts), states(ends), passing.size
        moves, prices = onward.reshape(-1, 3), costs.reshape(-1, 3)
        for key, port in last.items():  # a route may not reach an end's node from its tip, and double back
            inward = int(port.tip[port.axis] > port.node[port.axis])
            prices[moves[key, inward], 1 - inward] = np.inf
        for key, port in first.items():
            prices[key, int(port.tip[port.axis] > port.node[port.axis])] = np.inf
        weights = np.append(costs, [port.cost + passing.flat[key] for key, port in first.items()])
        offsets = np.append(np.arange(0, costs.size + 1, 3), len(weights)).astype(np.int32)
        graph = csr_array((weights, np.append(onward, list(first)).astype(np.int32), offsets), (origin + 1, origin + 1))
        distance, before = dijkstra(graph, indices=origin, return_predecessors=True, limit=1e9)
        path = [min(last, key=lambda key: distance[key] + last[key].cost)]
        if not math.isfinite(distance[path[0]]):
            return None
        self.spent += distance[path[0]] + last[path[0]].cost
        while before[path[-1]] != origin:
            path.append(int(before[path[-1]]))
        axis, row, column = np.unravel_index(path[::-1], passing.shape)
        corners = [(float(xs[column[i]]), float(ys[row[i]])) for i in np.flatnonzero(np.diff(axis))]
        return first[path[-1]].tip, *corners, last[path[0]].tip


def _overlap(a: Any, b: Any) -> Any:
    return (a[0] < b[2]) & (b[0] < a[2]) & (a[1] < b[3]) & (b[1] < a[3])


def _cuts(stroke: Any, rect: Any) -> Any:
    """Whether strokes enter rectangles: they do unless an axis, or the stroke's normal, separates them."""
    x, y, u, v = stroke
    span = np.minimum(x, u), np.minimum(y, v), np.maximum(x, u), np.maximum(y, v)
    offset = (v - y) * (rect[0] + rect[2] - 2 * x) - (u - x) * (rect[1] + rect[3] - 2 * y)
    return _overlap(span, rect) & (abs(offset) <= abs(v - y) * (rect[2] - rect[0]) + abs(u - x) * (rect[3] - rect[1]))
