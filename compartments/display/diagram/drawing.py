"""Draws the arrows between placed boxes one at a time, each clear of all that came before it."""

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise

from compartments.display.diagram import label_positions as spots
from compartments.display.diagram.chart import Cell, Chart, Link
from compartments.display.diagram.edge_routing import ACROSS, CROSSING, DOWN, STEP, Board, CrowdedError, Port
from compartments.display.diagram.legend import Key
from compartments.display.diagram.shapes import Label, Line, Picture, Point, Rect, towards
from compartments.display.diagram.transmission_edges import dashed_lines, free_landings

STUB = 17.0


class Drawing:
    """Adds a chart's arrows and their labels to a picture of its boxes."""

    def __init__(
        self, chart: Chart, cells: Mapping[str, Cell], picture: Picture, key: Key, cuts: list[float], board: Board
    ) -> None:
        self.chart, self.cells, self.picture, self.key, self.cuts = chart, cells, picture, key, cuts
        self.rects = {box.name: box.rect for box in picture.boxes}
        self.board = board
        self.paths: dict[Link, tuple[Point, ...]] = {}
        self.corridors: list[tuple[Point, Point]] = []
        self.flaws = 0  # labels and dashed lines that had to settle for less
        for rect in self.rects.values():
            self.board.add_box(rect)
        left, _, right, _ = self.board.area
        for y in cuts:
            self.board.keep_clear((left, y), (right, y))
            self.board.charge(Rect(left, y - STEP, right, y + STEP), math.inf, ACROSS)
            self.board.charge(Rect(left, y, right, y), CROSSING, DOWN)

    def draw(self) -> None:
        """What has least freedom goes first: straight arrows, then stubs, winding arrows and dashed lines."""
        inner = sorted((link for link in self.chart.links if len(link.ends) == 2), key=self._length)
        pairs: dict[frozenset[str], list[Link]] = {}
        for link in inner:
            pairs.setdefault(frozenset(link.ends), []).append(link)
        sides = {link: side for links in pairs.values() for link, side in self._straight(links).items()}
        for link in sorted(sides, key=lambda link: not link.infectors):
            self._label_beside(link, sides[link])
        for link in sorted(self.chart.links, key=lambda link: link.source is not None):
            if len(link.ends) == 1:
                self._stub(link)
        self._charge_between_bands(0.5)  # winding arrows keep to the outside, away from the dashed lines
        for link in inner:
            if link not in self.paths:
                self._winding(link)
        self._charge_between_bands(-0.5)
        for corridor in self.corridors:
            self.board.release(*corridor)
        forest = dashed_lines(self.board, self.rects, self.paths)
        self.picture.lines += forest.lines
        self.picture.dots += forest.dots
        self.flaws += forest.misses

    def _charge_between_bands(self, cost: float) -> None:
        for cut in self.cuts:
            top = max(rect.bottom for rect in self.rects.values() if rect.bottom < cut)
            bottom = min(rect.top for rect in self.rects.values() if rect.top > cut)
            self.board.charge(self.board.area._replace(top=top, bottom=bottom), cost, ACROSS)

    def _length(self, link: Link) -> float:
        return math.dist(*(self.rects[name].centre for name in link.ends))

    def _add(self, link: Link, points: tuple[Point, ...]) -> None:
        self.paths[link] = points
        self.board.add_line(points, CROSSING * (6 if len(link.ends) == 1 or link.infectors else 1.25))
        self.picture.lines.append(Line(link.kind, points, True, (link.source, link.target)))

    def _facing(self, link: Link) -> int:
        """The side from which an arrow's dashed line will come: 1 from below, and otherwise -1."""
        level = max(self.rects[name].centre[1] for name in link.ends)
        below = min((y for y in self.cuts if y > level), default=math.inf)
        above = max((y for y in self.cuts if y < level), default=-math.inf)
        heights = [self.rects[name].centre[1] for name in link.infectors]
        return 1 if sum(y > below for y in heights) > sum(y < above for y in heights) else -1

    def _straight(self, links: list[Link]) -> dict[Link, int]:
        """Draw up to two arrows between neighbours, and give the side on which each should be labelled."""
        a, b = links[0].ends
        (x, y), (u, v) = self.rects[a].centre, self.rects[b].centre
        slanted = x != u and y != v
        near = all(abs(p - q) <= 1 for p, q in zip(self.cells[a], self.cells[b], strict=True))
        if a == b or (slanted and (not near or any(min(y, v) < cut < max(y, v) for cut in self.cuts))):
            return {}
        links = sorted(links, key=lambda link: (not link.infectors, self.cells[link.ends[0]]))[:2]
        first = self._facing(links[0]) if links[0].infectors else -1
        shifts = [0] if len(links) == 1 else [first, -first]
        lines = [
            spots.between(self.rects[link.ends[0]], self.rects[link.ends[1]], shift * (4.5 if slanted else STEP))
            for link, shift in zip(links, shifts, strict=True)
        ]
        centres = spots.between(self.rects[a].grown(12), self.rects[b].grown(12), 0)
        if not self.board.is_open(*centres, 5 if len(links) == 1 else 11):
            return {}
        sides = {}
        for link, line, shift in zip(links, lines, shifts, strict=True):
            self._add(link, line)
            outer = 1 if slanted and (self.chart.cycles is not None or self._is_lower(link)) else -1
            sides[link] = shift or (-first if link.infectors and not slanted else 1 if x == u else outer)
        return sides

    def _is_lower(self, link: Link) -> bool:
        """Whether an arrow is in the lower half of its population, where the free side is below it."""
        home = next(node.population for node in self.chart.nodes if node.name == link.ends[0])
        rows = [self.cells[node.name][1] for node in self.chart.nodes if node.population == home]
        return sum(self.cells[name][1] for name in link.ends) > min(rows) + max(rows)

    def _label_beside(self, link: Link, side: int) -> None:
        self._reserve(link)
        for words in self.key.choices(link):
            labels = list(spots.beside(self.paths[link], words, side))
            # Best is a place where no other line is nearly as close as its own, nor a label in a fork of arrows.
            span = Rect.around(*self.paths[link][:2])
            margin = 7 if span.width and span.height else 3
            roomy = (label for label in labels if self.board.is_clear(label.rect, margin))
            alone = (label for label in roomy if self.board.lines_near(label.rect, 5.5) == 1)
            if self._label(link, alone) or self._label(link, labels):
                return
        self.flaws += self.key.unplaced(link)

    def _label(self, link: Link, candidates: Iterable[Label]) -> bool:
        label = next((label for label in candidates if self.board.is_clear(label.rect)), None)
        if label is not None:
            self.board.add_label(label.rect)
            self.picture.labels.append(label)
            self.flaws += self.key.placed(link, label.words)
        return label is not None

    def _reserve(self, link: Link) -> None:
        """Keep a way open for the dashed line that will point at this arrow."""
        ports = free_landings(self.board, self.paths[link]) if link.infectors else []
        if not ports:
            return
        facing = self._facing(link)
        crowded = len({port.node[port.axis] > port.tip[port.axis] for port in ports}) == 1 and link.formula is not None

        def merit(port: Port) -> float:
            wrong_side = (port.node[port.axis] - port.tip[port.axis]) * facing < 0
            return 100 * wrong_side + (math.dist(port.tip, self.paths[link][-1]) if crowded else port.cost)

        port = min(ports, key=merit)
        corridor = towards(port.tip, port.node, 5), towards(port.tip, port.node, 24)
        self.corridors.append(corridor)
        self.board.keep_clear(*corridor)
        self.board.charge(Rect.around(*corridor).grown(1), 2 * CROSSING, 1 - port.axis)

    def _headings(self, link: Link) -> list[tuple[int, int]]:
        """The directions for a stub, the best first. Births come from the side or above, and deaths go down."""
        name = link.ends[0]
        (x, y), level = self.cells[name], self.rects[name].bottom
        if link.source is None:
            columns = [column for column, _ in self.cells.values()]
            side = [(-1, 0)] if x == min(columns) else [(1, 0)] if x == max(columns) else []
            return [*side, (0, -1), (-1, -1), (-1, 1), (0, 1), (1, -1), (1, 1), (1, 0), (-1, 0)]
        floor = min((cut for cut in self.cuts if cut > level), default=math.inf)
        under = [other for other, cell in self.cells.items() if cell[0] == x and cell[1] > y]
        v = -1 if any(self.rects[other].top < floor for other in under) and (x, y - 1) not in self.cells.values() else 1
        headings = [(0, v), (1, v), (0, -v), (1, -v), (-1, v), (-1, -v), (1, 0), (-1, 0)]
        reached = (end for o in self.chart.links if name in o.infectors or name in o.ends for end in o.ends)
        narrow = link not in self.key.rates or self.key.rates[link].width < 36
        if v == 1 and narrow and any(self.rects[end].top > floor for end in reached):
            headings[:2] = headings[1], headings[0]  # leave the way down to the line that needs it
        return headings

    def _stub(self, link: Link) -> None:
        rect, headings = self.rects[link.ends[0]], self._headings(link)
        length = 2 * STUB if link.infectors else STUB
        for words in (*self.key.choices(link), None):
            for root, tip in spots.stubs(rect, headings, length):
                probes = (towards(root, tip, d) for d in range(7, round(math.dist(root, tip)) + 3, 4))
                if not all(self.board.is_clear(Rect.around(probe), 3.5, 4.5) for probe in probes):
                    continue
                if words is None or self._label(link, spots.beyond(root, tip, words)):
                    self._add(link, (tip, root) if link.source is None else (root, tip))
                    self.flaws += words is None and self.key.unplaced(link)
                    self._reserve(link)
                    if root[0] == tip[0]:  # a line that went on from its label would seem to be part of it
                        self.board.charge(Rect.around(tip, towards(tip, root, -42)), 3, DOWN)
                    return
        raise CrowdedError

    def _winding(self, link: Link) -> None:
        rect = self.rects[link.ends[0]]
        starts, ends = (spots.ports(self.rects[name]) for name in link.ends)
        points = None
        if link.source == link.target:
            x = rect.centre[0]
            starts, ends = [p for p in starts if p.tip[0] < x - STEP], [p for p in ends if p.tip[0] > x + STEP]
            loops = (loop for loop in spots.loops(rect) if self.board.is_clear(Rect.around(*loop[1:3]).grown(12), 0, 0))
            points = next(loops, None)
        points = points or self.board.route(starts, ends)
        self._add(link, points)
        longest = max(pairwise(points), key=lambda piece: abs(piece[0][0] - piece[1][0]))
        self._label_beside(link, 1 if longest[0][1] > (points[0][1] + points[-1][1]) / 2 else -1)
