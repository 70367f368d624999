"""The ways in which individuals enter, leave and move between compartments."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import sympy

from compartments.errors import ModelError
from compartments.structure.expressions import Formula, is_number
from compartments.structure.names import checked_label
from compartments.structure.population import Population, as_tuple
from compartments.structure.schedules import Moment, as_moment
from compartments.structure.symbols import Compartment, as_expression

End = Compartment | str

if TYPE_CHECKING:  # a model replaces the names in its flows by objects, which a type checker cannot follow
    _Source: TypeAlias = Any
    _Target: TypeAlias = Any
else:
    _Source = End | Population | tuple[End | Population, ...] | None
    _Target = End | None


def names_of(movement: "Movement") -> tuple[str, ...]:
    """Every name that finds a named flow or pulse, with its own first."""
    return (movement.name, *movement._aliases) if movement.name else ()


def aliases_of(movement: "Movement") -> tuple[tuple[str, ...], bool]:
    """What stratifying or staging left on a flow: its other keys, and whether it moves between levels."""
    return movement._aliases, movement._is_move


def with_aliases(movement: "Movement", aliases: tuple[str, ...], is_move: bool) -> "Movement":
    """A flow, with what `aliases_of` gave put back."""
    return movement._replace(_aliases=aliases, _is_move=is_move)


@dataclass(frozen=True, init=False, repr=False)
class Movement:
    """What flows and pulses share. None, as a source or a target, is the outside."""

    source: _Source
    target: _Target
    name: str | None
    # The values that with_values changed, so that a model rebuilt from model.flows keeps them.
    _settings: Mapping[str, Any] = field(default_factory=dict, compare=False)
    # Other keys that find it after stratifying or staging: a level's name, or the flow that it came from.
    _aliases: tuple[str, ...] = field(default=(), compare=False)
    _is_move: bool = field(default=False, compare=False)  # between the levels of a stratification

    def _set_ends(self, source: Any, target: Any, name: str | None) -> None:
        name = None if name is None else checked_label(name, "flow")
        self.__dict__.update(source=source, target=target, name=name, _settings={})
        if source is None and target is None:
            raise ModelError(f"{self.label} has no compartment at either end. Give it one.")
        if source is not None and str(source) == str(target):
            raise ModelError(f"{self.label} leads from {source} to itself, which changes nothing. Correct one end.")

    def _check_end(self, role: str, *, optional: bool = False) -> None:
        end = getattr(self, role)
        if end is None and not optional:
            fix = "Birth(target, flux=...)" if role == "source" else "Death(source, rate=...)"
            raise ModelError(f"{self.label} has no {role}. For a flow across the model's edge, use {fix}.")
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
        """How messages name it: its kind, its ends and its name."""
        return self._as_call()

    def _as_call(self, **arguments: Any) -> str:
        shown = [_shown(end) for end in self._ends]
        for key, value in arguments.items():
            if value is not None:
                shown.append(f"{key}={sympy.sstr(value, full_prec=False)}")
        if self.name is not None:
            shown.append(f"name={self.name!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, init=False, repr=False)
class Flow(Movement):
    """Movement from one compartment to another, such as progression, recovery, vaccination or waning.

    Parameters
    ----------
    source, target
        The compartments that individuals leave and enter, or their names.
    rate
        The rate per head of the source.
    flux
        The total per unit of time.
    after
        The length of a fixed stay: whoever enters `source` moves on this much later, unless another flow took them
        first. Those who start there are taken to have entered at a steady rate during the stay before the start.
        Give exactly one of `rate`, `flux` and `after`.
    name
        A name by which `Incidence` and `Cumulative` count it. Flows that share a name are counted together.

    Examples
    --------
    >>> from compartments import Flow, Parameter
    >>> Flow("I", "R", rate=Parameter("gamma", 0.1), name="recoveries")
    Flow(I, R, rate=gamma, name='recoveries')
    >>> Flow("E", "I", after=Parameter("tau", 10))
    Flow(E, I, after=tau)
    """

    rate: sympy.Expr | None = None
    flux: sympy.Expr | None = None
    after: sympy.Expr | None = None

    def __init__(
        self,
        source: End,
        target: End,
        *,
        rate: Formula | None = None,
        flux: Formula | None = None,
        after: Formula | None = None,
        name: str | None = None,
    ) -> None:
        self._set_ends(source, target, name)
        self._check_end("source")
        self._check_end("target")
        if after is None:
            self._set_rate_or_flux(rate, flux)
        elif rate is not None or flux is not None:
            raise ModelError(
                f"{self.label} has both after= and {'flux' if rate is None else 'rate'}=. Give after= alone: the flux "
                f"follows from the flows into {_shown(source)}, and from the other flows out of it."
            )
        else:
            length = as_expression(after, f"The stay of {self.label}")
            if length.is_number and length < 0:
                raise ModelError(f"The stay of {self.label} is negative. Give after= a time of 0 or more.")
            self.__dict__.update(after=length)

    def _set_rate_or_flux(self, rate: Formula | None, flux: Formula | None) -> None:
        if (rate is None) == (flux is None):
            given = "neither rate= nor flux=" if rate is None else "both rate= and flux="
            raise ModelError(
                f"{self.label} has {given}. Give exactly one: rate= is per head of the source, "
                "and flux= is the total per unit of time."
            )
        if rate is not None and self.source is None:
            raise ModelError(f"{self.label} has no source for rate= to be per head of. Give its total as flux=.")
        key = "flux" if rate is None else "rate"
        formula = as_expression(flux if rate is None else rate, f"The {key} of {self.label}")
        if formula.is_number and formula < 0:
            raise ModelError(
                f"The {key} of {self.label} is negative. Make it positive, and reverse the flow if need be."
            )
        self.__dict__.update({"rate": None, "flux": None, key: formula})

    def __repr__(self) -> str:
        return self._as_call(rate=self.rate, flux=self.flux, after=self.after)


class Infection(Flow):
    """A flow of new infections. These flows, and only these, make up F in the next-generation matrix.

    Parameters
    ----------
    source
        The compartment of those at risk, or its name. None is an infected birth, which takes `flux`.
    target
        The infected compartment that they enter, or its name.
    rate
        The force of infection: the rate per head of the source.
    flux
        The total per unit of time. Give exactly one of `rate` and `flux`.
    name
        A name by which `Incidence` and `Cumulative` count it. Flows that share a name are counted together.

    Examples
    --------
    >>> from compartments import Infection
    >>> Infection("S", "I", rate="beta*I/N", name="cases")
    Infection(S, I, rate=I*beta/N, name='cases')
    """

    def __init__(
        self,
        source: End | None,
        target: End,
        *,
        rate: Formula | None = None,
        flux: Formula | None = None,
        name: str | None = None,
    ) -> None:
        self._set_ends(source, target, name)
        self._check_end("source", optional=True)
        self._check_end("target")
        self._set_rate_or_flux(rate, flux)


class Birth(Flow):
    """An inflow from outside that is not a new infection, such as births, immigration or shedding.

    Parameters
    ----------
    target
        The compartment that is entered, or its name.
    flux
        The total per unit of time.
    name
        A name by which `Incidence` and `Cumulative` count it. Flows that share a name are counted together.
    rate
        Always refused with an explanation, since there is no source for a rate to be per head of.

    Examples
    --------
    >>> from compartments import Birth
    >>> Birth("S", flux="mu*N")
    Birth(S, flux=N*mu)
    """

    def __init__(
        self, target: End, *, flux: Formula | None = None, name: str | None = None, rate: Formula | None = None
    ) -> None:
        self._set_ends(None, target, name)
        self._check_end("target")
        if flux is None and rate is None:
            raise ModelError(f"{self.label} has no flux=. Give the total that enters per unit of time.")
        self._set_rate_or_flux(rate, flux)

    @property
    def _ends(self) -> tuple[Any, ...]:
        return (self.target,)


class Death(Flow):
    """An outflow from the model, such as death, emigration or the decay of a pathogen.

    Parameters
    ----------
    source
        A compartment, a population or a list of them, as objects or by name. Each compartment loses its members at
        `rate`.
    rate
        The rate per head.
    flux
        The total per unit of time, for one compartment only. Give exactly one of `rate` and `flux`.
    name
        A name by which `Incidence` and `Cumulative` count it. Flows that share a name are counted together.

    Examples
    --------
    >>> from compartments import Death
    >>> Death(["S", "I"], rate="mu")
    Death([S, I], rate=mu)
    """

    def __init__(
        self,
        source: End | Population | Iterable[End | Population],
        *,
        rate: Formula | None = None,
        flux: Formula | None = None,
        name: str | None = None,
    ) -> None:
        sources = as_tuple(source, (Compartment, Population, str), "The source of Death")
        if not sources:
            raise ModelError("Death has an empty list for its source. Name at least one compartment.")
        self._set_ends(sources[0] if len(sources) == 1 else sources, None, name)
        self._set_rate_or_flux(rate, flux)

    @property
    def _ends(self) -> tuple[Any, ...]:
        return (self.source,)


@dataclass(frozen=True, init=False, repr=False)
class Pulse(Movement):
    """Individuals who move at set times, as in a vaccination campaign, a cull or the arrival of a first case.

    Parameters
    ----------
    source
        The compartment that individuals leave, or its name. None brings a `number` of them from outside.
    target
        The compartment that they enter, or its name. None removes them.
    fraction
        The share of the source that moves each time: a number from 0 to 1, or an expression in parameters.
    number
        How many move each time, or all of the source if it has fewer. Give exactly one of `fraction` and `number`.
    times
        The time or the times at which it acts. Each is a number, or an expression in parameters.
    name
        A name by which `Incidence` and `Cumulative` count it. Flows that share a name are counted together.

    Examples
    --------
    >>> from compartments import Pulse
    >>> Pulse("S", "R", fraction=0.3, times=[30, 60])
    Pulse(S, R, fraction=0.3, times=[30.0, 60.0])
    >>> Pulse(None, "I", number=5, times=10)
    Pulse(None, I, number=5, times=[10.0])
    """

    fraction: sympy.Expr = None
    times: tuple[Moment, ...] = ()
    number: sympy.Expr = None

    def __init__(
        self,
        source: End | None,
        target: End | None = None,
        *,
        fraction: Formula | None = None,
        number: Formula | None = None,
        times: Formula | Iterable[Formula],
        name: str | None = None,
    ) -> None:
        self._set_ends(source, target, name)
        self._check_end("source", optional=True)
        self._check_end("target", optional=True)
        if (fraction is None) == (number is None):
            raise ModelError(
                f"{self.label} needs exactly one of fraction=, a share of the source, and number=, of individuals."
            )
        if source is None and number is None:
            raise ModelError(f"{self.label} has no source for fraction= to be a share of. Give number=.")
        key = "fraction" if number is None else "number"
        amount = as_expression(fraction if number is None else number, f"The {key} of {self.label}")
        given = times if isinstance(times, Iterable) and not isinstance(times, str) else [times]
        moments = [as_moment(moment, self.label) for moment in given]
        if not moments or len(set(moments)) < len(moments):
            raise ModelError(f"{self.label}: times must list at least one time, and none twice.")
        moments.sort(key=lambda moment: moment if isinstance(moment, float) else math.inf)
        self.__dict__.update({"fraction": None, "number": None, key: amount}, times=tuple(moments))
        if amount.is_number:
            check_amount(self, float(amount))

    def check_fraction(self, share: float) -> None:
        """Refuse a value of the fraction that is not from 0 to 1.

        Parameters
        ----------
        share
            The number that the fraction's formula gives.
        """
        if not is_number(share) or not 0 <= share <= 1:
            raise ModelError(f"The fraction of {self.label} is {share:g}. It must be from 0 to 1: write 30% as 0.3.")

    def __repr__(self) -> str:
        return self._as_call(fraction=self.fraction, number=self.number, times=list(self.times))


def amount_of(pulse: Pulse) -> sympy.Expr:
    """A pulse's fraction or its number."""
    return pulse.fraction if pulse.number is None else pulse.number


def amount_label(pulse: Pulse) -> str:
    """How messages name that, after "the"."""
    return f"{'fraction' if pulse.number is None else 'number'} of {pulse.label}"


def check_amount(pulse: Pulse, amount: float) -> None:
    """Refuse a value that a pulse's fraction or number may not have."""
    if pulse.number is None:
        pulse.check_fraction(amount)
    elif not 0 <= amount < math.inf:
        raise ModelError(f"The number of {pulse.label} is {amount:g}. It must be 0 or more.")


def moving_times(pulse: Pulse) -> tuple[sympy.Expr, ...]:
    """Those of a pulse's times that are expressions."""
    return tuple(moment for moment in pulse.times if not isinstance(moment, float))


def _shown(end: Any) -> str:
    if isinstance(end, tuple):
        return f"[{', '.join(map(_shown, end))}]"
    return str(getattr(end, "name", end))
