"""An optimal control problem, checked and written in the model's own symbols."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import sympy

from compartments.display.document import Math, Table
from compartments.errors import ModelError, UnknownNameError, listed
from compartments.structure.argument_types import Formula, Setting, SymbolOrName
from compartments.structure.assembly import assemble, with_values
from compartments.structure.bounds import check_within_bounds
from compartments.structure.expressions import is_number
from compartments.structure.features import Feature
from compartments.structure.flows import amount_of, moving_times
from compartments.structure.old_names import with_inputs
from compartments.structure.quantities import Count, Cumulative, Incidence, Level, resolve_quantity
from compartments.structure.symbols import Compartment, Parameter
from compartments.structure.system import Structure, System

Integrand: TypeAlias = Formula | Incidence | Cumulative
"""A formula for an amount per unit of time, or a count of flows, which stands for their flux."""


@dataclass(frozen=True)
class Control:
    """A parameter that may take any value between two bounds at each time."""

    name: str  # as the user gave it, which may be a name from before the model was stratified
    symbol: Parameter
    low: float
    high: float


@dataclass(frozen=True)
class Restriction:
    """A limit on an expression's value at every time, or a budget for its integral."""

    label: str
    expression: sympy.Expr
    greatest: float
    is_budget: bool

    @property
    def subject(self) -> str:
        """What is restricted, for a sentence."""
        return f"the integral of {self.label}" if self.is_budget else self.label


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimise the integral of `cost` from 0 to `horizon`, plus `final_cost`."""

    model: System  # as the user gave it
    system: System  # with the weights, and with each control as a plain number
    controls: tuple[Control, ...]
    cost: sympy.Expr
    final_cost: sympy.Expr
    horizon: float
    budgets: tuple[Restriction, ...]
    limits: tuple[Restriction, ...]

    @property
    def restrictions(self) -> tuple[Restriction, ...]:
        return self.budgets + self.limits

    @property
    def integrands(self) -> list[sympy.Expr]:
        """The cost, and then what each budget counts."""
        return [self.cost, *(budget.expression for budget in self.budgets)]

    @cached_property
    def integrand_sizes(self) -> list[float]:
        """How large each is in the initial state, with the controls at their lower bounds or at their upper."""
        system, structure = self.system, self.system.structure
        state = dict(zip(structure.compartments, system.initial_state(), strict=True))
        ends = [{c.symbol.name: c.low for c in self.controls}, {c.symbol.name: c.high for c in self.controls}]
        systems = [replace(system, values={**system.values, **levels}) for levels in ends]
        formulas = [sympy.S(structure.expand(integrand).xreplace(state)) for integrand in self.integrands]
        sizes = [[abs(each.number(formula, "The cost")) for each in systems] for formula in formulas]
        return [max(filter(math.isfinite, pair), default=0.0) for pair in sizes]

    def statement(self) -> Table:
        """The problem, for a reader."""
        structure = self.system.structure
        costs = {"cost per unit of time": self.cost, "final cost": self.final_cost}
        rows: list[tuple[str, str | Math]] = [(name, cost) for name, cost in costs.items() if cost != 0]
        rows += [(control.name, f"from {control.low:g} to {control.high:g}") for control in self.controls]
        rows += [(each.subject, f"at most {each.greatest:g}") for each in self.restrictions]
        weights = [p.name for p in structure.inputs if not self.model.knows(p.name) and p.name in self.system.values]
        weights = [name for name in weights if name not in {control.symbol.name for control in self.controls}]
        if weights:
            rows.append(("weights", ", ".join(f"{name} = {self.system.values[name]:g}" for name in weights)))
        return Table(rows)

    def formula(self, given: Integrand, what: str) -> sympy.Expr:
        """`given` in the system's symbols."""
        return _formula(self.system, self.controls, given, what)

    def idle_levels(self) -> list[float]:
        """Each control's level when it is not used: that which costs least where there is no infection.

        It is the lower bound, unless the model's own value or the upper bound is cheaper, as for a contact rate.
        """
        system, structure = self.system, self.system.structure
        healthy = {
            c: 0 if c.infected else n for c, n in zip(structure.compartments, system.initial_state(), strict=True)
        }
        outlays = [structure.expand(outlay).xreplace(healthy) for outlay in self.integrands]

        def price(control: Control, level: float) -> list[float]:
            at_level = replace(system, values={**system.values, control.symbol.name: level})
            return [at_level.number(sympy.S(outlay), "The cost") for outlay in outlays]

        levels = []
        for control in self.controls:
            own = min(max(self.model.values.get(control.name, control.low), control.low), control.high)
            levels.append(min(dict.fromkeys([control.low, own, control.high]), key=lambda x: price(control, x)))
        return levels


