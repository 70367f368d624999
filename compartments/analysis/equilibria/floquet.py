"""The dominant Floquet exponent of a linear periodic system."""

import math

import numpy as np

GAUSS_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
# The commutator-free Magnus method of order 4 (Blanes and Moan 2006): each step is two exponentials.
_MAGNUS_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6


@np.errstate(all="ignore")
def floquet_exponent(matrices: np.ndarray, period: float) -> float:
    """The dominant Floquet exponent of x' = A(t) x, from A at the Gauss points of equal steps."""
    size = matrices.shape[1]
    pieces = np.einsum("ab,sbij->saij", _MAGNUS_WEIGHTS, matrices.reshape(-1, 2, size, size)).reshape(-1, size, size)
    pieces *= 2 * period / len(pieces)
    # Exponentials by scaling and squaring, as SciPy's are, but for the whole stack at once and safe from overflow.
    squarings = max(0, math.ceil(math.log2(8 * abs(pieces).sum(axis=1).max() + 1e-300)))
    pieces, flows = pieces / 2**squarings, np.eye(size)
    for order in range(9, 0, -1):
        flows = np.eye(size) + pieces @ flows / order
    logs = np.zeros(len(flows))
    while squarings or len(flows) > 1:
        if squarings:
            flows, logs, squarings = flows @ flows, 2 * logs, squarings - 1
        else:
            even = len(flows) // 2 * 2
            flows = np.concatenate([flows[1:even:2] @ flows[0:even:2], flows[even:]])
            logs = np.concatenate([logs[1:even:2] + logs[0:even:2], logs[even:]])
        scales = abs(flows).max(axis=(1, 2))
        flows, logs = flows / scales[:, None, None], logs + np.log(scales)
    if not np.isfinite(flows).all():
        return math.nan
    return float(logs[0] + np.log(abs(np.linalg.eigvals(flows[0])).max())) / period
