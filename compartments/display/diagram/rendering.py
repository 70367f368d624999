"""Renders a Drawing with Matplotlib."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Patch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.text import Text

from compartments.display.diagram.shapes import (
    BAND_FILL,
    BORDERS,
    CORNER_RADIUS,
    DOT_RADIUS,
    FILLS,
    INK,
    PENS,
    Drawing,
    Pen,
    Rect,
)
from compartments.display.diagram.text_metrics import font

_MARGIN = 4.0
_MOST_PIXELS = 25e6
_PRINT_DPI = 300
# Without these, each file would hold the time at which it was made.
_UNDATED: dict[str, Any] = {"svg": {"Date": None, "Creator": None, "Type": None, "Format": None}}
_UNDATED["pdf"] = {"CreationDate": None}
_SETTINGS: Any = {
    "svg.hashsalt": "compartments",
    "svg.fonttype": "path",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "savefig.bbox": "standard",
}


def _magnification(artist: Any) -> float:
    """How many points on the page one point of the drawing takes."""
    return abs(artist.axes.transData.get_matrix()[0, 0]) * 72 / artist.figure.dpi


class _ScaledText(Text):
    """Text that grows and shrinks with the axes, so that it fits in a panel of any size."""

    natural_size = 10.0

    def _fit(self) -> None:
        self.get_fontproperties().set_size(round(self.natural_size * _magnification(self), 2))

    def draw(self, renderer: RendererBase) -> None:
        self._fit()
        super().draw(renderer)

    def get_window_extent(self, *arguments: Any, **options: Any) -> Any:
        self._fit()
        return super().get_window_extent(*arguments, **options)


def size_in_inches(drawing: Drawing) -> tuple[float, float]:
    """The size at which the rates are set in 10 point type."""
    extent = drawing.extent().grown(_MARGIN)
    return extent.width / 72, extent.height / 72


def render_on(drawing: Drawing, ax: Axes) -> None:
    """Draw a drawing so that it fills `ax`."""
    extent = drawing.extent().grown(_MARGIN)
    ax.set(xlim=(extent.left, extent.right), ylim=(extent.bottom, extent.top), aspect="equal")
    ax.set_axis_off()
    ax.apply_aspect()  # now, so that the text can be measured before it is drawn
    panel, page = ax.get_position(original=True), ax.figure.bbox
    width, height = panel.width * page.width * 72 / ax.figure.dpi, panel.height * page.height * 72 / ax.figure.dpi
    scale = min(width / extent.width, height / extent.height)

    def add(patch: Patch, fill: str, pen: Pen | None = None) -> None:
        patch.set(facecolor=fill, edgecolor="none", linewidth=0, clip_on=False, in_layout=False, snap=False)
        if pen is not None:
            # Matplotlib counts dashes in line widths.
            dashes = "-" if pen.dashes is None else (0, [length / pen.width for length in pen.dashes])
            patch.set(edgecolor=pen.colour, linewidth=pen.width * scale, linestyle=dashes)
        ax.add_artist(patch)

    def rounded(rect: Rect) -> FancyBboxPatch:
        return FancyBboxPatch(rect[:2], rect.width, rect.height, f"round,pad=0,rounding_size={CORNER_RADIUS}")

    for band in drawing.bands:
        add(rounded(band), BAND_FILL)
    for line in drawing.lines:
        steps, head = line.outline()
        codes = [Path.LINETO if len(step) == 1 else Path.CURVE4 for step in steps for _ in step]
        shaft = Path([point for step in steps for point in step], [Path.MOVETO, *codes[1:]])
        add(PathPatch(shaft), "none", PENS[line.kind])
        if head:
            add(Polygon(head), PENS[line.kind].colour)
    for point in drawing.dots:
        add(Circle(point, DOT_RADIUS), PENS["transmission"].colour)
    for box in drawing.boxes:
        add(rounded(box.rect), FILLS[box.infected], BORDERS[box.infected])
    for label in drawing.labels:
        source = f"${label.text.source}$" if label.text.math else label.text.source
        artist = _ScaledText(label.x, label.y, source, color=INK, fontproperties=font(label.text.size, label.text.bold))
        artist.set(usetex=False, parse_math=label.text.math, clip_on=False, in_layout=False)
        artist.natural_size = label.text.size
        ax.add_artist(artist)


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


def render_file(drawing: Drawing, kind: str) -> bytes:
    """The drawing as an svg, pdf or png file. The same drawing gives the same bytes, and pyplot is not used."""
    width, height = size_in_inches(drawing)
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS), _quiet_fonts():
        figure = Figure(figsize=(width, height))
        figure.set_layout_engine("none")
        render_on(drawing, figure.add_axes((0, 0, 1, 1)))
        dpi = min(_PRINT_DPI, int((_MOST_PIXELS / width / height) ** 0.5))
        figure.savefig(buffer, format=kind, dpi=dpi, facecolor="white", transparent=False, metadata=_UNDATED.get(kind))
    return buffer.getvalue()
