"""The periodic solution that a seasonal model follows without infection, by Fourier collocation, block by block."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from compartments.analysis.equilibria.certificate import Levels
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState
from compartments.analysis.equilibria.floquet import floquet_exponent
from compartments.analysis.equilibria.uninfected_block import BlockEquations
from compartments.equations.evaluation import Evaluator, Values
from compartments.equations.stacks import solved
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import Compartment

_POINTS = (33, 65, 129, 257, 513, 1025)  # in a period
_MOST_UNKNOWNS = 2500
_MOST_STEPS = 150
_RESOLVED = 1e-10  # the size of the last Fourier coefficients
_LARGEST_STEP = 3.0  # in a logarithm
_FEW = 1e-3  # the share of its block with which an empty class is tried
_EXTINCT = 1e-15  # the share of its first level below which a class has died out


@dataclass(frozen=True)
class Orbit:
    """One compartment through a period, as the Fourier coefficients of its level or of its logarithm."""

    spectrum: np.ndarray
    logarithmic: bool

    def __call__(self, phases: np.ndarray) -> np.ndarray:
        """The level at these fractions of the period."""
        series = 2 * np.polyval(self.spectrum[::-1], np.exp(2j * np.pi * phases)).real - self.spectrum[0].real
        return np.exp(series) if self.logarithmic else np.maximum(series, 0)

    @property
    def is_resolved(self) -> bool:
        return bool(abs(self.spectrum[-4:]).max() <= _RESOLVED * (1 if self.logarithmic else abs(self.spectrum[0])))


def periodic_orbits(kind: DiseaseFreeState, values: Values, at_mean: Levels, period: float) -> dict[Compartment, Orbit]:
    """The stable orbit of each compartment that follows the seasons, starting from the state at the mean."""
    orbits: dict[Compartment, Orbit] = {}
    for points in _POINTS:
        phases = np.arange(points) / points
        state, coarser, orbits = dict(at_mean), orbits, {}
        for block in kind.blocks:
            equations = BlockEquations(kind.structure, block, values, state)
            x = np.tile([float(at_mean[c]) for c in block.members], (points, 1))
            if _rests(equations, x, period):
                continue
            if block.by_run or points * len(block.members) > _MOST_UNKNOWNS:
                raise _no_orbit(block.members)
            if block.linear:
                x = _linear_orbit(equations, x, period)
            else:
                if block.members[0] in coarser:
                    x = np.column_stack([coarser[c](phases) for c in block.members])
                x = _nonlinear_orbit(equations, x, period)
            for c, levels in zip(block.members, x.T, strict=True):
                logarithmic = not block.linear and bool(levels.all())
                orbits[c] = Orbit(np.fft.rfft(np.log(levels) if logarithmic else levels) / points, logarithmic)
                state[c] = levels
        if all(orbit.is_resolved for orbit in orbits.values()):
            _require_nothing_dropped(kind, values, state, phases * period)
            return orbits
    raise _no_orbit(orbits)


def _times(x: np.ndarray, period: float) -> np.ndarray:
    return np.arange(len(x)) * period / len(x)


def _grows(equations: BlockEquations, x: np.ndarray, period: float, among: np.ndarray) -> bool:
    """Whether a disturbance of the members `among` grows over a period."""
    jacobian = equations.jacobian_inside(x, _times(x, period))[:, among][:, :, among]
    return floquet_exponent(np.repeat(jacobian, 2, axis=0), period) * period > 1e-9


def _rests(equations: BlockEquations, x: np.ndarray, period: float) -> bool:
    """Whether the seasons leave a block where it is at the mean."""
    block = equations.block
    if not block.transfers or any(kept.forced for kept in block.conserved):
        return True
    rates, jacobian, turnover = equations.rates(x, _times(x, period))
    if (abs(rates) > 1e-12 * (turnover + (abs(np.nan_to_num(jacobian)) @ x[:, :, None])[:, :, 0])).any():
        return False
    empty = x[0] == 0
    if empty.any() and _grows(equations, x, period, empty):
        if block.linear:
            raise _no_orbit(block.members)
        return False
    return True


def _differentiation_matrix(points: int, period: float) -> np.ndarray:
    waves = 2j * np.pi * np.fft.fftfreq(points, period / points)
    column = np.fft.ifft(waves).real
    return column[np.subtract.outer(np.arange(points), np.arange(points))]


def _collocation_step(
    derivative: np.ndarray, jacobian: np.ndarray, misses: np.ndarray, sums: np.ndarray, lacking: np.ndarray
) -> np.ndarray:
    """Newton's step for rates = derivative, with the conserved `sums` at the first time made up by `lacking`."""
    points, size = misses.shape
    matrix = -np.kron(derivative, np.eye(size))
    matrix.reshape(points, size, points, size)[np.arange(points), :, np.arange(points)] += jacobian
    at_start = np.pad(sums, ((0, 0), (0, (points - 1) * size)))
    bordered = np.block([[matrix, np.tile(sums, points).T], [at_start, np.zeros((len(sums),) * 2)]])
    sides = np.concatenate([misses.ravel(), lacking])
    return solved(bordered[None], sides[None, :, None])[0, : misses.size, 0].reshape(misses.shape)


