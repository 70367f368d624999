"""A program in reverse mode: how weights on what each of its functions writes pass back to what it reads.

Most of a model's formulas hold still between two stops, or through the whole run. The weight on each of those is
added up in a *sum*, which is passed further back only once for each stretch, or once for the run. So a step costs no
more for a schedule of hundreds of levels than for a constant.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

from compartments.equations.differentiation import cotangents, dependents
from compartments.equations.expression_graph import CLOCK, STATE, TIME
from compartments.equations.program import Program


@dataclass(frozen=True)
class Pullback:
    """One function in reverse."""

    state: tuple[int, ...]  # the weight on each row of the state that it read
    sums: dict[int, int]  # the new value of each sum that it adds to
    scatters: tuple[int, ...]  # which add to the sums of a long table's entries, by position


@dataclass(frozen=True, eq=False)
class AdjointProgram:
    """Nodes of the program's own graph. The weights and the sums are further inputs."""

    weights: tuple[int, ...]  # on the rows that a function wrote
    stretch_sums: tuple[int, ...]  # which `cross` passes back, and which must then be emptied
    run_sums: tuple[int, ...]
    rates: Pullback
    observe: Pullback
    cross: Pullback
    gradient: tuple[int, ...]  # from the weights on the initial state, and the run's sums


def reverse_program(program: Program, varied: Sequence[str]) -> AdjointProgram:
    """The adjoint of `program`, for a gradient with respect to the values named in `varied`."""
    graph, size = program.graph, len(program.rates)
    state = [graph.input("state", row) for row in range(size)]
    values = [graph.input("value", program.names.index(name)) for name in varied]
    rising = [*state, *values]
    active = dependents(graph, (*program.initial, *program.rates, *program.jumped, *program.observed), rising)
    new_inputs = (graph.input("state", position) for position in count(size))
    weights = tuple(next(new_inputs) for _ in range(max(size, len(program.observed))))
    sums: dict[int, int] = {}
    entry_sums: dict[int, int] = {}  # kept apart, since a scatter changes them in place

    def pull_back(weighted: Iterable[tuple[int, int]], changing: int) -> Pullback:
        """Go back as far as the state, and the nodes that have none of the flags `changing`."""
        weighted = list(weighted)
        held = [node for node in graph.frontier((node for node, _ in weighted), changing) if node in active]
        needed = graph.needed(node for node, _ in weighted) if changing & CLOCK else []
        held += [node for node in needed if graph.nodes[node].op == "choose" and node in active]
        found = cotangents(graph, weighted, [*state, *held], rising)
        added, scatters = {}, []
        for node, weight in zip(held, found[size:], strict=True):
            if graph.flags[node] & changing:
                position, *entries = graph.nodes[node].args
                entry_sums.update({entry: next(new_inputs) for entry in entries if entry not in entry_sums})
                scatters.append(graph.op("scatter", position, weight, *(entry_sums[entry] for entry in entries)))
            elif weight != graph.zero:
                sums[node] = sums[node] if node in sums else next(new_inputs)
                added[sums[node]] = graph.add(sums[node], weight)
        return Pullback(tuple(found[:size]), added, tuple(scatters))

    rates = pull_back(zip(program.rates, weights, strict=False), STATE | TIME)
    observe = pull_back(zip(program.observed, weights, strict=False), STATE | TIME)
    stretch_sums = {node: total for node, total in sums.items() if graph.flags[node] & CLOCK}
    has_crossed = graph.op("lt", graph.input("before"), graph.input("clock"))
    due = [(node, graph.select(has_crossed, total, graph.zero)) for node, total in stretch_sums.items()]
    cross = pull_back([*zip(program.jumped, weights, strict=False), *due], STATE | TIME | CLOCK)
    run_sums = [*(pair for pair in sums.items() if pair[0] not in stretch_sums), *entry_sums.items()]
    gradient = cotangents(graph, [*zip(program.initial, weights, strict=False), *run_sums], values, rising)
    totals = tuple(total for _, total in run_sums)
    return AdjointProgram(weights, tuple(stretch_sums.values()), totals, rates, observe, cross, tuple(gradient))
