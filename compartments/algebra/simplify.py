"""Algebra that cannot hang. Each step is bounded by the size of its expressions, never by a clock."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import sympy

from compartments.algebra.digraph import strong_components
from compartments.algebra.polynomials import TooLarge, lowest_terms
from compartments.equations.evaluation import Evaluator, is_headcount
from compartments.structure.names import latex_name, unicode_name
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Time
from compartments.structure.system import Structure

ZERO, ONE = sympy.S.Zero, sympy.S.One
Entries = Mapping[tuple[Any, Any], sympy.Expr]  # a sparse matrix, by row and column
_MOST_MINORS = 300
_DEEPEST = 70  # levels of nesting. SymPy's printers recurse several times for each.


class Part(sympy.Symbol):
    """A name for part of a formula. It never equals a model's symbol, whatever that is called."""

    def _sympystr(self, printer: Any) -> str:
        return unicode_name(self.name.rstrip("*")) + "*" * self.name.endswith("*")

    def _latex(self, printer: Any) -> str:
        return f"{{{latex_name(self.name[:-1])}^{{*}}}}" if self.name.endswith("*") else latex_name(self.name)


def starred(symbol: sympy.Symbol) -> Part:
    """The name for a compartment or a total at the disease-free equilibrium."""
    return Part(f"{symbol.name}*")


@lru_cache(maxsize=20_000)
def size(expression: sympy.Basic) -> int:
    """How many symbols and numbers an expression has when written out, not counting signs."""
    if expression.is_Atom:
        return int(expression != -1)
    return sum(map(size, expression.args))


@lru_cache(maxsize=20_000)
def clutter(expression: sympy.Basic) -> float:
    """`size`, with more for what is hard to read: fractions within sums, and signs."""
    if expression.is_Atom:
        return 0.25 if expression == -1 else 1
    factors = [f for term in expression.args for f in sympy.Mul.make_args(term)] if expression.is_Add else []
    return sum(map(clutter, expression.args)) + 5 * sum(bool(f.is_Pow and f.exp.is_negative) for f in factors)


@lru_cache(maxsize=20_000)
def depth(expression: sympy.Basic) -> int:
    """How deeply an expression is nested."""
    return 1 + max(map(depth, expression.args), default=0)


def within(budget: int, expression: sympy.Expr) -> sympy.Expr:
    """`expression`, if it is no larger than `budget`."""
    if size(expression) > budget or depth(expression) > _DEEPEST:
        raise TooLarge
    return expression


def common_factor(terms: Iterable[sympy.Expr]) -> sympy.Expr:
    """The factors that all terms visibly share, above or below the line."""
    powers = [dict(factor.as_base_exp() for factor in sympy.Mul.make_args(term)) for term in terms]
    shared = []
    for base, exponent in powers[0].items():
        exponents = [other.get(base, ZERO) for other in powers]
        if base.is_Number:
            continue
        if all(e == exponent for e in exponents):
            shared.append(base**exponent)
        elif all(e.is_Integer for e in exponents) and all(e * exponent > 0 for e in exponents):
            shared.append(base ** min(exponents, key=abs))
    return sympy.Mul(*shared)


def gathered(terms: Iterable[sympy.Expr]) -> sympy.Expr:
    """A sum, with the factors that its terms share taken outside."""
    total = sympy.Add(*terms)
    if not total.is_Add:
        return total
    shared = common_factor(total.args)
    return total if shared == 1 else shared * sympy.Add(*(term / shared for term in total.args))


def regathered(formula: sympy.Expr) -> sympy.Expr:
    """A formula whose named parts have just been written out, with what its sums now share taken outside."""
    if not (formula.is_Add or formula.is_Mul or formula.is_Pow):
        return formula
    rebuilt = formula.func(*map(regathered, formula.args))
    return min(rebuilt, gathered([rebuilt]), key=size)


