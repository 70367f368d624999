"""A population: a named group of compartments."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from compartments.errors import ModelError
from compartments.structure.names import as_name, checked_label
from compartments.structure.symbols import Compartment, Total


@dataclass(frozen=True, init=False, repr=False)
class Population:
    """Compartments that belong together, such as the people or the mosquitoes.

    Parameters
    ----------
    name
        Any text.
    compartments
        Its compartments, none of which may be in another population.
    total
        The name of the symbol for their sum. By default it is N_ and the population's name.

    Attributes
    ----------
    total
        A symbol for the current sum of the compartments, for use in formulas.

    Examples
    --------
    >>> from compartments import Compartment, Population
    >>> S, I = Compartment("S", 990), Compartment("I", 10, infected=True)
    >>> people = Population("people", [S, I], total="N")
    >>> I / people.total
    I/N
    """

    name: str
    compartments: tuple[Compartment, ...]
    total: Total

    def __init__(self, name: str, compartments: Iterable[Compartment], *, total: str | None = None) -> None:
        checked_label(name, "population")
        members = as_tuple(compartments, Compartment, f"The compartments of population {name!r}")
        if not members:
            raise ModelError(f"Population {name!r} has no compartments. Give it at least one.")
        if not isinstance(total, Total):
            total = Total(as_name(name, "N_") if total is None else total)
        self.__dict__.update(name=name, compartments=members, total=total)

    def __iter__(self) -> Iterator[Compartment]:
        return iter(self.compartments)

    def __repr__(self) -> str:
        return f"Population({self.name!r}, {list(self.compartments)}, total={self.total.name!r})"


def as_tuple(items: Any, kind: Any, what: str) -> tuple[Any, ...]:
    """One object of `kind`, or lists of them nested in any way, as a flat tuple."""
    if isinstance(items, kind):
        return (items,)
    if isinstance(items, Iterable) and not isinstance(items, str | bytes | set | frozenset):
        return tuple(item for entry in items for item in as_tuple(entry, kind, what))
    first = kind[0] if isinstance(kind, tuple) else kind
    raise ModelError(
        f"{what} must be a list of {first.__name__} objects, but {items!r} is of type {type(items).__name__}. "
        f"Make each with {first.__name__}(...), and list them in square brackets."
    )
