"""The linear Lyapunov function of Shuai and van den Driessche (2013, theorem 2.1).

Write the infected equations as x' = (F - V)·x - f. With u the left eigenvector of K = F·V⁻¹, L = u·x has
L' = (R0 - 1)·u·V·x - u·f. Wherever f ≥ 0, L cannot grow if R0 ≤ 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from compartments.algebra.digraph import adjacency, reachable
from compartments.algebra.generic_values import has_values, log_uniform, with_generic_values
from compartments.algebra.signs import SignProver
from compartments.algebra.simplify import leaf_count
from compartments.analysis.differential_equations import derivative_of
from compartments.analysis.dynamics.invariant_region import PopulationBound, population_bounds
from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.analysis.equilibria.jacobian_entries import entries_at, is_manageable
from compartments.analysis.r0.next_generation import NextGeneration, meets_conditions, next_generation
from compartments.analysis.r0.perron import edges_of, left_perron_vector
from compartments.display.document import Aligned, Displayable, Document, Equation, Heading, Notation, Note, Paragraph
from compartments.display.formulas import latex, number, text, unused_symbol
from compartments.equations.evaluation import Evaluator
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import AnalysisError, listed
from compartments.structure.argument_types import State
from compartments.structure.features import Feature
from compartments.structure.symbols import Compartment
from compartments.structure.system import System

_MAX_RECEIVING = 4  # compartments that receive new infections, for weights in symbols
_MAX_OPERATIONS = 500  # operations in all weights
_MAX_PRINTED = 32  # symbols in one; .expr keeps a longer formula, and its number is printed
_PURPOSE = "A Lyapunov function"
_MAX_TO_PROVE = 40  # compartments; with more, only a counterexample is looked for
_TRIAL_STATES = 400
_Substitution = dict[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov(Displayable):
    """A linear Lyapunov function for the disease-free equilibrium: the result of `Model.lyapunov`.

    The method is that of Shuai and van den Driessche (2013, theorem 2.1).

    Attributes
    ----------
    expr : sympy.Expr
        The function, a weighted sum of the infected compartments.
    weights : dict of str to float
        Each compartment's weight at the model's values. It is empty if a parameter has no value.
    shown : bool
        Whether the theorem's condition was proved, so that infection dies out if R0 < 1.
    counterexample : dict of str to float, or None
        A state at which the condition fails, if one was found.

    Examples
    --------
    >>> from compartments import load
    >>> load("sir").lyapunov().expr
    I
    """

    expr: sympy.Expr
    weights: dict[str, float]
    shown: bool
    counterexample: dict[str, float] | None
    _terms: dict[Compartment, sympy.Expr]
    _r0: sympy.Symbol
    _notes: list[str]
    _order: sympy.Symbol | None = None

    def document(self) -> Document:
        verdict = "was shown" if self.shown else "fails" if self.counterexample else "could not be shown"
        names = {c: sympy.Symbol(f"u_{i}") for i, c in enumerate(self._terms, 1)}
        first, *others = (f"{latex(u)} {latex(c)}" for c, u in names.items())
        function = Notation(
            " + ".join(f"{text(u)}·{text(c)}" for c, u in names.items()), [first, *(f"+ {term}" for term in others)]
        )
        derivative = Notation(
            f"({text(self._r0)} - 1)·u·V·x - u·f", [rf"({latex(self._r0)} - 1)\, u^\top V x", r"- u^\top f"]
        )
        change = derivative_of(sympy.Symbol("x"), self._order).text
        equations = [
            Equation(Notation("L", "L"), function),
            *(self._weight_equation(u, c) for c, u in names.items()),
            Equation(derivative_of(sympy.Symbol("L"), self._order), derivative),
        ]
        return Document(
            Heading(f"Linear Lyapunov function: its condition {verdict}"),
            Aligned(equations, indent=2),
            Paragraph(f"Here x holds the infected compartments, and f = (F - V)·x - {change}. The condition is f ≥ 0."),
            map(Note, self._notes),
        )

    def _weight_equation(self, name: sympy.Symbol, compartment: Compartment) -> Equation:
        """A weight's formula, with its number in text; or its number alone, if the formula is too long to read."""
        formula = self._terms[compartment]
        if not self.weights or formula.is_Integer:
            return Equation(name, formula)
        value = self.weights[compartment.name]
        if formula.is_Float or leaf_count(formula) > _MAX_PRINTED:
            return Equation(name, value)
        return Equation(name, formula, Notation(number(value), ""))


