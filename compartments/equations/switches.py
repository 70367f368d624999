"""Switches on the state or on a curve of time, and the formulas by which a solver finds where they flip.

A switch is a comparison or a floor. Its value, the *mode*, is held in a row of the state, so the rates are smooth
within a step. The solver ends the step at the first root of any switch's gap, and the modes are then set afresh. This
is discontinuity locking (Park and Barton 1996, ACM Transactions on Modeling and Computer Simulation 6(2)).
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import sympy

from compartments.equations.expression_graph import CURVED, STATE, ExpressionGraph
from compartments.equations.intervals import Interval, enclosures, hull
from compartments.equations.lowering import HELD, Lowering
from compartments.structure.system import Structure

UNSET = 0.5  # a mode before the run's first stop
SAMPLES = 4  # a window of time is seen at this many evenly spaced times, its ends included
NO_CROSSING = 2.0  # as a fraction of a window
# A gap must pass its root by this share of its own terms, so that round-off alone flips nothing.
_HYSTERESIS = 1e-12
# An empty compartment may wander about zero by this much. The solvers follow an infected one much further down.
_NOISE, _NOISE_IF_INFECTED = 1e-24, 1e-250
# The inner control points of the Bézier cubic through four samples. With the ends, they enclose it.
_CONTROL_POINTS = ((-5 / 6, 3.0, -1.5, 1 / 3), (1 / 3, -1.5, 3.0, -5 / 6))
# Only this many stairs of a floor are located. The millions in floor(I) for a large I are left to error control.
_STAIRS = 500
_PARTIAL_FUNCTIONS = ("sqrt", "pow", "log")


@dataclass(frozen=True)
class Switch:
    """A comparison of 0 with `gap`, or the floor of `gap`."""

    op: str  # "lt", "le", "eq" or "floor"
    gap: int
    row: int  # the input that holds its mode
    slack: int  # how far the gap must pass its root
    mode: int  # that input as a whole number, which has no derivative


class SwitchLowering(Lowering):
    """A lowering that can hold each switch whose time is not known in advance. Their rows follow the others."""

    def __init__(self, structure: Structure, freed: Iterable[str] = ()) -> None:
        super().__init__(structure, freed)
        pairs = zip(self.state, structure.compartments, strict=True)
        self._noise = {node: _NOISE_IF_INFECTED if compartment.infected else _NOISE for node, compartment in pairs}
        self.switches: dict[tuple[str, int], Switch] = {}
        self.jumps: set[int] = set()  # the gaps of those that are more than a kink, and the triggers' conditions
        self._updates: dict[int, Switch | int] = {}  # what sets each mode's row, after the modes that it reads
        for trigger, row in self.triggers.items():
            self._updates[row] = self.in_force(trigger, HELD)
            self.jumps.update(self(condition, HELD) for condition in trigger.args)

    def held(self, expression: sympy.Basic) -> int:
        """The node for an expression, with its switches held."""
        graph, node = self.graph, self(expression, HELD)
        if self.switches:
            parts = graph.needed([node])
            reads_modes = not {switch.mode for switch in self.switches.values()}.isdisjoint(parts)
            if reads_modes and any(graph.nodes[part].op in _PARTIAL_FUNCTIONS for part in parts):
                # A step looks past the root, where a branch such as sqrt(35 - T) has no value.
                return graph.select(graph.op("eq", node, node), node, self(expression))
        return node

    def with_new_modes(self, jumped: Mapping[int, int]) -> dict[int, int]:
        """The state after a stop, by the inputs for its rows. `jumped` is what the pulses leave."""
        after = dict(jumped)
        for row, update in self._updates.items():
            if isinstance(update, Switch):
                after[row] = _new_mode(self.graph, update, after)
            else:
                [after[row]] = self.graph.substituted([update], after)
        return after

    def _is_held(self, gap: int, mode: int) -> bool:
        return bool(mode & HELD and self.graph.flags[gap] & (STATE | CURVED))

    def _hold(self, op: str, gap: int, *, jumps: bool) -> int:
        graph = self.graph
        if (op, gap) not in self.switches:
            row = graph.input("state", len(self.state) + len(self.triggers) + len(self.switches))
            self.switches[op, gap] = Switch(op, gap, row, _slack(graph, gap, self._noise), graph.rounded(row))
            self._updates[row] = self.switches[op, gap]
        if jumps:
            self.jumps.add(gap)
        return self.switches[op, gap].mode

    def _kink(self, op: str, gap: int, *args: int, mode: int) -> int:
        if not self._is_held(gap, mode):
            return super()._kink(op, gap, *args, mode=mode)
        graph = self.graph
        first, second = (args[0], graph.scale(-1, args[0])) if op == "abs" else args
        lead = graph.sub(first, second) if op == "min" else graph.sub(second, first)
        return graph.select(self._hold("lt", lead, jumps=False), second, first)

    def _compare(self, op: str, a: int, b: int, *, mode: int) -> int:
        gap = self.graph.sub(b, a)
        return self._hold(op, gap, jumps=True) if self._is_held(gap, mode) else super()._compare(op, a, b, mode=mode)

    def _floor(self, node: int, mode: int) -> int:
        if not self._is_held(node, mode):
            return super()._floor(node, mode)
        graph = self.graph
        bounded = graph.op("min", graph.op("max", node, graph.const(0.5 - _STAIRS)), graph.const(_STAIRS + 0.5))
        stair = self._hold("floor", bounded, jumps=True)
        return graph.select(
            graph.op("lt", graph.op("abs", stair), graph.const(_STAIRS)), stair, graph.op("floor", node)
        )


def _new_mode(graph: ExpressionGraph, switch: Switch, after: Mapping[int, int]) -> int:
    """A switch's mode after a stop. It is kept if the gap has only drifted to within round-off of its root."""
    gap, slack = graph.substituted([switch.gap, switch.slack], after)
    earlier = graph.replaced(switch.gap, graph.input("clock"), graph.input("before"))
    value = graph.op("floor", gap) if switch.op == "floor" else graph.op(switch.op, graph.zero, gap)
    # With half the slack that `watch` allows, every crossing that it finds is sure to flip the mode.
    is_close = graph.op("lt", _excess(graph, switch, (gap, gap)), graph.scale(0.5, slack))
    is_steady = graph.op("le", graph.op("abs", graph.sub(gap, earlier)), slack)
    is_set = graph.op("eq", switch.row, switch.mode)
    return graph.select(graph.mul(is_set, is_close, is_steady), switch.mode, value)


