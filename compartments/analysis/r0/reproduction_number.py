"""Reproduction numbers as users hold them. Numbers come at once, and formulas when first asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Self, SupportsFloat

import numpy as np
import sympy

import compartments
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.analysis.equilibria.disease_free_state import FixedLevels
from compartments.analysis.equilibria.missing_values import disease_free_state
from compartments.analysis.r0 import control, derivation, elasticities, formula_check, growth, summary, threshold
from compartments.analysis.r0.effective import EffectiveNumber, effective_numbers
from compartments.analysis.r0.next_generation import linearisation_at, linearisation_of, meets_conditions
from compartments.analysis.r0.routes import Routes
from compartments.analysis.r0.solution import R0Solution
from compartments.display.document import Displayable, Document, aligned_latex
from compartments.errors import AnalysisError, ModelError
from compartments.structure.argument_types import Formula, State, SymbolOrName
from compartments.structure.lazy_imports import mpl, pd
from compartments.structure.old_names import with_inputs
from compartments.structure.population import Population, as_tuple
from compartments.structure.quantities import Reproduction
from compartments.structure.symbols import Compartment
from compartments.structure.system import System


class ReproductionNumber(Displayable, Reproduction):
    """R0 or a type reproduction number, from `Model.r0` or `Model.type_reproduction_number`.

    It prints as its formula, and compares, rounds and formats as its value. As a quantity of a run, it is the
    effective reproduction number.

    Attributes
    ----------
    value : float
        The number.
    expr : sympy.Expr or None
        Its formula.
    routes : Routes
        The cycles of transmission that make it up.

    Examples
    --------
    >>> from compartments import load
    >>> r0 = load("sir").r0()
    >>> r0.expr, round(r0, 2), r0 > 1
    (beta/gamma, 3.0, True)
    """

    def __init__(self, solution: R0Solution) -> None:
        self._solution = solution

    def __reduce__(self) -> tuple[Callable[..., ReproductionNumber], tuple[object, ...]]:
        solution = self._solution
        return _rebuilt, (solution.dfe.system, solution.dfe.fixed, solution.target_names, solution.held_at_mean)

    @property
    def label(self) -> str:
        """Its name in tables: "R0", or for a type reproduction number, such as "T(dogs)"."""
        return self._solution.label

    # Its value and its formula

    @property
    def value(self) -> float:
        """The number itself. It is refused if a parameter that it depends on has no value."""
        return self._solution.value

    def __float__(self) -> float:
        return self.value

    def __lt__(self, other: SupportsFloat) -> bool:
        return self.value < float(other)

    def __le__(self, other: SupportsFloat) -> bool:
        return self.value <= float(other)

    def __gt__(self, other: SupportsFloat) -> bool:
        return self.value > float(other)

    def __ge__(self, other: SupportsFloat) -> bool:
        return self.value >= float(other)

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    @property
    def expr(self) -> sympy.Expr | None:
        """The formula in the model's parameters and the totals of closed populations, or None if it has none."""
        return self._solution.expr

    @cached_property
    def at_mean(self) -> ReproductionNumber:
        """The same number with each Seasonal parameter held at its mean."""
        return ReproductionNumber(self._solution.at_mean) if self._solution.is_periodic else self

    @property
    def routes(self) -> Routes:
        """Each route of transmission, with its `.path`, `.formula`, `.value` and `.share`."""
        return self._solution.routes

    @cached_property
    def polynomial(self) -> sympy.Expr | None:
        """The characteristic polynomial of K, or None if new infections enter more than four compartments."""
        linearisation = self._solution.linearisation
        found = summary.characteristic_polynomial(linearisation)
        if found is None:
            return None
        polynomial, entries = found
        return polynomial.xreplace({name: linearisation.expand(entry) for name, entry in entries.items()})

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out in finding it. Printing shows these too."""
        return tuple(summary.notes(self._solution))

    def document(self) -> Document:
        return summary.summary(self._solution)

    def latex(self) -> str:
        """Write the formula and its named parts for a paper. It needs only amsmath.

        Returns
        -------
        str
            An ``aligned`` block for mathematics mode, without delimiters.
        """
        # The notes of the whole document can take a search over sets of populations.
        return aligned_latex(summary.result_sheet(self._solution).equations)

    def explain(self) -> derivation.Explanation:
        """Derive the number step by step, for a class or an appendix.

        Returns
        -------
        Explanation
            The disease-free equilibrium, F, V, the inverse of V, K and the result, each with its reason.
        """
        return derivation.explain(self._solution)

    def check(self, formula: Formula) -> formula_check.FormulaCheck:
        """Compare a formula with this number, by value at a few hundred sets of parameter values.

        Parameters
        ----------
        formula : expression or str
            In the model's symbols. Text may begin with "R0 =". A compartment or a total stands for its value
            without infection.

        Returns
        -------
        FormulaCheck
            Whether it is equal, has the same threshold or is different, with values that show a difference.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").r0().check("(beta/gamma)^2").verdict
        'same_threshold'
        """
        return formula_check.check(self._solution, formula)

    # Early growth

    @cached_property
    def growth_rate(self) -> float:
        """The rate of exponential growth while the infected are few, per unit of time. Below R0 = 1 it is negative.

        It is the dominant eigenvalue of F - V. For a seasonal model it is the mean over a whole period.
        """
        return growth.growth_rate(self._solution)

    @property
    def doubling_time(self) -> float:
        """The time in which the infected double while they are few, log(2) / `growth_rate`. Infinite if they fall."""
        return math.log(2) / self.growth_rate if self.growth_rate > 0 else math.inf

    # Control

    def elasticities(self, *, symbolic: bool = False) -> pd.Series:
        """Find (p / R0) dR0/dp for each parameter p. The disease-free equilibrium moves with p.

        Parameters
        ----------
        symbolic : bool, default False
            Give formulas in place of numbers. This needs a closed form.

        Returns
        -------
        pandas.Series
            By the parameter's name: the change in the number, in per cent, for 1% more of that parameter.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").r0().elasticities().round(3).to_dict()
        {'beta': 1.0, 'gamma': -1.0}
        """
        return elasticities.elasticities(self._solution, symbolic)

    def threshold(self, parameter: SymbolOrName) -> float:
        """Find the value of one parameter at which the number is 1, with the others as they are.

        Parameters
        ----------
        parameter : Parameter, Compartment or str
            What to change, within its bounds. A compartment stands for its initial value.

        Returns
        -------
        float
            The critical value. Of several, it is the nearest to the present one, and a warning lists them all.

        Raises
        ------
        AnalysisError
            If no value of this parameter alone brings the number to 1.

        Examples
        --------
        >>> from compartments import load
        >>> round(load("sir").r0().threshold("beta"), 6)
        0.1
        """
        system, (parameter,) = with_inputs(self._solution.dfe.system, [parameter])
        return threshold.threshold(self.for_system(system)._solution, parameter)

    @property
    def herd_immunity(self) -> float:
        """The fraction that must be protected, at random and completely, to bring R0 to 1."""
        return control.herd_immunity(self._solution)

    @cached_property
    def maintained_by(self) -> tuple[tuple[str, ...], ...]:
        """The smallest sets of populations that keep the infection going with no help from the others."""
        return control.maintained_by(self._solution)

    # Pictures

    def plot(
        self,
        x: SymbolOrName,
        y: SymbolOrName | None = None,
        *,
        ax: mpl.axes.Axes | None = None,
        x_range: tuple[float, float] | None = None,
        y_range: tuple[float, float] | None = None,
    ) -> mpl.axes.Axes:
        """Draw its curve against one parameter, or its contours over two, with the threshold marked.

        Parameters
        ----------
        x : Parameter, Compartment or str
            What varies along the horizontal axis. A compartment stands for its initial value.
        y : Parameter, Compartment or str, optional
            A second one, for contours.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        x_range, y_range : (float, float), optional
            The lowest and highest values. By default they take in the model's value and the threshold.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        from compartments.analysis.r0.threshold_plot import plot_threshold

        return plot_threshold(self._solution, x, y, ax, x_range, y_range)

    def diagram(self) -> compartments.Diagram:
        """Draw the cycles of transmission.

        Returns
        -------
        Diagram
            An arrow for each entry of K, with its weight. It has `.plot()` and `.save(path)`.
        """
        from compartments.display.diagram.cycles import cycle_diagram

        return cycle_diagram(*summary.graph(self._solution))

    # As a quantity

    def for_system(self, system: System) -> Self:
        """Find the same kind of number for another model.

        Parameters
        ----------
        system : System
            The other model's structure and values.

        Returns
        -------
        ReproductionNumber
            With the same target populations and the same `at=`.
        """
        return self if system is self._solution.dfe.system else type(self)(self._solution.for_system(system))

    def values_over(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Evaluate the number for many sets of values at once. The disease-free equilibrium moves with them.

        Parameters
        ----------
        values : mapping of str to array
            Parameters and initial values to change, by name. The arrays are broadcast together.

        Returns
        -------
        numpy.ndarray
            The number for each set, or NaN where it has none.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").r0().values_over({"beta": [0.1, 0.2]})
        array([1., 2.])
        """
        return self._solution.values_over(values)

    def values_along(
        self, states: np.ndarray, times: np.ndarray, values: Mapping[str, float] | None = None
    ) -> np.ndarray:
        """Evaluate the effective reproduction number along a run.

        Parameters
        ----------
        states : numpy.ndarray
            A row for each time, and a column for each compartment in the model's order.
        times : numpy.ndarray
            The time of each row.
        values : mapping of str to float, optional
            Parameter values to use in place of the model's.

        Returns
        -------
        numpy.ndarray
            The number at each time, or NaN where it has none.
        """
        return effective_numbers(self._solution.dfe.system, self._solution.target_names, states, times, values)


def as_quantity(system: System, like: Reproduction | None = None) -> Reproduction:
    """R0, or the same kind of number as `like`. A model with no disease-free state still has it along a run."""
    try:
        return basic_reproduction_number(system) if like is None else like.for_system(system)
    except AnalysisError as error:
        if not any(transfer.is_infection for transfer in system.structure.transfers):
            raise
        names = like._solution.target_names if isinstance(like, ReproductionNumber) else None
        return EffectiveNumber(system, names, str(error))


def _rebuilt(
    system: System, fixed: FixedLevels, target_names: tuple[str, ...] | None, at_mean: bool
) -> ReproductionNumber:
    """Unpickle, without repeating the warnings about the equilibrium."""
    dfe = DiseaseFreeSolution(system, fixed, disease_free_state(system, fixed, meets_conditions))
    return ReproductionNumber(R0Solution(linearisation_at(dfe), target_names, at_mean))


def basic_reproduction_number(system: System, at: State | None = None) -> ReproductionNumber:
    """The spectral radius of the next-generation matrix, or for a seasonal model, of the operator."""
    return ReproductionNumber(R0Solution(linearisation_of(system, at)))


def type_reproduction_number(
    system: System,
    populations: Population | SymbolOrName | Iterable[Population | SymbolOrName],
    at: State | None = None,
) -> ReproductionNumber:
    """The infections in `populations` that one there leads to, directly or through the other populations."""
    chosen = as_tuple(populations, (Population, Compartment, str), "The populations of a type reproduction number")
    if not chosen:
        raise ModelError("A type reproduction number needs at least one population. Name the one to be protected.")
    names = tuple(dict.fromkeys(getattr(entry, "name", entry) for entry in chosen))
    return ReproductionNumber(R0Solution(linearisation_of(system, at), names))