def make_problem(
    model: System,
    bounds: Mapping[SymbolOrName, tuple[float, float]],
    cost: Integrand,
    final_cost: Formula,
    horizon: float,
    limits: Mapping[Formula, float] | None,
    budgets: Mapping[Integrand, float] | None,
    values: Mapping[SymbolOrName, Setting] | None,
) -> ControlProblem:
    """The checked problem. `OptimalControl` describes the arguments."""
    model.require_support("Optimal control", Feature.TIME_VARYING_RATES, Feature.PULSES)
    model.require_start(0)
    if not is_number(horizon) or not 0 < horizon < math.inf:
        raise ModelError(f"horizon= must be a positive number in the model's time unit, not {horizon!r}.")
    bounds = _mapping(bounds, "The controls", '{"u": (0, 0.9)}')
    limits = _mapping(limits, "limits=", '{"I": 500}')
    budgets = _mapping(budgets, "budgets=", '{"u*S": 2500}')
    values = _mapping(values, "values=", '{"A": 10}')
    if not bounds:
        raise ModelError('There are no controls. Give a parameter and its bounds, such as {"u": (0, 0.9)}.')

    model = with_values(model, [(key, value) for key, value in values.items() if model.knows(str(key))])
    model = replace(model, equilibrium=None)  # controls act from the start on, so they do not move it
    system, keys = with_inputs(model, bounds)
    controls = tuple(_control(system, key, *given) for key, given in zip(keys, bounds.items(), strict=True))
    if len({control.symbol for control in controls}) < len(controls):
        raise ModelError(f"A control is given twice among {listed(bounds)}. Keep one.")
    _require_action_on_rates(system.structure, controls)
    model = with_values(model, _initial_values_without_control(system, controls))
    system = with_values(system, _initial_values_without_control(system, controls))
    system = with_values(system, [(control.symbol, control.low) for control in controls])
    system = _with_weights(system, values, [cost, final_cost, *limits, *budgets])

    def restriction(given: Integrand, greatest: float, is_budget: bool) -> Restriction:
        what = f"The {'budget for' if is_budget else 'limit on'} {given}"
        if not is_number(greatest) or not math.isfinite(greatest):
            raise ModelError(f"{what} must be a number, not {greatest!r}. For one that varies, move it to the formula.")
        return Restriction(str(given), _formula(system, controls, given, what, is_budget), float(greatest), is_budget)

    final = _formula(system, controls, final_cost, "final_cost=", integrated=False)
    if used := [control.name for control in controls if system.structure.expand(final).has(control.symbol)]:
        raise ModelError(
            f"final_cost= holds the control {listed(used)}, but controls act over time. Put that in cost=."
        )
    return ControlProblem(
        model=model,
        system=system,
        controls=controls,
        cost=_formula(system, controls, cost, "cost="),
        final_cost=final,
        horizon=float(horizon),
        budgets=tuple(restriction(*entry, is_budget=True) for entry in budgets.items()),
        limits=tuple(restriction(*entry, is_budget=False) for entry in limits.items()),
    )


def _mapping(given: Mapping | None, what: str, example: str) -> dict:
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"{what} must be a dict, such as {example}, not {given!r}.")
    return {} if given is None else dict(given.items())


