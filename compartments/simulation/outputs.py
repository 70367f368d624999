"""From the quantities that a user asks for to the outputs of one model."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

from compartments.structure.population import Population
from compartments.structure.quantities import Extreme, Level, Output, Reproduction, resolve
from compartments.structure.system import System


def output_of(system: System, quantity: Any, given: Iterable[str] = ()) -> Output:
    """What a quantity means in this model, if every parameter in it has a value or is in `given`."""
    output = resolve(system.structure, quantity)
    inner = output.of if isinstance(output, Extreme) else output
    if isinstance(inner, Level) and any(p.name not in system.values for p in system.structure.inputs):
        used = system.structure.expand(inner.expression, totals=False, schedules=True).free_symbols
        system.require_values(inner.label, used, given)
    if isinstance(inner, Reproduction) and getattr(inner, "_system", None) is not system:
        inner = inner.for_system(system)
        return replace(output, of=inner) if isinstance(output, Extreme) else inner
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


def compartment_levels(system: System) -> list[Level]:
    return [Level(compartment, compartment.name) for compartment in system.structure.compartments]
