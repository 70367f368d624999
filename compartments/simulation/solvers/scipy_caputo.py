"""One run of a fractional model by SciPy, on the equations that `equations.caputo` describes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from compartments.equations.caputo import kernel_grid, kernel_terms
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.numpy_backend import NumpyFunction
from compartments.errors import warn
from compartments.simulation.solvers.lsoda import Integration, Lsoda
from compartments.simulation.solvers.numpy_program import numpy_program
from compartments.simulation.solvers.solution import Solution
from compartments.simulation.tolerances import MAX_STEPS
from compartments.structure.features import Feature
from compartments.structure.quantities import Count
from compartments.structure.system import System

_SHORTEST = 1e-8  # the share of the run down to which the kernel is followed
_KERNEL_SLACK = 100  # how many times the tolerance of a step the kernel's error may be, since it does not build up
_FLOOR = 1e-6  # errors are relative down to this share of the smallest initial value. Memory allows no deep trough
_NOTICEABLE_FALL = 1e-7  # as a share of the count


class CaputoScipy(Lsoda):
    """BDF on a sparse Jacobian, with the stops, events and checks that LSODA has. At order 1 it is LSODA."""

    features = frozenset({Feature.TIME_VARYING_RATES, Feature.TRIGGERS, Feature.FRACTIONAL_ORDER})

    def integrate(
        self, system: System, values: np.ndarray, freed: frozenset[str], start: float, end: float, rtol: float
    ) -> Solution:
        """See `DenseSolver.integrate`."""
        program = numpy_program(system.structure, freed).program
        [order] = [1] if program.order is None else NumpyFunction(program.graph, [program.order])(values, start)
        if order == 1 or end == start:
            return super().integrate(system, values, freed, start, end, rtol)
        run = _Run(system, values, freed, start, end, rtol, float(order))
        return replace(_CaputoIntegration(run, None).solve(), counted=run.counted)


@dataclass(frozen=True, eq=False)
class _Run:
    """All that is needed to run again with a count, which has a memory of its own."""

    system: System
    values: np.ndarray
    freed: frozenset[str]
    start: float
    end: float
    rtol: float
    order: float
    counts: dict[tuple[int, ...], Solution] = field(default_factory=dict)

    def counted(self, count: Count, times: np.ndarray) -> np.ndarray:
        if count.transfers not in self.counts:
            self.counts[count.transfers] = _CaputoIntegration(self, count).solve()
        solution = self.counts[count.transfers]
        totals = solution.states(times, solution.piece_at(times))[0]
        if (falls := np.diff(totals) < -_NOTICEABLE_FALL * np.abs(totals).max()).any():
            warn(
                f"The running total behind {count.label} falls after time {times[falls.argmax()]:g}. "
                "Under a Caputo derivative a flow's past effect fades, in the compartments as in the count."
            )
        return totals


@dataclass(frozen=True)
class _Rows:
    """Some rows of a step's dense output."""

    whole: Callable[[np.ndarray], np.ndarray]
    rows: slice

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.whole(times)[self.rows]


class _CaputoIntegration(Integration):
    """`state` is the compartments alone. `table` has a row for each and for any count: the level, then averages."""

    def __init__(self, run: _Run, count: Count | None) -> None:
        functions = numpy_program(run.system.structure, run.freed)
        super().__init__(run.system, functions, run.values, run.rtol, run.start, run.end)
        graph = ExpressionGraph()
        grid = kernel_grid(_SHORTEST * self.span, self.span, _KERNEL_SLACK * run.rtol)
        mass, weights, decays = kernel_terms(graph, graph.input("value"), grid)
        self.mass, *numbers = NumpyFunction(graph, [mass, *weights, *decays])(np.array([run.order]), 0.0)
        self.weights, self.decays = np.reshape(numbers, (2, -1))

        program = functions.program
        counted = [] if count is None else [program.graph.add(*(program.fluxes[i] for i in count.transfers))]
        self.forcing = NumpyFunction(program.graph, [*program.rates[: len(self.state)], *counted])
        self.table = np.outer([*self.state, *[0.0] * len(counted)], np.ones(1 + len(self.weights)))
        self.atol = run.rtol * _FLOOR * self.state[self.state > 0].min(initial=self.unit)

    def solve(self) -> Solution:
        """The compartments as a function of time, or the count alone if there is one."""
        solution = super().solve()
        if len(self.table) == len(self.state):
            return solution
        row = len(self.state) * self.table.shape[1]
        pieces, level = [], np.zeros(1)
        for (origin, piece), end in zip(solution.pieces, [*solution.edges[1:], self.end], strict=True):
            if isinstance(piece, _Rows):
                piece = _Rows(piece.whole, slice(row, row + 1))
                level = piece(np.array(end - origin))
            pieces.append((origin, piece if callable(piece) else level))
        return replace(solution, pieces=pieces, stops=solution.stops[:1], stop_states=np.zeros((1, 1)))

    def _advance(self, stop: float, least_atol: float) -> Literal["done", "stalled"]:
        from scipy import sparse
        from scipy.integrate import BDF

        origin, size, (rows, width) = self.time, len(self.state), self.table.shape
        forcing = self.forcing.bound(self.values, self.clock)
        watch = self.functions.watch.bound(self.values, self.clock) if self.functions.program.switches else None
        levels = slice(0, size * width, width)
        self._check_rates()

        def rates(time: float, flat: np.ndarray) -> np.ndarray:
            table = flat.reshape(rows, width)
            changes, found = table[:, :1] - table[:, 1:], np.empty((rows, width))
            found[:, 0] = (forcing(origin + time, self._with_modes(flat[levels])) - changes @ self.weights) / self.mass
            found[:, 1:] = changes * self.decays
            return found.ravel()

        memory = np.diag([-self.weights.sum() / self.mass, *-self.decays])
        memory[0, 1:], memory[1:, 0] = self.weights / self.mass, self.decays
        linear = sparse.kron(sparse.eye(rows), sparse.csr_matrix(memory), format="csc")

        def jacobian(time: float, flat: np.ndarray) -> sparse.csc_matrix:
            # Nothing reads a count, so Newton's iteration converges without its derivatives by the compartments.
            flows = sparse.coo_matrix(self._jacobian(origin + time, flat[levels]) / self.mass)
            return linear + sparse.csc_matrix((flows.data, (flows.row * width, flows.col * width)), linear.shape)

        solver = BDF(
            rates, 0.0, self.table.ravel(), stop - origin, rtol=self.rtol, atol=max(self.atol, least_atol), jac=jacobian
        )
        while solver.status == "running":
            solver.step()
            has_failed = solver.status == "failed" or solver.t == solver.t_old or not np.isfinite(solver.y.sum())
            if has_failed or len(self.steps) > MAX_STEPS / width:
                return "stalled"
            piece = _Rows(solver.dense_output(), levels)
            self.steps.append((self.time, self.clock, (origin, piece)))
            event = self._first_event(watch, origin, piece, solver.t_old, solver.t) if watch else None
            if event is None:
                self.time, flat = stop if solver.status == "finished" else origin + solver.t, solver.y
            else:
                self.time, flat = origin + event, piece.whole(np.array(event))
            self.table, self.state = flat.reshape(rows, width).copy(), flat[levels].copy()
            self._check_state()
            if event is not None:
                self.events.append(self.time)
                break
        return "done"

    def _drain_compartment(self, stop: float) -> bool:
        return False
