"""Scenarios that have been run: their table and their curves."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from compartments.display.formulas import number
from compartments.display.plots.scenarios import draw_scenarios
from compartments.display.plots.sensitivity import quantity_label
from compartments.display.plots.style import panels, returned
from compartments.display.tables import Tabular, latex_table
from compartments.errors import AnalysisError, CompartmentsError, ModelError, UnknownNameError, listed, suggest
from compartments.model import system_of
from compartments.sensitivity.counting import cases_of, peak_of
from compartments.sensitivity.guards import Notes
from compartments.sensitivity.outputs import read_quantity
from compartments.sensitivity.variants import Variant
from compartments.structure.quantities import Count, Extreme, Output, Reproduction

_CURVE_POINTS = 400
_BAND = (0.025, 0.5, 0.975)
_ENDS = ("_low", "_high")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """Scenarios beside their baseline. With a posterior, each figure is a median with its 95% credible interval."""

    table: pd.DataFrame
    notes: tuple[str, ...]
    failed: pd.DataFrame  # the draws that failed, each with its scenario and the reason
    _variants: Mapping[str, Variant]
    _times: np.ndarray
    _start: float
    _cases: Any
    _draws: pd.DataFrame | None
    _runs: Mapping[str, Any] = field(default_factory=dict)  # the trajectories, if there is no posterior

    def __getitem__(self, name: str) -> Any:
        """A scenario's trajectory, or with a posterior its ensemble."""
        if name not in self._variants:
            raise UnknownNameError(f"There is no scenario called {name!r}. {suggest(name, self._variants)}")
        if self._draws is None:
            return self._runs[name]
        variant = self._variants[name]
        values = pd.DataFrame(variant.values(self._draws), index=self._draws.index)
        return variant.model.simulate_many(values, self._times, start=self._start)

    def __iter__(self) -> Iterator[str]:
        return iter(self._variants)

    def to_frame(self, quantity: Any = None) -> pd.DataFrame:
        """A quantity over time, a column for each scenario: the cases by default, the median with a posterior."""
        curves = self._curves(quantity, self._times)[1]
        frame = pd.DataFrame({name: curve[len(curve) // 2] for name, curve in curves.items()}, index=self._times)
        return frame.rename_axis(index="time", columns="scenario")

    def plot(self, quantity: Any = None, *, ax: Any = None) -> Any:
        """A line for each scenario, and a panel for each quantity in a list. The default is the cases so far."""
        quantities = quantity if isinstance(quantity, list | tuple) and quantity else [quantity]
        grids = [self._smooth_times(each) for each in quantities]
        found = [self._curves(each, times) for each, times in zip(quantities, grids, strict=True)]
        axes = panels(len(found), ax, columns=1, size=(7.2, 2.8))
        for axis, times, (label, curves) in zip(axes, grids, found, strict=True):
            draw_scenarios(axis, times, curves, quantity_label(label), self._unit)
        return returned(axes)

    def latex(self) -> str:
        """The table as a LaTeX tabular. With a posterior, each scenario has its intervals in a second row."""
        if self._draws is None:
            return super().latex()
        columns = [column for column in self.table if not column.endswith(_ENDS)]
        rows, names = [], []
        for name, row in self.table.iterrows():
            ends = [tuple(row[column + end] for end in _ENDS) for column in columns]
            rows += [row[columns].tolist(), [pair if pair[0] < pair[1] else "" for pair in ends]]
            names += [name, ""]
        headings = [column.replace("_", " ") for column in columns]
        return latex_table(pd.DataFrame(rows, pd.Index(names, name="scenario"), headings, dtype=object))

    @property
    def _unit(self) -> str:
        return next(iter(self._variants.values())).model.time_unit

    @property
    def _title(self) -> str:
        drawn = "" if self._draws is None else f": medians and 95% intervals of {len(self._draws):,} paired draws"
        return f"Scenarios from {self._unit} {self._start:g} to {self._times[-1]:g}{drawn}"

    def _shown(self) -> tuple[pd.DataFrame, tuple[str, ...]]:
        if self._draws is None:
            return self.table.map(_figure), self.notes
        # Intervals are wide on the page, so the scenarios go across and each figure takes two rows.
        rows = {}
        for column in (column for column in self.table if not column.endswith(_ENDS)):
            low, high = (self.table[column + end].map(_figure) for end in _ENDS)
            rows[column, "median"] = self.table[column].map(_figure)
            rows[column, "95%"] = (low + " to " + high).where(low != high, "")
        return pd.DataFrame(rows).T.rename_axis(columns=None), self.notes

    def _smooth_times(self, quantity: Any) -> np.ndarray:
        """Times close enough for a line not to cut off a peak. An incidence depends on its times, so it keeps them."""
        if quantity is not None:
            name, variant = next(iter(self._variants.items()))
            with _naming(name):
                output = read_quantity(system_of(variant.model), quantity)
            if isinstance(output, Reproduction) or (isinstance(output, Count) and not output.cumulative):
                return self._times
        if len(self._times) >= _CURVE_POINTS // 4:
            return self._times
        return np.union1d(self._times, np.linspace(self._times[0], self._times[-1], _CURVE_POINTS))

    def _curves(self, quantity: Any, times: np.ndarray) -> tuple[str, dict[str, np.ndarray]]:
        curves, label = {}, ""
        for name, variant in self._variants.items():
            system = system_of(variant.model)
            with _naming(name):
                output = cases_of(system, self._cases) if quantity is None else read_quantity(system, quantity)
            if output is None:
                raise ModelError('The model has no infections to count. Name a quantity, such as .plot("S").')
            if isinstance(output, Extreme):
                raise ModelError(
                    f"{output.label} is one number for each scenario, not a curve. Ask for {output.of.label}, "
                    "or pass peak= to simulate and read .table."
                )
            label = label or "effective " * isinstance(output, Reproduction) + output.label
            if self._draws is None:
                curves[name] = np.asarray(replace(self._runs[name], times=times)[output], dtype=float)[None]
            else:
                (values,), _ = variant.solve([output], self._draws, times, self._start)
                curves[name] = np.quantile(values, _BAND, axis=0)
        return label, curves


def compare(
    variants: Mapping[str, Variant],
    draws: pd.DataFrame | None,
    times: Any,
    start: float,
    asked: Mapping[str, Any],
    remarks: Sequence[str],
    **options: Any,
) -> Comparison:
    """Run each variant, the first of which is the baseline, and table them."""
    from compartments.simulation.settings import output_times

    if asked["r0"] is not None and not isinstance(asked["r0"], Reproduction):
        raise ModelError(f"r0= must be a reproduction number, such as model.r0(at=...), not {asked['r0']!r}.")
    grid, notes = output_times(times, start), Notes()
    figures: dict[str, dict[str, np.ndarray]] = {}
    runs, failures, meanings = {}, [], {}
    for name, variant in variants.items():
        with _naming(name):
            wanted = _wanted(variant, asked)
            if draws is None:
                runs[name] = variant.model.simulate(grid, start=start)
                found = [np.asarray(runs[name][output], dtype=float)[None] for output in wanted.values()]
            else:
                found, failed = variant.solve(list(wanted.values()), draws, grid, start, **options)
                failures += [(row, name, reason) for row, reason in failed.items()]
        figures[name] = {key: v[:, -1] if v.ndim == 2 else v for key, v in zip(wanted, found, strict=True)}
        meanings[name] = _meaning(wanted)
    first = next(iter(variants))
    notes += [meanings[first], *(f"In {n!r}: {m}" for n, m in meanings.items() if m != meanings[first]), *remarks]
    lost = pd.DataFrame(failures, columns=["draw", "scenario", "reason"]).set_index("draw")
    if draws is not None and failures:
        kept = _surviving(len(draws), lost, notes)
        lost = draws.iloc[lost.index].assign(**{c: lost[c].to_numpy() for c in lost})
        draws = draws[kept]
        figures = {name: {key: values[kept] for key, values in row.items()} for name, row in figures.items()}
    for row in figures.values():
        _add_averted(row, figures[first])
    end = grid[-1] - 1e-6 * (grid[-1] - start)
    if late := [name for name, row in figures.items() if np.median(row.get("peak_time", start)) > end]:
        notes.append(f"The greatest value comes at the very end in {listed(map(repr, late))}: the peak may be later.")
    _add_reproduction(figures, variants, draws, asked["r0"], (start, grid[-1]), notes)
    table = pd.DataFrame({name: _summary(row, draws is not None) for name, row in figures.items()}).T
    order = ("cases", "averted", "averted_percent", "peak", "peak_time", "R0", "R0_end")
    table = table[[key + tail for key in order for tail in ("", *_ENDS) if key + tail in table]].rename_axis("scenario")
    return Comparison(table, tuple(filter(None, notes)), lost, variants, grid, start, asked["cases"], draws, runs)


@contextmanager
def _naming(scenario: str) -> Iterator[None]:
    try:
        yield
    except CompartmentsError as error:
        raise type(error)(f"Scenario {scenario!r}: {error}") from None


def _wanted(variant: Variant, asked: Mapping[str, Any]) -> dict[str, Output]:
    system = system_of(variant.model)
    cases = cases_of(system, asked["cases"])
    peak: Any = peak_of(system, asked["peak"], cases)
    wanted = {} if cases is None else {"cases": cases}
    if peak is not None:
        wanted |= {"peak": Extreme(peak, False, peak.label), "peak_time": Extreme(peak, True, peak.label)}
    return wanted


def _meaning(wanted: Mapping[str, Output]) -> str:
    said = {"cases": "Cases are {}.", "peak": "The peak is of {}."}
    return " ".join(sentence.format(wanted[key].label) for key, sentence in said.items() if key in wanted)


def _surviving(count: int, lost: pd.DataFrame, notes: Notes) -> np.ndarray:
    kept = ~np.isin(np.arange(count), lost.index)
    scenario, reason = lost.iloc[0]
    said = f"{(~kept).sum():,} of {count:,} draws failed. "
    said += f"In the first, in {scenario!r}, the reason was: {reason.rstrip('.')}."
    if kept.mean() < 0.9:
        raise AnalysisError(f"{said} The rest would not stand for the posterior. Change the scenario so that it works.")
    notes.warn(f"{said} They are left out of every scenario, to keep the pairs. .failed lists them.")
    return kept


def _add_averted(row: dict[str, np.ndarray], baseline: Mapping[str, np.ndarray]) -> None:
    if "cases" in row and "cases" in baseline:
        row["averted"] = baseline["cases"] - row["cases"]
        if (baseline["cases"] > 0).all():
            row["averted_percent"] = 100 * row["averted"] / baseline["cases"]


def _add_reproduction(
    figures: Mapping[str, dict[str, np.ndarray]],
    variants: Mapping[str, Variant],
    draws: pd.DataFrame | None,
    like: Reproduction | None,
    span: tuple[float, float],
    notes: Notes,
) -> None:
    moments = {"R0": span[0]}
    if any(variant.has_switches for variant in variants.values()):
        moments["R0_end"] = span[1]
        notes.append("R0 is at the values in force at the start, and R0_end at those in force at the end.")
    if like is not None and like.label != "R0":
        notes.append(f"In place of R0 the table has {like.label}.")
    if pulsed := [name for name, variant in variants.items() if system_of(variant.model).structure.pulses]:
        notes.append(f"R0 takes no account of the pulses in {listed(map(repr, pulsed))}.")
    refused: dict[str, dict[str, None]] = {}
    for name, variant in variants.items():
        for key, moment in moments.items():
            try:
                same = key != "R0" and not variant.has_switches
                values = figures[name]["R0"] if same else variant.reproduction(like, draws, moment)
                reason = "It has no value for some of the draws."
            except CompartmentsError as error:
                values, reason = np.array([np.nan]), str(error)
            figures[name][key] = values
            if np.isnan(values).any() and not same:
                refused.setdefault(reason, {})[repr(name)] = None
    notes += [f"R0 is missing for {listed(names)}. {reason}" for reason, names in refused.items()]


def _summary(row: Mapping[str, np.ndarray], intervals: bool) -> dict[str, float]:
    if not intervals:
        return {key: float(values[0]) for key, values in row.items()}
    ends = (_ENDS[0], "", _ENDS[1])
    return {
        key + end: q for key, values in row.items() for end, q in zip(ends, np.quantile(values, _BAND), strict=True)
    }


def _figure(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else number(value)
