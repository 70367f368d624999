"""A reproduction number against one parameter, or its contours over two, with the threshold 1 marked."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from compartments.display.formulas import latex_number
from compartments.display.plots.style import COLOURS, GREY, label_y, panels, plain, symbol_label
from compartments.errors import AnalysisError, ModelError, warn
from compartments.structure.assembly import with_values
from compartments.structure.expressions import is_number
from compartments.structure.lazy_imports import mpl
from compartments.structure.quantities import Reproduction
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Parameter, time
from compartments.structure.system import System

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


# TRANSITION: all below goes to analysis/r0.
_FACTORS = 10.0 ** (np.arange(-64, 65) / 8)  # where to look for the threshold, as multiples of the value
_FEW_FACTORS = 10.0 ** (np.array([-12, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 12]) / 4)
Span = tuple[float, float]
Evaluate = Callable[[dict[str, np.ndarray]], np.ndarray]


@dataclass(frozen=True)
class _Axis:
    symbol: Any
    value: float | None
    bounds: Span
    span: Span | None

    @property
    def name(self) -> str:
        return self.symbol.name

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        return np.clip((self.value or 1.0) * factors, *self.bounds)


def plot_threshold(
    system: System,
    number: Reproduction,
    x: Any,
    y: Any = None,
    *,
    ax: Any = None,
    x_range: Span | None = None,
    y_range: Span | None = None,
) -> Any:
    """Draw the curve or the contours. A range that is not given takes in the model's value and the threshold."""
    if y is None and y_range is not None:
        raise ModelError("y_range= is the range of a second parameter. Name one, or use ax.set_ylim on the result.")
    axes = [_axis(system, x, x_range, "x_range")] + ([] if y is None else [_axis(system, y, y_range, "y_range")])
    if len({axis.name for axis in axes}) < len(axes):
        raise ModelError(f"Both axes are {axes[0].name}. Name two different parameters, or one alone for a curve.")
    loose = [
        (a.name, sum(a.span) / 2 if a.value is None and a.span else a.value)
        for a in axes
        if a.name not in system.values
    ]
    if loose:
        system = with_values(system, loose)
        number = number.for_system(system)

    def evaluate(values: dict[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = np.broadcast_to(number.values_over(values), len(next(iter(values.values()))))
        return np.where(np.isfinite(found), found, np.nan)

    # A periodic R0 costs about a thousand times as much as an ordinary one, so it is taken at fewer points.
    seasonal = any(isinstance(schedule, Seasonal) for schedule in system.structure.schedules.values())
    spans = _spans(axes, evaluate, _FEW_FACTORS if seasonal else _FACTORS)
    points = ((49, 15) if seasonal else (401, 81))[len(axes) - 1]
    grids = [
        (np.geomspace if is_logarithmic(*span) or (seasonal and span[0] > 0) else np.linspace)(*span, points)
        for span in spans
    ]
    mesh = np.meshgrid(*grids)
    values = evaluate({axis.name: m.ravel() for axis, m in zip(axes, mesh, strict=True)}).reshape(mesh[0].shape)
    if np.isnan(values).all():
        raise AnalysisError(f"{number.label} has no value anywhere in these ranges. Give others, with x_range=.")
    # At the very edge a rate may be 0, and the number infinite. That needs no word.
    missing = np.isnan(values[(slice(1, -1),) * values.ndim])
    if missing.any():
        warn(f"{number.label} has no value in {missing.mean():.1%} of this plot, which is left blank.")
    if y is not None and seasonal and (values > 0).all() and min(spans)[0] > 0:
        grids, values = _refined(grids, values)
    drawn = [
        Axis(a.name, grid, a.value, getattr(a.symbol, "unit", None), isinstance(a.symbol, Compartment))
        for a, grid in zip(axes, grids, strict=True)
    ]
    if y is not None:
        return draw_threshold_contours(drawn[0], drawn[1], values, number.label, ax=ax)
    from scipy.optimize import brentq

    def at(point: float) -> float:
        return float(evaluate({axes[0].name: np.array([point])})[0])

    grid, above, thresholds = grids[0], values > 1, []
    for i in np.flatnonzero((above[:-1] != above[1:]) & ~np.isnan(values[:-1] + values[1:]))[:4]:
        root = brentq(lambda point: at(point) - 1, grid[i], grid[i + 1], xtol=1e-9 * (grid[i + 1] - grid[i]))
        if abs(at(root) - 1) < 1e-4:  # a jump across 1 is no threshold
            thresholds.append(root)
    own = at(drawn[0].value or 0.0) if drawn[0].shows_value else None
    return draw_threshold_curve(drawn[0], values, number.label, thresholds=thresholds, model_value=own, ax=ax)


def _refined(grids: list[np.ndarray], values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """A coarse grid made fine. A reproduction number is close to a power law, so its logarithms interpolate well."""
    from scipy.interpolate import RectBivariateSpline

    fine = [np.geomspace(grid[0], grid[-1], 121) for grid in grids]
    spline = RectBivariateSpline(np.log(grids[1]), np.log(grids[0]), np.log(values), kx=1, ky=1)
    return fine, np.exp(spline(np.log(fine[1]), np.log(fine[0])))


def _axis(system: System, key: Any, span: Any, option: str) -> _Axis:
    structure = system.structure
    symbol = structure.find(key, (Parameter, Compartment), "parameter or compartment")
    if isinstance(symbol, Parameter) and structure.expand(symbol).free_symbols & {time, *structure.schedules}:
        raise ModelError(
            f"{symbol} changes with time, so it cannot be an axis. Give it a factor and plot that: "
            f'model.with_values({symbol}=Parameter("factor", 1) * model["{symbol}"]).'
        )
    setting: Any = system.setting(symbol)
    value = setting if setting is None or isinstance(setting, float) else system.number(setting, f"Plotting {symbol}")
    bounds = symbol.bounds if isinstance(symbol, Parameter) else (0, math.inf)
    if span is None:
        if value is None or bounds[0] == bounds[1]:
            raise ModelError(f"{symbol} has no value that the plot could vary around. Give {option}=(low, high).")
        return _Axis(symbol, value, bounds, None)
    pair = isinstance(span, tuple | list | np.ndarray) and len(span) == 2
    if not (pair and all(is_number(end) and math.isfinite(end) for end in span) and span[0] < span[1]):
        raise ModelError(f"{option} must be two finite numbers, the lower first, not {span!r}.")
    if span[0] < bounds[0] or span[1] > bounds[1]:
        raise ModelError(
            f"{option} reaches outside the bounds of {symbol}, {bounds[0]:g} to {bounds[1]:g}. Keep it within them."
        )
    return _Axis(symbol, value, bounds, (float(span[0]), float(span[1])))


def _nearest_crossing(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The two of `factors`, nearest to 1, between which the values pass 1, if there are any."""
    passes = np.flatnonzero((values[:-1] - 1) * (values[1:] - 1) <= 0)
    if not len(passes):
        return np.empty(0)
    first = passes[np.argmin(np.abs(passes + 0.5 - len(factors) // 2))]
    return factors[first : first + 2]


def _spans(axes: list[_Axis], evaluate: Evaluate, factors: np.ndarray) -> list[Span]:
    if all(axis.span for axis in axes):
        return [axis.span for axis in axes if axis.span]
    curves = [evaluate({axis.name: axis.scaled(factors)}) for axis in axes]
    crossings = [_nearest_crossing(factors, curve) for curve in curves]
    if len(axes) == 2 and not any(map(len, crossings)):  # the two together may do what neither does alone
        signs = [1 if curve[len(curve) // 2 + 1] >= curve[len(curve) // 2 - 1] else -1 for curve in curves]
        both = _nearest_crossing(
            factors, evaluate({a.name: a.scaled(factors**s) for a, s in zip(axes, signs, strict=True)})
        )
        crossings = [both**sign for sign in signs]
    return [axis.span or _span(axis, crossing) for axis, crossing in zip(axes, crossings, strict=True)]


def _span(axis: _Axis, crossing: np.ndarray) -> Span:
    low, high = axis.bounds
    marks = np.append(axis.scaled(crossing), axis.value or 0.0)
    least, most = float(marks.min()), float(marks.max())
    if least > 0 and most > LOG_RATIO / 4 * least:
        return max(least / 3, low), min(most * 3, high)
    if math.isfinite(high - low) and most - low > 0.1 * (high - low):
        return low, high
    if least == most == 0:
        return max(-1.0, low), min(1.0, high)
    margin = 0.6 if len(crossing) else 1.0
    below = least - 0.75 * abs(least) if least else -most
    return max(below, low), min(most + margin * abs(most), high)
