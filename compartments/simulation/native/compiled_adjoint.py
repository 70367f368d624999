"""A model's adjoint program as machine code, with the header that tells the backward sweep how to call it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartments.equations.adjoint_program import Pullback, reverse_program
from compartments.equations.program import Program
from compartments.simulation.native import abi, adjoint_abi
from compartments.simulation.native.compiled_program import hoist
from compartments.simulation.native.jit import JitModule, compile_module
from compartments.simulation.native.llvm_ir import Emitter, Place


@dataclass(frozen=True, eq=False)
class CompiledAdjoint:
    """The functions of an adjoint program, which last as long as `module`."""

    module: JitModule
    header: np.ndarray


def compile_adjoint(program: Program, varied: Sequence[str], first_row: int) -> CompiledAdjoint:
    """Machine code for a gradient by the values `varied`. Its workspace begins `first_row` rows into the memory."""
    graph, size, adjoint = program.graph, len(program.rates), reverse_program(program, varied)
    values = [graph.input("value", position) for position in range(len(program.names))]
    in_work = [*values, *adjoint.weights, *adjoint.stretch_sums, *adjoint.run_sums]
    emitter = Emitter(graph, abi.LANES, abi.VALUES + len(in_work))
    state = {graph.input("state", row): row for row in range(size)}
    clocks = {"time": abi.TIME, "clock": abi.CLOCK, "before": abi.BEFORE}
    given: dict[int, Place] = {node: ("work", row) for row, node in enumerate(in_work, abi.VALUES)}
    given |= {node: ("state", row) for node, row in state.items()}
    given |= {graph.input(bank): ("work", row) for bank, row in clocks.items()}

    def results(pullback: Pullback) -> list[tuple[int, Place]]:
        sums = [(node, given[total]) for total, node in pullback.sums.items()]
        scatters = [(node, emitter.new_row()) for node in pullback.scatters]  # rows that nothing reads
        return [*((node, ("out", row)) for row, node in enumerate(pullback.state)), *sums, *scatters]

    rates, observe, cross = results(adjoint.rates), results(adjoint.observe), results(adjoint.cross)
    for_run, for_stretch = hoist(emitter, [node for node, _ in (*rates, *observe)], [node for node, _ in cross])
    emitter.function("run_constants", list(for_run.items()), given)
    emitter.function("stretch_constants", list(for_stretch.items()), given | for_run)
    emitter.function("rates", rates, given | for_run | for_stretch)
    emitter.function("observe", observe, given | for_run | for_stretch)
    emitter.function("cross", cross, given | for_run)
    emitter.function("start", [(node, ("out", row)) for row, node in enumerate(adjoint.gradient)], given | for_run)
    module = compile_module(emitter.module())

    needed = sorted(state[node] for node in graph.needed(program.observed) if node in state)
    tape_row = first_row + emitter.rows + adjoint_abi.STATE_BLOCKS * size + len(varied)
    sizes = [first_row, emitter.rows, tape_row, size, len(values)]
    sizes += [len(adjoint.weights), len(adjoint.stretch_sums), len(adjoint.run_sums), len(needed)]
    lists = [*needed, *(int(row in program.resets) for row in needed)]
    header = np.array([*map(module.address, adjoint_abi.FUNCTIONS), *sizes, *lists], dtype=np.int64)
    return CompiledAdjoint(module, header)
