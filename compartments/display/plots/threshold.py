"""A reproduction number against one parameter, or its contours over two, with the threshold 1 marked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from compartments.display.formulas import latex_number
from compartments.display.plots.style import COLOURS, GREY, label_y, panels, plain, symbol_label
from compartments.structure.lazy_imports import mpl

LOG_RATIO = 50  # a range whose ends are in a greater ratio gets a logarithmic axis


def is_logarithmic(low: float, high: float) -> bool:
    """Whether a range is drawn on a logarithmic axis."""
    return low > 0 and high >= LOG_RATIO * low


@dataclass(frozen=True, eq=False)
class Axis:
    """A parameter or an initial value, the rising `grid` over which it is varied, and its `value` in the model."""

    name: str
    grid: np.ndarray
    value: float | None
    unit: str | None = None
    is_initial_value: bool = False

    @property
    def label(self) -> str:
        label = symbol_label(self.name) + ("(0)" if self.is_initial_value else "")
        return f"{label} ({plain(self.unit)})" if self.unit else label

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.grid[0]), float(self.grid[-1])

    @property
    def scale(self) -> str:
        return "log" if is_logarithmic(*self.limits) else "linear"

    @property
    def shows_value(self) -> bool:
        """Whether the model's own value lies within the grid."""
        return self.value is not None and self.grid[0] <= self.value <= self.grid[-1]


def draw_threshold_curve(
    x: Axis,
    values: np.ndarray,
    label: str,
    *,
    thresholds: Sequence[float],
    model_value: float | None,
    ax: mpl.axes.Axes | None = None,
) -> mpl.axes.Axes:
    """The number called `label` over `x.grid`. It is 1 at each of `thresholds`, and `model_value` at `x.value`."""
    (ax,) = panels(1, ax, size=(6.0, 3.8))
    label = symbol_label(label)
    ax.set(xlabel=x.label, xscale=x.scale, xlim=x.limits)
    ax.plot(x.grid, values, color=COLOURS[0], linewidth=2)
    ax.axhline(1, color=GREY, linestyle="--", linewidth=1, label=f"{label} = 1")
    for threshold in thresholds:
        ax.plot(threshold, 1, "D", color=COLOURS[1], label=f"threshold: {symbol_label(x.name)} = {_math(threshold)}")
    if x.value is not None and model_value is not None and not math.isnan(model_value):
        legend = f"this model: {label} = {_math(model_value)}"
        ax.plot(x.value, model_value, "o", color="black", clip_on=False, label=legend)
    least, most = min(np.nanmin(values), 1), max(np.nanmax(values), 1)
    if least > 0 and most > LOG_RATIO * least:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * most)
    label_y(ax, label)
    ax.legend(frameon=False)
    _shorten_ticks(ax, "x", x)
    return ax


def draw_threshold_contours(
    x: Axis, y: Axis, values: np.ndarray, label: str, *, ax: mpl.axes.Axes | None = None
) -> mpl.axes.Axes:
    """Contours of the number called `label`. `values` has a row for each of `y.grid`."""
    (ax,) = panels(1, ax, size=(6.0, 4.6))
    label = symbol_label(label)
    ax.set(xlabel=x.label, xscale=x.scale, xlim=x.limits)
    label_y(ax, y.label)
    ax.set(yscale=y.scale, ylim=y.limits)
    _shorten_ticks(ax, "x", x)
    _shorten_ticks(ax, "y", y)
    least, most = np.nanmin(values), np.nanmax(values)
    if most - least <= 1e-10 * most:
        ax.set_title(f"{label} is {_math(most)} throughout", fontsize="medium")
        return ax

    levels = _contour_levels(values)
    under, over = bool(least < levels[0]), bool(most > levels[-1])
    # The upper end of each filled band, with one more band for what lies beyond either end of the levels.
    tops = np.concatenate([levels if under else levels[1:], [math.inf] if over else []])
    # Blue below the threshold and red above it, each darker further away.
    shades = np.concatenate([np.linspace(0.12, 0.42, (tops <= 1).sum()), np.linspace(0.58, 0.9, (tops > 1).sum())])
    extend = "both" if under and over else "min" if under else "max" if over else "neither"
    filled = ax.contourf(x.grid, y.grid, values, levels, colors=mpl.colormaps["RdBu_r"](shades), extend=extend)
    bar = ax.figure.colorbar(filled, ax=ax, label=label, ticks=levels, format="{x:.6g}")
    if least < 1 < most:
        # Logarithms interpolate better where the number falls steeply, as it does against a small rate.
        ax.contour(x.grid, y.grid, np.log(np.maximum(values, 1e-3)), [0], colors="black", linewidths=2, linestyles="-")
        bar.ax.axhline(1, color="black", linewidth=2)
        ax.plot([], [], color="black", linewidth=2, label=f"{label} = 1")
    else:
        ax.set_title(f"{label} is {'above' if most > 1 else 'below'} 1 throughout", fontsize="medium")
    if x.shows_value and y.shows_value:
        ax.plot(*np.array([x.value, y.value]), "o", color="white", mec="black", clip_on=False, label="this model")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(framealpha=0.9, edgecolor="none")
    return ax


def _math(value: float) -> str:
    return f"${latex_number(value)}$"


def _shorten_ticks(ax: mpl.axes.Axes, which: Literal["x", "y"], axis: Axis) -> None:
    """Keep tick labels from running into each other."""
    if axis.scale == "linear":
        ax.ticklabel_format(axis=which, scilimits=(-3, 5), useMathText=True)
        return
    ticks = ax.xaxis if which == "x" else ax.yaxis
    ticks.set_minor_formatter(mpl.ticker.NullFormatter())
    if axis.grid[-1] < 200 * axis.grid[0]:  # too few powers of ten to read a value from
        ticks.set_major_locator(mpl.ticker.LogLocator(subs=(1, 3)))
        ticks.set_major_formatter("{x:g}")


def _contour_levels(values: np.ndarray) -> np.ndarray:
    """Round values for the contours, in even steps or, over a wide range, in even ratios."""
    least, most = np.nanmin(values), np.nanmax(values)
    low, middle, high = np.nanquantile(values, [0.02, 0.5, 0.98])
    if low > 0 and (high > LOG_RATIO * low or high > 5 * middle):
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        if len(powers) > 5:
            return 10.0 ** powers[powers % math.ceil(len(powers) / 10) == 0]
        steps = np.outer(10.0**powers, [1, 2, 5]).ravel()
        return steps[max(np.searchsorted(steps, low) - 1, 0) : np.searchsorted(steps, high) + 1]
    top = most if most < 1.5 * high else high
    levels = np.asarray(
        mpl.ticker.MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(least, top if top > least else most)
    )
    return np.union1d(levels[~np.isclose(levels, 1, rtol=1e-12)], [1.0] if levels[0] <= 1 <= levels[-1] else [])
