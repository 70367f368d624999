"""The flow in the plane of two compartments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartments.analysis.dynamics.orbit import orbit
from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
from compartments.analysis.equilibria.endemic import endemic_equilibria
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.display.formulas import number, text
from compartments.display.printing import Printable, table
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, CompartmentsError, ModelError, listed
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

_GRID = 241


@dataclass(frozen=True, repr=False, eq=False)
class PhasePlane(Printable):
    """`.equilibria`, and `.nullclines`: for each of the two compartments, curves as arrays of (x, y) rows.

    If the two do not decide their own rates there are no nullclines, and the picture is a projection.
    """

    equilibria: list[Equilibrium]
    nullclines: dict[str, list[np.ndarray]]
    _axes: tuple[Compartment, Compartment]
    _path: np.ndarray
    _grid: tuple[np.ndarray, np.ndarray]
    _flow: np.ndarray | None  # the two rates over the grid; NaN where no state of the model lies
    _notes: list[str]

    def _points(self) -> list[tuple[float, float, bool | None]]:
        x, y = self._axes
        points = []
        for each in self.equilibria:
            try:
                stable = each.stable
            except AnalysisError:
                stable = None
            points.append((each.values[x], each.values[y], stable))
        return points

    def plot(self, *, ax: Any = None) -> Any:
        """Streamlines, nullclines, equilibria, and the trajectory from the initial state."""
        from compartments.display.plots.phase_plane import plot_phase_plane

        names = (self._axes[0].name, self._axes[1].name)
        return plot_phase_plane(names, self._grid, self._flow, self.nullclines, self._points(), self._path, ax=ax)

    def _text(self) -> str:
        x, y = map(text, self._axes)
        rows = [
            (f"{x} = {number(at_x)}", f"{y} = {number(at_y)}", each._heading())
            for (at_x, at_y, _), each in zip(self._points(), self.equilibria, strict=True)
        ]
        return "\n".join(
            filter(None, [f"Phase plane of {x} and {y}; .plot() draws it", table(rows, indent=2), *self._notes])
        )


def phase_plane(system: System, x: Any, y: Any) -> PhasePlane:
    """The plane of `x` and `y`, with the other compartments set by the totals that the model keeps."""
    structure = system.structure
    axes = (structure.find(x, Compartment, "compartment"), structure.find(y, Compartment, "compartment"))
    if axes[0] == axes[1]:
        raise ModelError(f"A phase plane needs two different compartments, but both axes are {axes[0]}. Change one.")
    field = RightHandSide(system, "A phase plane")
    pair = [structure.index[axis] for axis in axes]
    equilibria, notes = [], ["Pulses are left out."] * bool(structure.pulses)
    try:
        equilibria.append(disease_free_equilibrium(system, None))
    except CompartmentsError as error:
        notes.append(f"No disease-free equilibrium is marked. {error}")
    equilibria += endemic_equilibria(system, formulas=False) if structure.infected else []
    equilibria = [each for each in equilibria if all(axis in each.values for axis in axes)]
    path = _path(field, pair)
    marked = np.array([*path, *([each.values[axis] for axis in axes] for each in equilibria)])
    tops = np.where(marked.max(axis=0) > 0, 1.15 * marked.max(axis=0), field.scales(field.initial)[pair])

    laws = _kept(field)
    totals = laws @ field.initial
    sums = (laws >= 0).all(axis=1)
    for weights, total in zip(laws[sums][:, pair], totals[sums], strict=True):
        tops = np.minimum(tops, np.divide(total, weights, out=np.full(2, np.inf), where=(weights > 0) & (total > 0)))
    grid = (np.linspace(0, tops[0], _GRID), np.linspace(0, tops[1], _GRID))
    rates = _planar_rates(field, pair, laws, tops)
    if rates is None:
        others = listed(c for c in structure.compartments if c not in axes)
        notes.append(
            f"The rates of {axes[0]} and {axes[1]} also depend on some of {others}, so the plane has no arrows or "
            "nullclines of its own. The trajectory and the equilibria are projected onto it."
        )
        return PhasePlane(equilibria, {}, axes, path, grid, None, notes)
    points = np.array(np.meshgrid(*grid))
    flow = rates(points.reshape(2, -1)).reshape(points.shape)
    outside = (np.tensordot(laws[sums][:, pair], points, 1) > totals[sums, None, None] * (1 + 1e-9)).any(axis=0)
    flow[:, outside] = np.nan
    nullclines = {axis.name: _zero_curves(grid, rate) for axis, rate in zip(axes, flow, strict=True)}
    return PhasePlane(equilibria, nullclines, axes, path, grid, flow, notes)


def _path(field: RightHandSide, pair: list[int]) -> np.ndarray:
    """The trajectory, until it no longer moves on the scale of the picture."""
    scale = field.scales(field.initial)
    # Between waves the infected can fall very low, and the next wave depends on just how low.
    atol = np.where(field.infected, 1e-30, 1e-9) * scale
    points, mark, before, extent = [], 0.0, field.initial, np.zeros(field.size)
    for moment, state in orbit(field.rates, field.initial, atol, 1e-8, 6000):
        points.append(state[pair])
        extent = np.maximum(extent, np.abs(state - field.initial))
        if (np.abs(state) > 1e6 * scale).any():
            break
        if moment > 1.3 * mark:
            growing = (state > 1.01 * np.abs(before))[field.infected & field.active].any()
            low = state[field.infected].sum() < 1e-5 * extent[field.infected].sum()
            if moment and (np.abs(state - before) <= 1e-5 * extent)[field.active].all() and not (growing and low):
                break
            mark, before = moment, state
    return np.maximum(points, 0)


def _kept(field: RightHandSide) -> np.ndarray:
    """The conserved sums, and the size of each population that starts where its births balance its deaths."""
    structure = field.system.structure
    groups = np.array([[c in p.compartments for c in structure.compartments] for p in structure.populations], float)
    shares = np.random.default_rng(0).uniform(0.05, 1, (field.size, 8))
    states = shares * (groups.T @ ((groups @ field.initial)[:, None] / (groups @ shares)))
    gains, losses = field.gains_and_losses(states)
    steady = (np.abs(groups @ (gains - losses)) <= 1e-11 * (groups @ (gains + losses))).all(axis=1)
    return np.concatenate([field.laws(field.initial), groups[steady]])


def _planar_rates(
    field: RightHandSide, pair: list[int], laws: np.ndarray, tops: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The two rates as a function of the two levels, if what `laws` leave open does not matter to them."""
    others = np.setdiff1d(np.arange(field.size), pair)
    inverse = np.linalg.pinv(laws[:, others])

    def states(points: np.ndarray, rest: np.ndarray) -> np.ndarray:
        full = np.empty((field.size, points.shape[1]))
        full[pair], full[others] = points, rest
        full[others] += inverse @ ((laws @ field.initial)[:, None] - laws @ full)
        return full

    rng = np.random.default_rng(0)
    points = tops[:, None] * rng.uniform(0.05, 0.5, (2, 8))
    rests = field.scales(field.initial)[others, None] * rng.uniform(0.01, 0.3, (2, len(others), 8))
    one, other = (states(points, rest) for rest in rests)
    gross = np.add(*field.gains_and_losses(one))[pair]
    if not (np.abs(field.rates(one) - field.rates(other))[pair] <= 1e-9 * gross).all():
        return None

    def rates(points: np.ndarray) -> np.ndarray:
        gains, losses = (side[pair] for side in field.gains_and_losses(states(points, rests[0][:, :1])))
        return np.where(np.abs(gains - losses) <= 1e-13 * (gains + losses), 0, gains - losses)

    return rates


def _zero_curves(grid: tuple[np.ndarray, np.ndarray], rate: np.ndarray) -> list[np.ndarray]:
    """Where a rate changes sign, and the axes along which it is zero."""
    from contourpy import contour_generator

    xs, ys = grid
    curves, inner = [], rate.copy()
    for edge, line in ((np.s_[0, :], np.column_stack([xs, 0 * xs])), (np.s_[:, 0], np.column_stack([0 * ys, ys]))):
        if not np.nan_to_num(rate[edge]).any():
            curves.append(line[np.isfinite(rate[edge])])
            inner[edge] = np.nan
    lines: Any = contour_generator(xs, ys, np.ma.masked_invalid(inner)).lines(0)
    return [*lines, *curves]
