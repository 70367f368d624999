"""Draws a finished picture with Matplotlib."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text

from compartments.display.diagram.shapes import BAND, BORDERS, CORNER, DOT, FILLS, INK, PENS, Pen, Picture, Rect
from compartments.display.diagram.text_metrics import font

MARGIN = 4.0
MOST_PIXELS = 25e6
# Without these, each file would hold the time at which it was made.
_UNDATED: dict[str, Any] = {"svg": {"Date": None, "Creator": None, "Type": None, "Format": None}}
_UNDATED["pdf"] = {"CreationDate": None}
_SETTINGS: Any = {
    "svg.hashsalt": "compartments",
    "svg.fonttype": "path",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.bbox": "standard",
}


def _scale(artist: Any) -> float:
    """How many points on the page one point of the picture takes."""
    return abs(artist.axes.transData.get_matrix()[0, 0]) * 72 / artist.figure.dpi


class _Lettering(Text):
    """Text that grows and shrinks with the axes, so that it fits in a panel of any size."""

    natural_size = 10.0

    def _fit(self) -> None:
        self.get_fontproperties().set_size(round(self.natural_size * _scale(self), 2))

    def draw(self, renderer: Any) -> None:
        self._fit()
        super().draw(renderer)

    def get_window_extent(self, *arguments: Any, **options: Any) -> Any:
        self._fit()
        return super().get_window_extent(*arguments, **options)


def inches(picture: Picture) -> tuple[float, float]:
    """The size at which the rates are set in 10 point type."""
    extent = picture.extent().grown(MARGIN)
    return extent.width / 72, extent.height / 72


def paint(picture: Picture, ax: Any) -> None:
    """Draw a picture so that it fills `ax`."""
    extent = picture.extent().grown(MARGIN)
    ax.set(xlim=(extent.left, extent.right), ylim=(extent.bottom, extent.top), aspect="equal")
    ax.set_axis_off()
    ax.apply_aspect()  # now, so that the text can be measured before it is drawn
    panel = ax.get_position(original=True).size * ax.figure.bbox.size * 72 / ax.figure.dpi
    weight = min(panel[0] / extent.width, panel[1] / extent.height)

    def add(patch: Any, fill: str, pen: Pen | None = None) -> None:
        patch.set(facecolor=fill, edgecolor="none", linewidth=0, clip_on=False, in_layout=False, snap=False)
        if pen is not None:
            # Matplotlib counts dashes in line widths.
            dashes = "-" if pen.dashes is None else (0, [length / pen.width for length in pen.dashes])
            patch.set(edgecolor=pen.colour, linewidth=pen.width * weight, linestyle=dashes)
        ax.add_artist(patch)

    def rounded(rect: Rect) -> FancyBboxPatch:
        return FancyBboxPatch(rect[:2], rect.width, rect.height, f"round,pad=0,rounding_size={CORNER}")

    for band in picture.bands:
        add(rounded(band), BAND)
    for line in picture.lines:
        steps, head = line.outline()
        codes = [Path.LINETO if len(step) == 1 else Path.CURVE4 for step in steps for _ in step]
        shaft = Path([point for step in steps for point in step], [Path.MOVETO, *codes[1:]])
        add(PathPatch(shaft), "none", PENS[line.kind])
        if head:
            add(Polygon(head), PENS[line.kind].colour)
    for point in picture.dots:
        add(Circle(point, DOT), PENS["transmission"].colour)
    for box in picture.boxes:
        add(rounded(box.rect), FILLS[box.infected], BORDERS[box.infected])
    for label in picture.labels:
        words = label.words
        source = f"${words.source}$" if words.math else words.source
        text = _Lettering(label.x, label.y, source, color=INK, fontproperties=font(words.size, words.bold))
        text.set(usetex=False, parse_math=words.math, clip_on=False, in_layout=False)
        text.natural_size = words.size
        ax.add_artist(text)


@contextmanager
def _quiet_fonts() -> Iterator[None]:
    """Embedding Matplotlib's Computer Modern makes fontTools complain of that font's dates."""

    def matters(record: logging.LogRecord) -> bool:
        return "timestamp" not in record.getMessage()

    logger = logging.getLogger("fontTools.ttLib.tables._h_e_a_d")
    logger.addFilter(matters)
    try:
        yield
    finally:
        logger.removeFilter(matters)


def rendered(picture: Picture, kind: str) -> bytes:
    """The picture as an svg, pdf or png file. The same picture gives the same bytes, and pyplot is not used."""
    width, height = inches(picture)
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS), _quiet_fonts():
        figure = Figure(figsize=(width, height))
        figure.set_layout_engine("none")
        paint(picture, figure.add_axes((0, 0, 1, 1)))
        dpi = min(300, int((MOST_PIXELS / width / height) ** 0.5))
        figure.savefig(buffer, format=kind, dpi=dpi, facecolor="white", transparent=False, metadata=_UNDATED.get(kind))
    return buffer.getvalue()
