"""One step of the Runge-Kutta pair of Tsitouras (2011), with its error and its dense output."""

import numpy as np

from compartments.simulation.native import abi, history_abi
from compartments.simulation.native.abi import ROW
from compartments.simulation.native.simd import (
    Vector,
    broadcast,
    call,
    inlined,
    jitted,
    load,
    no_unroll,
    store,
    weighted_sum,
)
from compartments.simulation.solvers import tsit5_tableau as tableau
from compartments.simulation.solvers.history_requests import ask
from compartments.simulation.solvers.workspace import Workspace, error_scale


@inlined
def _stage(
    w: Workspace, header: np.ndarray, weights: tuple[float, ...], time: Vector, step: Vector, state: int, stages: int
) -> None:
    no_unroll()
    size = header[abi.SIZE]
    store(w.work, abi.TIME, time)
    for row in range(size):
        store(state, row, load(w.state, row) + step * weighted_sum(w.stages, row, size, weights))
    if header[abi.HISTORY]:
        ask(w.work, header, history_abi.RECALL, state)
    call(header[abi.RATES], w.work, state, stages)


@jitted  # inlined in the long loop, it is compiled to slower code
def tsit5_step(w: Workspace, header: np.ndarray, time: Vector, step: Vector, after: Vector, slack: Vector) -> Vector:
    """Write the stages and the end of a step. Gives the sum of squares of each row's error, as a share."""
    no_unroll()
    size, primal = header[abi.SIZE], header[abi.PRIMAL]
    block, total = size * ROW, broadcast(0.0)
    _stage(w, header, tableau.A2, time + tableau.C2 * step, step, w.trial, w.stages + 1 * block)
    _stage(w, header, tableau.A3, time + tableau.C3 * step, step, w.trial, w.stages + 2 * block)
    _stage(w, header, tableau.A4, time + tableau.C4 * step, step, w.trial, w.stages + 3 * block)
    _stage(w, header, tableau.A5, time + tableau.C5 * step, step, w.trial, w.stages + 4 * block)
    _stage(w, header, tableau.A6, after, step, w.trial, w.stages + 5 * block)
    _stage(w, header, tableau.B, after, step, w.new, w.stages + 6 * block)
    for row in range(size):
        share = weighted_sum(w.stages, row, size, tableau.ERROR) / error_scale(w, row, primal, slack)
        total += share * share
    return total * (step * step)


@inlined
def fit_interpolant(w: Workspace, header: np.ndarray, step: Vector) -> None:
    """The coefficients of the quartic over this step, for each row that an output reads."""
    no_unroll()
    size = header[abi.SIZE]
    for position in range(header[abi.NEEDED]):
        row = header[abi.LISTS + position]
        rise = step * weighted_sum(w.stages, row, size, tableau.B)
        curvature = step * load(w.stages, row) - rise
        store(w.interpolant, 5 * row, load(w.state, row))
        store(w.interpolant, 5 * row + 1, rise)
        store(w.interpolant, 5 * row + 2, curvature)
        store(w.interpolant, 5 * row + 3, rise - step * load(w.stages, 6 * size + row) - curvature)
        store(w.interpolant, 5 * row + 4, step * weighted_sum(w.stages, row, size, tableau.DENSE))


@inlined
def squared_stiffness(w: Workspace, size: int) -> Vector:
    """The square of the dominant eigenvalue, estimated from the last two stages, which are at the same time."""
    no_unroll()
    numerator, denominator = broadcast(0.0), broadcast(1e-300)
    for row in range(size):
        change = (load(w.stages, 6 * size + row) - load(w.stages, 5 * size + row)) / load(w.scales, row)
        distance = (load(w.new, row) - load(w.trial, row)) / load(w.scales, row)
        numerator, denominator = numerator + change * change, denominator + distance * distance
    return numerator / denominator
