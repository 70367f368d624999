"""Conserved sums of the whole model that no chain of flows shows, such as free beds plus patients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from compartments.algebra.generic_values import uniform
from compartments.equations.conservation_laws import is_conserved
from compartments.equations.evaluation import Evaluator, Values
from compartments.equations.numpy_backend import Numbers
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure

_SPARE_STATES = 8  # beyond one for each weight, so that a law cannot fit by chance
_DIGITS = 13  # of a weight


@dataclass(frozen=True)
class ConservationLaws:
    """Finds what a group of uninfected classes amounts to once the classes that empty have given back what they hold.

    `choices` are the sets of those classes to try, in order.
    """

    structure: Structure
    values: Values
    choices: tuple[Sequence[Compartment], ...]

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The net and gross rates of change, as compartments by arbitrary states."""
        compartments = self.structure.compartments
        count = max(map(len, self.choices)) + _SPARE_STATES
        net, gross = _rates(self.structure, self.values, uniform(0.1, 1, (len(compartments), count)))
        stacked = [np.array([np.broadcast_to(rates[c], count) for c in compartments]) for rates in (net, gross)]
        return stacked[0], stacked[1]

    @cached_property
    def _regressions(self) -> list[tuple[list[int], np.ndarray]]:
        """For each choice, its positions, and the matrix that gives the best weights for a rate of change."""
        net, gross = self._samples
        place = {c: i for i, c in enumerate(self.structure.compartments)}
        scales = np.where(gross.any(axis=1), gross.max(axis=1), 1.0)
        positions = [[place[c] for c in choice] for choice in self.choices]
        return [(at, np.linalg.pinv(net[at] / scales[at, None], 1e-12) / scales[at]) for at in positions]

    def through(self, members: Sequence[Compartment]) -> sympy.Expr | None:
        """The sum of `members` and of multiples of the classes that empty, if there is one that stands still."""
        net, gross = self._samples
        if not np.isfinite(gross).all():
            return None
        compartments = self.structure.compartments
        own = np.array([c in members for c in compartments], float)
        for positions, regression in self._regressions:
            weights = own.copy()
            weights[positions] = -(own @ net) @ regression
            weights[(abs(weights) * gross.max(axis=1) < 1e-9 * (own @ gross).max()) & (own == 0)] = 0
            weights = np.where(
                abs(weights - weights.round()) < 1e-7 * np.minimum(abs(weights), 1), weights.round(), weights
            )
            if is_conserved(weights, net, gross):
                exact = [sympy.Rational(f"{weight:.{_DIGITS}g}") for weight in weights]
                return sympy.Add(*(weight * c for weight, c in zip(exact, compartments, strict=True)))
        return None


def law_holds(structure: Structure, values: Values, law: sympy.Expr, members: Sequence[Compartment]) -> Numbers:
    """Whether a law through `members` still gives their amount, for each row of values."""
    net, gross = _rates(structure, values, uniform(0.1, 1, len(structure.compartments)))
    initial = Evaluator(structure, values, {})
    weights = {c: float(weight) for c, weight in law.as_coefficients_dict().items()}
    drift = sum(weight * net[c] for c, weight in weights.items())
    on_loan = sum(abs(initial(c)) for c in weights if c not in members)
    return (abs(drift) <= 1e-10 * sum(abs(weight) * gross[c] for c, weight in weights.items())) | (on_loan == 0)


def _rates(
    structure: Structure, values: Values, shares: np.ndarray
) -> tuple[dict[Compartment | None, Numbers], dict[Compartment | None, Numbers]]:
    """Each compartment's rate of change, net and gross, where each holds a share of its population's initial size."""
    initial = Evaluator(structure, values, {})
    sizes = [initial(structure.population_of[c].total) for c in structure.compartments]
    state = {
        c: share * np.where(size > 0, size, 1.0)
        for c, share, size in zip(structure.compartments, shares, sizes, strict=True)
    }
    evaluate = Evaluator(structure, values, state)
    net: dict[Compartment | None, Numbers] = dict.fromkeys([*structure.compartments, None], 0.0)
    gross = dict(net)
    for transfer in structure.transfers:
        flux = evaluate(transfer.flux)
        for end, sign in ((transfer.source, -1), (transfer.target, 1)):
            net[end], gross[end] = net[end] + sign * flux, gross[end] + abs(flux)
    return net, gross