def halved(formula: sympy.Expr) -> sympy.Expr:
    """(a + b)/2 for a/2 + b/2, into which SymPy turns the root of a quadratic, also under a root."""
    if formula.is_Pow and formula.base.is_Add and (base := halved(formula.base)) != formula.base:
        return sympy.Pow(base, formula.exp, evaluate=False)
    if formula.is_Add and all(term.as_coeff_Mul()[0] == sympy.S.Half for term in formula.args):
        return sympy.Mul(sympy.S.Half, gathered([2 * formula]), evaluate=False)
    return formula


def factorised(expression: sympy.Expr) -> sympy.Expr:
    """One fraction in lowest terms, factorised, if that is within budget. Otherwise `expression` as it is."""
    try:
        return upright(lowest_terms(within(400, expression)))
    except TooLarge:
        return expression


def upright(product: sympy.Expr) -> sympy.Expr:
    """(1 - p)·x for -(p - 1)·x, and (1 - p)² for (p - 1)²."""
    sign, factors = 1, []
    for factor in sympy.Mul.make_args(product):
        base, exponent = factor.as_base_exp()
        negative = base.as_coeff_Add()[0] == -1 or all(term.as_coeff_Mul()[0] < 0 for term in base.args)
        if base.is_Add and exponent.is_Integer and negative:
            sign, base = sign * (-1) ** int(exponent % 2), -base
        factors.append((base, exponent))
    if sign * product.as_coeff_Mul()[0] < 0:
        for i, (base, exponent) in enumerate(factors):
            mixed = base.is_Add and any(term.as_coeff_Mul()[0] < 0 for term in base.args)
            if mixed and exponent.is_odd and base.as_coeff_Add()[0] != 1:
                sign, factors[i] = -sign, (-base, exponent)
                break
    return sympy.Mul(sign, *(base**exponent for base, exponent in factors))


@lru_cache(maxsize=4096)
def tidy(expression: sympy.Expr) -> sympy.Expr:
    """The shortest of a few ways to write an expression."""
    if not expression.has(sympy.Add):
        return expression
    forms = [upright(gathered([expression]))]
    if expression.is_Mul:
        forms.append(upright(sympy.Mul(*map(tidy, expression.args))))
    elif expression.is_Pow:
        forms.append(tidy(expression.base) ** expression.exp)
    elif expression.is_Add:
        forms.append(gathered(map(tidy, expression.args)))
    symbols = [node for node in sympy.preorder_traversal(expression) if node.is_Symbol]
    if len(set(symbols)) < len(symbols):  # otherwise nothing can cancel
        forms.append(factorised(min(forms, key=size)))
        factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(forms[-1])]
        forms.append(sympy.Mul(*(_grouped(base) ** power for base, power in factors)))
    return min(forms, key=lambda form: clutter(form) + 3 * bool(form.as_coeff_Mul()[0] < 0))


def _grouped(total: sympy.Expr) -> sympy.Expr:
    """A sum with its most frequent symbol taken out of the terms that have it, if that shortens it."""
    if not total.is_Add or len(total.args) > 12:
        return total
    symbols = sorted(total.free_symbols, key=lambda symbol: symbol.name)
    having = max(([t for t in total.args if s in sympy.Mul.make_args(t)] for s in symbols), key=len, default=[])
    if len(having) < 2:
        return total
    return factorised(sympy.Add(*having)) + _grouped(sympy.Add(*(t for t in total.args if t not in having)))


