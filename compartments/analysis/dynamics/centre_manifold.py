"""The coefficients of Castillo-Chavez and Song (2004, theorem 4.1) at R0 = 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from compartments.analysis.equilibria.jacobian import derivative
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError

_Jet = tuple[Any, Any, Any]  # a value, with its first and second derivatives along one direction


def bifurcation_coefficients(
    at: Callable[[float], tuple[RightHandSide, np.ndarray]], threshold: float, step: float
) -> tuple[float, float]:
    """a and b, where `at` gives the field and its disease-free state for a value of the parameter.

    On the centre manifold the number infected, u, follows du/dt = a·u²/2 + b·(parameter - threshold)·u.
    """
    rhs, state = at(threshold)
    left, right = _null_vectors(rhs, state)

    def growth(value: float) -> float:
        other, moved = at(value)
        return float(left @ other.jacobian(moved)[0] @ right)

    b = (4 * growth(threshold + step) - growth(threshold + 2 * step) - 3 * growth(threshold)) / (2 * step)
    return _curvature(rhs, state, left, right), b


def _null_vectors(rhs: RightHandSide, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """v and w, with v·w = 1 and the infected part of w adding up to 1. w keeps every conserved total."""
    matrix, gross = rhs.jacobian(state)
    infected, others = rhs.infected & rhs.active, ~rhs.infected & rhs.active
    block = matrix[np.ix_(infected, infected)]
    vectors = []
    for side in (block.T, block):
        roots, columns = np.linalg.eig(side)
        order = np.argsort(np.abs(roots))
        if len(order) > 1 and abs(roots[order[1]]) < 1e-9 * gross[infected, infected].max():
            raise AnalysisError(
                "Two cycles of transmission reach R0 = 1 at the same value, so the bifurcation has no single "
                "direction. Give them different values, or study each alone with model.without(...)."
            )
        vector = np.zeros(rhs.size)
        vector[infected] = np.abs(columns[:, order[0]])
        vectors.append(vector / vector.sum())
    left, right = vectors
    laws = rhs.laws(state)
    rows = np.concatenate([matrix[others], laws])
    weights = np.concatenate([gross[others], np.abs(laws)])[:, rhs.active].sum(axis=1, keepdims=True)
    rows = rows / np.where(weights > 0, weights, 1)
    right[others], _, rank, _ = np.linalg.lstsq(rows[:, others], -rows @ right, rcond=1e-13)
    if rank < others.sum() or (np.abs(rows @ right) > 1e-7 * (np.abs(rows) @ np.abs(right)) + 1e-12).any():
        raise AnalysisError(
            "No single branch of endemic equilibria starts at R0 = 1: the disease-free state is one of a line of "
            "them, along which infection moves the population. Add births and deaths or loss of immunity."
        )
    return left / (left @ right), right


def _curvature(rhs: RightHandSide, state: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    """The sum of vₖ·wᵢ·wⱼ·∂²fₖ/∂xᵢ∂xⱼ, which is the second derivative of v·f along w."""
    structure = rhs.system.structure
    known: dict[Any, _Jet] = {p: (np.float64(rhs.system.values.get(p.name, np.nan)), 0, 0) for p in structure.inputs}
    known |= {c: (x, w, 0) for c, x, w in zip(structure.compartments, state, right, strict=True)}
    meanings = {**structure.totals, **structure.derived, **structure.definitions}

    def jet(node: Any) -> _Jet:
        if node not in known:
            known[node] = jet(meanings[node]) if node in meanings else _combined(node, jet)
        return known[node]

    weight = dict(zip(structure.compartments, left, strict=True))
    parts, gross = [], 0.0
    for transfer in structure.transfers:
        if gain := weight.get(transfer.target, 0) - weight.get(transfer.source, 0):
            with np.errstate(all="ignore"):
                _, slope, curvature = jet(transfer.flux)
            if not np.isfinite(curvature):
                raise AnalysisError(
                    f"The direction of the bifurcation is not defined: {transfer.flow.label} has no second "
                    "derivative at the disease-free state. Read model.endemic_equilibria() near R0 = 1 instead."
                )
            parts.append(gain * curvature)
            gross += abs(gain) * (abs(curvature) + 1e-4 * abs(slope) * np.abs(right / rhs.scales(state)).max())
    if abs(sum(parts)) <= 1e-9 * gross:
        raise AnalysisError(
            "The coefficient a of Castillo-Chavez and Song is 0: these values lie on the border between a forward "
            "and a backward bifurcation. Move another parameter a little to see either."
        )
    return float(sum(parts))


def _combined(node: Any, jet: Callable[[Any], _Jet]) -> _Jet:
    """The jet of an expression from those of its parts."""
    if node.is_number:
        return np.float64(node), 0, 0
    if node.is_Add:
        values, slopes, curvatures = zip(*map(jet, node.args), strict=True)
        return sum(values), sum(slopes), sum(curvatures)
    if node.is_Mul:
        f, df, ddf = jet(node.args[0])
        for g, dg, ddg in map(jet, node.args[1:]):
            f, df, ddf = f * g, df * g + f * dg, ddf * g + 2 * df * dg + f * ddg
        return f, df, ddf
    if node.is_Pow and not any(jet(node.exp)[1:]):
        (f, df, ddf), n = jet(node.base), jet(node.exp)[0]
        if n == 1 or not (df or ddf):  # an empty population gives no infections
            return (0 if f == 0 > n else f**n), df, ddf
        return f**n, n * f ** (n - 1) * df, n * f ** (n - 1) * ddf + n * (n - 1) * f ** (n - 2) * df**2
    along = sympy.Dummy()
    series = {s: sum(sympy.Float(c) * along**k / max(k, 1) for k, c in enumerate(jet(s))) for s in node.free_symbols}
    forms = [node.xreplace(series)]
    forms += [slope := derivative(forms[0], along), derivative(slope, along)]
    found = [form.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero).xreplace({along: sympy.S.Zero}) for form in forms]
    f, df, ddf = (np.float64(value if value.is_real else np.nan) for value in found)
    return f, df, ddf
