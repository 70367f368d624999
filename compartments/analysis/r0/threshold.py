"""The value of one parameter at which a reproduction number is 1."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartments.analysis.r0.parameter_sets import ParameterSets, changed_values
from compartments.analysis.r0.solution import R0Solution
from compartments.display.formulas import number
from compartments.equations.evaluation import Evaluator
from compartments.errors import AnalysisError, listed, warn
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.symbols import Compartment, Parameter

_MOST_SEARCHES = 3  # for a new kind of disease-free state, at the nearest values at which no known kind holds
_MOST_EDGES = 3  # of the values at which the number exists, that are looked at closely
_MOST_COMPARTMENTS = 60  # for the fine grid
_LARGE = 1e6  # stands for a type reproduction number that is infinite
_CLOSE, _NEAR, _FAR = 5, 1e2, 1e8  # factors from the present value. Beyond the last, a crossing may be only round-off.


@dataclass(frozen=True)
class _Curve:
    """A reproduction number as a function of one parameter."""

    r0: R0Solution
    symbol: Parameter | Compartment

    @cached_property
    def present(self) -> float:
        return float(Evaluator(self.r0.structure, self.r0.dfe.state.values, {})(self.symbol))

    @property
    def is_expensive(self) -> bool:
        return self.r0.is_periodic or len(self.r0.structure.compartments) > _MOST_COMPARTMENTS

    @cached_property
    def _sets(self) -> ParameterSets:
        self.r0.dfe.require(self.r0.label, self.r0.missing, given=[self.symbol.name])
        return ParameterSets(self.r0.dfe, self.r0.at_states)

    def __call__(self, values: np.ndarray, *, searches: int = 0, check_rivals: bool = True) -> np.ndarray:
        """The number at each value. The `searches` are spent outwards from the present value."""
        outwards = np.argsort(abs(np.log(abs(values / (self.present or 1)) + 1e-3)) + 100 * (values < 0))
        changes = changed_values(self.r0.dfe, {self.symbol.name: values[outwards]})
        numbers = np.empty(len(values))
        sides = np.sign(values[outwards] - self.present)
        numbers[outwards] = self._sets(changes, most_searches=searches, sides=sides, check_rivals=check_rivals)
        return numbers

    def excess(self, value: float) -> float:
        return float(np.minimum(self(np.array([value]), searches=1, check_rivals=False)[0], _LARGE)) - 1

    def is_within(self, factor: float, values: np.ndarray | float) -> np.ndarray:
        return np.abs(values) <= factor * (abs(self.present) or 1)


def threshold(r0: R0Solution, key: SymbolOrName) -> float:
    """The value of a parameter, nearest to its present one, at which the number is 1."""
    curve = _Curve(r0, r0.structure.find(key, (Parameter, Compartment), "parameter"))
    grid = _grid(curve.present, getattr(curve.symbol, "bounds", (0, math.inf)), curve.is_expensive)
    grid, numbers = _outwards(curve, grid)
    if not curve.is_expensive:
        grid, numbers = _with_edges(curve, grid, numbers)
    roots, jumps = _crossings(curve, grid, numbers)
    if not roots:
        raise _no_threshold(curve, grid, numbers, jumps)
    if len(roots) > 1:
        values = listed(number(root) for root in sorted(roots))
        warn(f"{r0.label} is 1 at {curve.symbol} = {values}. The one nearest to its present value is given.")
    return float(min(roots, key=lambda root: abs(root - curve.present)))


def _grid(present: float, bounds: tuple[float, float], expensive: bool) -> np.ndarray:
    """Values to try within the bounds: close together near the present one, and out to very far from it."""
    low, high = bounds
    near, far = (
        ([0.3, 0.6, 1], [2, 4]) if expensive else (np.arange(0.05, 2, 0.05), [*np.arange(2, 8, 0.5), *range(8, 21)])
    )
    steps = (abs(present) or 1) * 10.0 ** np.array([0, *near, *far, *np.negative(near), *np.negative(far)])
    even = np.linspace(low, high, 5 if expensive else 41) if math.isfinite(high - low) else np.empty(0)
    values = np.unique([*steps, *-steps, *even, 0, low, high])
    return values[np.isfinite(values) & (values >= low) & (values <= high)]


def _outwards(curve: _Curve, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of the grid that is worth trying, and the numbers there.

    Far values are hard for nonlinear demography, so there they are tried only if they could be the nearest crossing.
    """
    if all(block.linear for block in curve.r0.dfe.state.blocks):
        return grid, curve(grid, searches=_MOST_SEARCHES)
    tried, numbers = np.zeros(len(grid), bool), np.full(len(grid), np.nan)
    distances, reach = abs(grid - curve.present), math.inf
    close, near = (curve.is_within(by, grid) & (abs(grid) * by >= abs(curve.present)) for by in (_CLOSE, _NEAR))
    for shell in (close, near, np.ones(len(grid), bool)):
        # A crossing in hand is worth more than one at a hundredth of the present value, in another kind of state.
        searches = _MOST_SEARCHES if reach == math.inf or shell is near else 0
        if (new := shell & ~tried & (distances < reach)).any():
            numbers[new], tried = curve(grid[new], searches=searches), tried | new
        crossings = [slice(i, i + 2) for i in _sign_changes(numbers)]
        gradual = [pair for pair in crossings if numbers[pair].max() < _CLOSE * numbers[pair].min()]  # not jumps
        reach = min((distances[pair].max() for pair in gradual), default=math.inf)
    return grid[tried], numbers[tried]


