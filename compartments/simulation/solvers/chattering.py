"""Names the switch that goes back and forth without end."""

import numpy as np

from compartments.equations.program import Program
from compartments.errors import SimulationError, listed
from compartments.structure.system import Structure

_MOST_TURNS = 20


def require_no_chattering(structure: Structure, program: Program, modes: np.ndarray, time: float) -> None:
    """Refuse a run if one mode keeps turning back. `modes` has a row for each of a quick succession of stops.

    Many switches may flip once each in a short time, and a floor may climb many stairs, and the run still ends.
    """
    directions = (np.sign(changes[changes != 0]) for changes in np.diff(modes, axis=0).T)
    turns = [np.count_nonzero(np.diff(direction)) for direction in directions]
    for count, parameters in zip(turns, structure.triggers.values(), strict=False):
        if count > _MOST_TURNS:
            raise SimulationError(
                f"The measure on {listed(parameters)} would switch on and off without end near time {time:.6g}. "
                'Set its two levels further apart, as in on="I > 1000", off="I < 200".'
            )
    if max(turns) > _MOST_TURNS:
        row = program.graph.input("state", program.compartments + int(np.argmax(turns)))
        fluxes = zip(structure.transfers, program.fluxes, strict=True)
        flows = dict.fromkeys(transfer.flow.label for transfer, flux in fluxes if row in program.graph.needed([flux]))
        raise SimulationError(
            f"{listed(flows, 4) or 'A condition'} would switch on and off without end near time {time:.6g}, as the "
            "state slides along its threshold. Write the switch smoothly, with tanh, or give it two levels with "
            "Triggered. For so many a day while any are left, write Min(so many, a fast rate * those left)."
        )
