"""R0 in a seasonal environment (Bacaër and Guernaoui 2006).

It is the R at which x' = (F(t)/R - V(t)) x has dominant Floquet multiplier 1 (Wang and Zhao 2008, Theorem 2.1),
with F and V taken along the periodic disease-free solution.
"""

import math
from collections.abc import Collection
from fractions import Fraction
from functools import cached_property

import numpy as np

from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState
from compartments.analysis.equilibria.floquet import GAUSS_NODES, floquet_exponent
from compartments.analysis.equilibria.periodic_orbit import Orbit, periodic_orbits
from compartments.analysis.r0.next_generation import Levels, NumericalMatrices, linearise
from compartments.analysis.r0.periodic_stays import with_stays
from compartments.display.formulas import number
from compartments.equations.evaluation import Evaluator, Values, rows_of
from compartments.errors import AnalysisError, listed
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment

_ACCURACY = 1e-8
_MOST_ENTRIES = 8_000_000


class PeriodicSystem:
    """The infected subsystem of a seasonal model at one set of values, linearised along the seasons."""

    def __init__(self, dfe_state: DiseaseFreeState, values: Values, state: Levels) -> None:
        self.dfe_state, self.values, self.state, self.structure = dfe_state, values, state, dfe_state.structure
        self._matrices: dict[int, NumericalMatrices] = {}

    @cached_property
    def period(self) -> float:
        """The least common multiple of the periods."""
        evaluate = Evaluator(self.structure, self.values, {})
        seasonal = {p: s for p, s in self.structure.schedules.items() if isinstance(s, Seasonal)}
        periods = [float(evaluate(season.period)) for season in seasonal.values()]
        ratios = [Fraction(max(periods) / period).limit_denominator(12) for period in periods]
        if not np.allclose([float(r) * p for r, p in zip(ratios, periods, strict=True)], max(periods), rtol=1e-9):
            raise AnalysisError(
                f"The periods of {listed(seasonal)} ({listed(map(number, periods))}) have no short common multiple, "
                "so the model is not periodic. Make each a simple fraction of the longest."
            )
        return max(periods) * math.lcm(*(ratio.denominator for ratio in ratios))

    @cached_property
    def orbits(self) -> dict[Compartment, Orbit]:
        """Each compartment that follows the seasons without infection."""
        orbits = periodic_orbits(self.dfe_state, self.values, self.state, self.period)
        if stays := [stay for stay in self.structure.stays if stay.source in orbits]:
            raise AnalysisError(
                f"The periodic R0 takes no account of fixed stays that follow the seasons without infection, as that "
                f"of {stays[0].flow.label} does. Use .at_mean, or give rate= in place of after= and use in_stages."
            )
        return orbits

    def _seasons(self, steps: int) -> tuple[Levels, np.ndarray]:
        """The state and the time at the two Gauss points of each step."""
        shares = (np.arange(steps)[:, None] + GAUSS_NODES).ravel() / steps
        return {**self.state, **{c: orbit(shares) for c, orbit in self.orbits.items()}}, shares * self.period

    def matrices(self, steps: int) -> NumericalMatrices:
        """F and V at the two Gauss points of each step."""
        if steps not in self._matrices:
            state, times = self._seasons(steps)
            self._matrices[steps] = linearise(self.structure, self.values, state, len(times), season=times)
        return self._matrices[steps]

    def floquet_exponent(self, steps: int, scales: np.ndarray) -> float:
        """The dominant Floquet exponent when each row of F is scaled."""
        linear = self.matrices(steps)
        leading = [i for i in range(len(scales)) if i not in linear.dead_ends]
        if not leading:
            return -math.inf
        matrices = (scales[:, None] * linear.F - linear.V)[:, leading][:, :, leading]
        if self.structure.stays:
            state, times = self._seasons(steps)
            evaluate = Evaluator(self.structure, self.values, state, season=times)
            growth = np.linalg.eigvals(matrices[:: steps // 16]).real.max(initial=0)
            matrices = with_stays(matrices, [linear.infected[i] for i in leading], evaluate, self.period, growth)
        return floquet_exponent(matrices, self.period)

    def persists_in(self, compartments: Collection[Compartment]) -> bool:
        """Whether the infection grows with new infections in these compartments alone."""
        return self.floquet_exponent(1024, np.array([c in compartments for c in self.structure.infected], float)) >= 0

    def reproduction_number(self, targets: Collection[Compartment] | None) -> float:
        """The periodic R0, or type reproduction number, with steps halved until it settles."""
        infected = self.structure.infected
        targeted = np.array([targets is None or c in targets for c in infected])
        linear = self.matrices(64)
        if linear.sign_faults().any():
            raise AnalysisError("In some season a flow of the infected is negative or has no value. Check the rates.")
        if self.floquet_exponent(64, np.where(targeted, 0.0, 1.0)) >= 0:
            return math.inf
        averaged = NumericalMatrices(infected, linear.F.mean(axis=0)[None], linear.V.mean(axis=0)[None], None)
        guess = float(averaged.reproduction_number(targets)[0])
        if guess == 0:
            return 0.0
        root, width, steps, last = math.log(guess) if math.isfinite(guess) else 0.0, 0.2, 64, math.inf
        while 2 * steps * len(infected) ** 2 <= _MOST_ENTRIES and steps <= 2**16:
            before, root = root, self._root(steps, targeted, root, width)
            # Order 4: the error is about a fifteenth of the change from halving the steps.
            if steps > 64 and abs(root - before) < 15 * _ACCURACY and last < 1e-4:
                return math.exp(root)
            last = abs(root - before) if steps > 64 else 0.0
            width, steps = max(abs(root - before) / 8, 1e-7), 2 * steps
        raise AnalysisError(
            "The periodic R0 did not settle: the model is too large, or its rates too fast for its period. "
            "Use .at_mean for R0 at the mean."
        )

    def _root(self, steps: int, targeted: np.ndarray, start: float, width: float) -> float:
        from scipy.optimize import brentq

        def excess(log: float) -> float:
            return self.floquet_exponent(steps, np.where(targeted, math.exp(-log), 1.0))

        side = 1 if excess(start) > 0 else -1
        while side * excess(start + side * width) > 0 and width < 50:
            start, width = start + side * width, 3 * width
        try:
            return brentq(excess, start, start + side * width, xtol=1e-12)
        except ValueError:
            raise AnalysisError("The periodic R0 could not be found at these values. Use .at_mean.") from None


def periodic_numbers(
    dfe_state: DiseaseFreeState,
    values: Values,
    state: Levels,
    rows: int,
    targets: Collection[Compartment] | None,
) -> np.ndarray:
    """The periodic number for each row. It is NaN where there is none."""
    result = linearise(dfe_state.structure, values, state, rows).reproduction_number()
    for row in np.flatnonzero(~np.isnan(result)).tolist():
        try:
            result[row] = PeriodicSystem(dfe_state, rows_of(values, row), rows_of(state, row)).reproduction_number(
                targets
            )
        except AnalysisError:
            result[row] = np.nan
    return result
