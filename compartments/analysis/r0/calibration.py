"""Setting one parameter so that R0 has a given value.

Formulas for the parameter are proposed, and the first that gives that R0 in the whole model is kept. Each other value
is then changed in turn. Those that the formula does not follow are held, so that varying them is refused.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy

from compartments.algebra.generic_values import generator, with_generic_values
from compartments.analysis.r0.next_generation import linearisation_of
from compartments.analysis.r0.solution import R0Solution
from compartments.equations.evaluation import Evaluator
from compartments.errors import AnalysisError, CompartmentsError, ModelError, listed
from compartments.structure.argument_types import Formula, SymbolOrName
from compartments.structure.assembly import with_values
from compartments.structure.clock import at_time_zero
from compartments.structure.old_names import is_old_name, present_value, with_inputs
from compartments.structure.symbols import Compartment, Parameter, Reference, as_expression
from compartments.structure.system import Structure, System
from compartments.structure.values import symbols_in

_AGREEMENT = 1e-7  # relative, between two values of R0
_NUDGE = 0.05  # the share by which a value is changed, to see whether R0 stays
_MOST_OPERATIONS = 30  # in an equation that is solved symbolically
_LONGEST_CYCLE = 12  # of transmission. R0 goes as a parameter to the power of a fraction with this denominator at most.
_FACTORS = np.geomspace(1e-6, 1e6, 97)  # of the present value, among which a root is bracketed


def with_r0(system: System, value: Formula, by: SymbolOrName) -> System:
    """`system` with a formula for `by` that makes R0 `value`."""
    system.require_declared("with_r0")
    system, parameter = _with_plain_number(system, by)
    r0 = R0Solution(linearisation_of(system, None))
    target = as_expression(value, "The value of R0")
    if isinstance(target, Reference) and not system.knows(target.name):
        target = Parameter(target.name, None if r0.missing else r0.value, "basic reproduction number")
    if parameter.name in map(str, target.free_symbols) or (target.is_number and not 0 <= target < sympy.oo):
        raise ModelError(f"R0 cannot be {target}. Give a number that is not negative, or a Parameter of its own.")
    reason = ""
    for formula in _proposals(r0, parameter, target):
        try:
            result = with_values(system, [(parameter, formula)])
            held = _unfollowed(with_generic_values(result), parameter, target)
        except CompartmentsError as error:
            reason = reason or f" {error}"
            continue
        if held is not None:
            return replace(result, held=tuple((name, parameter.name) for name in held))
    raise AnalysisError(
        f"No {'value' if target.is_number else 'formula'} was found for {by} that makes R0 {target}.{reason} "
        "Choose a parameter that R0 is proportional to, such as a rate of transmission."
    )


def _with_plain_number(system: System, by: SymbolOrName) -> tuple[System, Parameter]:
    """The model in which `by` is an input, with nothing held for its sake, and that input."""
    if others := {own for _, own in system.held} - {str(by)}:
        raise ModelError(f"R0 is already set by {listed(others)}. Give that a number first, with with_values.")
    system = replace(system, held=())
    if is_old_name(system, by):
        if present_value(system, str(by)) is None:
            raise ModelError(f"{by} differs by level. Write its levels as multiples of one Parameter, and name that.")
        system, (by,) = with_inputs(system, [by])
    parameter = system.structure.find(by, Parameter, "parameter")
    if not system.structure.is_constant(parameter):
        raise ModelError(
            f"{parameter} changes with time, and one formula for it would wipe that out. Write its schedule in a "
            'Parameter, as in Seasonal(Parameter("mean", 0.3), ...), and name that.'
        )
    if parameter in system.structure.definitions:
        system = with_values(system, [(parameter, with_generic_values(system).number(parameter, "with_r0"))])
    return system, parameter


def _proposals(r0: R0Solution, parameter: Parameter, target: sympy.Expr) -> Iterator[sympy.Expr]:
    """Formulas for the parameter, from those that follow every value to a plain number."""
    present = r0.dfe.state.values[parameter.name] or min(parameter.bounds[1], 1.0) / 2
    formula, power = _formula_in_inputs(r0), _power_law(r0, parameter, present)
    if formula is not None and not r0.is_periodic:
        if power:
            yield (target / formula.xreplace({parameter: sympy.S.One})) ** (1 / power)
        yield from _solutions(formula, parameter, target)
    r0.dfe.require("with_r0", r0.missing - {parameter})
    if power:
        yield present * (target / float(_along(r0, parameter, np.array([present]))[0])) ** (1 / power)
    if target.is_number:
        yield from map(sympy.Float, _roots(r0, parameter, present, float(target)))


def _formula_in_inputs(r0: R0Solution) -> sympy.Expr | None:
    """R0 at time 0, with the sizes of closed populations written as their initial values."""
    if r0.expr is None:
        return None
    system, formula = r0.dfe.system, r0.expr.xreplace(r0.dfe.formulas.closed_totals)
    initial = {c: sympy.sympify(system.setting(c), strict=True) for c in formula.atoms(Compartment)}
    return at_time_zero(system.structure, formula.xreplace(initial))


def _along(r0: R0Solution, parameter: Parameter, values: np.ndarray) -> np.ndarray:
    trial = r0.for_system(with_generic_values(r0.dfe.system)) if r0.missing else r0
    return trial.values_over({parameter.name: values})


@np.errstate(all="ignore")
def _power_law(r0: R0Solution, parameter: Parameter, present: float) -> sympy.Rational | None:
    """The power of the parameter that R0 is proportional to, if there is one."""
    values = present * np.array([1, 0.5, 0.01, 100])
    values = values[values <= parameter.bounds[1]]
    slopes = np.diff(np.log(_along(r0, parameter, values))) / np.diff(np.log(abs(values)))
    if not np.isfinite(slopes).all():
        return None
    power = sympy.Rational(slopes[0]).limit_denominator(_LONGEST_CYCLE)
    return power if np.allclose(slopes, float(power), rtol=0, atol=10 * _AGREEMENT) else None


def _solutions(formula: sympy.Expr, parameter: Parameter, target: sympy.Expr) -> list[sympy.Expr]:
    """The solutions of formula = target. Parts that lack the parameter are single symbols meanwhile."""
    parts: dict[sympy.Expr, sympy.Dummy] = {}
    unknown, wanted = sympy.Dummy(), sympy.Dummy()

    def masked(node: sympy.Expr) -> sympy.Expr:
        if not node.has(parameter):
            return node if node.is_Rational else parts.setdefault(node, sympy.Dummy())
        if node.is_Add or node.is_Mul:
            constant = node.func(*(arg for arg in node.args if not arg.has(parameter)))
            return node.func(masked(constant), *(masked(arg) for arg in node.args if arg.has(parameter)))
        return unknown if node == parameter else node.func(*map(masked, node.args))

    if formula.has(sympy.Piecewise, sympy.Max, sympy.Min):
        return []
    if sympy.count_ops(short := masked(formula)) > _MOST_OPERATIONS:
        return []
    with suppress(NotImplementedError):
        found = sympy.solve(short - wanted, unknown, check=False, simplify=False, cubics=False, quartics=False)
        meanings = {dummy: part for part, dummy in parts.items()} | {wanted: target}
        return [root.xreplace(meanings) for root in found if not root.has(sympy.I, sympy.LambertW)]
    return []


def _roots(r0: R0Solution, parameter: Parameter, present: float, target: float) -> Iterator[float]:
    """The numbers at which R0 crosses the target, the nearest to the present value first."""
    from scipy.optimize import brentq

    def excess(value: float) -> float:
        return float(_along(r0, parameter, np.array([value]))[0]) - target

    grid = np.unique(np.clip(np.append(0, present * _FACTORS[:: 4 if r0.is_periodic else 1]), *parameter.bounds))
    above = _along(r0, parameter, grid) - target
    for i in sorted(np.flatnonzero(above[:-1] * above[1:] <= 0), key=lambda i: abs(grid[i] - present)):
        with suppress(ValueError):  # R0 has no value somewhere between
            yield float(brentq(excess, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-13))


@np.errstate(all="ignore")
def _unfollowed(system: System, parameter: Parameter, target: sympy.Expr) -> list[str] | None:
    """The names whose change would take R0 off its target, or None if it is not on it."""
    r0 = R0Solution(linearisation_of(system, None))
    structure, target = r0.structure, system.structure.own(target, "The value of R0")
    evaluate = Evaluator(structure, r0.dfe.state.values, {})
    if not np.isclose(r0.value, evaluate(target), rtol=_AGREEMENT, atol=1e-12):
        return None
    # A periodic R0 is slow, and may depend on any rate. Only what sizes the populations is tried, at the seasons' mean.
    rates = _behind_rates(structure, parameter) if r0.is_periodic else set()
    r0 = r0.at_mean

    def nudged(symbol: Parameter | Compartment, number: float, share: float = _NUDGE) -> float:
        if isinstance(symbol, Compartment):
            return number + share * (sum(float(evaluate(c)) for c in structure.population_of[symbol]) or 1)
        step = share * (abs(number) or _NUDGE)
        return number + step if number + step <= symbol.bounds[1] else number - step

    def misses(changes: dict[str, np.ndarray]) -> np.ndarray:
        wanted = Evaluator(structure, {**r0.dfe.state.values, **changes}, {})(target)
        return r0.values_over(changes) / np.where(wanted > 0, wanted, 1)

    # A value may count only once another has left 0, so each is also changed where all the inputs have moved.
    rng, inputs = generator(), [p for p in structure.inputs if p.name in system.values]
    bases = {
        p.name: np.repeat([number, nudged(p, number, _NUDGE * rng.uniform(0.5, 1))], 2)
        for p in inputs
        for number in [system.values[p.name]]
    }
    held = []
    for symbol in (*structure.parameters, *structure.compartments):
        if symbol in rates:
            held.append(symbol.name)
        elif symbol != parameter:
            before = np.broadcast_to(Evaluator(structure, {**r0.dfe.state.values, **bases}, {})(symbol), 4)
            after = [number if row % 2 == 0 else nudged(symbol, number) for row, number in enumerate(before)]
            here, elsewhere = np.diff(misses(bases | {symbol.name: np.array(after)}).reshape(2, 2)).ravel()
            if not abs(here) <= _AGREEMENT or abs(elsewhere) > _AGREEMENT:
                held.append(symbol.name)
    return held


def _behind_rates(structure: Structure, parameter: Parameter) -> set[sympy.Symbol]:
    """The parameters that the fluxes use, other than through `parameter`."""
    found: set[sympy.Symbol] = set()
    waiting = [transfer.flux for transfer in structure.transfers]
    while waiting:
        new = set(symbols_in(waiting.pop())) - found - {parameter}
        found |= new
        tables = (structure.derived, structure.definitions, structure.schedules)
        waiting += [table[symbol] for symbol in new for table in tables if symbol in table]
    return {symbol for symbol in found if isinstance(symbol, Parameter)}
