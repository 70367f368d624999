"""Eigenvalues at a steady state, and what they say.

A conserved total, a class that only accumulates and a line of equilibria each give an eigenvalue 0 that is no sign
of instability. They are told apart from the 0 of a threshold, at which eigenvalues decide nothing.
"""

from dataclasses import dataclass

import numpy as np

from compartments.algebra.digraph import strong_components
from compartments.algebra.generic_values import uniform
from compartments.analysis.equilibria.characteristic_roots import DelayedSystem
from compartments.analysis.equilibria.newton import least_squares_steps, newton
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError

_ZERO = 1e-11  # of the fastest rate in an eigenvalue's block


@dataclass(frozen=True)
class LinearStability:
    """The eigenvalues, also block by block. `stable` is None where they cannot decide."""

    eigenvalues: np.ndarray
    blocks: tuple[tuple[np.ndarray, np.ndarray], ...]  # positions of compartments, and their eigenvalues
    stable: bool | None
    on_a_line: bool = False

    @property
    def verdict(self) -> str:
        if self.stable is None:
            return "on the edge of stability"
        if self.stable and self.on_a_line:
            return "stable (one of a line of equilibria: a disturbed state settles on a neighbour)"
        return "stable" if self.stable else "unstable"


def without_round_off(eigenvalues: np.ndarray, fastest_rate: np.ndarray | float) -> np.ndarray:
    """Eigenvalues, along the last axis, with 0 for each real or imaginary part that is only round-off."""
    zero = _ZERO * np.maximum(np.abs(eigenvalues).max(axis=-1, initial=0), fastest_rate)[..., None]
    real, imaginary = (np.where(np.abs(part) <= zero, 0, part) for part in (eigenvalues.real, eigenvalues.imag))
    return real + 1j * imaginary


def turned(eigenvalues: np.ndarray, order: np.ndarray | float) -> np.ndarray:
    """Eigenvalues turned away from the positive axis, so that the unstable ones are those with a positive real part.

    Under Caputo derivatives of order α a mode decays exactly if |arg λ| > απ/2 (Matignon 1996, Computational
    Engineering in Systems Applications 2). Order 1 turns nothing.
    """
    angle = np.sign(eigenvalues.imag) * (1 - np.clip(order, 0, 1)) * np.pi / 2
    moved = eigenvalues * np.exp(1j * angle)
    moved = np.where(np.abs(moved.real) <= _ZERO * np.abs(moved), 1j * moved.imag, moved)
    return np.where(angle == 0, eigenvalues, moved)


def spectral_abscissa(eigenvalues: np.ndarray, zeros: int) -> np.ndarray:
    """The largest real part along the last axis, leaving out the `zeros` eigenvalues that are nearest to 0.

    A steady state is stable if this is negative, and unstable if it is positive. At 0 the eigenvalues cannot decide.
    """
    by_size = np.take_along_axis(eigenvalues, np.argsort(np.abs(eigenvalues)), axis=-1)
    return by_size[..., zeros:].real.max(axis=-1, initial=-np.inf)


def linear_stability(field: RightHandSide, state: np.ndarray) -> LinearStability:
    """The eigenvalues of the Jacobian at a steady state, or with fixed stays the rightmost roots, and the verdict."""
    matrix, gross = field.jacobian(state)
    if not np.isfinite(gross).all():
        require_smooth(field, state)
    delayed = DelayedSystem(field, state) if field.system.structure.stays else None
    blocks = []
    # A matrix's eigenvalues are those of its irreducible diagonal blocks.
    edges = [(i, j) for i, j in np.argwhere(matrix).tolist()]
    for block in map(np.array, sorted(strong_components(range(field.size), edges))):
        if delayed and delayed.has_stay(block):
            roots, fastest_rate = delayed.roots(block), delayed.fastest_rate
        else:
            roots, fastest_rate = np.linalg.eigvals(matrix[np.ix_(block, block)]), gross[block, block].max()
        blocks.append((block, without_round_off(roots, fastest_rate)))
    roots = np.sort(np.concatenate([own for _, own in blocks]))[::-1]
    abscissa = spectral_abscissa(turned(roots, field.order), (roots == 0).sum())
    stable = None if abscissa == 0 else bool(abscissa < 0)
    zeros = int((roots == 0).sum() - (~field.active).sum())
    on_a_line = not field.active.all() and not field.rates(state)[~field.active].any()
    if stable and zeros and zeros > len(field.conservation_laws(state)):
        on_a_line = _on_a_manifold(field, state, zeros)
        stable = True if on_a_line else None
    return LinearStability(roots if roots.imag.any() else roots.real, tuple(blocks), stable, on_a_line)


def require_smooth(field: RightHandSide, state: np.ndarray) -> None:
    """Refuse a state at which some flux has no derivative."""
    if (undefined := ~np.isfinite(field.flux_jacobian(state))).any():
        term, column = np.argwhere(undefined)[0]
        structure = field.system.structure
        raise AnalysisError(
            f"This equilibrium has no eigenvalues: {structure.transfers[field.terms.transfer[term]].flow.label} has "
            f"no usable derivative by {structure.compartments[column]} there, as with a fractional power of 0. "
            "Simulate from a state nearby to see whether it is stable."
        )


def _on_a_manifold(field: RightHandSide, state: np.ndarray, dimension: int) -> bool:
    """Whether the steady states near this one fill all `dimension` directions whose eigenvalue is 0.

    If so, and the other eigenvalues are negative, every nearby state tends to one of them (Aulbach 1984).
    """
    active = field.active
    scale = field.scales(state)[active]
    matrix, gross = (part[np.ix_(active, active)] * scale for part in field.jacobian(state))
    rows = np.where(gross.any(axis=1), gross.sum(axis=1), scale * max((gross / scale[:, None]).max(), 1e-300))
    _, sizes, directions = np.linalg.svd(matrix / rows[:, None])
    along, across = directions[-dimension:], directions[:-dimension]
    if sizes[-dimension] > 1e-9:
        return False
    if not state[field.infected].any() and np.abs(along[:, field.infected[active]]).max(initial=0) > 1e-6:
        return False
    aside = 1e-3 * uniform(0.5, 1, dimension) @ along

    def linearise(offsets: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = state.copy()
        moved[active] += scale * (aside + offsets[0] @ across)
        jacobian = field.jacobian(moved)[0][np.ix_(active, active)] * scale / rows[:, None]
        return (field.rates(moved)[active] / rows)[None], (jacobian @ across.T)[None]

    # After a step along those directions, a steady state must be found by moving only across them.
    result = newton(
        linearise,
        np.zeros((1, len(across))),
        max_steps=8,
        converged=lambda old, new, residuals: np.abs(residuals).max(axis=1) < 1e-14,
        solve=least_squares_steps,
    )
    return bool(result.converged[0])
