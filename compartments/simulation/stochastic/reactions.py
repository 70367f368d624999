"""A model as a set of events, with machine code for their rates.

Each transfer is one event, which moves one unit. A negative flux is the same event backwards, and no event takes from
an empty compartment.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import sympy

from compartments.equations.expression_graph import CLOCK, STATE, TIME, ExpressionGraph
from compartments.equations.intervals import enclosures
from compartments.equations.lowering import POINTWISE, Lowering
from compartments.equations.numpy_backend import NumpyFunction
from compartments.errors import SimulationError, listed
from compartments.simulation.native.jit import JitModule, compile_module
from compartments.simulation.native.llvm_ir import Emitter, Place
from compartments.simulation.stochastic import workspace as at
from compartments.simulation.stochastic.workspace import Layout
from compartments.structure.flows import Pulse, moving_times
from compartments.structure.quantities import Level
from compartments.structure.system import Structure, Transfer

_FUNCTIONS = ("constants", "forcing", "rates", "forcing_bounds", "bounds")  # in the order of RunState.code
_FEW_TRANSFERS = 8


@dataclass(frozen=True, eq=False)
class ReactionNetwork:
    """A model's events, and the compiled functions for their rates, which last as long as `module`."""

    names: tuple[str, ...]  # of the values
    unread: frozenset[str]  # those that no rate reads
    layout: Layout
    size: int  # of RunState.memory
    ends: np.ndarray  # a row of sources and a row of targets
    varies: bool  # whether a rate changes with time between stops
    event_work: float  # the rough cost of an event in nanoseconds, and the same on every machine
    next_stop: NumpyFunction
    module: JitModule
    addresses: tuple[int, ...]


def reaction_network(structure: Structure) -> ReactionNetwork:
    """The model's events, which are compiled once for each structure."""
    return structure.cached("stochastic network", lambda: _network(structure))


def _network(structure: Structure) -> ReactionNetwork:
    lower = Lowering(structure)
    graph, transfers = lower.graph, structure.transfers
    tallies = len(structure.pulses) + len(structure.triggers)
    layout = Layout.of(len(structure.compartments), len(transfers), tallies, len(lower.names))
    if len(transfers) <= _FEW_TRANSFERS and structure.is_autonomous:
        _hold_closed_totals(lower)
    # The rates look at the conditions themselves, so that a leap is seen to be too long if it would trigger a measure.
    fluxes = graph.substituted([lower(transfer.flux) for transfer in transfers], _measures(lower))
    for pulse in structure.pulses:
        lower.breaks.update(moment for moment in pulse.times if isinstance(moment, float))
        for moment in moving_times(pulse):
            lower.stop_at(lower(moment))
    varies = any(graph.flags[flux] & TIME for flux in fluxes)
    window = graph.input("time", 1), graph.input("time", 2)
    positive = _never_negative(lower, fluxes)

    def guarded(nodes: Sequence[int], first: int) -> list[tuple[int, Place]]:
        rows = enumerate(zip(transfers, fluxes, nodes, strict=False), first)
        return [(_guarded(lower, t, node, flux in positive), ("work", row)) for row, (t, flux, node) in rows]

    rates, bounds = guarded(fluxes, layout.rate), []
    if varies:
        lows, highs = zip(*enclosures(graph, fluxes, {lower.time: window}), strict=True)
        bounds = guarded(lows, layout.low) + guarded(highs, layout.high)

    emitter = Emitter(graph, 1, layout.scratch)
    given = _inputs(lower, layout, at.CLOCK) | {window[0]: ("work", at.FROM), window[1]: ("work", at.UNTIL)}
    # What holds still is worked out once at each break, and what depends on time alone, once for all transfers.
    given |= _hoist(emitter, "constants", [*rates, *bounds], STATE | TIME, given)
    small = not varies and len(transfers) <= _FEW_TRANSFERS
    if small:
        _add_step(emitter, lower, layout, rates, given)
    for stage, name, results in (("forcing", "rates", rates), ("forcing_bounds", "bounds", bounds)):
        emitter.function(name, results, given | _hoist(emitter, stage, results, STATE, given))
    module = compile_module(emitter.module())

    rows = {None: len(structure.compartments)} | structure.index
    moves: list[Transfer | Pulse] = [*transfers, *structure.pulses]
    ends = [(rows[move.source], rows[move.target]) for move in moves]
    read = set(graph.needed([*fluxes, *(lower(t) for pulse in structure.pulses for t in moving_times(pulse))]))
    operations = sum(len(graph.nodes[node].args) for node in read if graph.varies(node))
    return ReactionNetwork(
        names=lower.names,
        unread=frozenset(symbol.name for symbol, node in lower.values.items() if node not in read),
        layout=layout,
        size=emitter.rows,
        ends=np.array(ends, dtype=np.int64).reshape(-1, 2).T.copy(),
        varies=varies,
        event_work=20 + len(transfers) + operations / 4,
        next_stop=NumpyFunction(graph, [lower.next_stop()]),
        module=module,
        addresses=(*map(module.address, _FUNCTIONS), module.address("step") if small else 0),
    )


