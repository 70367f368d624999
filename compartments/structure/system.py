"""A checked model in the form that every analysis reads: a Structure, and the numbers that go with it."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import sympy

from compartments.errors import ModelError, UnknownNameError, listed, suggest
from compartments.structure.expressions import InForce, SteadyRate, symbols_of, with_measures
from compartments.structure.features import Feature, refusal
from compartments.structure.flows import Flow, Infection, Movement, Pulse, amount_label, amount_of
from compartments.structure.lazy_imports import np
from compartments.structure.names import spelt_out
from compartments.structure.population import Population
from compartments.structure.schedules import RandomWalk, Schedule, Steps, shown_time
from compartments.structure.splits import Split, leaves
from compartments.structure.symbols import (
    Compartment,
    Derived,
    Named,
    Parameter,
    Reference,
    Time,
    Total,
    as_expression,
    time,
)
from compartments.structure.triggers import Triggered
from compartments.structure.values import Value, terms_of

T = TypeVar("T")


@dataclass(frozen=True)
class Transfer:
    """One arrow. A Death of a whole population is one transfer for each of its compartments."""

    source: Compartment | None
    target: Compartment | None
    flux: sympy.Expr  # the total per unit of time, in the declared totals and derived names
    flow: Flow

    @property
    def is_infection(self) -> bool:
        return isinstance(self.flow, Infection)


@dataclass(frozen=True)
class FixedStay:
    """A flow with `after`. `hazard` is the rate per head at which the other flows out of `source` cut it short."""

    position: int  # among the transfers
    source: Compartment
    target: Compartment
    length: sympy.Expr
    hazard: sympy.Expr
    flow: Flow


def _hazard_in(steady_flux: sympy.Expr) -> sympy.Expr:
    [rate] = steady_flux.atoms(SteadyRate)
    return rate.args[0]


@dataclass(frozen=True)
class Constraint:
    """A formula that must lie within bounds, whatever numbers the parameters are given."""

    subject: Parameter | Movement | Compartment | Steps  # whose value, amount, stay, initial value or step it is
    formula: sympy.Expr
    low: float
    high: float
    label: str  # the subject in a sentence, such as "the initial value of S"


@dataclass(frozen=True, eq=False)
class Structure:
    """All of a model but its numbers. Models that differ only in numbers share one, and all that it caches.

    The symbols here are the declared objects, so their own .value and .initial may be out of date:
    read numbers from `System.values`.
    """

    populations: tuple[Population, ...]
    flows: tuple[Movement, ...]  # as declared, pulses included, with names replaced by objects
    transfers: tuple[Transfer, ...]
    parameters: tuple[Parameter, ...]  # each after those that its value uses
    derived: Mapping[Derived, sympy.Expr]  # each after those that it uses
    definitions: Mapping[Parameter, sympy.Expr]  # parameters whose value is an expression
    schedules: Mapping[Parameter, Schedule]
    initial_formulas: Mapping[Compartment, sympy.Expr]  # compartments that do not start at a plain number
    order: Parameter | None = None  # of the Caputo derivatives. None is an ordinary model, as old pickles are
    _cache: dict[Hashable, Any] = field(default_factory=dict, repr=False, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)} | {"_cache": {}}

    def cached(self, key: Hashable, make: Callable[[], T]) -> T:
        """`make()`, worked out once for this structure. It is freed with it, and is never pickled."""
        if key not in self._cache:
            # If two threads make it, both get the first, since a replaced entry would free machine code in use.
            self._cache.setdefault(key, make())
        return self._cache[key]

    @cached_property
    def compartments(self) -> tuple[Compartment, ...]:
        return tuple(member for population in self.populations for member in population.compartments)

    @cached_property
    def index(self) -> dict[Compartment, int]:
        return {compartment: position for position, compartment in enumerate(self.compartments)}

    @cached_property
    def infected(self) -> tuple[Compartment, ...]:
        return tuple(compartment for compartment in self.compartments if compartment.infected)

    @cached_property
    def population_of(self) -> dict[Compartment, Population]:
        return {member: population for population in self.populations for member in population.compartments}

    @cached_property
    def totals(self) -> dict[Total, sympy.Expr]:
        return {population.total: sympy.Add(*population.compartments) for population in self.populations}

    @cached_property
    def pulses(self) -> tuple[Pulse, ...]:
        return tuple(flow for flow in self.flows if isinstance(flow, Pulse))

    @cached_property
    def stays(self) -> tuple[FixedStay, ...]:
        """The fixed stays, whose transfers hold the flux of a steady state."""
        return tuple(
            FixedStay(position, t.flow.source, t.flow.target, t.flow.after, _hazard_in(t.flux), t.flow)
            for position, t in enumerate(self.transfers)
            if t.flow.after is not None
        )

    @cached_property
    def triggers(self) -> dict[InForce, tuple[Parameter, ...]]:
        """Each triggered measure, after those that its conditions read, with the parameters that it sets."""
        found: dict[InForce, dict[Parameter, None]] = {}
        for parameter in self.parameters:
            for term in terms_of(self.schedules.get(parameter, self.definitions.get(parameter))):
                for node in sympy.postorder_traversal(term):
                    if isinstance(node, InForce):
                        found.setdefault(node, {})[parameter] = None
        return {trigger: tuple(parameters) for trigger, parameters in found.items()}

    @cached_property
    def inputs(self) -> tuple[Parameter, ...]:
        """The parameters that take a plain number."""
        return tuple(p for p in self.parameters if p not in self.definitions and p not in self.schedules)

    @cached_property
    def symbols(self) -> dict[str, Any]:
        """Every parameter, compartment, total and derived quantity, by name."""
        return {s.name: s for s in (*self.parameters, *self.compartments, *self.totals, *self.derived)}

    @cached_property
    def rates_of_change(self) -> dict[Compartment, sympy.Expr]:
        """The right-hand sides, in the declared totals and derived names."""
        terms: dict[Any, list[sympy.Expr]] = {end: [] for end in (None, *self.compartments)}
        for transfer in self.transfers:
            terms[transfer.source].append(-transfer.flux)
            terms[transfer.target].append(transfer.flux)
        return {compartment: sympy.Add(*terms[compartment]) for compartment in self.compartments}

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether no flux depends on time, directly or through a schedule. Pulses are not counted."""
        return self._read_by_fluxes.isdisjoint({time, *self.schedules})

    @cached_property
    def _read_by_fluxes(self) -> set[sympy.Symbol]:
        """The symbols in the fluxes and in the definitions behind them. Writing those out would be far slower."""
        read: set[sympy.Symbol] = set()
        waiting = [transfer.flux for transfer in self.transfers]
        while waiting:
            new = waiting.pop().free_symbols - read
            read |= new
            waiting += [table[s] for s in new for table in (self.derived, self.definitions) if s in table]
        return read

    @cached_property
    def features(self) -> dict[Feature, tuple[str, ...]]:
        """The model's features, each with the names of the parameters or the labels of the flows that cause it."""
        features = {}
        if self.triggers:
            features[Feature.TRIGGERS] = tuple(
                dict.fromkeys(p.name for set_by in self.triggers.values() for p in set_by)
            )
        if walks := [p.name for p, schedule in self.schedules.items() if isinstance(schedule, RandomWalk)]:
            features[Feature.RANDOM_WALKS] = tuple(walks)
        if not self.is_autonomous:
            varying = [p for p in self.schedules if p in self._read_by_fluxes and self._follows_time(p)]
            varying += [p for p, formula in self.definitions.items() if formula.has(time)]
            if varying or time in self._read_by_fluxes:
                features[Feature.TIME_VARYING_RATES] = tuple(p.name for p in varying)
        if self.pulses:
            features[Feature.PULSES] = tuple(pulse.label for pulse in self.pulses)
        if self.stays:
            features[Feature.FIXED_STAYS] = tuple(stay.flow.label for stay in self.stays)
        if self.order is not None:
            features[Feature.FRACTIONAL_ORDER] = (self.order.name,)
        return features

    def _follows_time(self, scheduled: Parameter) -> bool:
        is_triggered = isinstance(self.schedules[scheduled], Triggered)
        return not is_triggered or self.expand(scheduled, schedules=True).has(time)

    @cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        """The bounds on each formula for a parameter, a schedule's level, a pulse's amount or an initial value.

        Plain numbers are left out, since they are checked when they are given.
        """
        levels = [*self.definitions.items()]
        levels += [(p, level) for p, schedule in self.schedules.items() for level in schedule.extremes]
        if self.triggers:
            levels = [(p, with_measures(self.expand(level), mode)) for p, level in levels for mode in (0, 1)]
        constraints = [Constraint(p, level, *p.bounds, p.name) for p, level in levels]
        for pulse in self.pulses:
            most = 1 if pulse.number is None else math.inf
            constraints.append(Constraint(pulse, amount_of(pulse), 0, most, f"the {amount_label(pulse)}"))
        constraints += [Constraint(s.flow, s.length, 0, math.inf, f"the stay of {s.flow.label}") for s in self.stays]
        for parameter, steps in self.schedules.items():
            if isinstance(steps, Steps) and not steps.has_fixed_times:
                for first, second in pairwise(steps.breakpoints):
                    label = f"the time from {shown_time(first)} to {shown_time(second)} in the Steps of {parameter}"
                    constraints.append(Constraint(steps, sympy.S(second - first), 0, math.inf, label))
        for compartment, formula in self.initial_formulas.items():
            constraints.append(Constraint(compartment, formula, 0, math.inf, f"the initial value of {compartment}"))
        return tuple(constraint for constraint in constraints if not constraint.formula.is_number)

    def expand(self, expression: sympy.Expr, *, totals: bool = True, schedules: bool = False) -> sympy.Expr:
        """`expression` with derived quantities and parameters' expressions written out.

        Totals become sums unless `totals` is false. Scheduled parameters stay as symbols, or become
        formulas in time if `schedules` is true.
        """
        written: dict[Any, sympy.Expr] = self.cached(("expand", totals, schedules), dict)

        def write(part: sympy.Expr) -> sympy.Expr:
            for symbol in part.free_symbols - written.keys():
                meaning = self.derived.get(symbol, self.definitions.get(symbol))
                if totals and symbol in self.totals:
                    meaning = self.totals[symbol]
                if schedules and symbol in self.schedules:
                    written[symbol] = self.schedules[symbol]._map(write).formula()
                else:
                    written[symbol] = symbol if meaning is None else write(meaning)
            return part.xreplace({s: written[s] for s in part.free_symbols if written[s] != s})

        return write(expression)

    def is_constant(self, expression: sympy.Expr) -> bool:
        """Whether an expression holds still through a run."""
        return not self.expand(expression, totals=False).has(time, Compartment, Total, InForce, *self.schedules)

    def find(self, key: Any, kinds: Any = Named, what: str = "parameter, compartment or other symbol") -> Any:
        """This model's own symbol for an object or a name, which must be of one of `kinds`."""
        name = key.name if isinstance(key, sympy.Symbol) else key
        if not isinstance(name, str):
            raise ModelError(f"{key!r} is not a {what}. Give the declared object or its name.")
        symbol = self.symbols.get(name)
        if symbol is None:  # as it is printed: β₁ for beta_1
            alike = [s for known, s in self.symbols.items() if spelt_out(known) == spelt_out(name)]
            symbol = alike[0] if len(alike) == 1 else None
        if isinstance(symbol, kinds):
            return symbol
        hint = suggest(name, (known for known, s in self.symbols.items() if isinstance(s, kinds)))
        if symbol is not None:
            raise ModelError(f"{name} is a {symbol.kind_name}, not a {what}. {hint}")
        raise UnknownNameError(f"The model has no {what} called {name!r}. {hint}")

    def find_population(self, key: Any) -> Population:
        """This model's own population for an object or a name."""
        name = getattr(key, "name", key)
        for population in self.populations:
            if population.name == name:
                return population
        hint = suggest(name, (population.name for population in self.populations))
        raise UnknownNameError(f"The model has no population called {name!r}. {hint}")

    def own(self, value: Any, what: str) -> sympy.Expr:
        """An expression or a formula in text, written in this model's own symbols.

        A Derived that the model does not hold is written out.
        """
        if isinstance(value, sympy.Expr):
            value = value.xreplace({s: Reference(s.name) for s in value.free_symbols if type(s) is sympy.Symbol})
        expression = as_expression(value, what)

        def owned(symbol: Named) -> sympy.Expr:
            if isinstance(symbol, Derived) and symbol not in self.derived:
                return self.own(symbol.expression, what)
            if isinstance(symbol, Time):
                return symbol
            if isinstance(symbol, Reference) and symbol.name in ("t", "time") and symbol.name not in self.symbols:
                return time
            return self.find(symbol)

        return expression.xreplace({symbol: owned(symbol) for symbol in symbols_of(expression)})


