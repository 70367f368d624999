"""The uninfected part of a model in blocks, and what its closed populations amount to."""

from dataclasses import dataclass
from functools import cached_property

import sympy

from compartments.algebra.digraph import adjacency, reachable, strong_components, weak_components
from compartments.analysis.equilibria.borrowed_stocks import ConservationLaws
from compartments.analysis.equilibria.certificate import of_infected
from compartments.analysis.equilibria.occupancy import Occupancy, edges_of
from compartments.analysis.equilibria.uninfected_block import ConservedSum, UninfectedBlock
from compartments.structure.functions import Smoothness, function_classes
from compartments.structure.symbols import Compartment, Derived, Total
from compartments.structure.system import Structure, Transfer

_NOT_SMOOTH = function_classes(Smoothness.KINKED, Smoothness.JUMPING)


@dataclass(frozen=True)
class UninfectedSubsystem(Occupancy):
    """The uninfected part of a model: its `Occupancy`, divided into blocks, with the sums that they conserve."""

    may_run: bool = False  # whether a block with no isolated stable state is run from its initial values

    @cached_property
    def _dependencies(self) -> dict[int, list[Compartment]]:
        evaluate = self._trials.evaluator(self.present, self.present)
        needs = {id(transfer): list(evaluate.dual(transfer.flux)[1]) for transfer in self.transfers}
        for transfer in self.transfers:
            if id(transfer) in self._switching:  # what a switch depends on need not show in a slope
                read = self.structure.expand(transfer.flux).atoms(Compartment)
                needs[id(transfer)] = [c for c in self.present if c in read]
        return needs

    @cached_property
    def _switching(self) -> set[int]:
        """The identities of the transfers with a kink or a jump that depends on the state."""
        switches = {id(t): self.structure.expand(t.flux).atoms(*_NOT_SMOOTH) for t in self.transfers}
        return {key for key, found in switches.items() if any(switch.has(Compartment) for switch in found)}

    @cached_property
    def _groups(self) -> list[list[Compartment]]:
        return weak_components(self.present, edges_of(self.transfers))

    @cached_property
    def accumulators(self) -> list[Compartment]:
        """Classes such as the dead, which fill for ever from an open population and act on nothing."""
        acting = {c for needs in self._dependencies.values() for c in needs} | {t.source for t in self.transfers}
        born = {t.target for t in self.transfers if t.source is None}
        filling = {t.target for t in self.transfers}
        return [c for g in self._groups if born.intersection(g) for c in g if c in filling and c not in acting]

    @cached_property
    def blocks(self) -> list[UninfectedBlock]:
        """The blocks, each after those that it depends on."""
        groups = [kept for g in self._groups if (kept := tuple(c for c in g if c not in self.accumulators))]
        home: dict[Compartment | None, int] = {c: i for i, group in enumerate(groups) for c in group}
        moves: dict[int | None, list[Transfer]] = {}
        for transfer in self.transfers:
            moves.setdefault(home.get(transfer.source, home.get(transfer.target)), []).append(transfer)
        edges = {(home[c], i) for i in range(len(groups)) for t in moves.get(i, ()) for c in self._dependencies[id(t)]}
        blocks = []
        for part in strong_components(range(len(groups)), sorted(edges)):
            members = tuple(c for i in part for c in groups[i])
            transfers = tuple(t for i in part for t in moves.get(i, ()))
            linear = all(_degree(self.structure, t.flux, set(members), {}) <= 1 for t in transfers)
            smooth = not any(id(transfer) in self._switching for transfer in transfers)
            blocks.append(UninfectedBlock(members, tuple(groups[i] for i in part), transfers, (), linear, smooth))
        return blocks

    @cached_property
    def amounts(self) -> dict[Compartment, sympy.Expr]:
        """Each present compartment's initial value, with those whom infection took from it put back."""
        present, home = set(self.present), self.structure.population_of
        before = adjacency((b, a) for a, b in self._edges if b not in present or b in self.fixed)
        terms: dict[Compartment, list[sympy.Expr]] = {c: [c] for c in self.present}
        for c in self.structure.compartments:
            # Those whom at= places in an immune class come out of the susceptible ones.
            if c in present and not (c in self.fixed and c in self._static):
                continue
            origins = [o for o in reachable([c], before) if o in present and o not in self.fixed]
            origins = [o for o in origins if home[o] is home[c]] or (origins if c.infected else [])
            origins = [o for o in origins if self.initial[o] != 0] or origins[:1]
            for origin in origins:
                terms[origin].append((c - self.fixed.get(c, 0)) * origin / sympy.Add(*origins))
        return {c: sympy.Add(*parts) for c, parts in terms.items()}

    @cached_property
    def _static(self) -> set[Compartment]:
        """The uninfected compartments that nobody enters or leaves."""
        moving = {t.source for t in self.ongoing} | {t.target for t in self.transfers}
        return {c for c in self.structure.compartments if not c.infected and c not in moving}

    @cached_property
    def remainders(self) -> dict[Compartment, sympy.Expr]:
        """Where at= fixes every susceptible class of a closed population, the class that takes the rest."""
        rest = {}
        for family in self.families:
            held = [c for c in family if c in self.present]
            spare = [c for c in family if c in self._static and c not in held and c not in self.fixed]
            if held and spare and all(c in self.fixed and c in self._static for c in held):
                population = self.structure.population_of[spare[0]]
                members = [c for c in family if c in population.compartments]
                whole = population.total if len(members) == len(population.compartments) else sympy.Add(*members)
                amount = self.fixed.get(whole, whole) - sympy.Add(*(self.fixed[c] for c in held if c in members))
                if self.at_start(amount) > 0:
                    rest[max(spare, key=self.initial.__getitem__)] = amount
        return rest

    def conserved_sum(self, members: tuple[Compartment, ...]) -> ConservedSum:
        """The conserved sum that selects one point on a group's line of equilibria."""
        chosen = [c for c in members if c in self.fixed and (self.fixed[c] != 0 or len(members) == 1)]
        if chosen:
            return ConservedSum((chosen[0],), self.fixed[chosen[0]], self.fixed[chosen[0]])
        amount = sympy.Add(*(self.amounts[c] for c in members))
        law = self._law_of(members)
        if law is not None:
            amount = law
        populations = list(dict.fromkeys(self.structure.population_of[c] for c in members))
        formulas = self.structure.initial_formulas
        inside = set(members)
        others = [c for p in populations for c in self._occupied[p.name] if c not in inside]
        if len(members) == 1 and members[0] not in formulas and not self._is_sized(amount):
            return ConservedSum(members, amount, sympy.S.Zero, is_law=law is not None)
        if all(c in self.fixed for c in others):
            taken = sympy.Add(*(self.fixed[c] for c in others))
            formula = sympy.Add(*(p.total for p in populations)) - taken
            if any(p.total in self.fixed for p in populations):
                return ConservedSum(members, formula.xreplace(self.fixed), formula)
            if others:
                return ConservedSum(members, formula, formula)
        elif frozenset(members) in self._subtotals:
            formula = self._subtotals[frozenset(members)]
        else:
            formula = members[0] if len(members) == 1 else Total(f"{populations[0].total.name}_{members[0].name}")
        return ConservedSum(members, amount, self._in_parameters(amount) or formula, is_law=law is not None)

    def _law_of(self, members: tuple[Compartment, ...]) -> sympy.Expr | None:
        """The whole model's conserved sum for a group from which infection borrows, if it has one."""
        if self._borrowed_from.isdisjoint(members):
            return None
        law = self._laws.through(members)
        usable = law is not None and not law.free_symbols & self.fixed.keys() and self.at_start(law) >= 0
        return law if usable else None

    @cached_property
    def _borrowed_from(self) -> set[Compartment | None]:
        return {c for t in self._driven if not of_infected(t) for c in (t.source, t.target)}

    @cached_property
    def _laws(self) -> ConservationLaws:
        infected, present = list(self.structure.infected), set(self.present)
        after = [c for c in reachable(infected, adjacency(self._edges)) if c not in present]
        empty = [c for c in self.structure.compartments if c not in present]
        return ConservationLaws(self.structure, self.values, (infected, after, empty))

    @cached_property
    def assumed(self) -> list[Compartment]:
        """The classes whose level nothing decides: they grow for ever, or only count infection and never empty."""
        settled = {*self.present, *(t.source for t in self.ongoing), *(target for _, target in self._edges)}
        counters = [c for c in self.structure.compartments if not c.infected and c not in settled]
        in_laws = {c for b in self.blocks for g in b.groups if (law := self._law_of(g)) for c in law.free_symbols}
        counters = [c for c in counters if c not in in_laws and c not in self.never_introduced]
        return [*self.accumulators, *counters]

    @cached_property
    def _occupied(self) -> dict[str, list[Compartment]]:
        """By population, the compartments that are not plainly empty."""
        given = {*self.structure.initial_formulas, *self.fixed}
        return {
            p.name: [c for c in p if c in self.amounts and (c not in self._static or self.initial[c] or c in given)]
            for p in self.structure.populations
        }

    @cached_property
    def _subtotals(self) -> dict[frozenset[Compartment], Derived]:
        """The model's own names for sums of compartments, such as the size of an age group, by those present."""
        structure, found = self.structure, {}
        for name, formula in structure.derived.items():
            if formula.is_Add and all(term.is_Symbol for term in formula.args):
                terms = structure.expand(formula).args
                if all(isinstance(term, Compartment) for term in terms) and any(c.infected for c in terms):
                    found[frozenset(c for c in terms if c in self.amounts)] = name
        return found

    def _is_sized(self, amount: sympy.Expr) -> bool:
        """Whether an amount, or the total that at= may put in its place, is more than nothing."""
        totals = {self.structure.population_of[c].total for c in amount.atoms(Compartment)}
        return bool(self.at_start(amount) != 0 or totals & self.fixed.keys())

    def _in_parameters(self, amount: sympy.Expr) -> sympy.Expr | None:
        """An amount such as (N_0 - 1) + 1, if the initial values make it a formula in parameters alone."""
        formulas = self.structure.initial_formulas
        if not amount.free_symbols & formulas.keys():
            return None
        exact = {c: formulas.get(c, self.initial[c]) for c in amount.atoms(Compartment)}
        written = self.structure.expand(amount.xreplace({c: sympy.sympify(v) for c, v in exact.items()}))
        return None if written.is_number or written.as_coeff_Add()[0] else written


def _degree(structure: Structure, node: sympy.Basic, members: set[Compartment], seen: dict[sympy.Basic, int]) -> int:
    """0 if `node` is free of `members`, 1 if it is linear in them, and otherwise more."""
    if node not in seen:
        meaning = structure.derived.get(node, structure.totals.get(node)) if node.is_Symbol else None
        degrees = [_degree(structure, part, members, seen) for part in (node.args if meaning is None else [meaning])]
        if node.is_Add or meaning is not None:
            seen[node] = max(degrees)
        else:
            seen[node] = 1 if node in members else sum(degrees) * (1 if node.is_Mul else 2)
    return seen[node]
