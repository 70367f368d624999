"""Who infects whom: dashed trees (rectilinear Steiner trees, grown greedily) from infectors to the edges they drive."""

import math
from collections.abc import Mapping
from itertools import product

from compartments.display.diagram import candidates
from compartments.display.diagram.edge_routing import CROSSING_COST, GRID_STEP, NoRouteError, Port, RoutingGrid
from compartments.display.diagram.graph import Edge
from compartments.display.diagram.shapes import Line, Point, Rect, towards

_FEW_BRANCHES = 12  # up to this many, several orders of drawing are tried
_OFF_CENTRE_COST = 8
_MOST_FORK_COST = 1.7 * CROSSING_COST  # a node that costs more has a second line through it
Paths = Mapping[Edge, tuple[Point, ...]]


def free_line_ports(grid: RoutingGrid, points: tuple[Point, ...]) -> list[Port]:
    """Where a dashed line can point at an arrow, without being taken for part of that arrow's own head."""

    def is_free(port: Port) -> bool:
        return grid.is_clear(Rect.around(towards(port.tip, port.node, 5), port.node), 4, 2.5)

    return [port for port in candidates.line_ports(points, 2) if math.dist(port.tip, points[-1]) > 11 and is_free(port)]


def route_transmission_edges(grid: RoutingGrid, rects: Mapping[str, Rect], paths: Paths) -> "TransmissionTrees":
    """Arrows with the same infectors share a tree. If there are few, the best of several orders of drawing is kept."""
    groups: dict[frozenset[str], list[Edge]] = {}
    for edge in paths:
        if edge.infectors:
            groups.setdefault(frozenset(edge.infectors), []).append(edge)
    trees = sorted(groups.values(), key=lambda edges: len(edges) + len(edges[0].infectors))
    branches = sum(len(edges) + len(edges[0].infectors) - 1 for edges in trees)
    orders = [trees, trees[::-1]] if len(trees) > 1 and branches <= _FEW_BRANCHES else [trees]
    attempts = []
    widest = max((len(edges) * len(edges[0].infectors) for edges in trees), default=1)
    for order, trunk in product(orders, range(min(widest, 3) if branches <= _FEW_BRANCHES else 1)):
        attempt = TransmissionTrees(grid.copy(), rects, paths)
        try:
            for edges in order:
                attempt.add_tree(edges, trunk)
        except NoRouteError:
            continue
        attempts.append(attempt)
    if not attempts:
        raise NoRouteError
    return min(attempts, key=lambda attempt: (attempt.misses, attempt.grid.total_cost))


class TransmissionTrees:
    """One attempt at all the dashed lines."""

    def __init__(self, grid: RoutingGrid, rects: Mapping[str, Rect], paths: Paths) -> None:
        self.grid, self.rects, self.paths = grid, rects, paths
        self.lines: list[Line] = []
        self.dots: list[Point] = []
        self.misses = 0  # lines that could not reach their arrow, and point at its compartment instead
        self._tree_ports: list[Port] = []

    def add_tree(self, edges: list[Edge], trunk: int) -> None:
        """Draw a trunk from one infector to one arrow, and join the others to it.

        The trunk joins the furthest pair if `trunk` is 0, the nearest if 1, and the median if 2.
        """

        def distance(name: str, edge: Edge) -> float:
            middle = Rect.around(*self.paths[edge]).centre
            return math.dist(self.rects[name].centre, middle)

        self._tree_ports = []
        pairs = sorted(((n, edge) for edge in edges for n in edge.infectors), key=lambda pair: -distance(*pair))
        name, first = pairs[(0, -1, len(pairs) // 2)[trunk]]
        self._point_at(first, self._ports(name))
        for other in sorted(
            set(first.infectors) - {name}, key=lambda n: (distance(n, first) * (1 if trunk == 1 else -1), n)
        ):
            # With one arrow, or one infector, a line of its own says the same as a branch, and may be shorter.
            direct = free_line_ports(self.grid, self.paths[first]) if len(edges) == 1 else []
            direct = [port._replace(cost=port.cost + CROSSING_COST) for port in direct]
            points = self.grid.route(self._fork_ports() + direct, self._ports(other))[::-1]
            if any(port.tip == points[-1] for port in direct):
                self._add(Line("transmission", points, True, (first.source, first.target)))
            else:
                self._add(Line("transmission", points, head=False))
                self.dots.append(points[-1])
        for edge in sorted(edges, key=lambda edge: distance(name, edge)):
            if edge is not first:
                direct = self._ports(name) if len(edge.infectors) == 1 else []
                start = self._point_at(edge, self._fork_ports() + direct)[0]
                if all(port.tip != start for port in direct):
                    self.dots.append(start)

    def _ports(self, name: str) -> list[Port]:
        """A dashed line that left a box just beside a solid arrow would be hard to follow."""
        rect = self.rects[name]
        return [
            port._replace(cost=port.cost + _OFF_CENTRE_COST)
            if port.tip[0] in (rect.left, rect.right) and port.cost > 0
            else port
            for port in candidates.box_ports(rect)
        ]

    def _fork_ports(self) -> list[Port]:
        """Where the tree can fork: not where another line crosses it, nor at a corner."""
        return [port for port in self._tree_ports if self.grid.cost_at(port.tip, port.axis) < _MOST_FORK_COST]

    def _point_at(self, edge: Edge, starts: list[Port]) -> tuple[Point, ...]:
        try:
            points = self.grid.route(starts, free_line_ports(self.grid, self.paths[edge]))
        except NoRouteError:
            self.misses += 1
            points = self.grid.route(starts, candidates.box_ports(self.rects[edge.ends[0]]))
        self._add(Line("transmission", points, True, (edge.source, edge.target)))
        return points

    def _add(self, line: Line) -> None:
        self.lines.append(line)
        self.grid.add_line(line.points)
        *before, last = line.points
        self._tree_ports += candidates.line_ports(
            [*before, towards(last, before[-1], GRID_STEP if line.head else 0)], 0
        )
