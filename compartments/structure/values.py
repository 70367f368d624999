"""A parameter's value or an initial value as it is stored, and the expressions within it."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import sympy

from compartments.structure.expressions import symbols_of
from compartments.structure.schedules import Rewrite, Schedule

Value: TypeAlias = float | sympy.Expr | Schedule | None


def terms_of(value: Value) -> tuple[sympy.Expr, ...]:
    """The expressions that a value holds."""
    if isinstance(value, Schedule):
        return value.terms
    return (value,) if isinstance(value, sympy.Expr) else ()


def symbols_in(value: Value) -> Iterable[sympy.Symbol]:
    """The symbols that a value holds."""
    return (symbol for term in terms_of(value) for symbol in symbols_of(term))


def rewritten(value: Value, rewrite: Rewrite) -> Any:
    """`value`, with each expression in it rewritten."""
    if isinstance(value, Schedule):
        return value._map(rewrite)
    return rewrite(value) if isinstance(value, sympy.Expr) else value
