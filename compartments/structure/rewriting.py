"""Tools for making one model's formulas out of another's."""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import sympy

from compartments.structure.flows import Flow, Movement, Pulse, moving_times
from compartments.structure.population import Population
from compartments.structure.schedules import Rewrite, rewritten_times
from compartments.structure.symbols import Compartment, Derived, Parameter, Total
from compartments.structure.system import Structure, System
from compartments.structure.values import symbols_in

FORMULAS = ("rate", "flux", "after", "fraction", "number")


def formulas_of(flow: Movement) -> dict[str, sympy.Expr]:
    """A flow's rate, flux or stay, or a pulse's fraction or number, by the name of its field."""
    return {key: getattr(flow, key) for key in FORMULAS if getattr(flow, key, None) is not None}


def expressions_of(flow: Movement) -> list[sympy.Expr]:
    """A flow's formula, and any times of a pulse that are expressions."""
    return [*formulas_of(flow).values(), *(moving_times(flow) if isinstance(flow, Pulse) else ())]


def rewritten_fields(flow: Movement, rewrite: Rewrite) -> dict[str, Any]:
    """The fields of a flow that hold expressions, with those rewritten."""
    fields = {key: rewrite(formula) for key, formula in formulas_of(flow).items()}
    return fields | {"times": rewritten_times(flow.times, rewrite)} if isinstance(flow, Pulse) else fields


def declared_formulas(structure: Structure) -> list[sympy.Expr]:
    """Each formula that the user wrote for a rate or a value."""
    formulas = [*(t.flux for t in structure.transfers), *structure.derived.values(), *structure.definitions.values()]
    return formulas + [term for schedule in structure.schedules.values() for term in schedule.terms]


def sources_of(flow: Movement) -> list[Any]:
    """The compartments that a flow leaves, or [None]."""
    groups = flow.source if isinstance(flow.source, tuple) else (flow.source,)
    return [c for group in groups for c in (group if isinstance(group, Population) else [group])]


def as_source(compartments: list[Any]) -> Any:
    """A list of compartments as a flow holds it."""
    return compartments[0] if len(compartments) == 1 else tuple(compartments)


def descendant(flow: Movement, *names: str, **fields: Any) -> Movement:
    """A changed flow that still answers to the original, and to `names`, in Incidence and Cumulative."""
    original = [] if flow.name else [_cached_repr(flow)]
    return flow._replace(**fields, _aliases=(*flow._aliases, *original, *names))


@lru_cache(maxsize=64)
def _cached_repr(flow: Movement) -> str:
    """Printing a flow is slow, and stratifying needs it once for each level."""
    return repr(flow)


def reach(structure: Structure, expression: sympy.Basic) -> frozenset[Any]:
    """The symbols that an expression uses, directly or through derived quantities."""
    known: dict[Any, frozenset[Any]] = structure.cached("reach", dict)
    if expression not in known:
        found = set(expression.free_symbols)
        for symbol in found & structure.derived.keys():
            found |= reach(structure, structure.derived[symbol])
        known[expression] = frozenset(found)
    return known[expression]


def state_in(structure: Structure, expression: sympy.Basic) -> set[Any]:
    """The compartments and totals that an expression uses."""
    return {symbol for symbol in reach(structure, expression) if isinstance(symbol, Compartment | Total)}


def parameters_behind(system: System, values: Iterable[Any]) -> list[Parameter]:
    """The parameters that these values need, in the model's order."""
    structure = system.structure
    needed = {s for value in values for symbol in symbols_in(value) for s in reach(structure, symbol)}
    for parameter in reversed(structure.parameters):
        if parameter in needed:
            needed.update(s for symbol in symbols_in(system.setting(parameter)) for s in reach(structure, symbol))
    return [parameter for parameter in structure.parameters if parameter in needed]


def per_head(structure: Structure, flux: sympy.Expr, source: Compartment) -> sympy.Expr | None:
    """`flux` divided by `source`, or None if that is not one of its factors."""
    if flux == source:
        return sympy.S.One
    if flux == 0:
        return flux
    if source not in reach(structure, flux):
        return None
    if isinstance(flux, Derived):
        return per_head(structure, structure.derived[flux], source)
    if flux.is_Pow and flux.base == source and flux.exp.is_Number and flux.exp > 1:
        return flux / source
    if flux.is_Add or isinstance(flux, sympy.Piecewise):
        rates = [per_head(structure, term if flux.is_Add else term.expr, source) for term in flux.args]
        if any(rate is None for rate in rates):
            return None
        return (
            sympy.Add(*rates) if flux.is_Add else sympy.Piecewise(*zip(rates, (p.cond for p in flux.args), strict=True))
        )
    if flux.is_Mul:
        for factor in sorted(flux.args, key=lambda factor: factor != source):
            if (rate := per_head(structure, factor, source)) is not None:
                return sympy.Mul(rate, *(other for other in flux.args if other is not factor))
    return None


def rate_of(structure: Structure, flow: Flow, source: Compartment) -> sympy.Expr | None:
    """A flow's rate per head of `source`, however it was declared. None if it has none."""
    return flow.rate if flow.flux is None else per_head(structure, flow.flux, source)


def substitution(
    table: Mapping[Any, sympy.Expr], meanings: Mapping[Derived, sympy.Expr]
) -> Callable[[sympy.Expr], sympy.Expr]:
    """A function that replaces symbols, and declares anew each derived quantity that this changes."""
    done = dict(table)

    def rewrite(expression: sympy.Expr) -> sympy.Expr:
        symbols = expression.free_symbols
        for symbol in symbols - done.keys():
            done[symbol] = symbol
            if isinstance(symbol, Derived):
                old = meanings.get(symbol, symbol.expression)
                if (new := rewrite(old)) != old:
                    done[symbol] = Derived(symbol.name, new, symbol.description)
        return expression.xreplace({symbol: done[symbol] for symbol in symbols if done[symbol] is not symbol})

    return rewrite


def with_formulas(flow: Movement, rewrite: Callable[[sympy.Expr], sympy.Expr]) -> Movement:
    """`flow` with its formula rewritten."""
    new = rewritten_fields(flow, rewrite)
    return flow if all(getattr(flow, key) == value for key, value in new.items()) else descendant(flow, **new)
