"""The disease-free state in symbols, block by block. The numerical state picks each root and checks each result.

Unknowns are eliminated on expressions, with the factoring of algebra.polynomials. algebra.elimination would multiply
out the products (a₁ + μ)·(a₂ + μ)... that stages and age groups give, and so find longer formulas, or none.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import sympy

from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import (
    ZERO,
    Shorthand,
    factor_out_nested,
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

Group = tuple[Compartment, ...]
_MAX_MEMBERS = 24  # of a block
# Sizes, counted in leaves
_MAX_FORMULA, _MAX_EQUATION = 200, 600
_MAX_WORK = 2500  # all that is simplified for one model
_MAX_GIVEN_TO_SIMPLIFY = 29  # a level that at= or an initial value gives
_MAX_UNNAMED = 5
_MAX_MULTIPLIED_OUT = 30


@dataclass
class DiseaseFreeFormulas:
    """Each compartment and total at the disease-free state, in parameters, closed totals and shorthands such as S*."""

    state: DiseaseFreeState
    levels: dict[sympy.Symbol, sympy.Expr] = field(default_factory=dict)
    definitions: dict[Shorthand, sympy.Expr] = field(default_factory=dict)  # of the shorthands with a closed form
    numbers: dict[sympy.Symbol, float] = field(default_factory=dict)  # of shorthands and closed totals
    closed_totals: dict[sympy.Symbol, sympy.Expr] = field(default_factory=dict)  # in the initial values
    work: int = 0

    def expand(self, expression: sympy.Expr) -> sympy.Expr:
        """`expression` with the shorthands that have formulas written out."""
        while found := expression.free_symbols & self.definitions.keys():
            expression = expression.xreplace({shorthand: self.definitions[shorthand] for shorthand in found})
        return expression

    def evaluator(self) -> Evaluator:
        """What gives the value of an expression in parameters, closed totals and shorthands."""
        return Evaluator(self.state.structure, self.state.values, self.numbers)

    def abbreviate(self, symbol: sympy.Symbol, formula: sympy.Expr | None, value: float) -> sympy.Expr:
        """A formula itself if it is very short, and otherwise a new shorthand for it."""
        if formula is not None and leaf_count(formula) <= _MAX_UNNAMED and not _needs_brackets(formula):
            return formula
        shorthand = starred(symbol)
        self.numbers[shorthand] = value
        if formula is not None:
            self.definitions[shorthand] = formula
        return shorthand


def _needs_brackets(formula: sympy.Expr) -> bool:
    """Whether it is a sum, or holds a difference other than one like 1 - p."""
    sums = formula.atoms(sympy.Add)
    return formula.is_Add or any(t.could_extract_minus_sign() for s in sums if 1 not in s.args for t in s.args)


def disease_free_formulas(state: DiseaseFreeState) -> DiseaseFreeFormulas:
    """Closed forms for as much of a disease-free state as has them."""
    structure = state.structure
    formulas = DiseaseFreeFormulas(state, dict.fromkeys(structure.compartments, ZERO))
    at_state = Evaluator(structure, state.values, state.levels, structure.infected)
    at_start = Evaluator(structure, state.values, {})
    sums: dict[frozenset[Compartment], sympy.Expr] = {}
    for block in state.blocks:
        for conserved in block.conserved:
            for symbol in sorted(conserved.formula.free_symbols - set(structure.parameters), key=str):
                is_whole_sum = symbol == conserved.formula
                amount = formulas.closed_totals[symbol] = conserved.amount if is_whole_sum else symbol
                is_other_total = symbol in structure.totals and not is_whole_sum
                formulas.numbers[symbol] = float(at_state(symbol) if is_other_total else at_start(amount))
        try:
            found, totals = _BlockSolver(formulas, block, at_state).solve()
        except TooLarge:
            found, totals = {}, {}
        sums |= {frozenset(group): total for group, total in totals.items()}
        formulas.levels |= {c: formulas.abbreviate(c, found.get(c), state.levels[c]) for c in block.members}
    for population in structure.populations:
        members = {c for c in population if formulas.levels[c] != 0}
        groups = [group for group in sums if group <= members]
        ungrouped = members.difference(*groups)
        total = sympy.Add(*(sums[group] for group in groups), *(formulas.levels[c] for c in ungrouped))
        if total.is_Add and len(members) <= _MAX_MEMBERS:
            total = min(total, simplify(formulas.expand(total)), key=lambda form: leaf_count(formulas.expand(form)))
        formulas.levels[population.total] = total
    return formulas


class _BlockSolver:
    """Eliminates one unknown at a time, always by the simplest equation that is left."""

    def __init__(self, formulas: DiseaseFreeFormulas, block: UninfectedBlock, at_state: Evaluator) -> None:
        self.formulas, self.block, self.at_state = formulas, block, at_state
        self.structure, self.values = formulas.state.structure, formulas.state.values
        self.unknowns = {c: sympy.Dummy(c.name) for c in block.members}
        self.point = {x: formulas.state.levels[c] for c, x in self.unknowns.items()}

    def value(self, expression: sympy.Expr) -> float:
        return float(Evaluator(self.structure, self.values, self.formulas.numbers | self.point)(expression))

    def vanishes(self, expression: sympy.Expr) -> bool:
        if expression.is_Mul:
            return any(map(self.vanishes, expression.args))
        scale = sum(abs(self.value(term)) for term in sympy.Add.make_args(expression))
        return abs(self.value(expression)) <= 1e-8 * scale

    def simplify(self, expression: sympy.Expr) -> sympy.Expr:
        self.formulas.work += leaf_count(within_budget(_MAX_EQUATION, expression))
        if self.formulas.work > _MAX_WORK:
            raise TooLarge
        return within_budget(_MAX_FORMULA, simplify(expression))

    def solve(self) -> tuple[dict[Compartment, sympy.Expr], dict[Group, sympy.Expr]]:
        """A formula for each member, and for the size of each group that has one of its own."""
        block, formulas, unknowns = self.block, self.formulas, self.unknowns
        in_closed_totals = Substitution(self.structure, {s: s for s in formulas.closed_totals}, self.at_state)
        if not block.transfers:
            given = in_closed_totals(block.conserved[0].formula)
            return {block.members[0]: simplify(given) if leaf_count(given) <= _MAX_GIVEN_TO_SIMPLIFY else given}, {}
        if block.by_run or len(block.members) > _MAX_MEMBERS or formulas.work > _MAX_WORK:
            raise TooLarge
        in_unknowns = Substitution(self.structure, formulas.levels | unknowns, self.at_state)
        rates: dict[Compartment | None, sympy.Expr] = defaultdict(lambda: ZERO)
        for transfer in block.transfers:
            rates[transfer.source] -= in_unknowns(transfer.flux)
            rates[transfer.target] += in_unknowns(transfer.flux)
        totals = {conserved.members: in_closed_totals(conserved.formula) for conserved in block.conserved}
        for group in block.groups:
            if len(group) > 1 and not any(set(group) & set(members) for members in totals):
                totals |= self.group_total(group, sympy.Add(*(rates[c] for c in group)))
        steps = {}
        # A known total makes crowding linear, and replaces the equation that a closed group lacks.
        for members, total in totals.items():
            if not block.linear or any(members == conserved.members for conserved in block.conserved):
                largest, *others = sorted((unknowns[c] for c in members), key=lambda x: -self.point[x])
                steps[largest] = total - sympy.Add(*others)
        forced = {c for conserved in block.conserved if conserved.forced for c in conserved.members}
        equations = [rates[c].xreplace(steps) for c in block.members if c not in forced]
        left = [x for x in unknowns.values() if x not in steps]
        if not block.linear:
            steps |= (empty := self.empty_for_good({x: rates[c] for c, x in unknowns.items() if x in left}, steps))
            equations, left = [equation.xreplace(empty) for equation in equations], [x for x in left if x not in empty]
        as_declared = equations
        while left:
            equations = [self.zero_factor(equation, left) for equation in equations if equation.has(*left)]
            used, x, root = self.pivot(equations, left)
            if len(left) == 1 and not block.linear and leaf_count(root) > _MAX_MULTIPLIED_OUT:
                root = min([root, *self.gains_less_losses(as_declared, x)], key=leaf_count)
            steps[x] = root
            as_declared = [equation.xreplace({x: root}) for equation in as_declared]
            left.remove(x)
            equations = [equation.xreplace({x: root}) for equation in equations if equation is not used]
        roots: dict[sympy.Symbol, sympy.Expr] = {}
        negligible = 1e-13 * max(self.point.values())
        for x, root in reversed(steps.items()):  # back substitution
            roots[x] = self.simplify(root.xreplace(roots))
            if not math.isclose(self.value(roots[x]), self.point[x], rel_tol=1e-8, abs_tol=negligible):
                raise TooLarge
        return {c: roots[x] for c, x in unknowns.items()}, totals

    def empty_for_good(
        self, rates: dict[sympy.Symbol, sympy.Expr], steps: dict[sympy.Symbol, sympy.Expr]
    ) -> dict[sympy.Symbol, sympy.Expr]:
        """Zero for the unknowns that are empty here, and would stay so at any values of the parameters."""
        empty = {x: ZERO for x in rates if self.point[x] == 0}
        while filled := [x for x in empty if rates[x].xreplace(steps).xreplace(empty) != 0]:
            empty = {x: ZERO for x in empty if x not in filled}
        return empty

    def gains_less_losses(self, equations: list[sympy.Expr], x: sympy.Symbol) -> Iterator[sympy.Expr]:
        """The last unknown as (gains - losses)/crowding, from each equation that is linear in it per head."""
        for equation in equations:
            if leaf_count(equation) > _MAX_FORMULA:
                continue
            per_head = sympy.Add(*(factor_out_nested(term) / x for term in sympy.Add.make_args(equation)))
            crowding = simplify(-per_head.diff(x))
            if crowding.has(x) or self.vanishes(crowding):
                continue
            root = sympy.Add(*map(simplify, sympy.Add.make_args(per_head.xreplace({x: ZERO})))) / crowding
            if root.is_finite is not False and math.isclose(self.value(root), self.point[x], rel_tol=1e-8):
                yield root

    def group_total(self, group: Group, rate: sympy.Expr) -> dict[Group, sympy.Expr]:
        """The size of a group, if its rate of change depends on that alone. A whole population's is named, as N*."""
        first, *others = (self.unknowns[c] for c in group)
        total = sympy.Dummy("total")
        self.point[total] = sum(self.point[x] for x in (first, *others))
        rate = rate.xreplace({first: total - sympy.Add(*others)})
        _, slopes = Evaluator(self.structure, self.values, self.formulas.numbers | self.point, others).dual(rate)
        if any(abs(slope) > 1e-9 * abs(self.value(rate.diff(total))) for slope in slopes.values()):
            return {}
        rate = self.simplify(rate)
        if rate.has(*self.unknowns.values()) or not rate.has(total):
            return {}
        _, _, root = self.pivot([self.zero_factor(rate, [total])], [total])
        population = self.structure.population_of[group[0]]
        rest_is_empty = all(c in group or self.formulas.state.levels.get(c) == 0 for c in population)
        if rest_is_empty and set(group) <= set(population):
            root = self.formulas.abbreviate(population.total, root, self.point[total])
        return {group: root}

    def zero_factor(self, equation: sympy.Expr, left: list[sympy.Symbol]) -> sympy.Expr:
        """The factor of an equation that is zero at this state."""
        if self.block.linear:
            return within_budget(_MAX_EQUATION, equation)
        factors = [f.as_base_exp() for f in sympy.Mul.make_args(factorise(self.simplify(equation)))]
        zero = [base for base, power in factors if base.has(*left) and power.is_positive and self.vanishes(base)]
        return min(zero, key=leaf_count, default=equation)

    def pivot(
        self, equations: list[sympy.Expr], left: list[sympy.Symbol]
    ) -> tuple[sympy.Expr, sympy.Symbol, sympy.Expr]:
        """The simplest equation that can be solved for an unknown, that unknown, and its formula."""
        ranked = sorted(equations, key=lambda e: (len(e.free_symbols.intersection(left)), leaf_count(e)))
        for equation in ranked:
            slopes = [(x, self.simplify(equation.diff(x))) for x in left if equation.has(x)]
            for x, slope in sorted(slopes, key=lambda pair: (pair[1].has(*left), -leaf_count(pair[1]))):
                if not slope.has(x) and not self.vanishes(slope):
                    constant = self.simplify(-equation.xreplace({x: ZERO}))
                    return equation, x, self.simplify(normalise_signs(constant / slope))
        for equation in ranked:  # none is linear in any unknown
            present = [x for x in left if equation.has(x)]
            if len(present) == 1 and (root := self.nonlinear_root(equation, present[0])) is not None:
                return equation, present[0], root
        raise TooLarge

    def nonlinear_root(self, equation: sympy.Expr, x: sympy.Symbol) -> sympy.Expr | None:
        """The root of a quadratic, or of an equation that is linear in one function of x, such as exp(-x/K)."""
        slope = self.simplify(equation.diff(x))
        functions = [f for f in equation.atoms(sympy.exp, sympy.log, sympy.Pow) if f.has(x)]
        functions = [f for f in functions if not (f.is_Pow and f.exp.is_Integer)]
        if len(functions) == 1:
            return self.root_by_inversion(equation, x, functions[0])
        a = self.simplify(slope.diff(x) / 2)
        if functions or a.has(x) or self.vanishes(a):
            return None
        sign = 1 if self.value(a) > 0 else -1
        b, c = (self.simplify(-sign * e.xreplace({x: ZERO})) for e in (slope, equation))
        roots = [(b + side * sympy.sqrt(b**2 + 4 * sign * a * c)) / (2 * sign * a) for side in (1, -1)]
        return min(roots, key=lambda root: abs(self.value(root) - self.point[x]))

    def root_by_inversion(self, equation: sympy.Expr, x: sympy.Symbol, function: sympy.Expr) -> sympy.Expr | None:
        """Solve for `function`, an exponential, logarithm or power of something linear in x, and then for x."""
        y, argument = sympy.Dummy("y"), function.args[0]
        outer = equation.xreplace({function: y})
        if outer.has(x) or outer.diff(y).has(y) or (function.is_Pow and function.exp.has(x)):
            return None
        level = self.simplify(normalise_signs(-outer.xreplace({y: ZERO}) / outer.diff(y)))
        if isinstance(function, sympy.exp):  # whichever way round makes the logarithm positive
            inverse = sympy.log(level) if self.value(level) > 1 else -sympy.log(1 / level)
        elif isinstance(function, sympy.log):
            inverse = sympy.exp(level)
        else:
            inverse = level ** (1 / function.exp)
        if argument.diff(x).has(x):  # as in log(K/x)
            argument, inverse = 1 / argument, 1 / inverse
        return None if argument.diff(x).has(x) else (inverse - argument.xreplace({x: ZERO})) / argument.diff(x)
