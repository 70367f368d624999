"""How the equilibria change with one parameter: at R0 = 1, at folds and at Hopf points."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import sympy

from compartments.analysis.dynamics.centre_manifold import bifurcation_coefficients
from compartments.analysis.dynamics.continuation import Branch, continue_branches
from compartments.analysis.dynamics.hopf import HopfPoint, with_hopf_points
from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
from compartments.analysis.equilibria.persistence import persistent
from compartments.analysis.equilibria.stability import linear_stability
from compartments.analysis.r0.reproduction_number import basic_reproduction_number
from compartments.display.document import (
    Display,
    Displayable,
    Document,
    Equation,
    Heading,
    Notation,
    Paragraph,
    aligned_latex,
)
from compartments.display.formulas import latex, number, text
from compartments.equations.evaluation import Evaluator
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, CompartmentsError, ModelError, warn
from compartments.structure import assembly
from compartments.structure.argument_types import State
from compartments.structure.expressions import is_number
from compartments.structure.features import Feature
from compartments.structure.lazy_imports import mpl, pd
from compartments.structure.old_names import find_input, is_old_name, with_inputs
from compartments.structure.symbols import Parameter, time
from compartments.structure.system import System

_PURPOSE = "A bifurcation"
_MAX_COMPARTMENTS = 80  # for branches to be followed, which solves dense systems at every point
_MAX_PRINTED = 20  # compartments, for printing a forward bifurcation to follow its branches


@dataclass(frozen=True, repr=False, eq=False)
class Bifurcation(Displayable):
    """The equilibria as one parameter changes: the result of `Model.bifurcation`.

    The branches of equilibria are followed when they are first asked for.

    Attributes
    ----------
    threshold : float or None
        The parameter's value at which R0 = 1. It is None, as are `a` and `b`, if there is no such value.
    a, b : float or None
        The coefficients of Castillo-Chavez and Song (2004, theorem 4.1). The sign of `a` gives the direction.
    """

    threshold: float | None
    a: float | None
    b: float | None
    _system: System
    _parameter: Parameter
    _span: tuple[float, float] | None
    _at: State | None
    _why_no_threshold: str = ""
    _has_r0: bool = True

    @property
    def direction(self) -> str | None:
        """The direction of the bifurcation.

        Returns
        -------
        str or None
            "forward", or "backward" if endemic states branch off on the side where R0 < 1. None if R0 never passes 1.
        """
        if self.a is None:
            return None
        return "backward" if self.a > 0 else "forward"

    @property
    def branches(self) -> pd.DataFrame:
        """The equilibria along every branch.

        Returns
        -------
        pandas.DataFrame
            A row for each point: the parameter, R0, the compartments, `stable`, and `branch` (0 is disease-free).
        """
        return self._table[0].copy()

    @property
    def folds(self) -> pd.DataFrame:
        """The folds (saddle-node bifurcations), at which a branch turns back.

        Returns
        -------
        pandas.DataFrame
            Those rows of `branches`, without the column `stable`.
        """
        table, rows, _ = self._table
        return table.iloc[rows].drop(columns=self._column("stable")).reset_index(drop=True)

    @property
    def hopf(self) -> list[HopfPoint]:
        """The Hopf points on the endemic branches, at which oscillations are born.

        Returns
        -------
        list of HopfPoint
            Each with `value`, `period`, `kind` and `state`, in the order of their values.
        """
        return list(self._endemic[2])

    def _column(self, name: str) -> str:
        """A column's name, with underscores added if the model has that name already."""
        while name in self._system.structure.symbols:
            name += "_"
        return name

    @property
    def _endemic(self) -> tuple[tuple[float, float], list[Branch], list[HopfPoint]]:
        """The span, its endemic branches and their Hopf points."""
        if "_cached_endemic" not in self.__dict__:
            self.__dict__["_cached_endemic"] = self._follow()
        return self.__dict__["_cached_endemic"]

    @property
    def _table(self) -> tuple[pd.DataFrame, list[int], list[int]]:
        """The branches, the rows that are folds, and those that are Hopf points."""
        if "_cached_table" not in self.__dict__:  # a cached_property would make warnings point at functools
            self.__dict__["_cached_table"] = self._tabulate()
        return self.__dict__["_cached_table"]

    def _follow(self) -> tuple[tuple[float, float], list[Branch], list[HopfPoint]]:
        rhs, name = RightHandSide(self._system, _PURPOSE), self._parameter.name
        if rhs.size > _MAX_COMPARTMENTS:
            raise AnalysisError(
                f"Model {self._system.name!r} has {rhs.size} compartments, and branches are followed for at most "
                f"{_MAX_COMPARTMENTS}. Read .direction, and model.endemic_equilibria() at chosen values of {name}."
            )
        span, endemic = self._endemic_branches(rhs)
        if not all(branch.complete for branch in endemic):
            warn(
                f"A branch of equilibria stops short as {name} changes, as it does at a kink of min, max or Piecewise. "
                f"The points given are right. Read model.endemic_equilibria() at values of {name} in the gap."
            )
        searched = [with_hopf_points(rhs, name, branch) for branch in endemic]
        points = sorted((point for _, found in searched for point in found), key=lambda point: point.value)
        return span, [branch for branch, _ in searched], points

    def _tabulate(self) -> tuple[pd.DataFrame, list[int], list[int]]:
        rhs, name = RightHandSide(self._system, _PURPOSE), self._parameter.name
        span, endemic, _ = self._endemic
        branches = dict(enumerate(endemic, 1))
        if self._has_r0:
            branches = {0: self._disease_free_branch(span), **branches}
        frames: list[pd.DataFrame] = []
        folds: list[int] = []
        hopf: list[int] = []
        for label, branch in branches.items():
            folds += [sum(map(len, frames)) + position for position in branch.folds]
            hopf += [sum(map(len, frames)) + position for position in branch.hopf]
            frame = pd.DataFrame(branch.states[:, rhs.active], columns=rhs.names(rhs.active))
            frame.insert(0, name, branch.values)
            points = zip(branch.values, branch.states, strict=True)
            frame[self._column("stable")] = [
                linear_stability(rhs.with_values({name: v}), x).stable is True for v, x in points
            ]
            frame[self._column("branch")] = label
            frames.append(frame)
        table = pd.concat(frames, ignore_index=True)
        table.insert(1, self._column("R0"), math.nan)
        if self._has_r0:
            r0 = basic_reproduction_number(self._system, self._at)
            table[self._column("R0")] = r0.values_over({name: table[name].to_numpy()})
        table.loc[folds + hopf, self._column("stable")] = False
        return table, folds, hopf

    def _endemic_branches(self, rhs: RightHandSide) -> tuple[tuple[float, float], list[Branch]]:
        """The span and its endemic branches. Unless it was given, it widens to hold a backward branch's fold."""
        current = self._system.values[self._parameter.name]
        centre = current if self.threshold is None else self.threshold
        size = abs(centre) or 1.0

        def branches_over(low: float, high: float) -> tuple[tuple[float, float], list[Branch]]:
            lowest, highest = _bounds(self._system, self._parameter)
            low, high = max(low, lowest), min(high, highest)
            inset = 1e-6 * (high - low)  # at 0 or at a bound a flow may vanish, and with it a whole branch
            low = low + inset if low in (0, lowest) else low
            high = high - inset if high in (0, highest) else high
            seeds = {*np.linspace(low, high, 4), current, *(centre + size * k for k in (-0.01, 0.01))}
            inside = [seed for seed in seeds if low <= seed <= high]
            return (low, high), continue_branches(rhs, self._parameter.name, (low, high), inside)

        if self._span:
            return branches_over(*self._span)
        if self.a is None or self.b is None:
            return branches_over(centre - 0.9 * size, centre + 2 * size)
        low = min(centre - 0.75 * size, current - 0.1 * abs(current))
        high = max(centre + size, current + 0.1 * abs(current))
        span, branches = branches_over(low, high)
        if self.a < 0 or any(branch.folds for branch in branches):
            return span, branches
        if self.b > 0:
            return branches_over(min(low, centre - size), high)
        far = branches_over(low, 100 * high)[1]
        folds = [branch.values[position] for branch in far for position in branch.folds]
        return branches_over(low, 1.25 * max(folds)) if folds else (span, branches)

    def _disease_free_branch(self, span: tuple[float, float]) -> Branch:
        """The disease-free states across the span, with a point on each side of the threshold."""
        values = np.linspace(*span, 25)
        if self.threshold is not None:
            beside = self.threshold + 1e-6 * (span[1] - span[0]) * np.array([-1, 1])
            values = np.concatenate([values[values < beside[0]], beside, values[values > beside[1]]])
        points = {}
        for value in (v for v in values if span[0] <= v <= span[1]):
            try:
                points[value] = _disease_free_at(self._system, self._parameter, value, self._at)[1]
            except CompartmentsError as error:
                warn(f"The disease-free branch has a gap at {self._parameter} = {number(value)}. {error}")
        return Branch(np.array(list(points)), np.array(list(points.values())), [], True)

    def plot(
        self,
        quantity: str | sympy.Expr | None = None,
        *,
        against: str | Parameter | None = None,
        ax: mpl.axes.Axes | None = None,
    ) -> mpl.axes.Axes:
        """Draw the bifurcation diagram.

        Parameters
        ----------
        quantity : str or expression, optional
            What the vertical axis shows. The default is the infected of the first population that has any.
        against : str or Parameter, optional
            What the horizontal axis shows: the parameter, which is the default, or "R0".
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The diagram.
        """
        from compartments.display.plots.bifurcation import plot_branches

        structure, (table, folds, hopf) = self._system.structure, self._table
        name = self._parameter.name
        if (axis := getattr(against, "name", against)) not in (None, name, "R0"):
            raise ModelError(f'against= must be "R0" or the parameter {name}, not {against!r}.')
        if axis == "R0" and self.threshold is None and name != "R0" and table[self._column("R0")].nunique() < 2:
            raise ModelError(f"R0 does not change with {name} here, so it cannot be an axis. Leave out against=.")
        if quantity is None:
            population = structure.population_of[structure.infected[0]]
            members = [c for c in population if c.infected and c.name in table]
            level = sympy.Add(*members)
            label = f"${latex(level)}$" if len(members) < 4 else None
        else:
            level = structure.own(quantity, "The quantity to plot")
            label = f"${latex(level)}$"
        used = structure.expand(level, schedules=True).free_symbols
        if time in used:
            raise ModelError(f"{level} changes with time, so it has no steady value to plot. Choose another quantity.")
        if absent := [c.name for c in structure.compartments if c in used and c.name not in table]:
            raise ModelError(
                f"{absent[0]} only accumulates, so it has no steady value to plot. Choose another quantity."
            )
        self._system.require_values("The quantity to plot", used)
        columns = {symbol: table[symbol.name].to_numpy() for symbol in used if symbol.name in table}
        by_r0 = axis == "R0" and name != "R0"
        return plot_branches(
            table[self._column("R0") if by_r0 else name].to_numpy(),
            np.broadcast_to(Evaluator(structure, self._system.values, columns)(level), len(table)),
            table[self._column("stable")].to_numpy(),
            table[self._column("branch")].to_numpy(),
            folds,
            hopf,
            threshold=1.0 if by_r0 else self.threshold,
            x_name="R_0" if by_r0 else name,
            y_label=label,
            title=f"{self.direction.capitalize()} bifurcation" if self.direction else "Branches of equilibria",
            ax=ax,
        )

    def document(self) -> Document:
        if self.threshold is None or self.a is None or self.b is None or self.direction is None:
            low, high = map(number, self._endemic[0])
            return Document(
                Heading(f"Branches of equilibria for {text(self._parameter)} from {low} to {high}"),
                Paragraph(f"No bifurcation at R0 = 1 is given. {self._why_no_threshold}"),
                Display("", self.latex()),
                map(Paragraph, [*self._remarks_on_folds(), *self._remarks_on_hopf_points()]),
            )
        where = f"{text(self._parameter)} = {number(self.threshold)}"
        coefficients = f"  Castillo-Chavez and Song's coefficients: a = {number(self.a)}, b = {number(self.b)}"
        return Document(
            Heading(f"{self.direction.capitalize()} bifurcation at {where}, where R0 = 1"),
            Display(coefficients, self.latex()),
            map(Paragraph, self._remarks()),
        )

    def _remarks(self) -> list[str]:
        if self.direction == "forward":
            remarks = ["A stable endemic state grows from nothing as R0 rises above 1."]
        else:
            remarks = [
                "An unstable endemic state exists just below R0 = 1, so bringing R0 under 1 may not end the infection."
            ]
        if self._prints_branches:
            remarks += self._remarks_on_folds() if self.direction == "backward" else []
            remarks += self._remarks_on_hopf_points()
        return remarks

    @property
    def _prints_branches(self) -> bool:
        most = _MAX_PRINTED if self.direction == "forward" else _MAX_COMPARTMENTS
        return len(self._system.structure.compartments) <= most

    def _remarks_on_folds(self) -> list[str]:
        remarks = []
        for _, fold in self.folds.iterrows():
            where = f"{text(self._parameter)} = {number(fold[self._parameter.name])}"
            if self._has_r0:
                where += f", where R0 = {number(fold[self._column('R0')])}"
            remarks.append(f"Two endemic states meet in a fold at {where}.")
        return remarks

    def _remarks_on_hopf_points(self) -> list[str]:
        return [
            f"Oscillations are born in a {point.kind} Hopf bifurcation at {text(self._parameter)} = "
            f"{number(point.value)}, with period {number(point.period)} (time unit: {self._system.time_unit})."
            for point in self.hopf
        ]

    def latex(self) -> str:
        """Write the threshold, the coefficients and any Hopf points for a paper.

        Returns
        -------
        str
            An aligned block for mathematics mode.
        """
        rows = {f"{{{latex(self._parameter)}}}^*": self.threshold, r"\mathbf{a}": self.a, r"\mathbf{b}": self.b}
        if self.threshold is None:
            for count, value in enumerate(self.folds[self._parameter.name], 1):
                rows[rf"{{{latex(self._parameter)}}}^{{\mathrm{{F}}_{{{count}}}}}"] = value
        for count, point in enumerate(self.hopf if self._prints_branches else [], 1):
            rows[rf"{{{latex(self._parameter)}}}^{{\mathrm{{H}}_{{{count}}}}}"] = point.value
        given = {left: value for left, value in rows.items() if value is not None}
        return aligned_latex([Equation(Notation("", left), value) for left, value in given.items()])


