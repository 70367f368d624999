"""Values and sparse first derivatives of any of a model's expressions at a point, for many rows of numbers at once."""

import threading
from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np
import sympy

from compartments.equations.differentiation import FLAT, OneSided, partial_derivative
from compartments.equations.lowering import POINTWISE, Lowering
from compartments.equations.numpy_backend import Numbers, apply, with_infinities
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Parameter, Time, time
from compartments.structure.system import Structure

Values = Mapping[str, Numbers]  # by name
Slopes = dict[sympy.Symbol, Numbers]  # the derivatives that are not plainly zero
Dual = tuple[Numbers, Slopes]
Key = TypeVar("Key")

_ZERO, _ONE = np.float64(0), np.float64(1)
_SEASON = sympy.Dummy("season")
_KINKED = (sympy.Piecewise, sympy.Min, sympy.Max, sympy.Abs, sympy.Heaviside, sympy.sign)


class _PointLowering(Lowering):
    """A lowering in which any symbol can be an input. Evaluators share it, on any thread, and it grows as they ask.

    `overridden` holds the symbols that are inputs although they have a formula.
    """

    def __init__(self, structure: Structure, overridden: frozenset[sympy.Symbol], follows_seasons: bool) -> None:
        super().__init__(structure)
        self.lock = threading.Lock()
        self._overridden, self._follows_seasons = overridden, follows_seasons
        self._inputs = self.values | dict(zip(structure.compartments, self.state, strict=True))
        self.symbol_at = {node: symbol for symbol, node in self._inputs.items()} | {self.time: time, self.clock: time}
        self._one_sided: dict[frozenset[sympy.Symbol], OneSided] = {}
        self._nodes: dict[tuple[sympy.Basic, frozenset[sympy.Symbol]], int] = {}

    def node_for(self, expression: sympy.Basic, rising: frozenset[sympy.Symbol]) -> int:
        """The node for an expression, as its limit as the symbols `rising` rise."""
        node = self._nodes.get((expression, rising))
        if node is None:
            with self.lock:
                node = self(expression, POINTWISE)
                if rising:
                    if rising not in self._one_sided:
                        self._one_sided[rising] = OneSided(self.graph, map(self._input, rising), self.uninfected)
                    node = self._one_sided[rising](node)
                self._nodes[expression, rising] = node
        return node

    def _input(self, symbol: sympy.Symbol) -> int:
        if symbol not in self._inputs:
            is_total = symbol in self.structure.totals
            node = self._inputs[symbol] = self.graph.input("state" if is_total else "value", len(self.graph.nodes))
            self.symbol_at[node] = symbol
            if is_total and is_headcount(self.structure, symbol):
                self.uninfected.add(node)
        return self._inputs[symbol]

    def _symbol(self, symbol: sympy.Symbol, mode: int) -> int:
        schedule = self.structure.schedules.get(symbol)
        if isinstance(schedule, Seasonal):  # a value given to it moves its mean
            mean = self._input(symbol) if symbol in self._overridden else self(schedule.mean, mode)
            if not self._follows_seasons:
                return mean
            amplitude, period, peak = schedule.terms[1:]
            wave = 1 + amplitude * sympy.cos(2 * sympy.pi * (_SEASON - peak) / period)
            return self.graph.mul(mean, self(wave, mode))
        is_own = isinstance(symbol, Time) or symbol in self.structure.index or symbol in _defined(self.structure)
        if is_own and symbol not in self._overridden:
            return super()._symbol(symbol, mode)
        return self._input(symbol)


def _defined(structure: Structure) -> frozenset[sympy.Symbol]:
    """The symbols that stand for a formula."""
    tables = (structure.totals, structure.derived, structure.definitions, structure.schedules)
    return structure.cached("defined symbols", lambda: frozenset().union(*tables))


