"""OptimalControl: the front for the conditions, the optimum and the strategies."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import compartments as cm
from compartments.control.conditions import Conditions, derive_conditions
from compartments.control.problem import Integrand, make_problem
from compartments.display.document import Displayable, Document, Heading, Paragraph
from compartments.errors import not_a_model
from compartments.model import Model, system_of
from compartments.structure.argument_types import Formula, Setting, SymbolOrName
from compartments.structure.lazy_imports import futures

if TYPE_CHECKING:
    from compartments.control.search import Search


class OptimalControl(Displayable):
    """The problem of choosing some parameters over time, so that the integral of a cost, plus a final cost, is least.

    Parameters
    ----------
    model : Model
        The model, which starts from its initial values at time 0.
    controls : mapping
        Each parameter that is a control, with its least and its greatest value, as in ``{"u": (0, 0.9)}``.
    cost : formula
        The cost per unit of time, in the compartments, the parameters, the controls and time.
    horizon : float
        The time at which the plan ends.
    final_cost : formula
        A cost of the state at the horizon.
    limits : mapping, optional
        Formulas, each with the greatest value that it may take at any time, as in ``{"I": 500}``.
    budgets : mapping, optional
        Formulas or `Cumulative` counts, each with the greatest integral that it may have, as in ``{"u*S": 2500}``.
    values : mapping, optional
        Numbers for weights that the model lacks. A weight may be None if only the conditions are wanted.

    Examples
    --------
    >>> from compartments import OptimalControl, load
    >>> plan = OptimalControl(load("sir"), {"gamma": (0.1, 0.5)}, cost="I + 2000*(gamma - 0.1)**2", horizon=100)
    >>> best = plan.solve()
    >>> best.cost < best.cost_without_control / 2
    True
    """

    def __init__(
        self,
        model: Model,
        controls: Mapping[SymbolOrName, tuple[float, float]],
        *,
        cost: Integrand,
        horizon: float,
        final_cost: Formula = 0,
        limits: Mapping[Formula, float] | None = None,
        budgets: Mapping[Integrand, float] | None = None,
        values: Mapping[SymbolOrName, Setting] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise not_a_model("OptimalControl", model)
        self._problem = make_problem(system_of(model), controls, cost, final_cost, horizon, limits, budgets, values)

    def conditions(self) -> Conditions:
        """Derive Pontryagin's conditions. No values are needed.

        Returns
        -------
        Conditions
            The Hamiltonian, the adjoint equations, their final values and each control's rule.
        """
        return derive_conditions(self._problem)

    @cached_property
    def _search(self) -> Search:
        from compartments.control.search import Search

        self._problem.system.require_values("Optimal control")
        return Search(self._problem)

    def solve(self) -> cm.Optimum:
        """Find the best controls, and check them by an independent run and against Pontryagin's conditions.

        Returns
        -------
        Optimum
            The cost, the controls by time, and the model that follows them.

        Raises
        ------
        CompartmentsError
            If no controls keep within the limits and the budgets. The message gives the least that can be reached.
        """
        from compartments.control.optimum import checked_optimum

        found = self._search.run([control.name for control in self._problem.controls])
        return checked_optimum(self._search, found)

    def strategies(
        self,
        spending: Integrand,
        cases: Integrand | None = None,
        *,
        progress: bool | None = None,
        executor: futures.Executor | None = None,
    ) -> cm.Strategies:
        """Optimise every subset of the controls, with the others unused, and compare what they spend and avert.

        Parameters
        ----------
        spending : formula
            The money spent per unit of time. Its weights are among the model's parameters or in `values`.
        cases : Cumulative or formula, optional
            What to count, or a formula for cases per unit of time. The default is the flow named "cases", or else the
            new infections of the first population that has any.
        progress : bool, optional
            Whether to show progress. By default a long job does.
        executor : concurrent.futures.Executor, optional
            Shares the strategies among its workers.

        Returns
        -------
        Strategies
            The table of ratios and dominance, the cost-effectiveness plane, and each strategy's optimum.
        """
        from compartments.control.strategies import compare_strategies

        return compare_strategies(self._search, spending, cases, progress, executor)

    def document(self) -> Document:
        problem = self._problem
        return Document(
            Heading(f"Control of {problem.model.name!r} from {problem.model.time_unit} 0 to {problem.horizon:g}"),
            problem.statement(),
            Paragraph("Ask for .conditions(), .solve() or .strategies(spending)."),
        )
