"""From what the user declared to a checked System."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import sympy

from compartments.errors import ModelError, UnknownNameError, suggest
from compartments.structure import checks
from compartments.structure.expressions import InForce, is_number, symbols_of
from compartments.structure.flows import Flow, Movement, Pulse
from compartments.structure.names import checked_label
from compartments.structure.population import Population, as_tuple
from compartments.structure.rewriting import expressions_of, rewritten_fields, sources_of
from compartments.structure.schedules import Schedule, Steps, steps_after
from compartments.structure.splits import shared_out
from compartments.structure.stays import with_steady_fluxes
from compartments.structure.symbols import (
    Compartment,
    Derived,
    Named,
    Parameter,
    Reference,
    Time,
    Total,
    as_expression,
    initial_value,
    parameter_value,
    time,
)
from compartments.structure.system import Structure, System, Transfer
from compartments.structure.triggers import watching_by_name
from compartments.structure.values import Value, rewritten, symbols_in, terms_of

MOST_COMPARTMENTS = 2000


def declare(name: str, populations: Any, flows: Any, time_unit: str, description: str) -> System:
    """The checked System for a user's declaration."""
    checked_label(name, "model")
    if not isinstance(time_unit, str) or not time_unit.strip() or not isinstance(description, str):
        raise ModelError(f'Model {name!r}: time_unit (such as "day" or "year") and description must be text.')
    populations = as_tuple(populations, Population, f"The populations of model {name!r}")
    flows = as_tuple(flows, (Flow, Pulse), f"The flows of model {name!r}")
    settings = {key: value for flow in flows for key, value in flow._settings.items()}
    system = System(name, time_unit, description, *assemble(populations, flows, settings=settings, order=None))
    checks.check_values(system)
    checks.warn_of_likely_slips(system, system.structure.flows)
    checks.warn_of_lost_values(system)
    return system


def assemble(
    populations: tuple[Population, ...],
    flows: tuple[Movement, ...],
    derived: Iterable[Derived | Parameter] = (),
    settings: Mapping[str, Value] | None = None,
    known: Iterable[Parameter] = (),
    *,
    order: Parameter | None,
) -> tuple[Structure, dict[str, float]]:
    """The structure and its numbers.

    `derived` are kept even if no flow uses them. `settings` overrule declared values, by name.
    `known` are parameters that a formula in text may name, besides those that are found.
    `order` is that of a fractional model. It has no default, so that no edit of a model can lose it.
    """
    check_size(sum(len(population.compartments) for population in populations))
    if not populations:
        raise ModelError("The model has no populations. Give it at least one Population(name, compartments).")
    derived = tuple(derived)
    scope = _Scope(populations, settings or {}, {quantity.name for quantity in derived})
    roots = [(expression, flow.label) for flow in flows for expression in expressions_of(flow)]
    roots += [(scope.meaning(c), f"The initial value of {c}") for c in scope.compartments]
    roots += [(quantity, "The model") for quantity in derived]
    roots += [] if order is None else [(order, "The order")]
    for value, user in roots:
        scope.collect(value, user)
    for parameter in known:
        if parameter.name not in scope.symbols:
            scope.collect(parameter, "The model")
    for value, user in roots:
        scope.visit(value, user)

    resolved = tuple(scope.flow(flow) for flow in flows)
    meanings = scope.meanings | {c: rewritten(scope.meaning(c), scope.resolve) for c in scope.compartments}

    def select(kind: type, value_kind: Any) -> dict[Any, Any]:
        return {s: v for s, v in meanings.items() if isinstance(s, kind) and isinstance(v, value_kind)}

    structure = Structure(
        populations=populations,
        flows=resolved,
        transfers=tuple(t for flow in resolved if isinstance(flow, Flow) for t in _transfers(flow)),
        parameters=tuple(select(Parameter, object)),
        derived=select(Derived, sympy.Expr),
        definitions=select(Parameter, sympy.Expr),
        schedules=select(Parameter, Schedule),
        initial_formulas=select(Compartment, sympy.Expr),
        order=None if order is None else scope.symbols[order.name],
    )
    structure = with_steady_fluxes(structure)
    checks.check_structure(structure)
    return structure, {symbol.name: value for symbol, value in select(Named, float).items()}


def check_size(size: int) -> None:
    """Refuse a model with too many compartments, before the work of making it."""
    if size > MOST_COMPARTMENTS:
        raise ModelError(
            f"The model has {size:,} compartments, and the limit is {MOST_COMPARTMENTS:,}. "
            "Use fewer stages, age groups or patches."
        )


