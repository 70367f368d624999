"""Part of an expression graph as a Python function. It is ready at once, and takes numbers or NumPy arrays.

The source is made of numbered nodes and numbers alone: no name or text of a user's reaches it.
"""

import bisect
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from compartments.equations.expression_graph import HUGE, LARGEST, LIBRARY, SPECIAL, TINY, ExpressionGraph, Node

_DEEPEST = 12
_LONGEST_SUM = 24
_FORMS = {"mul": "({} * {})", "div": "({} / {})", "recip": f"(1.0 / ({{}} + {TINY}))"}
_FORMS |= {op: f"(1.0 * ({{}} {sign} {{}}))" for op, sign in (("lt", "<"), ("le", "<="), ("eq", "=="))}
_COMMON = {"inf": math.inf, "nan": math.nan, "dot": lambda weights, terms: sum(map(operator.mul, weights, terms))}
_SCALARS = {name: getattr(math, name) for name in (*LIBRARY, *SPECIAL, "sqrt", "pow", "floor")} | {
    "select": lambda condition, yes, no: yes if condition else no,
    "search": bisect.bisect_right,
    "table": lambda entries, position: entries[position],
    "choose": lambda position, *entries: entries[int(position)],
}
_ARRAYS = {name: getattr(np, name) for name in (*LIBRARY, "sqrt", "pow", "floor", "abs")} | {
    "log": lambda x: np.maximum(np.log(x), -HUGE),
    "log1p": np.log1p,
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "min": np.minimum,
    "max": np.maximum,
    "select": np.where,
    "search": lambda entries, x: np.searchsorted(entries, x, side="right"),
    "table": np.take,
    "choose": lambda position, *entries: _choose(position, entries),
}
_OPERATORS: dict[str, Any] = {
    "mul": operator.mul,
    "div": operator.truediv,
    "recip": lambda x: 1.0 / (x + TINY),
    "lt": lambda a, b: 1.0 * (a < b),
    "le": lambda a, b: 1.0 * (a <= b),
    "eq": lambda a, b: 1.0 * (a == b),
} | _ARRAYS

Numbers = Any  # a NumPy float, or an array with one entry for each row; NumPy's types cannot say this


def apply(node: Node, arguments: Sequence[Numbers]) -> Numbers:
    """One operation on numbers, for a graph that is read too seldom to be worth making a function of."""
    if node.op == "linear":
        total = node.data[0] * arguments[0]
        for weight, argument in zip(node.data[1:], arguments[1:], strict=True):
            total = total + (argument if weight == 1 else weight * argument)
        return total
    if node.op == "const":
        return np.float64(node.data)
    if node.op == "select" and arguments[0].ndim == 0:
        return arguments[1] if arguments[0] else arguments[2]
    if node.data is not None:
        return _OPERATORS[node.op](node.data, *arguments)
    return _OPERATORS[node.op](*arguments)


def _choose(position: Numbers, entries: Sequence[Numbers]) -> Numbers:
    """`numpy.choose`, which itself takes only 64 entries."""
    if np.ndim(position) == 0:
        return entries[int(position)]
    positions, *choices = np.broadcast_arrays(position, *entries)
    return np.take_along_axis(np.array(choices), positions.astype(int)[None], axis=0)[0]


def with_infinities(numbers: Numbers) -> Numbers:
    """`numbers`, with what the graph gives for a division by zero made infinite."""
    infinite: np.ndarray = np.copysign(np.inf, numbers)
    return np.where(np.asarray(np.abs(numbers) > LARGEST), infinite, np.asarray(numbers))[()]


class NumpyFunction:
    """The nodes `outputs`, as a function of the values and the clock, and then of time and the state."""

    def __init__(self, graph: ExpressionGraph, outputs: Sequence[int]) -> None:
        source, tables = _source(graph, outputs)
        code = next(part for part in compile(source, "<model>", "exec").co_consts if isinstance(part, CodeType))
        self._scalars = FunctionType(code, _COMMON | _SCALARS | tables)
        self._arrays = FunctionType(code, _COMMON | _ARRAYS | {name: np.array(t) for name, t in tables.items()})

    def __call__(self, values: Any, clock: Any, time: Any = 0.0, state: Any = (), before: Any = 0.0) -> list[Any]:
        """The outputs, by NumPy's rules: what has no value is NaN."""
        with np.errstate(all="ignore"):
            clock, before, time = (np.asarray(moment, dtype=float)[()] for moment in (clock, before, time))
            return self._arrays(values, clock, before)(time, state)

    def bound(self, values: np.ndarray, clock: float) -> Callable[[float, np.ndarray], list[float]]:
        """The same as a quick function of one time and one state."""
        try:
            quick = self._scalars(values.tolist(), clock, clock)
        except (ArithmeticError, ValueError):
            return lambda time, state: self(values, clock, time, state)

        def evaluate(time: float, state: np.ndarray) -> list[float]:
            try:
                return quick(time, state.tolist())
            except (ArithmeticError, ValueError):  # perhaps only in a branch that is not taken
                return self(values, clock, time, state)

        return evaluate


def _source(graph: ExpressionGraph, outputs: Sequence[int]) -> tuple[str, dict[str, Any]]:
    order = graph.needed(outputs)
    uses = Counter(arg for node in order for arg in graph.nodes[node].args) + Counter(outputs)
    text: dict[int, str] = {}
    depth: dict[int, int] = {}
    tables: dict[str, Any] = {}
    still, moving = ["def bind(value, clock, before):"], ["    def evaluate(time, state):"]
    for node in order:
        op, args, data = graph.nodes[node]
        words = [text[arg] for arg in args]
        if op == "const":
            text[node], depth[node] = f"({data!r})", 0
            continue
        if op == "input":
            formula = f"{data[0]}[{data[1]}]" if data[0] in ("value", "state") else data[0]
        elif op == "linear" and len(args) <= _LONGEST_SUM:
            signs = ({1: "+", -1: "-"}.get(weight, f"+ {weight!r} *") for weight in data)
            formula = f"({' '.join(f'{sign} {word}' for sign, word in zip(signs, words, strict=True))})"
            formula = formula.replace("(+ ", "(", 1) if formula.startswith("(+ ") else formula
        elif data is not None:
            tables[f"data{node}"] = data
            name, given = ("dot", f"({', '.join(words)})") if op == "linear" else (op, words[0])
            formula = f"{name}(data{node}, {given})"
        else:
            formula = _FORMS[op].format(*words) if op in _FORMS else f"{op}({', '.join(words)})"
        depth[node] = 1 + max((depth[arg] for arg in args), default=0)
        if uses[node] == 1 and graph.varies(node) and depth[node] < _DEEPEST:
            text[node] = formula
        else:
            text[node], depth[node] = f"v{node}", 0
            lines, indent = (moving, 8) if graph.varies(node) else (still, 4)
            lines.append(f"{' ' * indent}v{node} = {formula}")
    ending = [f"        return [{', '.join(text[output] for output in outputs)}]", "    return evaluate"]
    return "\n".join([*still, *moving, *ending]), tables
