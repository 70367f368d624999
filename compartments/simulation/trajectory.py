"""One run of a model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartments.display.document import Displayable, Document, Paragraph, Table
from compartments.display.plots.trajectories import Curve, plot_time_series
from compartments.errors import ModelError, SimulationError
from compartments.simulation.measures import spells
from compartments.simulation.outputs import output_of, several
from compartments.simulation.panels import arrange, curve_label, default_outputs, is_incidence
from compartments.simulation.settings import checked_rtol, output_times, require_memory
from compartments.simulation.solvers.numpy_program import numpy_program
from compartments.simulation.solvers.selection import DENSE_SOLVERS, supporting
from compartments.simulation.solvers.solution import Solution, measure
from compartments.structure.argument_types import Quantities, Times
from compartments.structure.lazy_imports import mpl, pd
from compartments.structure.quantities import Extreme, Output
from compartments.structure.system import System

DEFAULT_RTOL = 1e-10
_MAX_PRINTED_ROWS = 30
_PLOTTED_TIMES = 800


def simulate(system: System, times: Times, *, start: float = 0, rtol: float | None = None) -> Trajectory:
    """One run, by the first solver that supports the model. `Model.simulate` describes the arguments."""
    solver = supporting(system, DENSE_SOLVERS)[0]
    grid, rtol = output_times(times, start), checked_rtol(rtol, DEFAULT_RTOL)
    system.require_start(start)
    size = len(system.structure.compartments)
    require_memory(size * len(grid), f"{size:,} compartments at {len(grid):,} times", "Ask for fewer times.")
    functions = numpy_program(system.structure)
    system.require_values("Simulating", given=functions.unset)
    values = np.array([system.values.get(name, np.nan) for name in functions.program.names])
    try:
        solution = solver.integrate(system, values, frozenset(), float(start), float(grid[-1]), rtol)
    except SimulationError as error:
        raise SimulationError(f"Model {system.name!r} could not be simulated. {error}") from None
    grid.flags.writeable = False
    return Trajectory(grid, system, solution)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Displayable):
    """One run of a model, as `Model.simulate` gives it.

    It keeps the whole solution, so any quantity can be read from it afterwards, as ``run[quantity]``.

    Attributes
    ----------
    times : numpy.ndarray
        The times at which the run is reported.

    Examples
    --------
    >>> from compartments import Peak, load
    >>> run = load("sir").simulate(100)
    >>> run["I"].shape
    (101,)
    >>> round(run[Peak("I")])
    301
    """

    times: np.ndarray
    _system: System
    _solution: Solution

    __iter__ = None  # or Python would ask for run[0], run[1] and so on, each of which is a constant quantity

    def __getitem__(self, quantity: Quantities) -> pd.Series | pd.DataFrame | float:
        """Read a quantity from the run.

        Parameters
        ----------
        quantity : Quantity or a list of them
            A compartment, a population, a formula such as ``"I/N"``, an `Incidence`, a `Cumulative`, a `Peak` or a
            `PeakTime`. ``"R0"`` or a reproduction number gives the effective number at each time.

        Returns
        -------
        pandas.Series, float or pandas.DataFrame
            A Series by time, a number for a peak or its time, or a table for a list.
        """
        if isinstance(quantity, list | tuple):
            return self.to_frame(quantity)
        output = output_of(self._system, quantity)
        found = self._measure(output, self.times)
        return float(found) if isinstance(output, Extreme) else pd.Series(found, self._index(), name=output.label)

    @property
    def measures(self) -> pd.DataFrame:
        """A row for each spell of a `Triggered` measure: its `parameter`, and when it `began` and `ended`.

        The end is NaN for a measure that is still in force when the run ends.
        """
        return pd.DataFrame(self._spells(), columns=["parameter", "began", "ended"])

    def _spells(self) -> list[tuple[str, float, float]]:
        return spells(self._system.structure, self._solution.stops, self._solution.stop_modes)

    def _measure(self, output: Output, times: np.ndarray) -> np.ndarray:
        return measure(self._system, self._solution, output, times)

    def _index(self) -> pd.Index:
        return pd.Index(self.times, name="time")

    def _states(self) -> np.ndarray:
        """Compartments by times."""
        return np.maximum(self._solution.states(self.times, self._solution.piece_at(self.times)), 0)

    def to_frame(self, quantities: Quantities | None = None) -> pd.DataFrame:
        """Put the run in a table.

        Parameters
        ----------
        quantities : Quantity or a list of them, optional
            The columns, none of which may be a peak. The default is the compartments.

        Returns
        -------
        pandas.DataFrame
            A row for each time, and a column for each quantity.
        """
        if quantities is None:
            names = [compartment.name for compartment in self._system.structure.compartments]
            return pd.DataFrame(self._states().T, self._index(), names)
        outputs = [output_of(self._system, quantity) for quantity in several(quantities)]
        for output in outputs:
            if isinstance(output, Extreme):
                raise ModelError(f"{output.label} is one number, not a column. Ask for it alone: run[{output.label}].")
        return pd.DataFrame({output.label: self._measure(output, self.times) for output in outputs}, self._index())

    def plot(
        self, *quantities: Quantities, ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | None = None, log: bool = False
    ) -> mpl.axes.Axes | np.ndarray:
        """Draw the run. Curves come from the whole solution, so they are smooth however few times were asked for.

        Parameters
        ----------
        *quantities : Quantity
            What to draw. A peak is a dot on its curve. The default is the compartments, a panel to a population.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw: one for everything, or one for each panel. The default is a new figure.
        log : bool, default False
            Whether the vertical axis is logarithmic.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes, or an array of them if there are several panels.
        """
        system = self._system
        asked = [output_of(system, quantity) for given in quantities for quantity in several(given)]
        peaks = {output.of.label: output for output in asked if isinstance(output, Extreme)}
        lines = [output.of if isinstance(output, Extreme) else output for output in asked] or default_outputs(system)
        outputs = {output.label: output for output in lines}
        curves = {label: self._curve(output, peaks.get(label)) for label, output in outputs.items()}
        contents = arrange(system, list(outputs.values()), curves, ax, log=log, by_population=not asked)
        return plot_time_series(contents, system.time_unit, ax, log=log)

    def _curve(self, output: Output, peak: Extreme | None) -> Curve:
        times = self.times if is_incidence(output) else self._fine_times()
        values = self._measure(output, times)
        if is_incidence(output) and len(times) > 1 and times[0] == self._solution.edges[0] and values[0] == 0:
            times, values = times[1:], values[1:]  # the incidence at the start is over no time at all
        if peak is None:
            return Curve(curve_label(output), times, values)
        when, height = (float(self._measure(replace(peak, gives_time=timed), self.times)) for timed in (True, False))
        return Curve(curve_label(output), times, values, peak=(when, height))

    def _fine_times(self) -> np.ndarray:
        """Evenly spaced times, and those on both sides of each jump."""
        solution, last = self._solution, self.times[-1]
        first = self.times[0] if len(self.times) > 1 else solution.edges[0]
        stops = solution.stops[(solution.stops > first) & (solution.stops <= last)]
        just_before = np.maximum(stops - 10 * solution.instant, first)
        return np.unique(np.concatenate([np.linspace(first, last, _PLOTTED_TIMES), stops, just_before]))

    def document(self) -> Document:
        """Summarise the run.

        Returns
        -------
        Document
            Each compartment's first, last and greatest value at the reported times, and the spells of any measures.
        """
        system, times, states = self._system, self.times, self._states()
        rows = [
            (compartment.name, *(f"{x:.6g}" for x in (row[0], row[-1], row.max(), times[row.argmax()])))
            for compartment, row in zip(system.structure.compartments[:_MAX_PRINTED_ROWS], states, strict=False)
        ]
        span = f"from {system.time_unit} {times[0]:g} to {times[-1]:g}"
        left_out = len(states) - len(rows)
        return Document(
            Paragraph(f"Run of {system.name!r} at {len(times):,} times, {span}"),
            Table(rows, header=("", "first", "last", "greatest", "at time")),
            Paragraph(f"and {left_out:,} more compartments", indent=2) if left_out else None,
            self._measures_document() if system.structure.triggers else None,
        )

    def _measures_document(self) -> list[Paragraph | Table]:
        found = self._spells()
        if not found:
            return [Paragraph("No measure was triggered.")]
        rows = [
            (name, f"{began:.6g}", "not yet" if np.isnan(ended) else f"{ended:.6g}")
            for name, began, ended in found[:_MAX_PRINTED_ROWS]
        ]
        more = [Paragraph(f"and {len(found) - len(rows):,} more, in .measures", indent=2)] if found[len(rows) :] else []
        return [Table(rows, header=("measure on", "began", "ended")), *more]
