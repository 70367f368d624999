"""The linear Lyapunov function of Shuai and van den Driessche (2013, theorem 2.1).

Write the infected equations as x' = (F - V)·x - f. With u the left eigenvector of K = F·V⁻¹, L = u·x has
L' = (R0 - 1)·u·V·x - u·f. Wherever f ≥ 0, L cannot grow if R0 ≤ 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartments.algebra.simplify import size
from compartments.analysis.dynamics.lyapunov_condition import compared
from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
from compartments.analysis.r0.next_generation import next_generation
from compartments.analysis.wording import Captioned, latex_terms, unused_symbol
from compartments.display.formulas import latex, latex_number, number, text
from compartments.display.printing import aligned
from compartments.equations.right_hand_side import (
    RightHandSide,
    has_values,
    require_constant_rates,
    with_arbitrary_values,
)
from compartments.errors import listed
from compartments.structure.system import System

_MOST_RECEIVING = 4  # compartments that receive new infections, for weights in symbols
_LONGEST = 500  # operations in all weights
_LONGEST_PRINTED = 32  # symbols in one; .expr keeps a longer formula, and its number is printed
_PURPOSE = "A Lyapunov function"


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov(Captioned):
    """`.expr` is the function and `.weights` its numbers. `.shown` says whether its condition was proved.

    If the condition is false, `.counterexample` is a state at which it fails.
    """

    expr: sympy.Expr
    weights: dict[str, float]
    shown: bool
    counterexample: dict[str, float] | None
    _terms: dict[Any, sympy.Expr]
    _r0: sympy.Symbol
    _notes: list[str]

    def _heading(self) -> str:
        verdict = "was shown" if self.shown else "fails" if self.counterexample else "could not be shown"
        return f"Linear Lyapunov function: its condition {verdict}"

    def _rows(self) -> list[tuple[sympy.Symbol, Any, sympy.Expr]]:
        return [(sympy.Symbol(f"u_{i}"), c, weight) for i, (c, weight) in enumerate(self._terms.items(), 1)]

    def _readable(self, weight: sympy.Expr) -> bool:
        return not self.weights or (not weight.is_Float and size(weight) <= _LONGEST_PRINTED)

    def _body(self) -> str:
        lines = ["  L = " + " + ".join(f"{text(u)}·{text(c)}" for u, c, _ in self._rows())]
        for u, c, weight in self._rows():
            sides = [text(weight)] if self._readable(weight) else []
            sides += [number(self.weights[c.name])] if self.weights and not weight.is_Integer else []
            lines.append(f"  {text(u)} = {' = '.join(sides)}")
        return "\n".join([*lines, f"  dL/dt = ({text(self._r0)} - 1)·u·V·x - u·f"])

    def _remarks(self) -> list[str]:
        return [
            "Here x holds the infected compartments, and f = (F - V)·x - dx/dt. The condition is f ≥ 0.",
            *self._notes,
        ]

    def latex(self) -> str:
        """The function, its weights and its derivative, as an aligned block for mathematics mode."""
        terms = [f"{'+ ' * bool(i)}{latex(u)} {latex(c)}" for i, (u, c, _) in enumerate(self._rows())]
        weights = [
            (latex(u), latex_terms(weight) if self._readable(weight) else [latex_number(self.weights[c.name])])
            for u, c, weight in self._rows()
        ]
        slope = [rf"({latex(self._r0)} - 1)\, u^\top V x", r"- u^\top f"]
        return aligned([("L", terms), *weights, (r"\frac{dL}{dt}", slope)])


def lyapunov(system: System, at: Any = None) -> Lyapunov:
    """The function, and an attempt to prove its condition in the model's invariant region."""
    require_constant_rates(system, _PURPOSE)
    structure = system.structure
    generation = next_generation(system, at)
    numeric = has_values(system)
    F, V = (generation if numeric else next_generation(with_arbitrary_values(system), at))._numbers()
    infected = [structure.symbols[str(c)] for c in generation.infected]
    K = np.linalg.solve(V.T, F.T).T
    r0, weights = _perron(K)
    symbol = unused_symbol("R_0", structure.symbols)
    receiving = weights * F.any(axis=1) if r0 > 0 else weights
    first = int(np.argmax(receiving > 1e-3 * receiving.max()))  # not one that hardly takes part in the leading cycle
    weights /= weights[first]
    formulas = _in_symbols(generation, K, weights, first, r0, symbol)
    notes = []
    if formulas is None:
        system.require_values("These weights are too long in symbols, and finding their numbers")
        formulas = [sympy.Float(weight) for weight in weights]
        notes.append("The weights are given as numbers: no short formula was found.")
    terms = {c: formula for c, formula, weight in zip(infected, formulas, weights, strict=True) if weight > 0}
    if len(terms) < len(infected):
        notes.append(
            f"No weight, as they do not feed the leading cycle: {listed(c for c in infected if c not in terms)}."
        )

    field = RightHandSide(system, _PURPOSE) if numeric else None
    outcome = compared(system, field, disease_free_equilibrium(system, at))
    notes += outcome.remarks
    if outcome.shown:
        notes.append(
            "So L cannot grow there if R0 ≤ 1, and if R0 < 1 infection dies out from every state in the region."
        )
    if numeric:
        notes.append(
            f"R0 = {number(r0)}" + (", so L grows near the disease-free state, which is unstable." if r0 > 1 else ".")
        )
    values = {c.name: float(weight) for c, weight in zip(infected, weights, strict=True)} if numeric else {}
    expr = sympy.Add(*(weight * c for c, weight in terms.items()))
    return Lyapunov(expr, values, outcome.shown, outcome.counterexample, terms, symbol, notes)


