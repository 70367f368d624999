"""The optimum as a model with schedules, checked by a run of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import sympy

from compartments.control.conditions import Conditions, derive_conditions
from compartments.control.problem import ControlProblem
from compartments.control.search import OVERRUN, Found, Search
from compartments.control.transcription import with_schedules
from compartments.display.document import DataTable, Displayable, Document, Heading, Note, Paragraph
from compartments.display.formulas import number
from compartments.display.plots.control import draw_controls, draw_effect
from compartments.display.plots.sensitivity import quantity_label
from compartments.display.plots.style import panels, plain, returned, symbol_label
from compartments.errors import ModelError, listed, warn
from compartments.model import Model, model_of
from compartments.simulation.outputs import output_of, several
from compartments.simulation.trajectory import Trajectory, simulate
from compartments.structure.argument_types import Quantities
from compartments.structure.assembly import with_values
from compartments.structure.lazy_imports import mpl
from compartments.structure.quantities import Count, Extreme, Level, Output
from compartments.structure.schedules import Interpolated
from compartments.structure.totals import with_integrals

_CHECK_RTOL = 1e-9
# The shares of the cost by which the independent run may differ, and that the Hamiltonian's gap may reach.
_AGREEMENT, _LARGEST_GAP = 1e-5, 1e-3
_REPORTED_TIMES, _PRINTED_TIMES, _PLOTTED_TIMES = 201, 9, 400
_SHARED_AXIS = 3  # controls share a panel if its span is at most this many times each one's range


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Displayable):
    """The best controls, as `OptimalControl.solve` gives them.

    Attributes
    ----------
    cost : float
        The least cost, from a run that is independent of the search.
    cost_without_control : float
        The cost with every control unused, even if that breaks a limit.
    controls : pandas.DataFrame
        A column for each control, by time. Between two rows each is a straight line.
    model : Model
        The model with the controls as `Interpolated` schedules, for any other analysis.
    adjoints : pandas.DataFrame
        A column for each compartment, by time: what one more individual there would add to the cost.
    restrictions : pandas.DataFrame
        For each budget and limit, what is `allowed`, what is `reached`, and its shadow `price`: the fall in the cost
        for each unit more that is allowed.
    gap : float
        The integral of how much lower the Hamiltonian could be. It is 0 where Pontryagin's conditions hold.
    notes : tuple of str
        Each check that falls short. They are also given as warnings.
    """

    cost: float
    cost_without_control: float
    controls: pd.DataFrame
    model: Model
    adjoints: pd.DataFrame
    restrictions: pd.DataFrame
    gap: float
    notes: tuple[str, ...]
    _problem: ControlProblem
    _run: Trajectory
    _idle_levels: tuple[float, ...]

    def conditions(self) -> Conditions:
        """Derive the conditions that these controls meet.

        Returns
        -------
        Conditions
            Those of `OptimalControl.conditions`.
        """
        return derive_conditions(self._problem)

    def plot(
        self, *quantities: Quantities, ax: Sequence[mpl.axes.Axes] | np.ndarray | None = None
    ) -> mpl.axes.Axes | np.ndarray:
        """Draw the controls, and the epidemic with and without them.

        Parameters
        ----------
        *quantities : Quantity
            What to follow, a panel for each. The default is whatever has a limit, and each population's infected.
        ax : sequence of Axes, optional
            Where to draw, one for each panel. The default is a new figure.

        Returns
        -------
        array of Axes
            The panels: those of the controls first.
        """
        problem, unit = self._problem, self.model.time_unit
        controls = problem.controls
        span = max(control.high for control in controls) - min(control.low for control in controls)
        together = all(span <= _SHARED_AXIS * (control.high - control.low) for control in controls)
        groups = [controls] if together else [(control,) for control in controls]
        followed = self._followed([quantity for given in quantities for quantity in several(given)])
        count = len(groups) + len(followed)
        axes = panels(count, ax, columns=2 if count == 4 else 3, size=(3.9, 3.0))
        for axis, group in zip(axes, groups, strict=False):
            bounds = min(control.low for control in group), max(control.high for control in group)
            levels = {control.name: self.controls[control.name].to_numpy() for control in group}
            draw_controls(axis, self.controls.index.to_numpy(), levels, bounds, unit)
        idle_run, _ = run_under(problem, np.zeros(1), np.array(self._idle_levels)[:, None], [])
        times = np.linspace(0, problem.horizon, _PLOTTED_TIMES)
        limits: dict[Output, float] = {Level(limit.expression, ""): limit.greatest for limit in problem.limits}
        for position, (label, output) in enumerate(followed):
            without, with_ = (np.asarray(replace(run, times=times)[output]) for run in (idle_run, self._run))
            axis = axes[len(groups) + position]
            draw_effect(axis, times, (without, with_), limits.get(output), label, unit, legend=position == 0)
        return returned(axes)

    def _followed(self, quantities: list[Quantities]) -> list[tuple[str, Output]]:
        """What the plot follows, each with its label."""
        system = self._problem.system
        outputs = [output_of(system, quantity) for quantity in quantities]
        for output in outputs:
            if isinstance(output, Extreme) or (isinstance(output, Count) and not output.cumulative):
                raise ModelError(f"{output.label} is not a curve in time. Ask for a level, or for a Cumulative count.")
        outputs = outputs or [Level(limit.expression, limit.label) for limit in self._problem.limits]
        followed = [(_label(output), output) for output in outputs]
        for population in () if quantities else system.structure.populations:
            infected = Level(sympy.Add(*(c for c in population if c.infected)), population.name)
            if infected.expression != 0 and infected not in outputs:
                followed.append((plain(f"Infected {population.name}"), infected))
        return followed or [(quantity_label(c.name), Level(c, c.name)) for c in system.structure.compartments[:2]]

    def document(self) -> Document:
        problem = self._problem
        times = np.linspace(0, problem.horizon, _PRINTED_TIMES)
        rows = {name: np.interp(times, self.controls.index, levels) for name, levels in self.controls.items()}
        table = pd.DataFrame(rows, pd.Index([number(t) for t in times], name=self.model.time_unit))
        idle = listed(f"{c.name} = {level:g}" for c, level in zip(problem.controls, self._idle_levels, strict=True))
        summary = f"The cost is {number(self.cost, 6)}, against {number(self.cost_without_control, 6)} with {idle}."
        checked = "An independent run agrees, and Pontryagin's conditions hold."
        return Document(
            Heading(f"Optimal control of {self.model.name!r} from {self.model.time_unit} 0 to {problem.horizon:g}"),
            problem.statement(),
            Paragraph(summary if self.notes else f"{summary} {checked}", wrap="spaces"),
            DataTable(table.round(10).rename_axis(columns=table.index.name)),
            DataTable(self.restrictions) if len(self.restrictions) else None,
            (Note(note, wrap="spaces", labelled=True) for note in self.notes),
        )


def run_under(
    problem: ControlProblem, knots: np.ndarray, levels: np.ndarray, integrands: Sequence[sympy.Expr]
) -> tuple[Trajectory, list[float]]:
    """A run by the solver of single runs, which the search does not use, and the integral of each integrand."""
    system, counts = with_integrals(problem.system, integrands)
    run = simulate(with_schedules(problem, system, knots, levels), [problem.horizon], rtol=_CHECK_RTOL)
    return run, [_at_end(run, count) for count in counts]


def checked_optimum(search: Search, found: Found, subject: str = "") -> Optimum:
    """The result of a search, with a note and a warning for each check that it fails. `subject` begins the warnings."""
    problem, idle_cost = search.problem, search.idle_cost
    candidate, residuals = found.candidate, found.residuals
    knots, levels = candidate.transcription.knots, candidate.levels
    run, [cost, *reached] = run_under(problem, knots, levels, problem.integrands)
    cost += _at_end(run, Level(problem.final_cost, "final_cost"))
    whole = replace(run, times=knots)
    reached += [whole[Extreme(Level(limit.expression, limit.label), False, limit.label)] for limit in problem.limits]

    notes, gap = list(found.notes), float(residuals.gaps.sum())
    size = search.size_of(cost)
    if not abs(cost - candidate.cost) <= _AGREEMENT * size:
        notes.append(f"An independent run gives a cost of {cost:.7g}, but the search found {candidate.cost:.7g}.")
    if not gap <= _LARGEST_GAP * size:
        notes.append(
            f"The controls fall short of Pontryagin's conditions: others might lower the cost by about {gap:.2g}. "
            "A cost that is concave in a control has no best schedule, since switching ever faster pays."
        )
    for restriction, amount, scale in zip(problem.restrictions, reached, candidate.sizes, strict=True):
        if amount - restriction.greatest > 2 * OVERRUN * scale:
            notes.append(f"In an independent run {restriction.subject} is {amount:.6g}, over {restriction.greatest:g}.")
    for note in notes:
        warn(subject + note)

    prices = np.bincount(candidate.transcription.owners, candidate.multipliers, len(problem.restrictions))
    restrictions = pd.DataFrame(
        {"allowed": [each.greatest for each in problem.restrictions], "reached": reached, "price": prices},
        pd.Index([each.label for each in problem.restrictions], name="restriction"),
    )
    even = np.linspace(0, problem.horizon, _REPORTED_TIMES)
    is_knot = np.isclose(even[:, None], knots, rtol=1e-12, atol=0).any(axis=1)
    times = pd.Index(np.union1d(knots, even[~is_knot]), name="time")
    by_name = {control.name: row for control, row in zip(problem.controls, levels, strict=True)}
    names = [compartment.name for compartment in problem.system.structure.compartments]
    return Optimum(
        cost=cost,
        cost_without_control=idle_cost,
        controls=pd.DataFrame({name: np.interp(times, knots, row) for name, row in by_name.items()}, times),
        model=model_of(with_values(problem.model, [(name, _schedule(knots, row)) for name, row in by_name.items()])),
        adjoints=pd.DataFrame(residuals.adjoints, pd.Index(residuals.times, name="time"), names),
        restrictions=restrictions,
        gap=gap,
        notes=tuple(notes),
        _problem=problem,
        _run=run,
        _idle_levels=tuple(search.idle_levels.tolist()),
    )


def _label(output: Output) -> str:
    terms = sympy.Add.make_args(output.expression) if isinstance(output, Level) else ()
    if len(terms) > 1 and all(term.is_Symbol for term in terms):
        return " + ".join(symbol_label(term.name) for term in terms)
    return quantity_label(output.label)


def _at_end(run: Trajectory, output: Output) -> float:
    return float(np.asarray(run[output])[-1])


def _schedule(knots: np.ndarray, levels: np.ndarray) -> Interpolated | float:
    """The levels as a schedule without the knots inside a flat stretch, or as a number if they never change."""
    changes = np.diff(levels) != 0
    if not changes.any():
        return float(levels[0])
    needed = np.concatenate([[True], changes[:-1] | changes[1:], [True]])
    return Interpolated(dict(zip(knots[needed].tolist(), levels[needed].tolist(), strict=True)))
