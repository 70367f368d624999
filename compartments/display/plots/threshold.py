"""A reproduction number against one parameter, or its contours over two, with the threshold 1 marked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartments.display.formulas import latex_number
from compartments.display.plots.style import COLOURS, GREY, label_y, panels, plain, symbol_label
from compartments.errors import AnalysisError, ModelError, warn
from compartments.structure.assembly import with_values
from compartments.structure.expressions import is_number
from compartments.structure.quantities import Reproduction
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Parameter, time
from compartments.structure.system import System

_LOG_FROM = 50  # a range whose ends are in a greater ratio gets a log axis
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

    @property
    def label(self) -> str:
        unit = getattr(self.symbol, "unit", None)
        start = "(0)" * isinstance(self.symbol, Compartment)
        return symbol_label(self.name) + start + (f" ({plain(unit)})" if unit else "")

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
        (np.geomspace if _is_log(span) or (seasonal and span[0] > 0) else np.linspace)(*span, points) for span in spans
    ]
    mesh = np.meshgrid(*grids)
    values = evaluate({axis.name: m.ravel() for axis, m in zip(axes, mesh, strict=True)}).reshape(mesh[0].shape)
    if np.isnan(values).all():
        raise AnalysisError(f"{number.label} has no value anywhere in these ranges. Give others, with x_range=.")
    # At the very edge a rate may be 0, and the number infinite. That needs no word.
    missing = np.isnan(values[(slice(1, -1),) * values.ndim])
    if missing.any():
        warn(f"{number.label} has no value in {missing.mean():.1%} of this plot, which is left blank.")
    (ax,) = panels(1, ax, size=(6.0, 3.8 if y is None else 4.6))
    label = symbol_label(number.label)
    ax.set(xlabel=axes[0].label, xscale="log" if _is_log(spans[0]) else "linear", xlim=spans[0])
    if y is None:
        _curve(ax, axes[0], grids[0], values, evaluate, label)
    else:
        label_y(ax, axes[1].label)
        ax.set(yscale="log" if _is_log(spans[1]) else "linear", ylim=spans[1])
        if seasonal and (values > 0).all() and min(spans)[0] > 0:
            grids, values = _refined(grids, values)
        _contours(ax, axes, grids, values, label)
    for axis, span in zip((ax.xaxis, ax.yaxis), spans, strict=False):
        _short_ticks(axis, span)
    return ax


def _refined(grids: list[np.ndarray], values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """A coarse grid made fine. A reproduction number is close to a power law, so its logarithms interpolate well."""
    from scipy.interpolate import RectBivariateSpline

    fine = [np.geomspace(grid[0], grid[-1], 121) for grid in grids]
    spline = RectBivariateSpline(np.log(grids[1]), np.log(grids[0]), np.log(values), kx=1, ky=1)
    return fine, np.exp(spline(np.log(fine[1]), np.log(fine[0])))


def _short_ticks(axis: Any, span: Span) -> None:
    """Tick labels that do not run into each other."""
    if not _is_log(span):
        axis.get_major_formatter().set_powerlimits((-3, 5))
        axis.get_major_formatter().set_useMathText(True)
        return
    from matplotlib.ticker import LogLocator, NullFormatter

    axis.set_minor_formatter(NullFormatter())
    if span[1] < 200 * span[0]:
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")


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


def _math(value: float) -> str:
    return f"${latex_number(value)}$"


def _is_log(span: Span) -> bool:
    return span[0] > 0 and span[1] >= _LOG_FROM * span[0]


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
    if least > 0 and most > _LOG_FROM / 4 * least:
        return max(least / 3, low), min(most * 3, high)
    if math.isfinite(high - low) and most - low > 0.1 * (high - low):
        return low, high
    if least == most == 0:
        return max(-1.0, low), min(1.0, high)
    margin = 0.6 if len(crossing) else 1.0
    below = least - 0.75 * abs(least) if least else -most
    return max(below, low), min(most + margin * abs(most), high)


def _curve(ax: Any, axis: _Axis, grid: np.ndarray, values: np.ndarray, evaluate: Evaluate, label: str) -> None:
    from scipy.optimize import brentq

    def at(point: float) -> float:
        return float(evaluate({axis.name: np.array([point])})[0])

    ax.plot(grid, values, color=COLOURS[0], linewidth=2)
    ax.axhline(1, color=GREY, linestyle="--", linewidth=1, label=f"{label} = 1")
    above = values > 1
    for i in np.flatnonzero((above[:-1] != above[1:]) & ~np.isnan(values[:-1] + values[1:]))[:4]:
        root = brentq(lambda point: at(point) - 1, grid[i], grid[i + 1], xtol=1e-9 * (grid[i + 1] - grid[i]))
        if abs(at(root) - 1) < 1e-4:  # a jump across 1 is no threshold
            ax.plot(root, 1, "D", color=COLOURS[1], label=f"threshold: {symbol_label(axis.name)} = {_math(root)}")
    if axis.value is not None and grid[0] <= axis.value <= grid[-1] and not math.isnan(own := at(axis.value)):
        ax.plot(axis.value, own, "o", color="black", clip_on=False, label=f"this model: {label} = {_math(own)}")
    least, most = min(np.nanmin(values), 1), max(np.nanmax(values), 1)
    if least > 0 and most > _LOG_FROM * least:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * most)
    label_y(ax, label)
    ax.legend(frameon=False)


def _levels(values: np.ndarray) -> np.ndarray:
    """Round values for the contours, in even steps or, over a wide range, in even ratios."""
    from matplotlib.ticker import MaxNLocator

    least, most = np.nanmin(values), np.nanmax(values)
    low, middle, high = np.nanquantile(values, [0.02, 0.5, 0.98])
    if low > 0 and (high > _LOG_FROM * low or high > 5 * middle):
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        if len(powers) > 5:
            return 10.0 ** powers[powers % -(-len(powers) // 10) == 0]
        steps = np.outer(10.0**powers, [1, 2, 5]).ravel()
        return steps[max(np.searchsorted(steps, low) - 1, 0) : np.searchsorted(steps, high) + 1]
    top = most if most < 1.5 * high else high
    levels = np.asarray(MaxNLocator(10, steps=[1, 2, 5, 10]).tick_values(least, top if top > least else most))
    return np.union1d(levels[~np.isclose(levels, 1, rtol=1e-12)], [1.0] if levels[0] <= 1 <= levels[-1] else [])


def _contours(ax: Any, axes: list[_Axis], grids: list[np.ndarray], values: np.ndarray, label: str) -> None:
    import matplotlib

    least, most = np.nanmin(values), np.nanmax(values)
    if most - least <= 1e-10 * most:
        ax.set_title(f"{label} is {_math(most)} throughout", fontsize="medium")
        return
    levels = _levels(values)
    under, over = bool(least < levels[0]), bool(most > levels[-1])
    tops = np.concatenate([levels[: int(under)], levels[1:], [math.inf] * over])
    # Blue below the threshold and red above it, each darker further away.
    shades = np.concatenate([np.linspace(0.12, 0.42, (tops <= 1).sum()), np.linspace(0.58, 0.9, (tops > 1).sum())])
    extend = ("neither", "min", "max", "both")[under + 2 * over]
    filled = ax.contourf(*grids, values, levels, colors=matplotlib.colormaps["RdBu_r"](shades), extend=extend)
    bar = ax.figure.colorbar(filled, ax=ax, label=label, ticks=levels, format="{x:.6g}")
    if least < 1 < most:
        # Logarithms interpolate better where the number falls steeply, as it does against a small rate.
        ax.contour(*grids, np.log(np.maximum(values, 1e-3)), [0], colors="black", linewidths=2, linestyles="-")
        bar.ax.axhline(1, color="black", linewidth=2)
        ax.plot([], [], color="black", linewidth=2, label=f"{label} = 1")
    else:
        ax.set_title(f"{label} is {'above' if most > 1 else 'below'} 1 throughout", fontsize="medium")
    if all(a.value is not None and grid[0] <= a.value <= grid[-1] for a, grid in zip(axes, grids, strict=True)):
        ax.plot(axes[0].value, axes[1].value, "o", color="white", mec="black", clip_on=False, label="this model")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(framealpha=0.9, edgecolor="none")