class Evaluator:
    """Evaluates expressions at one point, with derivatives by the symbols in `by`, by the rules of `differentiation`.

    `known` gives compartments and any other symbols their values. `values` gives, by name, parameters and the
    compartments that `known` leaves out. Time is `clock`, or else 0. Seasonal parameters follow `season`, or else
    `clock`, or else stand at their means. If there are symbols in `by`, a value is the limit as they rise.
    """

    def __init__(
        self,
        structure: Structure,
        values: Values,
        known: Mapping[sympy.Symbol, Numbers],
        by: Iterable[sympy.Symbol] = (),
        *,
        clock: Numbers | None = None,
        season: Numbers | None = None,
    ) -> None:
        self.structure, self.values, self.known, self.by = structure, values, known, frozenset(by)
        self.clock, self.season = clock, clock if season is None else season
        given = (p for p in (*structure.definitions, *structure.schedules) if p.name in values)
        key = _defined(structure).intersection((*known, *self.by, *given)), self.season is not None
        self._lowering = structure.cached(("point lowering", *key), lambda: _PointLowering(structure, *key))
        self._graph = self._lowering.graph
        self._node_values: dict[int, Numbers] = {}
        self._node_slopes: dict[int, Slopes] = {}
        self._met_zero_divisor = False
        self._coefficients: Evaluator | None = None

    def with_coefficients_at(self, state: Mapping[sympy.Symbol, Numbers]) -> "Evaluator":
        """The same, but whatever multiplies a vanishing factor (S/N, a saturation) takes its value at `state`.

        At the state with the infected cleared, this gives the F and V of the effective reproduction number.
        """
        times = {"clock": self.clock, "season": self.season}
        other = Evaluator(self.structure, self.values, self.known, self.by, **times)
        other._coefficients = Evaluator(self.structure, self.values, {**self.known, **state}, self.by, **times)
        return other

    def __call__(self, expression: sympy.Basic) -> Numbers:
        """The value of an expression."""
        with np.errstate(all="ignore"):
            value = self._value(self._lowering.node_for(expression, self.by))
        return with_infinities(value) if self._met_zero_divisor else value

    def dual(self, expression: sympy.Basic) -> Dual:
        """The value of an expression, and its derivatives."""
        node = self._lowering.node_for(expression, self.by)
        with np.errstate(all="ignore"):
            value, slopes = self._value(node), self._slopes(node)
        if self._met_zero_divisor:
            return with_infinities(value), {symbol: with_infinities(slope) for symbol, slope in slopes.items()}
        return value, slopes

    def holds(self, condition: sympy.Basic) -> Numbers:
        """Whether a condition of a Piecewise is true."""
        return self(condition) != 0

    def active_piece(self, expression: sympy.Expr) -> sympy.Expr | None:
        """The smooth piece that holds at this one point, if `expression` is itself a kink or a jump."""
        if not isinstance(expression, _KINKED):
            return None
        if isinstance(expression, sympy.Piecewise):
            return next(piece for piece, condition in expression.args if self.holds(condition))
        if isinstance(expression, sympy.Heaviside | sympy.sign):
            return sympy.Rational(float(self(expression)))
        first = expression.args[0]
        pieces = (first, -first) if isinstance(expression, sympy.Abs) else expression.args

        def signature(part: sympy.Expr) -> Dual:
            value, slopes = self.dual(part)
            return value, {symbol: slope for symbol, slope in slopes.items() if slope}

        return next((piece for piece in pieces if signature(piece) == signature(expression)), first)

    def active_branch(self, expression: sympy.Expr) -> sympy.Expr:
        """`expression`, with each kink and jump that depends on the state replaced by the piece that holds here."""
        if not expression.has(*_KINKED):
            return expression
        if isinstance(expression, _KINKED) and self.structure.expand(expression).has(Compartment):
            return self.active_branch(self.active_piece(expression))
        return expression.func(*map(self.active_branch, expression.args))

    def _value(self, output: int) -> Numbers:
        found, nodes = self._node_values, self._graph.nodes
        if output not in found:
            for position in self._graph.needed([output], found):
                if position in found:
                    continue
                node = nodes[position]
                if node.op == "input":
                    found[position] = self._input_value(self._lowering.symbol_at[position]) + _ZERO
                    continue
                found[position] = apply(node, [found[arg] for arg in node.args])
                if node.op in ("recip", "log", "pow") and not found[node.args[0]].all():
                    self._met_zero_divisor = True
        return found[output]

    def _input_value(self, symbol: sympy.Symbol) -> Numbers:
        if symbol in self.known:
            return self.known[symbol]
        if symbol is _SEASON:
            return self.season
        if isinstance(symbol, Time):
            return 0.0 if self.clock is None else self.clock
        if isinstance(symbol, Parameter | Compartment) and symbol.name in self.values:
            return self.values[symbol.name]
        if symbol in self.by and symbol in _defined(self.structure):
            return Evaluator(self.structure, self.values, self.known, clock=self.clock, season=self.season)(symbol)
        return self(self.structure.initial_formulas[symbol])

    def _slopes(self, output: int) -> Slopes:
        found = self._node_slopes
        if not self.by:
            return {}
        if output not in found:
            for position in self._graph.needed([output], found):
                if position not in found:
                    found[position] = self._chain_rule(position)
        return found[output]

    def _chain_rule(self, position: int) -> Slopes:
        op, args, data = self._graph.nodes[position]
        if op == "input":
            return self._input_slopes(self._lowering.symbol_at[position])
        inner = [self._node_slopes[arg] for arg in args]
        if op in FLAT or not any(inner):
            return {}
        if op == "linear":
            return combined(zip(data, inner, strict=True))
        if op == "select":
            return _selected(self._node_values[args[0]], inner[1], inner[2])
        if op == "mul":
            return self._product_rule(position, inner)
        with self._lowering.lock:
            partials = {k: partial_derivative(self._graph, position, k) for k in range(len(args)) if inner[k]}
        return combined((self._value(partial), inner[k]) for k, partial in partials.items())

    def _input_slopes(self, symbol: sympy.Symbol) -> Slopes:
        if symbol in self.by:
            return {symbol: _ONE}
        if symbol in self.structure.initial_formulas and symbol not in self.known and symbol.name not in self.values:
            return self.dual(self.structure.initial_formulas[symbol])[1]
        return {}

    def _product_rule(self, position: int, inner: list[Slopes]) -> Slopes:
        args = self._graph.nodes[position].args
        factors = [self._node_values[arg] for arg in args]
        if self._coefficients is not None:
            vanishing = [bool(slopes) and not factor.any() for factor, slopes in zip(factors, inner, strict=True)]
            if vanishing[0] != vanishing[1]:
                small = vanishing.index(True)
                return combined([(self._coefficients._value(args[1 - small]), inner[small])])
        terms = [(factors[1], inner[0]), (factors[0], inner[1])]
        if self._coefficients is None:
            # Leaving out what is multiplied by 0 keeps F and V sparse. An undefined product must stay undefined.
            kept = [(weight, slopes) for weight, slopes in terms if weight.ndim or weight]
            if len(kept) < 2 and not self._node_values[position].any():
                terms = kept
        return combined(terms)


