"""The solvers to try, in order. A new method is a class that follows the protocol, and an entry here."""

from collections.abc import Sequence
from typing import TypeVar

from compartments.errors import SimulationError, listed
from compartments.simulation.solvers.compiled import Rodas5P, Tsit5
from compartments.simulation.solvers.lsoda_delays import DelayLsoda
from compartments.simulation.solvers.protocol import DenseSolver, Solver
from compartments.simulation.solvers.scipy_caputo import CaputoScipy
from compartments.structure.system import System

AnySolver = TypeVar("AnySolver", bound=Solver)

# The quickest comes first, and the last gives the best reasons for a failure.
BATCH_SOLVERS: tuple[Solver, ...] = (Tsit5(), Rodas5P(), DelayLsoda(), CaputoScipy())
DENSE_SOLVERS: tuple[DenseSolver, ...] = (DelayLsoda(), CaputoScipy())


def supporting(system: System, solvers: Sequence[AnySolver]) -> list[AnySolver]:
    """Those of `solvers` that support all the model's features. If there are none, it is refused by name."""
    system.require_support("Simulating", *(feature for solver in solvers for feature in solver.features))
    features = system.structure.features.keys()
    found = [solver for solver in solvers if features <= solver.features]
    if not found:
        raise SimulationError(
            f"No solver takes {listed(feature.value for feature in features)} together, as {system.name!r} has them. "
            "Leave one out."
        )
    return found
