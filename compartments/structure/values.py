"""Checks on the values of parameters and the initial values of compartments."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import sympy

from compartments.errors import ModelError
from compartments.structure.expressions import as_expression, is_number, symbols_of
from compartments.structure.schedules import Rewrite, Schedule
from compartments.structure.symbols import Parameter

Value: TypeAlias = float | sympy.Expr | Schedule | None


def checked_bounds(name: str, bounds: Any) -> tuple[float, float]:
    """`bounds` as two floats. None stands for no bound."""
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        low = -math.inf if bounds[0] is None else bounds[0]
        high = math.inf if bounds[1] is None else bounds[1]
        if is_number(low) and is_number(high) and float(low) <= float(high):
            return float(low), float(high)
    raise ModelError(f"Parameter {name}: bounds must be two numbers, the lower first, such as (0, 1), not {bounds!r}.")


def parameter_value(parameter: Parameter, value: Any) -> Value:
    """`value` in its stored form, if the parameter may have it."""
    if value is None:
        return None
    if isinstance(value, Schedule):
        for level in value.extremes:
            if level.is_number:
                check_within_bounds(parameter, float(level))
        return value
    value = _number_or_expression(value, f"The value of {parameter.name}")
    if isinstance(value, float):
        check_within_bounds(parameter, value)
    return value


def check_within_bounds(parameter: Parameter, value: float) -> None:
    """Refuse a number that the parameter cannot have."""
    low, high = parameter.bounds
    if not math.isfinite(value):
        raise ModelError(f"Parameter {parameter.name} is {_not_finite(value)}. Give it a finite number.")
    if not low <= value <= high:
        raise ModelError(
            f"Parameter {parameter.name} = {value:.15g} is outside its bounds, {low:g} to {high:g}. "
            "Correct the value, or declare the parameter with wider bounds=(low, high)."
        )


def initial_value(name: str, value: Any) -> float | sympy.Expr:
    """`value` in its stored form, if a compartment may start with it."""
    what = f"The initial value of {name}"
    if isinstance(value, Schedule):
        raise ModelError(f"{what} cannot be a schedule. To move individuals at set times, use a Pulse.")
    value = _number_or_expression(value, what)
    if isinstance(value, float) and not math.isfinite(value):
        raise ModelError(f"{what} is {_not_finite(value)}. Give it a finite number.")
    if isinstance(value, float) and value < 0:
        raise ModelError(f"{what} is {value:.15g}, but a compartment cannot be negative. Give it 0 or more.")
    return value


def terms_of(value: Value) -> tuple[sympy.Expr, ...]:
    """The expressions that a value holds."""
    if isinstance(value, Schedule):
        return value.terms
    return (value,) if isinstance(value, sympy.Expr) else ()


def symbols_in(value: Value) -> Iterable[Any]:
    """The symbols that a value holds."""
    return (symbol for term in terms_of(value) for symbol in symbols_of(term))


def rewritten(value: Value, rewrite: Rewrite) -> Any:
    """`value`, with each expression in it rewritten."""
    if isinstance(value, Schedule):
        return value._map(rewrite)
    return rewrite(value) if isinstance(value, sympy.Expr) else value


def _number_or_expression(value: Any, what: str) -> float | sympy.Expr:
    if is_number(value):
        return float(value)
    if isinstance(value, str):
        try:
            value = as_expression(value, what)
        except ModelError as error:
            raise ModelError(f"{what} is not a number. {error} A description comes after the value.") from None
    expression = as_expression(value, what)
    return float(expression) if is_number(expression) else expression


def _not_finite(value: float) -> str:
    return "NaN (not a number)" if math.isnan(value) else "infinite"
