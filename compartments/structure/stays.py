"""Fixed stays: whoever enters a compartment moves on a set time later, unless another flow took them first.

A stay's transfer holds the flux that it has in a steady state, so R0 and equilibria need to know nothing more.
Whatever follows the model through time reads `Structure.stays`.
"""

from dataclasses import replace

import sympy

from compartments.errors import ModelError
from compartments.structure.expressions import SteadyRate
from compartments.structure.rewriting import rate_of
from compartments.structure.system import Structure, Transfer


def with_steady_fluxes(structure: Structure) -> Structure:
    """The structure with each fixed stay's flux derived from the other ways out of its compartment."""
    if all(transfer.flow.after is None for transfer in structure.transfers):
        return structure
    transfers = (
        t if t.flow.after is None else replace(t, flux=SteadyRate(_hazard(structure, t), t.flow.after) * t.source)
        for t in structure.transfers
    )
    return replace(structure, transfers=tuple(transfers))


def _hazard(structure: Structure, stay: Transfer) -> sympy.Expr:
    """The rate per head at which the other flows cut a stay short."""
    source, rates = stay.source, []
    assert source is not None
    for other in structure.transfers:
        if other.source != source or other is stay:
            continue
        if other.flow.after is not None:
            raise ModelError(
                f"{stay.flow.label} and {other.flow.label} both end a fixed stay in {source}, so the shorter would "
                f"take everyone. Give each its own compartment, and share out the flow into {source} between them."
            )
        if other.flow._is_move:
            raise ModelError(
                f"A move between levels would start the fixed stay in {source} afresh. Give moves= by compartment and "
                "leave that one out, or declare the stay with rate= and use in_stages."
            )
        if (rate := rate_of(structure, other.flow, source)) is None:
            raise ModelError(
                f"{other.flow.label} is not proportional to {source}, so it is unclear who survives it to the end "
                f"of the fixed stay in {source}. Write it with rate=."
            )
        rates.append(rate)
    total = sympy.Add(*rates)
    return min(total, sympy.expand_mul(total), key=sympy.count_ops)
