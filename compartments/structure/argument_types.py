"""Names for the types of the arguments that many public calls share."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, ForwardRef, TypeAlias

import sympy

from compartments.structure.expressions import Formula
from compartments.structure.lazy_imports import np
from compartments.structure.quantities import Quantity
from compartments.structure.schedules import Schedule

__all__ = ["FilePath", "Formula", "Quantities", "Quantity", "Seed", "Setting", "State", "SymbolOrName", "Times"]

SymbolOrName: TypeAlias = sympy.Symbol | str
"""A declared parameter, compartment, total or derived quantity, or its name."""

Setting: TypeAlias = Formula | Schedule | None
"""What a parameter may be given as its value, or a compartment as its initial value."""

State: TypeAlias = Mapping[SymbolOrName, Formula]
"""Values for some compartments, as in `at={"S": 1000}`."""

Quantities: TypeAlias = Quantity | Iterable[Quantity]
"""One quantity, or several."""

Times: TypeAlias = float | Iterable[float]
"""An end time, or the times to report."""

if TYPE_CHECKING:
    _RandomState: TypeAlias = np.random.Generator | np.random.SeedSequence
else:  # numpy.random is imported only when the hint is read
    _RandomState = ForwardRef("np.random.Generator | np.random.SeedSequence", module=__name__)

Seed: TypeAlias = int | _RandomState | None
"""What makes a random result repeatable. None gives another result each time."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file."""