def _control(system: System, key: SymbolOrName, name: SymbolOrName, bounds: tuple[float, float]) -> Control:
    symbol = system.structure.find(key, Parameter, "parameter")
    pair = list(bounds) if isinstance(bounds, Iterable) else []
    if len(pair) != 2 or not all(is_number(end) and math.isfinite(end) for end in pair) or pair[0] >= pair[1]:
        raise ModelError(
            f"The control {name} needs its least and then its greatest value, such as (0, 0.9), not {bounds!r}."
        )
    for end in pair:
        check_within_bounds(str(name), symbol.bounds, float(end))
    return Control(str(name), symbol, float(pair[0]), float(pair[1]))


def _require_action_on_rates(structure: Structure, controls: tuple[Control, ...]) -> None:
    for pulse in structure.pulses:
        read = {s for term in (amount_of(pulse), *moving_times(pulse)) for s in structure.expand(term).free_symbols}
        if used := [control.name for control in controls if control.symbol in read]:
            raise ModelError(
                f"The control {listed(used)} sets {pulse.label}, but a control must act on rates. "
                "Compare pulses of different sizes with Scenarios, or write the measure as a Flow."
            )
    for parameter, schedule in structure.schedules.items():
        read = {symbol for term in schedule.terms for symbol in structure.expand(term).free_symbols}
        if used := [control.name for control in controls if control.symbol in read]:
            raise ModelError(
                f"The control {listed(used)} is a level of the schedule of {parameter}, which must be constant. "
                f"Make {parameter} the control, or multiply it by one in the flows."
            )


def _initial_values_without_control(system: System, controls: tuple[Control, ...]) -> list[tuple[Compartment, float]]:
    """The numbers for initial values that are formulas in a control, which acts only from the start on."""
    structure, symbols = system.structure, {control.symbol for control in controls}
    return [
        (compartment, system.number(formula, f"The initial value of {compartment}"))
        for compartment, formula in structure.initial_formulas.items()
        if not symbols.isdisjoint(formula.free_symbols | structure.expand(formula).free_symbols)
    ]


def _with_weights(system: System, values: Mapping[SymbolOrName, Setting], formulas: list[Integrand]) -> System:
    """The system with the parameters that only the costs use: those in `values`, and objects in the formulas."""
    weights = {p.name: p for f in formulas if isinstance(f, sympy.Expr) for p in f.atoms(Parameter)}
    weights |= {str(key): Parameter(str(key), value, bounds=(None, None)) for key, value in values.items()}
    new = [weight for name, weight in sorted(weights.items()) if not system.knows(name)]
    if not new:
        return system
    old = system.structure
    structure, numbers = assemble(old.populations, old.flows, [*old.derived, *new], system.settings(), order=old.order)
    return replace(system, structure=structure, values=numbers)


def _formula(
    system: System, controls: tuple[Control, ...], given: Integrand, what: str, integrated: bool = True
) -> sympy.Expr:
    structure = system.structure
    names = {**structure.symbols, **{control.name: control.symbol for control in controls}}
    try:
        output = resolve_quantity(replace(system, structure=_knowing(structure, names)), given)
    except UnknownNameError as error:
        hint = "" if isinstance(given, Incidence | Cumulative) else " If it is a weight, give its number in values=."
        raise UnknownNameError(f"{what} cannot be used. {error}{hint}") from None
    if isinstance(output, Level):
        return output.expression
    if integrated and isinstance(output, Count) and not output.pulses:
        return sympy.Add(*(structure.transfers[position].flux for position in output.transfers))
    raise ModelError(
        f"{what} must be a formula in the compartments, the parameters and time, not {output.label}. "
        "A count of flows without pulses may be the cost or a budget, and a peak is held down by limits=."
    )


def _knowing(structure: Structure, names: dict[str, sympy.Symbol]) -> Structure:
    """A copy in which formulas may also use these names."""
    copy = replace(structure)
    copy.__dict__["symbols"] = names
    return copy