def lyapunov(system: System, at: State | None = None) -> Lyapunov:
    """The function, and an attempt to prove its condition in the model's invariant region."""
    system.require_support(_PURPOSE, Feature.PULSES, Feature.FRACTIONAL_ORDER)
    for pulse in system.structure.pulses:
        if pulse.number is not None and pulse.target in system.structure.infected:
            raise AnalysisError(
                f"{_PURPOSE} cannot keep falling while {pulse.label} brings in infection. Leave it out."
            )
    structure = system.structure
    generation = next_generation(system, at)
    numeric = has_values(system)
    F, V = (generation if numeric else next_generation(with_generic_values(system), at)).arrays()
    infected = [structure.symbols[str(c)] for c in generation.infected]
    K = np.linalg.solve(V.T, F.T).T
    r0, weights = left_perron_vector(K)
    # Round-off can give a weight to a class that never becomes infectious. V's column j says where class j leads.
    infectious = reachable(np.flatnonzero(F.any(axis=0)).tolist(), adjacency(edges_of(V)))
    if infectious:
        weights[np.setdiff1d(np.arange(len(infected)), infectious)] = 0
    symbol = unused_symbol("R_0", structure.symbols)
    receiving = weights * F.any(axis=1) if r0 > 0 else weights
    first = int(np.argmax(receiving > 1e-3 * receiving.max()))  # not one that hardly takes part in the leading cycle
    weights /= weights[first]
    formulas = _symbolic_weights(generation, K, weights, first, r0, symbol)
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

    rhs = RightHandSide(system, _PURPOSE) if numeric else None
    verdict = _check_condition(system, rhs, disease_free_equilibrium(system, at, admissible=meets_conditions))
    notes += verdict.remarks
    if verdict.shown:
        growth = "grow" if structure.order is None else "pass its initial value"
        notes.append(
            f"So L cannot {growth} there if R0 ≤ 1, and if R0 < 1 infection dies out from every state in the region."
        )
    if numeric:
        notes.append(
            f"R0 = {number(r0)}" + (", so L grows near the disease-free state, which is unstable." if r0 > 1 else ".")
        )
    values = {c.name: float(weight) for c, weight in zip(infected, weights, strict=True)} if numeric else {}
    expr = sympy.Add(*(weight * c for c, weight in terms.items()))
    return Lyapunov(expr, values, verdict.shown, verdict.counterexample, terms, symbol, notes, structure.order)


def _symbolic_weights(
    generation: NextGeneration, K: np.ndarray, weights: np.ndarray, first: int, r0: float, symbol: sympy.Symbol
) -> list[sympy.Expr] | None:
    """u·K = R0·u solved for u, with the weight at `first` set to 1."""
    rest = [int(i) for i in np.flatnonzero((weights > 0) & K.any(axis=1)) if i != first]
    inner = r0 * np.eye(len(rest)) - K[np.ix_(rest, rest)]
    if r0 == 0 or len(rest) >= _MAX_RECEIVING or len(K) > 20 or (np.abs(np.linalg.eigvals(inner)) < 1e-9 * r0).any():
        return None
    entries = generation.K
    if any(entries[i, j].has(sympy.Float) and entries[i, j].is_Number for i in (first, *rest) for j in range(len(K))):
        return None
    placeholders = {(i, j): sympy.Dummy() if entries[i, j] != 0 else 0 for i in (first, *rest) for j in range(len(K))}
    solved = {first: sympy.S.One}
    if rest:
        matrix = sympy.Matrix([[symbol * int(i == j) - placeholders[i, j] for i in rest] for j in rest])
        right_side = sympy.Matrix([placeholders[first, j] for j in rest])
        answer = matrix.adjugate() * right_side / matrix.det(method="berkowitz")
        solved |= dict(zip(rest, map(sympy.factor, answer), strict=True))
    meanings = {placeholder: entries[position] for position, placeholder in placeholders.items() if placeholder != 0}
    formulas = [
        solved.get(j, sympy.Add(*(u * placeholders[i, j] for i, u in solved.items())) / symbol).xreplace(meanings)
        for j in range(len(K))
    ]
    return formulas if sum(map(sympy.count_ops, formulas)) <= _MAX_OPERATIONS else None


