"""The chance of a major outbreak, from the multitype branching process (Allen and van den Driessche 2013).

While few are infected, each acts alone: it moves on, leaves, or adds another, at the rates of the model's flows
linearised about the disease-free equilibrium.
"""

from typing import Any

import numpy as np

from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
from compartments.analysis.equilibria.stability import blocks_of, reachable, require_smooth
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, ModelError, listed
from compartments.structure.arguments import whole
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, System

_PURPOSE = "The probability of an outbreak"


def outbreak_probability(system: System, introduced: Any, at: Any = None) -> float:
    """The chance that the line of infection from those introduced never dies out."""
    counts = _counts(system.structure, introduced)
    field = RightHandSide(system, _PURPOSE)
    values = disease_free_equilibrium(system, at).values
    survival = _survival(*_events(field, field.state(list(values.values()), values)))
    with np.errstate(divide="ignore"):
        return float(0.0 - np.expm1(counts[counts > 0] @ np.log1p(-survival[counts > 0])))


def _counts(structure: Structure, introduced: Any) -> np.ndarray:
    counts = np.zeros(len(structure.infected))
    for key, count in introduced.items() if hasattr(introduced, "items") else [(introduced, 1)]:
        compartment = structure.find(key, Compartment, "compartment")
        if not compartment.infected:
            raise ModelError(
                f"{compartment} is not an infected compartment, so it starts no outbreak. "
                f"Introduce one of {listed(structure.infected) or 'those declared with infected=True'}."
            )
        counts[structure.infected.index(compartment)] += whole(count, f"The number introduced into {compartment}", 0)
    return counts


def _events(field: RightHandSide, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rates for one individual of each row's type: of moving to a type, of adding one of a type, and of leaving."""
    require_smooth(field, state)
    structure = field.system.structure
    slopes = field.slopes(state)[:, field.infected]
    rates, gross = np.zeros((2, len(structure.transfers), slopes.shape[1]))
    np.add.at(rates, field.terms.transfer, slopes)
    np.add.at(gross, field.terms.transfer, np.abs(slopes))
    kind = {compartment: i for i, compartment in enumerate(structure.infected)}
    moves, births = np.zeros((2, len(kind), len(kind)))
    leaving = np.zeros(len(kind))
    for row, actor in np.argwhere(np.abs(rates) > 1e-13 * gross):
        transfer, rate = structure.transfers[row], rates[row, actor]
        source, target = kind.get(transfer.source), kind.get(transfer.target)
        if rate < 0:  # a negative flux runs backwards
            source, target, rate = target, source, -rate
        if source is None:
            if target is not None:
                births[actor, target] += rate
        elif source != actor:
            raise AnalysisError(
                f"{_PURPOSE} is not defined: {transfer.flow.label} takes from {structure.infected[source]} even when "
                f"that is empty, at a rate set by {structure.infected[actor]}. Make it proportional to its source."
            )
        elif target is None:
            leaving[actor] += rate
        else:
            moves[actor, target] += rate
    return moves, births, leaving


def _survival(moves: np.ndarray, births: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """The largest p in [0, 1] with (moves·p)ᵢ + (1 - pᵢ)(births·p)ᵢ = (all moving and leaving)ᵢ·pᵢ."""
    passing = moves - np.diag(moves.sum(axis=1) + leaving)
    growth = passing + births
    growing = np.zeros(len(leaving), bool)
    for block in blocks_of(growth != 0):
        part = np.ix_(block, block)
        growing[block] = np.linalg.eigvals(growth[part]).real.max() > 1e-13 * np.abs(passing[part]).max()
    alive = reachable(growth != 0)[:, growing].any(axis=1)
    passing, births = (matrix[np.ix_(alive, alive)] for matrix in (passing, births))
    p = np.ones(alive.sum())
    # From above, Newton's method falls monotonically to this root (Hautphenne, Latouche and Remiche 2008).
    for _ in range(200):
        slope = passing + (1 - p)[:, None] * births - np.diag(births @ p)
        step = np.linalg.solve(slope, passing @ p + (1 - p) * (births @ p))
        p = p - step
        if (step <= 1e-14 * p).all():
            break
    survival = np.zeros(len(leaving))
    survival[alive] = np.clip(p, 0, 1)
    return survival
