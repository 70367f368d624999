"""Who is there without infection, and which flows go on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from compartments.algebra.digraph import adjacency, reachable, weak_components
from compartments.analysis.equilibria.flux_trials import ORDINARY, FluxTrials
from compartments.equations.evaluation import Evaluator, Values
from compartments.structure.symbols import Compartment, Total
from compartments.structure.system import Structure, Transfer

FixedLevels = dict[Compartment | Total, sympy.Expr]


@dataclass(frozen=True)
class Occupancy:
    """The classes and transfers left without infection. `fixed` is what the user's at= gives compartments and totals.

    If `general`, a flow counts even where these values switch it off, so that formulas keep its parameters.
    All that is found here is a proposal, from trials at arbitrary states. `certificate` has the last word.
    """

    structure: Structure
    values: Values
    fixed: FixedLevels
    general: bool = True
    everyone_lives: bool = False  # whether a population counts although it starts empty, as in symbolic work
    self_sustaining: bool = True  # whether classes that infection fills count if they can also fill themselves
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
    def _trials(self) -> FluxTrials:
        return FluxTrials(self.structure, self.values, self.initial, self.general, self.restored_transfers)

    @cached_property
    def ongoing(self) -> list[Transfer]:
        """The transfers that need nobody to be infected."""
        return self._trials.running(
            self.structure.transfers, (c for c in self.structure.compartments if not c.infected)
        )

    @cached_property
    def _edges(self) -> list[tuple[Compartment, Compartment]]:
        return edges_of(self.structure.transfers)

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
        infections = edges_of(t for t in structure.transfers if t.is_infection)
        occupied |= {source for source, target in infections if target in occupied}
        while True:
            filled = {
                target for _, target in self._trials.movements(structure.transfers, occupied) if target is not None
            }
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
            moves = [(a, b) for a, b in self._trials.movements(touching, present | candidates) if b in candidates]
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
        everyone = self._trials.evaluator(structure.compartments)

        def risk(c: Compartment) -> float:
            return float(np.mean((sum(everyone(t.flux) for t in infections[c]) / everyone(c))[:ORDINARY]))

        present = self._filled_from(seeds)
        left_out = {c for c in after_infection - present if not c.infected}
        touching = [t for t in self._driven if not t.is_infection and left_out & {t.source, t.target}]
        borrowed = {source for source, _ in self._trials.movements(touching, structure.compartments)}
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
            filled = {c for _, c in self._trials.movements(bordering, present) if c is not None and not c.infected}
            if filled <= present:
                return present
            present |= filled

    @cached_property
    def transfers(self) -> list[Transfer]:
        """The transfers that go on at the disease-free state."""
        return self._trials.running(self.ongoing, self.present)


def edges_of(transfers: Iterable[Transfer]) -> list[tuple[Compartment, Compartment]]:
    """The source and the target of each transfer that has both."""
    return [(t.source, t.target) for t in transfers if t.source is not None and t.target is not None]
