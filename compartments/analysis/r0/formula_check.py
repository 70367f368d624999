"""Whether someone's formula is a model's reproduction number, judged by value at many random parameter values."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
import sympy

from compartments.algebra import generic_values
from compartments.algebra.simplify import ONE, Shorthand, leaf_count, simplify
from compartments.algebra.substitution import Substitution
from compartments.analysis.r0.solution import R0Solution
from compartments.display.document import Display, Displayable, Document, Paragraph
from compartments.display.formulas import latex, number, text
from compartments.equations.evaluation import Evaluator, numerical_parameters
from compartments.errors import AnalysisError, listed
from compartments.structure.argument_types import Formula

_POINTS = 48
_SAME = 1e-8  # relative
_SIMPLE = 14  # symbols in a missing factor


@dataclass(frozen=True, repr=False)
class FormulaCheck(Displayable):
    """How a formula compares with a reproduction number, from `ReproductionNumber.check`.

    Attributes
    ----------
    verdict : {"equal", "same_threshold", "different"}
        "same_threshold" means that it has another value but crosses 1 where the number does, as its square would.
    formula : sympy.Expr
        The formula that was checked.
    values : dict of str to float, or None
        Parameter values, and initial values where they matter, at which the two differ. None if they are equal.
    factor : sympy.Expr or None
        What a different formula must be multiplied by, if that is simple.
    """

    verdict: str
    formula: sympy.Expr
    values: dict[str, float] | None
    factor: sympy.Expr | None
    _words: str = field(compare=False)

    def document(self) -> Document:
        verdict = self.verdict.replace("_", " ")
        return Document(
            Paragraph(f"{verdict}: {self._words}", wrap="spaces"),
            Display("", rf"{latex(self.formula)} \quad \text{{({verdict})}}"),
        )


class _Trial:
    """The number and the formula at points whose coordinates are logarithms, or logits within two bounds."""

    def __init__(self, r0: R0Solution, formula: sympy.Expr, varied: list[sympy.Symbol]) -> None:
        self.r0, self.formula, self.varied = r0, formula, varied
        evaluate = Evaluator(r0.structure, r0.dfe.state.values, {})
        self.present = {symbol: float(evaluate(symbol)) for symbol in varied}

    def _scales(self) -> list[tuple[float, float, float]]:
        """For each symbol, its lower bound or 0, the width of its bounds, and its present odds or distance."""
        scales = []
        for symbol, present in self.present.items():
            low, high = getattr(symbol, "bounds", (0, math.inf))
            if math.isfinite(high - low):
                share = (present - low) / (high - low or 1)
                scales.append((low, high - low, share / (1 - share) if 0 < share < 1 else 10.0 ** (2 * share - 1)))
            else:
                origin = low if math.isfinite(low) else high if math.isfinite(high) else 0
                scales.append((origin, math.inf, (present - origin) or (-0.1 if origin == high else 0.1)))
        return scales

    def order_one(self) -> np.ndarray:
        """The point at which every value is of order 1."""
        return np.log([0.2 / abs(present) for *_, present in self._scales()])

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        changed = {}
        for symbol, (origin, width, present), shift in zip(self.varied, self._scales(), points.T, strict=True):
            moved = present * np.exp(shift)
            changed[symbol.name] = origin + (moved if math.isinf(width) else width * moved / (1 + moved))
        return changed

    def at(self, changed: dict[str, np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Both are NaN where the model has another kind of disease-free state, since a formula speaks of one."""
        dfe_state = self.r0.dfe.state
        values = {**dfe_state.values, **changed}
        state, good, _ = dfe_state.follow(values, rows, check_rivals=False)
        own = np.where(good, self.r0.at_states(dfe_state, values, state, rows), np.nan)
        own[np.isinf(own)] = np.nan
        return own, np.broadcast_to(Evaluator(dfe_state.structure, values, state)(self.formula), rows)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.at(self.values(points), len(points))

    @np.errstate(all="ignore")
    def near_threshold(self, points: np.ndarray) -> np.ndarray:
        """From each point, one at which the number is 1, by secant steps along its steepest direction."""
        logs = np.log(self(np.vstack([points[0], points[0] + 0.01 * np.eye(points.shape[1])]))[0])
        slope = np.nan_to_num((logs[1:] - logs[0]) / 0.01)
        direction = slope / (slope @ slope)
        miss, gain = np.log(self(points)[0]), np.ones(len(points))
        for _ in range(40):
            step = np.clip(np.nan_to_num(-miss / gain), -3, 3)
            if not (abs(step) > 1e-12).any():
                break
            points = points + np.outer(step, np.nan_to_num(direction))
            miss, before = np.log(self(points)[0]), miss
            gain = np.where(abs(step) > 1e-9, np.maximum((miss - before) / step, 0.05), gain)
        on = points[abs(miss) < 1e-10]
        return np.vstack([on, *(on + shift * direction for shift in (-1, -0.1, 0.1, 1))]) if len(on) else on