def solve_linear(matrix: Entries, sides: Mapping[Any, sympy.Expr], keys: list[Any], budget: int) -> dict[Any, Any]:
    """The x with `matrix` x = `sides`, by substitution where it can be and by Cramer's rule within each loop."""
    x: dict[Any, sympy.Expr] = {}
    rows: dict[Any, dict[Any, sympy.Expr]] = {key: {} for key in keys}
    for (row, column), entry in matrix.items():
        rows[row][column] = entry
    for loop in strong_components(keys, [(column, row) for row, column in matrix]):
        right = {k: gathered([sides.get(k, ZERO), *(-a * x[j] for j, a in rows[k].items() if j in x)]) for k in loop}
        if not any(side != 0 for side in right.values()):
            x |= dict.fromkeys(loop, ZERO)
            continue
        minors: dict[Any, sympy.Expr] = {}
        whole = _minor(rows, tuple(loop), tuple(loop), minors)
        for j, column in enumerate(loop):
            terms = (
                (-1) ** (i + j) * right[row] * _minor(rows, _without(loop, row), _without(loop, column), minors)
                for i, row in enumerate(loop)
                if right[row] != 0
            )
            x[column] = within(budget, gathered(terms) / whole)
        if len(loop) == 1 and (side := sides.get(loop[0], ZERO)) != 0:  # κ/ν + 1/γ, rather than (κ + ν/γ)/ν
            others = (-a * x[j] / whole for j, a in rows[loop[0]].items() if j != loop[0])
            x[loop[0]] = min(x[loop[0]], gathered([side / whole, *others]), key=size)
    return x


def _without(keys: Iterable[Any], key: Any) -> tuple[Any, ...]:
    return tuple(other for other in keys if other != key)


def _minor(matrix: Any, rows: tuple[Any, ...], columns: tuple[Any, ...], known: dict[Any, sympy.Expr]) -> sympy.Expr:
    if not rows:
        return ONE
    if (rows, columns) not in known:
        if len(known) > _MOST_MINORS or len(rows) > 40:
            raise TooLarge
        first = matrix[rows[0]]
        terms = [
            (-1) ** j * first[column] * _minor(matrix, rows[1:], _without(columns, column), known)
            for j, column in enumerate(columns)
            if column in first
        ]
        known[rows, columns] = within(400, sympy.Add(*terms))
    return known[rows, columns]


class Writer:
    """Writes a model's expressions in its plain parameters, at time 0, with compartments and totals replaced.

    At a kink it takes the branch that `numbers` is on.
    """

    def __init__(self, structure: Structure, replaced: Mapping[Any, sympy.Expr], numbers: Evaluator) -> None:
        self.structure, self.numbers = structure, numbers
        self.seen: dict[Any, Any] = dict(replaced)

    def __call__(self, node: Any) -> sympy.Expr:
        if node not in self.seen:
            self.seen[node] = self._write(node)
        return self.seen[node]

    def meaning(self, symbol: Any) -> sympy.Expr | None:
        """What a symbol stands for, unless it is a plain one."""
        structure = self.structure
        schedule = structure.schedules.get(symbol)
        if schedule is not None:
            level = schedule.mean if isinstance(schedule, Seasonal) else schedule.formula()
            return None if self(level).is_number else level
        if isinstance(symbol, Time):
            return ZERO
        return structure.derived.get(symbol, structure.definitions.get(symbol, structure.totals.get(symbol)))

    def branch(self, node: Any) -> sympy.Expr | None:
        """The smooth piece that holds, where a kink depends on the state or on time."""
        kinds = (sympy.Piecewise, sympy.Min, sympy.Max, sympy.Abs, sympy.Heaviside, sympy.sign)
        if not isinstance(node, kinds) or all(s in self.structure.inputs for s in node.free_symbols):
            return None
        if isinstance(node, sympy.Piecewise):
            return next(piece for piece, condition in node.args if self.numbers.holds(condition))
        if isinstance(node, sympy.Heaviside | sympy.sign):
            return sympy.Rational(float(self.numbers(node)))
        pieces = (node.args[0], -node.args[0]) if isinstance(node, sympy.Abs) else node.args
        return next((p for p in pieces if self.numbers.dual(p) == self.numbers.dual(node)), pieces[0])

    def _write(self, node: Any) -> sympy.Expr:
        if node.is_Float:
            return sympy.Integer(int(node)) if float(node).is_integer() else node
        other = self.meaning(node) if node.is_Symbol else self.branch(node)
        if other is not None:
            return self(other)
        parts = [self(argument) for argument in node.args]
        if node.is_Pow and parts[0] == 0:
            exponent = self.numbers(node.exp)
            return ZERO if exponent > 0 or is_headcount(self.structure, node.base) else parts[0] ** exponent
        return node.func(*parts) if parts else node