def _sign_changes(numbers: np.ndarray) -> list[int]:
    """The positions after which the numbers cross 1."""
    return np.flatnonzero(np.sign(numbers[:-1] - 1) * np.sign(numbers[1:] - 1) < 0).tolist()


def _with_edges(curve: _Curve, grid: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid, made fine where the number ceases to exist. A crossing may lie just before, as a share passes 1."""
    distances = np.maximum(abs(grid[:-1] - curve.present), abs(grid[1:] - curve.present))
    nearest_crossing = min(distances[_sign_changes(numbers)], default=math.inf)
    edges = [i for i in np.flatnonzero(np.diff(np.isnan(numbers))) if distances[i] < nearest_crossing]
    edges = [i for i in edges if not _recedes(numbers, int(i))]
    edges = sorted((i for i in edges if grid[i] and curve.is_within(_FAR, grid[i])), key=distances.__getitem__)[
        :_MOST_EDGES
    ]
    ends = np.array([grid[[i, i + 1]] if np.isnan(numbers[i + 1]) else grid[[i + 1, i]] for i in edges])
    for _ in range(3 if edges else 0):
        between = np.linspace(ends[:, 0], ends[:, 1], 49, axis=1)
        found = curve(between.ravel()).reshape(between.shape)
        last, each = np.maximum(np.isnan(found).argmax(axis=1) - 1, 0), np.arange(len(edges))
        ends = np.column_stack([between[each, last], between[each, last + 1]])
        grid, first = np.unique([*grid, *ends[:, 0]], return_index=True)
        numbers = np.array([*numbers, *found[each, last]])[first]
        if _sign_changes(numbers) and nearest_crossing == math.inf and len(edges) == 1:
            break
    return grid, numbers


def _recedes(numbers: np.ndarray, edge: int) -> bool:
    """Whether the numbers move away from 1, or stand still, as they near the edge after position `edge`."""
    last, before = (edge, edge - 1) if np.isnan(numbers[edge + 1]) else (edge + 1, edge + 2)
    if not 0 <= before < len(numbers):
        return False
    return bool((numbers[last] - numbers[before]) * (numbers[last] - 1) >= 0)


def _crossings(curve: _Curve, grid: np.ndarray, numbers: np.ndarray) -> tuple[list[float], list[float]]:
    """The values at which the number is 1, and those at which it jumps across 1."""
    from scipy.optimize import brentq

    roots: list[float] = list(grid[(numbers == 1) & curve.is_within(_FAR, grid)])
    jumps: list[float] = []
    for i in _sign_changes(numbers):
        bracket, ends = grid[i : i + 2], np.minimum(numbers[i : i + 2], _LARGE)
        if not curve.is_within(_FAR, bracket[0]) and not _is_smooth(curve, *bracket):
            continue
        if not curve.is_expensive:
            bracket, ends, is_jump = _narrowed(curve, bracket, ends)
            if is_jump:
                jumps.append(bracket.mean())
                continue
        known = dict(zip(bracket, ends - 1, strict=True))
        try:
            root = brentq(
                lambda value, known=known: known[value] if value in known else curve.excess(value),
                *bracket,
                xtol=1e-300,
                rtol=1e-9 if curve.r0.is_periodic else 1e-14,
                maxiter=200,
            )
        except (ValueError, RuntimeError):  # it has no value somewhere between
            continue
        miss = abs(curve(np.array([root]), searches=1)[0] - 1)
        if not math.isnan(miss):
            (roots if miss < 1e-5 else jumps).append(root)
    return roots, jumps


def _narrowed(curve: _Curve, bracket: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """A narrower bracket of a crossing, the numbers at its ends, and whether they stay apart, as at a jump."""
    for _ in range(3):
        values = np.linspace(bracket[0], bracket[1], 129)
        numbers = np.minimum([ends[0], *curve(values[1:-1], check_rivals=False), ends[1]], _LARGE)
        if not (crossings := _sign_changes(numbers)):
            return bracket, ends, False
        before, inside = np.ptp(ends), slice(crossings[0], crossings[0] + 2)
        bracket, ends = values[inside], numbers[inside]
        if np.ptp(ends) < before / 2 or ends.max() == _LARGE:
            return bracket, ends, False
    return bracket, ends, True


def _is_smooth(curve: _Curve, low: float, high: float) -> bool:
    """Whether the number changes steadily between two values, as round-off does not."""
    changes = np.diff(curve(np.linspace(low, high, 33), check_rivals=False))
    return bool((changes > 1e-13).all() or (changes < -1e-13).all())


def _is_constant(numbers: np.ndarray) -> bool:
    return bool(np.isinf(numbers).all() or np.allclose(numbers, numbers[0], rtol=1e-10, atol=0))


def _no_effect(curve: _Curve, value: float) -> AnalysisError:
    return AnalysisError(
        f"{curve.symbol} alone cannot bring {curve.r0.label} to 1: it is {number(value)} whatever {curve.symbol} is. "
        "Choose another parameter: .elasticities() shows which matter."
    )


def _no_threshold(curve: _Curve, grid: np.ndarray, numbers: np.ndarray, jumps: list[float]) -> AnalysisError:
    """Why no value makes the number 1."""
    symbol, label = curve.symbol, curve.r0.label
    if jumps:
        return AnalysisError(
            f"{label} jumps across 1 at {symbol} = {number(jumps[0])}, so no value makes it 1. The disease-free "
            "equilibrium changes there: compare it on either side."
        )
    tried, known = grid[~np.isnan(numbers)], numbers[~np.isnan(numbers)]
    advice = "Change another parameter as well: .elasticities() shows which matter."
    if not len(known):
        return AnalysisError(f"{symbol} alone cannot bring {label} to 1: it has no value. {advice}")
    if gaps := [i for i in _sign_changes(known) if curve.is_within(_FAR, tried[i])]:
        i = min(gaps, key=lambda i: abs(tried[i] - curve.present))
        return AnalysisError(
            f"{label} is {number(known[i])} at {symbol} = {number(tried[i])} and {number(known[i + 1])} at "
            f"{number(tried[i + 1])}, but where it would pass 1 it has no value, as when there is no single "
            f"disease-free state. Ask for R0 at a value between them to see why, and choose a state with at=."
        )
    near = known[curve.is_within(_NEAR, tried)]
    rounded = bool(_sign_changes(known)) or (known == 1).any()
    if len(near) > 2 and _is_constant(near) and (rounded or _is_constant(known) or _cancels(curve)):
        return _no_effect(curve, near[0])
    if rounded:
        tried, known = tried[curve.is_within(_FAR, tried)], known[curve.is_within(_FAR, tried)]
    return AnalysisError(
        f"{symbol} alone cannot bring {label} to 1: for {symbol} from {number(tried[0])} to {number(tried[-1])} it "
        f"stays from {number(known.min())} to {number(known.max())}. {advice}"
    )


def _cancels(curve: _Curve) -> bool:
    """Whether the parameter is missing from a formula that holds at every value."""
    r0 = curve.r0
    plain = curve.symbol in r0.structure.inputs and all(block.linear for block in r0.dfe.state.blocks)
    return plain and not r0.is_periodic and r0.expr is not None and not r0.expr.has(curve.symbol)
