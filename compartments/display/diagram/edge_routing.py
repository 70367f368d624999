"""Orthogonal edge routing: the cheapest path round the obstacles on a square grid (Lee 1961; Dijkstra 1959)."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from compartments.display.diagram.shapes import Point, Rect, towards

GRID_STEP = 6.0  # between the grid's lines
HORIZONTAL, VERTICAL = 0, 1
# Costs, in steps of length.
BEND_COST = 7.0
CROSSING_COST = 13.0
_ALONGSIDE_COST = 1.6  # for each step beside another line or a label
_NEAR_BOX_COST = 0.3
_SEARCH_WINDOW = 16 * GRID_STEP  # round the two ends, searched before the whole grid


class NoRouteError(Exception):
    """An arrow found no way through. The layout tries again with more room."""


@dataclass
class SearchBudget:
    """How many more states the searches for one drawing may hold. Unlike a clock, it is the same on every machine."""

    states_left: int = 8_000_000


class Port(NamedTuple):
    """Where a route may start or end: it runs straight along `axis` between `tip` and `node`, on the grid."""

    tip: Point
    node: Point
    axis: int
    cost: float = 0.0


class RoutingGrid:
    """What has been drawn so far, and what it costs a route to pass or to bend at each node of the grid."""

    def __init__(self, area: Rect, budget: SearchBudget) -> None:
        self.area, self.budget = area, budget
        self.xs = np.arange(math.floor(area.left / GRID_STEP), math.ceil(area.right / GRID_STEP) + 1) * GRID_STEP
        self.ys = np.arange(math.floor(area.top / GRID_STEP), math.ceil(area.bottom / GRID_STEP) + 1) * GRID_STEP
        self.node_cost = np.ones((2, len(self.ys), len(self.xs)))  # the cost of a node, by the axis of travel
        self.bend_cost = np.full(self.node_cost.shape[1:], BEND_COST)
        self.obstacles = np.empty((0, 4))  # boxes and labels
        self.segments = np.empty((0, 4))  # straight pieces of line, as x, y, x, y
        self.total_cost = 0.0  # the cost of all routes found

    def copy(self) -> "RoutingGrid":
        """A grid to try routes on. It shares the search budget."""
        other = copy.copy(self)
        other.node_cost, other.bend_cost = self.node_cost.copy(), self.bend_cost.copy()
        return other

    def _nodes(self, rect: Rect) -> tuple[slice, slice]:
        def span(lines: np.ndarray, low: float, high: float) -> slice:
            first, last = (
                math.ceil((low - lines[0]) / GRID_STEP - 1e-6),
                math.floor((high - lines[0]) / GRID_STEP + 1e-6),
            )
            return slice(max(first, 0), max(last + 1, 0))

        return span(self.ys, rect.top, rect.bottom), span(self.xs, rect.left, rect.right)

    def _index(self, point: Point) -> tuple[int, int]:
        return round((point[1] - self.ys[0]) / GRID_STEP), round((point[0] - self.xs[0]) / GRID_STEP)

    def add_cost(self, rect: Rect, cost: float, axis: int | slice = slice(None)) -> None:
        """Add to the cost of passing through `rect` along `axis`, or by default along either."""
        self.node_cost[axis, *self._nodes(rect)] += cost

    def add_box(self, rect: Rect) -> None:
        """Routes may meet a box squarely, but not run along it."""
        self.obstacles = np.vstack([self.obstacles, rect])
        self.add_cost(rect, np.inf)
        self.add_cost(Rect(rect.left, rect.top - GRID_STEP, rect.right, rect.bottom + GRID_STEP), np.inf, HORIZONTAL)
        self.add_cost(Rect(rect.left - GRID_STEP, rect.top, rect.right + GRID_STEP, rect.bottom), np.inf, VERTICAL)
        self.bend_cost[self._nodes(rect.grown(GRID_STEP))] = np.inf
        self.add_cost(rect.grown(2 * GRID_STEP), _NEAR_BOX_COST)

    def add_label(self, rect: Rect) -> None:
        """Routes may not touch a label, and pay for passing close to it."""
        self.obstacles = np.vstack([self.obstacles, rect])
        self.add_cost(rect.grown(4), np.inf)
        self.add_cost(rect.grown(8), 1.5 * _ALONGSIDE_COST, HORIZONTAL)
        self.add_cost(rect.grown(6), 1.5 * _ALONGSIDE_COST, VERTICAL)

    def add_line(self, points: Sequence[Point], crossing: float = CROSSING_COST) -> None:
        """Later routes may cross a line, away from its ends and corners, but never run on it."""
        for start, end in pairwise(points):
            self.segments = np.vstack([self.segments, (*start, *end)])
            span = Rect.around(start, end)
            if min(span.width, span.height) < 1e-6:
                axis = HORIZONTAL if span.width > span.height else VERTICAL
                self.add_cost(span.grown(3), np.inf, axis)
                self.add_cost(span.grown(3), crossing, 1 - axis)
                self.add_cost(span.grown(GRID_STEP), _ALONGSIDE_COST, axis)
                continue
            # A slanted segment: the nodes near it cost more, and allow no bend.
            rows, columns = self._nodes(span.grown(3))
            x, y = self.xs[columns] - start[0], self.ys[rows, None] - start[1]
            near = abs(x * (end[1] - start[1]) - y * (end[0] - start[0])) < 4.5 * math.dist(start, end)
            self.node_cost[:, rows, columns] += np.where(near, 0.7 * crossing, 0.0)
            self.bend_cost[rows, columns][near] = np.inf
        heads = towards(points[0], points[1], 4), towards(points[-1], points[-2], 4)
        for point in (*points, *heads):
            self.add_cost(Rect.around(point).grown(4.5), np.inf)

    def reserve(self, start: Point, end: Point) -> None:
        """Keep labels and stubs off a stretch where nothing is drawn yet."""
        self.segments = np.vstack([self.segments, (*start, *end)])

    def release(self, start: Point, end: Point) -> None:
        """Undo `reserve`."""
        self.segments = self.segments[(self.segments != (*start, *end)).any(axis=1)]

    def is_clear(self, rect: Rect, box_margin: float = 3.0, line_margin: float = 2.0) -> bool:
        """Whether `rect` is on the grid, and these margins away from every box, label and line."""
        inside = Rect.around(*rect.corners, *self.area.corners) == self.area
        return (
            inside
            and not _overlap(np.array(rect.grown(box_margin)), self.obstacles.T).any()
            and not self.lines_near(rect, line_margin)
        )

    def lines_near(self, rect: Rect, margin: float) -> int:
        """How many straight pieces of line come within `margin` of `rect`."""
        return int(_intersects(self.segments.T, np.array(rect.grown(margin))).sum())

    def has_line_of_sight(self, start: Point, end: Point, margin: float) -> bool:
        """Whether a straight line would stay `margin` away from every box and label."""
        grown = self.obstacles + (-margin, -margin, margin, margin)
        return not _intersects(np.array((*start, *end)), grown.T).any()

    def cost_at(self, point: Point, axis: int) -> float:
        """What a route pays to pass a node."""
        row, column = self._index(point)
        inside = 0 <= row < len(self.ys) and 0 <= column < len(self.xs)
        return self.node_cost[axis, row, column] if inside else math.inf

    def route(self, starts: Sequence[Port], ends: Sequence[Port]) -> tuple[Point, ...]:
        """The corners of the cheapest route from any start to any end."""
        starts, ends = ([p for p in ports if self.cost_at(p.node, p.axis) < math.inf] for ports in (starts, ends))
        if not starts or not ends:
            raise NoRouteError
        # Searching near the two ends first keeps a large drawing quick.
        nearest = min(starts, key=lambda port: math.dist(port.node, ends[0].node))
        near = Rect.around(nearest.node, *(port.node for port in ends)).grown(_SEARCH_WINDOW)
        points = self._search(starts, ends, near) or self._search(starts, ends, self.area)
        if points is None:
            raise NoRouteError
        return points

    def _search(self, starts: Sequence[Port], ends: Sequence[Port], window: Rect) -> tuple[Point, ...] | None:
        """Dijkstra's algorithm within `window`, from an extra state that leads to every start."""
        rows, columns = self._nodes(window)
        node_cost, xs, ys = self.node_cost[:, rows, columns], self.xs[columns], self.ys[rows]
        self.budget.states_left -= node_cost.size
        if self.budget.states_left < 0:
            raise NoRouteError
        # A state is a node and an axis of travel. From each one may step back, step on, or turn.
        state = np.arange(node_cost.size, dtype=np.int32).reshape(node_cost.shape)
        successors = np.repeat(state[..., None], 3, axis=-1)
        successors[HORIZONTAL, :, 1:, 0], successors[HORIZONTAL, :, :-1, 1] = (
            state[HORIZONTAL, :, :-1],
            state[HORIZONTAL, :, 1:],
        )
        successors[VERTICAL, 1:, :, 0], successors[VERTICAL, :-1, :, 1] = state[VERTICAL, :-1], state[VERTICAL, 1:]
        successors[..., 2] = state[::-1]
        costs = node_cost.ravel()[successors]
        costs[..., 2] += self.bend_cost[rows, columns]

        def states(ports: Sequence[Port]) -> dict[int, Port]:
            found = {}
            for port in sorted(ports, key=lambda port: -port.cost):
                row, column = self._index(port.node)
                row, column = row - rows.start, column - columns.start
                if 0 <= row < len(ys) and 0 <= column < len(xs):
                    found[int(state[port.axis, row, column])] = port
            return found

        first, last, origin = states(starts), states(ends), node_cost.size
        moves, move_costs = successors.reshape(-1, 3), costs.reshape(-1, 3)
        for key, port in last.items():  # a route may not reach an end's node from its tip, and double back
            inward = int(port.tip[port.axis] > port.node[port.axis])
            move_costs[moves[key, inward], 1 - inward] = np.inf
        for key, port in first.items():
            move_costs[key, int(port.tip[port.axis] > port.node[port.axis])] = np.inf
        weights = np.append(costs, [port.cost + node_cost.flat[key] for key, port in first.items()])
        offsets = np.append(np.arange(0, costs.size + 1, 3), len(weights)).astype(np.int32)
        graph = csr_array(
            (weights, np.append(successors, list(first)).astype(np.int32), offsets), (origin + 1, origin + 1)
        )
        distance, predecessor = dijkstra(graph, indices=origin, return_predecessors=True, limit=1e9)
        path = [min(last, key=lambda key: distance[key] + last[key].cost)]
        if not math.isfinite(distance[path[0]]):
            return None
        self.total_cost += distance[path[0]] + last[path[0]].cost
        while predecessor[path[-1]] != origin:
            path.append(int(predecessor[path[-1]]))
        axis, row, column = np.unravel_index(path[::-1], node_cost.shape)
        corners = [(float(xs[column[i]]), float(ys[row[i]])) for i in np.flatnonzero(np.diff(axis))]
        return first[path[-1]].tip, *corners, last[path[0]].tip


def _overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a[0] < b[2]) & (b[0] < a[2]) & (a[1] < b[3]) & (b[1] < a[3])


def _intersects(segment: np.ndarray, rect: np.ndarray) -> np.ndarray:
    """Whether segments enter rectangles, by the separating axis theorem."""
    x, y, u, v = segment
    span = np.array([np.minimum(x, u), np.minimum(y, v), np.maximum(x, u), np.maximum(y, v)])
    offset = (v - y) * (rect[0] + rect[2] - 2 * x) - (u - x) * (rect[1] + rect[3] - 2 * y)
    return _overlap(span, rect) & (abs(offset) <= abs(v - y) * (rect[2] - rect[0]) + abs(u - x) * (rect[3] - rect[1]))
