"""Optimal controls, and the epidemic with and without them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from compartments.display.plots.style import (
    COLOURS,
    GREY,
    label_y,
    line_style,
    symbol_label,
    time_label,
    with_thousands,
)
from compartments.structure.lazy_imports import mpl


def draw_controls(
    ax: mpl.axes.Axes, times: np.ndarray, controls: Mapping[str, np.ndarray], bounds: tuple[float, float], unit: str
) -> None:
    """Controls on an axis that spans their bounds."""
    for position, (name, levels) in enumerate(controls.items()):
        ax.plot(times, levels, label=symbol_label(name), **line_style(position))
    margin = (bounds[1] - bounds[0]) / 25
    ax.set_ylim(bounds[0] - margin, bounds[1] + margin)
    label_y(ax, "Control" if len(controls) > 1 else symbol_label(next(iter(controls))))
    if len(controls) > 1:
        ax.legend(frameon=False)
    _label_time(ax, unit)


def draw_effect(
    ax: mpl.axes.Axes,
    times: np.ndarray,
    curves: tuple[np.ndarray, np.ndarray],
    limit: float | None,
    label: str,
    unit: str,
    *,
    legend: bool,
) -> None:
    """A quantity without the controls and with them, and its limit if it has one."""
    ax.plot(times, curves[0], color="black", linestyle="--", label="without control")
    ax.plot(times, curves[1], color=COLOURS[0], label="with control")
    if limit is not None:
        ax.axhline(limit, color=GREY, linestyle=":", linewidth=1, label="limit")
    if np.min(curves) >= 0:
        ax.set_ylim(bottom=0)
    label_y(ax, label)
    with_thousands(ax.yaxis)
    if legend:
        ax.legend(frameon=False)
    _label_time(ax, unit)


def _label_time(ax: mpl.axes.Axes, unit: str) -> None:
    ax.set_xlabel(time_label(unit))
    ax.margins(x=0)
