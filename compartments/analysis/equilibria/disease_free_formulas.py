"""The disease-free state in symbols, block by block. The numerical state picks each root and checks each result."""

import math
from dataclasses import dataclass, field
from typing import Any

import sympy

from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import (
    ZERO,
    Shorthand,
    factorise,
    leaf_count,
    normalise_signs,
    simplify,
    starred,
    within_budget,
)
from compartments.algebra.substitution import Substitution
from compartments.analysis.equilibria.disease_free_state import DiseaseFreeState
from compartments.analysis.equilibria.uninfected_block import UninfectedBlock
from compartments.equations.evaluation import Evaluator
from compartments.structure.symbols import Compartment

_LARGEST = 200  # symbols in one formula
_MOST_MEMBERS = 24  # of a block
_MOST_WORK = 2500  # symbols tidied in all
_SHORT = 5  # a formula no longer than this needs no name


@dataclass
class DiseaseFreeFormulas:
    """Each compartment and total at the disease-free state, written in parameters, closed totals and parts."""

    state: DiseaseFreeState
    levels: dict[Any, sympy.Expr] = field(default_factory=dict)
    definitions: dict[Shorthand, sympy.Expr] = field(default_factory=dict)  # a part with no closed form is not here
    numbers: dict[Any, float] = field(default_factory=dict)  # of parts and closed totals
    closed_totals: dict[Any, sympy.Expr] = field(default_factory=dict)  # closed totals, in the initial values
    work: int = 0

    def expand(self, expression: sympy.Expr) -> sympy.Expr:
        """`expression` with the parts that have formulas written out."""
        while found := expression.free_symbols & self.definitions.keys():
            expression = expression.xreplace({part: self.definitions[part] for part in found})
        return expression

    def evaluator(self) -> Evaluator:
        return Evaluator(self.state.structure, self.state.values, self.numbers)

    rest = property(lambda self: self.state)  # TRANSITION
    short = property(lambda self: self.levels)  # TRANSITION
    parts = property(lambda self: self.definitions)  # TRANSITION
    amounts = property(lambda self: self.closed_totals)  # TRANSITION
    written = property(lambda self: self.expand)  # TRANSITION

    def _name(self, symbol: Any, formula: sympy.Expr | None, value: float) -> sympy.Expr:
        if formula is not None and leaf_count(formula) <= _SHORT and not _subtracts(formula):
            return formula
        part = starred(symbol)
        self.numbers[part] = value
        if formula is not None:
            self.definitions[part] = formula
        return part


def _subtracts(formula: sympy.Expr) -> bool:
    sums = formula.atoms(sympy.Add)
    return formula.is_Add or any(t.could_extract_minus_sign() for s in sums if 1 not in s.args for t in s.args)


def disease_free_formulas(rest: DiseaseFreeState) -> DiseaseFreeFormulas:
    """Closed forms for as much of a disease-free state as has them."""
    structure = rest.structure
    formulas = DiseaseFreeFormulas(rest, dict.fromkeys(structure.compartments, ZERO))
    resting = Evaluator(structure, rest.values, rest.levels, structure.infected)
    sums: dict[frozenset[Compartment], sympy.Expr] = {}
    for block, _ in rest.blocks:
        for kept in block.conserved:
            for symbol in kept.formula.free_symbols - set(structure.parameters):
                whole = symbol == kept.formula or symbol not in structure.totals
                amount = kept.amount if symbol == kept.formula else symbol
                formulas.closed_totals[symbol] = amount
                exact = resting(symbol) if not whole else Evaluator(structure, rest.values, {})(amount)
                formulas.numbers[symbol] = float(exact)
        try:
            found = _Solver(formulas, block, resting).solve(sums)
        except TooLarge:
            found = {}
        formulas.levels |= {c: formulas._name(c, found.get(c), rest.levels[c]) for c in block.members}
    for population in structure.populations:
        members = {c for c in population if formulas.levels[c] != 0}
        groups = [group for group in sums if group <= members]
        loose = members.difference(*groups)
        total = sympy.Add(*(sums[group] for group in groups), *(formulas.levels[c] for c in loose))
        if total.is_Add and len(members) <= _MOST_MEMBERS:
            total = min(total, simplify(formulas.expand(total)), key=lambda form: leaf_count(formulas.expand(form)))
        formulas.levels[population.total] = total
    return formulas


