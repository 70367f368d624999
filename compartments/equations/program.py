"""A model's equations on the expression graph: how a run starts, changes, jumps at a stop, and is observed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import isfinite

import sympy

from compartments.equations.differentiation import tangents
from compartments.equations.expression_graph import CLOCK, JUMPS, STATE, TIME, ExpressionGraph
from compartments.equations.lowering import CLAMPED, POINTWISE, Lowering
from compartments.equations.switches import UNSET, Switch, SwitchLowering, new_mode, watch
from compartments.structure.quantities import Count, Level
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure


@dataclass(frozen=True, eq=False)
class Program:
    """Nodes of a graph. The state is the compartments, then the modes, then a counter for each flow that is counted."""

    graph: ExpressionGraph
    names: tuple[str, ...]  # of the "value" inputs
    initial: tuple[int, ...]
    valid: int  # 1 if every formula for a parameter, a fraction or an initial value is within its bounds
    rates: tuple[int, ...]
    jumped: tuple[int, ...]  # the state after the pulses between `before` and `clock`
    next_stop: int
    fluxes: tuple[int, ...]  # of each transfer
    moved: tuple[int, ...]  # by each pulse
    observed: tuple[int, ...]  # what is kept at each time
    peaked: tuple[int, ...]  # what is searched for its peak
    resets: tuple[int, ...]  # the rows of the state that go back to zero at each time
    compartments: int  # how many there are
    modes: int  # how many rows follow them, which change only at stops
    switches: tuple[Switch, ...]  # whose roots a solver must locate, and stop at
    jumps: frozenset[Switch]  # those that are more than a kink
    watch: tuple[int, ...]  # see `switches.watch`. It is empty if there are no switches

    def unset(self) -> set[str]:
        """The names of the values that no run reads."""
        roots = (*self.initial, *self.rates, *self.jumped, *self.observed, *self.peaked)
        nodes = (self.graph.nodes[node] for node in self.graph.needed(roots))
        read = {node.data[1] for node in nodes if node.op == "input" and node.data[0] == "value"}
        return {name for position, name in enumerate(self.names) if position not in read}

    def has_moving_jump(self, varied: Iterable[str]) -> bool:
        """Whether a rate jumps at a time that depends on these values, which forward sensitivities miss."""
        graph = self.graph
        reached = {graph.input("value", self.names.index(name)) for name in varied}
        reached |= {graph.input("state", row) for row in range(self.compartments)}
        gaps = [switch.gap for switch in self.jumps]
        for node in graph.needed((*self.rates, *self.peaked, *gaps)):
            op, args, _ = graph.nodes[node]
            if not reached.isdisjoint(args):
                reached.add(node)
                is_test_for_nan = op == "eq" and args[0] == args[1]
                if op in JUMPS and not is_test_for_nan and graph.flags[node] & (STATE | TIME | CLOCK):
                    return True
        return not reached.isdisjoint(gaps)


def write_program(
    structure: Structure,
    freed: Iterable[str] = (),
    observed: Sequence[Level | Count] = (),
    peaked: Sequence[Level | Count] = (),
) -> Program:
    """The program that gives these outputs. `freed` names the formulas that give way to plain numbers."""
    lower = SwitchLowering(structure, freed)
    graph, size = lower.graph, len(structure.compartments)
    fluxes = [lower.held(transfer.flux) for transfer in structure.transfers]
    terms: dict[object, list[tuple[float, int]]] = {end: [] for end in (None, *structure.compartments)}
    for transfer, flux in zip(structure.transfers, fluxes, strict=True):
        terms[transfer.target].append((1, flux))
        terms[transfer.source].append((-1, flux))
    jumped, moved = _pulses(lower)
    switches = tuple(lower.switches.values())
    modes = _new_modes(lower, jumped)
    first_counter = size + len(modes)
    counts = list(dict.fromkeys(output for output in (*observed, *peaked) if isinstance(output, Count)))
    counters = {count: graph.input("state", first_counter + row) for row, count in enumerate(counts)}
    initial = [
        lower.values[c] if c in lower.values else lower.not_below_zero(sympy.expand_mul(structure.initial_formulas[c]))
        for c in structure.compartments
    ]
    rates = [graph.linear(terms[compartment]) for compartment in structure.compartments]
    rates += [graph.zero] * len(modes)
    return Program(
        graph=graph,
        names=lower.names,
        initial=(*initial, *[graph.const(UNSET)] * len(switches), *[graph.zero] * len(counts)),
        rates=(*rates, *(graph.add(*(fluxes[i] for i in count.transfers)) for count in counts)),
        jumped=(*jumped, *modes, *(graph.add(counters[count], *(moved[i] for i in count.pulses)) for count in counts)),
        fluxes=tuple(fluxes),
        moved=tuple(moved),
        observed=tuple(
            counters[o] if isinstance(o, Count) else lower(o.expression, CLAMPED | POINTWISE) for o in observed
        ),
        peaked=tuple(counters[o] if isinstance(o, Count) else lower.searched(o.expression) for o in peaked),
        resets=tuple(first_counter + row for row, count in enumerate(counts) if not count.cumulative),
        next_stop=lower.next_stop(),  # after all that can add a stop
        valid=_validity(lower, initial),
        compartments=size,
        modes=len(modes),
        switches=switches,
        jumps=frozenset(lower.jumps),
        watch=watch(graph, switches, size, first_counter) if switches else (),
    )


def _new_modes(lower: SwitchLowering, jumped: list[int]) -> list[int]:
    """The modes after a stop. Each is decided after the pulses, and after the switches inside it."""
    graph, after = lower.graph, dict(zip(lower.state, jumped, strict=True))
    for switch in lower.switches.values():
        [after[switch.row]] = graph.substituted([new_mode(graph, switch)], after)
    return [after[switch.row] for switch in lower.switches.values()]


def _pulses(lower: Lowering) -> tuple[list[int], list[int]]:
    """Pulses at the same time act in the order in which they were declared."""
    graph, index = lower.graph, lower.structure.index
    state, moved = list(lower.state), []
    for pulse in lower.structure.pulses:
        lower.breaks.update(pulse.times)
        passed = [graph.op("search", graph.input(clock), data=pulse.times) for clock in ("before", "clock")]
        share = graph.replaced(lower(pulse.fraction), lower.time, lower.clock)
        amount = graph.select(graph.op("lt", *passed), graph.mul(share, state[index[pulse.source]]), graph.zero)
        state[index[pulse.source]] = graph.sub(state[index[pulse.source]], amount)
        if pulse.target is not None:
            state[index[pulse.target]] = graph.add(state[index[pulse.target]], amount)
        moved.append(amount)
    return state, moved


def _validity(lower: Lowering, initial: list[int]) -> int:
    """Whether every constraint holds, of those that do not change with time."""
    graph = lower.graph
    constraints = [c for c in lower.structure.constraints if not isinstance(c.subject, Compartment)]
    bounded = [(lower(c.formula), (c.low, c.high)) for c in constraints if c.subject not in lower.values]
    bounded += [(node, (0, float("inf"))) for node in initial if graph.nodes[node].op != "input"]
    checks = []
    for node, (low, high) in bounded:
        if not graph.flags[node] & (TIME | CLOCK):
            if isfinite(low):
                checks.append(graph.op("le", graph.const(low), node))
            if isfinite(high):
                checks.append(graph.op("le", node, graph.const(high)))
    return graph.mul(*checks)


def with_tangents(program: Program) -> Program:
    """The program with its forward sensitivity equations along one direction: twice the values, state and outputs."""
    graph, size = program.graph, len(program.rates)
    banks = {"state": size, "value": len(program.names)}
    seeds = {graph.input(bank, i): graph.input(bank, count + i) for bank, count in banks.items() for i in range(count)}

    def doubled(nodes: tuple[int, ...]) -> tuple[int, ...]:
        return (*nodes, *tangents(graph, nodes, seeds))

    return replace(
        program,
        names=program.names * 2,
        initial=doubled(program.initial),
        rates=doubled(program.rates),
        jumped=doubled(program.jumped),
        observed=doubled(program.observed),
        peaked=doubled(program.peaked),
        resets=(*program.resets, *(size + row for row in program.resets)),
    )
