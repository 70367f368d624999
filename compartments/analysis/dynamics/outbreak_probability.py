"""The chance of a major outbreak, from the multitype branching process (Allen and van den Driessche 2013).

While few are infected, each acts alone: it moves on, leaves, or adds another, at the rates of the model's flows
linearised about the disease-free equilibrium.
"""

from collections.abc import Mapping

import numpy as np

from compartments.algebra.digraph import adjacency, reachable, strong_components
from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
from compartments.analysis.equilibria.stability import require_smooth
from compartments.analysis.r0.next_generation import flux_slopes
from compartments.analysis.r0.perron import edges_of
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, ModelError, listed
from compartments.structure.argument_types import State
from compartments.structure.arguments import whole
from compartments.structure.features import Feature
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

Introduced = str | Compartment | Mapping[str, int] | Mapping[Compartment, int]
_PURPOSE = "The probability of an outbreak"
_ROUND_OFF = 1e-13  # as a share of the fastest rate


def outbreak_probability(system: System, introduced: Introduced, at: State | None = None) -> float:
    """The chance that the line of infection from those introduced never dies out."""
    counts = _introductions(system, introduced)
    system.require_support(_PURPOSE, Feature.PULSES)
    rhs = RightHandSide(system, _PURPOSE)
    values = disease_free_equilibrium(system, at).values
    state = rhs.state(list(values.values()), values)
    require_smooth(rhs, state)
    survival = _survival_probabilities(*_event_rates(system, state))
    # 1 - Π(1 - p)^n, in a form that keeps the digits of a small p.
    with np.errstate(divide="ignore"):
        return float(0.0 - np.expm1(counts[counts > 0] @ np.log1p(-survival[counts > 0])))


def _introductions(system: System, introduced: Introduced) -> np.ndarray:
    structure = system.structure
    counts = np.zeros(len(structure.infected))
    for key, count in introduced.items() if hasattr(introduced, "items") else [(introduced, 1)]:
        split = system.splits.get(str(key))
        entered = split.parts[0] if split is not None and split.kind == "stages" else key
        compartment = structure.find(entered, Compartment, "compartment")
        if not compartment.infected:
            raise ModelError(
                f"{compartment} is not an infected compartment, so it starts no outbreak. "
                f"Introduce one of {listed(structure.infected) or 'those declared with infected=True'}."
            )
        counts[structure.infected.index(compartment)] += whole(count, f"The number introduced into {compartment}", 0)
    return counts


def _event_rates(system: System, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rates for one individual of each row's type: of moving to a type, of adding one of a type, and of leaving."""
    structure = system.structure
    slopes = flux_slopes(structure, system.values, dict(zip(structure.compartments, state, strict=True)))
    events = [(transfer, cause, float(rate)) for transfer, by_cause in slopes for cause, rate in by_cause.items()]
    negligible = _ROUND_OFF * max((abs(rate) for *_, rate in events), default=0)
    position = {compartment: i for i, compartment in enumerate(structure.infected)}
    moves, births = np.zeros((2, len(position), len(position)))
    leaving = np.zeros(len(position))
    for transfer, cause, rate in events:
        # A negative flux runs backwards.
        source, target = (transfer.source, transfer.target) if rate >= 0 else (transfer.target, transfer.source)
        if source not in position:
            if target in position:
                births[position[cause], position[target]] += abs(rate)
        elif source == cause and target in position:
            moves[position[cause], position[target]] += abs(rate)
        elif source == cause:
            leaving[position[cause]] += abs(rate)
        elif abs(rate) > negligible:
            raise AnalysisError(
                f"{_PURPOSE} is not defined: {transfer.flow.label} takes from {source} even when "
                f"that is empty, at a rate set by {cause}. Make it proportional to its source."
            )
    return moves, births, leaving


def _survival_probabilities(moves: np.ndarray, births: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """The largest p in [0, 1] with (moves·p)ᵢ + (1 - pᵢ)(births·p)ᵢ = (all moving and leaving)ᵢ·pᵢ."""
    transitions = moves - np.diag(moves.sum(axis=1) + leaving)
    growth = transitions + births
    supercritical = np.zeros(len(leaving), bool)
    edges = edges_of(growth)
    for block in strong_components(range(len(growth)), edges):
        part = np.ix_(block, block)
        supercritical[block] = np.linalg.eigvals(growth[part]).real.max() > _ROUND_OFF * np.abs(transitions[part]).max()
    can_survive = reachable(np.flatnonzero(supercritical).tolist(), adjacency((b, a) for a, b in edges))
    transitions, births = (matrix[np.ix_(can_survive, can_survive)] for matrix in (transitions, births))
    p = np.ones(len(can_survive))
    # From above, Newton's method falls monotonically to this root (Hautphenne, Latouche and Remiche 2008).
    for _ in range(200):
        jacobian = transitions + (1 - p)[:, None] * births - np.diag(births @ p)
        step = np.linalg.solve(jacobian, transitions @ p + (1 - p) * (births @ p))
        p = p - step
        if (step <= 1e-14 * p).all():
            break
    survival = np.zeros(len(leaving))
    survival[can_survive] = np.clip(p, 0, 1)
    return survival