class _Solver:
    """Eliminates one unknown at a time, always by the simplest equation that is left."""

    def __init__(self, formulas: DiseaseFreeFormulas, block: UninfectedBlock, resting: Evaluator) -> None:
        self.formulas, self.block, self.resting = formulas, block, resting
        self.unknowns: dict[Any, Any] = {c: sympy.Dummy(c.name) for c in block.members}
        self.at = {x: formulas.state.levels[c] for c, x in self.unknowns.items()}

    def value(self, expression: sympy.Expr) -> float:
        rest = self.formulas.state
        return float(Evaluator(rest.structure, rest.values, self.formulas.numbers | self.at)(expression))

    def vanishes(self, expression: sympy.Expr) -> bool:
        if expression.is_Mul:
            return any(map(self.vanishes, expression.args))
        scale = sum(abs(self.value(term)) for term in sympy.Add.make_args(expression))
        return abs(self.value(expression)) <= 1e-8 * scale

    def simplify(self, expression: sympy.Expr) -> sympy.Expr:
        self.formulas.work += leaf_count(within_budget(3 * _LARGEST, expression))
        if self.formulas.work > _MOST_WORK:
            raise TooLarge
        return within_budget(_LARGEST, simplify(expression))

    def solve(self, sums: dict[frozenset[Compartment], sympy.Expr]) -> dict[Compartment, sympy.Expr]:
        block, formulas, unknowns = self.block, self.formulas, self.unknowns
        plain = Substitution(formulas.state.structure, {s: s for s in formulas.closed_totals}, self.resting)
        if not block.transfers:
            shown = plain(block.conserved[0].formula)
            return {block.members[0]: simplify(shown) if leaf_count(shown) < 30 else shown}
        if len(block.members) > _MOST_MEMBERS or formulas.work > _MOST_WORK:
            raise TooLarge
        write = Substitution(formulas.state.structure, formulas.levels | unknowns, self.resting)
        rates: dict[Any, sympy.Expr] = dict.fromkeys((None, *formulas.levels), ZERO)
        for transfer in block.transfers:
            rates[transfer.source] -= write(transfer.flux)
            rates[transfer.target] += write(transfer.flux)
        totals = {kept.members: plain(kept.formula) for kept in block.conserved}
        for group in block.groups:
            if len(group) > 1 and not any(set(group) & set(members) for members in totals):
                totals |= self.total(group, sympy.Add(*(rates[c] for c in group)))
        steps = []
        # A known total makes crowding linear, and replaces the equation that a closed group lacks.
        for members, total in totals.items():
            if block.linear and all(members != kept.members for kept in block.conserved):
                continue
            last, *others = sorted(members, key=lambda c: -self.at[unknowns[c]])
            steps.append((unknowns[last], total - sympy.Add(*(unknowns[c] for c in others))))
        forced = {c for kept in block.conserved if kept.forced for c in kept.members}
        equations = [rates[c].xreplace(dict(steps)) for c in block.members if c not in forced]
        left = [x for x in unknowns.values() if x not in dict(steps)]
        while left:
            equations = [self.reduced(e, left) for e in equations if e.has(*left)]
            used, x, root = self.step(equations, left)
            steps.append((x, root))
            left.remove(x)
            equations = [e.xreplace({x: root}) for e in equations if e is not used]
        roots: dict[Any, sympy.Expr] = {}
        for x, root in reversed(steps):
            roots[x] = self.simplify(root.xreplace(roots))
            if not math.isclose(self.value(roots[x]), self.at[x], rel_tol=1e-8, abs_tol=1e-13 * max(self.at.values())):
                raise TooLarge
        sums |= {frozenset(members): total for members, total in totals.items()}
        return {c: roots[x] for c, x in unknowns.items()}

    def total(self, group: tuple[Compartment, ...], rate: sympy.Expr) -> dict[Any, sympy.Expr]:
        """The size of a group, if that has an equation of its own."""
        first, *others = (self.unknowns[c] for c in group)
        whole = sympy.Dummy("total")
        self.at[whole] = sum(self.at[x] for x in (first, *others))
        rate = rate.xreplace({first: whole - sympy.Add(*others)})
        moved = Evaluator(self.resting.structure, self.resting.values, self.formulas.numbers | self.at, others)
        if any(abs(slope) > 1e-9 * abs(self.value(rate.diff(whole))) for slope in moved.dual(rate)[1].values()):
            return {}
        rate = self.simplify(rate)
        if rate.has(*self.unknowns.values()) or not rate.has(whole):
            return {}
        root = self.step([self.reduced(rate, [whole])], [whole])[2]
        structure = self.resting.structure
        name = structure.population_of[group[0]].total
        alone = all(c in group or self.formulas.state.levels.get(c) == 0 for c in structure.population_of[group[0]])
        unnamed = not alone or len({structure.population_of[c].name for c in group}) > 1
        return {group: root if unnamed else self.formulas._name(name, root, self.at[whole])}

    def reduced(self, equation: sympy.Expr, left: list[Any]) -> sympy.Expr:
        """The factor of an equation that is zero at this state."""
        if self.block.linear:
            return within_budget(3 * _LARGEST, equation)
        factors = [f.as_base_exp() for f in sympy.Mul.make_args(factorise(self.simplify(equation)))]
        zero = [base for base, power in factors if base.has(*left) and power.is_positive and self.vanishes(base)]
        return min(zero, key=leaf_count, default=equation)

    def step(self, equations: list[sympy.Expr], left: list[Any]) -> tuple[sympy.Expr, Any, sympy.Expr]:
        """An equation, an unknown, and what the one makes the other."""
        ranked = sorted(equations, key=lambda e: (len(e.free_symbols.intersection(left)), leaf_count(e)))
        for alone in (False, True):
            for equation in ranked:
                present = [x for x in left if equation.has(x)]
                slopes = [] if alone and len(present) > 1 else [(x, self.simplify(equation.diff(x))) for x in present]
                for x, slope in sorted(slopes, key=lambda pair: (pair[1].has(*left), -leaf_count(pair[1]))):
                    if not alone and not slope.has(x) and not self.vanishes(slope):
                        return (
                            equation,
                            x,
                            self.simplify(normalise_signs(self.simplify(-equation.xreplace({x: ZERO})) / slope)),
                        )
                    if alone and (root := self.curved(equation, x, slope)) is not None:
                        return equation, x, root
        raise TooLarge

    def curved(self, equation: sympy.Expr, x: Any, slope: sympy.Expr) -> sympy.Expr | None:
        """The root of a quadratic, or of an equation that is linear in one function of x, such as exp(-x/K)."""
        inner = [n for n in equation.atoms(sympy.exp, sympy.log, sympy.Pow) if n.has(x)]
        inner = [n for n in inner if not (n.is_Pow and n.exp.is_Integer)]
        if len(inner) == 1:
            y = sympy.Dummy("y")
            outer, node = equation.xreplace({inner[0]: y}), inner[0]
            if outer.has(x) or outer.diff(y).has(y) or (node.is_Pow and node.exp.has(x)):
                return None
            level = self.simplify(normalise_signs(-outer.xreplace({y: ZERO}) / outer.diff(y)))
            if isinstance(node, sympy.exp):
                level = -sympy.log(1 / level)
            else:
                level = sympy.exp(level) if isinstance(node, sympy.log) else level ** (1 / node.exp)
            argument = node.args[0]
            return None if argument.diff(x).has(x) else (level - argument.xreplace({x: ZERO})) / argument.diff(x)
        a = self.simplify(slope.diff(x) / 2)
        if inner or a.has(x) or self.vanishes(a):
            return None
        sign = 1 if self.value(a) > 0 else -1
        b, c = (self.simplify(-sign * e.xreplace({x: ZERO})) for e in (slope, equation))
        roots = [(b + side * sympy.sqrt(b**2 + 4 * sign * a * c)) / (2 * sign * a) for side in (1, -1)]
        return min(roots, key=lambda root: abs(self.value(root) - self.at[x]))


Formulas, formulas_of = DiseaseFreeFormulas, disease_free_formulas  # TRANSITION
