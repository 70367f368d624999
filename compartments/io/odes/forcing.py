"""Formulas that switch or repeat: a cosine in time is `Seasonal`, and constant pieces are `Steps`."""

import sympy

from compartments.algebra.digraph import reachable
from compartments.structure.schedules import Schedule, Seasonal, Steps
from compartments.structure.symbols import time


def as_schedule(formula: sympy.Expr) -> Schedule | None:
    """The schedule that a formula in declared objects spells, if there is one."""
    if isinstance(formula, sympy.Piecewise):
        return _steps(formula)
    parts = seasonal_parts(formula)
    return None if parts is None else Seasonal(*parts)


def seasonal_parts(formula: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr, sympy.Expr, sympy.Expr] | None:
    """The mean, amplitude, period and peak of a + b·cos(c·t + d), or of the same with a sine."""
    waves = [wave for wave in formula.atoms(sympy.cos, sympy.sin) if wave.has(time)]
    if len(waves) != 1:
        return None
    wave, wave_value = waves[0], sympy.Dummy()
    level, angle = _line(formula.xreplace({wave: wave_value}), wave_value), _line(wave.args[0], time)
    if level is None or angle is None or level[0].is_zero:
        return None
    (mean, swing), (phase, frequency) = level, angle
    amplitude = swing / mean
    crest = sympy.pi / 2 if isinstance(wave, sympy.sin) else sympy.S.Zero
    if amplitude.could_extract_minus_sign():
        amplitude, crest = -amplitude, crest + sympy.pi
    if frequency.could_extract_minus_sign() or (amplitude.is_number and not (amplitude - 1).is_nonpositive):
        return None
    return mean, amplitude, 2 * sympy.pi / frequency, (crest - phase) / frequency


def _line(formula: sympy.Expr, variable: sympy.Symbol) -> tuple[sympy.Expr, sympy.Expr] | None:
    """The constant intercept and slope of a formula that is a straight line in `variable`."""
    if any(call.has(variable) for call in formula.atoms(sympy.Function)):
        return None
    intercept, slope = formula.xreplace({variable: sympy.S.Zero}), formula.diff(variable)
    return None if slope.is_zero or slope.has(variable, time) or intercept.has(time) else (intercept, slope)


def _steps(pieces: sympy.Piecewise) -> Steps | None:
    starts = [0.0]
    for _, condition in pieces.args[:-1]:
        if not (isinstance(condition, sympy.Lt) and condition.lhs == time and condition.rhs.is_Number):
            return None
        starts.append(float(condition.rhs))
    levels = [level for level, _ in pieces.args]
    if starts != sorted(set(starts)) or any(level.has(time) for level in levels):
        return None
    return Steps(dict(zip(starts, levels, strict=True)))


def with_steps_in_conditions(
    rates: dict[sympy.Symbol, sympy.Expr], definitions: dict[sympy.Symbol, sympy.Expr]
) -> dict[sympy.Symbol, sympy.Expr]:
    """The definitions, in which those that a condition reads switch by Heaviside and not by Piecewise.

    SymPy writes out every combination of the cases within a condition, which for a sum of switches takes minutes.
    """
    cases = [case for formula in (*rates.values(), *definitions.values()) for case in formula.atoms(sympy.Piecewise)]
    compared = [symbol for case in cases for _, condition in case.args for symbol in condition.free_symbols]
    read = set(reachable(compared, {name: formula.free_symbols for name, formula in definitions.items()}))
    return {
        name: formula.xreplace({c: _as_step(c) for c in formula.atoms(sympy.Piecewise)}) if name in read else formula
        for name, formula in definitions.items()
    }


def _as_step(cases: sympy.Piecewise) -> sympy.Expr:
    (first, condition), (last, _) = cases.args[0], cases.args[-1]
    is_inequality = isinstance(condition, sympy.Lt | sympy.Le | sympy.Gt | sympy.Ge)
    if len(cases.args) != 2 or not is_inequality or not (first.is_number and last.is_number):
        return cases
    at_equality = 1 if isinstance(condition, sympy.Le | sympy.Ge) else 0
    return last + (first - last) * sympy.Heaviside(condition.gts - condition.lts, at_equality)
