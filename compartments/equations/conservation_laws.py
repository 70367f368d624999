"""Linear conservation laws, found as the left null space of the rates of change at many states."""

import math

import numpy as np

_NULL = 1e-13  # a singular value below this, for each entry of the matrix, is round-off
_PIVOT = 1e-7
_BALANCED = 1e-11


def is_conserved(weights: np.ndarray, net: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """For each row of `weights`, whether that sum of the compartments stands still at every sampled state.

    `net` is compartments by states and holds the rates of change. `gross` is the same with no term cancelled.
    """
    return (np.abs(weights @ net) <= _BALANCED * (np.abs(weights) @ gross)).all(axis=-1)


def left_null_space(net: np.ndarray, gross: np.ndarray) -> np.ndarray:
    """Rows c with c·net = 0, in reduced row echelon form. `gross` is `net` with none of its terms cancelled."""
    row_scales = np.median(gross, axis=1)
    row_scales = np.where(row_scales > 0, row_scales, 1.0)
    column_scales = np.maximum((gross / row_scales[:, None]).max(axis=0), 1e-300)
    vectors, singular_values, _ = np.linalg.svd(net / row_scales[:, None] / column_scales, full_matrices=False)
    basis = _row_reduced(vectors[:, singular_values < _NULL * math.sqrt(net.size)].T.copy())
    negligible = np.abs(basis) < 1e-8 * np.abs(basis).max(axis=1, keepdims=True, initial=0)
    basis = np.where(negligible, 0, basis) / row_scales
    basis /= basis[np.arange(len(basis)), (basis != 0).argmax(axis=1)][:, None]
    whole = np.round(basis)
    return np.where((whole != 0) & (np.abs(basis - whole) < _PIVOT), whole, basis)


def _row_reduced(basis: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination with partial pivoting, in place."""
    done = 0
    for column in range(basis.shape[1]):
        if done < len(basis) and np.abs(basis[done:, column]).max() > _PIVOT:
            best = done + int(np.abs(basis[done:, column]).argmax())
            basis[[done, best]] = basis[[best, done]]
            pivot = basis[done] / basis[done, column]
            basis -= np.outer(basis[:, column], pivot)
            basis[done] = pivot
            done += 1
    return basis
