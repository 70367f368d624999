"""The numbers that a parameter or an initial value may take."""

import math

from compartments.errors import ModelError
from compartments.structure.expressions import is_number


def checked_bounds(name: str, bounds: object) -> tuple[float, float]:
    """`bounds` as two floats. None stands for no bound."""
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        low = -math.inf if bounds[0] is None else bounds[0]
        high = math.inf if bounds[1] is None else bounds[1]
        if is_number(low) and is_number(high) and float(low) <= float(high):
            return float(low), float(high)
    raise ModelError(f"Parameter {name}: bounds must be two numbers, the lower first, such as (0, 1), not {bounds!r}.")


def check_within_bounds(name: str, bounds: tuple[float, float], value: float) -> None:
    """Refuse a number that the parameter `name` cannot have."""
    low, high = bounds
    if not math.isfinite(value):
        raise ModelError(f"Parameter {name} is {_not_finite(value)}. Give it a finite number.")
    if not low <= value <= high:
        raise ModelError(
            f"Parameter {name} = {value:.15g} is outside its bounds, {low:g} to {high:g}. "
            "Correct the value, or declare the parameter with wider bounds=(low, high)."
        )


def check_initial_number(name: str, value: float) -> None:
    """Refuse a number that the compartment `name` cannot start with."""
    what = f"The initial value of {name}"
    if not math.isfinite(value):
        raise ModelError(f"{what} is {_not_finite(value)}. Give it a finite number.")
    if value < 0:
        raise ModelError(f"{what} is {value:.15g}, but a compartment cannot be negative. Give it 0 or more.")


def _not_finite(value: float) -> str:
    return "NaN (not a number)" if math.isnan(value) else "infinite"