class EquilibriumStart(Protocol):
    """Initial values that are a steady state of the model as `declared`. The analysis supplies them."""

    @property
    def declared(self) -> "System": ...

    @property
    def names(self) -> list[str]:
        """The compartments that it sets."""

    def with_values(self, changes: Iterable[tuple[Any, Any]]) -> "System":
        """The model with other values, at its new steady state."""

    def levels(
        self, changes: Mapping[str, "np.ndarray"], rows: int, by: Sequence[str]
    ) -> tuple["np.ndarray", "np.ndarray"]:
        """The state for each row of changed parameters, or NaN, and its derivatives by those named in `by`."""


@dataclass(frozen=True, eq=False)
class System:
    """A structure with its numbers."""

    name: str
    time_unit: str
    description: str
    structure: Structure
    # By name: each of structure.inputs that has a value, and each initial value that is a plain number.
    values: Mapping[str, float]
    # For a stratified model, the model that was split, and each stratification's name and levels.
    unstratified: "System | None" = None
    strata: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # By name: each compartment, total and parameter that was split into levels or stages.
    splits: Mapping[str, Split] = field(default_factory=dict)
    # Gives the quantity "R0" its meaning. Model supplies it, since the analysis lies in a layer above this one.
    r0_of: Callable[["System", Any], Any] | None = field(default=None, repr=False)
    # The parameters whose triggered measures were taken as not in force, to make this model from another.
    idle_measures: tuple[str, ...] = ()
    # Each name whose present value is built into the formula by which a parameter sets R0, with that parameter's name.
    held: tuple[tuple[str, str], ...] = ()
    equilibrium: EquilibriumStart | None = None  # which gave the initial values, and must again for other parameters

    @property
    def as_declared(self) -> "System":
        """The model before `at_equilibrium`, whose initial values give closed populations their sizes."""
        return self if self.equilibrium is None else self.equilibrium.declared

    def require_free(self, keys: Iterable[object]) -> None:
        """Refuse to vary a value if what `with_r0` or `at_equilibrium` worked out would then be out of date."""
        if not self.held and self.equilibrium is None:
            return
        held = dict(self.held)
        for key in map(str, keys):
            for name in {key, *(leaves(self.splits, key) if key in self.splits else ())}:
                if name in held:
                    raise ModelError(
                        f"{key} cannot be changed or varied, since with_r0 built its value into the formula for "
                        f"{held[name]}, and R0 would no longer be as set. Change it before with_r0. To vary an initial "
                        "value, first write it as a Parameter, with its population's total kept the same."
                    )
                if self.equilibrium is not None and name in self.equilibrium.names:
                    raise ModelError(
                        f"The initial value of {key} cannot be changed or varied, since the model starts at "
                        "equilibrium. To size a population, set it before at_equilibrium, where it may be a "
                        "Parameter. To disturb the equilibrium, declare a Pulse."
                    )

    def require_declared(self, edit: str) -> None:
        """Refuse to edit a model whose start was worked out, since that would be out of date."""
        if self.equilibrium is not None:
            raise ModelError(f"{edit} cannot be used on a model that starts at equilibrium. Call at_equilibrium last.")

    def require_support(self, analysis: str, *supported: Feature, fixes: Mapping[Feature, str] | None = None) -> None:
        """Refuse `analysis`, such as "The final size", if the model has a feature that is not among `supported`.

        `fixes` replace the usual advice for a feature, as sentences without their full stop.
        """
        for feature, causes in self.structure.features.items():
            if feature not in supported:
                raise refusal(feature, causes, analysis, self.name, (fixes or {}).get(feature))

    def require_start(self, start: float) -> None:
        """Refuse a run that starts before the first of a parameter's steps, where its value is in doubt."""
        if self.equilibrium is not None and start != 0 and self.structure.features:
            raise ModelError(
                f"The model changes with time, and is at equilibrium at time 0, so it cannot start at {start:g}. "
                "Count time from the start."
            )
        for parameter, steps in self.structure.schedules.items():
            if isinstance(steps, Steps) and steps._begins_with_change and start < steps.times[0]:
                raise ModelError(
                    f"The run starts at time {start:g}, but the Steps given to {parameter} begin at time "
                    f"{steps.times[0]:g}. Say what it is before then, as in Steps({{{start:g}: ..., ...}})."
                )

    def knows(self, name: str) -> bool:
        """Whether this is a symbol's name, or an old name that was split into levels or stages."""
        return name in self.structure.symbols or name in self.splits

    def setting(self, symbol: Parameter | Compartment) -> Value:
        """What this model gives a parameter as its value, or a compartment as its initial value."""
        structure = self.structure
        for table in (structure.definitions, structure.schedules, structure.initial_formulas):
            if symbol in table:
                return table[symbol]
        return self.values.get(symbol.name)

    def settings(self) -> dict[str, Value]:
        """`setting` for every parameter and compartment, by name."""
        return {s.name: self.setting(s) for s in (*self.structure.parameters, *self.structure.compartments)}

    def parameters_with_values(self) -> tuple[Parameter, ...]:
        """The parameters as users see them, each with the value that this model gives it."""
        return tuple(parameter._with_value(self.setting(parameter)) for parameter in self.structure.parameters)

    def populations_with_values(self) -> tuple[Population, ...]:
        """The populations as users see them, each compartment with the initial value that this model gives it."""
        return tuple(
            Population(population.name, [c._with_value(self.setting(c)) for c in population], total=population.total)
            for population in self.structure.populations
        )

    def flows_with_values(self) -> tuple[Movement, ...]:
        """The flows as users see them. They carry the changed values into any model that is built from them."""
        changed = {p.name: p.value for p in self.parameters_with_values() if p is not p._declared()}
        return tuple(flow._replace(_settings=changed) for flow in self.structure.flows)

    def require_values(self, purpose: str, symbols: Iterable[Any] | None = None, given: Iterable[str] = ()) -> None:
        """Refuse `purpose` if an input among `symbols` (by default any) has no value and is not in `given`."""
        wanted = None if symbols is None else set(symbols)
        known = {*self.values, *given}
        missing = [p.name for p in self.structure.inputs if p.name not in known and (wanted is None or p in wanted)]
        if missing:
            raise ModelError(
                f"{purpose} needs a value for {listed(missing)}. "
                f"Give one with model.with_values({missing[0]}=...), or in the declaration."
            )

    def number(self, expression: sympy.Expr, purpose: str, at_time: float = 0) -> float:
        """The value of an expression in parameters and time. It is NaN if that is no real number."""
        written = self.structure.expand(expression, schedules=True)
        self.require_values(purpose, written.free_symbols)
        numbers = {s: sympy.Float(at_time if s == time else self.values[s.name]) for s in written.free_symbols}
        try:
            return float(written.xreplace(numbers))
        except (TypeError, ZeroDivisionError):
            return math.nan

    def initial_state(self) -> list[float]:
        """The initial values, in the order of structure.compartments."""
        formulas = self.structure.initial_formulas
        return [
            max(self.number(formulas[c], f"The initial value of {c}"), 0.0) if c in formulas else self.values[c.name]
            for c in self.structure.compartments
        ]
