"""The rate of exponential growth while the infected are few."""

from dataclasses import replace

import numpy as np

from compartments.analysis.r0.next_generation import NumericalMatrices, linearise
from compartments.analysis.r0.solution import R0Solution
from compartments.errors import AnalysisError
from compartments.structure.editing import extend
from compartments.structure.features import Feature
from compartments.structure.flows import Death
from compartments.structure.symbols import Parameter

_FEWEST_STEPS, _MOST_STEPS, _SETTLED = 256, 2**16, 1e-9  # in one period, and the change allowed in its exponent
_MOST_DOUBLINGS = 60  # of a bracket


def growth_rate(r0: R0Solution) -> float:
    """The dominant eigenvalue of F - V, or what takes its place under seasons or fixed stays."""
    r0.dfe.system.require_support("The growth rate", Feature.TIME_VARYING_RATES, Feature.PULSES, Feature.FIXED_STAYS)
    r0.linearisation.arrays()  # which refuses missing values
    if r0.is_periodic:
        return _floquet_exponent(r0)
    rate = _dominant_eigenvalue(r0.linearisation.numerical)
    return _euler_lotka_root(r0, rate) if r0.structure.stays and rate else rate


def _dominant_eigenvalue(linear: NumericalMatrices) -> float:
    """Classes that lead to no infection are left out, unless there are no others."""
    everyone = range(len(linear.infected))
    leading = [i for i in everyone if i not in linear.dead_ends] or list(everyone)
    return float(np.linalg.eigvals((linear.F - linear.V)[0][np.ix_(leading, leading)]).real.max())


def _floquet_exponent(r0: R0Solution) -> float:
    seasons, unscaled = r0.periodic_system(), np.ones(len(r0.structure.infected))
    steps, last = _FEWEST_STEPS, np.inf
    while steps <= _MOST_STEPS:
        exponent = seasons.floquet_exponent(steps, unscaled)
        if np.isclose(exponent, last, rtol=_SETTLED, atol=_SETTLED / seasons.period):
            return exponent
        steps, last = 2 * steps, exponent
    raise AnalysisError("The growth rate over the seasons did not settle. Take r0.at_mean.growth_rate, or simulate.")


def _euler_lotka_root(r0: R0Solution, guess: float) -> float:
    """The extra death rate of the infected that would stop their growth, which is the rate of that growth."""
    from scipy.optimize import brentq

    system, state = r0.dfe.system, r0.dfe.state
    name = "growth_rate"
    while system.knows(name):
        name += "x"
    deaths = Death(list(system.structure.infected), rate=Parameter(name, 0, bounds=(None, None)))
    discounted = extend(replace(system, held=()), (), [deaths], None).structure

    def excess(rate: float) -> float:
        return _dominant_eigenvalue(linearise(discounted, {**state.values, name: rate}, state.levels))

    for far in guess * 2.0 ** np.arange(-10, _MOST_DOUBLINGS):
        if excess(far) * guess <= 0:
            return float(brentq(excess, 0, far, xtol=1e-15))
    raise AnalysisError("The infection dies out faster than at any exponential rate, so it has no growth rate.")
