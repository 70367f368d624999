"""Pictures of one run and of many: curves over time, with or without bands, and histograms of peaks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartments.display.plots.style import COLOURS, GREY, label_y, line_style, panels, plain, returned, time_label
from compartments.structure.lazy_imports import mpl

MAX_LEGEND_ENTRIES = 12
_BAND_OPACITIES = (0.15, 0.25)


@dataclass(frozen=True, eq=False)
class Curve:
    """A quantity over time."""

    label: str  # ready for Matplotlib
    times: np.ndarray
    values: np.ndarray
    bands: Sequence[tuple[np.ndarray, np.ndarray]] = ()  # lower and upper edges, the widest first
    peak: tuple[float, float] | None = None  # a time and a value to mark

    @property
    def greatest(self) -> float:
        """The highest point that is drawn."""
        return max(edge.max(initial=0) for edge in (self.values, *(upper for _, upper in self.bands)))


@dataclass(frozen=True, eq=False)
class Panel:
    """Curves that share a pair of axes."""

    title: str
    y_label: str  # ready for Matplotlib
    curves: Sequence[Curve]
    styles: Sequence[int]  # each curve's position in the cycle of colours and dashes
    marks_one: bool  # whether to draw the threshold of a reproduction number


def plot_time_series(
    contents: Sequence[Panel],
    time_unit: str,
    ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | None,
    *,
    log: bool,
    note: str = "",
) -> mpl.axes.Axes | np.ndarray:
    """Draw each panel. `note` goes under a new figure, and is left off the user's own."""
    axes = panels(len(contents), ax, columns=2 if len(contents) == 4 else 3)
    for axis, panel in zip(axes, contents, strict=True):
        for curve, position in zip(panel.curves, panel.styles, strict=True):
            _draw_curve(axis, curve, position, len(panel.curves))
        _finish(axis, panel, time_unit, log)
    if note and ax is None:
        axes[0].figure.supxlabel(note, fontsize="small", color=GREY)
    return returned(axes)


def plot_histograms(
    samples: Sequence[tuple[str, np.ndarray]],
    runs: int,
    ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | None,
    *,
    log: bool,
) -> mpl.axes.Axes | np.ndarray:
    """Draw a histogram of each labelled sample. The number of `runs` sets the number of bins."""
    axes = panels(len(samples), ax)
    for axis, (label, sample) in zip(axes, samples, strict=True):
        axis.hist(sample, bins=min(40, 5 + runs // 10), color=COLOURS[0], log=log)
        axis.set(xlabel=plain(label), ylabel="Runs")
    return returned(axes)


def _draw_curve(axis: mpl.axes.Axes, curve: Curve, position: int, count: int) -> None:
    style = line_style(position)
    style["linewidth"] = 1.8 if count <= MAX_LEGEND_ENTRIES else 0.8
    if count == 1:
        style["linestyle"] = "-"
    if curve.bands and len(curve.times) == 1:
        style["marker"] = "o"
    axis.plot(curve.times, curve.values, label=curve.label, **style)
    for (lower, upper), opacity in zip(curve.bands, _BAND_OPACITIES, strict=False):
        axis.fill_between(curve.times, lower, upper, color=style["color"], alpha=opacity, linewidth=0)
    if curve.peak is not None:
        axis.plot(*curve.peak, "o", color=style["color"], clip_on=False)


def _finish(axis: mpl.axes.Axes, panel: Panel, time_unit: str, log: bool) -> None:
    axis.set_xlabel(time_label(time_unit))
    label_y(axis, panel.y_label)
    if panel.title:
        axis.set_title(plain(panel.title), fontsize="medium")
    if panel.marks_one:
        axis.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    axis.margins(x=0)
    if log:
        axis.set_yscale("log", nonpositive="mask")
    elif axis.dataLim.y0 >= 0 and axis.get_yscale() == "linear":
        axis.update_datalim([(axis.dataLim.x0, 0)])
        axis.autoscale_view()
        axis.set_ylim(bottom=0, auto=None)
    if hasattr(formatter := axis.yaxis.get_major_formatter(), "set_useMathText"):
        formatter.set_useMathText(True)
    if 1 < len(panel.curves) <= MAX_LEGEND_ENTRIES:
        axis.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.8, borderaxespad=0.2)