def _perron(K: np.ndarray) -> tuple[float, np.ndarray]:
    """The spectral radius and a non-negative left eigenvector, by inverse iteration from just above it."""
    radius = float(np.abs(np.linalg.eigvals(K)).max())
    feeds = np.ones(len(K))
    shifted = (radius * (1 + 1e-10) or 1e-10) * np.eye(len(K)) - K.T
    for _ in range(12):
        feeds = np.abs(np.linalg.solve(shifted, feeds))
        feeds /= feeds.max()
    return radius, np.where(feeds > 1e-60, feeds, 0)


def _in_symbols(
    generation: Any, K: np.ndarray, weights: np.ndarray, first: int, r0: float, symbol: sympy.Symbol
) -> list[sympy.Expr] | None:
    """u·K = R0·u solved for u, with the weight at `first` set to 1."""
    rest = [int(i) for i in np.flatnonzero((weights > 0) & K.any(axis=1)) if i != first]
    inner = r0 * np.eye(len(rest)) - K[np.ix_(rest, rest)]
    if r0 == 0 or len(rest) >= _MOST_RECEIVING or len(K) > 20 or (np.abs(np.linalg.eigvals(inner)) < 1e-9 * r0).any():
        return None
    entries = generation.K
    if any(entries[i, j].has(sympy.Float) and entries[i, j].is_Number for i in (first, *rest) for j in range(len(K))):
        return None
    short = {(i, j): sympy.Dummy() if entries[i, j] != 0 else 0 for i in (first, *rest) for j in range(len(K))}
    solved = {first: sympy.S.One}
    if rest:
        matrix = sympy.Matrix([[symbol * int(i == j) - short[i, j] for i in rest] for j in rest])
        answer = matrix.adjugate() * sympy.Matrix([short[first, j] for j in rest]) / matrix.det(method="berkowitz")
        solved |= dict(zip(rest, map(sympy.factor, answer), strict=True))
    meanings = {letter: entries[position] for position, letter in short.items() if letter != 0}
    formulas = [
        solved.get(j, sympy.Add(*(u * short[i, j] for i, u in solved.items())) / symbol).xreplace(meanings)
        for j in range(len(K))
    ]
    return formulas if sum(map(sympy.count_ops, formulas)) <= _LONGEST else None
