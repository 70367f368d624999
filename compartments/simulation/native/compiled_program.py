"""A model's program as machine code, with the header that tells the integrator how to call it."""

from dataclasses import dataclass

import numpy as np

from compartments.equations.expression_graph import CLOCK, STATE, TIME
from compartments.equations.memory import with_memory
from compartments.equations.program import Program, with_tangents
from compartments.equations.switches import SAMPLES
from compartments.simulation.native import abi
from compartments.simulation.native.compiled_history import history_section, remembered_rows
from compartments.simulation.native.compiled_jacobian import write_jacobian
from compartments.simulation.native.jit import JitModule, compile_module
from compartments.simulation.native.llvm_ir import Emitter, Place
from compartments.simulation.tolerances import DEEP_FLOOR, FLOOR
from compartments.structure.features import Feature
from compartments.structure.system import Structure


@dataclass(frozen=True, eq=False)
class CompiledProgram:
    """The functions of a program, which last as long as `module`."""

    module: JitModule
    header: np.ndarray
    floors: np.ndarray  # for each row before the forward sensitivities, once it has held something
    workspace_size: int


def compile_program(
    structure: Structure, program: Program, *, sensitivities: bool, stiff: bool = False
) -> CompiledProgram:
    """Machine code for `program`, and for its forward sensitivity equations and the stiff method if they are wanted."""
    primal, compartments = len(program.rates), len(structure.compartments)
    program = with_tangents(program) if sensitivities else program
    graph, size = program.graph, len(program.rates)
    emitter = Emitter(graph, abi.LANES, abi.VALUES + len(program.names))
    rows = {graph.input("state", row): row for row in range(size)}
    given: dict[int, Place] = {node: ("state", row) for node, row in rows.items()}
    given |= {graph.input("value", i): ("work", abi.VALUES + i) for i in range(len(program.names))}
    clocks = {"time": abi.TIME, "clock": abi.CLOCK, "before": abi.BEFORE}
    given |= {graph.input(bank): ("work", row) for bank, row in clocks.items()}

    outputs = {"rates": program.rates, "observe": program.observed, "peak": program.peaked}
    per_step = {name: _in_order(nodes) for name, nodes in outputs.items()}
    if jacobian := write_jacobian(program) if stiff else None:
        per_step["jacobian"] = jacobian.results
        given |= jacobian.direction
    roots = [node for results in per_step.values() for node, _ in results]
    jumps = [(node, ("out", row)) for row, node in enumerate(program.jumped) if rows.get(node) != row]
    at_stops = [*jumps, (program.next_stop, ("work", abi.NEXT_STOP))]
    for_run, hoisted = hoist(emitter, roots, [node for node, _ in at_stops])

    at_start = [*_in_order(program.initial), (program.valid, ("work", abi.VALID))]
    emitter.function("start", [*for_run.items(), *at_start], given)
    given |= for_run
    emitter.function("cross", [*hoisted.items(), *at_stops], given)
    for name, results in per_step.items():
        emitter.function(name, results, given | hoisted)
    watched = program.compartments + program.modes if program.switches else 0
    window = _add_watch(emitter, program, watched, given)
    module = compile_module(emitter.module())

    needed = sorted(rows[node] for node in graph.needed((*program.observed, *program.peaked)) if node in rows)
    has_history = Feature.FIXED_STAYS in structure.features
    if has_history:
        needed = sorted({*needed, *remembered_rows(with_memory(structure), primal, size)})
    if watched:  # a step may be cut short, so every row needs its dense output
        needed = list(range(size))
    section_start = abi.LISTS + len(needed) + len(program.resets) if jacobian else 0
    section = jacobian.header_section(emitter, module.address("jacobian"), section_start) if jacobian else []
    history_start = abi.LISTS + len(needed) + len(program.resets) + len(section) if has_history else 0
    section += history_section(with_memory(structure), emitter, size // primal) if has_history else []
    sizes = [emitter.rows, size, primal, compartments, len(program.observed), len(program.peaked)]
    lists = [
        len(needed),
        len(program.resets),
        watched,
        window,
        SAMPLES,
        section_start,
        history_start,
        *needed,
        *program.resets,
        *section,
    ]
    floors = [DEEP_FLOOR if c.infected else FLOOR for c in structure.compartments] + [FLOOR] * (primal - compartments)
    header = np.array([*map(module.address, abi.FUNCTIONS), *sizes, *lists], dtype=np.int64)
    return CompiledProgram(module, header, np.array(floors), abi.workspace_size(header.tolist()))


def hoist(emitter: Emitter, per_step: list[int], per_stop: list[int]) -> tuple[dict[int, Place], dict[int, Place]]:
    """Rows for the parts of these nodes that hold still through a run, and for those that do between two stops."""
    graph = emitter.graph
    for_run = graph.frontier([*per_step, *per_stop], STATE | TIME | CLOCK)
    for_stretch = [node for node in graph.frontier(per_step, STATE | TIME) if graph.flags[node] & CLOCK]
    return (
        {node: emitter.new_row() for node in for_run if graph.nodes[node].args},
        {node: emitter.new_row() for node in for_stretch if graph.nodes[node].args},
    )


def _add_watch(emitter: Emitter, program: Program, watched: int, given: dict[int, Place]) -> int:
    """Add the function that looks for events. Gives the first of the rows that it writes and reads."""
    window = emitter.rows
    results = [(node, emitter.new_row()) for node in program.watch]
    inputs = SAMPLES * (watched + 1) if watched else 0
    samples = {program.graph.input("state", position): emitter.new_row() for position in range(inputs)}
    emitter.function("watch", results, given | samples)
    return window


def _in_order(nodes: tuple[int, ...]) -> list[tuple[int, Place]]:
    return [(node, ("out", row)) for row, node in enumerate(nodes)]
