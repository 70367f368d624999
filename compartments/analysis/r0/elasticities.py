"""Elasticities of a reproduction number: the sensitivity indices of Chitnis, Hyman and Cushing (2008)."""

import numpy as np
import sympy

from compartments.algebra.simplify import leaf_count, simplify
from compartments.analysis.r0.solution import R0Solution
from compartments.display.formulas import number
from compartments.equations.evaluation import Evaluator, numerical_parameters
from compartments.equations.finite_differences import finite_differences
from compartments.errors import AnalysisError, listed
from compartments.structure.lazy_imports import pd
from compartments.structure.symbols import Parameter

_STEP = 1e-3  # in log p. Five-point differences then err by about 1e-12.


def elasticities(r0: R0Solution, symbolic: bool) -> "pd.Series":
    """(p / R) dR/dp for each parameter that takes a number."""
    structure = r0.structure
    parameters = numerical_parameters(structure)
    index, name = pd.Index([p.name for p in parameters], name="parameter"), f"elasticity of {r0.label}"
    if symbolic:
        if r0.expr is None:
            raise AnalysisError(f"{r0.label} has no closed form, so nor have its elasticities. Leave out symbolic=.")
        return pd.Series([_formula(r0.expr, p) for p in parameters], index, object, name)
    if not 0 < r0.value < np.inf:
        raise AnalysisError(
            f"{r0.label} is {number(r0.value)}, so a relative change in it has no meaning. "
            "Take the elasticities at values where it is positive and finite."
        )
    found = _differences(r0, parameters) if r0.is_periodic or r0.expr is None else _derivatives(r0, parameters)
    if not np.isfinite(found).all():
        names = listed(p for p, value in zip(parameters, found, strict=True) if not np.isfinite(value))
        raise AnalysisError(
            f"{r0.label} has no derivative in {names} at these values: the least change upsets the disease-free "
            "equilibrium. If births and deaths must balance, give both the same parameter."
        )
    return pd.Series(np.where(abs(found) < 1e-300, 0.0, found), index, float, name)


def _derivatives(r0: R0Solution, parameters: list[Parameter]) -> np.ndarray:
    formulas, structure, values = r0.dfe.formulas, r0.structure, r0.dfe.state.values
    evaluate = Evaluator(
        structure, values, {total: formulas.numbers[total] for total in formulas.closed_totals}, parameters
    )
    value, slopes = evaluate.dual(r0.expr)
    return np.array([evaluate(p) * slopes.get(p, 0.0) / value if evaluate(p) else 0.0 for p in parameters])


def _differences(r0: R0Solution, parameters: list[Parameter]) -> np.ndarray:
    evaluate = Evaluator(r0.structure, r0.dfe.state.values, {})

    @np.errstate(all="ignore")
    def log_ratio(log_factors: np.ndarray) -> np.ndarray:
        changes = {p.name: evaluate(p) * np.exp(column) for p, column in zip(parameters, log_factors.T, strict=True)}
        return np.log(r0.values_over(changes) / r0.value)

    if not parameters:
        return np.empty(0)
    found = finite_differences(log_ratio, np.zeros(len(parameters)), np.full(len(parameters), _STEP), order=4)
    return np.where(abs(found) < 1e-11, 0.0, found)


def _formula(expression: sympy.Expr, p: Parameter) -> sympy.Expr:
    """An elasticity by the rules for logarithms, which keep it in the shape of the formula."""
    if not expression.has(p):
        return sympy.S.Zero
    if expression.is_Mul:
        total = sympy.Add(*(_formula(factor, p) for factor in expression.args))
        return simplify(total) if leaf_count(total) < 30 else total
    if expression.is_Pow and not expression.exp.has(p):
        return expression.exp * _formula(expression.base, p)
    if expression.is_Add:
        return sympy.Add(*(term * _formula(term, p) for term in expression.args)) / expression
    if isinstance(expression, sympy.Max):
        *first, last = expression.args
        leads = [sympy.And(*(sympy.Ge(a, b, evaluate=False) for b in expression.args if b != a)) for a in first]
        pieces = [*((_formula(a, p), lead) for a, lead in zip(first, leads, strict=True)), (_formula(last, p), True)]
        return sympy.Piecewise(*pieces, evaluate=False)
    return p * expression.diff(p) / expression
