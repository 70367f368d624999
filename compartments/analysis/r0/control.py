"""What it takes to bring a reproduction number to 1."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from compartments.analysis.r0.perron import perron_roots
from compartments.analysis.r0.solution import R0Solution
from compartments.display.formulas import number
from compartments.equations.evaluation import Evaluator
from compartments.errors import AnalysisError, listed, warn
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.symbols import Compartment, Parameter

_MOST_SETS = 2000  # of populations, that are tried


def threshold(r0: R0Solution, key: SymbolOrName) -> float:
    """The value of a parameter, nearest to its present one, at which the number is 1."""
    from scipy.optimize import brentq

    structure = r0.structure
    symbol = structure.find(key, (Parameter, Compartment), "parameter")
    present = float(Evaluator(structure, r0.dfe.state.values, {})(symbol))
    expensive = r0.is_periodic or len(structure.compartments) > 60
    grid = _grid(present, getattr(symbol, "bounds", (0, math.inf)), expensive)
    numbers = r0.values_over({symbol.name: grid})

    def excess(value: float) -> float:
        return float(np.minimum(r0.values_over({symbol.name: np.array([value])})[0], 1e6)) - 1

    # A crossing may lie just before the values at which the number ceases to exist, as where a share passes 1.
    edges = [] if expensive else np.flatnonzero(np.diff(np.isnan(numbers))).tolist()
    for i in reversed(edges[-4:]):
        inside, outside = (grid[i], grid[i + 1]) if np.isnan(numbers[i + 1]) else (grid[i + 1], grid[i])
        for _ in range(6):
            between = np.linspace(inside, outside, 9)
            found = r0.values_over({symbol.name: between})
            last = max(int(np.isnan(found).argmax()) - 1, 0)
            inside, outside = between[last], between[last + 1]
        grid, numbers = np.insert(grid, i + 1, inside), np.insert(numbers, i + 1, found[last])

    known = numbers[~np.isnan(numbers)]
    if len(known) > 2 and (np.isinf(known).all() or np.allclose(known, known[0], rtol=1e-10, atol=0)):
        raise AnalysisError(
            f"{symbol} alone cannot bring {r0.label} to 1: it is {number(known[0])} whatever {symbol} is. "
            "Choose another parameter: .elasticities() shows which matter."
        )
    roots: list[float] = list(grid[numbers == 1])
    jumps: list[float] = []
    for i in np.flatnonzero(np.sign(numbers[:-1] - 1) * np.sign(numbers[1:] - 1) < 0).tolist():
        try:
            root = brentq(
                excess, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-9 if r0.is_periodic else 1e-14, maxiter=200
            )
        except (ValueError, RuntimeError):  # it has no value somewhere between
            continue
        (roots if abs(excess(root)) < 1e-5 else jumps).append(root)
    if jumps and not roots:
        raise AnalysisError(
            f"{r0.label} jumps across 1 at {symbol} = {number(jumps[0])}, so no value makes it 1. The disease-free "
            "equilibrium changes there: compare it on either side."
        )
    if not roots:
        tried = grid[~np.isnan(numbers)]
        extent = f"it stays from {number(known.min())} to {number(known.max())}" if len(known) else "it has no value"
        span = f"for {symbol} from {number(tried[0])} to {number(tried[-1])} " if len(known) else ""
        raise AnalysisError(
            f"{symbol} alone cannot bring {r0.label} to 1: {span}{extent}. Change another parameter as well: "
            ".elasticities() shows which matter."
        )
    nearest = min(roots, key=lambda root: abs(root - present))
    if len(roots) > 1:
        values = listed(number(root) for root in sorted(roots))
        warn(f"{r0.label} is 1 at {symbol} = {values}. The one nearest to its present value is given.")
    return float(nearest)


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


def herd_immunity(r0: R0Solution) -> float:
    """1 - 1/R0 where infection spreads directly, and 1 - 1/T for a type reproduction number."""
    value, matrices = r0.value, r0.linearisation.numerical
    if r0.target_names is None:
        home = r0.structure.population_of
        names = [home[c].name for c in matrices.entered]
        inside = {name: np.array(names) == name for name in names}
        if len(inside) > 1 and not all(matrices.K[0][np.ix_(mask, mask)].any() for mask in inside.values()):
            raise AnalysisError(
                f"Infection passes between {listed(inside)}, so 1 - 1/R0 is not the fraction to protect in any one "
                f'of them. Ask for model.type_reproduction_number("{names[0]}").herd_immunity.'
            )
    if matrices.births is not None and matrices.births.any() and value > 1:
        # Protection does not stop infected births, so they count as the same infection going on.
        if r0.is_periodic:
            raise AnalysisError("Herd immunity is not offered with both seasons and infected births. Use .at_mean.")
        horizontal = replace(matrices, F=matrices.F - matrices.births, V=matrices.V - matrices.births, births=None)
        value = float(horizontal.reproduction_number(r0.targets)[0])
    if not math.isfinite(value):
        raise AnalysisError(
            f"No fraction is enough: the infection persists without the new infections that {r0.label} counts. "
            "See .maintained_by, and aim at those populations as well."
        )
    return 1 - 1 / value if value > 1 else 0.0


def maintained_by(r0: R0Solution) -> tuple[tuple[str, ...], ...]:
    """The smallest sets of populations among which K's spectral radius is at least 1."""
    r0.dfe.require("Finding which populations maintain the infection", r0.missing)
    matrices, home = r0.linearisation.numerical, r0.structure.population_of
    names = [home[c].name for c in matrices.entered]
    populations = list(dict.fromkeys(names))
    periodic = r0.periodic_system()

    def sustains(group: Sequence[str]) -> bool:
        inside = np.isin(names, list(group))
        if not r0.is_periodic:
            return bool(perron_roots(matrices.K[:, inside][:, :, inside])[0] >= 1)
        return periodic.persists_in([c for c in home if home[c].name in group])

    found: list[tuple[str, ...]] = []
    for count in range(1, len(populations) + 1) if sustains(populations) else ():
        if math.comb(len(populations), count) > _MOST_SETS:
            warn(f"Sets of {count} or more of the {len(populations)} populations are too many to try.")
            break
        groups = (g for g in combinations(populations, count) if not any(set(f) <= set(g) for f in found))
        found += [group for group in groups if sustains(group)]
    return tuple(found)
