"""Whom to protect, and how many of them, to bring a reproduction number to 1."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from compartments.analysis.r0.perron import perron_roots
from compartments.analysis.r0.solution import R0Solution
from compartments.errors import AnalysisError, listed, warn

_MOST_SETS = 2000  # of populations, that are tried


def herd_immunity(r0: R0Solution) -> float:
    """1 - 1/R0 where infection spreads directly, and 1 - 1/T for a type reproduction number."""
    value, matrices = r0.value, r0.linearisation.numerical
    if r0.target_names is None:
        home = r0.structure.population_of
        names = [home[c].name for c in matrices.entered]
        inside = {name: np.array(names) == name for name in names}
        if len(inside) > 1 and not all(matrices.K[0][np.ix_(mask, mask)].any() for mask in inside.values()):
            raise AnalysisError(
                f"Infection passes between {listed(inside)}, so 1 - 1/R0 is not the fraction to protect in any one "
                f'of them. Ask for model.type_reproduction_number("{names[0]}").herd_immunity.'
            )
    if matrices.births is not None and matrices.births.any() and value > 1:
        # Protection does not stop infected births, so they count as the same infection going on.
        if r0.is_periodic:
            raise AnalysisError("Herd immunity is not offered with both seasons and infected births. Use .at_mean.")
        horizontal = replace(matrices, F=matrices.F - matrices.births, V=matrices.V - matrices.births, births=None)
        value = float(horizontal.reproduction_number(r0.targets)[0])
    if not math.isfinite(value):
        raise AnalysisError(
            f"No fraction is enough: the infection persists without the new infections that {r0.label} counts. "
            "See .maintained_by, and aim at those populations as well."
        )
    return 1 - 1 / value if value > 1 else 0.0


def maintained_by(r0: R0Solution) -> tuple[tuple[str, ...], ...]:
    """The smallest sets of populations among which K's spectral radius is at least 1."""
    r0.dfe.require("Finding which populations maintain the infection", r0.missing)
    matrices, home = r0.linearisation.numerical, r0.structure.population_of
    names = [home[c].name for c in matrices.entered]
    populations = list(dict.fromkeys(names))
    periodic = r0.periodic_system()

    def sustains(group: Sequence[str]) -> bool:
        inside = np.isin(names, list(group))
        if not r0.is_periodic:
            return bool(perron_roots(matrices.K[:, inside][:, :, inside])[0] >= 1)
        return periodic.persists_in([c for c in home if home[c].name in group])

    found: list[tuple[str, ...]] = []
    for count in range(1, len(populations) + 1) if sustains(populations) else ():
        if math.comb(len(populations), count) > _MOST_SETS:
            warn(f"Sets of {count} or more of the {len(populations)} populations are too many to try.")
            break
        groups = (g for g in combinations(populations, count) if not any(set(f) <= set(g) for f in found))
        found += [group for group in groups if sustains(group)]
    return tuple(found)
