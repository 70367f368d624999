"""Which parameters count individuals, as a capacity or a recruitment does, found by dimensional analysis.

It matters when one is given by level: the whole then has the levels' sum, where a rate would have their mean.
"""

from typing import Any

import sympy

from compartments.errors import ModelError
from compartments.structure.expressions import InForce
from compartments.structure.flows import amount_of
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Derived, Parameter, Total
from compartments.structure.system import Structure

# A power of "individuals", as a linear form: the coefficient of each unknown, and the constant under None.
LinearForm = dict[Any, float]

_LEAST_HEAD_COUNT = 100


def is_size(structure: Structure, parameter: Parameter) -> bool:
    """Whether `parameter` grows in proportion when the whole model is made larger."""
    powers, unclear = structure.cached("sizes", lambda: _solve_powers(structure))
    if parameter in unclear:
        raise ModelError(
            f"It is unclear whether {parameter} counts individuals, so that its levels add up, or is a factor of "
            "something that does. Declare the factor with bounds=(0, 1) if it is a share, or write the product as "
            "one parameter."
        )
    return powers.get(parameter) == 1


def _solve_powers(structure: Structure) -> tuple[dict[Any, float], set[Any]]:
    """The power of individuals in each symbol, and the symbols that may or may not be counts."""
    equations = _equations(structure)
    powers: dict[Any, float] = {None: 1}

    def reduced(equation: LinearForm) -> tuple[LinearForm, float]:
        unknown = {key: weight for key, weight in equation.items() if key not in powers and weight}
        return unknown, -sum(weight * powers[key] for key, weight in equation.items() if key in powers)

    def propagate() -> None:
        # Earlier equations win, since a model in proportions is not consistent in its dimensions.
        count = 0
        while count < len(powers):
            count = len(powers)
            for unknown, rest in map(reduced, equations):
                if len(unknown) == 1:
                    powers.update({key: rest / weight for key, weight in unknown.items()})

    def candidates(equation: LinearForm) -> list[Any]:
        unknown, rest = reduced(equation)
        return [key for key, weight in unknown.items() if weight == rest]

    propagate()
    for key in {key for equation in equations for key in equation} - powers.keys():
        if isinstance(key, Parameter) and key.bounds[1] <= 1:
            powers[key] = 0
    propagate()
    # In beta·I/N with a constant N, the one factor that could count individuals does.
    while lone := next((found for found in map(candidates, equations) if len(found) == 1), None):
        powers[lone[0]] = 1
        propagate()
    return powers, {key for equation in equations for key in candidates(equation)}


def _equations(structure: Structure) -> list[LinearForm]:
    """The linear forms that are 0 if the model's dimensions are consistent."""
    equations: list[LinearForm] = []

    def equate(expression: sympy.Expr, other: LinearForm) -> None:
        for term in sympy.Add.make_args(expression):
            if term != 0:
                equations.append(_linear_combination((dimension(term), 1), (other, -1)))

    def dimension(node: Any) -> LinearForm:
        if isinstance(node, Compartment | Total):
            return {None: 1}
        if isinstance(node, Parameter | Derived):
            return {node: 1}
        if node.is_Atom:  # a large number may be a head count, so its power is a new unknown
            return {object(): 1} if node.is_Number and abs(node) >= _LEAST_HEAD_COUNT else {}
        if node.is_Mul:
            return _linear_combination(*((dimension(factor), 1) for factor in node.args))
        if isinstance(node, InForce):
            return {}
        if node.is_Pow:
            return _linear_combination((dimension(node.base), float(node.exp))) if node.exp.is_number else {object(): 1}
        if node.is_Add or isinstance(node, sympy.Min | sympy.Max | sympy.Abs | sympy.Piecewise | sympy.Rel):
            values = [getattr(part, "expr", part) for part in node.args]
            shared = dimension(min(values, key=lambda value: value.is_number))
            for part, value in zip(node.args, values, strict=True):
                equate(value, shared)
                for condition in getattr(part, "cond", sympy.true).atoms(sympy.Rel):
                    dimension(condition)
            return shared
        equate(node.args[0], {object(): 1} if isinstance(node, sympy.Heaviside | sympy.sign) else {})
        return {}

    for transfer in sorted(structure.transfers, key=lambda transfer: transfer.source is None):
        if transfer.flow.after is None:
            equate(transfer.flux, {None: 1})
    for formula in structure.initial_formulas.values():
        equate(formula, {None: 1})
    for pulse in structure.pulses:
        equate(amount_of(pulse), {} if pulse.number is None else {None: 1})
    for symbol, meaning in (*structure.derived.items(), *structure.definitions.items()):
        equate(meaning, {symbol: 1})
    for parameter, schedule in structure.schedules.items():
        for level in (schedule.mean,) if isinstance(schedule, Seasonal) else schedule.extremes:
            if not level.is_number:
                equate(level, {parameter: 1})
    return equations


def _linear_combination(*parts: tuple[LinearForm, float]) -> LinearForm:
    result: LinearForm = {}
    for part, factor in parts:
        for key, weight in part.items():
            result[key] = result.get(key, 0) + weight * factor
    return result
