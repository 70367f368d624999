"""Which rows of values put a formula where it may not be, although each value is within its own bounds."""

import math
from collections.abc import Mapping

import numpy as np
import sympy

from compartments.structure.symbols import time
from compartments.structure.system import System

_ROUND_OFF = 1e-12


def invalid_rows(system: System, values: Mapping[str, np.ndarray]) -> dict[int, str]:
    """The rows that `with_values` would refuse, each with the reason."""
    structure = system.structure
    levels = [*structure.definitions.items(), *((p, x) for p, s in structure.schedules.items() for x in s.extremes)]
    limited = [(f"{parameter}", formula, parameter.bounds) for parameter, formula in levels]
    limited += [(f"the initial value of {c}", f, (0, math.inf)) for c, f in structure.initial_formulas.items()]
    limited += [(f"the fraction of {pulse.label}", pulse.fraction, (0, 1)) for pulse in structure.pulses]
    known = {**system.values, **values}
    invalid: dict[int, str] = {}
    for what, formula, (low, high) in limited:
        written = structure.expand(formula, schedules=True)
        symbols = sorted(written.free_symbols, key=str)
        names = {symbol.name for symbol in symbols}
        if time in symbols or not names & values.keys() or names - known.keys():
            continue
        terms = sympy.Add.make_args(written)
        function = structure.cached(
            ("terms as arrays", written),
            lambda: sympy.lambdify(symbols, terms, "numpy", dummify=True),  # noqa: B023
        )
        with np.errstate(all="ignore"):
            parts = np.array(np.broadcast_arrays(*function(*(known[symbol.name] for symbol in symbols))))
            total, slack = parts.sum(axis=0), _ROUND_OFF * np.abs(parts).max(axis=0)
            outside = ~(np.isfinite(total) & (total >= low - slack) & (total <= high + slack))
        for row in np.flatnonzero(outside).tolist():
            invalid.setdefault(row, f"{what} is {total[row]:.4g}, outside its bounds, {low:g} to {high:g}")
    return invalid