def watch(graph: ExpressionGraph, switches: Sequence[Switch], compartments: int, rows: int) -> tuple[int, int]:
    """Whether the switches flip in a window of time.

    The "state" inputs of the two nodes are `SAMPLES` blocks, each of `rows` rows of the state and then the time.
    The first node estimates the fraction of the window at which a switch flips, or is `NO_CROSSING` if none has by
    its end. The second is 1 if one may have flipped within it, even if it is back by the end.
    """
    moving = {graph.input("state", row): row for row in range(compartments)} | {graph.input("time"): rows}
    samples = [
        {node: graph.input("state", sample * (rows + 1) + row) for node, row in moving.items()}
        for sample in range(SAMPLES)
    ]
    gaps = [switch.gap for switch in switches]
    # A sum is enclosed whole. Bounding its terms one by one would hide that a total hardly changes.
    sums = _outermost_sums(graph, gaps, moving)
    sampled = zip(*(graph.substituted(sums, sample) for sample in samples), strict=True)
    ranges = enclosures(graph, gaps, {node: _enclosure(graph, at) for node, at in zip(sums, sampled, strict=True)})
    firsts, lasts = graph.substituted(gaps, samples[0]), graph.substituted(gaps, samples[-1])
    slacks = graph.substituted([switch.slack for switch in switches], samples[-1])

    crossings, doubts = [], []
    for switch, first, last, whole, slack in zip(switches, firsts, lasts, ranges, slacks, strict=True):
        before, after = (graph.sub(_excess(graph, switch, (gap, gap)), slack) for gap in (first, last))
        secant = graph.mul(graph.scale(-1, before), graph.op("recip", graph.sub(after, before)))
        is_usable = graph.mul(graph.op("le", before, graph.zero), graph.op("le", secant, graph.one))
        estimate = graph.select(is_usable, secant, graph.const(0.5))
        crossings.append(graph.select(graph.op("lt", graph.zero, after), estimate, graph.const(NO_CROSSING)))
        doubts.append(graph.op("lt", slack, _excess(graph, switch, whole)))
    return reduce(partial(graph.op, "min"), crossings), reduce(partial(graph.op, "max"), doubts)


def _excess(graph: ExpressionGraph, switch: Switch, gap: Interval) -> int:
    """How far a range of the gap reaches outside the range in which the mode is right."""
    low, high = gap
    if switch.op == "floor":
        return graph.op("max", graph.sub(switch.mode, low), graph.sub(high, graph.add(switch.mode, graph.one)))
    if switch.op == "eq":
        return graph.select(switch.mode, graph.op("max", graph.scale(-1, low), high), graph.const(math.nan))
    return graph.select(switch.mode, graph.scale(-1, low), high)


def _slack(graph: ExpressionGraph, gap: int, noise: Mapping[int, float]) -> int:
    """What round-off could add to a gap: a share of what it would be if none of its terms cancelled."""
    sizes: dict[int, int] = {}
    for node in graph.needed([gap]):
        op, args, data = graph.nodes[node]
        if op == "linear":
            sizes[node] = graph.linear((abs(weight), sizes[arg]) for weight, arg in zip(data, args, strict=True))
        elif op == "mul":
            sizes[node] = graph.mul(*(sizes[arg] for arg in args))
        elif node in noise:
            sizes[node] = graph.add(graph.op("abs", node), graph.const(noise[node] / _HYSTERESIS))
        elif op in ("min", "max"):
            sizes[node] = graph.select(graph.op("eq", node, args[0]), sizes[args[0]], sizes[args[1]])
        elif op == "select":
            sizes[node] = graph.select(args[0], sizes[args[1]], sizes[args[2]])
        else:
            sizes[node] = graph.const(abs(data)) if op == "const" else graph.op("abs", node)
    return graph.scale(_HYSTERESIS, sizes[gap])


def _outermost_sums(graph: ExpressionGraph, outputs: Sequence[int], inputs: Iterable[int]) -> list[int]:
    """The largest parts of `outputs` that are weighted sums of `inputs`."""
    sums, used = set(inputs), set(outputs)
    curved: set[int] = set()
    for node in graph.needed(outputs):
        op, args, _ = graph.nodes[node]
        moving = [arg in sums or arg in curved for arg in args]
        if any(moving):
            is_linear = {"linear": True, "mul": not all(moving), "select": not moving[0]}.get(op)
            if is_linear and curved.isdisjoint(args):
                sums.add(node)
            else:
                curved.add(node)
                used.update(args)
    return sorted(sums & used)


def _enclosure(graph: ExpressionGraph, samples: Sequence[int]) -> Interval:
    inner = [graph.linear(zip(weights, samples, strict=True)) for weights in _CONTROL_POINTS]
    return hull(graph, [samples[0], *inner, samples[-1]])
