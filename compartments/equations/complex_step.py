"""Expressions as a list of NumPy operations, for many states at once.

The states may be complex, and every operation then keeps a tiny imaginary part as a derivative, which is exact to
rounding (Squire and Trapp 1998, the complex step). No formula is differentiated, so cost grows only with its size.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy


def _pieces(*parts: Any) -> Any:
    value = parts[-1][0]
    for level, condition in parts[-2::-1]:
        value = np.where(condition, level, value)
    return value


def _on_real(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *parts: function(*map(np.real, parts))


def _per_head(base: Any, exponent: Any) -> Any:
    """A negative power of the state. It is 0 at 0, since an empty population gives no infections."""
    empty = base == 0
    return np.where(empty, 0, np.where(empty, 1, base) ** exponent) if np.any(empty) else base**exponent


_OPERATIONS: dict[Any, Callable[..., Any]] = {
    sympy.Add: lambda *parts: reduce(operator.add, parts),
    sympy.Mul: lambda *parts: reduce(operator.mul, parts),
    sympy.Pow: operator.pow,
    **{getattr(sympy, name): getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    sympy.atan: np.arctan,
    sympy.Abs: lambda x: np.where(np.real(x) < 0, -x, x),
    sympy.Min: lambda *parts: reduce(np.minimum, parts),
    sympy.Max: lambda *parts: reduce(np.maximum, parts),
    sympy.Mod: lambda x, y: x - y * np.floor(np.real(x / y)),
    sympy.sign: _on_real(np.sign),
    sympy.floor: _on_real(np.floor),
    sympy.ceiling: _on_real(np.ceil),
    sympy.Heaviside: _on_real(np.heaviside),
    sympy.Piecewise: _pieces,
    sympy.functions.elementary.piecewise.ExprCondPair: lambda *pair: pair,
    sympy.And: lambda *parts: reduce(np.logical_and, parts),
    sympy.Or: lambda *parts: reduce(np.logical_or, parts),
    sympy.Not: np.logical_not,
    **{
        getattr(sympy, name.title()): _on_real(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")
    },
}


class Tape:
    """`outputs` as functions of `states` and `inputs`. `meanings` defines the other symbols that they use."""

    def __init__(
        self, outputs: Sequence[Any], states: Sequence[Any], inputs: Sequence[Any], meanings: Mapping[Any, Any]
    ) -> None:
        self._slots: dict[Any, int] = {symbol: i for i, symbol in enumerate((*states, *inputs))}
        self._start: list[Any] = [None] * len(self._slots)
        self._varying = set(range(len(states)))
        self._steps: dict[bool, list[tuple[int, Callable[..., Any], list[int]]]] = {False: [], True: []}
        self._meanings = meanings
        self._states = len(states)
        self._divisors: list[int] = []
        self._outputs = [self._slot(output) for output in outputs]
        read = {*self._outputs, *(part for steps in self._steps.values() for *_, parts in steps for part in parts)}
        self.used = {symbol for i, symbol in enumerate((*states, *inputs)) if i in read}
        self.size = sum(len(parts) for *_, parts in self._steps[True]) + len(outputs) + len(states)

    def _slot(self, node: Any) -> int:
        if node in self._slots:
            return self._slots[node]
        if node in self._meanings:
            return self._slots.setdefault(node, self._slot(self._meanings[node]))
        parts = [self._slot(part) for part in node.args]
        slot = self._slots[node] = len(self._start)
        if not parts:
            self._start.append(np.float64(node) if isinstance(node, sympy.Expr) else bool(node))
            return slot
        self._start.append(None)
        varies = not self._varying.isdisjoint(parts)
        operation = _OPERATIONS[node.func]
        if varies:
            self._varying.add(slot)
            if node.is_Pow and node.exp.is_negative:
                operation = _per_head
                self._divisors.append(parts[0])
        self._steps[varies].append((slot, operation, parts))
        return slot

    def bind(self, inputs: Sequence[float]) -> list[Any]:
        """All that does not depend on the state, for `run`."""
        slots = list(self._start)
        slots[self._states : self._states + len(inputs)] = map(np.float64, inputs)
        return self._play(slots, False)

    def _play(self, slots: list[Any], varying: bool) -> list[Any]:
        with np.errstate(all="ignore"):
            for slot, operation, parts in self._steps[varying]:
                slots[slot] = operation(*[slots[part] for part in parts])
        return slots

    def run(self, bound: list[Any], states: np.ndarray, *, divisors: bool = False) -> np.ndarray:
        """The outputs (or whatever they divide by) along the first axis, as the compartments are in `states`."""
        wanted = self._divisors if divisors else self._outputs
        flat = states.reshape(len(states), -1)
        result = np.empty((len(wanted), flat.shape[1]), np.result_type(states, float))
        width = max(8, 4_000_000 // len(bound))  # keeps the memory in use below about 64 MB
        for first in range(0, flat.shape[1], width):
            slots = self._play([*flat[:, first : first + width], *bound[self._states :]], True)
            for row, slot in enumerate(wanted):
                result[row, first : first + width] = slots[slot]
        return result.reshape(len(wanted), *states.shape[1:])


def evaluated(expression: sympy.Expr, numbers: Mapping[Any, float]) -> float:
    """One value, in enough digits to survive cancellation. NaN if it is not real."""
    value = expression.xreplace({s: sympy.Float(numbers[s], 30) for s in expression.free_symbols})
    return float(value) if value.is_real else np.nan
