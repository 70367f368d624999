"""Values that change with time. Give one to a parameter, in its declaration or through with_values."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self, TypeAlias

import sympy

from compartments.errors import ModelError
from compartments.structure.expressions import Formula, is_number
from compartments.structure.symbols import TimeVarying, as_expression, time

Rewrite = Callable[[sympy.Expr], sympy.Expr]
Moment: TypeAlias = float | sympy.Expr  # a time, or an expression in constant parameters


class Schedule(TimeVarying):
    """A parameter's value that changes with time: the base of `Steps`, `Seasonal`, `RandomWalk` and the others.

    Its levels are numbers or expressions in parameters. Give it to a `Parameter`, or to `model.with_values`.
    """

    @property
    def breakpoints(self) -> tuple[Moment, ...]:
        """The times at which the value or its slope jumps."""
        return ()

    @abstractmethod
    def formula(self) -> sympy.Expr:
        """The schedule as one formula.

        Returns
        -------
        sympy.Expr
            An expression in `time`. At a jump it has the new value.
        """

    @abstractmethod
    def _map(self, rewrite: Rewrite) -> Self:
        """The same schedule with every expression rewritten."""

    def scaled(self, factor: sympy.Expr) -> Self:
        """The schedule multiplied by a constant.

        Parameters
        ----------
        factor
            A number, or an expression in parameters.

        Returns
        -------
        Schedule
            One of the same kind, whose value at every time is `factor` times this one's.
        """
        return self._map(lambda level: level * factor)


@dataclass(frozen=True, init=False, repr=False)
class _Table(Schedule):
    times: tuple[Moment, ...]
    values: tuple[sympy.Expr, ...]

    def __init__(self, points: Mapping[float, Formula] | Mapping[Formula, Formula]) -> None:
        kind = type(self).__name__
        if not hasattr(points, "items") or len(points) == 0:
            raise ModelError(f"{kind} takes a mapping from time to value, such as {kind}({{0: 0.3, 60: 0.15}}).")
        rows = [(self._checked_time(moment), value) for moment, value in points.items()]
        if all(isinstance(moment, float) for moment, _ in rows):
            rows.sort(key=lambda row: row[0])
        for earlier, later in pairwise(moment for moment, _ in rows if isinstance(moment, float)):
            if earlier == later:
                raise ModelError(f"{kind} has two values at time {later:g}. Keep one.")
            if earlier > later:
                raise ModelError(f"{kind} has a parameter among its times, so they must be listed in their order.")
        levels = [as_expression(value, f"The value of {kind} at time {shown_time(t)}") for t, value in rows]
        self._fill([moment for moment, _ in rows], levels)

    def _checked_time(self, moment: object) -> Moment:
        return checked_time(moment, type(self).__name__)

    def _fill(self, times: Iterable[Moment], values: Iterable[sympy.Expr]) -> Self:
        self.__dict__.update(times=tuple(times), values=tuple(values))
        return self

    @property
    def terms(self) -> tuple[sympy.Expr, ...]:
        return (*self.values, *(moment for moment in self.times if not isinstance(moment, float)))

    @property
    def extremes(self) -> tuple[sympy.Expr, ...]:
        return self.values

    @property
    def has_fixed_times(self) -> bool:
        """Whether every time is a number."""
        return all(isinstance(moment, float) for moment in self.times)

    def _map(self, rewrite: Rewrite) -> Self:
        return copy.copy(self)._fill(rewritten_times(self.times, rewrite), map(rewrite, self.values))

    def scaled(self, factor: sympy.Expr) -> Self:
        return copy.copy(self)._fill(self.times, (level * factor for level in self.values))

    def __repr__(self) -> str:
        points = (f"{shown_time(t)}: {shown_level(value)}" for t, value in zip(self.times, self.values, strict=True))
        return f"{type(self).__name__}({{{', '.join(points)}}})"


class Steps(_Table):
    """A schedule in which each value holds from its time until the next.

    If the first time is after 0 or is a parameter, `with_values` keeps the earlier value until then. Otherwise the
    first value also holds before its time, but a run may not start there if that would hide a change of value.

    Parameters
    ----------
    points
        The value from each time on. Each time and each value is a number, or an expression in parameters. If a time
        is not a number, list the times in their order, which they must keep.

    Examples
    --------
    >>> from compartments import Steps, load
    >>> load("sir").with_values(beta=Steps({60: 0.15}))["beta"].value
    Steps({0: 0.3, 60: 0.15})
    """

    _begins_with_change = False  # whether its first value took the place of another

    def _checked_time(self, moment: object) -> Moment:
        return as_moment(moment, "Steps")

    @property
    def breakpoints(self) -> tuple[Moment, ...]:
        return self.times[1:]

    def formula(self) -> sympy.Expr:
        return _piecewise(self.values, self.breakpoints)


class Interpolated(_Table):
    """A schedule of straight lines between points. It is constant before the first and after the last.

    Parameters
    ----------
    points
        The value at each time: a number, or an expression in parameters.

    Examples
    --------
    >>> from compartments import Interpolated, time
    >>> float(Interpolated({0: 1, 10: 2}).formula().subs(time, 5))
    1.5
    """

    @property
    def breakpoints(self) -> tuple[Moment, ...]:
        return self.times

    def formula(self) -> sympy.Expr:
        lines = [
            first + (last - first) * ((time - _exact(start)) / _exact(end - start))
            for (start, first), (end, last) in pairwise(zip(self.times, self.values, strict=True))
        ]
        return _piecewise([self.values[0], *lines, self.values[-1]], self.times)


@dataclass(frozen=True, init=False, repr=False)
class Seasonal(Schedule):
    """A schedule that repeats: mean · (1 + amplitude · cos(2π (time - peak) / period)).

    Each argument is a number, or an expression in parameters.

    Parameters
    ----------
    mean
        The mean over a period.
    amplitude
        The swing either way, as a share of the mean, from 0 to 1.
    period
        The length of a cycle, such as 365 days.
    peak
        A time at which the value is greatest.

    Examples
    --------
    >>> from compartments import Seasonal, load
    >>> forced = load("sir").with_values(beta=Seasonal(0.3, 0.2, 365, peak=30))
    >>> forced["beta"].value
    Seasonal(mean=0.3, amplitude=0.2, period=365, peak=30)
    """

    mean: sympy.Expr
    amplitude: sympy.Expr
    period: sympy.Expr
    peak: sympy.Expr

    def __init__(self, mean: Formula, amplitude: Formula, period: Formula, peak: Formula = 0) -> None:
        for field, value in {"mean": mean, "amplitude": amplitude, "period": period, "peak": peak}.items():
            self.__dict__[field] = as_expression(value, f"The {field} of Seasonal")
        if self.period.is_number and self.period <= 0:
            raise ModelError(f"The period of Seasonal is {shown_level(self.period)}. It must be positive.")
        if self.amplitude.is_number and not 0 <= self.amplitude <= 1:
            raise ModelError(
                f"The amplitude of Seasonal is {shown_level(self.amplitude)}, but it is a share of the mean, "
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
        return f"Seasonal({', '.join(f'{field}={shown_level(value)}' for field, value in self.__dict__.items())})"


def steps_after(steps: Steps, earlier: object, name: sympy.Expr) -> Steps:
    """`steps` as the new value of a parameter. `earlier` is its value until now, for which `name` stands."""
    changed, first = copy.copy(steps), steps.values[0]
    if not isinstance(steps.times[0], float) or steps.times[0] > 0:
        return changed._fill((0.0, *steps.times), (name, *steps.values))
    if isinstance(earlier, Steps) and not earlier._begins_with_change:
        earlier = earlier.values[0]
    is_same = str(first) == str(name) or earlier == (float(first) if first.is_number else first)
    changed.__dict__["_begins_with_change"] = not is_same
    return changed


@dataclass(frozen=True, init=False, repr=False)
class RandomWalk(Schedule):
    """A schedule that a fit estimates: `first` until `every`, and then multiplied each `every` by exp(Normal(0, sd)).

    Time is counted from the start of the fit. The level of beta after k steps is estimated as ``beta_step_k``, and a
    forecast walks on from the last. Other analyses need the steps, so give them the fit's ``.model``.

    Parameters
    ----------
    first
        The first level, above 0: a number, or an expression in parameters, which may be estimated.
    sd
        The standard deviation of each step of the logarithm, given in the same way. 0.1 is a change of about 10%.
    every
        The time between steps, in the model's time unit.

    Examples
    --------
    >>> from compartments import Parameter, RandomWalk, load
    >>> weekly = RandomWalk(Parameter("beta_0", 0.3), Parameter("sd", 0.1), every=7)
    >>> load("sir").with_values(beta=weekly)["beta"].value
    RandomWalk(first=beta_0, sd=sd, every=7)
    """

    first: sympy.Expr
    sd: sympy.Expr
    every: float

    def __init__(self, first: Formula, sd: Formula, every: float) -> None:
        for field, given in {"first": first, "sd": sd}.items():
            value = self.__dict__[field] = as_expression(given, f"The {field} of RandomWalk")
            if value.is_number and value <= 0:
                raise ModelError(
                    f"RandomWalk: {field} is {shown_level(value)}. Give a positive number, or a Parameter."
                )
            if value.has(time):
                raise ModelError(f"RandomWalk: {field} changes with time. Give a number, or a constant Parameter.")
        if not is_number(every) or not 0 < every < math.inf:
            raise ModelError(f"RandomWalk: every is {every!r}. Give a positive number, in the model's time unit.")
        self.__dict__["every"] = float(every)

    @property
    def terms(self) -> tuple[sympy.Expr, ...]:
        return self.first, self.sd

    @property
    def extremes(self) -> tuple[sympy.Expr, ...]:
        return (self.first,)

    def formula(self) -> sympy.Expr:
        raise ModelError(
            f"{self!r} has no formula, since its steps are not known until it is fitted. Use the .model of a fit. "
            "To join it to a model's other changes, give the walk to a parameter of its own, and multiply by that."
        )

    def _map(self, rewrite: Rewrite) -> Self:
        return replace(self, first=rewrite(self.first), sd=rewrite(self.sd))

    def scaled(self, factor: sympy.Expr) -> Self:
        return replace(self, first=self.first * factor)

    def __repr__(self) -> str:
        return f"RandomWalk(first={shown_level(self.first)}, sd={shown_level(self.sd)}, every={self.every:.15g})"


def checked_time(value: Any, owner: str) -> float:
    """`value`, if it is a finite number."""
    if not is_number(value) or not math.isfinite(value):
        raise ModelError(f"{owner}: a time must be a number in the model's time unit, not {value!r}.")
    return float(value)


def as_moment(value: object, owner: str) -> Moment:
    """`value` as a finite number, or as an expression that is no number."""
    if isinstance(value, str | sympy.Expr) and not is_number(value):
        with suppress(ModelError):  # text that is no formula is refused as no time
            expression = as_expression(value, f"A time of {owner}")
            if expression.free_symbols:
                return expression
    return checked_time(value, owner)


def rewritten_times(times: Iterable[Moment], rewrite: Rewrite) -> tuple[Moment, ...]:
    """`times`, with those that are expressions rewritten."""
    moments = (moment if isinstance(moment, float) else rewrite(moment) for moment in times)
    return tuple(float(moment) if is_number(moment) else moment for moment in moments)


def shown_time(moment: Moment) -> str:
    """A time as it is printed."""
    return f"{moment:.15g}" if isinstance(moment, float) else sympy.sstr(moment, full_prec=False)


def _piecewise(values: Sequence[sympy.Expr], breaks: tuple[Moment, ...]) -> sympy.Expr:
    if not breaks:
        return values[0]
    conditions = [*(sympy.Lt(time, _exact(t), evaluate=False) for t in breaks), sympy.true]
    # Evaluating would compare every condition with every other.
    return sympy.Piecewise(*zip(values, conditions, strict=True), evaluate=False)


def _exact(number: Moment) -> sympy.Expr:
    if not isinstance(number, float):
        return number
    return sympy.Integer(int(number)) if number.is_integer() else sympy.Float(number)


def shown_level(value: sympy.Expr) -> str:
    """A schedule's level as it is printed."""
    return f"{float(value):.15g}" if value.is_Float else str(value)
