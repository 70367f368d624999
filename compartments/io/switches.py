"""Where a model's rates jump or bend, so that the solver of an export can be made to stop there."""

from collections.abc import Iterator
from dataclasses import dataclass

import sympy

from compartments.structure.functions import Smoothness, function_classes
from compartments.structure.rewriting import declared_formulas
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Parameter, Total, time
from compartments.structure.system import Structure

_NOT_SMOOTH = function_classes(Smoothness.KINKED, Smoothness.JUMPING)
_WAVES = (sympy.sin, sympy.cos)
_STEEP = (sympy.exp, sympy.tanh, sympy.cosh)
_MOST_E_FOLDS, _E_FOLDS_PER_STOP = 21, 2
_MOST_VARIABLES = 3  # in a gap whose turning points are followed


@dataclass(frozen=True)
class Switches:
    """A step is safe if it passes none of `times`, and if at its two ends the gaps and the counters agree."""

    times: list[sympy.Expr]  # in numbers and constant parameters
    gaps: list[sympy.Expr]  # whose signs matter
    counters: list[sympy.Expr]  # whose whole parts matter


def find_switches(structure: Structure) -> Switches:
    """The switches of every Max, Min, Abs, sign, Heaviside, Piecewise, floor, ceiling and Mod, and of the schedules."""
    seasons = {p: s.formula() for p, s in structure.schedules.items() if isinstance(s, Seasonal)}

    def written(expression: sympy.Expr) -> sympy.Expr:
        expression = structure.expand(expression, totals=False)
        return written(expression.xreplace(seasons)) if seasons.keys() & expression.free_symbols else expression

    def variables(expression: sympy.Expr) -> set[sympy.Symbol]:
        symbols = expression.free_symbols
        return {s for s in symbols if s == time or s in structure.schedules or isinstance(s, Compartment | Total)}

    def root(gap: sympy.Expr) -> sympy.Expr | None:
        if variables(gap) != {time} or gap.has(*_NOT_SMOOTH) or (slope := gap.diff(time)).has(time) or slope == 0:
            return None
        if not slope.is_number and slope.as_numer_denom()[0].has(Parameter):  # the slope may be 0
            return None
        return -gap.xreplace({time: sympy.S.Zero}) / slope

    nodes = {n for formula in declared_formulas(structure) for n in sympy.preorder_traversal(formula) if n.args}
    gaps = {factor for node in nodes for gap in _gaps(node) for factor in _factors(written(gap))}
    counters = {written(counter) for node in nodes for counter in _counters(node)}
    # A smooth rise, such as a bell in time or in temperature, has no switch. It is marked at every few e-folds.
    exponents = [written(node.args[0]) for node in nodes if isinstance(node, _STEEP)]
    exponents = [x for x in exponents if variables(x) and not x.has(Compartment, Total)]
    # A gap can cross zero and come back within one step, but only by way of a turning point.
    for gap in [*gaps, *counters, *exponents]:
        if len(moving := variables(gap)) <= _MOST_VARIABLES:
            gaps.update(factor for slope in _slopes(gap, moving) for factor in _factors(slope))
    for exponent in exponents:
        clipped = sympy.Max(-_MOST_E_FOLDS, sympy.Min(_MOST_E_FOLDS, exponent, evaluate=False), evaluate=False)
        counters.add(clipped / _E_FOLDS_PER_STOP)
    angles = {wave.args[0] for gap in (*gaps, *counters) for wave in gap.atoms(*_WAVES)}
    counters |= {2 * angle / sympy.pi for angle in angles}
    gaps = {gap for gap in gaps if variables(gap) and not isinstance(gap, (Compartment, Total, *_WAVES))}

    times = {sympy.S(moment) for schedule in structure.schedules.values() for moment in schedule.breakpoints}
    roots = {gap: moment for gap in gaps if (moment := root(gap)) is not None}
    times |= {sympy.Float(float(moment)) if moment.is_number else moment for moment in roots.values()}
    return Switches(
        sorted(times, key=lambda moment: (0, float(moment), "") if moment.is_number else (1, 0.0, str(moment))),
        sorted({-gap if gap.could_extract_minus_sign() else gap for gap in gaps - roots.keys()}, key=str),
        sorted(filter(variables, counters), key=str),
    )


def _gaps(node: sympy.Basic) -> list[sympy.Expr]:
    """The expressions at whose zeros a node changes branch, or is at the middle of a bell-shaped rise."""
    if isinstance(node, sympy.Rel):
        return [node.lhs - node.rhs]
    if isinstance(node, sympy.Min | sympy.Max):
        return [first - second for k, first in enumerate(node.args) for second in node.args[:k]]
    if isinstance(node, sympy.Abs | sympy.sign | sympy.Heaviside):
        return [node.args[0]]
    if node.is_Pow and node.exp.is_even and node.base.has(time):
        return [node.base]
    return []


def _counters(node: sympy.Basic) -> list[sympy.Expr]:
    if isinstance(node, sympy.Mod):
        # Half periods, since round-off can put the end of a whole one on either side of the jump.
        return [2 * node.args[0] / node.args[1]]
    return [node.args[0]] if isinstance(node, sympy.floor | sympy.ceiling) else []


def _factors(gap: sympy.Expr) -> list[sympy.Expr]:
    return [factor.base if factor.is_Pow else factor for factor in sympy.Mul.make_args(gap)]


def _slopes(gap: sympy.Expr, variables: set[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """The partial derivatives. What is not smooth counts as a variable, since it has switches of its own."""
    stand_ins = {node: sympy.Dummy() for node in gap.atoms(*_NOT_SMOOTH)}
    smooth, originals = gap.xreplace(stand_ins), {dummy: node for node, dummy in stand_ins.items()}
    for variable in smooth.free_symbols & {*variables, *originals}:
        yield smooth.diff(variable).xreplace(originals)