@dataclass(frozen=True)
class _Verdict:
    """Whether the condition f ≥ 0 was proved, or else a state at which it fails."""

    shown: bool
    counterexample: dict[str, float] | None
    remarks: list[str]


@dataclass(frozen=True)
class _Region:
    """A region as a substitution from free non-negative variables, so that a proof in it is a question of signs."""

    description: str
    substitution: _Substitution


def _check_condition(system: System, rhs: RightHandSide | None, disease_free: Equilibrium) -> _Verdict:
    """Try to prove f ≥ 0 in an invariant region, or else to find a state there at which it fails."""
    structure = system.structure
    signs = SignProver(system)
    found = population_bounds(system, signs)
    initial_sizes = {total: sympy.Dummy() for total in structure.totals}  # kept apart from the current sizes
    levels_at_dfe = {
        structure.symbols[name]: structure.expand(e, totals=False) for name, e in disease_free.exprs.items()
    }
    provable = len(levels_at_dfe) <= _MAX_TO_PROVE and is_manageable(structure)
    nonlinear_parts = _nonlinear_parts(system, levels_at_dfe, initial_sizes) if provable else []
    levels_at_dfe = {c: level.xreplace(initial_sizes) for c, level in levels_at_dfe.items()}
    assumed = dict(signs.assumed)

    def attempt(region: _Region) -> tuple[bool, tuple[str, dict[str, float]] | None]:
        signs.assumed = dict(assumed)
        if rhs is not None and (failure := _counterexample(rhs, disease_free, region, initial_sizes)):
            return False, failure
        return provable and all(signs.of(f.xreplace(region.substitution)) in (0, 1) for f in nonlinear_parts), None

    failure, tried = None, ""
    for region in _invariant_regions(system, found, levels_at_dfe, initial_sizes, signs if provable else None):
        assumed = dict(signs.assumed) | assumed
        shown, failure = attempt(region)
        if shown:
            return _Verdict(True, None, [f"It holds in the invariant region {region.description}.", *signs.remarks()])
        tried = region.description
    if failure is None:
        return _Verdict(False, None, [f"No proof was found that it holds in the region {tried}."])
    name, state = failure
    where = listed(f"{text(structure.symbols[key])} = {number(level)}" for key, level in state.items())
    remarks = [
        f"In the region {tried} it fails for {name}, for example at {where}.",
        "So this function does not prove global stability in that region.",
    ]
    sizes = {
        p.name: PopulationBound(p.compartments, p.total, sympy.Add(*map(levels_at_dfe.get, p)), None, "constant")
        for p in structure.populations
        if any(levels_at_dfe[c] != 0 and not c.infected for c in p)
    }
    if provable and attempt(_Region("", _bounded_states(system, sizes, {})))[0]:
        remarks.append(
            "The condition does hold while every population is at its disease-free size, as papers often assume."
        )
    return _Verdict(False, state, remarks)


def _nonlinear_parts(system: System, levels_at_dfe: _Substitution, initial_sizes: _Substitution) -> list[sympy.Expr]:
    """f = (F - V)·x - dx/dt, for each infected compartment."""
    structure = system.structure
    entries = entries_at(system, levels_at_dfe)
    return [
        sympy.Add(
            *(
                entries.get((structure.index[c], structure.index[x]), sympy.S.Zero).xreplace(initial_sizes) * x
                for x in structure.infected
            )
        )
        - structure.expand(structure.rates_of_change[c], totals=False)
        for c in structure.infected
    ]


