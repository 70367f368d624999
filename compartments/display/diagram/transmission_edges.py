"""Who infects whom: dashed trees that join infectious compartments to the arrows which they drive."""

import math
from collections.abc import Mapping
from itertools import product

from compartments.display.diagram import label_positions as spots
from compartments.display.diagram.chart import Link
from compartments.display.diagram.edge_routing import CROSSING, STEP, Board, CrowdedError, Port
from compartments.display.diagram.shapes import Line, Point, Rect, towards

Paths = Mapping[Link, tuple[Point, ...]]


def free_landings(board: Board, points: tuple[Point, ...]) -> list[Port]:
    """Where a dashed line can point at an arrow, without being taken for part of that arrow's own head."""

    def is_free(port: Port) -> bool:
        return board.is_clear(Rect.around(towards(port.tip, port.node, 5), port.node), 4, 2.5)

    return [port for port in spots.landings(points, 2) if math.dist(port.tip, points[-1]) > 11 and is_free(port)]


def dashed_lines(board: Board, rects: Mapping[str, Rect], paths: Paths) -> "Forest":
    """Arrows with the same infectors share a tree. If there are few, the best of several orders of drawing is kept."""
    groups: dict[frozenset[str], list[Link]] = {}
    for link in paths:
        if link.infectors:
            groups.setdefault(frozenset(link.infectors), []).append(link)
    trees = sorted(groups.values(), key=lambda links: len(links) + len(links[0].infectors))
    branches = sum(len(links) + len(links[0].infectors) - 1 for links in trees)
    orders = [trees, trees[::-1]] if len(trees) > 1 and branches <= 12 else [trees]
    forests = []
    widest = max((len(links) * len(links[0].infectors) for links in trees), default=1)
    for order, trunk in product(orders, range(min(widest, 3) if branches <= 12 else 1)):
        forest = Forest(board.copy(), rects, paths)
        try:
            for links in order:
                forest.add_tree(links, trunk)
        except CrowdedError:
            continue
        forests.append(forest)
    if not forests:
        raise CrowdedError
    return min(forests, key=lambda forest: (forest.misses, forest.board.spent))


class Forest:
    """One attempt at all the dashed lines."""

    def __init__(self, board: Board, rects: Mapping[str, Rect], paths: Paths) -> None:
        self.board, self.rects, self.paths = board, rects, paths
        self.lines: list[Line] = []
        self.dots: list[Point] = []
        self.misses = 0  # lines that could not reach their arrow, and point at its compartment instead
        self._joins: list[Port] = []

    def add_tree(self, links: list[Link], trunk: int) -> None:
        """Draw a trunk from one infector to one arrow, and join the others to it. `trunk` picks among three."""

        def distance(name: str, link: Link) -> float:
            middle = Rect.around(*self.paths[link]).centre
            return math.dist(self.rects[name].centre, middle)

        self._joins = []
        pairs = sorted(((n, link) for link in links for n in link.infectors), key=lambda pair: -distance(*pair))
        name, first = pairs[(0, -1, len(pairs) // 2)[trunk]]
        self._point_at(first, self._ports(name))
        for other in sorted(
            set(first.infectors) - {name}, key=lambda n: (distance(n, first) * (1 if trunk == 1 else -1), n)
        ):
            # With one arrow, or one infector, a line of its own says the same as a branch, and may be shorter.
            direct = free_landings(self.board, self.paths[first]) if len(links) == 1 else []
            direct = [port._replace(cost=port.cost + CROSSING) for port in direct]
            points = self.board.route(self._branches() + direct, self._ports(other))[::-1]
            if any(port.tip == points[-1] for port in direct):
                self._add(Line("transmission", points, True, (first.source, first.target)))
            else:
                self._add(Line("transmission", points, head=False))
                self.dots.append(points[-1])
        for link in sorted(links, key=lambda link: distance(name, link)):
            if link is not first:
                direct = self._ports(name) if len(link.infectors) == 1 else []
                start = self._point_at(link, self._branches() + direct)[0]
                self.dots += [start] * all(port.tip != start for port in direct)

    def _ports(self, name: str) -> list[Port]:
        """A dashed line that left a box just beside a solid arrow would be hard to follow."""
        rect = self.rects[name]
        beside = [port.tip[0] in (rect.left, rect.right) and port.cost > 0 for port in spots.ports(rect)]
        return [port._replace(cost=port.cost + 8 * bad) for port, bad in zip(spots.ports(rect), beside, strict=True)]

    def _branches(self) -> list[Port]:
        """Where the tree can fork: not where another line crosses it, nor at a corner."""
        return [port for port in self._joins if self.board.cost_at(port.tip, port.axis) < 1.7 * CROSSING]

    def _point_at(self, link: Link, starts: list[Port]) -> tuple[Point, ...]:
        try:
            points = self.board.route(starts, free_landings(self.board, self.paths[link]))
        except CrowdedError:
            self.misses += 1
            points = self.board.route(starts, spots.ports(self.rects[link.ends[0]]))
        self._add(Line("transmission", points, True, (link.source, link.target)))
        return points

    def _add(self, line: Line) -> None:
        self.lines.append(line)
        self.board.add_line(line.points)
        *before, last = line.points
        self._joins += spots.landings([*before, towards(last, before[-1], STEP * line.head)], 0)