def _linear_orbit(equations: BlockEquations, x: np.ndarray, period: float) -> np.ndarray:
    times, derivative = _times(x, period), _differentiation_matrix(len(x), period)
    sums, amounts = equations.constraints(1)
    rates, jacobian, _ = equations.rates(x, times)
    x = x + _collocation_step(derivative, jacobian, derivative @ x - rates, sums, amounts[0] - sums @ x[0])
    rates, _, turnover = equations.rates(x, times)
    balanced = abs(derivative @ x - rates).max() <= 1e-7 * turnover.max() or len(x) < _POINTS[-2] and x.min() <= 0
    if not balanced or not x.max() > 0:
        raise _no_orbit(equations.block.members)
    if not len(sums) and _grows(equations, x, period, np.ones(x.shape[1], bool)):
        raise _no_orbit(equations.block.members)
    return x


def _nonlinear_orbit(equations: BlockEquations, x: np.ndarray, period: float) -> np.ndarray:
    """The stable orbit. The classes that are empty at first are tried too, if the seasons would fill them."""
    members = equations.block.members
    few = _FEW * (x.max() or 1)
    for _ in range(2):
        x = _relaxed(equations, x, period)
        empty = x.max(axis=0) == 0
        filled = equations.rates(x, _times(x, period))[0][:, empty].any()
        if not (empty.any() and (filled or _grows(equations, x, period, empty))):
            break
        x = np.where(empty, few, x)
    else:
        raise _no_orbit(members)
    if empty.all() or equations.block.conserved:
        return x
    _, jacobian = _in_logarithms(equations, x, period, ~empty)
    if floquet_exponent(np.repeat(jacobian, 2, axis=0), period) > 0:
        raise _no_orbit(members)
    return x


def _in_logarithms(
    equations: BlockEquations, x: np.ndarray, period: float, living: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rates of change of the logarithms of the `living` members, and their Jacobian."""
    rates, jacobian, _ = equations.rates(x, _times(x, period))
    levels = x[:, living]
    growth = rates[:, living] / levels
    jacobian = jacobian[:, living][:, :, living] * levels[:, None, :] / levels[:, :, None]
    return growth, jacobian - growth[:, :, None] * np.eye(living.sum())


@np.errstate(all="ignore")
def _relaxed(equations: BlockEquations, x: np.ndarray, period: float) -> np.ndarray:
    """The orbit that `x` settles to, by pseudo-transient continuation in logarithms, in which a trough is shallow."""
    derivative = _differentiation_matrix(len(x), period)
    sums, amounts = equations.constraints(1)
    x, floor, length = x.copy(), _EXTINCT * x.max(axis=0), period
    for _ in range(_MOST_STEPS):
        x[:, x.max(axis=0) < floor] = 0
        living = x.min(axis=0) > 0
        if not living.any():
            return x
        growth, jacobian = _in_logarithms(equations, x, period, living)
        misses = derivative @ np.log(x[:, living]) - growth
        held = amounts[0] > 0
        shares = (sums[held] * x[0] / amounts[0][held, None])[:, living]
        shifted = jacobian - np.eye(living.sum()) / length
        step = _collocation_step(derivative, shifted, misses, shares, 1 - shares.sum(axis=1))
        size = abs(step).max()
        if not size <= _LARGEST_STEP:
            length /= 4
            continue
        x[:, living] *= np.exp(step)
        if size < 1e-9 and length >= period:
            if abs(misses).max() > 1e-7 * (abs(jacobian).max() + abs(growth).max()):
                break  # a sum that is conserved at the mean drifts from year to year
            return x
        length *= 30 if size < 0.1 else 4 if size < _LARGEST_STEP / 4 else 1
    raise _no_orbit(equations.block.members)


def _require_nothing_dropped(kind: DiseaseFreeState, values: Values, state: Levels, times: np.ndarray) -> None:
    """Refuse an orbit on which a transfer runs that was left out."""
    solved_for = {id(transfer) for transfer in kind.subsystem.transfers}
    evaluate = Evaluator(kind.structure, values, state, season=times)
    largest = max(np.max(level) for level in state.values())
    for transfer in kind.structure.transfers:
        if id(transfer) not in solved_for and np.max(abs(evaluate(transfer.flux))) * times[-1] > 1e-12 * largest:
            raise AnalysisError(
                f"{transfer.flow.label} runs in some seasons but not at the mean, so the periodic R0 cannot be "
                "given. Use .at_mean for R0 at the mean."
            )


def _no_orbit(members: Collection[Compartment]) -> AnalysisError:
    return AnalysisError(
        f"No stable periodic solution of {listed(members)} was found without infection, so the periodic R0 "
        "cannot be given. Try a smaller amplitude, or use .at_mean for R0 at the mean."
    )
