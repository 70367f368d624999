"""What every plot shares. Nothing here changes a global Matplotlib setting."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from compartments.errors import ModelError
from compartments.structure.lazy_imports import mpl
from compartments.structure.names import NAME, latex_name

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "#555555"
_OFF_SCREEN = ContextVar("off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Within this, new figures are made without pyplot, which would start the desktop's window toolkit."""
    token = _OFF_SCREEN.set(True)
    try:
        yield
    finally:
        _OFF_SCREEN.reset(token)


def _new_figure(width: float, height: float) -> mpl.figure.Figure:
    if _OFF_SCREEN.get():
        from matplotlib.figure import Figure

        return Figure(figsize=(width, height), layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def panels(
    count: int,
    ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None,
    *,
    columns: int = 3,
    size: tuple[float, float] = (4.2, 3.2),
) -> list[mpl.axes.Axes]:
    """`count` styled axes: the user's own if `ax` is given, else those of a new figure. `size` is of one."""
    if ax is not None:
        axes = list(np.asarray(ax).flat)
        if not all(isinstance(axis, mpl.axes.Axes) for axis in axes):
            raise ModelError(f"This plot takes Matplotlib axes as ax=, not a {type(ax).__name__}. Give axes, or none.")
        if len(axes) < count:
            raise ModelError(f"This plot has {count} panels, but ax= holds {len(axes)}. Pass {count} axes, or none.")
        return axes[:count]
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    width, height = (max(size[0], 6.0), max(size[1], 3.8)) if count == 1 else (size[0] * columns, size[1] * rows)
    figure = _new_figure(width, height)
    axes = [figure.add_subplot(rows, columns, position + 1) for position in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return axes


def returned(axes: Sequence[mpl.axes.Axes]) -> Any:
    """What `.plot()` gives back: the axes if there is one panel, else an array of them."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def line_style(position: int) -> dict[str, Any]:
    """Colour and dashes for the line at `position`, which stay apart in greyscale."""
    return {"color": COLOURS[position % len(COLOURS)], "linestyle": DASHES[position % len(DASHES)]}


def plain(words: str) -> str:
    """A user's words, safe from Matplotlib's mathematics and from its legend's rule on a leading _."""
    return (" " if words.startswith("_") else "") + words.replace("$", r"\$")


def symbol_label(name: str) -> str:
    """A symbol's name as mathematics. Other text stays text."""
    return f"${latex_name(name)}$" if NAME.fullmatch(name) else plain(name)


def label_y(axis: mpl.axes.Axes, label: str) -> None:
    """Label a vertical axis. A lone symbol stays upright, since on its side an I looks like a slash."""
    lone = re.fullmatch(r"\$(\w|\\[a-zA-Z]+)(_\{[^{}]{1,4}\})?\$", label)
    if lone:
        axis.set_ylabel(label, rotation=0, ha="right", va="center")
    else:
        axis.set_ylabel(label)


def with_thousands(axis: mpl.axis.Axis) -> None:
    """Write large counts in full, as 250,000, and not as multiples of a power of ten."""
    ends = axis.get_view_interval()
    if 1e4 <= np.abs(ends).max() < 1e10 and np.ptp(ends) > 20:
        axis.set_major_formatter("{x:,.0f}")


def time_label(unit: str) -> str:
    """The label of a time axis: "Time (days)"."""
    return plain(f"Time ({unit}{'' if unit.endswith('s') else 's'})")


def figure_of(drawn: object) -> mpl.figure.Figure:
    """The figure of whatever a `.plot()` gave back."""
    return np.asarray(drawn).flat[0].figure
