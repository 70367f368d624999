"""The Perron root of a non-negative matrix, which is its spectral radius, and the eigenvector that goes with it."""

import numpy as np

from compartments.algebra.digraph import strong_components
from compartments.equations.stacks import eigenvalues

_LARGEST_FOR_LAPACK = 24  # rows; for a larger matrix the power method is far quicker
_POWER_STEPS = 200
_POWER_SHIFT = 0.2  # without a shift the power method would oscillate for ever on a host-vector matrix
_INVERSE_STEPS = 12
_INVERSE_SHIFT = 1e-10  # relative to the root: each step gains about ten digits
_UNDERFLOW = 1e-60  # what inverse iteration leaves of an entry that is truly zero


def edges_of(pattern: np.ndarray) -> list[tuple[int, int]]:
    """The (row, column) of each entry that is not zero."""
    return [(i, j) for i, j in np.argwhere(pattern).tolist()]


def irreducible_blocks(matrices: np.ndarray) -> list[list[int]]:
    """The positions in each irreducible diagonal block that a stack of matrices shares."""
    return strong_components(range(matrices.shape[1]), edges_of(np.asarray(matrices.any(axis=0))))


def perron_root(matrix: np.ndarray) -> float:
    """The spectral radius of one matrix."""
    return float(perron_roots(matrix[None])[0])


def perron_roots(matrices: np.ndarray) -> np.ndarray:
    """The spectral radius of each matrix of a stack."""
    if not matrices.shape[1]:
        return np.zeros(len(matrices))
    # Equal roots of separate blocks make an eigenvalue defective, and then it loses half its digits.
    roots = [_irreducible_roots(matrices[:, block][:, :, block]) for block in irreducible_blocks(matrices)]
    return np.max(roots, axis=0)


@np.errstate(all="ignore")
def _irreducible_roots(matrices: np.ndarray) -> np.ndarray:
    """By the power method where the Collatz-Wielandt bounds show that it has converged, or else by LAPACK."""
    roots, x = np.full(len(matrices), np.nan), np.ones(matrices.shape[:2])
    for _ in range(_POWER_STEPS if matrices.shape[1] > _LARGEST_FOR_LAPACK else 0):
        image = np.einsum("rij,rj->ri", matrices, x)
        low, high = (image / x).min(axis=1), (image / x).max(axis=1)
        roots = np.where(high - low <= 1e-14 * high, high, np.nan)
        if not np.isnan(roots).any():
            return roots
        x = image / image.sum(axis=1, keepdims=True) + _POWER_SHIFT * x / x.sum(axis=1, keepdims=True)
    unknown = np.isnan(roots)
    roots[unknown] = abs(eigenvalues(matrices[unknown])).max(axis=1)
    return roots


def left_perron_vector(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The spectral radius and a non-negative left eigenvector, by inverse iteration. The matrix may be reducible."""
    root, vector = perron_root(matrix), np.ones(len(matrix))
    shifted = (root * (1 + _INVERSE_SHIFT) or _INVERSE_SHIFT) * np.eye(len(matrix)) - matrix.T
    for _ in range(_INVERSE_STEPS):
        vector = np.abs(np.linalg.solve(shifted, vector))
        vector /= vector.max()
    return root, np.where(vector > _UNDERFLOW, vector, 0)