def peak_function(structure: Structure, levels: tuple[Level, ...]) -> tuple[JitModule, int]:
    """Code to call after each event, and the size of the memory with its own.

    It sets which measures are in force, and writes these levels just past the network's memory.
    """

    def make() -> tuple[JitModule, int]:
        network, lower = reaction_network(structure), Lowering(structure)
        graph, given = lower.graph, _inputs(lower, network.layout, at.NOW)
        # A level is read at the time itself, and a condition on the clock, which is just past any stop.
        past_stop, measures = graph.input("before"), _measures(lower)
        measures = {row: graph.replaced(mode, lower.clock, past_stop) for row, mode in measures.items()}
        nodes = graph.substituted([lower(level.expression, POINTWISE) for level in levels], measures)
        results = [(node, ("work", row)) for row, node in enumerate(nodes, network.size)]
        results += [(mode, given[row]) for row, mode in measures.items()]
        emitter = Emitter(graph, 1, network.size + len(levels))
        emitter.function("peak", results, given | {past_stop: ("work", at.CLOCK)})
        return compile_module(emitter.module()), emitter.rows

    return structure.cached(("stochastic peaks", levels), make)


def _measures(lower: Lowering) -> dict[int, int]:
    """Whether each measure is in force in the present state, by the input that holds whether it was."""
    graph = lower.graph
    modes: dict[int, int] = {}
    for trigger, row in lower.triggers.items():
        [modes[row]] = graph.substituted([lower.in_force(trigger)], modes)
        if graph.flags[modes[row]] & TIME:
            raise SimulationError(
                f"A stochastic run cannot follow the measure on {listed(lower.structure.triggers[trigger])}, since its "
                "condition changes between events, with the seasons or with time and the state together. Compare "
                'the state and the time apart, as in "I > 100 and t > 30", or write a season\'s rate with Piecewise.'
            )
    return modes


def _hold_closed_totals(lower: Lowering) -> None:
    """Mark the total of a closed population as constant, so that no event waits for a division."""
    structure = lower.structure
    moves: list[Transfer | Pulse] = [*structure.transfers, *structure.pulses]
    population_of = {None: None} | structure.population_of
    homes = [(population_of[move.source], population_of[move.target]) for move in moves]
    for population in structure.populations:
        if len(population.compartments) > 1 and all((a is population) == (b is population) for a, b in homes):
            lower.graph.flags[lower(population.total)] = CLOCK


def _inputs(lower: Lowering, layout: Layout, clock: int) -> dict[int, Place]:
    rows = {lower.time: at.NOW, lower.clock: clock}
    rows |= {node: row for row, node in enumerate(lower.state, at.FIRST_STATE)}
    rows |= {node: row for row, node in enumerate(lower.triggers.values(), layout.values - len(lower.triggers))}
    rows |= {node: row for row, node in enumerate(lower.values.values(), layout.values)}
    return {node: ("work", row) for node, row in rows.items()}