def _trial_for(r0: R0Solution, formula: sympy.Expr) -> _Trial:
    """A trial that varies the parameters and the sizes of closed populations."""
    structure, dfe_state = r0.structure, r0.dfe.state
    amounts = [structure.expand(kept.amount) for block in dfe_state.blocks for kept in block.conserved]
    sized = {symbol for amount in amounts for symbol in amount.free_symbols}
    sizes = [c for c in structure.compartments if c in sized and dfe_state.values.get(c.name)]
    trial = _Trial(r0, formula, [*numerical_parameters(structure), *sizes])
    if not trial.varied:
        return trial
    # What cannot move alone without upsetting the equilibrium, as a birth rate that equals a death rate, stays.
    alone = np.eye(len(trial.varied))
    moves = zip(trial.values(0.01 * alone).items(), alone, trial.present.values(), strict=True)
    own = trial.at({name: np.where(row, moved, present) for (name, moved), row, present in moves}, len(alone))[0]
    return _Trial(r0, formula, [symbol for symbol, x in zip(trial.varied, own, strict=True) if not np.isnan(x)])


def _points(trial: _Trial) -> np.ndarray:
    """Points round the model's values, round values of order 1, and on both sides of the threshold."""
    spread = generic_values.uniform(-1, 1, (2, _POINTS, len(trial.varied)))
    # A route that is negligible at the model's values would hide its mistakes there.
    points = np.vstack([spread[0] * np.geomspace(0.05, 2.5, _POINTS)[:, None], spread[1] + trial.order_one()])
    points = points[~np.isnan(trial(points)[0])]
    if len(points) < 6:
        raise AnalysisError("The model has an R0 at too few other parameter values for a formula to be checked.")
    return np.vstack([points, trial.near_threshold(points[::3])]) if trial.varied else points


def check(r0: R0Solution, given: Formula) -> FormulaCheck:
    """Compare a formula with the number. Compartments and totals in it take their disease-free values."""
    label = f"{r0.label} at the seasonal mean" if r0.is_periodic else r0.label
    r0 = r0.at_mean
    given = re.sub(r"^\s*R_?[0₀]\s*=", "", given) if isinstance(given, str) else given
    formula = r0.structure.own(given, "The formula to check")
    trial = _trial_for(r0, formula)
    points = _points(trial)
    own, theirs = trial(points)
    points, own, theirs = (x[~np.isnan(own)] for x in (points, own, theirs))
    apart = ~np.isclose(theirs, own, rtol=_SAME, atol=0)
    if not apart.any():
        return FormulaCheck("equal", formula, None, None, f"the formula is {label}, at all {len(own)} points tried.")

    with np.errstate(all="ignore"):
        on, powers = abs(own - 1) < 1e-9, (np.log(theirs) / np.log(own))[abs(np.log(own)) > 0.01]
        crossed = np.where(on, ~(abs(theirs - 1) < 1e-6), ~((own - 1) * (theirs - 1) > 0))
    power = powers[0] if len(powers) > 3 and powers[0] > 0 and np.allclose(powers, powers[0], rtol=1e-6) else None
    same = not crossed.any() and (on.any() or power is not None)
    clearly_apart = np.isfinite(theirs) & ~np.isclose(theirs, own, rtol=0.01, atol=0)
    best = int(
        np.argmax(
            next(found for found in (crossed & clearly_apart & ~on, clearly_apart, crossed, apart) if found.any())
        )
    )
    values = {name: float(column[best]) for name, column in trial.values(points).items()}
    where = listed((f"{name} = {number(value)}" for name, value in values.items()), 30) or "any values"
    words = [f"With {where}, {label} is {number(own[best])} and the formula gives {number(theirs[best])}."]
    if not r0.dfe.missing:
        here = [float(x[0]) for x in trial.at({}, 1)]
        shown = f"At the model's values {label} is {number(here[0])} and the formula gives {number(here[1])}."
        words = [shown] if same and not math.isclose(*here, rel_tol=1e-3) else [shown, *words]
    if same:
        head = f"the formula crosses 1 where {label} does, but has another value."
        head += "" if power is None else f" It is {label} to the power {number(power)}."
        return FormulaCheck("same_threshold", formula, values, None, " ".join([head, *words]))
    factor, power = _missing_factor(r0, formula)
    fix = "" if factor is None else f" Multiplied by {text(factor)} it would be {label}{'²' if power == 2 else ''}."
    return FormulaCheck("different", formula, values, factor, " ".join([f"the formula is not {label}.{fix}", *words]))


def _missing_factor(r0: R0Solution, formula: sympy.Expr) -> tuple[sympy.Expr | None, int]:
    """A short factor that makes the formula the number, or its square, and which of the two."""
    if r0.expr is None:
        return None, 1
    formulas, dfe_state = r0.dfe.formulas, r0.dfe.state
    substitute = Substitution(
        dfe_state.structure, formulas.levels, Evaluator(dfe_state.structure, dfe_state.values, dfe_state.levels)
    )
    theirs = formulas.expand(substitute(formula))
    if theirs == 0 or theirs.has(Shorthand, sympy.zoo, sympy.nan):
        return None, 1
    rooted = r0.expr.is_Pow and r0.expr.exp.is_Rational and r0.expr.exp.p == 1
    order = r0.expr.exp.q if rooted else 1
    found = [(simplify(r0.expr**order / theirs**order) ** (ONE / order), 1)]
    if order == 2:
        found.append((simplify(r0.expr**2 / theirs), 2))
    factor, power = min(found, key=lambda entry: leaf_count(entry[0]))
    return (factor, power) if leaf_count(factor) <= min(_SIMPLE, leaf_count(r0.expr) + 2) else (None, 1)
