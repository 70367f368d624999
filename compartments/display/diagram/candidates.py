"""Candidate positions, the best first, for labels, ports, self-loops and stubs (the edges with one end)."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from compartments.display.diagram.edge_routing import GRID_STEP, HORIZONTAL, VERTICAL, Port
from compartments.display.diagram.shapes import Label, MeasuredText, Point, Rect, towards

_LABEL_GAP = 3.2  # between a label and its own arrow
_OTHER_SIDE_COST = 14  # a label moves this far along its edge before it changes sides


def straight_line(a: Rect, b: Rect, shift: float) -> tuple[Point, Point]:
    """A straight line from the edge of one box to that of another, `shift` below or to the right of their centres."""
    (x, y), (u, v) = a.centre, b.centre
    normal = _normal(a.centre, b.centre)
    start, end = (x + shift * normal[0], y + shift * normal[1]), (u + shift * normal[0], v + shift * normal[1])
    return _border_point(a, start, end), _border_point(b, end, start)


def _normal(start: Point, end: Point) -> Point:
    """The unit normal that points down, or to the right of an upright line."""
    x, y = towards((0, 0), (start[1] - end[1], end[0] - start[0]), 1)
    return (x, y) if (y, x) > (0, 0) else (-x, -y)


def _border_point(rect: Rect, inside: Point, goal: Point) -> Point:
    """Where the line from `inside` towards `goal` leaves a rectangle."""
    dx, dy = goal[0] - inside[0], goal[1] - inside[1]
    across = ((rect.right if dx > 0 else rect.left) - inside[0]) / dx if dx else math.inf
    down = ((rect.bottom if dy > 0 else rect.top) - inside[1]) / dy if dy else math.inf
    return inside[0] + min(across, down) * dx, inside[1] + min(across, down) * dy


def labels_beside(points: Sequence[Point], text: MeasuredText, side: int) -> Iterator[Label]:
    """Labels along a line. `side` is the one preferred: -1 for above or left, 1 for below or right."""

    def room(piece: tuple[Point, Point]) -> float:
        """Text lies along a horizontal segment, so that counts for more."""
        span = Rect.around(*piece)
        return span.width + 0.3 * span.height

    for start, end in sorted(pairwise(points), key=room, reverse=True):
        length, (nx, ny) = math.dist(start, end), _normal(start, end)
        reach = abs(nx) * text.width / 2 + abs(ny) * text.height / 2 + _LABEL_GAP
        slack = max(0.3 * length, length / 2 - 8) if length >= 12 else -1
        stride = max(4.0, slack / 8)
        shifts = sorted((k * stride for k in range(-8, 9) if abs(k * stride) <= slack), key=abs)
        tries = [(shift, sign) for shift in shifts for sign in (side, -side)]
        for shift, sign in sorted(tries, key=lambda t: abs(t[0]) + (0 if t[1] == side else _OTHER_SIDE_COST)):
            x, y = towards(start, end, length / 2 - 1.5 + shift)
            yield text.centred(x + sign * reach * nx, y + sign * reach * ny)


def stubs(rect: Rect, headings: Sequence[tuple[int, int]], length: float) -> Iterator[tuple[Point, Point]]:
    """Short lines that lead away from a box: from the middle of a side or from a corner, and then off-centre."""
    x, y = rect.centre
    for stretch, offset in (
        (1, 0),
        (1, 2 * GRID_STEP),
        (1, -2 * GRID_STEP),
        (2, 0),
        (2, 2 * GRID_STEP),
        (2, -2 * GRID_STEP),
    ):
        for dx, dy in headings:
            if not (dx and offset):
                inset = 1.0 if dx and dy else 0.0  # for the rounded corner
                root = x + dx * (rect.width / 2 - inset) + offset, y + dy * (rect.height / 2 - inset)
                yield root, towards(root, (root[0] + dx, root[1] + dy), length * stretch)


def labels_beyond(root: Point, tip: Point, text: MeasuredText) -> Iterator[Label]:
    """Labels at the free end of a stub."""
    dx, dy = (0 if a == b else math.copysign(1, b - a) for a, b in zip(root, tip, strict=True))
    x, y = tip[0] + dx * (text.width / 2 + 2.5), tip[1] + dy * (text.height / 2 + 2.5)
    if dx and dy:
        yield text.centred(tip[0] + dx * min(text.width / 2, 5), y)
        yield text.centred(x, tip[1] + dy * 3)
    yield text.centred(x, y)
    if not dx:
        for sign in (1, -1):
            yield text.centred(x + sign * max(text.width / 2 - 5, 0), y)


def self_loops(rect: Rect) -> Iterator[tuple[Point, ...]]:
    """Arrows from a box back to itself: above it, and below it."""
    left, right = rect.centre[0] - 2 * GRID_STEP, rect.centre[0] + 2 * GRID_STEP
    for border, far in ((rect.top, rect.top - 3 * GRID_STEP), (rect.bottom, rect.bottom + 3 * GRID_STEP)):
        yield (left, border), (left, far), (right, far), (right, border)


def box_ports(rect: Rect) -> list[Port]:
    """Where a route may meet a box. The middle of a side is best."""
    x, y = rect.centre
    wide, tall = round(rect.width / 2 / GRID_STEP), round(rect.height / 2 / GRID_STEP)
    found = []
    for border, out in ((rect.top, -GRID_STEP), (rect.bottom, GRID_STEP)):
        for k in range(1 - wide, wide):
            found.append(Port((x + k * GRID_STEP, border), (x + k * GRID_STEP, border + out), VERTICAL, 1.2 * abs(k)))
    for border, out in ((rect.left, -GRID_STEP), (rect.right, GRID_STEP)):
        for k in range(1 - tall, tall):
            found.append(Port((border, y + k * GRID_STEP), (border + out, y + k * GRID_STEP), HORIZONTAL, 4 * abs(k)))
    return found


def line_ports(points: Sequence[Point], clearance: float) -> Iterator[Port]:
    """Where a route may meet a line from the side, with its tip `clearance` short of it. The middle is best."""
    for start, end in pairwise(points):
        along = HORIZONTAL if abs(end[0] - start[0]) >= abs(end[1] - start[1]) else VERTICAL
        low, high = sorted((start[along], end[along]))
        for k in range(math.ceil((low + 8) / GRID_STEP), math.floor((high - 8) / GRID_STEP) + 1):
            share = (k * GRID_STEP - start[along]) / (end[along] - start[along])
            level = start[1 - along] + share * (end[1 - along] - start[1 - along])
            for sign in (-1, 1):
                # An arrowhead needs a straight run before it. A plain junction needs only the next node.
                node = (
                    sign * GRID_STEP * math.ceil((sign * level + (15 if clearance else GRID_STEP)) / GRID_STEP - 1e-6)
                )
                tip, port = (k * GRID_STEP, level + sign * clearance), (k * GRID_STEP, node)
                cost = min(1.3 * abs(k * GRID_STEP - (low + high) / 2) / GRID_STEP, 8) if clearance else 0
                yield (
                    Port(tip, port, VERTICAL, cost)
                    if along == HORIZONTAL
                    else Port(tip[::-1], port[::-1], HORIZONTAL, cost)
                )
