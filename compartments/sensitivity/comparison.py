"""Scenarios that have been run: their table and their curves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import IO

import numpy as np
import pandas as pd

from compartments.analysis.cost_effectiveness import CostEffectiveness
from compartments.display.document import DataTable, Displayable, Document, Heading, Note
from compartments.display.formulas import number
from compartments.display.plots.scenarios import draw_scenarios
from compartments.display.plots.sensitivity import quantity_label
from compartments.display.plots.style import panels, returned
from compartments.display.tables import write_csv
from compartments.errors import AnalysisError, CompartmentsError, ModelError, UnknownNameError, listed, suggest
from compartments.model import system_of
from compartments.sensitivity.diagnostics import Notes
from compartments.sensitivity.outputs import label_over_time
from compartments.sensitivity.scenario import Scenario, naming_scenario, peak_quantity
from compartments.sensitivity.spending import Spending, weigh_scenarios
from compartments.simulation.ensemble import Ensemble
from compartments.simulation.settings import output_times
from compartments.simulation.trajectory import Trajectory
from compartments.structure.argument_types import FilePath, Quantities, Quantity, Times
from compartments.structure.features import Feature
from compartments.structure.lazy_imports import mpl
from compartments.structure.quantities import Count, Extreme, Output, Reproduction, resolve_quantity
from compartments.structure.totals import Cases, case_count

_CURVE_POINTS = 400  # enough for a smooth line
_MIN_SURVIVING = 0.9  # the share of a posterior's draws that must run
_QUANTILES = (0.025, 0.5, 0.975)
_SUFFIXES = ("_low", "_high")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayable):
    """Scenarios beside their baseline: the result of `Scenarios.simulate`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each scenario: its cases, the cases averted, the peak and its time, and R0. With a posterior each
        figure is a median, and columns that end in `_low` and `_high` hold its 95% credible interval.
    notes : tuple of str
        What was counted, assumed or left out.
    failed : pandas.DataFrame
        The draws that failed, each with its scenario and the reason.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    failed: pd.DataFrame
    _scenarios: Mapping[str, Scenario]
    _times: np.ndarray
    _start: float
    _cases: Cases | None
    _draws: pd.DataFrame | None
    _trajectories: Mapping[str, Trajectory] = field(default_factory=dict)  # empty with a posterior

    def __getitem__(self, name: str) -> Trajectory | Ensemble:
        """One scenario's run.

        Parameters
        ----------
        name : str
            The scenario's name.

        Returns
        -------
        Trajectory or Ensemble
            Its trajectory, or with a posterior its ensemble.
        """
        if name not in self._scenarios:
            raise UnknownNameError(f"There is no scenario called {name!r}. {suggest(name, self._scenarios)}")
        if self._draws is None:
            return self._trajectories[name]
        scenario = self._scenarios[name]
        values = pd.DataFrame(scenario.values(self._draws), index=self._draws.index)
        return scenario.model.simulate_many(values, self._times, start=self._start)

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def to_frame(self, quantity: Quantity | None = None) -> pd.DataFrame:
        """A quantity over time in every scenario.

        Parameters
        ----------
        quantity : quantity, optional
            What to follow. The default is the cases so far.

        Returns
        -------
        pandas.DataFrame
            A row for each time and a column for each scenario. With a posterior it holds medians.
        """
        curves = self._curves(quantity, self._times)[1]
        frame = pd.DataFrame({name: curve[len(curve) // 2] for name, curve in curves.items()}, index=self._times)
        return frame.rename_axis(index="time", columns="scenario")

    def plot(
        self,
        quantity: Quantities | None = None,
        *,
        ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None,
    ) -> mpl.axes.Axes | np.ndarray:
        """Draw a line for each scenario, with a 95% band if there is a posterior.

        Parameters
        ----------
        quantity : quantity or list of quantities, optional
            What to draw, a panel for each. The default is the cases so far.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel. The default is a new figure.

        Returns
        -------
        Axes or array of Axes
            The panels.
        """
        quantities = quantity if isinstance(quantity, list | tuple) and quantity else [quantity]
        grids = [self._smooth_times(each) for each in quantities]
        found = [self._curves(each, times) for each, times in zip(quantities, grids, strict=True)]
        axes = panels(len(found), ax, columns=1, size=(7.2, 2.8))
        for axis, times, (label, curves) in zip(axes, grids, found, strict=True):
            draw_scenarios(axis, times, curves, quantity_label(label), self._unit)
        return returned(axes)

    def cost_effectiveness(
        self, spending: Spending | Mapping[str, Spending], *, values: Mapping[str, float] | None = None
    ) -> CostEffectiveness:
        """Weigh what each scenario spends against the cases that it averts.

        Parameters
        ----------
        spending : formula, or mapping from scenarios' names
            A formula is the money spent per unit of time, in every scenario. By name, each may have its own: a
            formula, a number for a sum spent once, a price for each of a count as in ``{Cumulative("doses"): 4}``, or a
            list of those. The baseline spends nothing unless it is named.
        values : mapping of str to float, optional
            Numbers for prices in the formulas that the models lack.

        Returns
        -------
        CostEffectiveness
            The ratios, both kinds of dominance and the plane, with intervals if there is a posterior.

        Examples
        --------
        >>> from compartments import Scenarios, load
        >>> comparison = Scenarios(load("sir"), {"masks": {"beta": "0.5 * beta"}}).simulate(365)
        >>> round(comparison.cost_effectiveness({"masks": 5000}).table.loc["masks", "acer"])
        14
        """
        span = self._start, self._times[-1]
        return weigh_scenarios(self._scenarios, self._draws, span, self._cases, spending, values or {})

    def to_csv(self, path: FilePath | IO[str] | None = None) -> str | None:
        """Write the table as CSV, which a spreadsheet opens.

        Parameters
        ----------
        path : str, path or open file, optional
            Where to write it.

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        return write_csv(self.table, path)

    @property
    def _unit(self) -> str:
        return next(iter(self._scenarios.values())).model.time_unit

    def document(self) -> Document:
        title = f"Scenarios from {self._unit} {self._start:g} to {self._times[-1]:g}"
        if self._draws is None:
            table = DataTable(self.table.map(_format), exported=self.table)
        else:
            title += f": medians and 95% intervals of {len(self._draws):,} paired draws"
            table = DataTable(self._scenarios_across(), exported=self._intervals_below())
        return Document(Heading(title), table, (Note(note, wrap="hyphens") for note in self.notes))

    def _scenarios_across(self) -> pd.DataFrame:
        """The table for a screen. Intervals are wide, so the scenarios go across and each figure takes two rows."""
        rows = {}
        for column in (column for column in self.table if not column.endswith(_SUFFIXES)):
            low, high = (self.table[column + end].map(_format) for end in _SUFFIXES)
            rows[column, "median"] = self.table[column].map(_format)
            rows[column, "95%"] = (low + " to " + high).where(low != high, "")
        return pd.DataFrame(rows).T.rename_axis(columns=None)

    def _intervals_below(self) -> pd.DataFrame:
        """The table for a paper, in which each scenario has its intervals in a second row."""
        columns = [column for column in self.table if not column.endswith(_SUFFIXES)]
        rows, names = [], []
        for name, row in self.table.iterrows():
            ends = [tuple(row[column + end] for end in _SUFFIXES) for column in columns]
            rows += [row[columns].tolist(), [pair if pair[0] < pair[1] else "" for pair in ends]]
            names += [name, ""]
        return pd.DataFrame(rows, pd.Index(names, name="scenario"), columns, dtype=object)

    def _smooth_times(self, quantity: Quantity | None) -> np.ndarray:
        """Times close enough for a line not to cut off a peak. An incidence depends on its times, so it keeps them."""
        if quantity is not None:
            name, scenario = next(iter(self._scenarios.items()))
            with naming_scenario(name):
                output = resolve_quantity(system_of(scenario.model), quantity)
            if isinstance(output, Reproduction) or (isinstance(output, Count) and not output.cumulative):
                return self._times
        if len(self._times) >= _CURVE_POINTS // 4:
            return self._times
        return np.union1d(self._times, np.linspace(self._times[0], self._times[-1], _CURVE_POINTS))

    def _curves(self, quantity: Quantity | None, times: np.ndarray) -> tuple[str, dict[str, np.ndarray]]:
        curves, label = {}, ""
        for name, scenario in self._scenarios.items():
            system = system_of(scenario.model)
            with naming_scenario(name):
                output = case_count(system, self._cases) if quantity is None else resolve_quantity(system, quantity)
            if output is None:
                raise ModelError('The model has no infections to count. Name a quantity, such as .plot("S").')
            if isinstance(output, Extreme):
                raise ModelError(
                    f"{output.label} is one number for each scenario, not a curve. Ask for {output.of.label}, "
                    "or pass peak= to simulate and read .table."
                )
            label = label or label_over_time(output)
            if self._draws is None:
                curves[name] = np.asarray(replace(self._trajectories[name], times=times)[output], dtype=float)[None]
            else:
                (values,), _ = scenario.solve([output], self._draws, times, self._start)
                curves[name] = np.quantile(values, _QUANTILES, axis=0)
        return label, curves


def compare(
    scenarios: Mapping[str, Scenario],
    draws: pd.DataFrame | None,
    times: Times,
    start: float,
    remarks: Sequence[str],
    *,
    cases: Cases | None,
    peak: Quantity | None,
    r0: Reproduction | None,
    progress: bool | None,
    executor: Executor | None,
) -> Comparison:
    """Run each scenario, the first of which is the baseline, and table them."""
    if r0 is not None and not isinstance(r0, Reproduction):
        raise ModelError(f"r0= must be a reproduction number, such as model.r0(at=...), not {r0!r}.")
    grid, notes = output_times(times, start), Notes()
    figures: dict[str, dict[str, np.ndarray]] = {}
    runs, failures, definitions = {}, [], {}
    for name, scenario in scenarios.items():
        with naming_scenario(name):
            outputs = _tabled_outputs(scenario, cases, peak)
            if draws is None:
                runs[name] = scenario.model.simulate(grid, start=start)
                found = [np.asarray(runs[name][output], dtype=float)[None] for output in outputs.values()]
            else:
                found, failed = scenario.solve(list(outputs.values()), draws, grid, start, progress, executor)
                failures += [(row, name, reason) for row, reason in failed.items()]
        figures[name] = {key: v[:, -1] if v.ndim == 2 else v for key, v in zip(outputs, found, strict=True)}
        definitions[name] = _definitions(outputs)
    first = next(iter(scenarios))
    differing = [f"In {name!r}: {text}" for name, text in definitions.items() if text != definitions[first]]
    notes += [definitions[first], *differing, *remarks]
    lost = pd.DataFrame(failures, columns=["draw", "scenario", "reason"]).set_index("draw")
    if draws is not None and failures:
        kept = _surviving_draws(len(draws), lost, notes)
        lost = draws.iloc[lost.index].assign(**{c: lost[c].to_numpy() for c in lost})
        draws = draws[kept]
        figures = {name: {key: values[kept] for key, values in row.items()} for name, row in figures.items()}
    for row in figures.values():
        _add_averted(row, figures[first])
    end = grid[-1] - 1e-6 * (grid[-1] - start)
    if late := [name for name, row in figures.items() if np.median(row.get("peak_time", start)) > end]:
        notes.append(f"The greatest value comes at the very end in {listed(map(repr, late))}: the peak may be later.")
    _add_r0(figures, scenarios, draws, r0, (start, grid[-1]), notes)
    table = pd.DataFrame({name: _summarise(row, draws is not None) for name, row in figures.items()}).T
    order = ("cases", "averted", "averted_percent", "peak", "peak_time", "R0", "R0_end")
    columns = [key + suffix for key in order for suffix in ("", *_SUFFIXES) if key + suffix in table]
    table = table[columns].rename_axis("scenario")
    return Comparison(table, tuple(filter(None, notes)), lost, scenarios, grid, start, cases, draws, runs)


def _tabled_outputs(scenario: Scenario, cases: Cases | None, peak: Quantity | None) -> dict[str, Output]:
    system = system_of(scenario.model)
    system.require_support(
        "A comparison of scenarios",
        Feature.TIME_VARYING_RATES,
        Feature.PULSES,
        Feature.TRIGGERS,
        Feature.FIXED_STAYS,
        Feature.FRACTIONAL_ORDER,
    )
    counted = case_count(system, cases)
    outputs = {} if counted is None else {"cases": counted}
    if (curve := peak_quantity(system, peak, counted)) is not None:
        outputs |= {"peak": Extreme(curve, False, curve.label), "peak_time": Extreme(curve, True, curve.label)}
    return outputs


def _definitions(outputs: Mapping[str, Output]) -> str:
    sentences = {"cases": "Cases are {}.", "peak": "The peak is of {}."}
    return " ".join(sentence.format(outputs[key].label) for key, sentence in sentences.items() if key in outputs)


def _surviving_draws(count: int, lost: pd.DataFrame, notes: Notes) -> np.ndarray:
    kept = ~np.isin(np.arange(count), lost.index)
    name, reason = lost.iloc[0]
    message = f"{(~kept).sum():,} of {count:,} draws failed. "
    message += f"In the first, in {name!r}, the reason was: {reason.rstrip('.')}."
    if kept.mean() < _MIN_SURVIVING:
        raise AnalysisError(
            f"{message} The rest would not stand for the posterior. Change the scenario so that it works."
        )
    notes.warn(f"{message} They are left out of every scenario, to keep the pairs. .failed lists them.")
    return kept


def _add_averted(row: dict[str, np.ndarray], baseline: Mapping[str, np.ndarray]) -> None:
    if "cases" in row and "cases" in baseline:
        row["averted"] = baseline["cases"] - row["cases"]
        if (baseline["cases"] > 0).all():
            row["averted_percent"] = 100 * row["averted"] / baseline["cases"]


def _add_r0(
    figures: Mapping[str, dict[str, np.ndarray]],
    scenarios: Mapping[str, Scenario],
    draws: pd.DataFrame | None,
    kind: Reproduction | None,
    span: tuple[float, float],
    notes: Notes,
) -> None:
    moments = {"R0": span[0]}
    if any(scenario.has_switches for scenario in scenarios.values()):
        moments["R0_end"] = span[1]
        notes.append("R0 is at the values in force at the start, and R0_end at those in force at the end.")
    if kind is not None and kind.label != "R0":
        notes.append(f"In place of R0 the table has {kind.label}.")
    if pulsed := [name for name, scenario in scenarios.items() if system_of(scenario.model).structure.pulses]:
        notes.append(f"R0 takes no account of the pulses in {listed(map(repr, pulsed))}.")
    if reacting := [name for name, scenario in scenarios.items() if system_of(scenario.model).structure.triggers]:
        notes.append(f"R0 takes no account of the triggered measures in {listed(map(repr, reacting))}.")
    refused: dict[str, dict[str, None]] = {}
    for name, scenario in scenarios.items():
        for key, moment in moments.items():
            try:
                same = key != "R0" and not scenario.has_switches
                values = figures[name]["R0"] if same else scenario.reproduction_number(kind, draws, moment)
                reason = "It has no value for some of the draws."
            except CompartmentsError as error:
                values, reason = np.array([np.nan]), str(error)
            figures[name][key] = values
            if np.isnan(values).any() and not same:
                refused.setdefault(reason, {})[repr(name)] = None
    notes += [f"R0 is missing for {listed(names)}. {reason}" for reason, names in refused.items()]


def _summarise(row: Mapping[str, np.ndarray], intervals: bool) -> dict[str, float]:
    if not intervals:
        return {key: float(values[0]) for key, values in row.items()}
    ends = (_SUFFIXES[0], "", _SUFFIXES[1])
    return {
        key + end: q
        for key, values in row.items()
        for end, q in zip(ends, np.quantile(values, _QUANTILES), strict=True)
    }


def _format(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else number(value)
