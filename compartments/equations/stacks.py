"""Linear algebra on stacks of matrices, one for each row of values, where a bad row must not stop the rest."""

import numpy as np


def solved(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """np.linalg.solve for a stack, with NaN for each matrix that is singular or not finite."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        with np.errstate(all="ignore"):
            bad = ~np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
        return np.where(bad, np.nan, np.linalg.solve(np.where(bad, np.eye(matrices.shape[-1]), matrices), sides))


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """np.linalg.eigvals for a stack, with NaN for each matrix that is not finite."""
    if matrices.shape[-1] == 1:
        return matrices[:, 0]
    good = np.isfinite(matrices).all(axis=(1, 2))
    return np.where(good[:, None], np.linalg.eigvals(np.where(good[:, None, None], matrices, 0.0)), np.nan)
