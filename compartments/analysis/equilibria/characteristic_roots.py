"""The rightmost roots of the characteristic equation, at a steady state of a model with fixed stays.

Those in a stay have a density by the time since they entered, which is written as a Legendre series. That turns the
delay equations into ordinary ones whose eigenvalues tend to the roots faster than any power of the series' length
(Ito and Teglas 1987, SIAM Journal on Control and Optimization 25(6); Breda, Maset and Vermiglio 2015, Stability of
Linear Delay Differential Equations). As the compartment is the density's integral, no false root comes in.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartments.equations.evaluation import Evaluator
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError
from compartments.structure.system import FixedStay

# A series of n terms gives the roots λ with |λ + hazard|·length below _REACH·n, to about ten digits.
_REACH, _FEWEST_TERMS, _MOST_TERMS = 0.75, 16, 400
_NO_SURVIVORS = 30  # exp(-30) is nothing
_LEAST_GAIN = 0.8  # round the delayed loops, at a frequency at which they could make a mode grow. 1 would be exact.
_FREQUENCIES_PER_DECADE = 8


@dataclass(frozen=True)
class _Stay:
    """A fixed stay at the steady state."""

    declared: FixedStay
    source: int
    target: int
    length: float
    hazard: float
    inflow: float
    entering: np.ndarray  # for each term of the fluxes, 1 if it enters the compartment and is no stay's
    leaving: np.ndarray  # the same if it leaves


class DelayedSystem:
    """The equations near a steady state, as mass·dy/dt = f(y). A stay's compartment gives way to its series in y."""

    def __init__(self, rhs: RightHandSide, state: np.ndarray) -> None:
        self.rhs, self.state = rhs, state
        structure, terms = rhs.system.structure, rhs.terms
        is_ordinary = ~np.isin(terms.transfer, [stay.position for stay in structure.stays])
        self._stoichiometry = terms.stoichiometry * is_ordinary
        self._fluxes, self._slopes = rhs.fluxes(state), rhs.flux_jacobian(state)
        evaluate = Evaluator(structure, rhs.system.values, dict(zip(structure.compartments, state, strict=True)))
        self._stays = []
        for declared in structure.stays:
            source, target = structure.index[declared.source], structure.index[declared.target]
            length, hazard = float(evaluate(declared.length)), float(evaluate(declared.hazard))
            inflow = terms.into[source] @ self._fluxes
            ends = terms.into[source] * is_ordinary, terms.out_of[source] * is_ordinary
            self._stays.append(_Stay(declared, source, target, length, hazard, inflow, *ends))
        gross = (terms.into + terms.out_of) * is_ordinary @ np.abs(self._slopes)
        longest = max(stay.length for stay in self._stays)
        self.fastest_rate = float(np.abs(np.linalg.eigvals(gross)).max()) or 1 / (longest or 1)

        frequency = self._highest_frequency(longest)
        counts = np.ones(rhs.size, int)
        for stay in self._stays:
            counts[stay.source] = _terms_needed(stay, frequency)
        self.owners = np.repeat(np.arange(rhs.size), counts)  # the compartment of each entry of y
        # A series is in individuals per this time, so that its entries are neither huge nor tiny.
        self._units = [max(stay.length, 1 / self.fastest_rate) for stay in self._stays]
        self.mass = np.ones(len(self.owners))
        for stay, unit in zip(self._stays, self._units, strict=True):
            self.mass[self.owners == stay.source] = stay.length / unit / (2 * np.arange(int(counts[stay.source])) + 1)
        firsts = np.cumsum(counts) - counts
        self._levels = np.zeros((rhs.size, len(self.owners)))  # from y to the compartments
        self._levels[np.arange(rhs.size), firsts] = self.mass[firsts]
        # From a flow into a compartment to the rates of y. It enters a stay at the start, where P_k is (-1)^k.
        self._entry = (
            np.eye(rhs.size)[self.owners] * (-1.0) ** (np.arange(len(self.owners)) - firsts[self.owners])[:, None]
        )

    def _hazard_slopes(self, stay: _Stay) -> np.ndarray:
        """The hazard's derivative by each compartment, times the number in the stay."""
        slopes = stay.leaving @ self._slopes
        slopes[stay.source] -= stay.hazard
        return slopes

    def _highest_frequency(self, longest: float) -> float:
        """A frequency above which no mode can grow, since the gain round the delayed loops is below 1."""
        top = 100 * self.fastest_rate
        if top * longest < 1:
            return 0.0
        matrix, stays = self._stoichiometry @ self._slopes, self._stays
        resonances = np.linalg.eigvals(matrix).imag
        grid = np.geomspace(1 / longest, top, 2 + int(_FREQUENCIES_PER_DECADE * math.log10(top * longest)))
        frequencies = np.append(grid, resonances[resonances > 1 / longest] * (1 + 1e-9))[:, None, None]
        identity = np.eye(len(matrix))
        moved = np.transpose([identity[stay.target] - identity[stay.source] for stay in stays])
        responses = np.linalg.solve(1j * frequencies * identity - matrix, moved[None])
        onward = np.array([[other.target == stay.source for other in stays] for stay in stays])
        inflows = np.array([stay.entering @ self._slopes for stay in stays]) @ responses + onward
        hazards = np.array([self._hazard_slopes(s) * s.inflow / (self.state[s.source] or 1) for s in stays]) @ responses
        survival = np.exp([[-stay.hazard * stay.length] for stay in stays])
        gains = np.abs(np.linalg.eigvals(survival * (np.abs(inflows) + 2 * np.abs(hazards) / frequencies))).max(axis=1)
        return float(frequencies[gains > _LEAST_GAIN].max(initial=0)) * 10 ** (1 / _FREQUENCIES_PER_DECADE)

    def _profile(self, stay: _Stay) -> np.ndarray:
        """The mean of each Legendre polynomial over those in a stay at the steady state."""
        count = np.count_nonzero(self.owners == stay.source)
        points, weights = np.polynomial.legendre.leggauss(count)
        exposure = stay.hazard * stay.length * (points + 1) / 2
        density = weights * np.exp(exposure.min() - exposure)
        return density @ np.polynomial.legendre.legvander(points, count - 1) / density.sum()

    def _through_fluxes(self, changes: np.ndarray) -> np.ndarray:
        """The rates of y that these changes in the terms give, without the flows that cut a stay short."""
        by_compartment = self._stoichiometry @ changes
        for stay in self._stays:
            by_compartment[stay.source] = stay.entering @ changes
        return self._entry @ by_compartment

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivative of f."""
        matrix = self._through_fluxes(self._slopes @ self._levels)
        for stay, unit in zip(self._stays, self._units, strict=True):
            own = np.flatnonzero(self.owners == stay.source)
            matrix[np.ix_(own, own)] += ageing_matrix(len(own)) / unit - stay.hazard * np.diag(self.mass[own])
            matrix[:, own] += self._entry[:, [stay.target]] / unit
            matrix[own] -= np.outer(self._profile(stay), self._hazard_slopes(stay) @ self._levels)
        return matrix

    def derivative(self, direction: np.ndarray, order: int) -> np.ndarray:
        """The second or a higher derivative of f along a direction."""
        along = self._levels @ direction
        changes = [self.rhs.flux_derivatives(self.state, along, k) for k in range(1, order + 1)]
        rates = self._through_fluxes(changes[-1])
        for stay in self._stays:
            if occupants := self.state[stay.source]:
                hazards = [stay.hazard]  # and its derivatives, by Leibniz's rule for hazard·occupants
                for k, change in enumerate(changes, 1):
                    hazards.append((stay.leaving @ change - k * hazards[-1] * along[stay.source]) / occupants)
                own = self.owners == stay.source
                rates[own] -= hazards[-1] * occupants * self._profile(stay)
                rates[own] -= order * hazards[-2] * (self.mass * direction)[own]
        return rates

    def has_stay(self, block: np.ndarray) -> bool:
        """Whether any of these compartments has a fixed stay."""
        return any(stay.source in block for stay in self._stays)

    def roots(self, block: np.ndarray) -> np.ndarray:
        """The roots that belong to an irreducible block of compartments: all that are unstable, and some more."""
        from scipy.linalg import eigvals, matrix_balance

        kept = np.isin(self.owners, block)
        matrix = matrix_balance(self.jacobian[np.ix_(kept, kept)], permute=False)[0]
        with np.errstate(all="ignore"):  # a stay of no length has no mass, and so gives infinite roots
            roots = eigvals(matrix, np.diag(self.mass[kept]))
        roots = roots[np.abs(roots) < 1e8 * self.fastest_rate]
        for stay in (stay for stay in self._stays if stay.source in block):
            exponents, terms = (roots + stay.hazard) * stay.length, np.count_nonzero(self.owners == stay.source)
            roots = roots[(np.abs(exponents) < _REACH * terms) | (exponents.real > _NO_SURVIVORS) | (roots.real > 0)]
        upper = roots[roots.imag > 0]  # so that pairs are exactly conjugate
        return np.concatenate([roots[roots.imag == 0], upper, upper.conj()])


def ageing_matrix(terms: int) -> np.ndarray:
    """What growing older, and leaving at the end, do to the moments of a Legendre series: Galerkin's weak form."""
    gaps = np.subtract.outer(np.arange(terms), np.arange(terms))
    return np.where((gaps > 0) & (gaps % 2 == 1), 1.0, -1.0)


def _terms_needed(stay: _Stay, frequency: float) -> int:
    extent = math.hypot(min(abs(stay.hazard) * stay.length, 2 * _NO_SURVIVORS), frequency * stay.length)
    if (terms := _FEWEST_TERMS + int(extent / _REACH)) > _MOST_TERMS:
        raise AnalysisError(
            f"The stay of {stay.declared.flow.label} is so long beside the model's quickest oscillations that too many "
            "roots of the characteristic equation could be unstable. Simulate from a state nearby instead."
        )
    return terms
