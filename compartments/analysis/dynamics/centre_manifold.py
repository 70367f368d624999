"""The coefficients of Castillo-Chavez and Song (2004, theorem 4.1) at R0 = 1."""

from collections.abc import Callable

import numpy as np

from compartments.analysis.equilibria.characteristic_roots import DelayedSystem
from compartments.equations.finite_differences import finite_differences
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError

_NEGLIGIBLE = 1e-9  # a sum this small beside its terms counts as 0


def bifurcation_coefficients(
    at: Callable[[float], tuple[RightHandSide, np.ndarray]], threshold: float, step: float, bounds: tuple[float, float]
) -> tuple[float, float]:
    """a and b, where `at` gives the equations and their disease-free state for a value of the parameter.

    On the centre manifold the number infected, u, follows du/dt = a·u²/2 + b·(parameter - threshold)·u.
    """
    rhs, state = at(threshold)
    left, right = _null_vectors(rhs, state)

    def growth_rates(points: np.ndarray) -> np.ndarray:
        return np.array([left @ other.jacobian(dfe)[0] @ right for other, dfe in map(at, points[:, 0])])

    def slope(rates: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(finite_differences(rates, np.array([threshold]), np.array([step]), bounds=[bounds])[0])

    a, b = _coefficient_a(rhs, state, left, right), slope(growth_rates)
    if not rhs.system.structure.stays:
        return a, b
    # Steady states fix a/b. Fixed stays change only the pace, and b is the slope of the root that passes 0.
    paced = slope(lambda points: np.array([_root_nearest_zero(*at(value)) for value in points[:, 0]]))
    return a * paced / b, paced


def _root_nearest_zero(rhs: RightHandSide, state: np.ndarray) -> float:
    roots = DelayedSystem(rhs, state).roots(np.flatnonzero(rhs.infected & rhs.active))
    return float(roots[np.abs(roots).argmin()].real)


def _null_vectors(rhs: RightHandSide, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian's left and right null vectors v and w.

    They have v·w = 1 and the infected part of w adding up to 1. w keeps every conserved total.
    """
    jacobian, gross = rhs.jacobian(state)
    infected, others = rhs.infected & rhs.active, ~rhs.infected & rhs.active
    block = jacobian[np.ix_(infected, infected)]
    vectors = []
    for side in (block.T, block):
        eigenvalues, eigenvectors = np.linalg.eig(side)
        order = np.argsort(np.abs(eigenvalues))
        if len(order) > 1 and abs(eigenvalues[order[1]]) < _NEGLIGIBLE * gross[infected, infected].max():
            raise AnalysisError(
                "Two cycles of transmission reach R0 = 1 at the same value, so the bifurcation has no single "
                "direction. Give them different values, or study each alone with model.without(...)."
            )
        vector = np.zeros(rhs.size)
        vector[infected] = np.abs(eigenvectors[:, order[0]])
        vectors.append(vector / vector.sum())
    left, right = vectors
    laws = rhs.conservation_laws(state)
    rows = np.concatenate([jacobian[others], laws])
    weights = np.concatenate([gross[others], np.abs(laws)])[:, rhs.active].sum(axis=1, keepdims=True)
    rows = rows / np.where(weights > 0, weights, 1)
    right[others], _, rank, _ = np.linalg.lstsq(rows[:, others], -rows @ right, rcond=1e-13)
    if rank < others.sum() or (np.abs(rows @ right) > 1e-7 * (np.abs(rows) @ np.abs(right)) + 1e-12).any():
        raise AnalysisError(
            "No single branch of endemic equilibria starts at R0 = 1: the disease-free state is one of a line of "
            "them, along which infection moves the population. Add births and deaths or loss of immunity."
        )
    return left / (left @ right), right


def _coefficient_a(rhs: RightHandSide, state: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    """The sum of vₖ·wᵢ·wⱼ·∂²fₖ/∂xᵢ∂xⱼ, which is the second derivative of v·f along w."""
    weights = left @ rhs.terms.stoichiometry
    terms = np.flatnonzero(weights)
    first, second = (rhs.flux_derivatives(state, right, order)[terms] for order in (1, 2))
    if not np.isfinite(second).all():
        transfer = rhs.system.structure.transfers[rhs.terms.transfer[terms[~np.isfinite(second)][0]]]
        raise AnalysisError(
            f"The direction of the bifurcation is not defined: {transfer.flow.label} has no second "
            "derivative at the disease-free state. Read model.endemic_equilibria() near R0 = 1 instead."
        )
    a = weights[terms] @ second
    # A second derivative that cancels within one term leaves round-off in proportion to the first.
    sizes = np.abs(second) + 1e-4 * np.abs(first) * np.abs(right / rhs.scales(state)).max()
    if abs(a) <= _NEGLIGIBLE * np.abs(weights[terms]) @ sizes:
        raise AnalysisError(
            "The coefficient a of Castillo-Chavez and Song is 0: these values lie on the border between a forward "
            "and a backward bifurcation. Move another parameter a little to see either."
        )
    return float(a)
