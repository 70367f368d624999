"""The infected subsystem of a seasonal model with fixed stays, as ordinary linear equations with periodic rates.

Those in each stay become a Legendre series, as in `characteristic_roots`.
"""

import math

import numpy as np

from compartments.analysis.equilibria.characteristic_roots import ageing_matrix
from compartments.equations.evaluation import Evaluator
from compartments.errors import AnalysisError
from compartments.structure.symbols import Compartment

# The terms of a series: the fewest, how many more for each unit of its length times a rate, and the most.
_FEWEST_TERMS, _TERMS_PER_EXPONENT, _MOST_TERMS = 6, 1.5, 100
_HARMONICS = 3  # of the seasons, which a series must follow
_SHORTEST = 1e-7  # stay, as a share of the period: round-off in its quick ageing would swamp the rest


def with_stays(
    matrices: np.ndarray, members: list[Compartment], evaluate: Evaluator, period: float, fastest_growth: float
) -> np.ndarray:
    """A stack of F - V among `members`, with rows and columns for the series. `evaluate` is at the same times."""
    structure, size, matrices = evaluate.structure, len(members), matrices.copy()
    stays, counts = [], np.ones(size, int)
    for stay in (stay for stay in structure.stays if stay.source in members):
        source, target = members.index(stay.source), members.index(stay.target) if stay.target in members else None
        hazard = np.broadcast_to(evaluate(stay.hazard), len(matrices))
        length = float(np.max(evaluate(stay.length)))
        extent = length * (fastest_growth + hazard.max() + 2 * math.pi * _HARMONICS / period)
        counts[source] = _FEWEST_TERMS + int(_TERMS_PER_EXPONENT * extent)
        if length < _SHORTEST * period or counts[source] > _MOST_TERMS:
            raise AnalysisError(
                f"The stay of {stay.flow.label}, {length:g}, is too {'short' if extent < 1 else 'long'} beside the "
                "seasons for the periodic R0. Use .at_mean, or give rate= in place of after=."
            )
        steady_rate = evaluate(structure.transfers[stay.position].flux / stay.source)
        matrices[:, source, source] += steady_rate + hazard
        if target is not None:
            matrices[:, target, source] -= steady_rate
        stays.append((source, target, length, hazard))

    owners, firsts = np.repeat(np.arange(size), counts), np.cumsum(counts) - counts
    degrees = np.arange(len(owners)) - firsts[owners]
    entry = np.eye(size)[owners] * ((2 * degrees + 1) * (-1.0) ** degrees)[:, None]
    expanded = np.zeros((len(matrices), len(owners), len(owners)))
    expanded[:, :, firsts] = entry @ matrices
    for source, target, length, hazard in stays:
        own = np.flatnonzero(owners == source)
        expanded[:, own[:, None], own] += (2 * degrees[own, None] + 1) * ageing_matrix(len(own)) / length
        expanded[:, own, own] -= hazard[:, None]
        if target is not None:
            expanded[:, :, own] += entry[:, [target]] / length
    return expanded
