"""Every subset of the controls, optimised and compared by cost-effectiveness."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import sympy

from compartments.analysis.cost_effectiveness import CostEffectiveness, cost_effectiveness
from compartments.control.optimum import Optimum, checked_optimum, run_under
from compartments.control.problem import ControlProblem, Integrand
from compartments.control.search import Found, ImpossibleError, Search
from compartments.display.progress import progress_bar
from compartments.errors import ModelError, UnknownNameError, suggest
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.totals import case_count

_MOST_CONTROLS = 8
_ACCURACY = 1e-4  # of the cases and the spending under optimal controls, as a share of the greatest


@dataclass(frozen=True, eq=False, repr=False)
class Strategies(CostEffectiveness):
    """The optimum with each subset of the controls, as `OptimalControl.strategies` gives them.

    A strategy is named by its controls, as in "u_1 + u_3", and ``strategies[name]`` is its `Optimum`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each strategy, with the `cost` that was minimised and the columns of `CostEffectiveness.table`.
    baseline : pandas.Series
        The spending and the cases with no control.
    notes : tuple of str
        What was counted, the strategies that cannot keep the restrictions, and any check that falls short.
    """

    _optima: Mapping[str, Optimum]

    def __getitem__(self, strategy: str | Iterable[SymbolOrName]) -> Optimum:
        """One strategy's optimum.

        Parameters
        ----------
        strategy : str or list of controls
            Its name, such as "u_1 + u_3", or its controls in any order.

        Returns
        -------
        Optimum
            The best use of those controls.
        """
        parts = (
            strategy if isinstance(strategy, Iterable) and not isinstance(strategy, str) else str(strategy).split("+")
        )
        wanted = {str(part).strip() for part in parts}
        for name, optimum in self._optima.items():
            if set(name.split(" + ")) == wanted:
                return optimum
        raise UnknownNameError(f"There is no strategy called {strategy!r}. {suggest(strategy, self._optima)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.index)


def compare_strategies(
    search: Search, spending: Integrand, cases: Integrand | None, progress: bool | None, executor: Executor | None
) -> Strategies:
    """Optimise and table every subset. `OptimalControl.strategies` describes the arguments."""
    problem = search.problem
    names = [control.name for control in problem.controls]
    if len(names) > _MOST_CONTROLS:
        raise ModelError(
            f"{len(names)} controls make {2 ** len(names) - 1:,} strategies. Use at most {_MOST_CONTROLS}."
        )
    counted, label = _cases(problem, cases)
    integrands = [problem.formula(spending, "spending="), counted]
    totals = {"no control": run_under(problem, np.zeros(1), search.idle_levels[:, None], integrands)[1]}
    subsets = [subset for size in range(1, len(names) + 1) for subset in combinations(names, size)]
    results = (map if executor is None else executor.map)(partial(_search_or_refusal, search), subsets)
    optima, notes = {}, [f"Cases are {label}."]
    with progress_bar(len(subsets), "Optimising", progress, "strategies") as bar:
        for subset, found in zip(subsets, results, strict=True):
            name = " + ".join(subset)
            if isinstance(found, Found):
                optima[name] = checked_optimum(search, found, f"Strategy {name}: ")
                knots, levels = found.candidate.transcription.knots, found.candidate.levels
                totals[name] = run_under(problem, knots, levels, integrands)[1]
                notes += [f"{name}: {note}" for note in optima[name].notes]
            elif len(subset) == len(names):
                raise found
            else:
                notes.append(f"{name} is left out. {found}")
            bar.update()

    spent, infected = np.array(list(totals.values())).T[:, :, None]
    title = f"Strategies for {problem.model.name!r} from {problem.model.time_unit} 0 to {problem.horizon:g}"
    result = cost_effectiveness(list(totals), spent, infected, title, notes, _ACCURACY)
    table = result.table.rename_axis("strategy")
    table.insert(0, "cost", [optima[name].cost for name in table.index])
    return Strategies(**vars(result) | {"table": table}, _optima=optima)


def _search_or_refusal(search: Search, used: tuple[str, ...]) -> Found | ImpossibleError:
    try:
        return search.run(used)
    except ImpossibleError as error:
        return error


def _cases(problem: ControlProblem, given: Integrand | None) -> tuple[sympy.Expr, str]:
    """The rate at which cases arise, and what they are called."""
    flows = problem.system.structure.flows
    if given is None or any(given is flow or given == flow.name for flow in flows):
        count = case_count(problem.system, given)
        if count is None:
            raise ModelError(
                'The model has no infections to count. Say what a case is, as in cases=Cumulative("name").'
            )
        return problem.formula(count, "cases="), count.label
    label = f"the integral of {given}" if isinstance(given, sympy.Expr | str) else repr(given)
    return problem.formula(given, "cases="), label
