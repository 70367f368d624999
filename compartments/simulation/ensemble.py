"""Many runs of one model: with different values, or by chance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np

from compartments.display.document import Displayable, Document, Paragraph, Table
from compartments.display.plots.trajectories import Curve, plot_histograms, plot_time_series
from compartments.errors import ModelError, SimulationError, UnknownNameError, listed, suggest, warn
from compartments.simulation.outputs import compartment_levels, key_of, output_of, several
from compartments.simulation.panels import arrange, curve_label, default_outputs, is_incidence
from compartments.structure.argument_types import Quantities, Quantity, SymbolOrName
from compartments.structure.lazy_imports import mpl, pd
from compartments.structure.old_names import find_input
from compartments.structure.quantities import Extreme, Output
from compartments.structure.system import System

_MAX_PRINTED_ROWS = 30


def describe_failures(failed: Mapping[int, str], total: int) -> str:
    """A sentence on how many runs failed, with the commonest kind of reason."""
    kinds = {row: "".join(letter for letter in reason if letter.isalpha()) for row, reason in failed.items()}
    commonest = Counter(kinds.values()).most_common(1)[0][0]
    row = next(row for row, kind in kinds.items() if kind == commonest)
    return f"{len(failed):,} of {total:,} runs failed. Run {row}: {failed[row]}"


class Ensemble(Displayable):
    """Many runs of a model, as `Model.simulate_many` and `Model.simulate_stochastic` give them.

    ``runs[quantity]`` reads a quantity from every run, and ``len(runs)`` counts them.

    Attributes
    ----------
    times : numpy.ndarray
        The times at which the runs are reported.
    failed : dict of int to str
        The position of each run that failed, with the reason. Such a run is NaN.
    values : pandas.DataFrame or None
        The table that gave each run its values, or None if the runs differ by chance alone.

    Examples
    --------
    >>> from compartments import Peak, load
    >>> runs = load("sir").simulate_many({"beta": [0.2, 0.3]}, 200, outputs=["I", Peak("I")])
    >>> runs["I"].shape
    (2, 201)
    >>> runs[Peak("I")].round().tolist()
    [154.0, 301.0]
    """

    __iter__ = None  # or Python would ask for runs[0], runs[1] and so on, each of which is a constant quantity

    def __init__(
        self,
        system: System,
        times: np.ndarray,
        kept: Sequence[tuple[Output, np.ndarray]],
        failed: Mapping[int, str],
        *,
        values: pd.DataFrame | None = None,
        more: Callable[[Output], np.ndarray] | None = None,
        gradients: tuple[Sequence[str], Sequence[np.ndarray]] | None = None,
    ) -> None:
        """`more` works out an output that was not kept, and must pickle. `gradients` holds names and arrays."""
        self.times, self.failed, self.values = times, dict(failed), values
        self._system, self._more, self._gradients = system, more, gradients
        self._outputs = [output for output, _ in kept]
        self._arrays: dict[Hashable, np.ndarray] = {key_of(output): array for output, array in kept}

    def __len__(self) -> int:
        return len(next(iter(self._arrays.values())))

    def __getitem__(self, quantity: Quantity) -> np.ndarray:
        """Read a quantity from every run.

        Parameters
        ----------
        quantity : Quantity
            One of `outputs=`. If that was not given, it may be any quantity, which is then worked out and kept.

        Returns
        -------
        numpy.ndarray
            Runs by times, or one number for each run for a peak or its time.
        """
        return self._array(self._output(quantity))

    def _output(self, quantity: Quantity) -> Output:
        given = [] if self.values is None else [find_input(self._system, key).name for key in self.values.columns]
        labelled = [output for output in self._outputs if isinstance(quantity, str) and output.label == quantity]
        return labelled[0] if labelled else output_of(self._system, quantity, given)

    def _array(self, output: Output) -> np.ndarray:
        key = key_of(output)
        if key not in self._arrays:
            if self._more is None:
                raise UnknownNameError(
                    f"These runs did not keep {output.label}, only {listed(o.label for o in self._outputs)}. "
                    "Add it to outputs=."
                )
            self._arrays[key] = self._more(output)
        return self._arrays[key]

    def _finished(self, output: Output) -> np.ndarray:
        """An output in the runs that have it."""
        array = self._array(output)
        good = ~np.isnan(array.reshape(len(array), -1)).any(axis=1)
        if not good.any():
            reason = describe_failures(self.failed, len(self)) if self.failed else ""
            raise SimulationError(f"No run has a value for {output.label}. {reason}".strip())
        return array if good.all() else array[good]

    def _warn_of_failures(self) -> None:
        if 0 < len(self.failed) < len(self):
            warn(
                f"{len(self.failed):,} of {len(self):,} runs failed and are left out, which may bias this. See .failed."
            )

    def gradient(self, quantity: Quantity, with_respect_to: SymbolOrName) -> np.ndarray:
        """Read a derivative from runs that were made with `gradients=`.

        Parameters
        ----------
        quantity : Quantity
            One of the outputs that were kept.
        with_respect_to : str, Parameter or Compartment
            One of `gradients=`. A compartment stands for its initial value.

        Returns
        -------
        numpy.ndarray
            The derivative, in the shape of ``runs[quantity]``.
        """
        if self._gradients is None:
            raise ModelError("These runs have no gradients. Ask for them: simulate_many(..., gradients=True).")
        names, arrays = self._gradients
        output, name = self._output(quantity), find_input(self._system, with_respect_to).name
        keys = [key_of(kept) for kept in self._outputs]
        if name not in names:
            raise UnknownNameError(f"{name} was not among gradients=. Add it there. {suggest(name, names)}")
        if key_of(output) not in keys:
            raise UnknownNameError(f"These runs did not keep the gradient of {output.label}. Add it to outputs=.")
        return arrays[keys.index(key_of(output))][..., list(names).index(name)]

    def quantiles(
        self, quantity: Quantities | None = None, q: float | Iterable[float] = (0.025, 0.5, 0.975)
    ) -> pd.DataFrame | pd.Series:
        """Summarise the runs by quantiles. Runs that failed are left out, with a warning.

        Parameters
        ----------
        quantity : Quantity or a list of them, optional
            What to summarise. The default is the outputs that were kept.
        q : float or a list of floats, default (0.025, 0.5, 0.975)
            The quantiles, from 0 to 1.

        Returns
        -------
        pandas.DataFrame or pandas.Series
            A table of times by `q`, or a Series by `q` for a peak. Several quantities stand side by side.
        """
        if quantity is not None and all(isinstance(entry, int | float) for entry in several(quantity)):
            quantity, q = None, quantity  # type: ignore[assignment]  # as in runs.quantiles([0.1, 0.9])
        levels = several(q)
        if not levels or not all(isinstance(level, int | float | np.number) and 0 <= level <= 1 for level in levels):
            raise ModelError(f"q must hold numbers from 0 to 1, such as (0.025, 0.5, 0.975), not {q!r}.")
        outputs = self._chosen([] if quantity is None else several(quantity))
        self._warn_of_failures()
        columns, index = pd.Index(levels, name="quantile"), pd.Index(self.times, name="time")
        found = {}
        for output in outputs:
            numbers = np.quantile(self._finished(output), levels, axis=0).T
            peak = isinstance(output, Extreme)
            found[output.label] = (
                pd.Series(numbers, columns, name=output.label) if peak else pd.DataFrame(numbers, index, columns)
            )
        return next(iter(found.values())) if len(found) == 1 else pd.concat(found, axis=1)

    def _chosen(self, quantities: list[Quantity]) -> list[Output]:
        """These quantities, or else the kept ones: those over time if there are any, and otherwise the peaks."""
        outputs = [self._output(quantity) for quantity in quantities] or self._outputs
        over_time: list[Output] = [output for output in outputs if not isinstance(output, Extreme)]
        if quantities and 0 < len(over_time) < len(outputs):
            raise ModelError("A peak is one number for each run, so it cannot go with quantities over time. Ask twice.")
        return over_time or outputs

    def to_frame(self, quantities: Quantities | None = None) -> pd.DataFrame:
        """Put the runs in one long table.

        Parameters
        ----------
        quantities : Quantity or a list of them, optional
            The columns: all over time, or all peaks. The default is the outputs that were kept.

        Returns
        -------
        pandas.DataFrame
            A row for each run and time, or for each run if the quantities are peaks.
        """
        outputs = self._chosen([] if quantities is None else several(quantities))
        index = pd.RangeIndex(len(self), name="run")
        if not isinstance(outputs[0], Extreme):
            index = pd.MultiIndex.from_product([index, self.times], names=["run", "time"])
        return pd.DataFrame({output.label: self._array(output).ravel() for output in outputs}, index)

    def plot(
        self, *quantities: Quantities, ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | None = None, log: bool = False
    ) -> mpl.axes.Axes | np.ndarray:
        """Draw the median with the central 50% and 95% of the runs, or a histogram for a peak.

        Parameters
        ----------
        *quantities : Quantity
            What to draw: all over time, or all peaks. The default is the outputs that were kept.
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
        outputs = self._chosen([quantity for given in quantities for quantity in several(given)])
        self._warn_of_failures()
        if isinstance(outputs[0], Extreme):
            return plot_histograms([(o.label, self._finished(o)) for o in outputs], len(self), ax, log=log)
        by_population = not quantities and outputs == compartment_levels(system)
        if by_population and self._more is not None:
            outputs = default_outputs(system)
        curves = {output.label: self._curve(output) for output in outputs}
        contents = arrange(system, outputs, curves, ax, log=log, by_population=by_population)
        note = f"Median, with the central 50% and 95% of {len(self) - len(self.failed):,} runs" if len(self) > 1 else ""
        return plot_time_series(contents, system.time_unit, ax, log=log, note=note)

    def _curve(self, output: Output) -> Curve:
        times, levels = self.times, np.quantile(self._finished(output), (0.025, 0.25, 0.5, 0.75, 0.975), axis=0)
        if is_incidence(output) and len(times) > 1 and not levels[:, 0].any():
            times, levels = times[1:], levels[:, 1:]  # the incidence at the start is over no time at all
        lowest, lower, median, upper, highest = levels
        return Curve(curve_label(output), times, median, bands=[(lowest, highest), (lower, upper)])

    def document(self) -> Document:
        """Summarise the runs.

        Returns
        -------
        Document
            The median and the central 95% of each output at the last time, and how many runs failed.
        """
        system, times, rows = self._system, self.times, []
        shown = self._outputs[:_MAX_PRINTED_ROWS] if len(self.failed) < len(self) else []
        for output in shown:
            label, array = output.label, self._array(output)
            if not isinstance(output, Extreme):
                label, array = f"{label} at {times[-1]:g}", array[:, -1]
            rows.append((label, *(f"{x:.6g}" for x in np.nanquantile(array, (0.025, 0.5, 0.975)))))
        count = "1 run" if len(self) == 1 else f"{len(self):,} runs"
        span = f"from {system.time_unit} {times[0]:g} to {times[-1]:g}"
        left_out = len(self._outputs) - _MAX_PRINTED_ROWS
        return Document(
            Paragraph(f"{count} of {system.name!r} at {len(times):,} times, {span}"),
            Table(rows, header=("", "2.5%", "median", "97.5%")),
            Paragraph(f"and {left_out:,} more", indent=2) if left_out > 0 else None,
            Paragraph(describe_failures(self.failed, len(self))) if self.failed else None,
        )