def _hoist(
    emitter: Emitter, name: str, results: Sequence[tuple[int, Place]], moving: int, given: Mapping[int, Place]
) -> dict[int, Place]:
    """Add a function for the parts of `results` that have none of the flags `moving`. Gives their places."""
    graph, roots = emitter.graph, [node for node, _ in results]
    used = {
        *roots,
        *(arg for n in graph.needed(roots, given) if graph.flags[n] & moving for arg in graph.nodes[n].args),
    }
    held = {
        n: emitter.new_row() for n in sorted(used - given.keys()) if graph.nodes[n].args and not graph.flags[n] & moving
    }
    emitter.function(name, list(held.items()), given)
    return held


def _add_step(
    emitter: Emitter, lower: Lowering, layout: Layout, rates: list[tuple[int, Place]], given: Mapping[int, Place]
) -> None:
    """Add a function that chooses an event by UNIFORM and takes it, with no branch and no indirect addressing."""
    graph, structure, places = lower.graph, lower.structure, dict(given)

    def read(row: int) -> int:
        node = graph.input("state", -1 - row)  # a negative position, which no compartment has
        places[node] = "work", row
        return node

    nodes = [node for node, _ in rates]
    positive = _never_negative(lower, nodes)
    cumulative = list(
        accumulate((n if n in positive else graph.op("abs", n) for n in nodes), graph.add, initial=graph.zero)
    )
    threshold = graph.mul(read(at.UNIFORM), cumulative[-1])
    passed = [graph.one, *(graph.op("le", level, threshold) for level in cumulative[1:])]
    stores = {at.TOTAL: cumulative[-1]}
    changes = {c: [(1.0, node)] for c, node in zip(structure.compartments, lower.state, strict=True)}
    for j, (transfer, node) in enumerate(zip(structure.transfers, nodes, strict=True)):
        fired = graph.sub(passed[j], passed[j + 1])
        if node not in positive:
            fired = graph.select(graph.op("lt", node, graph.zero), graph.scale(-1, fired), fired)
        stores |= {layout.fired + j: fired, layout.counters + j: graph.add(read(layout.counters + j), fired)}
        for end, sign in ((transfer.source, -1.0), (transfer.target, 1.0)):
            if end is not None:
                changes[end].append((sign, fired))
    stores |= {row: graph.linear(terms) for row, terms in enumerate(changes.values(), at.FIRST_STATE) if len(terms) > 1}
    emitter.function("step", [*rates, *((node, ("work", row)) for row, node in stores.items())], places)


def _guarded(lower: Lowering, transfer: Transfer, node: int, positive: bool) -> int:
    """A flux, or a bound on it, that is 0 where it would take from an empty compartment."""
    graph = lower.graph
    if transfer.source is not None and transfer.source not in sympy.Mul.make_args(transfer.flux):
        node = _unless_empty(graph, lower(transfer.source), node, "min")
    if transfer.target is not None and not positive:
        node = _unless_empty(graph, lower(transfer.target), node, "max")
    return node


def _unless_empty(graph: ExpressionGraph, compartment: int, flux: int, op: str) -> int:
    return graph.select(compartment, flux, graph.op(op, flux, graph.zero))


def _never_negative(lower: Lowering, outputs: Sequence[int]) -> set[int]:
    """Nodes that plainly cannot be below zero, so that their events need no guard against running backwards."""
    known = {*lower.state, *(node for s, node in lower.values.items() if getattr(s, "bounds", (0,))[0] >= 0)}
    for node in lower.graph.needed(outputs):
        op, args, data = lower.graph.nodes[node]
        if op == "const":
            plain = data >= 0
        else:
            plain = (op in ("mul", "recip") or (op == "linear" and min(data) > 0)) and known.issuperset(args)
        if plain:
            known.add(node)
    return known