def _bounded_states(system: System, found: dict[str, PopulationBound], initial_sizes: _Substitution) -> _Substitution:
    """A substitution that covers the states within these bounds: the members share out a sum that is no greater."""
    substitution: _Substitution = {}
    for bounded in dict.fromkeys(found.values()):
        size = bounded.bound.xreplace(initial_sizes) / (1 if bounded.kind == "constant" else 1 + sympy.Dummy())
        shares = [sympy.Dummy() for _ in bounded.members]
        whole = sympy.Add(*shares)
        for member, share in zip(bounded.members, shares, strict=True):
            substitution.setdefault(member, size * share / whole)
        if bounded.size in system.structure.totals:
            substitution.setdefault(bounded.size, size)
    return {total: members.xreplace(substitution) for total, members in system.structure.totals.items()} | substitution


def _invariant_regions(
    system: System,
    found: dict[str, PopulationBound],
    levels_at_dfe: _Substitution,
    initial_sizes: _Substitution,
    signs: SignProver | None,
) -> Iterator[_Region]:
    """The region of the bounds on totals; then, if invariant, that where none exceeds its disease-free level."""
    structure = system.structure
    wording = {"constant": "{0} is constant", "falling": "{0} never grows", "bounded": "{0} ≤ {1}"}
    bounds = [wording[one.kind].format(text(one.size), text(one.bound)) for one in dict.fromkeys(found.values())]
    yield _Region(
        f"where {listed(bounds)}" if bounds else "of all non-negative states",
        _bounded_states(system, found, initial_sizes),
    )
    capped = {c: level for c, level in levels_at_dfe.items() if level != 0}
    if signs is None or not capped:
        return
    substitution = {c: level / (1 + sympy.Dummy()) for c, level in capped.items()}
    if any(bounded.kind == "constant" for bounded in found.values()):
        return  # the caps would leave the other members of a closed population free to exceed its total

    def with_totals(levels: _Substitution) -> _Substitution:
        return {total: members.xreplace(levels) for total, members in structure.totals.items()} | levels

    for c, level in capped.items():
        rate = structure.expand(structure.rates_of_change[c], totals=False)
        if signs.of(rate.xreplace(with_totals(substitution | {c: level}))) not in (0, -1):
            return
    yield _Region(
        f"where {listed(f'{text(c)} ≤ {text(c)}*' for c in capped)} (the disease-free level)", with_totals(substitution)
    )


def _counterexample(
    rhs: RightHandSide, disease_free: Equilibrium, region: _Region, initial_sizes: _Substitution
) -> tuple[str, dict[str, float]] | None:
    """A compartment and a state of the region at which f < 0, among a few hundred arbitrary ones."""
    structure = rhs.system.structure
    levels = [region.substitution.get(c, c) for c in structure.compartments]
    known = {initial_sizes[p.total]: sum(disease_free.values[c] for c in p) for p in structure.populations}
    variables = sorted(
        set().union(*(e.free_symbols for e in levels)) - {*known, *structure.inputs},
        key=lambda s: getattr(s, "dummy_index", structure.index.get(s, 0)),
    )
    dfe = rhs.state(list(disease_free.values.values()), disease_free.values)
    scale = dict(zip(structure.compartments, rhs.scales(dfe), strict=True))
    draws = log_uniform(0.1, 10, (len(variables), _TRIAL_STATES))
    # Later states spread over more decades, so that the first counterexample is an ordinary state.
    draws = draws ** np.linspace(1, 5, _TRIAL_STATES) * np.array([scale.get(s, 1.0) for s in variables])[:, None]
    evaluate = Evaluator(structure, rhs.system.values, known | dict(zip(variables, draws, strict=True)))
    states = np.array([np.broadcast_to(evaluate(level), _TRIAL_STATES) for level in levels])
    matrix, gross = (part[np.ix_(rhs.infected, rhs.infected)] for part in rhs.jacobian(dfe))
    nonlinear_part = matrix @ states[rhs.infected] - rhs.rates(states)[rhs.infected]
    failed = np.argwhere((nonlinear_part < -1e-8 * (gross @ states[rhs.infected])).T)
    if not len(failed):
        return None
    draw, row = failed[0]
    state = {c.name: float(x) for c, x in zip(structure.compartments, states[:, draw], strict=True)}
    return structure.infected[row].name, state
