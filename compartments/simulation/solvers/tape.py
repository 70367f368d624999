"""Recording the steps of a run, for the backward sweep of the adjoint."""

from compartments.simulation.native import abi, adjoint_abi
from compartments.simulation.native.abi import ROW
from compartments.simulation.native.adjoint_abi import BLOCKS, STAGES, entry_rows
from compartments.simulation.native.simd import Mask, Vector, inlined, load, no_unroll, store, where
from compartments.simulation.solvers.workspace import Workspace

inlined(entry_rows)


@inlined
def tape_entry(tape: int, primal: int, number: int) -> int:
    """The address of the entry for a step, counted from 1."""
    return tape + (1 + (number - 1) * entry_rows(primal)) * ROW


@inlined
def record_crossing(w: Workspace, primal: int, number: int) -> None:
    """Keep the state before the stop at which a step begins."""
    no_unroll()
    if tape_entry(w.tape, primal, number + 1) <= w.tape_end:
        entry = tape_entry(w.tape, primal, number)
        for row in range(primal):
            store(entry, BLOCKS + row, load(w.state, row))


@inlined
def record_step(
    w: Workspace,
    size: int,
    primal: int,
    number: int,
    arrived: Mask,
    passed: Mask,
    time: Vector,
    step: Vector,
    reach: Vector,
) -> None:
    """Keep a step once its outputs are written. One that did not pass is kept as a step of no length."""
    no_unroll()
    store(w.tape, 0, float(number))
    if tape_entry(w.tape, primal, number + 1) <= w.tape_end:
        entry, clock = tape_entry(w.tape, primal, number), load(w.work, abi.CLOCK)
        store(entry, adjoint_abi.TIME, time)
        store(entry, adjoint_abi.STEP, where(passed, step, 0.0))
        store(entry, adjoint_abi.REACH, reach)
        store(entry, adjoint_abi.CLOCK, clock)
        store(entry, adjoint_abi.BEFORE, where(arrived, load(w.work, abi.BEFORE), clock))
        store(entry, adjoint_abi.WRITTEN, load(w.written, 0))
        for row in range(primal):
            store(entry, BLOCKS + primal + row, load(w.state, row))
            for stage in range(STAGES):
                derivative = where(passed, load(w.stages, stage * size + row), 0.0)
                store(entry, BLOCKS + (2 + stage) * primal + row, derivative)