def with_values(system: System, changes: Iterable[tuple[Any, Any]]) -> System:
    """`system` with other values. If numbers only replace numbers, it keeps its structure."""
    structure = system.structure
    changes = list(changes)
    if system.held or system.equilibrium is not None:
        system = _released(system, changes)
        if system.equilibrium is not None:
            return system.equilibrium.with_values(changes) if changes else system
    changed: dict[str, Value] = {}
    for key, value in by_present_names(system, changes):
        symbol = structure.find(key, (Parameter, Compartment), "parameter or compartment")
        if symbol.name in changed:
            raise ModelError(f"with_values was given two values for {symbol.name}. Keep one.")
        if isinstance(symbol, Compartment):
            checked: Value = initial_value(symbol.name, value)
        else:
            checked = parameter_value(symbol, value)
        changed[symbol.name] = _with_earlier_value(symbol, system.setting(symbol), checked)
    if all(
        isinstance(new, float) and isinstance(system.setting(structure.symbols[name]), float | None)
        for name, new in changed.items()
    ):
        values: Any = {**system.values, **changed}
    else:
        structure, values = assemble(
            structure.populations,
            structure.flows,
            structure.derived,
            system.settings() | changed,
            structure.parameters,
            order=structure.order,
        )
        checks.check_not_revived(system, structure)
    result = replace(system, structure=structure, values=values)
    checks.check_values(result)
    if system.unstratified is not None:
        base = system.unstratified
        shared = [change for change in changes if str(change[0]) in base.structure.symbols]
        with suppress(ModelError):  # a value written in the levels' own names has no counterpart there
            result = replace(result, unstratified=with_values(base, shared) if shared else base)
    return result


def _released(system: System, changes: list[tuple[Any, Any]]) -> System:
    """`system`, if it allows these changes. Nothing stays held for a parameter that is given a number again."""
    numbered = {str(key) for key, value in changes if is_number(value)}
    system = replace(system, held=tuple((name, by) for name, by in system.held if by not in numbered))
    find = system.structure.find
    system.require_free(key if str(key) in system.splits else find(key) for key, _ in changes)
    return system


