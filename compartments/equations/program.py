"""A model's equations on the expression graph: how a run starts, changes, jumps at a stop, and is observed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isfinite

import sympy

from compartments.equations.differentiation import tangents
from compartments.equations.expression_graph import CLOCK, JUMPS, STATE, TIME, ExpressionGraph
from compartments.equations.lowering import CLAMPED, POINTWISE, Lowering
from compartments.equations.memory import with_memory
from compartments.equations.memory_stops import MemoryStops
from compartments.equations.saltation import advanced, after_steps, delay
from compartments.equations.switches import UNSET, Switch, SwitchLowering, watch
from compartments.structure.flows import Pulse, amount_of, moving_times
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
    moved: tuple[int, ...]  # by each pulse, and then all at once by each fixed stay
    observed: tuple[int, ...]  # what is kept at each time
    peaked: tuple[int, ...]  # what is searched for its peak
    resets: tuple[int, ...]  # the rows of the state that go back to zero at each time
    compartments: int  # how many there are
    modes: int  # how many rows follow them, which change only at stops
    switches: tuple[Switch, ...]  # whose roots a solver must locate, and stop at
    jumps: tuple[int, ...]  # what decides the times of the jumps for which `jumped` has no saltation terms
    steps: frozenset[int]  # the comparisons with the clock for which it has them
    watch: tuple[int, ...]  # see `switches.watch`. It is empty if there are no switches
    order: int | None = None  # of a fractional model, whose `rates` are Caputo derivatives: see `equations.caputo`

    def unset(self) -> set[str]:
        """The names of the values that no run reads."""
        roots = (*self.initial, *self.rates, *self.jumped, *self.observed, *self.peaked)
        roots += () if self.order is None else (self.order,)
        nodes = (self.graph.nodes[node] for node in self.graph.needed(roots))
        read = {node.data[1] for node in nodes if node.op == "input" and node.data[0] == "value"}
        return {name for position, name in enumerate(self.names) if position not in read}

    def has_moving_jump(self, varied: Iterable[str]) -> bool:
        """Whether a rate jumps at a time that depends on these values, which forward sensitivities miss."""
        graph = self.graph
        reached = {graph.input("value", self.names.index(name)) for name in varied}
        reached |= {graph.input("state", row) for row in range(self.compartments)}
        for node in graph.needed((*self.rates, *self.peaked, *self.jumps)):
            op, args, _ = graph.nodes[node]
            if not reached.isdisjoint(args):
                reached.add(node)
                is_harmless = node in self.steps or (op == "eq" and args[0] == args[1])  # a test for NaN
                if op in JUMPS and not is_harmless and graph.flags[node] & (STATE | TIME | CLOCK):
                    return True
        return not reached.isdisjoint(self.jumps)


def write_program(
    structure: Structure,
    freed: Iterable[str] = (),
    observed: Sequence[Level | Count] = (),
    peaked: Sequence[Level | Count] = (),
) -> Program:
    """The program that gives these outputs. `freed` names the formulas that give way to plain numbers."""
    structure = with_memory(structure) if structure.stays else structure
    lower = SwitchLowering(structure, freed)
    graph, size = lower.graph, len(structure.compartments)
    fluxes = [lower.held(transfer.flux) for transfer in structure.transfers]
    switches = tuple(lower.switches.values())
    modes = [*lower.triggers.values(), *(switch.row for switch in switches)]
    first_counter = size + len(modes)
    counts = list(dict.fromkeys(output for output in (*observed, *peaked) if isinstance(output, Count)))
    counters = {count: graph.input("state", first_counter + row) for row, count in enumerate(counts)}
    rates = _rates(lower, fluxes, counters)
    has_saltation = bool(lower.steps) or any(moving_times(pulse) for pulse in structure.pulses)
    unheld = _rates(lower, [lower(t.flux) for t in structure.transfers], counters) if has_saltation else rates
    steps = list(lower.steps)
    jumped, moved = _pulses(lower, after_steps(graph, unheld, steps), unheld, counters)
    jumped = lower.with_new_modes(jumped)
    rows = [*lower.state, *modes, *counters.values()]
    jumps = [*lower.jumps]
    jumps += [lower(stay.length) for stay in structure.stays]
    if peaked or jumps:  # a peak or another jump may move with a step or a pulse
        jumps += [*steps, *(lower(moment) for pulse in structure.pulses for moment in moving_times(pulse))]
    initial = [
        lower.values[c] if c in lower.values else lower.not_below_zero(sympy.expand_mul(structure.initial_formulas[c]))
        for c in structure.compartments
    ]
    initial_modes = [graph.zero] * len(lower.triggers) + [graph.const(UNSET)] * len(switches)
    return Program(
        graph=graph,
        names=lower.names,
        initial=(*initial, *initial_modes, *[graph.zero] * len(counts)),
        rates=tuple(rates.get(row, graph.zero) for row in rows),
        jumped=tuple(jumped[row] for row in rows),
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
        jumps=tuple(jumps),
        steps=frozenset(steps),
        watch=watch(graph, switches, size, first_counter) if switches else (),
        order=None if structure.order is None else lower(structure.order),
    )


def _rates(lower: Lowering, fluxes: list[int], counters: Mapping[Count, int]) -> dict[int, int]:
    """The rate of each compartment and counter, by the input for its row."""
    graph, structure = lower.graph, lower.structure
    terms: dict[object, list[tuple[float, int]]] = {end: [] for end in (None, *structure.compartments)}
    for transfer, flux in zip(structure.transfers, fluxes, strict=True):
        terms[transfer.target].append((1, flux))
        terms[transfer.source].append((-1, flux))
    rates = {row: graph.linear(terms[c]) for row, c in zip(lower.state, structure.compartments, strict=True)}
    return rates | {row: graph.add(*(fluxes[i] for i in count.transfers)) for count, row in counters.items()}


def _pulses(
    lower: Lowering, state: dict[int, int], rates: Mapping[int, int], counters: Mapping[Count, int]
) -> tuple[dict[int, int], list[int]]:
    """`state` after the pulses at a stop, which act in their declared order, and the amount that each moved."""
    graph = lower.graph
    moved = [graph.zero] * len(lower.structure.pulses)
    memory = MemoryStops(lower, counters)
    memory.begin(state)
    for position, pulse in enumerate(lower.structure.pulses):
        for acts, late in _occasions(lower, pulse):
            state = advanced(graph, state, rates, late)
            amount = graph.replaced(lower(amount_of(pulse)), lower.time, graph.add(lower.clock, late))
            source, target = (None if end is None else lower(end) for end in (pulse.source, pulse.target))
            if pulse.number is None:
                amount = graph.mul(amount, state[lower(pulse.source)])
            elif source is not None:
                amount = graph.op("min", amount, graph.clamp(state[source], graph.zero))
            amount = graph.select(acts, amount, graph.zero)
            tallies = [(row, 1) for count, row in counters.items() if position in count.pulses]
            for row, sign in [(source, -1), (target, 1), *tallies]:
                if row is not None:
                    state[row] = graph.linear([(1, state[row]), (sign, amount)])
            memory.note_pulse(state, pulse, amount)
            state = advanced(graph, state, rates, graph.scale(-1, late))
            moved[position] = graph.add(moved[position], amount)
    return state, [*moved, *memory.released.values()]


def _occasions(lower: Lowering, pulse: Pulse) -> Iterator[tuple[int, int]]:
    """Whether a pulse acts at a stop, and its `delay`: for all its fixed times together, and for each other time."""
    graph, clocks = lower.graph, (lower.graph.input("before"), lower.clock)
    if fixed := tuple(sorted(moment for moment in pulse.times if isinstance(moment, float))):
        lower.breaks.update(fixed)
        yield graph.op("lt", *(graph.op("search", clock, data=fixed) for clock in clocks)), graph.zero
    for moment in map(lower, moving_times(pulse)):
        lower.stop_at(moment)
        acts = graph.op("lt", *(graph.op("le", moment, clock) for clock in clocks))
        yield acts, delay(graph, acts, moment)


def _validity(lower: Lowering, initial: list[int]) -> int:
    """Whether every constraint holds, of those that do not change with time."""
    graph = lower.graph
    constraints = [c for c in lower.structure.constraints if not isinstance(c.subject, Compartment)]
    bounded = [(lower(c.formula), (c.low, c.high)) for c in constraints if c.subject not in lower.values]
    bounded += [(node, (0, float("inf"))) for node in initial if graph.nodes[node].op != "input"]
    checks = []
    for node, (low, high) in bounded:
        if not graph.flags[node] & (TIME | CLOCK | STATE):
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
