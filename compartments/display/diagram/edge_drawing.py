"""Draws the edges between placed boxes one at a time, each clear of all that came before it."""

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise

from compartments.display.diagram import candidates
from compartments.display.diagram.edge_routing import (
    CROSSING_COST,
    GRID_STEP,
    HORIZONTAL,
    VERTICAL,
    NoRouteError,
    Port,
    RoutingGrid,
)
from compartments.display.diagram.graph import Cell, Edge, LabelledGraph
from compartments.display.diagram.legend import Legend
from compartments.display.diagram.shapes import Drawing, Label, Line, Point, Rect, towards
from compartments.display.diagram.transmission_edges import free_line_ports, route_transmission_edges

_STUB_LENGTH = 17.0  # of an edge with one end: a birth or a death
# Crossing a stub, or an edge that a dashed line points at, confuses more than crossing another edge.
_STUB_CROSSING_COST, _EDGE_CROSSING_COST = 6 * CROSSING_COST, 1.25 * CROSSING_COST
_BETWEEN_BANDS_COST = 0.5
_WRONG_SIDE_COST = 100
_NARROW_LABEL = 36  # points


class EdgeDrawer:
    """Adds a graph's edges and their labels to a drawing of its boxes. `borders` are the heights between bands."""

    def __init__(
        self,
        graph: LabelledGraph,
        cells: Mapping[str, Cell],
        drawing: Drawing,
        legend: Legend,
        borders: list[float],
        grid: RoutingGrid,
    ) -> None:
        self.graph, self.cells, self.drawing, self.legend, self.borders = graph, cells, drawing, legend, borders
        self.rects = {box.name: box.rect for box in drawing.boxes}
        self.grid = grid
        self.paths: dict[Edge, tuple[Point, ...]] = {}
        self.corridors: list[tuple[Point, Point]] = []
        self.defects = 0  # labels and dashed lines that did not get their first choice
        for rect in self.rects.values():
            self.grid.add_box(rect)
        left, _, right, _ = self.grid.area
        for y in borders:
            self.grid.reserve((left, y), (right, y))
            self.grid.add_cost(Rect(left, y - GRID_STEP, right, y + GRID_STEP), math.inf, HORIZONTAL)
            self.grid.add_cost(Rect(left, y, right, y), CROSSING_COST, VERTICAL)

    def draw(self) -> None:
        """What has least freedom goes first: straight edges, then stubs, orthogonal routes and dashed lines."""
        inner = sorted((edge for edge in self.graph.edges if len(edge.ends) == 2), key=self._length)
        pairs: dict[frozenset[str], list[Edge]] = {}
        for edge in inner:
            pairs.setdefault(frozenset(edge.ends), []).append(edge)
        sides = {edge: side for edges in pairs.values() for edge, side in self._draw_straight(edges).items()}
        for edge in sorted(sides, key=lambda edge: not edge.infectors):
            self._label_beside(edge, sides[edge])
        for edge in sorted(self.graph.edges, key=lambda edge: edge.source is not None):
            if len(edge.ends) == 1:
                self._draw_stub(edge)
        self._add_cost_between_bands(_BETWEEN_BANDS_COST)  # leave that space to the dashed lines
        for edge in inner:
            if edge not in self.paths:
                self._draw_orthogonal(edge)
        self._add_cost_between_bands(-_BETWEEN_BANDS_COST)
        for corridor in self.corridors:
            self.grid.release(*corridor)
        trees = route_transmission_edges(self.grid, self.rects, self.paths)
        self.drawing.lines += trees.lines
        self.drawing.dots += trees.dots
        self.defects += trees.misses

    def _add_cost_between_bands(self, cost: float) -> None:
        for border in self.borders:
            top = max(rect.bottom for rect in self.rects.values() if rect.bottom < border)
            bottom = min(rect.top for rect in self.rects.values() if rect.top > border)
            self.grid.add_cost(self.grid.area._replace(top=top, bottom=bottom), cost, HORIZONTAL)

    def _length(self, edge: Edge) -> float:
        return math.dist(*(self.rects[name].centre for name in edge.ends))

    def _add(self, edge: Edge, points: tuple[Point, ...]) -> None:
        self.paths[edge] = points
        self.grid.add_line(
            points, _STUB_CROSSING_COST if len(edge.ends) == 1 or edge.infectors else _EDGE_CROSSING_COST
        )
        self.drawing.lines.append(Line(edge.kind, points, True, (edge.source, edge.target)))

    def _infector_side(self, edge: Edge) -> int:
        """The side from which an arrow's dashed line will come: 1 from below, and otherwise -1."""
        level = max(self.rects[name].centre[1] for name in edge.ends)
        below = min((y for y in self.borders if y > level), default=math.inf)
        above = max((y for y in self.borders if y < level), default=-math.inf)
        heights = [self.rects[name].centre[1] for name in edge.infectors]
        return 1 if sum(y > below for y in heights) > sum(y < above for y in heights) else -1

    def _draw_straight(self, edges: list[Edge]) -> dict[Edge, int]:
        """Draw up to two arrows between neighbours, and give the side on which each should be labelled."""
        a, b = edges[0].ends
        (x, y), (u, v) = self.rects[a].centre, self.rects[b].centre
        slanted = x != u and y != v
        near = all(abs(p - q) <= 1 for p, q in zip(self.cells[a], self.cells[b], strict=True))
        if a == b or (slanted and (not near or any(min(y, v) < border < max(y, v) for border in self.borders))):
            return {}
        edges = sorted(edges, key=lambda edge: (not edge.infectors, self.cells[edge.ends[0]]))[:2]
        first = self._infector_side(edges[0]) if edges[0].infectors else -1
        shifts = [0] if len(edges) == 1 else [first, -first]
        lines = [
            candidates.straight_line(
                self.rects[edge.ends[0]], self.rects[edge.ends[1]], shift * (4.5 if slanted else GRID_STEP)
            )
            for edge, shift in zip(edges, shifts, strict=True)
        ]
        centres = candidates.straight_line(self.rects[a].grown(12), self.rects[b].grown(12), 0)
        if not self.grid.has_line_of_sight(*centres, 5 if len(edges) == 1 else 11):
            return {}
        sides = {}
        for edge, line, shift in zip(edges, lines, shifts, strict=True):
            self._add(edge, line)
            outer = 1 if slanted and (self.graph.cycles is not None or self._is_lower(edge)) else -1
            if shift:
                sides[edge] = shift
            elif edge.infectors and not slanted:
                sides[edge] = -first  # opposite the dashed line
            else:
                sides[edge] = 1 if x == u else outer
        return sides

    def _is_lower(self, edge: Edge) -> bool:
        """Whether an arrow is in the lower half of its population, where the free side is below it."""
        population = next(node.population for node in self.graph.nodes if node.name == edge.ends[0])
        rows = [self.cells[node.name][1] for node in self.graph.nodes if node.population == population]
        return sum(self.cells[name][1] for name in edge.ends) > min(rows) + max(rows)

    def _label_beside(self, edge: Edge, side: int) -> None:
        self._reserve_corridor(edge)
        for text in self.legend.label_choices(edge):
            labels = list(candidates.labels_beside(self.paths[edge], text, side))
            # Best is a place where no other line is nearly as close as its own, nor a label in a fork of arrows.
            span = Rect.around(*self.paths[edge][:2])
            margin = 7 if span.width and span.height else 3
            roomy = (label for label in labels if self.grid.is_clear(label.rect, margin))
            alone = (label for label in roomy if self.grid.lines_near(label.rect, 5.5) == 1)
            if self._place_label(edge, alone) or self._place_label(edge, labels):
                return
        self._leave_unlabelled(edge)

    def _leave_unlabelled(self, edge: Edge) -> None:
        """The legend then names the edge by its ends."""
        if edge in self.legend.labels:
            self.legend.unlabelled.append(edge)
            self.defects += 1

    def _place_label(self, edge: Edge, labels: Iterable[Label]) -> bool:
        """Place the first of the candidates that is clear, and say whether there was one."""
        label = next((label for label in labels if self.grid.is_clear(label.rect)), None)
        if label is not None:
            self.grid.add_label(label.rect)
            self.drawing.labels.append(label)
            if label.text != self.legend.labels[edge]:
                self.legend.abbreviate(edge.formula)
                self.defects += 1
        return label is not None

    def _reserve_corridor(self, edge: Edge) -> None:
        """Keep a way open for the dashed line that will point at this arrow."""
        ports = free_line_ports(self.grid, self.paths[edge]) if edge.infectors else []
        if not ports:
            return
        side = self._infector_side(edge)
        crowded = len({port.node[port.axis] > port.tip[port.axis] for port in ports}) == 1 and edge.formula is not None

        def preference(port: Port) -> float:
            wrong_side = (port.node[port.axis] - port.tip[port.axis]) * side < 0
            cost = math.dist(port.tip, self.paths[edge][-1]) if crowded else port.cost
            return cost + _WRONG_SIDE_COST if wrong_side else cost

        port = min(ports, key=preference)
        corridor = towards(port.tip, port.node, 5), towards(port.tip, port.node, 24)
        self.corridors.append(corridor)
        self.grid.reserve(*corridor)
        self.grid.add_cost(Rect.around(*corridor).grown(1), 2 * CROSSING_COST, 1 - port.axis)

    def _stub_directions(self, edge: Edge) -> list[tuple[int, int]]:
        """The directions for a stub, the best first. Births come from the side or above, and deaths go down."""
        name = edge.ends[0]
        (x, y), level = self.cells[name], self.rects[name].bottom
        if edge.source is None:
            columns = [column for column, _ in self.cells.values()]
            side = [(-1, 0)] if x == min(columns) else [(1, 0)] if x == max(columns) else []
            return [*side, (0, -1), (-1, -1), (-1, 1), (0, 1), (1, -1), (1, 1), (1, 0), (-1, 0)]
        floor = min((border for border in self.borders if border > level), default=math.inf)
        under = [other for other, cell in self.cells.items() if cell[0] == x and cell[1] > y]
        blocked_below = any(self.rects[other].top < floor for other in under)
        v = -1 if blocked_below and (x, y - 1) not in self.cells.values() else 1  # up or down
        directions = [(0, v), (1, v), (0, -v), (1, -v), (-1, v), (-1, -v), (1, 0), (-1, 0)]
        reached = (end for other in self.graph.edges if name in (*other.infectors, *other.ends) for end in other.ends)
        narrow = edge not in self.legend.labels or self.legend.labels[edge].width < _NARROW_LABEL
        if v == 1 and narrow and any(self.rects[end].top > floor for end in reached):
            directions[:2] = directions[1], directions[0]  # leave the way down to the line that needs it
        return directions

    def _draw_stub(self, edge: Edge) -> None:
        rect, directions = self.rects[edge.ends[0]], self._stub_directions(edge)
        length = 2 * _STUB_LENGTH if edge.infectors else _STUB_LENGTH
        for text in (*self.legend.label_choices(edge), None):
            for root, tip in candidates.stubs(rect, directions, length):
                probes = (towards(root, tip, d) for d in range(7, round(math.dist(root, tip)) + 3, 4))
                if not all(self.grid.is_clear(Rect.around(probe), 3.5, 4.5) for probe in probes):
                    continue
                if text is None or self._place_label(edge, candidates.labels_beyond(root, tip, text)):
                    self._add(edge, (tip, root) if edge.source is None else (root, tip))
                    if text is None:
                        self._leave_unlabelled(edge)
                    self._reserve_corridor(edge)
                    if root[0] == tip[0]:  # a line that went on from its label would seem to be part of it
                        self.grid.add_cost(Rect.around(tip, towards(tip, root, -42)), 3, VERTICAL)
                    return
        raise NoRouteError

    def _draw_orthogonal(self, edge: Edge) -> None:
        rect = self.rects[edge.ends[0]]
        starts, ends = (candidates.box_ports(self.rects[name]) for name in edge.ends)
        points = None
        if edge.source == edge.target:
            x = rect.centre[0]
            starts, ends = (
                [p for p in starts if p.tip[0] < x - GRID_STEP],
                [p for p in ends if p.tip[0] > x + GRID_STEP],
            )
            loops = (
                loop
                for loop in candidates.self_loops(rect)
                if self.grid.is_clear(Rect.around(*loop[1:3]).grown(12), 0, 0)
            )
            points = next(loops, None)
        points = points or self.grid.route(starts, ends)
        self._add(edge, points)
        longest = max(pairwise(points), key=lambda piece: abs(piece[0][0] - piece[1][0]))
        self._label_beside(edge, 1 if longest[0][1] > (points[0][1] + points[-1][1]) / 2 else -1)
