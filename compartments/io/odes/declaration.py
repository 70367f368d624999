"""Declaring recovered arrows as the objects that an author would have written."""

from collections import defaultdict
from collections.abc import Collection, Container, Mapping

import sympy

from compartments.io.odes.arrows import Arrow, common_factors_out
from compartments.io.odes.forcing import as_schedule
from compartments.io.odes.roles import Network, new_infections
from compartments.io.odes.system import is_negative
from compartments.structure.flows import Birth, Death, Flow, Infection
from compartments.structure.population import Population
from compartments.structure.schedules import Schedule
from compartments.structure.symbols import Compartment, Derived, Named, Parameter, Total, time

Ends = tuple[sympy.Symbol | None, sympy.Symbol | None]


def unused_name(stem: str, taken: Container[str]) -> str:
    """`stem`, or if that is taken the first of stem_2, stem_3 and so on that is free."""
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


class Declaration:
    """The declared object for each plain symbol, made when it is first needed."""

    def __init__(
        self,
        network: Network,
        infected: Collection[sympy.Symbol],
        initial: Mapping[sympy.Symbol, sympy.Expr],
        schedules: Mapping[sympy.Symbol, Schedule],
        descriptions: Mapping[str, str],
    ) -> None:
        self.network, self.system, self.infected = network, network.system, infected
        self.initial, self.schedules, self.descriptions = initial, schedules, descriptions
        self.objects: dict[sympy.Symbol, Named] = {time: time}
        self.total_names: dict[frozenset[sympy.Symbol], sympy.Symbol] = {}
        groups = set(map(frozenset, network.populations))
        for name in self.system.definitions:
            members = self.system.summed(name)
            if members in groups and members not in self.total_names:
                self.total_names[members], self.objects[name] = name, Total(name.name)

    def declared(self, expression: sympy.Expr) -> sympy.Expr:
        """An expression in the declared objects."""
        for symbol in expression.free_symbols:
            if symbol not in self.objects:
                self.objects[symbol] = self._declare(symbol)
        return expression.xreplace(self.objects)

    def _declare(self, symbol: sympy.Symbol) -> Named:
        system, name, description = self.system, symbol.name, self.descriptions.get(symbol.name, "")
        if symbol in system.rates:
            initial = self.declared(self.initial.get(symbol, sympy.S.Zero))
            return Compartment(name, initial, description, infected=symbol in self.infected)
        if symbol in self.schedules:
            return Parameter(name, self.schedules[symbol], description)
        if symbol not in system.definitions:
            return Parameter(name, system.numbers.get(symbol), description, bounds=self._bounds(symbol))
        formula = self.declared(system.definitions[symbol])
        if system.states(symbol):
            return Derived(name, formula, description)
        others = system.definitions[symbol].free_symbols - {time}
        is_constant_but_for_time = not any(time in system.leaves(other) for other in others)
        schedule = as_schedule(formula) if formula.has(time) and is_constant_but_for_time else None
        return Parameter(name, schedule or formula, description, bounds=(None, None))

    def _bounds(self, parameter: sympy.Symbol) -> tuple[float | None, float | None]:
        """From 0 to 1 for the p of (1 - p), none for a negative value, and otherwise from 0 up."""
        value = self.system.numbers.get(parameter)
        if parameter in self.system.complemented and (value is None or 0 <= value <= 1):
            return 0, 1
        if value is not None and value < 0:
            return None, None
        return 0, None

    def populations(self) -> list[Population]:
        """The populations, each with the total that the equations name, if they name one."""
        system, groups = self.system, self.network.populations
        taken = {s.name for s in (*system.rates, *system.definitions, *system.numbers, *self.objects)}
        taken |= {s.name for e in (*system.rates.values(), *self.initial.values()) for s in system.leaves(e)}
        is_only = sum(len(members) > 1 for members in groups) == 1
        populations = []
        for members in groups:
            name = "population" if is_only and len(members) > 1 else f"{members[0]} population"
            stem = "N" if name == "population" and "N" not in taken else f"N_{members[0]}"
            total = self.total_names.get(frozenset(members))
            total_name = unused_name(stem, taken) if total is None else total.name
            taken.add(total_name)
            populations.append(Population(name, map(self.declared, members), total=total_name))
        return populations

    def flows(self) -> list[Flow]:
        """Births, infections, transfers and deaths. Compartments that die at one rate share a Death."""
        infections = new_infections(self.network, self.infected)
        joined: dict[tuple[Ends, bool], list[sympy.Expr]] = defaultdict(list)
        dying: dict[sympy.Expr, list[sympy.Symbol]] = defaultdict(list)
        for arrow in (part for whole in self.network.arrows for part in self._parts(whole, infections)):
            rate = self._per_head(arrow.flux, arrow.source) if arrow.target is None else None
            if rate is not None and arrow.source not in dying[rate]:
                dying[rate].append(arrow.source)
            else:
                joined[(arrow.source, arrow.target), arrow in infections].append(arrow.flux)
        flows = [self._flow(ends, fluxes, is_infection) for (ends, is_infection), fluxes in joined.items()]
        flows.sort(key=lambda flow: (not isinstance(flow, Birth), not isinstance(flow, Infection)))
        return flows + [Death(map(self.declared, group), rate=self.declared(rate)) for rate, group in dying.items()]

    def _parts(self, arrow: Arrow, infections: Container[Arrow]) -> list[Arrow]:
        """Logistic growth as births and deaths, so that neither flux is ever negative."""
        brackets = [f for f in sympy.Mul.make_args(arrow.monomial) if f.is_Add and self.system.is_remainder(f)]
        if arrow.source is not None or arrow in infections or len(brackets) != 1:
            return [arrow]
        rest = arrow.monomial / brackets[0]
        if rest != arrow.target:
            return [arrow]
        return [
            Arrow(rest, None, arrow.coefficient, -term * rest)
            if is_negative(term)
            else Arrow(None, rest, arrow.coefficient, term * rest)
            for term in brackets[0].args
        ]

    def _per_head(self, flux: sympy.Expr, source: sympy.Symbol | None) -> sympy.Expr | None:
        """A flux's rate per head, if that is how it would be declared."""
        if source not in sympy.Mul.make_args(flux):
            return None
        return None if source in self.network.drivers(flux / source) else flux / source

    def _flow(self, ends: Ends, fluxes: list[sympy.Expr], is_infection: bool) -> Flow:
        flux = common_factors_out(sympy.Add(*fluxes))
        rate = self._per_head(flux, ends[0])
        speed = {"flux": self.declared(flux)} if rate is None else {"rate": self.declared(rate)}
        source, target = (None if end is None else self.declared(end) for end in ends)
        if target is None:
            return Death(self.declared(ends[0]), **speed)
        if is_infection:
            return Infection(source, target, **speed, name=f"{target} infections")
        return Birth(target, **speed) if source is None else Flow(source, target, **speed)
