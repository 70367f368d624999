"""From a model's SymPy expressions to its expression graph."""

import math
from collections.abc import Iterable
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import sympy

from compartments.equations.differentiation import tangents
from compartments.equations.expression_graph import CLOCK, CURVED, LIBRARY, STATE, TIME, VALUE, ExpressionGraph
from compartments.errors import ModelError
from compartments.structure.expressions import InForce, SteadyRate
from compartments.structure.schedules import Interpolated, Schedule, Steps
from compartments.structure.symbols import Time
from compartments.structure.system import Structure

# Ways to read an expression. CLAMPED takes a compartment that round-off has put below zero as zero.
# POINTWISE decides conditions on time at the time itself, not once for the whole stretch between two stops.
# HELD keeps every other switch as it was at the last stop, in a `SwitchLowering`.
CLAMPED, POINTWISE, HELD = 1, 2, 4
_MOST_SELECTS = 12  # more formulas than this in a table are looked up, since each select takes time to compile
_ROUND_OFF = 1e-12
SHORTEST_STAY = 1e-13  # is added to every fixed stay's length, so that one of 0 ends at a finite rate
_BERNOULLI_SERIES, _SERIES_BELOW = (1, -1 / 2, 1 / 12, -1 / 720, 1 / 30240), 0.05  # of x / (exp(x) - 1)
_WAVES = {"cos": 0.0, "sin": 0.25}  # the turn at which each has its crest
_COMPARISONS = {"<": ("lt", 1), "<=": ("le", 1), ">": ("lt", -1), ">=": ("le", -1), "==": ("eq", 1), "!=": ("eq", 1)}


