"""From the quantities that a user asks for to the outputs of one model."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from compartments.equations.expression_graph import LARGEST
from compartments.errors import ModelError, SimulationError
from compartments.structure.argument_types import Quantities, Quantity
from compartments.structure.population import Population
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction, resolve_quantity
from compartments.structure.system import System


def output_of(system: System, quantity: Quantity | Output, given: Iterable[str] = ()) -> Output:
    """What a quantity means in this model, if every parameter in it has a value or is in `given`."""
    output = resolve_quantity(system, quantity)
    inner = output.of if isinstance(output, Extreme) else output
    if isinstance(inner, Level) and any(p.name not in system.values for p in system.structure.inputs):
        used = system.structure.expand(inner.expression, totals=False, schedules=True).free_symbols
        system.require_values(inner.label, used, given)
    return output


def several(quantities: Any) -> list[Any]:
    """One quantity or a collection of them, as a list."""
    single = isinstance(quantities, str | Population) or not isinstance(quantities, Iterable)
    return [quantities] if single else list(quantities)


def key_of(output: Output) -> Hashable:
    """What two outputs of one model share if they mean the same."""
    if isinstance(output, Extreme):
        return key_of(output.of), output.gives_time
    return output.label if isinstance(output, Reproduction) else output


def checked_level(level: Level | Count, found: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A level's values at these times, infinite where they pass LARGEST. One that has no value is refused."""
    if (missing := np.isnan(found)).any():
        raise SimulationError(
            f"{level.label} has no value at time {np.broadcast_to(times, found.shape)[missing][0]:.6g}. "
            "Look for the logarithm or root of a negative number."
        )
    return np.where(np.abs(found) < LARGEST, found, np.copysign(np.inf, found))


def requested(system: System, outputs: Quantities | None) -> list[Quantity]:
    """The quantities that `outputs=` asks for: by default, the compartments."""
    quantities = several(compartment_levels(system) if outputs is None else outputs)
    if not quantities:
        raise ModelError('outputs= is empty. Name a quantity, such as outputs=["I"], or leave it out.')
    return quantities


def compartment_levels(system: System) -> list[Level]:
    """Each compartment as an output."""
    return [Level(compartment, compartment.name) for compartment in system.structure.compartments]
