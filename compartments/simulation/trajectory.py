"""One run of a model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartments.display.printing import Printable, table
from compartments.errors import ModelError, SimulationError
from compartments.simulation.measures import measure
from compartments.simulation.outputs import output_of, several
from compartments.simulation.settings import checked_rtol, output_times, require_memory
from compartments.simulation.solvers.lsoda import Solution, equations_of, solve
from compartments.structure.quantities import Extreme
from compartments.structure.system import System

if TYPE_CHECKING:
    import pandas as pd

RTOL = 1e-10
_MOST_ROWS = 30


def simulate(system: System, times: Any, *, start: float = 0, rtol: float | None = None) -> "Trajectory":
    """One run by SciPy's LSODA."""
    grid, rtol = output_times(times, start), checked_rtol(rtol, RTOL)
    size = len(system.structure.compartments)
    require_memory(size * len(grid), f"{size:,} compartments at {len(grid):,} times", "Ask for fewer times.")
    equations = equations_of(system.structure)
    system.require_values("Simulating", given=equations.unset)
    values = np.array([system.values.get(name, np.nan) for name in equations.program.names])
    try:
        solution = solve(system, values, frozenset(), float(start), float(grid[-1]), rtol)
    except SimulationError as error:
        raise SimulationError(f"Model {system.name!r} could not be simulated. {error}") from None
    grid.flags.writeable = False
    return Trajectory(grid, system, solution)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Printable):
    """One run. `run[quantity]` is a Series by time, or a number for Peak and PeakTime."""

    times: np.ndarray
    _system: System
    _solution: Solution

    __iter__ = None  # or Python would ask for run[0], run[1] and so on, each of which is a constant quantity

    def __getitem__(self, quantity: Any) -> Any:
        import pandas as pd

        if isinstance(quantity, list | tuple):
            return self.to_frame(quantity)
        output = output_of(self._system, quantity)
        found = measure(self._system, self._solution, output, self.times)
        return float(found) if isinstance(output, Extreme) else pd.Series(found, self._index(), name=output.label)

    def _index(self) -> "pd.Index":
        import pandas as pd

        return pd.Index(self.times, name="time")

    def _states(self, times: np.ndarray) -> np.ndarray:
        """Compartments by times."""
        return np.maximum(self._solution.states(times, self._solution.piece_at(times)), 0)

    def to_frame(self, quantities: Any = None) -> "pd.DataFrame":
        """A row for each time, and a column for each compartment or for each of `quantities`."""
        import pandas as pd

        if quantities is None:
            names = [compartment.name for compartment in self._system.structure.compartments]
            return pd.DataFrame(self._states(self.times).T, self._index(), names)
        outputs = [output_of(self._system, quantity) for quantity in several(quantities)]
        for output in outputs:
            if isinstance(output, Extreme):
                raise ModelError(f"{output.label} is one number, not a column. Ask for it alone: run[{output.label}].")
        return pd.DataFrame({output.label: self[output] for output in outputs}, self._index())

    def plot(self, *quantities: Any, ax: Any = None, log: bool = False) -> Any:
        """A panel for each population, or these quantities in one. `log` gives a logarithmic axis."""
        from compartments.display.plots.trajectories import plot_trajectory

        return plot_trajectory(self, [q for given in quantities for q in several(given)], ax, log)

    def _text(self) -> str:
        system, times = self._system, self.times
        states, shown = self._states(times), system.structure.compartments[:_MOST_ROWS]
        rows: list[tuple[str, ...]] = [("", "first", "last", "greatest", "at time")]
        for compartment, row in zip(shown, states, strict=False):
            rows.append((compartment.name, *(f"{x:.6g}" for x in (row[0], row[-1], row.max(), times[row.argmax()]))))
        head = f"Run of {system.name!r} at {len(times):,} times, from {system.time_unit} {times[0]:g} to {times[-1]:g}"
        rest = f"\n  and {len(states) - len(shown):,} more compartments" if len(states) > len(shown) else ""
        return f"{head}\n{table(rows, indent=2)}{rest}"
