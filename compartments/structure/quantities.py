"""What can be asked of a run. The same quantities serve simulation, fitting, sensitivity and scenarios."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import sympy

from compartments.errors import ModelError, UnknownNameError, suggest
from compartments.structure.expressions import Formula
from compartments.structure.flows import Movement
from compartments.structure.lazy_imports import np
from compartments.structure.population import Population, as_tuple
from compartments.structure.system import Structure, System


class _NoArithmetic:
    def _refuse(self, other: Any) -> Any:
        raise ModelError(
            f"{self!r} cannot be part of a formula. Do the arithmetic on the result, as in 0.5 * run[quantity]. "
            "To add flows, list them: Incidence([a, b]). To scale an Observation by a constant, give it reporting=."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse


@dataclass(frozen=True, repr=False)
class _OfFlow(_NoArithmetic):
    flow: Movement | str | Iterable[Movement | str]

    def __post_init__(self) -> None:
        flows = as_tuple(self.flow, (Movement, str), f"What {type(self).__name__} counts")
        self.__dict__["flow"] = flows[0] if len(flows) == 1 else flows

    def __repr__(self) -> str:
        flows = self.flow if isinstance(self.flow, tuple) else (self.flow,)
        names = (flow if isinstance(flow, str) else flow.name or flow.label for flow in flows)
        return f"{type(self).__name__}({', '.join(names)})"


class Incidence(_OfFlow):
    """How many pass through a flow in each interval between the reported times.

    Parameters
    ----------
    flow
        A flow or a pulse, its name, or a list of them, which are added up.

    Examples
    --------
    >>> from compartments import Incidence, load
    >>> weekly = load("sir").simulate(range(0, 365, 7))[Incidence("cases")]
    >>> round(weekly.sum())
    940
    """


class Cumulative(_OfFlow):
    """How many have passed through a flow since the start.

    Parameters
    ----------
    flow
        A flow or a pulse, its name, or a list of them, which are added up.

    Examples
    --------
    >>> from compartments import Cumulative, load
    >>> round(load("sir").simulate(365)[Cumulative("cases")].iloc[-1])
    940
    """


@dataclass(frozen=True, repr=False)
class _OfQuantity(_NoArithmetic):
    quantity: "Quantity"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.quantity})"


class Peak(_OfQuantity):
    """The greatest value that a quantity takes in a run.

    Parameters
    ----------
    quantity
        What to follow, such as "I", "I/N" or Incidence("cases").

    Examples
    --------
    >>> from compartments import Peak, load
    >>> round(load("sir").simulate(200)[Peak("I")])
    301
    """


class PeakTime(_OfQuantity):
    """The time at which a quantity is greatest.

    Parameters
    ----------
    quantity
        What to follow, such as "I", "I/N" or Incidence("cases").

    Examples
    --------
    >>> from compartments import PeakTime, load
    >>> round(load("sir").simulate(200)[PeakTime("I")])
    38
    """


class Reproduction(ABC):
    """A reproduction number as a quantity: the interface that the layers below the analysis use."""

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in tables, such as "R0"."""

    @abstractmethod
    def for_system(self, system: System) -> Self:
        """The same kind of number for another model."""

    @abstractmethod
    def values_over(self, values: Mapping[str, "np.ndarray"]) -> "np.ndarray":
        """Its value for each row of changed parameters and initial values. NaN where it has none."""

    @abstractmethod
    def values_along(
        self, states: "np.ndarray", times: "np.ndarray", values: Mapping[str, float] | None = None
    ) -> "np.ndarray":
        """The effective number at each row of `states` (times by compartments), with these values changed."""


@dataclass(frozen=True)
class Level:
    """An expression in the state, the parameters and time, in the model's own symbols."""

    expression: sympy.Expr
    label: str = field(compare=False)


@dataclass(frozen=True)
class Count:
    """The integral of some transfers and pulses, given by their positions in the structure."""

    transfers: tuple[int, ...]
    pulses: tuple[int, ...]
    cumulative: bool
    label: str = field(compare=False)


@dataclass(frozen=True)
class Extreme:
    """The peak of an output, or its time: one number for a whole run."""

    of: Level | Count | Reproduction
    gives_time: bool
    label: str = field(compare=False)


