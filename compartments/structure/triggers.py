"""Measures that react: a parameter's value that the state switches on and off."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import sympy
from sympy.logic.boolalg import Boolean

from compartments.errors import ModelError
from compartments.structure.expressions import Formula, InForce
from compartments.structure.parsing import parse_condition
from compartments.structure.schedules import Rewrite, Schedule, shown_level
from compartments.structure.symbols import Compartment, Derived, Reference, Total, as_expression

Condition: TypeAlias = str | Boolean


@dataclass(frozen=True, init=False, repr=False)
class Triggered(Schedule):
    """A parameter's value that is `active` from when `on` holds until `off` does, and otherwise `usual`.

    It may begin and end any number of times, and a run's `measures` lists them. A run in which both conditions hold
    at once is refused, since the measure would switch without end.

    Parameters
    ----------
    usual, active
        Each is a number, or an expression in parameters. In `with_values`, the parameter's own name stands for its
        value until now, so ``Triggered("beta", "0.4*beta", ...)`` cuts a seasonal rate too.
    on
        The condition that starts the measure, such as ``"I > 1000"`` or ``"I/N > 0.01 and t > 30"``. It may use
        compartments, totals, derived quantities, parameters and time.
    off
        The condition that ends it. By default it never ends.

    Examples
    --------
    >>> from compartments import Triggered, load
    >>> lockdown = Triggered(0.3, 0.05, on="I > 100", off="I < 20")
    >>> run = load("sir").with_values(beta=lockdown).simulate(60)
    >>> run.measures.round(1)
      parameter  began  ended
    0      beta   24.3   51.3
    """

    usual: sympy.Expr
    active: sympy.Expr
    on: Boolean
    off: Boolean | None

    def __init__(self, usual: Formula, active: Formula, *, on: Condition, off: Condition | None = None) -> None:
        self.__dict__.update(
            usual=as_expression(usual, "The usual value of Triggered"),
            active=as_expression(active, "The active value of Triggered"),
            on=_as_condition(on, "on"),
            off=None if off is None else _as_condition(off, "off"),
        )

    @property
    def _in_force(self) -> InForce:
        return InForce(self.on, sympy.false if self.off is None else self.off)

    @property
    def terms(self) -> tuple[sympy.Expr, ...]:
        return self.usual, self.active, self._in_force

    @property
    def extremes(self) -> tuple[sympy.Expr, ...]:
        return self.usual, self.active

    def formula(self) -> sympy.Expr:
        return self.usual * (1 - self._in_force) + self.active * self._in_force

    def _map(self, rewrite: Rewrite) -> Self:
        usual, active, in_force = map(rewrite, self.terms)
        on, off = in_force.args
        changed = object.__new__(type(self))
        changed.__dict__.update(usual=usual, active=active, on=on, off=None if self.off is None else off)
        return changed

    def scaled(self, factor: sympy.Expr) -> Self:
        return replace(self, usual=self.usual * factor, active=self.active * factor)

    def __repr__(self) -> str:
        off = "" if self.off is None else f", off={_shown(self.off)}"
        return f"Triggered({shown_level(self.usual)}, {shown_level(self.active)}, on={_shown(self.on)}{off})"


def watching_by_name(expression: sympy.Expr, derived: Container[str]) -> sympy.Expr:
    """`expression` with its triggers watching names, so that I means all its levels or stages once it is split."""
    changes = {}
    for trigger in expression.atoms(InForce):
        watched = [*trigger.atoms(Compartment, Total), *(q for q in trigger.atoms(Derived) if q.name in derived)]
        changes[trigger] = trigger.xreplace({symbol: Reference(symbol.name) for symbol in watched})
    return expression.xreplace(changes)


def _as_condition(condition: object, role: str) -> Boolean:
    parsed = parse_condition(condition, Reference) if isinstance(condition, str) else condition
    if not isinstance(parsed, Boolean) or not parsed.atoms(sympy.Rel):
        raise ModelError(f'{role}= of Triggered must be a comparison, such as {role}="I > 1000", not {condition!r}.')
    if parsed.has(sympy.Eq, sympy.Ne):
        raise ModelError(f"{role}= of Triggered tests for equality, which a run passes in no time. Use < or >.")
    return as_expression(InForce(parsed, sympy.false), f"{role}= of Triggered").args[0]


def _shown(condition: Boolean) -> str:
    return repr(sympy.sstr(condition, full_prec=False))
