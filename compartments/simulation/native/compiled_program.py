"""A model's program as machine code, with the plan that tells the integrator how to call it."""

from dataclasses import dataclass

import numpy as np

from compartments.equations.program import Program, with_tangents
from compartments.simulation.native import abi as layout
from compartments.simulation.native.jit import Machine, machine_for
from compartments.simulation.native.llvm_ir import Emitter, Place
from compartments.simulation.settings import DEEP_FLOOR, FLOOR
from compartments.structure.system import Structure


@dataclass(frozen=True, eq=False)
class Code:
    machine: Machine
    plan: np.ndarray
    floors: np.ndarray  # for each row before the tangents, once it has held something
    room: int


def compile_program(structure: Structure, program: Program, *, tangents: bool) -> Code:
    """Machine code for `program`, and for its derivative if `tangents` is true."""
    plain, compartments = len(program.rates), len(structure.compartments)
    program = with_tangents(program) if tangents else program
    graph, size = program.graph, len(program.rates)
    emitter = Emitter(graph, layout.LANES, layout.VALUES + len(program.names))
    rows = {graph.input("state", row): row for row in range(size)}
    given: dict[int, Place] = {node: ("state", row) for node, row in rows.items()}
    given |= {graph.input("value", i): ("work", layout.VALUES + i) for i in range(len(program.names))}
    clocks = {"time": layout.TIME, "clock": layout.CLOCK, "before": layout.BEFORE}
    given |= {graph.input(bank): ("work", row) for bank, row in clocks.items()}

    # What holds still between two stops is worked out at the first of them.
    often = {"rates": program.rates, "observe": program.observed, "peak": program.peaked}
    roots = [node for nodes in often.values() for node in nodes]
    used = {*roots, *(arg for node in graph.needed(roots) if graph.moves(node) for arg in graph.nodes[node].args)}
    held = {node: emitter.new_row() for node in sorted(used) if graph.nodes[node].args and not graph.moves(node)}
    jumps = [(node, ("out", row)) for row, node in enumerate(program.jumped) if rows.get(node) != row]

    emitter.function("start", [*_in_order(program.initial), (program.valid, ("work", layout.VALID))], given)
    emitter.function("cross", [*held.items(), *jumps, (program.next_stop, ("work", layout.NEXT_STOP))], given)
    for name, nodes in often.items():
        emitter.function(name, _in_order(nodes), given | held)
    machine = machine_for(emitter.module())

    needed = sorted(rows[node] for node in graph.needed((*program.observed, *program.peaked)) if node in rows)
    sizes = [emitter.rows, size, plain, compartments, len(program.observed), len(program.peaked)]
    lists = [len(needed), len(program.resets), *needed, *program.resets]
    floors = [DEEP_FLOOR if c.infected else FLOOR for c in structure.compartments] + [FLOOR] * (plain - compartments)
    plan = np.array([*map(machine.address, layout.FUNCTIONS), *sizes, *lists], dtype=np.int64)
    return Code(machine, plan, np.array(floors), layout.room(plan.tolist()))


def _in_order(nodes: tuple[int, ...]) -> list[tuple[int, Place]]:
    return [(node, ("out", row)) for row, node in enumerate(nodes)]
