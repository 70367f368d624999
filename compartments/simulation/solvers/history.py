"""The past of one run with fixed stays, for the solver that needs no compiling."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from compartments.equations.memory import Memory, MemoryStructure
from compartments.simulation.carried_stops import HIGHEST_ORDER, SMOOTH

# A step is remembered as the polynomial through these Chebyshev points of [-1, 1].
POINTS = np.cos(np.pi * (np.arange(8) + 0.5) / 8)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(POINTS))


class History:
    """Each stay's inflow and exposure as piecewise polynomials, and the stops that it has yet to carry forward."""

    def __init__(self, structure: MemoryStructure, first_state: np.ndarray, start: float, instant: float) -> None:
        self.rows: list[Memory[int]] = structure.rows
        self.lengths = [float(first_state[rows.length]) for rows in self.rows]
        self._onward, self._instant = structure.onward, instant
        self._carried: list[list[tuple[float, int, float]]] = [[] for _ in self.rows]  # time, order and number due
        # The first piece is the time before the start.
        rates = (first_state[[rows.past_inflow, rows.past_exposure, rows.length]] for rows in self.rows)
        past = [[(0.0, hazard), (inflow, hazard * length)] for inflow, hazard, length in rates]
        self._edges, self._pieces = [-np.inf], [(start, 1.0, np.array(past).tolist())]

    def remember(self, began: float, radius: float, states: np.ndarray, rates: np.ndarray) -> None:
        """Add a step, from the rows' values and rates at each of its `POINTS`."""
        samples = [np.column_stack([rates[:, rows.entered], states[:, rows.exposure]]) for rows in self.rows]
        self._edges.append(began)
        self._pieces.append((began + radius, radius, [(_TO_COEFFICIENTS @ each).tolist() for each in samples]))

    def recalled(self, state: np.ndarray, time: float, clock: float, stop: float) -> np.ndarray:
        """`state` with its past filled in, at a time in the stretch from `clock` to `stop`."""
        state, within = state.copy(), max(min(time, stop - self._instant), clock)
        for stay, (rows, length) in enumerate(zip(self.rows, self.lengths, strict=True)):
            middle, radius, polynomials = self._pieces[bisect_right(self._edges, within - length) - 1]
            x, inflow, exposure = (time - length - middle) / radius, 0.0, 0.0
            for of_inflow, of_exposure in polynomials[stay]:
                inflow, exposure = inflow * x + of_inflow, exposure * x + of_exposure
            state[rows.past_inflow], state[rows.past_exposure] = inflow, exposure
        return state

    def arrive(self, state: np.ndarray, clock: float) -> list[int]:
        """Write into `state` those who are due at a stop. Gives its order for each stay, from what was carried."""
        orders = [SMOOTH] * len(self.rows)
        for stay, (rows, carried) in enumerate(zip(self.rows, self._carried, strict=True)):
            while carried and carried[0][0] <= clock:
                _, order, due = carried.pop(0)
                state[rows.due] += due
                for other, known in enumerate(orders):
                    orders[other] = min(known, order if due or other == self._onward[stay] else order + 1)
        return orders

    def carry(self, state: np.ndarray, time: float, orders: Sequence[int]) -> float:
        """Note a stop, after its pulses. Gives the time of the next one that is carried forward."""
        for rows, length, carried, order in zip(self.rows, self.lengths, self._carried, orders, strict=True):
            if order <= HIGHEST_ORDER:
                carried.append((time + length, order, float(state[rows.entered])))
        return min((carried[0][0] for carried in self._carried if carried), default=np.inf)