def by_present_names(system: System, changes: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    """`changes`, with a value for a name that was split handed on to its parts."""
    for key, value in changes:
        name = key.name if isinstance(key, sympy.Symbol) else key
        if not isinstance(name, str) or name not in system.splits:
            yield key, value
            continue
        if value is not None and not isinstance(value, Schedule):
            value = float(value) if is_number(value) else as_expression(value, f"The value of {name}")
        if isinstance(system.structure.symbols.get(name), Parameter):  # an unsplit population still uses it
            yield key, value
        yield from by_present_names(system, shared_out(system.splits, system.values, name, value))


def _with_earlier_value(symbol: Parameter | Compartment, old: Value, new: Value) -> Value:
    """`new`, where the symbol's own name stands for its value until now."""
    if isinstance(new, Steps) and old is not None:
        new = steps_after(new, old, symbol)
    own_symbols = [s for s in symbols_in(new) if s.name == symbol.name and not isinstance(s, Time)]
    if not own_symbols:
        return new
    if old is None:
        raise ModelError(f"The new value of {symbol} uses {symbol} itself, which has no value yet. Give it one first.")
    if isinstance(old, Schedule) and isinstance(new, sympy.Expr) and not (new / own_symbols[0]).has(*own_symbols, time):
        return parameter_value(symbol, old.scaled(new / own_symbols[0]))
    earlier = old.formula() if isinstance(old, Schedule) else sympy.sympify(old, strict=True)
    new = rewritten(new, lambda term: term.xreplace(dict.fromkeys(own_symbols, earlier)))
    return parameter_value(symbol, new) if isinstance(symbol, Parameter) else initial_value(symbol.name, new)


def _transfers(flow: Flow) -> list[Transfer]:
    if flow.after is not None:  # its flux follows once the other flows are known
        return [Transfer(flow.source, flow.target, sympy.S.Zero, flow)]
    sources = sources_of(flow)
    if len(set(sources)) < len(sources):
        raise ModelError(f"{flow.label} lists a compartment twice, so it would die twice over. List each once.")
    if flow.flux is not None and len(sources) > 1:
        raise ModelError(
            f"{flow.label} gives one flux= for {len(sources)} compartments, and it is unclear how they share it. "
            "Give rate=, which is per head, or one Death for each compartment."
        )
    return [Transfer(s, flow.target, flow.rate * s if flow.flux is None else flow.flux, flow) for s in sources]


class _Scope:
    """Finds every symbol that the declaration reaches, and gives each name one meaning."""

    def __init__(self, populations: tuple[Population, ...], settings: Mapping[str, Value], derived: set[str]) -> None:
        self.settings, self.derived_names = settings, derived
        self.populations: dict[str, Population] = {}
        self.symbols: dict[str, Any] = {}
        self.compartments: dict[Compartment, Population] = {}
        self.meanings: dict[Any, Value] = {}
        self.path: list[Named] = []
        for population in populations:
            if population.name in self.populations:
                raise ModelError(f"Two populations are called {population.name!r}. Rename one, or list it once.")
            self.populations[population.name] = population
            for compartment in population.compartments:
                self._assign_population(compartment, population)
                self._register(compartment)
            self._register(population.total)

    def _assign_population(self, compartment: Compartment, population: Population) -> None:
        home = self.compartments.get(compartment)
        if home is population:
            raise ModelError(
                f"Population {population.name!r} has two compartments called {compartment}: a duplicate name. "
                "Rename one, or list it once."
            )
        if home is not None:
            same = self.symbols[compartment.name] is compartment
            raise ModelError(
                f"Compartment {compartment} is in two populations, {home.name!r} and {population.name!r}. "
                + ("Keep it in one, and declare another for the other." if same else "Rename one of the duplicates.")
            )
        self.compartments[compartment] = population

    def _register(self, symbol: Named) -> None:
        other = self.symbols.get(symbol.name)
        if other is not None:
            raise ModelError(
                f"The name {symbol.name} is a duplicate: it is used for {_described(other)} and for "
                f"{_described(symbol)}. Rename one, or declare it once and use that object throughout."
            )
        self.symbols[symbol.name] = symbol

    def meaning(self, symbol: Any) -> Value:
        """The expression, value or initial value of a symbol, as declared or as overruled."""
        if isinstance(symbol, Derived):
            return symbol.expression
        declared = symbol.initial if isinstance(symbol, Compartment) else symbol.value
        value = self.settings.get(symbol.name, declared)
        if any(term.has(InForce) for term in terms_of(value)):
            return rewritten(value, lambda term: watching_by_name(term, self.derived_names))
        return value

    def collect(self, value: Value, user: str) -> None:
        """Register the names of the objects that `value` reaches."""
        for symbol in symbols_in(value):
            if isinstance(symbol, Parameter):
                symbol = symbol._declared()
            if isinstance(symbol, Parameter | Derived) and self.symbols.get(symbol.name) != symbol:
                self._register(symbol)
                self.collect(self.meaning(symbol), user)

    def visit(self, value: Value, user: str) -> None:
        """Record the meaning of each parameter and derived quantity in `value`, after those that it uses."""
        for symbol in (self._symbol(found, user) for found in symbols_in(value)):
            if isinstance(symbol, Parameter | Derived) and symbol not in self.meanings:
                if symbol in self.path:
                    circle = " -> ".join(s.name for s in (*self.path[self.path.index(symbol) :], symbol))
                    raise ModelError(f"These values depend on each other in a circle: {circle}. Give one a number.")
                self.path.append(symbol)
                self.visit(self.meaning(symbol), f"The value of {symbol}")
                self.meanings[self.path.pop()] = rewritten(self.meaning(symbol), self.resolve)

    def _symbol(self, symbol: Named, user: str) -> Any:
        if isinstance(symbol, Time):
            return symbol
        own = self.symbols.get(symbol.name)
        if own is not None and (isinstance(symbol, Reference) or own == symbol):
            return own
        if isinstance(symbol, Compartment):
            raise ModelError(
                f"{user} uses compartment {symbol}, which is in no population of this model. "
                "Add it to a Population, and that population to the model."
            )
        if isinstance(symbol, Total):
            raise ModelError(f"{user} uses {symbol}, the total of a population that is not in this model. Add it.")
        if symbol.name in ("t", "time"):
            return time
        raise UnknownNameError(f"{user} names {symbol.name!r}, which is not declared. {suggest(symbol, self.symbols)}")

    def resolve(self, expression: sympy.Expr) -> sympy.Expr:
        """`expression` with each name in text replaced by its object."""
        names = [symbol for symbol in symbols_of(expression) if isinstance(symbol, Reference)]
        return expression.xreplace({name: self._symbol(name, "") for name in names}) if names else expression

    def flow(self, flow: Movement) -> Movement:
        """`flow` with its ends and its formula in the model's own objects."""
        formulas = rewritten_fields(flow, self.resolve)
        allow_populations = flow.target is None and not isinstance(flow, Pulse)
        ends = {
            "source": self._end(flow.source, flow, allow_populations),
            "target": self._end(flow.target, flow, False),
        }
        return flow._replace(**formulas, **ends, _settings={})

    def _end(self, end: Any, flow: Movement, allow_populations: bool) -> Any:
        if end is None:
            return None
        if isinstance(end, tuple):
            return tuple(self._end(entry, flow, allow_populations) for entry in end)
        if isinstance(end, Compartment):
            own = self._symbol(end, flow.label)
            if own.infected != end.infected:
                raise ModelError(
                    f"{flow.label} uses a duplicate of compartment {end} that differs from the one in population "
                    f"{self.compartments[own].name!r}. Declare it once, and use that object throughout."
                )
            return own
        name = getattr(end, "name", end)
        if isinstance(end, str) and isinstance(self.symbols.get(name), Compartment):
            return self.symbols[name]
        if allow_populations and name in self.populations:
            return self.populations[name]
        if isinstance(end, Population):
            raise ModelError(f"{flow.label} uses population {name!r}, which is not in this model. Add it.")
        choices = [*self.compartments, *(self.populations if allow_populations else ())]
        raise UnknownNameError(f"{flow.label} names {name!r}, which is no compartment. {suggest(name, choices)}")


def _described(symbol: Any) -> str:
    if isinstance(symbol, Parameter):
        note = f" ({symbol.description})" if symbol.description else ""
        return f"a parameter with value {symbol.value}{note}"
    return f"a {symbol.kind_name}"
