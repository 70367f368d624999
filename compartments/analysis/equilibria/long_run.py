"""Where a block comes to rest if it could rest in many places, so that only its run from the start can tell."""

import warnings
from itertools import count

import numpy as np

from compartments.analysis.equilibria.uninfected_block import BlockEquations

_TIMES = np.array([0, *np.logspace(-1, 9, 11)])  # in units of the fastest time scale at the start
_MOST_EVALUATIONS = 2500
_TOLERANCE = 1e-10
_SETTLED = 1e-6  # relative change over the last nine tenths of the run
_EMPTY = 1e-9  # the share of its highest level at which a class has emptied


class _Unsettled(Exception):
    """The run has used up its evaluations."""


def end_of_run(equations: BlockEquations, start: np.ndarray) -> np.ndarray | None:
    """The state at which a run from `start` settles, or None if it does not."""
    from scipy.integrate import odeint

    evaluations = count()

    def rates(x: np.ndarray, _: float) -> np.ndarray:
        if next(evaluations) > _MOST_EVALUATIONS:
            raise _Unsettled
        return equations.rates(np.maximum(x, 0)[None])[0][0]

    def jacobian(x: np.ndarray, _: float) -> np.ndarray:
        return equations.jacobian_inside(x[None])[0]

    scales = np.where(start > 0, start, start.max() or 1)
    fastest = max(abs(jacobian(start, 0).diagonal()).max(), (abs(rates(start, 0)) / scales).max()) or 1
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            path, report = odeint(
                rates,
                start,
                _TIMES / fastest,
                Dfun=jacobian,
                rtol=_TOLERANCE,
                atol=_TOLERANCE * scales / 1000,
                mxstep=_MOST_EVALUATIONS,
                full_output=True,
            )
    except _Unsettled:
        return None
    path = np.where(path < _EMPTY * path.max(axis=0), 0, path)
    settled = report["message"] == "Integration successful." and np.allclose(path[-2], path[-1], _SETTLED, 0)
    return path[-2] if settled and np.isfinite(path).all() else None
