"""What each scenario spends, for the table of cost-effectiveness."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import sympy

from compartments.analysis.cost_effectiveness import CostEffectiveness, cost_effectiveness
from compartments.errors import AnalysisError, ModelError, UnknownNameError, listed, suggest
from compartments.model import model_of, system_of
from compartments.sensitivity.scenario import Scenario, naming_scenario
from compartments.structure.argument_types import Formula
from compartments.structure.expressions import is_number
from compartments.structure.features import Feature
from compartments.structure.quantities import Cumulative, Level, Output, resolve_quantity
from compartments.structure.symbols import as_expression
from compartments.structure.system import System
from compartments.structure.totals import Cases, case_count, with_integrals

Outlay: TypeAlias = Formula | Mapping[Cumulative, float]
Spending: TypeAlias = Outlay | Sequence[Outlay]
"""A sum spent once, a formula for money per unit of time, a price for each of a count, or a list of those."""

_ACCURACY = 1e-7  # of the runs, as a share of the greatest figure


def weigh_scenarios(
    scenarios: Mapping[str, Scenario],
    draws: pd.DataFrame | None,
    span: tuple[float, float],
    cases: Cases | None,
    spending: Spending | Mapping[str, Spending],
    values: Mapping[str, float],
) -> CostEffectiveness:
    """The table for scenarios, the first of which is the baseline. `Comparison.cost_effectiveness` says more."""
    by_name = _by_scenario(spending, list(scenarios))
    if not hasattr(values, "items") or not all(map(is_number, values.values())):
        raise ModelError(f'values= must give a number for each price, such as {{"c": 4}}, not {values!r}.')
    spent, infected = [], []
    labels: dict[str, None] = {}
    for name, scenario in scenarios.items():
        with naming_scenario(name):
            system = system_of(scenario.model)
            counted = case_count(system, cases)
            if counted is None:
                raise ModelError("The model has no infections to count. Give simulate the flow to count, as cases=.")
            once, rate, prices = _parts(system, by_name.get(name, 0), values)
            if rate != 0:  # under a fractional order, counts are not plain integrals
                fix = "Give a sum, or a price for each of a count"
                supported = set(Feature) - {Feature.FRACTIONAL_ORDER}
                system.require_support("Spending per unit of time", *supported, fixes={Feature.FRACTIONAL_ORDER: fix})
            system, integrals = with_integrals(system, [rate])
            outputs = [counted, *integrals, *prices]
            found = _totals(replace(scenario, model=model_of(system)), outputs, draws, span)
        infected.append(found[0])
        spent.append(once + np.array([1, *prices.values()]) @ found[1:])
        labels[counted.label] = None
    title = f"Cost-effectiveness from {system.time_unit} {span[0]:g} to {span[1]:g}"
    notes = [f"Cases are {listed(labels)}."]
    result = cost_effectiveness(list(scenarios), np.array(spent), np.array(infected), title, notes, _ACCURACY)
    return replace(result, table=result.table.rename_axis("scenario"))


def _by_scenario(spending: Spending | Mapping[str, Spending], names: list[str]) -> Mapping[str, Spending]:
    if not isinstance(spending, Mapping) or any(isinstance(key, Cumulative) for key in spending):
        return dict.fromkeys(names, spending)
    for name in spending:
        if name not in names:
            raise UnknownNameError(f"There is no scenario called {name!r}. {suggest(name, names)}")
    if missing := [repr(name) for name in names[1:] if name not in spending]:
        raise ModelError(f"No spending is given for {listed(missing)}. Give it, or 0 if nothing is spent.")
    return spending  # type: ignore[return-value]


def _parts(
    system: System, spending: Spending, values: Mapping[str, float]
) -> tuple[float, sympy.Expr, dict[Output, float]]:
    """The sum spent once, the money per unit of time, and the price of each count."""
    once, rate = 0.0, sympy.S.Zero
    prices: dict[Output, float] = {}
    for part in spending if isinstance(spending, list | tuple) else [spending]:
        if isinstance(part, Mapping):
            for count, price in part.items():
                if not isinstance(count, Cumulative) or not is_number(price) or not np.isfinite(price):
                    raise ModelError(
                        f'Prices must be numbers for counts, as in {{Cumulative("doses"): 4}}, not {part}.'
                    )
                output = resolve_quantity(system, count)
                prices[output] = prices.get(output, 0) + price
            continue
        formula = as_expression(part, "The spending")
        if is_number(part):
            once += float(formula)
            continue
        given = {symbol: sympy.S(values[symbol.name]) for symbol in formula.free_symbols if symbol.name in values}
        level = resolve_quantity(system, formula.xreplace(given))
        assert isinstance(level, Level)
        rate += level.expression
    return once, rate, prices


def _totals(
    scenario: Scenario, outputs: list[Output], draws: pd.DataFrame | None, span: tuple[float, float]
) -> np.ndarray:
    """Each output at the end, by draws."""
    start, end = span
    if draws is None:
        run = scenario.model.simulate([end], start=start)
        return np.array([np.asarray(run[output]) for output in outputs])
    found, failed = scenario.solve(outputs, draws, np.array([end]), start)
    if failed:
        raise AnalysisError(f"Its spending has no value in {len(failed):,} draws. {next(iter(failed.values()))}")
    return np.array(found)[:, :, -1]