def bifurcation(
    system: System, parameter: str | Parameter, *, span: tuple[float, float] | None = None, at: State | None = None
) -> Bifurcation:
    """The bifurcation at which `parameter` alone brings R0 to 1, or the endemic branches where there is none."""
    system = system.as_declared
    system.require_free([parameter])
    if is_old_name(system, parameter) and isinstance(find_input(system, parameter), Parameter):
        system, (parameter,) = with_inputs(system, [parameter])
    symbol = system.structure.find(parameter, Parameter, "parameter")
    system.require_support(_PURPOSE, Feature.PULSES, Feature.FIXED_STAYS, Feature.FRACTIONAL_ORDER)
    rhs = RightHandSide(system, _PURPOSE)
    if symbol not in system.structure.inputs:
        system = assembly.with_values(system, [(symbol, system.number(symbol, _PURPOSE))])
    span = None if span is None else _checked_span(system, symbol, span)
    if not (persistent(rhs) & rhs.infected).any():
        raise AnalysisError(
            f"Model {system.name!r} has no endemic equilibria to branch off, since those who can be infected are not "
            "replaced. See model.final_size(), or add births or loss of immunity."
        )
    r0 = None
    try:
        r0 = basic_reproduction_number(system, at)
        threshold = float(r0.threshold(symbol))
    except AnalysisError as error:
        result = Bifurcation(None, None, None, system, symbol, span, at, str(error), r0 is not None)
        has_effect = symbol in rhs.terms.symbols or symbol == system.structure.order
        if rhs.size > _MAX_COMPARTMENTS or not has_effect or not result._endemic[1]:
            raise
        return result
    step = 1e-5 * (abs(threshold) or 1)  # of the difference that gives b
    a, b = bifurcation_coefficients(
        lambda value: _disease_free_at(system, symbol, value, at), threshold, step, symbol.bounds
    )
    return Bifurcation(threshold, a, b, system, symbol, span, at)


def _disease_free_at(
    system: System, parameter: Parameter, value: float, at: State | None
) -> tuple[RightHandSide, np.ndarray]:
    changed = replace(system, values={**system.values, parameter.name: float(value)})
    rhs, values = RightHandSide(changed, _PURPOSE), disease_free_equilibrium(changed, at).values
    return rhs, rhs.state(list(values.values()), values)


def _bounds(system: System, parameter: Parameter) -> tuple[float, float]:
    low, high = parameter.bounds
    return (max(low, 0), min(high, 1)) if parameter == system.structure.order else (low, high)


def _checked_span(system: System, parameter: Parameter, span: object) -> tuple[float, float]:
    ends = list(span) if isinstance(span, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(is_number(end) and math.isfinite(end) for end in ends) or ends[0] >= ends[1]:
        raise ModelError(f"span= must be two numbers, the lower first, such as (0.1, 2), not {span!r}.")
    low, high = _bounds(system, parameter)
    if ends[0] < low or ends[1] > high:
        raise ModelError(f"span={span!r} leaves the bounds of {parameter}, {low:g} to {high:g}. Keep it within them.")
    return float(ends[0]), float(ends[1])
