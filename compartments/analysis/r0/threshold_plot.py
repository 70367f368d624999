"""What a plot of a reproduction number shows: ranges that take in the threshold, and the values over them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartments.analysis.r0.solution import R0Solution
from compartments.display.plots.threshold import (
    LOG_RATIO,
    Axis,
    draw_threshold_contours,
    draw_threshold_curve,
    is_logarithmic,
)
from compartments.errors import AnalysisError, ModelError, warn
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.assembly import with_values
from compartments.structure.expressions import is_number
from compartments.structure.lazy_imports import mpl
from compartments.structure.old_names import find_input, is_old_name, present_value
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Parameter, time
from compartments.structure.system import System

_FACTORS = 10.0 ** (np.arange(-64, 65) / 8)  # where to look for the threshold, as multiples of the value
_FEW_FACTORS = 10.0 ** (np.array([-12, -8, -4, -3, -2, -1, 0, 1, 2, 3, 4, 8, 12]) / 4)
Span = tuple[float, float]
Evaluate = Callable[[dict[str, np.ndarray]], np.ndarray]


@dataclass(frozen=True)
class _Varied:
    """What is varied along an axis. `span` is the range that the user gave, if any."""

    symbol: Parameter | Compartment
    value: float | None
    bounds: Span
    span: Span | None

    @property
    def name(self) -> str:
        return self.symbol.name

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        return np.clip((self.value or 1.0) * factors, *self.bounds)


def plot_threshold(
    r0: R0Solution,
    x: SymbolOrName,
    y: SymbolOrName | None,
    ax: "mpl.axes.Axes | None",
    x_range: Span | None,
    y_range: Span | None,
) -> "mpl.axes.Axes":
    """Draw the curve or the contours. A range that is not given takes in the model's value and the threshold."""
    if y is None and y_range is not None:
        raise ModelError("y_range= is the range of a second parameter. Name one, or use ax.set_ylim on the result.")
    system = r0.dfe.system
    axes = [_varied(system, x, x_range, "x_range")] + ([] if y is None else [_varied(system, y, y_range, "y_range")])
    if len({axis.name for axis in axes}) < len(axes):
        raise ModelError(f"Both axes are {axes[0].name}. Name two different parameters, or one alone for a curve.")
    # An axis that has no number of its own, such as a parameter with a formula, is given one so that it can vary.
    numbers = [
        (a.name, sum(a.span) / 2 if a.value is None and a.span else a.value)
        for a in axes
        if a.name not in system.values
    ]
    if numbers:
        system = with_values(system, numbers)
        r0 = r0.for_system(system)

    def evaluate(values: dict[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = np.broadcast_to(r0.values_over(values), len(next(iter(values.values()))))
        return np.where(np.isfinite(found), found, np.nan)

    # A periodic R0 costs about a thousand times as much as an ordinary one, so it is taken at fewer points.
    seasonal = any(isinstance(schedule, Seasonal) for schedule in system.structure.schedules.values())
    spans = _spans(axes, evaluate, _FEW_FACTORS if seasonal else _FACTORS)
    curve_points, contour_points = (49, 15) if seasonal else (401, 81)
    points = curve_points if y is None else contour_points
    grids = [
        (np.geomspace if is_logarithmic(*span) or (seasonal and span[0] > 0) else np.linspace)(*span, points)
        for span in spans
    ]
    mesh = np.meshgrid(*grids)
    values = evaluate({axis.name: m.ravel() for axis, m in zip(axes, mesh, strict=True)}).reshape(mesh[0].shape)
    if np.isnan(values).all():
        raise AnalysisError(f"{r0.label} has no value anywhere in these ranges. Give others, with x_range=.")
    # At the very edge a rate may be 0, and the number infinite. That needs no word.
    missing = np.isnan(values[(slice(1, -1),) * values.ndim])
    if missing.any():
        warn(f"{r0.label} has no value in {missing.mean():.1%} of this plot, which is left blank.")
    if y is not None and seasonal and (values > 0).all() and min(spans)[0] > 0:
        grids, values = _refined(grids, values)
    drawn = [
        Axis(a.name, grid, a.value, getattr(a.symbol, "unit", None), isinstance(a.symbol, Compartment))
        for a, grid in zip(axes, grids, strict=True)
    ]
    if y is not None:
        return draw_threshold_contours(drawn[0], drawn[1], values, r0.label, ax=ax)
    return _draw_curve(drawn[0], values, r0.label, evaluate, ax)


def _draw_curve(
    axis: Axis, values: np.ndarray, label: str, evaluate: Evaluate, ax: "mpl.axes.Axes | None"
) -> "mpl.axes.Axes":
    """The curve, with the first few places at which it crosses 1."""
    from scipy.optimize import brentq

    def at(point: float) -> float:
        return float(evaluate({axis.name: np.array([point])})[0])

    grid, above, thresholds = axis.grid, values > 1, []
    for i in np.flatnonzero((above[:-1] != above[1:]) & ~np.isnan(values[:-1] + values[1:]))[:4]:
        root = brentq(lambda point: at(point) - 1, grid[i], grid[i + 1], xtol=1e-9 * (grid[i + 1] - grid[i]))
        if abs(at(root) - 1) < 1e-4:  # a jump across 1 is no threshold
            thresholds.append(root)
    own = at(axis.value or 0.0) if axis.shows_value else None
    return draw_threshold_curve(axis, values, label, thresholds=thresholds, model_value=own, ax=ax)


def _refined(grids: list[np.ndarray], values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """A coarse grid made fine. A reproduction number is close to a power law, so its logarithms interpolate well."""
    from scipy.interpolate import RectBivariateSpline

    fine = [np.geomspace(grid[0], grid[-1], 121) for grid in grids]
    spline = RectBivariateSpline(np.log(grids[1]), np.log(grids[0]), np.log(values), kx=1, ky=1)
    return fine, np.exp(spline(np.log(fine[1]), np.log(fine[0])))


def _varied(system: System, key: SymbolOrName, span: Span | None, option: str) -> _Varied:
    structure = system.structure
    symbol = find_input(system, key)
    if isinstance(symbol, Parameter) and structure.expand(symbol).free_symbols & {time, *structure.schedules}:
        raise ModelError(
            f"{symbol} changes with time, so it cannot be an axis. Give it a factor and plot that: "
            f'model.with_values({symbol}=Parameter("factor", 1) * model["{symbol}"]).'
        )
    setting = present_value(system, symbol.name) if is_old_name(system, key) else system.setting(symbol)
    value = setting if setting is None or isinstance(setting, float) else system.number(setting, f"Plotting {symbol}")
    bounds = symbol.bounds if isinstance(symbol, Parameter) else (0, math.inf)
    if span is None:
        if value is None or bounds[0] == bounds[1]:
            raise ModelError(f"{symbol} has no value that the plot could vary around. Give {option}=(low, high).")
        return _Varied(symbol, value, bounds, None)
    pair = isinstance(span, tuple | list | np.ndarray) and len(span) == 2
    if not (pair and all(is_number(end) and math.isfinite(end) for end in span) and span[0] < span[1]):
        raise ModelError(f"{option} must be two finite numbers, the lower first, not {span!r}.")
    if span[0] < bounds[0] or span[1] > bounds[1]:
        raise ModelError(
            f"{option} reaches outside the bounds of {symbol}, {bounds[0]:g} to {bounds[1]:g}. Keep it within them."
        )
    return _Varied(symbol, value, bounds, (float(span[0]), float(span[1])))


def _nearest_crossing(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The two of `factors`, nearest to 1, between which the values pass 1, if there are any."""
    passes = np.flatnonzero((values[:-1] - 1) * (values[1:] - 1) <= 0)
    if not len(passes):
        return np.empty(0)
    first = passes[np.argmin(np.abs(passes + 0.5 - len(factors) // 2))]
    return factors[first : first + 2]


def _spans(axes: list[_Varied], evaluate: Evaluate, factors: np.ndarray) -> list[Span]:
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


def _span(axis: _Varied, crossing: np.ndarray) -> Span:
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