def _selected(condition: Numbers, yes: Slopes, no: Slopes) -> Slopes:
    if condition.ndim == 0:
        return yes if condition else no
    if not condition.any():
        return no
    return {symbol: np.where(condition, yes.get(symbol, 0.0), no.get(symbol, 0.0)) for symbol in yes | no}


def combined(terms: Iterable[tuple[Numbers, Slopes]]) -> Slopes:
    """A weighted sum of sparse derivatives."""
    total: Slopes = {}
    for weight, slopes in terms:
        is_one = type(weight) is float and weight == 1
        for symbol, slope in slopes.items():
            term = slope if is_one else weight * slope
            total[symbol] = total[symbol] + term if symbol in total else term
    return total


def numerical_parameters(structure: Structure) -> list[Parameter]:
    """The parameters that are given numbers, or schedules of numbers, rather than formulas."""
    terms = {p: s.terms[:1] if isinstance(s, Seasonal) else s.terms for p, s in structure.schedules.items()}
    levels = {p for p in terms if all(term.is_number for term in terms[p])}
    return [p for p in structure.parameters if p in levels or p in structure.inputs]


def is_headcount(structure: Structure, expression: sympy.Expr) -> bool:
    """Whether an expression counts any of the uninfected, as the size of a population does."""
    return structure.cached(
        ("headcount", expression),
        lambda: any(not c.infected for c in structure.expand(expression).atoms(Compartment)),
    )


def rows_of(values: Mapping[Key, Numbers], chosen: np.ndarray | slice | int) -> dict[Key, Numbers]:
    """`values` for some of the rows."""
    return {key: value[chosen] if np.ndim(value) else value for key, value in values.items()}