Quantity: TypeAlias = Formula | Population | Incidence | Cumulative | Peak | PeakTime | Reproduction
"""What can be asked of a run. Text such as "I/N", "R0" or "Peak(Incidence(cases))" serves too."""

Output: TypeAlias = Level | Count | Extreme | Reproduction
"""A quantity as one model understands it."""

_CALL = re.compile(r"\s*(Incidence|Cumulative|Peak|PeakTime)\((.*)\)\s*", re.IGNORECASE | re.DOTALL)
_KINDS = {kind.__name__.lower(): kind for kind in (Incidence, Cumulative, Peak, PeakTime)}


def resolve_quantity(system: System, quantity: Quantity | Output) -> Output:
    """What a quantity means in this model. A reproduction number of another model gives way to this model's own."""
    structure = system.structure
    if isinstance(quantity, Level | Count):
        return quantity
    if isinstance(quantity, Reproduction):
        return quantity.for_system(system) if system.r0_of is None else system.r0_of(system, quantity)
    if isinstance(quantity, Extreme):
        inner: Any = resolve_quantity(system, quantity.of)
        return replace(quantity, of=inner)
    if isinstance(quantity, str) and (call := _CALL.fullmatch(quantity)):
        quantity = _KINDS[call[1].lower()](call[2].strip().strip("\"'"))
    if isinstance(quantity, _OfFlow):
        return _count(structure, quantity)
    if isinstance(quantity, _OfQuantity):
        inner = resolve_quantity(system, quantity.quantity)
        if isinstance(inner, Extreme):
            raise ModelError(f"{inner.label} is one number, so it has no peak. Ask for it directly.")
        return Extreme(inner, isinstance(quantity, PeakTime), f"{type(quantity).__name__}({inner.label})")
    if isinstance(quantity, str) and quantity not in structure.symbols:
        parts: list[Any] = [*structure.populations, *structure.flows]
        named = [part for part in parts if part.name == quantity]
        if named:
            quantity = named[0]
        elif quantity == "R0" and system.r0_of is not None:
            return system.r0_of(system, None)
    if isinstance(quantity, Population):
        return Level(structure.find_population(quantity).total, quantity.name)
    if isinstance(quantity, Movement):
        shown = "flow" if quantity.name is None else f'"{quantity.name}"'
        raise ModelError(
            f"{quantity.name or quantity.label} is a flow, which can be counted in two ways. Ask for "
            f"Incidence({shown}), its total in each interval, or Cumulative({shown}), its total so far."
        )
    return Level(structure.own(quantity, "A quantity"), str(quantity))


def find_flows(structure: Structure, key: Movement | str) -> list[Movement]:
    """The model's flows that have this name, or that this object declares."""
    name = key if isinstance(key, str) else key.name
    if name is not None:
        found = [flow for flow in structure.flows if flow.name == name or name in flow._aliases]
        if not found:
            names = dict.fromkeys(flow.name for flow in structure.flows if flow.name)
            hint = suggest(name, names) if names else 'No flow has a name: declare one with name="cases".'
            raise UnknownNameError(f"The model has no flow called {name!r}. {hint}")
        return found
    assert isinstance(key, Movement)
    alike = [flow for flow in structure.flows if flow.label == key.label]
    found = [flow for flow in alike if flow == key] or [flow for flow in alike if repr(flow) == repr(key)]
    found = found or [flow for flow in structure.flows if repr(key) in flow._aliases]
    if not found:
        raise ModelError(f"{key!r} is not a flow of this model. Pass one of model.flows, or a flow's name.")
    return found


def _count(structure: Structure, quantity: _OfFlow) -> Count:
    keys = quantity.flow if isinstance(quantity.flow, tuple) else (quantity.flow,)
    flows = {flow for key in keys for flow in find_flows(structure, key)}
    transfers = tuple(i for i, transfer in enumerate(structure.transfers) if transfer.flow in flows)
    pulses = tuple(i for i, pulse in enumerate(structure.pulses) if pulse in flows)
    return Count(transfers, pulses, isinstance(quantity, Cumulative), repr(quantity))
