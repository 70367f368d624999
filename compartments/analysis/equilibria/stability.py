"""Eigenvalues at a steady state, and what they say.

A conserved total, a class that only accumulates and a line of equilibria each give an eigenvalue 0 that is no sign
of instability. They are told apart from the 0 of a threshold, at which eigenvalues decide nothing.
"""

from dataclasses import dataclass

import numpy as np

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


def reachable(links: np.ndarray) -> np.ndarray:
    """Whether a path, perhaps of no steps, leads from each row to each column of a matrix of links."""
    reach = links | np.eye(len(links), dtype=bool)
    while not np.array_equal(reach, wider := (reach.astype(np.float32) @ reach.astype(np.float32)) > 0):
        reach = wider
    return reach


def blocks_of(links: np.ndarray) -> list[np.ndarray]:
    """The strongly connected components. A matrix's eigenvalues are those of its blocks on them."""
    reach = reachable(links)
    first = (reach & reach.T).argmax(axis=1)
    return [np.flatnonzero(first == leader) for leader in np.unique(first)]


def linear_stability(field: RightHandSide, state: np.ndarray) -> LinearStability:
    """The eigenvalues of the Jacobian at a steady state, and the verdict."""
    require_smooth(field, state)
    matrix, gross = field.jacobian(state)
    blocks = []
    for block in blocks_of(matrix != 0):
        roots = np.linalg.eigvals(matrix[np.ix_(block, block)]).astype(complex)
        zero = _ZERO * max(np.abs(roots).max(), gross[block, block].max())
        real, imaginary = (np.where(np.abs(part) <= zero, 0, part) for part in (roots.real, roots.imag))
        blocks.append((block, real + 1j * imaginary))
    roots = np.sort(np.concatenate([own for _, own in blocks]))[::-1]
    zeros = int((roots == 0).sum() - (~field.active).sum())
    stable: bool | None = not (roots.real > 0).any()
    on_a_line = not field.active.all() and not field.rates(state)[~field.active].any()
    if stable and (roots[roots != 0].real == 0).any():
        stable = None
    elif stable and zeros and zeros > len(field.laws(state)):
        on_a_line = _on_a_manifold(field, state, zeros)
        stable = True if on_a_line else None
    return LinearStability(roots if roots.imag.any() else roots.real, tuple(blocks), stable, on_a_line)


def require_smooth(field: RightHandSide, state: np.ndarray) -> None:
    """Refuse a state at which some flux has no derivative."""
    if state.all() and np.isfinite(field.fluxes(state)).all():
        return
    coarse, fine = field.slopes(state, 1e-60), field.slopes(state, 1e-120)
    rough = ~np.isclose(coarse, fine, rtol=1e-6, atol=1e-12 * np.abs(coarse).max(initial=0))
    if rough.any():
        term, column = np.argwhere(rough)[0]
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
    moved = state.copy()
    moved[active] += 1e-3 * scale * (np.random.default_rng(0).uniform(0.5, 1, dimension) @ along)
    for _ in range(8):
        residual = field.rates(moved)[active] / rows
        if not np.isfinite(residual).all():
            return False
        if np.abs(residual).max() < 1e-14:
            return True
        slope = field.jacobian(moved)[0][np.ix_(active, active)] * scale / rows[:, None]
        moved[active] -= scale * (np.linalg.lstsq(slope @ across.T, residual)[0] @ across)
    return False


spectrum = linear_stability  # TRANSITION
