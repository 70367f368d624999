"""What a model is without infection: who is there, which flows go on, and what closed populations amount to."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from compartments.algebra.digraph import adjacency, reachable, strong_components, weak_components
from compartments.algebra.generic_values import generator
from compartments.analysis.equilibria.borrowed_stocks import ConservationLaws
from compartments.analysis.equilibria.certificate import of_infected
from compartments.analysis.equilibria.uninfected_block import ConservedSum, UninfectedBlock
from compartments.equations.evaluation import Evaluator, Values
from compartments.equations.numpy_backend import Numbers
from compartments.structure.functions import Smoothness, function_classes
from compartments.structure.symbols import Compartment, Derived, Total
from compartments.structure.system import Structure, Transfer

FixedLevels = dict[Compartment | Total, sympy.Expr]

_NOT_SMOOTH = function_classes(Smoothness.KINKED, Smoothness.JUMPING)
# Flows are tried at a few states of ordinary size, and at others of every size, for those that wait for a threshold.
_ORDINARY = 3
_SIZES = np.logspace(-9, 18, 28)
_TRIALS = _ORDINARY + len(_SIZES)


@dataclass(frozen=True)
class UninfectedSubsystem:
    """The uninfected part of a model. `fixed` is what the user's at= gives compartments and totals.

    If `general`, a flow counts even where these values switch it off, so that formulas keep its parameters.
    All that is found here is a proposal, from trials at arbitrary states. `certificate` has the last word.
    """

    structure: Structure
    values: Values
    fixed: FixedLevels
    general: bool = True
    everyone_lives: bool = False  # whether a population counts although it starts empty, as in symbolic work
    self_sustaining: bool = True  # whether classes that infection fills count if they can also fill themselves
    may_run: bool = False  # whether a block with no isolated stable state is run from its initial values
    restored_transfers: tuple[Transfer, ...] = ()  # those that the certificate has found to run
    restored_classes: frozenset[Compartment] = frozenset()  # and to be filled, or to invade

    @cached_property
    def at_start(self) -> Evaluator:
        """An evaluator in which each compartment has its initial value."""
        return Evaluator(self.structure, self.values, {})

    @cached_property
    def initial(self) -> dict[Compartment, float]:
        return {c: float(self.at_start(c)) for c in self.structure.compartments}

    @cached_property
    def _trial_values(self) -> Values:
        if not self.general:
            return self.values
        rng = generator()
        trial = {p.name: self.values[p.name] for p in self.structure.inputs}
        ends = {name: np.resize([v, v, rng.uniform(0.1, 0.4)], _TRIALS) for name, v in trial.items() if v in (0, 1)}
        return {**self.values, **ends}

    @cached_property
    def _trial_levels(self) -> dict[Compartment, np.ndarray]:
        rng, levels = generator(1), {}
        for c in self.structure.compartments:
            ordinary = rng.uniform(0.5, 1, _ORDINARY) * (1e-3, abs(self.initial[c]) + 1, 1e-3)
            levels[c] = np.concatenate([ordinary, _SIZES * 10 ** rng.uniform(-2, 2, len(_SIZES))])
        return levels

    def _trial(self, present: Iterable[Compartment], by: Iterable[Compartment] = ()) -> Evaluator:
        """An evaluator at arbitrary states in which only `present` hold anyone."""
        state: dict[sympy.Symbol, Numbers] = dict.fromkeys(self.structure.compartments, 0.0)
        state |= {c: self._trial_levels[c] for c in present}
        season = generator(2).uniform(0, 1e5, _TRIALS) if self.structure.schedules else None
        return Evaluator(self.structure, self._trial_values, state, by, season=season)

    def _fluxes(
        self, transfers: Iterable[Transfer], present: Iterable[Compartment]
    ) -> list[tuple[Transfer, np.ndarray]]:
        """Those of `transfers` that run while only `present` hold anyone, with their fluxes in the trials."""
        evaluate, found = self._trial(present), []
        for transfer in transfers:
            flux = np.broadcast_to(evaluate(transfer.flux), _TRIALS)
            ordinary, extreme = flux[:_ORDINARY], flux[_ORDINARY:]
            # An extreme state may overflow, or make round-off look like imported cases.
            flux = ordinary if of_infected(transfer) else np.concatenate([ordinary, extreme[np.isfinite(extreme)]])
            if flux.any() or any(transfer is restored for restored in self.restored_transfers):
                found.append((transfer, flux))
        return found

    def _running(self, transfers: Iterable[Transfer], present: Iterable[Compartment]) -> list[Transfer]:
        return [transfer for transfer, _ in self._fluxes(transfers, present)]

    def _movements(
        self, transfers: Iterable[Transfer], present: Iterable[Compartment]
    ) -> list[tuple[Compartment | None, Compartment | None]]:
        """Where from and where to those transfers carry anyone. A negative flux runs backwards."""
        fluxes = self._fluxes(transfers, present)
        forwards = [(t.source, t.target) for t, flux in fluxes if not (flux <= 0).all()]
        return forwards + [(t.target, t.source) for t, flux in fluxes if (flux < 0).any()]

    @cached_property
    def ongoing(self) -> list[Transfer]:
        """The transfers that need nobody to be infected."""
        return self._running(self.structure.transfers, (c for c in self.structure.compartments if not c.infected))

    @cached_property
    def _edges(self) -> list[tuple[Compartment, Compartment]]:
        return _edges_of(self.structure.transfers)

    @cached_property
    def families(self) -> list[list[Compartment]]:
        """The compartments that any flows join."""
        return weak_components(self.structure.compartments, self._edges)

    @cached_property
    def _driven(self) -> list[Transfer]:
        """The transfers that only infection drives."""
        ongoing = {id(transfer) for transfer in self.ongoing}
        return [transfer for transfer in self.structure.transfers if id(transfer) not in ongoing]

    @cached_property
    def present(self) -> list[Compartment]:
        """The compartments that may hold anyone. A class that only infection fills is not among them."""
        present = self._filled_from(self._seeds() | self.restored_classes)
        if self.self_sustaining:
            others = {c for c in self.structure.compartments if not c.infected} - present
            present = self._filled_from(present | self._sustained(others, present))
        present -= set(self.never_introduced) - self.restored_classes
        return [c for c in self.structure.compartments if c in present]

    @cached_property
    def never_introduced(self) -> list[Compartment]:
        """The classes that would sustain themselves, but start empty and are filled by nothing, not even infection."""
        if self.everyone_lives:
            return []
        if self.general:
            return replace(self, general=False).never_introduced
        structure, home = self.structure, self.structure.population_of
        given = {c for c in structure.compartments if self.fixed.get(c, 0) != 0 or home[c].total in self.fixed}
        occupied = given | {c for c in structure.compartments if self.initial[c] != 0}
        healthy = {c for c in structure.compartments if not c.infected}
        if not self._sustained(healthy - occupied, self._filled_from(healthy & occupied)):
            return []
        # Infection may be introduced wherever there is someone to infect, and the infected were once susceptible.
        infections = _edges_of(t for t in structure.transfers if t.is_infection)
        occupied |= {source for source, target in infections if target in occupied}
        while True:
            filled = {target for _, target in self._movements(structure.transfers, occupied) if target is not None}
            filled |= {target for source, target in infections if source in occupied}
            if filled <= occupied:
                break
            occupied |= filled
        absent = self._sustained(healthy - occupied, healthy & occupied)
        return [c for c in structure.compartments if c in absent]

    def _sustained(self, candidates: set[Compartment], present: set[Compartment]) -> set[Compartment]:
        """The greatest set of `candidates` that, once they hold anyone, draw in more from outside it."""
        candidates = candidates - present
        while candidates:
            touching = [t for t in self.ongoing if t.source in candidates or t.target in candidates]
            moves = [(a, b) for a, b in self._movements(touching, present | candidates) if b in candidates]
            drawing = [target for source, target in moves if source not in candidates]
            sustained = {c for c in reachable(drawing, adjacency(moves)) if c is not None}
            if sustained == candidates:
                break
            candidates = sustained
        return candidates

    def _seeds(self) -> set[Compartment]:
        """The classes that are there although no flow may fill them."""
        structure = self.structure
        counters = [t.target for t in self._driven if t.source is None and t.target is not None]
        after_infection = set(reachable([*structure.infected, *counters], adjacency(self._edges)))
        seeds = {c for c in structure.compartments if c not in after_infection or self.fixed.get(c, 0) != 0}
        infections: dict[Compartment | None, list[Transfer]] = {}
        for transfer in structure.transfers:
            if transfer.is_infection:
                infections.setdefault(transfer.source, []).append(transfer)
        everyone = self._trial(structure.compartments)

        def risk(c: Compartment) -> float:
            return float(np.mean((sum(everyone(t.flux) for t in infections[c]) / everyone(c))[:_ORDINARY]))

        present = self._filled_from(seeds)
        left_out = {c for c in after_infection - present if not c.infected}
        touching = [t for t in self._driven if not t.is_infection and left_out & {t.source, t.target}]
        borrowed = {source for source, _ in self._movements(touching, structure.compartments)}
        for family in self.families:
            # Recovery also fills the susceptible class of an SIS model. It differs from a partly immune class
            # in that none is more susceptible.
            exposed = [c for c in family if c in infections and not c.infected]
            recovered = [c for c in exposed if c not in present]
            started = [c for c in recovered if self.initial[c] != 0]
            if len(recovered) == len(exposed):
                seeds.update(started or sorted(recovered, key=risk)[-1:])
            elif started:
                greatest = max(risk(c) for c in exposed if c in present)
                seeds.update(c for c in started if risk(c) > greatest * (1 + 1e-9))
            if not exposed:
                seeds.update(c for c in family if self.initial[c] != 0 and not c.infected and c not in counters)
            # A stock that infection takes from as well as adds to, such as free beds, is more than a counter.
            if not exposed and borrowed.intersection(c for c in family if not c.infected):
                seeds.update(c for c in family if not c.infected and (c in borrowed or self.initial[c] != 0))
        for population in structure.populations:
            if not any(c.infected or c in infections for c in population):
                seeds.update(c for c in population if c in borrowed)
        return seeds | present

    def _filled_from(self, seeds: set[Compartment]) -> set[Compartment]:
        """`seeds`, and all that they fill without infection."""
        present = set(seeds)
        while True:
            bordering = [t for t in self.ongoing if {t.source, t.target} - present - {None}]
            filled = {c for _, c in self._movements(bordering, present) if c is not None and not c.infected}
            if filled <= present:
                return present
            present |= filled

    @cached_property
    def transfers(self) -> list[Transfer]:
        """The transfers that go on at the disease-free state."""
        return self._running(self.ongoing, self.present)

    @cached_property
    def _dependencies(self) -> dict[int, list[Compartment]]:
        evaluate = self._trial(self.present, self.present)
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
        return weak_components(self.present, _edges_of(self.transfers))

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


def _edges_of(transfers: Iterable[Transfer]) -> list[tuple[Compartment, Compartment]]:
    return [(t.source, t.target) for t in transfers if t.source is not None and t.target is not None]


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
