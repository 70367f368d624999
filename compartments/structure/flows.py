"""The ways in which individuals enter, leave and move between compartments."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import sympy

from compartments.errors import ModelError
from compartments.structure.expressions import as_expression, is_number
from compartments.structure.names import checked_label
from compartments.structure.population import Population, as_tuple
from compartments.structure.schedules import checked_time
from compartments.structure.symbols import Compartment

End = Compartment | str


@dataclass(frozen=True, init=False, repr=False)
class Movement:
    """What flows and pulses share. None, as a source or a target, is the outside."""

    source: Any
    target: Any
    name: str | None
    # The values that with_values changed, so that a model rebuilt from model.flows keeps them.
    _settings: Mapping[str, Any] = field(default_factory=dict, compare=False)
    # What else finds it, once stratifying or staging has rewritten it: a level's name, or the flow that it came from.
    _aliases: tuple[str, ...] = field(default=(), compare=False)
    _is_move: bool = field(default=False, compare=False)  # between the levels of a stratification

    def _join(self, source: Any, target: Any, name: str | None) -> None:
        name = None if name is None else checked_label(name, "flow")
        self.__dict__.update(source=source, target=target, name=name, _settings={})
        if source is None and target is None:
            raise ModelError(f"{self.label} has no compartment at either end. Give it one.")
        if source is not None and str(source) == str(target):
            raise ModelError(f"{self.label} leads from {source} to itself, which changes nothing. Correct one end.")

    def _check_end(self, role: str, *, optional: bool = False) -> None:
        end = getattr(self, role)
        if end is None and not optional:
            mend = "Birth(target, flux=...)" if role == "source" else "Death(source, rate=...)"
            raise ModelError(f"{self.label} has no {role}. For a flow across the model's edge, use {mend}.")
        if end is not None and not isinstance(end, End):
            raise ModelError(f"{self.label}: its {role} must be one compartment or its name, not {end!r}.")

    def _replace(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        changed.__dict__.update(fields)
        return changed

    @property
    def _ends(self) -> tuple[Any, ...]:
        return self.source, self.target

    @property
    def label(self) -> str:
        return self._written()

    def _written(self, **arguments: Any) -> str:
        shown = [_shown(end) for end in self._ends]
        for key, value in arguments.items():
            if value is not None:
                shown.append(f"{key}={sympy.sstr(value, full_prec=False)}")
        if self.name is not None:
            shown.append(f"name={self.name!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, init=False, repr=False)
class Flow(Movement):
    """Movement from one compartment to another.

    Give exactly one of `rate` (per head of the source) and `flux` (the total per unit of time).
    Flows that share a name are counted together.
    """

    rate: Any = None
    flux: Any = None

    def __init__(
        self, source: End, target: End, *, rate: Any = None, flux: Any = None, name: str | None = None
    ) -> None:
        self._join(source, target, name)
        self._check_end("source")
        self._check_end("target")
        self._set_speed(rate, flux)

    def _set_speed(self, rate: Any, flux: Any) -> None:
        if (rate is None) == (flux is None):
            given = "neither rate= nor flux=" if rate is None else "both rate= and flux="
            raise ModelError(
                f"{self.label} has {given}. Give exactly one: rate= is per head of the source, "
                "and flux= is the total per unit of time."
            )
        if rate is not None and self.source is None:
            raise ModelError(f"{self.label} has no source for rate= to be per head of. Give its total as flux=.")
        key = "flux" if rate is None else "rate"
        speed = as_expression(flux if rate is None else rate, f"The {key} of {self.label}")
        if speed.is_number and speed < 0:
            raise ModelError(
                f"The {key} of {self.label} is negative. Make it positive, and reverse the flow if need be."
            )
        self.__dict__.update({"rate": None, "flux": None, key: speed})

    def __repr__(self) -> str:
        return self._written(rate=self.rate, flux=self.flux)


class Infection(Flow):
    """A flow of new infections: it goes into F. `source=None` is an infected birth."""

    def __init__(
        self, source: End | None, target: End, *, rate: Any = None, flux: Any = None, name: str | None = None
    ) -> None:
        self._join(source, target, name)
        self._check_end("source", optional=True)
        self._check_end("target")
        self._set_speed(rate, flux)


class Birth(Flow):
    """Any inflow from outside that is not a new infection, shedding included."""

    # rate= is accepted only so that it gets an explanation.
    def __init__(self, target: End, *, flux: Any = None, name: str | None = None, rate: Any = None) -> None:
        self._join(None, target, name)
        self._check_end("target")
        if flux is None and rate is None:
            raise ModelError(f"{self.label} has no flux=. Give the total that enters per unit of time.")
        self._set_speed(rate, flux)

    @property
    def _ends(self) -> tuple[Any, ...]:
        return (self.target,)


class Death(Flow):
    """An outflow from a compartment, from each of a list of them, or from each of a population's."""

    def __init__(
        self,
        source: End | Population | Iterable[End | Population],
        *,
        rate: Any = None,
        flux: Any = None,
        name: str | None = None,
    ) -> None:
        sources = as_tuple(source, (Compartment, Population, str), "The source of Death")
        if not sources:
            raise ModelError("Death has an empty list for its source. Name at least one compartment.")
        self._join(sources[0] if len(sources) == 1 else sources, None, name)
        self._set_speed(rate, flux)

    @property
    def _ends(self) -> tuple[Any, ...]:
        return (self.source,)


@dataclass(frozen=True, init=False, repr=False)
class Pulse(Movement):
    """At each of `times`, moves a share of the source to the target, or removes it if that is None."""

    fraction: Any = None
    times: tuple[float, ...] = ()

    def __init__(
        self, source: End, target: End | None = None, *, fraction: Any, times: Any, name: str | None = None
    ) -> None:
        self._join(source, target, name)
        self._check_end("source")
        self._check_end("target", optional=True)
        share = as_expression(fraction, f"The fraction of {self.label}")
        if share.is_number:
            self.check_fraction(float(share))
        listed = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
        moments = sorted(checked_time(moment, self.label) for moment in listed)
        if not moments or len(set(moments)) < len(moments):
            raise ModelError(f"{self.label}: times must list at least one time, and none twice.")
        self.__dict__.update(fraction=share, times=tuple(moments))

    def check_fraction(self, share: float) -> None:
        if not is_number(share) or not 0 <= share <= 1:
            raise ModelError(f"The fraction of {self.label} is {share:g}. It must be from 0 to 1: write 30% as 0.3.")

    def __repr__(self) -> str:
        return self._written(fraction=self.fraction, times=list(self.times))


def _shown(end: Any) -> str:
    if isinstance(end, tuple):
        return f"[{', '.join(map(_shown, end))}]"
    return str(getattr(end, "name", end))
