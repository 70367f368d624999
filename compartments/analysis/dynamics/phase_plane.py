"""The flow in the plane of two compartments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartments.algebra.generic_values import generator, uniform
from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
from compartments.analysis.equilibria.endemic import endemic_equilibria
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.display.document import Displayable, Document, Heading, Note, Table
from compartments.display.formulas import number, text
from compartments.equations.conservation_laws import is_conserved
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, CompartmentsError, ModelError, listed
from compartments.structure.features import Feature
from compartments.structure.lazy_imports import mpl
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

_GRID_POINTS = 241  # along each axis, for smooth nullclines


@dataclass(frozen=True, repr=False, eq=False)
class PhasePlane(Displayable):
    """The flow in the plane of two compartments: the result of `Model.phase_plane`.

    Attributes
    ----------
    equilibria : list of Equilibrium
        The disease-free and endemic equilibria.
    nullclines : dict of str to list of numpy.ndarray
        For each of the two compartments, the curves along which it does not change, as rows (x, y). It is empty
        if their rates depend on other compartments too, and the picture is then a projection.
    """

    equilibria: list[Equilibrium]
    nullclines: dict[str, list[np.ndarray]]
    _axes: tuple[Compartment, Compartment]
    _path: np.ndarray
    _grid: tuple[np.ndarray, np.ndarray]
    _flow: np.ndarray | None  # the two rates over the grid; NaN where no state of the model lies
    _notes: list[str]

    def _marked_points(self) -> list[tuple[float, float, bool | None]]:
        x, y = self._axes
        points = []
        for each in self.equilibria:
            try:
                stable = each.stable
            except AnalysisError:
                stable = None
            points.append((each.values[x], each.values[y], stable))
        return points

    def plot(self, *, ax: mpl.axes.Axes | None = None) -> mpl.axes.Axes:
        """Draw the streamlines, the nullclines, the equilibria, and the trajectory from the initial state.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The phase portrait.
        """
        from compartments.display.plots.phase_plane import plot_phase_plane

        names = (self._axes[0].name, self._axes[1].name)
        return plot_phase_plane(
            names, self._grid, self._flow, self.nullclines, self._marked_points(), self._path, ax=ax
        )

    def document(self) -> Document:
        x, y = map(text, self._axes)
        rows = [
            (f"{x} = {number(at_x)}", f"{y} = {number(at_y)}", each.document().blocks[0].to_text())
            for (at_x, at_y, _), each in zip(self._marked_points(), self.equilibria, strict=True)
        ]
        return Document(Heading(f"Phase plane of {x} and {y}; .plot() draws it"), Table(rows), map(Note, self._notes))


def phase_plane(system: System, x: str | Compartment, y: str | Compartment) -> PhasePlane:
    """The plane of `x` and `y`, with the other compartments set by the totals that the model keeps."""
    structure = system.structure
    axes = (structure.find(x, Compartment, "compartment"), structure.find(y, Compartment, "compartment"))
    if axes[0] == axes[1]:
        raise ModelError(f"A phase plane needs two different compartments, but both axes are {axes[0]}. Change one.")
    system.require_support("A phase plane", Feature.PULSES)
    rhs = RightHandSide(system, "A phase plane")
    pair = [structure.index[axis] for axis in axes]
    equilibria = []
    notes = ["Pulses are left out."] if structure.pulses else []
    try:
        equilibria.append(disease_free_equilibrium(system, None))
    except CompartmentsError as error:
        notes.append(f"No disease-free equilibrium is marked. {error}")
    equilibria += endemic_equilibria(system, formulas=False) if structure.infected else []
    equilibria = [each for each in equilibria if all(axis in each.values for axis in axes)]
    path = _trajectory(rhs, pair)
    marked = np.array([*path, *([each.values[axis] for axis in axes] for each in equilibria)])
    axis_limits = np.where(marked.max(axis=0) > 0, 1.15 * marked.max(axis=0), rhs.scales(rhs.initial)[pair])

    laws = _constant_sums(rhs)
    totals = laws @ rhs.initial
    # A conserved sum with no negative weight caps each of its members.
    sums = (laws >= 0).all(axis=1)
    for weights, total in zip(laws[sums][:, pair], totals[sums], strict=True):
        axis_limits = np.minimum(
            axis_limits, np.divide(total, weights, out=np.full(2, np.inf), where=(weights > 0) & (total > 0))
        )
    grid = (np.linspace(0, axis_limits[0], _GRID_POINTS), np.linspace(0, axis_limits[1], _GRID_POINTS))
    rates = _planar_rates(rhs, pair, laws, axis_limits)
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
    nullclines = {axis.name: _nullclines(grid, rate) for axis, rate in zip(axes, flow, strict=True)}
    return PhasePlane(equilibria, nullclines, axes, path, grid, flow, notes)


def _trajectory(rhs: RightHandSide, pair: list[int]) -> np.ndarray:
    """The trajectory, until it no longer moves on the scale of the picture."""
    from compartments.simulation.solvers.lsoda import lsoda_steps

    scale = rhs.scales(rhs.initial)
    # Between waves the infected can fall very low, and the next wave depends on just how low.
    atol = np.where(rhs.infected, 1e-30, 1e-9) * scale
    points, last_check, before, extent = [], 0.0, rhs.initial, np.zeros(rhs.size)
    steps = lsoda_steps(rhs.rates, lambda x: rhs.jacobian(x)[0], rhs.initial, rtol=1e-8, atol=atol, max_steps=6000)
    for moment, state in steps:
        points.append(state[pair])
        extent = np.maximum(extent, np.abs(state - rhs.initial))
        if (np.abs(state) > 1e6 * scale).any():
            break
        if moment > 1.3 * last_check:
            # A lull is no rest while a few infected are on the rise.
            growing = (state > 1.01 * np.abs(before))[rhs.infected & rhs.active].any()
            low = state[rhs.infected].sum() < 1e-5 * extent[rhs.infected].sum()
            if moment and (np.abs(state - before) <= 1e-5 * extent)[rhs.active].all() and not (growing and low):
                break
            last_check, before = moment, state
    return np.maximum(points, 0)


def _constant_sums(rhs: RightHandSide) -> np.ndarray:
    """The conserved sums, and the size of each population that starts where its births balance its deaths."""
    structure = rhs.system.structure
    groups = np.array([[c in p.compartments for c in structure.compartments] for p in structure.populations], float)
    shares = uniform(0.05, 1, (rhs.size, 8))
    states = shares * (groups.T @ ((groups @ rhs.initial)[:, None] / (groups @ shares)))
    gains, losses = rhs.gains_and_losses(states)
    steady = is_conserved(groups, gains - losses, gains + losses)
    return np.concatenate([rhs.conservation_laws(rhs.initial), groups[steady]])


def _planar_rates(
    rhs: RightHandSide, pair: list[int], laws: np.ndarray, axis_limits: np.ndarray
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The two rates as a function of the two levels, if what `laws` leave open does not matter to them."""
    others = np.setdiff1d(np.arange(rhs.size), pair)
    inverse = np.linalg.pinv(laws[:, others])

    def states(points: np.ndarray, rest: np.ndarray) -> np.ndarray:
        full = np.empty((rhs.size, points.shape[1]))
        full[pair], full[others] = points, rest
        full[others] += inverse @ ((laws @ rhs.initial)[:, None] - laws @ full)
        return full

    rng = generator()
    points = axis_limits[:, None] * rng.uniform(0.05, 0.5, (2, 8))
    rests = rhs.scales(rhs.initial)[others, None] * rng.uniform(0.01, 0.3, (2, len(others), 8))
    one, other = (states(points, rest) for rest in rests)
    gross = np.add(*rhs.gains_and_losses(one))[pair]
    if not (np.abs(rhs.rates(one) - rhs.rates(other))[pair] <= 1e-9 * gross).all():
        return None

    def rates(points: np.ndarray) -> np.ndarray:
        gains, losses = (side[pair] for side in rhs.gains_and_losses(states(points, rests[0][:, :1])))
        return np.where(np.abs(gains - losses) <= 1e-13 * (gains + losses), 0, gains - losses)

    return rates


def _nullclines(grid: tuple[np.ndarray, np.ndarray], rate: np.ndarray) -> list[np.ndarray]:
    """Where a rate changes sign, and the axes along which it is zero."""
    from contourpy import contour_generator

    xs, ys = grid
    curves, inner = [], rate.copy()
    for edge, line in ((np.s_[0, :], np.column_stack([xs, 0 * xs])), (np.s_[:, 0], np.column_stack([0 * ys, ys]))):
        if not np.nan_to_num(rate[edge]).any():
            curves.append(line[np.isfinite(rate[edge])])
            inner[edge] = np.nan
    lines = contour_generator(xs, ys, np.ma.masked_invalid(inner)).lines(0)
    return [*map(np.asarray, lines), *curves]
