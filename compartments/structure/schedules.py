"""Values that change with time. Give one to a parameter, in its declaration or through with_values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import sympy

from compartments.errors import ModelError
from compartments.structure.expressions import as_expression, is_number
from compartments.structure.symbols import time

Rewrite = Callable[[sympy.Expr], sympy.Expr]


class Schedule(ABC):
    """A function of time whose levels are numbers or expressions in parameters."""

    @property
    @abstractmethod
    def terms(self) -> tuple[sympy.Expr, ...]:
        """Every expression that it holds."""

    @property
    def extremes(self) -> tuple[sympy.Expr, ...]:
        """Expressions among which its least and greatest values lie."""
        return self.terms

    @property
    def breakpoints(self) -> tuple[float, ...]:
        """The times at which it jumps or bends."""
        return ()

    @abstractmethod
    def formula(self) -> sympy.Expr:
        """It as one expression in time. At a jump it has the new value."""

    @abstractmethod
    def _map(self, rewrite: Rewrite) -> Self:
        """The same schedule with every expression rewritten."""

    def scaled(self, factor: sympy.Expr) -> Self:
        return self._map(lambda level: level * factor)


@dataclass(frozen=True, init=False, repr=False)
class _Table(Schedule):
    times: tuple[float, ...]
    values: tuple[sympy.Expr, ...]

    def __init__(self, points: Mapping[float, Any]) -> None:
        kind = type(self).__name__
        if not hasattr(points, "items") or len(points) == 0:
            raise ModelError(f"{kind} takes a mapping from time to value, such as {kind}({{0: 0.3, 60: 0.15}}).")
        rows = sorted(((checked_time(t, kind), value) for t, value in points.items()), key=lambda row: row[0])
        for (earlier, _), (later, _) in pairwise(rows):
            if earlier == later:
                raise ModelError(f"{kind} has two values at time {later:g}. Keep one.")
        self._fill([t for t, _ in rows], [as_expression(v, f"The value of {kind} at time {t:g}") for t, v in rows])

    def _fill(self, times: Any, values: Any) -> Self:
        self.__dict__.update(times=tuple(times), values=tuple(values))
        return self

    @property
    def terms(self) -> tuple[sympy.Expr, ...]:
        return self.values

    def _map(self, rewrite: Rewrite) -> Self:
        return object.__new__(type(self))._fill(self.times, map(rewrite, self.values))

    def __repr__(self) -> str:
        points = (f"{t:.15g}: {_shown(value)}" for t, value in zip(self.times, self.values, strict=True))
        return f"{type(self).__name__}({{{', '.join(points)}}})"


class Steps(_Table):
    """Each value holds from its time until the next.

    If the first time is after 0, `with_values` keeps the parameter's earlier value until then.
    Otherwise the first value also holds before its time.
    """

    @property
    def breakpoints(self) -> tuple[float, ...]:
        return self.times[1:]

    def formula(self) -> sympy.Expr:
        return _pieces(self.values, self.breakpoints)


class Interpolated(_Table):
    """Straight lines between the points, level before the first and after the last."""

    @property
    def breakpoints(self) -> tuple[float, ...]:
        return self.times

    def formula(self) -> sympy.Expr:
        points = pairwise(zip(self.times, self.values, strict=True))
        lines = [a + (b - a) * ((time - _exact(s)) / _exact(t - s)) for (s, a), (t, b) in points]
        return _pieces([self.values[0], *lines, self.values[-1]], self.times)


@dataclass(frozen=True, repr=False)
class Seasonal(Schedule):
    """mean · (1 + amplitude · cos(2π (time - peak) / period)). The amplitude is a share of the mean."""

    mean: Any
    amplitude: Any
    period: Any
    peak: Any = 0

    def __post_init__(self) -> None:
        for field, value in self.__dict__.items():
            self.__dict__[field] = as_expression(value, f"The {field} of Seasonal")
        if self.period.is_number and self.period <= 0:
            raise ModelError(f"The period of Seasonal is {_shown(self.period)}. It must be positive.")
        if self.amplitude.is_number and not 0 <= self.amplitude <= 1:
            raise ModelError(
                f"The amplitude of Seasonal is {_shown(self.amplitude)}, but it is a share of the mean, "
                "from 0 to 1. For a swing of 30% either way, give 0.3."
            )

    @property
    def terms(self) -> tuple[sympy.Expr, ...]:
        return self.mean, self.amplitude, self.period, self.peak

    @property
    def extremes(self) -> tuple[sympy.Expr, ...]:
        return self.mean * (1 - self.amplitude), self.mean * (1 + self.amplitude)

    def formula(self) -> sympy.Expr:
        return self.mean * (1 + self.amplitude * sympy.cos(2 * sympy.pi * (time - self.peak) / self.period))

    def _map(self, rewrite: Rewrite) -> Self:
        return replace(self, **{field: rewrite(value) for field, value in self.__dict__.items()})

    def scaled(self, factor: sympy.Expr) -> Self:
        return replace(self, mean=self.mean * factor)

    def __repr__(self) -> str:
        return f"Seasonal({', '.join(f'{field}={_shown(value)}' for field, value in self.__dict__.items())})"


def checked_time(value: Any, owner: str) -> float:
    """`value`, if it is a finite number."""
    if not is_number(value) or not math.isfinite(value):
        raise ModelError(f"{owner}: a time must be a number in the model's time unit, not {value!r}.")
    return float(value)


def _pieces(values: Any, breaks: tuple[float, ...]) -> sympy.Expr:
    if not breaks:
        return values[0]
    conditions = [*(sympy.Lt(time, _exact(t), evaluate=False) for t in breaks), sympy.true]
    # Evaluating would compare every condition with every other.
    return sympy.Piecewise(*zip(values, conditions, strict=True), evaluate=False)


def _exact(number: float) -> sympy.Expr:
    return sympy.Integer(int(number)) if number.is_integer() else sympy.Float(number)


def _shown(value: sympy.Expr) -> str:
    return f"{float(value):.15g}" if value.is_Float else str(value)
