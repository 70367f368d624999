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
from compartments.analysis.equilibria.uninfected_block import BlockEquations
from compartments.analysis.r0.next_generation import Levels, NumericalMatrices, linearise
from compartments.display.formulas import number
from compartments.equations.evaluation import Evaluator, Values, rows_of
from compartments.equations.stacks import solved
from compartments.errors import AnalysisError, listed
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment

_GAUSS_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
# The commutator-free Magnus method of order 4 (Blanes and Moan 2006): each step is two exponentials.
_MAGNUS_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
_ACCURACY = 1e-8
_MOST_ENTRIES = 8_000_000
_MOST_UNKNOWNS = 2500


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
    def spectra(self) -> dict[Compartment, np.ndarray]:
        """The Fourier coefficients of each compartment that follows the seasons without infection."""
        for points in (33, 65, 129, 257, 513):
            times = np.arange(points) * self.period / points
            state = dict(self.state)
            found: dict[Compartment, np.ndarray] = {}
            for block in self.dfe_state.blocks:
                equations = BlockEquations(self.structure, block, self.values, state)
                x = self._orbit(equations, times)
                if x is not None:
                    state |= dict(zip(block.members, x.T, strict=True))
                    found |= dict(zip(block.members, np.fft.rfft(x, axis=0).T / points, strict=True))
            if all(abs(c[-4:]).max() <= 1e-10 * abs(c[0]) for c in found.values()):
                return found
        raise self._no_orbit(found)

    def _orbit(self, equations: BlockEquations, times: np.ndarray) -> np.ndarray | None:
        """A block's periodic solution by Fourier collocation, or None if the seasons leave it at rest."""
        members, points = equations.block.members, len(times)
        x, size = np.tile([float(self.state[c]) for c in members], (points, 1)), len(members)
        rates, jacobian, turnover = equations.rates(x, times)
        if any(kept.forced for kept in equations.block.conserved) or (abs(rates) <= 1e-12 * turnover).all():
            if not x.any() and floquet_exponent(np.repeat(jacobian, 2, axis=0), self.period) > 0:
                raise self._no_orbit(members)
            return None
        if points * size > _MOST_UNKNOWNS:
            raise self._no_orbit(members)
        waves = 2j * np.pi * np.fft.fftfreq(points, self.period / points)
        derivative = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real
        sums, amounts = equations.constraints(1)
        at_start = np.pad(sums, ((0, 0), (0, (points - 1) * size)))
        for _ in range(60):
            rates, jacobian, turnover = equations.rates(x, times)
            matrix = -np.kron(derivative, np.eye(size))
            matrix.reshape(points, size, points, size)[np.arange(points), :, np.arange(points)] += jacobian
            bordered = np.block([[matrix, np.tile(sums, points).T], [at_start, np.zeros((len(sums),) * 2)]])
            misses = np.concatenate([(derivative @ x - rates).ravel(), amounts[0] - sums @ x[0]])
            step = solved(bordered[None], misses[None, :, None])[0, : x.size, 0].reshape(x.shape)
            if not abs(step).max() > 1e-11 * x.max():
                break
            x = x + step if equations.block.linear else np.maximum(x + step, x / 10)
        balanced = abs(derivative @ x - rates).max() <= 1e-7 * turnover.max() or points < 513 and x.min() <= 0
        if not balanced or not x.max() > 1e-9 * max(self.state[c] for c in members):
            raise self._no_orbit(members)
        if (
            not equations.block.linear
            and not len(sums)
            and floquet_exponent(np.repeat(jacobian, 2, axis=0), self.period) > 0
        ):
            raise self._no_orbit(members)
        return x

    def _no_orbit(self, members: Collection[Compartment]) -> AnalysisError:
        return AnalysisError(
            f"No stable periodic solution of {listed(members)} was found without infection, so the periodic R0 "
            "cannot be given. Try a smaller amplitude, or use .at_mean for R0 at the mean."
        )

    def matrices(self, steps: int) -> NumericalMatrices:
        """F and V at the two Gauss points of each step."""
        if steps not in self._matrices:
            shares = (np.arange(steps)[:, None] + _GAUSS_NODES).ravel() / steps
            state = dict(self.state)
            for c, spectrum in self.spectra.items():
                waves = np.polyval(spectrum[::-1], np.exp(2j * np.pi * shares))
                state[c] = np.maximum(2 * waves.real - spectrum[0].real, 0)
            self._matrices[steps] = linearise(
                self.structure, self.values, state, len(shares), season=shares * self.period
            )
        return self._matrices[steps]

    def floquet_exponent(self, steps: int, scales: np.ndarray) -> float:
        """The dominant Floquet exponent when each row of F is scaled."""
        linear = self.matrices(steps)
        leading = [i for i in range(len(scales)) if i not in linear.dead_ends]
        if not leading:
            return -math.inf
        return floquet_exponent((scales[:, None] * linear.F - linear.V)[:, leading][:, :, leading], self.period)

    def persists_in(self, compartments: Collection[Compartment]) -> bool:
        """Whether the infection grows with new infections in these compartments alone."""
        return self.floquet_exponent(1024, np.array([c in compartments for c in self.structure.infected], float)) >= 0

    def reproduction_number(self, targets: Collection[Compartment] | None) -> float:
        """The periodic R0, or type reproduction number, with steps factor_out_half until it settles."""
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