class Lowering:
    """Writes one model's expressions on a graph, and notes where they jump or have a kink in time.

    The graph's "state" inputs are the compartments, and its "value" inputs are those named in `names`.
    `freed` names parameters and compartments that take a plain number in place of their formula.
    """

    def __init__(self, structure: Structure, freed: Iterable[str] = ()) -> None:
        self.structure, self.graph = structure, ExpressionGraph()
        freed = set(freed)
        formulas = {*structure.definitions, *structure.schedules, *structure.initial_formulas}
        plain = [s for s in (*structure.parameters, *structure.compartments) if s not in formulas or s.name in freed]
        self.names = tuple(symbol.name for symbol in plain)
        self.values = {symbol: self.graph.input("value", position) for position, symbol in enumerate(plain)}
        self.state = [self.graph.input("state", position) for position in range(len(structure.compartments))]
        # Whether each triggered measure is in force is held in the rows after the compartments.
        self.triggers = {t: self.graph.input("state", row) for row, t in enumerate(structure.triggers, len(self.state))}
        self.time, self.clock = self.graph.input("time"), self.graph.input("clock")
        self.breaks: set[float] = set()
        self._zeros: set[int] = set()  # straight lines in time: stop where one is zero
        self._integers: set[int] = set()  # stop where one is a whole number
        self._angles: set[int] = set()
        self.steps: dict[int, None] = {}  # comparisons of the clock with a time that the values decide
        self._has_curved_switch = False
        self._done: dict[tuple[sympy.Basic, int], int] = {}

    def __call__(self, expression: sympy.Basic, mode: int = 0) -> int:
        """The node for an expression or a condition."""
        node = self._done.get((expression, mode))
        if node is None:
            node = self._done[expression, mode] = self._lower(expression, mode)
        return node

    def _lower(self, expression: sympy.Basic, mode: int) -> int:
        graph = self.graph
        if expression.is_Symbol:
            return self._symbol(expression, mode)
        if expression.is_Number or expression.is_NumberSymbol:
            return graph.const(float(expression))
        if expression.is_Atom and isinstance(expression, sympy.Expr):  # not a real number
            return graph.const(math.nan)
        if expression.is_Add or expression.is_Mul:
            return graph.linear(self._term(term, mode) for term in sympy.Add.make_args(expression))
        if isinstance(expression, InForce):
            if expression not in self.triggers:
                raise ModelError("A rate holds the formula of a Triggered. Give it to a Parameter, and use that.")
            return graph.rounded(self.triggers[expression])
        if isinstance(expression, SteadyRate):
            return self._steady_rate(*(self(arg, mode) for arg in expression.args))
        if expression.is_Pow:
            return self._power(expression.base, expression.exp, mode)
        if isinstance(expression, sympy.Piecewise):
            node = self(expression.args[-1].expr, mode)
            for value, condition in reversed(expression.args[:-1]):
                node = graph.select(self(condition, mode), self(value, mode), node)
            return node
        if isinstance(expression, sympy.log):
            return graph.op("log", self.not_below_zero(expression.args[0], mode))
        if expression.is_Relational:
            op, order = _COMPARISONS[expression.rel_op]
            holds = self._compare(op, *[self(side, mode) for side in expression.args][::order], mode=mode)
            return graph.sub(graph.one, holds) if expression.rel_op == "!=" else holds
        return self._function(type(expression).__name__, [self(arg, mode) for arg in expression.args], mode)

    @cached_property
    def uninfected(self) -> set[int]:
        """The inputs that count uninfected individuals. A divisor that holds one is the size of a population."""
        return {node for node, c in zip(self.state, self.structure.compartments, strict=True) if not c.infected}

    def _symbol(self, symbol: sympy.Symbol, mode: int) -> int:
        structure = self.structure
        if isinstance(symbol, Time):
            return self.time
        if symbol in structure.index:
            node = self.state[structure.index[symbol]]
            return self.graph.clamp(node, self.graph.zero) if mode & CLAMPED else node
        if symbol in self.values:
            return self.values[symbol]
        if symbol in structure.schedules:
            return self._schedule(structure.schedules[symbol], mode)
        tables: Any = (structure.totals, structure.derived, structure.definitions)
        return self(next(table[symbol] for table in tables if symbol in table), mode)

    def _term(self, term: sympy.Expr, mode: int) -> tuple[float, int]:
        weight, factors = 1.0, []
        for factor in sympy.Mul.make_args(term):
            if factor.is_Number:
                weight *= float(factor)
            else:
                factors.append(self(factor, mode))
        return weight, self.graph.mul(*factors)

    def _power(self, base: sympy.Expr, exponent: sympy.Expr, mode: int) -> int:
        graph = self.graph
        power = float(exponent) if exponent.is_Number else math.nan
        self._note_spike(self(base, mode), self(exponent, mode))
        if power.is_integer():
            node = self(base, mode)
            if power > 1:
                self._note_zeros(node)  # the middle of a bell-shaped campaign or thermal curve
            if abs(power) > 8:
                node = graph.op("pow", node, graph.const(abs(power)))
            else:
                node = graph.mul(*[node] * int(abs(power)))
        elif abs(power) == 0.5:
            node = graph.op("sqrt", self.not_below_zero(base, mode))
        else:
            raised = self(exponent, mode) if math.isnan(power) else graph.const(abs(power))
            node = graph.op("pow", self.not_below_zero(base, mode), raised)
        return graph.op("recip", node) if power < 0 else node

    def _steady_rate(self, hazard: int, length: int) -> int:
        """x / (exp(x) - 1) / length, where x is hazard·length. Near 0 it is a series, which is also 0/0's limit."""
        graph = self.graph
        length = graph.add(length, graph.const(SHORTEST_STAY))
        x = graph.mul(hazard, length)
        square = graph.mul(x, x)
        is_small = graph.op("lt", square, graph.const(_SERIES_BELOW**2))
        powers = (graph.one, x, square, graph.mul(square, square), graph.mul(square, square, square))
        series = graph.linear(zip(_BERNOULLI_SERIES, powers, strict=True))
        survival = graph.op("exp", graph.scale(-1, graph.select(is_small, graph.one, x)))
        exact = graph.op("div", graph.mul(x, survival), graph.sub(graph.one, survival))
        return graph.op("div", graph.select(is_small, series, exact), length)

    def not_below_zero(self, expression: sympy.Basic, mode: int = 0) -> int:
        """An expression that is zero where only round-off would make it negative."""
        graph = self.graph
        node = self(expression, mode | CLAMPED)
        op, args, weights = graph.nodes[node]
        if op != "linear" or min(weights) > 0:
            return node
        slack = graph.linear((_ROUND_OFF * abs(w), graph.op("abs", arg)) for w, arg in zip(weights, args, strict=True))
        return graph.clamp(node, graph.op("min", graph.add(node, slack), graph.zero))

    def _function(self, name: str, args: list[int], mode: int) -> int:
        graph = self.graph
        match name:
            case "BooleanTrue" | "BooleanFalse":
                return graph.const(name == "BooleanTrue")
            case "And":
                return graph.mul(*args)
            case "Or":
                return reduce(lambda a, b: graph.op("max", a, b), args)
            case "Not":
                return graph.sub(graph.one, args[0])
            case "ITE":
                return graph.select(*args)
            case "Min" | "Max":
                # NaN passes through the first argument, and SymPy puts numbers first.
                return reduce(lambda a, b: self._kink(name.lower(), graph.sub(a, b), b, a, mode=mode), args)
            case "Abs":
                return self._kink("abs", args[0], args[0], mode=mode)
            case "sign" | "Heaviside":
                above = self._compare("lt", graph.zero, args[0], mode=mode)
                below = self._compare("lt", args[0], graph.zero, mode=mode)
                if name == "sign":
                    return graph.sub(above, below)
                return graph.select(above, graph.one, graph.select(below, graph.zero, args[1]))
            case "floor":
                return self._floor(args[0], mode)
            case "ceiling":
                return graph.scale(-1, self._floor(graph.scale(-1, args[0]), mode))
            case "Mod":
                return graph.sub(args[0], graph.mul(args[1], self._floor(graph.op("div", *args), mode)))
        if name not in LIBRARY:
            raise ModelError(f"The solver cannot evaluate {name}. Write the formula with other functions.")
        if name in _WAVES:
            self._note(self._angles, args[0])
        else:
            self._note_zeros(args[0])
        self._note_spike(args[0])
        return graph.op(name, *args)

    def stop_at(self, moment: int) -> None:
        """Have the solver stop at a time that the values decide."""
        self._zeros.add(self.graph.sub(self.time, moment))

    def in_force(self, trigger: InForce, mode: int = 0) -> int:
        """Whether a measure is in force once its conditions have been looked at. It is NaN if both hold."""
        graph = self.graph
        on, off = (self(condition, mode) for condition in trigger.args)
        settled = graph.mul(graph.op("max", self(trigger), on), graph.sub(graph.one, off))
        return graph.select(graph.mul(on, off), graph.const(math.nan), settled)

    def searched(self, expression: sympy.Basic) -> int:
        """The node for a level whose peak is wanted. No step then holds more than one crest of a wave in it."""
        node = self(expression, CLAMPED)
        self._note_spike(node)
        return node

    def _note_zeros(self, node: int) -> None:
        """Stop where `node` is zero, if it is a straight line in time or in one wave, as T - 26 is for a seasonal T."""
        graph = self.graph
        if self._note(self._zeros, node) or graph.flags[node] & (STATE | CURVED) != CURVED:
            return
        for wave in graph.needed([node]):
            op, args, _ = graph.nodes[wave]
            if op in _WAVES and args[0] in self._angles:
                mean, [swing] = graph.replaced(node, wave, graph.zero), tangents(graph, [node], {wave: graph.one})
                if not (graph.flags[mean] | graph.flags[swing]) & TIME:
                    # The angle from the crest is acos(-mean / swing), which is NaN, and no stop, if there is no zero.
                    cosine = graph.scale(-1, graph.op("div", mean, swing))
                    sine = graph.op("sqrt", graph.sub(graph.one, graph.mul(cosine, cosine)))
                    angle = graph.sub(graph.const(math.pi / 2), graph.op("atan", graph.op("div", cosine, sine)))
                    for sign in (1, -1):
                        turns = [(1 / math.tau, args[0]), (sign / math.tau, angle), (-_WAVES[op], graph.one)]
                        self._integers.add(graph.linear(turns))

    def _note_spike(self, *args: int) -> None:
        """A function of a wave may be a narrow spike at its crest or its middle, as a birth pulse is."""
        self._has_curved_switch |= any(self.graph.flags[arg] & CURVED for arg in args)

    def _note(self, kind: set[int], node: int) -> bool:
        """Add `node` to `kind` if it is a straight line in time, and say whether it is."""
        straight = self.graph.flags[node] & (STATE | TIME | CURVED) == TIME
        if straight:
            kind.add(node)
        return straight

    def _switch(self, kind: set[int], node: int) -> bool:
        self._has_curved_switch |= bool(self.graph.flags[node] & CURVED)
        return self._note(kind, node)

    def _kink(self, op: str, gap: int, *args: int, mode: int) -> int:
        self._switch(self._zeros, gap)
        return self.graph.op(op, *args)

    def _compare(self, op: str, a: int, b: int, *, mode: int) -> int:
        if not mode & POINTWISE and self._switch(self._zeros, self.graph.sub(a, b)):
            moves = self.graph.flags[self.graph.sub(a, b)] == TIME | VALUE
            a, b = self._on_clock(a), self._on_clock(b)
            if moves:
                self.steps[self.graph.op(op, a, b)] = None
        return self.graph.op(op, a, b)

    def _floor(self, node: int, mode: int) -> int:
        frozen = not mode & POINTWISE and self._switch(self._integers, node)
        return self.graph.op("floor", self._on_clock(node) if frozen else node)

    def _on_clock(self, node: int) -> int:
        return self.graph.replaced(node, self.time, self.clock)

    def _schedule(self, schedule: Schedule, mode: int) -> int:
        """A table is looked up once at each stop, so its length does not slow the steps."""
        if not isinstance(schedule, Steps | Interpolated) or not schedule.has_fixed_times:
            return self(schedule.formula(), mode)
        graph, times = self.graph, schedule.times
        levels = [self(level, mode) for level in schedule.values]
        if len(levels) == 1:
            return levels[0]
        self.breaks.update(schedule.breakpoints)
        piece = graph.op("search", self.clock, data=schedule.breakpoints)
        if isinstance(schedule, Steps):
            return self._entry(piece, levels)
        first, last = self._entry(piece, [levels[0], *levels]), self._entry(piece, [*levels, levels[-1]])
        per_length = graph.op("table", piece, data=(0.0, *(1 / (t - s) for s, t in pairwise(times)), 0.0))
        elapsed = graph.sub(self.time, graph.op("table", piece, data=(times[0], *times)))
        return graph.add(first, graph.mul(graph.sub(last, first), per_length, elapsed))

    def _entry(self, piece: int, entries: list[int]) -> int:
        graph = self.graph
        formulas = {entry: k for k, entry in enumerate(entries) if graph.nodes[entry].op != "const"}
        node = graph.op("table", piece, data=tuple(0.0 if e in formulas else graph.nodes[e].data for e in entries))
        if len(formulas) > _MOST_SELECTS and not any(graph.flags[e] & (STATE | TIME | CLOCK) for e in formulas):
            places = {entry: float(place) for place, entry in enumerate(formulas)}
            place = graph.op("table", piece, data=tuple(places.get(entry, 0.0) for entry in entries))
            chosen = graph.op("choose", place, *formulas)
            is_formula = tuple(float(entry in formulas) for entry in entries)
            return chosen if all(is_formula) else graph.select(graph.op("table", piece, data=is_formula), chosen, node)
        if formulas:
            kind = graph.op("table", piece, data=tuple(float(formulas.get(entry, -1)) for entry in entries))
            for entry, k in formulas.items():
                node = graph.select(graph.op("eq", kind, graph.const(k)), entry, node)
        return node

    def next_stop(self) -> int:
        """The first time after the clock at which anything written so far jumps or has a kink. It may be infinite."""
        graph = self.graph
        never = stop = graph.const(math.inf)
        if self.breaks:
            breaks = tuple(sorted(self.breaks))
            stop = graph.op("table", graph.op("search", self.clock, data=breaks), data=(*breaks, math.inf))
        # A condition on a wave has no simple root. Between quarter turns, though, the wave cannot go and come back.
        quarters = {graph.scale(2 / math.pi, angle) for angle in self._angles if self._has_curved_switch}
        lines = [(line, False) for line in sorted(self._zeros)] + [(w, True) for w in sorted(self._integers | quarters)]
        for line, at_integers in lines:
            gap, slope = map(self._on_clock, (line, *tangents(graph, [line], {self.time: graph.one})))
            if at_integers:
                gap = graph.sub(gap, graph.add(graph.op("floor", gap), graph.op("lt", graph.zero, slope)))
            wait = graph.scale(-1, graph.op("div", gap, slope))
            if not at_integers:
                wait = self._past_round_off(line, wait)
            stop = graph.op(
                "min", stop, graph.select(graph.op("le", graph.zero, wait), graph.add(self.clock, wait), never)
            )
        return stop

    def _past_round_off(self, line: int, wait: int) -> int:
        """The wait for a line's root. One so flat that it keeps rounding to 0 would stop the run at every instant."""
        graph = self.graph
        scale = graph.add(graph.one, graph.op("abs", self.clock))
        soon = graph.replaced(line, self.time, graph.add(self.clock, graph.scale(1e-9, scale)))
        is_stuck = graph.mul(graph.op("eq", wait, graph.zero), graph.op("eq", soon, graph.zero))
        return graph.select(is_stuck, graph.scale(0.01, scale), wait)
