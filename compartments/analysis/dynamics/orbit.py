"""A trajectory followed until it has settled, however long that takes in the model's time."""

from collections.abc import Callable, Iterator

import numpy as np

from compartments.errors import AnalysisError


def orbit(
    rates: Callable[[np.ndarray], np.ndarray], start: np.ndarray, atol: np.ndarray, rtol: float, steps: int
) -> Iterator[tuple[float, np.ndarray]]:
    """The time and the state after each of at most `steps` steps. `rates` takes complex states as columns."""
    from scipy.integrate import LSODA

    def jacobian(_: float, state: np.ndarray) -> np.ndarray:
        return rates(state[:, None] + 1e-100j * np.eye(len(state))).imag * 1e100

    pace = np.abs(jacobian(0, start)).diagonal().max() or 1.0
    solver = LSODA(lambda _, state: rates(state), 0, start, 1e15 / pace, rtol=rtol, atol=atol, jac=jacobian)
    yield 0.0, start
    for _ in range(steps):
        if solver.status != "running":
            return
        solver.step()
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            raise AnalysisError(
                f"The equations could not be followed beyond time {solver.t:.4g}. Run model.simulate to see "
                "whether a compartment grows without bound or turns negative."
            )
        yield solver.t, solver.y.copy()
