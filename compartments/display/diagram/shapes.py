"""The parts of a finished drawing, and how each looks. Lengths are in points, and y runs downwards."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

from compartments.display.plots.style import COLOURS, GREY

Point = tuple[float, float]

INK = "#1A1A1A"
BAND_FILL = "#F0F3F6"
CORNER_RADIUS = 3.5  # the radius of a box's corners
DOT_RADIUS = 1.7  # the radius of the dot where dashed lines join
_HEAD_LENGTH = 6.0  # the length of an arrowhead
_HEAD_HALF_WIDTH, _HEAD_NOTCH = 0.36, 0.75  # as shares of its length
_BEND_RADIUS = 6.0
_BEZIER_CONTROL = 0.45  # control points this share of the radius from a corner make a quarter circle


class Pen(NamedTuple):
    """How a line is stroked. `dashes` are the lengths of a dash and a gap."""

    colour: str
    width: float
    dashes: tuple[float, float] | None = None


# Each kind differs from the others in weight or dashes too, so that greyscale loses nothing.
PENS = {
    "flow": Pen(INK, 0.9),
    "generation": Pen(INK, 1.0),
    "infection": Pen(COLOURS[1], 1.7),
    "birth": Pen(GREY, 0.7),
    "death": Pen(GREY, 0.7),
    "pulse": Pen(COLOURS[2], 1.6, (1.2, 1.6)),
    "transmission": Pen(COLOURS[0], 0.9, (3.4, 2.0)),
}
FILLS = {False: "#FFFFFF", True: "#F7CDB0"}  # by whether the compartment is infected
BORDERS = {False: Pen(INK, 0.8), True: Pen("#8A3C00", 1.6)}


class Rect(NamedTuple):
    """A rectangle with sides along the axes."""

    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def around(cls, *points: Point) -> "Rect":
        """The bounding box of some points."""
        xs, ys = zip(*points, strict=True)
        return cls(min(xs), min(ys), max(xs), max(ys))

    @property
    def centre(self) -> Point:
        return (self.left + self.right) / 2, (self.top + self.bottom) / 2

    @property
    def corners(self) -> tuple[Point, Point]:
        return (self.left, self.top), (self.right, self.bottom)

    @property
    def width(self) -> float:
        return self.right - self.left

    @property
    def height(self) -> float:
        return self.bottom - self.top

    def grown(self, margin: float) -> "Rect":
        return Rect(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)


@dataclass(frozen=True)
class MeasuredText:
    """A measured line of text, or of LaTeX mathematics without its delimiters."""

    source: str
    math: bool
    size: float
    bold: bool
    width: float
    ascent: float
    descent: float

    @property
    def height(self) -> float:
        return self.ascent + self.descent

    def centred(self, x: float, y: float) -> "Label":
        return Label(self, x - self.width / 2, y - self.height / 2 + self.ascent)


@dataclass(frozen=True)
class Label:
    """Text at its place."""

    text: MeasuredText
    x: float  # of the left end
    y: float  # of the baseline

    @property
    def rect(self) -> Rect:
        return Rect(self.x, self.y - self.text.ascent, self.x + self.text.width, self.y + self.text.descent)


@dataclass(frozen=True)
class Box:
    """A node at its place."""

    name: str
    rect: Rect
    infected: bool


@dataclass(frozen=True)
class Line:
    """The polyline of an edge, with an arrowhead at its last point if `head`."""

    kind: str
    points: tuple[Point, ...]
    head: bool = True
    ends: tuple[str | None, str | None] = (None, None)  # of the flow that it is, or that it points at

    def outline(self) -> tuple[list[tuple[Point, ...]], tuple[Point, ...]]:
        """The shaft, as steps of one point (straight) or three (a Bézier curve), and the arrowhead's corners."""
        points, head = list(self.points), tuple[Point, ...]()
        if self.head:
            tip, length = points[-1], _HEAD_LENGTH + PENS[self.kind].width - 1
            x, y = towards(tip, points[-2], length)
            across = _HEAD_HALF_WIDTH * (tip[1] - y), _HEAD_HALF_WIDTH * (x - tip[0])
            points[-1] = towards(tip, points[-2], _HEAD_NOTCH * length)
            head = tip, (x + across[0], y + across[1]), points[-1], (x - across[0], y - across[1])
        steps: list[tuple[Point, ...]] = [(points[0],)]
        for before, corner, after in zip(points, points[1:], points[2:], strict=False):
            radius = min(_BEND_RADIUS, math.dist(before, corner) / 2, math.dist(corner, after) / 2)
            steps.append((towards(corner, before, radius),))
            controls = [towards(corner, end, _BEZIER_CONTROL * radius) for end in (before, after)]
            steps.append((*controls, towards(corner, after, radius)))
        return [*steps, (points[-1],)], head


@dataclass
class Drawing:
    """Everything that is drawn. Matplotlib and TikZ both draw from this, so they agree."""

    bands: list[Rect] = field(default_factory=list)
    boxes: list[Box] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    dots: list[Point] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)

    def rects(self) -> list[Rect]:
        """The extent of each box, label and straight piece of line."""
        pieces = [Rect.around(*piece).grown(2) for line in self.lines for piece in pairwise(line.points)]
        return [*(box.rect for box in self.boxes), *(label.rect for label in self.labels), *pieces]

    def extent(self) -> Rect:
        return Rect.around(*(corner for rect in (*self.bands, *self.rects()) for corner in rect.corners))

    def moved(self, move: Callable[[Point], Point]) -> "Drawing":
        return Drawing(
            [Rect.around(*map(move, band.corners)) for band in self.bands],
            [replace(box, rect=Rect.around(*map(move, box.rect.corners))) for box in self.boxes],
            [replace(line, points=tuple(map(move, line.points))) for line in self.lines],
            list(map(move, self.dots)),
            [Label(label.text, *move((label.x, label.y))) for label in self.labels],
        )


def towards(start: Point, end: Point, distance: float) -> Point:
    """The point that lies `distance` from `start` in the direction of `end`."""
    share = distance / (math.dist(start, end) or 1)
    return start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])
