"""The check of a proposed disease-free state against the whole model, with every flow and every compartment.

The search that proposes a state has shown that it is stable among the classes that it solved for. The certificate
adds that nothing else moves, that no empty class could invade, and that no assumed level is in F or V.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from compartments.analysis.equilibria.stability import without_round_off
from compartments.equations.evaluation import Evaluator, Slopes, Values, combined, rows_of
from compartments.equations.numpy_backend import Numbers
from compartments.equations.stacks import eigenvalues
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, Transfer

Levels = Mapping[Compartment, Numbers]

_NUDGE = 1e-6  # a relative change in the state, which shows how large the terms are that cancel within a flux
_BALANCED = 1e-7  # the net rate of an occupied class, as a part of those terms
_ROUND_OFF = 1e-13  # the same, for an empty class
_UNCHANGED = 1e-9  # relative change in an entry of F or V
_STEEPEST = 1e100  # stands for an infinite slope
_FOR_EVER = 1e12  # the factor by which a class that grows for ever is tried


@dataclass(frozen=True)
class Certificate:
    """What a proposed state claims. Values and levels may be arrays, with a row for each set of values."""

    structure: Structure
    unsteady: frozenset[Compartment]  # held by at= against the flows
    empty: tuple[Compartment, ...]  # uninfected, and claimed to stay empty even if a few were let in
    assumed: tuple[Compartment, ...]  # at a level that nothing decides
    growing: frozenset[Compartment]  # for ever, while acting on no other uninfected class

    def holds(self, values: Values, levels: Levels, rows: int) -> np.ndarray:
        """Whether each row passes every check."""
        faults = np.zeros(rows, bool) | self.depends_on(self.assumed, values, levels)
        for unbalanced in self.unbalanced(values, levels).values():
            faults |= unbalanced
        if (suspect := np.flatnonzero(~faults & self._may_invade(values, levels))).size:
            faults[suspect] = self._invasion(rows_of(values, suspect), rows_of(levels, suspect), len(suspect))[0]
        return ~faults

    def unbalanced(self, values: Values, levels: Levels) -> dict[Compartment, Numbers]:
        """For each compartment that should be at rest, whether its flows fail to balance."""
        above = self._unbalanced(values, levels, _NUDGE)
        if not any(map(np.any, above.values())):
            return above
        below = self._unbalanced(values, levels, -_NUDGE)  # beside a kink, only one side shows the terms
        return {c: above[c] & below[c] for c in above}

    @np.errstate(all="ignore")
    def _unbalanced(self, values: Values, levels: Levels, nudge: float) -> dict[Compartment, Numbers]:
        structure = self.structure
        evaluate = Evaluator(structure, values, levels)
        nudged = {c: level * (1 + nudge * (1 + i / len(levels))) for i, (c, level) in enumerate(levels.items())}
        for population in structure.populations:
            few = _NUDGE * evaluate(population.total)
            nudged |= {c: few for c in population if c.infected}
        beside = Evaluator(structure, values, nudged)
        net: dict[Compartment | None, Numbers] = {}
        terms: dict[Compartment | None, Numbers] = {}
        for transfer in structure.transfers:
            flux = evaluate(transfer.flux)
            if flux.any():
                flux = np.where(np.isnan(flux), 0, flux)  # as 0·log(0) is
                size = abs(flux) + np.nan_to_num(abs(beside(transfer.flux) - flux), posinf=0) / _NUDGE
                for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                    net[end], terms[end] = net.get(end, 0) + sign * flux, terms.get(end, 0) + size
        resting = [c for c in structure.compartments if c in net and c not in self.unsteady and c not in self.growing]
        return {c: ~(abs(net[c]) <= np.where(levels[c] > 0, _BALANCED, _ROUND_OFF) * terms[c]) for c in resting}

    def _slopes(self, values: Values, levels: Levels) -> list[tuple[Transfer, Slopes]]:
        """The transfers among the uninfected that touch an empty class, with their slopes in the empty classes."""
        evaluate, empty = Evaluator(self.structure, values, levels, self.empty), set(self.empty)
        touching = [t for t in self.structure.transfers if empty & {t.source, t.target} and not of_infected(t)]
        return [(transfer, evaluate.dual(transfer.flux)[1]) for transfer in touching]

    @np.errstate(all="ignore")
    def _may_invade(self, values: Values, levels: Levels) -> Numbers:
        """Whether any empty class would add to their total. If none would, they cannot grow."""
        empty, possible = set(self.empty), np.False_
        slopes = self._slopes(values, levels)
        for gain in combined((float((t.target in empty) - (t.source in empty)), s) for t, s in slopes).values():
            possible = possible | (gain > 0)
        return possible

    @np.errstate(all="ignore")
    def _invasion(self, values: Values, levels: Levels, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """For each row, whether the empty classes would grow from a few, and their Jacobian."""
        place: dict[Compartment | None, int] = {c: i for i, c in enumerate(self.empty)}
        jacobian, fastest = np.zeros((rows, len(place), len(place))), np.zeros(rows)
        for transfer, slopes in self._slopes(values, levels):
            for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                for c, slope in slopes.items() if end in place else ():
                    slope = np.clip(np.nan_to_num(slope), -_STEEPEST, _STEEPEST)
                    jacobian[:, place[end], place[c]] += sign * slope
                    fastest = np.maximum(fastest, abs(slope)) if end == c else fastest
        return without_round_off(eigenvalues(jacobian), fastest).real.max(axis=1) > 0, jacobian

    def invasion_routes(self, values: Values, levels: Levels) -> list[Transfer]:
        """At one set of values, the transfers by which empty classes would grow from a few. Mostly there are none."""
        if not self._may_invade(values, levels):
            return []
        [grows], [jacobian] = self._invasion(values, levels, 1)
        if not grows:
            return []
        roots, vectors = np.linalg.eig(jacobian)
        growing = [c for c, part in zip(self.empty, vectors[:, roots.real.argmax()], strict=True) if part != 0]
        return [transfer for transfer, slopes in self._slopes(values, levels) if any(map(slopes.get, growing))]

    @np.errstate(all="ignore")
    def depends_on(self, classes: Collection[Compartment], values: Values, levels: Levels) -> Numbers:
        """Whether F or V would differ if these classes grew on, or else stood at their initial values."""
        structure = self.structure
        differs: Numbers = np.False_
        initial = Evaluator(structure, values, {})
        moved = {c: _FOR_EVER * (levels[c] + 1) if c in self.growing else initial(c) for c in classes}
        if not any(np.any(level != levels[c]) for c, level in moved.items()):
            return differs
        here, there = (Evaluator(structure, values, at, structure.infected) for at in (levels, {**levels, **moved}))
        for transfer in filter(of_infected, structure.transfers):
            before, after = here.dual(transfer.flux)[1], there.dual(transfer.flux)[1]
            for c in before.keys() | after.keys():
                differs = differs | ~np.isclose(before.get(c, 0), after.get(c, 0), _UNCHANGED, 0, equal_nan=True)
        return differs


def of_infected(transfer: Transfer) -> bool:
    """Whether a transfer starts or ends in an infected compartment."""
    return any(end is not None and end.infected for end in (transfer.source, transfer.target))
