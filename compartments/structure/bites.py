"""Transmission in both directions between a vector and the species that it bites."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import sympy

from compartments.errors import ModelError, UnknownNameError, listed, suggest
from compartments.structure.expressions import Formula
from compartments.structure.flows import End, Infection
from compartments.structure.names import as_name
from compartments.structure.population import Population, as_tuple
from compartments.structure.symbols import Compartment, Derived, as_expression

ByHost: TypeAlias = Formula | Sequence[Formula] | Mapping[Population | str, Formula]
"""One value for all hosts, a list in their order, or a dict by host."""


class Bites(Sequence[Infection]):
    """The infections that pass between a vector and its hosts. List it among a model's flows.

    A host species takes the share preference·N / Σ preference·N of the bites, so that bites given equal bites received.
    `to_host`, `to_vector` and `preference` take one value for all hosts, a list in the order of `hosts`, or a dict by
    host.

    Parameters
    ----------
    vector
        The population that bites.
    hosts
        The populations that are bitten. One with no infected compartment only draws bites away.
    rate
        The bites that each vector gives per unit of time.
    to_host
        The chance that an infectious vector's bite infects the host.
    to_vector
        The chance that biting an infectious host infects the vector. It also takes compartments as keys.
    preference
        The weight of one individual of each host species. By default all are alike.
    infectious
        The compartments that transmit, for each population that has several infected ones.
    infects
        Where infection leads, such as {S: E}. By default from each population's first compartment to its second.
    name
        The name that the hosts' infections share, or a dict of names by population.

    Examples
    --------
    >>> from compartments import Bites, Compartment, Population
    >>> people = Population("people", [Compartment("S", 99), Compartment("I", 1, infected=True)])
    >>> flies = Population("flies", [Compartment("U", 500), Compartment("V", infected=True)])
    >>> bites = Bites(flies, people, rate=0.3, to_host=0.5, to_vector=0.2)
    >>> [flow.name for flow in bites]
    ['infections of people', 'infections of flies']
    """

    def __init__(
        self,
        vector: Population,
        hosts: Population | Iterable[Population],
        *,
        rate: Formula,
        to_host: ByHost,
        to_vector: ByHost | Mapping[Population | End, Formula],
        preference: ByHost | None = None,
        infectious: End | Iterable[End] = (),
        infects: Mapping[End, End] | None = None,
        name: str | Mapping[Population | str, str] | None = None,
    ) -> None:
        if not isinstance(vector, Population):
            raise ModelError(f'The vector of Bites must be a Population, such as model["flies"], not {vector!r}.')
        hosts = as_tuple(hosts, Population, "The hosts of Bites")
        everyone = [vector, *hosts]
        if not hosts or len({population.name for population in everyone}) < len(everyone):
            raise ModelError("Bites needs at least one host. List each once, and do not list the vector among them.")
        members = {member.name: member for population in everyone for member in population}
        carriers = [host for host in hosts if any(member.infected for member in host)]
        if not carriers:
            raise ModelError("No host of Bites has an infected compartment. Mark one with infected=True.")
        if infects is not None and not isinstance(infects, Mapping):
            raise ModelError(f"infects= of Bites is a dict such as {{S: E}}, not {infects!r}.")
        routes = {_member(members, s, "infects"): _member(members, t, "infects") for s, t in (infects or {}).items()}
        transmitting = [
            _member(members, key, "infectious") for key in as_tuple(infectious, (Compartment, str), "infectious=")
        ]
        biting_rate = _amount(rate, "rate")
        preferences = _by_host(1 if preference is None else preference, hosts, hosts, "preference")
        if all(weight == 0 for weight in preferences.values()):
            raise ModelError("Every preference of Bites is 0, so the vector has nothing to bite. Make one positive.")
        by_stage, to_vector = _by_compartment(to_vector, hosts)
        unstaged = [host for host in carriers if not any(member in by_stage for member in host)]
        host_chance = _by_host(to_host, hosts, carriers, "to_host")
        vector_chance = _by_host(to_vector, hosts, unstaged, "to_vector")
        names = _names(name, vector, hosts)

        weighted_hosts: sympy.Expr = sympy.Add(*(preferences[host] * host.total for host in hosts))
        if not weighted_hosts.is_Symbol:
            weighted_hosts = Derived(
                as_name(vector.name, "H_"), weighted_hosts, f"hosts of {vector.name}, weighted by preference"
            )
        infectious_vectors = sympy.Add(*_infectious(vector, transmitting))
        flows = []
        for host in carriers:
            per_pair = biting_rate * preferences[host] / weighted_hosts  # one vector's bites on one host
            chances = {member: by_stage[member] for member in host if member in by_stage}
            if host in vector_chance:
                chances = dict.fromkeys(_infectious(host, transmitting), vector_chance[host]) | chances
            sources = sympy.factor_terms(sympy.Add(*(chance * member for member, chance in chances.items())))
            for population, force in ((host, host_chance[host] * infectious_vectors), (vector, sources)):
                for source, target in _routes(population, routes):
                    flows.append(Infection(source, target, rate=per_pair * force, name=names[population.name]))
        self._flows = tuple(flows)
        self._supply = weighted_hosts

    def __getitem__(self, position: int | slice) -> Infection | tuple[Infection, ...]:  # type: ignore[override]
        """One of the infections.

        Parameters
        ----------
        position
            Its index, or a slice.

        Returns
        -------
        Infection
            The flow, or a tuple of them for a slice.
        """
        return self._flows[position]

    def __iter__(self) -> Iterator[Infection]:
        return iter(self._flows)

    def __len__(self) -> int:
        return len(self._flows)

    def __repr__(self) -> str:
        lines = [repr(flow) for flow in self._flows]
        if isinstance(self._supply, Derived):
            lines.append(f"where {self._supply} = {sympy.sstr(self._supply.expression, full_prec=False)}")
        return "\n".join(lines)


def _member(members: Mapping[str, Compartment], key: Any, argument: str) -> Compartment:
    if str(key) not in members:
        raise UnknownNameError(
            f"{argument}= of Bites names {str(key)!r}, which is no compartment of the vector or the hosts. "
            f"{suggest(key, members)}"
        )
    return members[str(key)]


def _amount(value: Any, argument: str) -> sympy.Expr:
    amount = as_expression(value, f"{argument}= of Bites")
    chance = argument.startswith("to_")
    if amount.is_number and (amount < 0 or (chance and amount > 1)):
        allowed = "a chance, from 0 to 1" if chance else "0 or more"
        raise ModelError(f"{argument}= of Bites holds {float(amount):g}, but must be {allowed}. Correct it.")
    return amount


def _by_host(
    given: Any, hosts: Sequence[Population], needed: Sequence[Population], argument: str
) -> dict[Population, sympy.Expr]:
    known = {host.name: host for host in hosts}
    if hasattr(given, "items"):
        named = {getattr(key, "name", key): value for key, value in given.items()}
        for key in named.keys() - known.keys():
            raise UnknownNameError(f"{argument}= of Bites names {key!r}, which is no host. {suggest(key, known)}")
    elif hasattr(given, "__len__") and not isinstance(given, str):
        if len(given) != len(hosts):
            raise ModelError(
                f"{argument}= of Bites has {len(given)} values for {len(hosts)} hosts. "
                f"Give one for each of {listed(known)}."
            )
        named = dict(zip(known, given, strict=True))
    else:
        named = dict.fromkeys(known, given)
    if missing := [host.name for host in needed if host.name not in named]:
        raise ModelError(f"{argument}= of Bites has no value for {listed(missing)}. Give one for each host.")
    return {known[key]: _amount(value, argument) for key, value in named.items()}


def _by_compartment(given: Any, hosts: Sequence[Population]) -> tuple[dict[Compartment, sympy.Expr], Any]:
    """The entries of to_vector whose keys are compartments, and the rest of it."""
    if not hasattr(given, "items"):
        return {}, given
    members = {m.name: m for host in hosts for m in host if all(m.name != other.name for other in hosts)}
    staged = {members[str(key)]: _amount(value, "to_vector") for key, value in given.items() if str(key) in members}
    _check_infected(list(staged))
    return staged, {key: value for key, value in given.items() if str(key) not in members}


def _check_infected(members: list[Compartment]) -> None:
    if healthy := [member for member in members if not member.infected]:
        raise ModelError(f"Bites has {listed(healthy)} transmit, so declare it with infected=True, or leave it out.")


def _names(name: Any, vector: Population, hosts: Sequence[Population]) -> dict[str, Any]:
    names = {population.name: f"infections of {population.name}" for population in (vector, *hosts)}
    if not isinstance(name, Mapping):
        return names if name is None else names | {host.name: name for host in hosts}
    given: dict[Any, Any] = {getattr(key, "name", key): value for key, value in name.items()}
    for key in given.keys() - names.keys():
        raise UnknownNameError(f"name= of Bites has {key!r}, which is none of its populations. {suggest(key, names)}")
    return names | given


def _infectious(population: Population, transmitting: list[Compartment]) -> list[Compartment]:
    infected = [member for member in population if member.infected]
    chosen = [member for member in population if member in transmitting]
    _check_infected(chosen)
    if not infected:
        raise ModelError(
            f"Population {population.name!r} of Bites has no infected compartment. Mark one infected=True."
        )
    if not chosen and len(infected) > 1:
        raise ModelError(
            f"Bites cannot tell which of {listed(infected)} in {population.name!r} transmit. "
            f"List those that do, as in infectious=[{infected[-1]}]."
        )
    return chosen or infected


def _routes(population: Population, routes: Mapping[Compartment, Compartment]) -> list[tuple[Compartment, Compartment]]:
    if chosen := [(member, routes[member]) for member in population if member in routes]:
        return chosen
    first = population.compartments[:2]
    if [member.infected for member in first] != [False, True]:
        raise ModelError(
            f"Bites cannot tell where infection leads in {population.name!r}, whose compartments do not start with a "
            "susceptible one and then an infected one. Say so with infects={susceptible: infected}."
        )
    return [(first[0], first[1])]
