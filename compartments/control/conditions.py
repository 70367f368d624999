"""Pontryagin's necessary conditions (Lenhart and Workman 2007, Optimal Control Applied to Biological Models).

Each derivative of the Hamiltonian is taken flow by flow, which keeps the differences of adjoints that authors write.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy

from compartments.algebra.derivatives import derivative
from compartments.algebra.simplify import common_factor, leaf_count, normalise_signs
from compartments.control.problem import Control, ControlProblem
from compartments.display.document import Aligned, Displayable, Document, Equation, Notation, Paragraph
from compartments.display.formulas import latex, latex_number, latex_terms, number, text, unused_symbol
from compartments.display.printing import PAGE_WIDTH, latex_width
from compartments.structure.features import Feature
from compartments.structure.names import spelt_out
from compartments.structure.symbols import Compartment, Time, Total
from compartments.structure.system import Structure

# The first letter that the model does not use is taken.
_ADJOINT_LETTERS = ("lambda", "psi", "p", "xi", "chi", "adjoint")
_PRICE_LETTERS = ("nu", "zeta", "kappa", "price")
_MULTIPLIER_LETTERS = ("eta", "theta", "omega", "multiplier")
_SWITCHING_LETTERS = ("phi", "sigma", "Phi", "switch")
_RULE_WIDTH = 30  # of a clipped rule without its formula
_TERMS_PER_DISPLAY = 30  # a LaTeX display cannot break across pages


@dataclass(frozen=True, eq=False, repr=False)
class Conditions(Displayable):
    """What an optimal control must satisfy by Pontryagin's minimum principle, as `OptimalControl.conditions` gives it.

    The formulas keep the populations' totals, which are differentiated as the sums that they are. `latex` gives them
    as one aligned block, and ``document().latex_body()`` with the sentences between them, free to break across pages.

    Attributes
    ----------
    hamiltonian : sympy.Expr
        The running cost, plus each adjoint times its compartment's rate of change, plus each price or multiplier times
        what it restricts.
    adjoints : dict of str to sympy.Symbol
        The adjoint of each compartment, by the compartment's name.
    adjoint_equations : dict of str to sympy.Expr
        Each adjoint's rate of change.
    final_values : dict of str to sympy.Expr
        Each adjoint at the horizon.
    gradients : dict of str to sympy.Expr
        The Hamiltonian's derivative by each control.
    stationary_controls : dict of str to sympy.Expr
        Where that is zero, for each control whose cost is quadratic.
    switching_functions : dict of str to sympy.Expr
        The derivative, for each control in which the Hamiltonian is linear.
    rules : dict of str to sympy.Expr
        Each control of those two kinds: clipped to its bounds, or switched between them.
    prices, multipliers : dict of str to sympy.Symbol
        The constant for each budget, and the function of time for each limit.

    Examples
    --------
    >>> from compartments import OptimalControl, load
    >>> plan = OptimalControl(load("sir"), {"gamma": (0.1, 0.5)}, cost="I + gamma**2", horizon=100)
    >>> plan.conditions().stationary_controls["gamma"]
    I*(lambda_I - lambda_R)/2
    """

    hamiltonian: sympy.Expr
    adjoints: dict[str, sympy.Symbol]
    adjoint_equations: dict[str, sympy.Expr]
    final_values: dict[str, sympy.Expr]
    gradients: dict[str, sympy.Expr]
    stationary_controls: dict[str, sympy.Expr]
    switching_functions: dict[str, sympy.Expr]
    rules: dict[str, sympy.Expr]
    prices: dict[str, sympy.Symbol]
    multipliers: dict[str, sympy.Symbol]
    _problem: ControlProblem

    def _shown(self, formula: sympy.Expr) -> sympy.Expr:
        """A formula whose factors print in the usual order: constants, controls, compartments and then adjoints."""
        # The printer puts time after the constants, and totals after the compartments.
        controls = {control.symbol: Time(control.symbol.name) for control in self._problem.controls}
        return formula.xreplace(controls | {symbol: Total(symbol.name) for symbol in self.adjoints.values()})

    def document(self) -> Document:
        problem = self._problem
        structure = problem.system.structure
        hamiltonian = unused_symbol("H", structure.symbols)
        end = unused_symbol("t_f" if "T" in structure.symbols else "T", structure.symbols)
        rates = [
            Equation(Notation(f"d{text(symbol)}/dt", rf"\frac{{d{latex(symbol)}}}{{dt}}"), self._shown(rate))
            for symbol, rate in zip(self.adjoints.values(), self.adjoint_equations.values(), strict=True)
        ]
        finals = [
            Equation(Notation(f"{text(s)}({text(end)})", f"{latex(s)}({latex(end)})"), self.final_values[name])
            for name, s in self.adjoints.items()
        ]
        if not any(self.final_values.values()):
            letter = next(iter(self.adjoints.values())).name.partition("_")[0]
            every = sympy.Symbol(f"{letter}_i")
            zero = Notation("0 for every compartment i", r"0 \quad \text{for every compartment } i")
            finals = [Equation(Notation(f"{text(every)}({text(end)})", f"{latex(every)}({latex(end)})"), zero)]
        totals = [Equation(total, sum_) for total, sum_ in structure.totals.items() if self.hamiltonian.has(total)]
        longest = max(len(sympy.Add.make_args(rate)) for rate in self.adjoint_equations.values())
        rules = [row for control in problem.controls for row in self._rule(control, hamiltonian)]
        return Document(
            Paragraph("The Hamiltonian is"),
            Aligned([Equation(hamiltonian, self._shown(self.hamiltonian)), *totals], indent=2),
            Paragraph("The adjoint equations are"),
            Aligned(rates, indent=2, pad=True, rows_per_display=max(1, _TERMS_PER_DISPLAY // longest)),
            Paragraph(f"At the horizon, {text(end)} = {problem.horizon:g},"),
            Aligned(finals, indent=2, pad=True),
            Paragraph("At each time the controls minimise the Hamiltonian within their bounds:"),
            Aligned(rules, indent=2),
            self._slackness(end),
            [Paragraph(remark, wrap="spaces") for remark in self._remarks()],
        )

    def _rule(self, control: Control, hamiltonian: sympy.Symbol) -> list[Equation]:
        symbol, name = control.symbol, control.name
        optimal = Notation(f"{text(symbol)}*", f"{{{latex(symbol)}}}^{{*}}")
        low, high = number(control.low, 12), number(control.high, 12)
        least, greatest = latex_number(control.low, 12), latex_number(control.high, 12)
        if name in self.stationary_controls:
            formula, rows = self._shown(self.stationary_controls[name]), []
            written = latex(formula)
            if latex_width(written) > PAGE_WIDTH - _RULE_WIDTH:
                written = rf"\widetilde{{{latex(symbol)}}}"
                rows = [Equation(Notation("", written), Notation("", _breakable(formula)), text="")]
            clipped = Notation(
                f"min({high}, max({low}, {text(formula)}))",
                rf"\min\left\{{{greatest}, \max\left\{{{least}, {written}\right\}}\right\}}",
            )
            return [Equation(optimal, clipped), *rows]
        if name in self.switching_functions:
            letter = _unused_letter(_SWITCHING_LETTERS, self._problem.system.structure)
            switch = sympy.Symbol(f"{letter}_{symbol}")
            cases = Notation(
                f"{high} if {text(switch)} < 0, and {low} if {text(switch)} > 0",
                rf"\begin{{cases}} {greatest} & \text{{if }} {latex(switch)} < 0 \\ "
                rf"{least} & \text{{if }} {latex(switch)} > 0 \end{{cases}}",
            )
            return [Equation(optimal, cases), Equation(switch, self._shown(self.switching_functions[name]))]
        slope = Notation(
            f"∂{text(hamiltonian)}/∂{text(symbol)}",
            rf"\frac{{\partial {latex(hamiltonian)}}}{{\partial {latex(symbol)}}}",
        )
        return [Equation(slope, self._shown(self.gradients[name]))]

    def _slackness(self, end: sympy.Symbol) -> list[Paragraph | Aligned]:
        rows = []
        for restriction in self._problem.restrictions:
            factor = (self.prices if restriction.is_budget else self.multipliers)[restriction.label]
            words, written = text(restriction.expression), latex(restriction.expression)
            if restriction.expression.is_Add or words.startswith("-"):
                words, written = f"({words})", rf"\left({written}\right)"
            if restriction.is_budget:
                words, written = f"∫ {words} dt", rf"\int_0^{{{latex(end)}}} {written} \, dt"
            product = Notation(
                f"{text(factor)}·({number(restriction.greatest, 12)} - {words}),  {text(factor)} ≥ 0",
                rf"{latex(factor)} \left[{latex_number(restriction.greatest, 12)} - {written}\right],"
                rf" \quad {latex(factor)} \ge 0",
            )
            rows.append(Equation(sympy.S.Zero, product))
        return [Paragraph("A restriction that does not bind has no price:"), Aligned(rows, indent=2)] if rows else []

    def _remarks(self) -> list[str]:
        remarks = []
        if self.prices:
            remarks.append("A budget's price is constant.")
        if self.multipliers:
            remarks.append("A limit's multiplier varies with time, and the adjoints may jump where the limit is met.")
        if self.switching_functions:
            remarks.append("While a switching function stays at 0, its control may lie between its bounds.")
        if any(
            formula.has(*(c.symbol for c in self._problem.controls)) for formula in self.stationary_controls.values()
        ):
            remarks.append("The rules depend on each other, and hold together.")
        if self.stationary_controls:
            remarks.append("A clipped rule holds where the Hamiltonian is convex in its control.")
        if len(self.rules) < len(self.gradients):
            remarks.append("Where only a derivative is given, it is 0 unless its control is at a bound.")
        return [" ".join(remarks)] if remarks else []


def derive_conditions(problem: ControlProblem) -> Conditions:
    """The conditions for a problem."""
    system, structure = problem.system, problem.system.structure
    system.require_support("Writing Pontryagin's conditions", Feature.TIME_VARYING_RATES)
    letter = _unused_letter(_ADJOINT_LETTERS, structure)
    adjoints = {compartment: sympy.Symbol(f"{letter}_{compartment}") for compartment in structure.compartments}
    prices = _numbered(_PRICE_LETTERS, [budget.label for budget in problem.budgets], structure)
    multipliers = _numbered(_MULTIPLIER_LETTERS, [limit.label for limit in problem.limits], structure)

    # The Hamiltonian is the sum of these weights times these amounts.
    terms = [(sympy.S.One, term) for term in sympy.Add.make_args(problem.cost)]
    terms += [(prices[budget.label], budget.expression) for budget in problem.budgets]
    terms += [(multipliers[limit.label], limit.expression) for limit in problem.limits]
    worth: dict[Compartment | None, sympy.Expr] = dict([(None, sympy.S.Zero), *adjoints.items()])
    terms += [(worth[t.target] - worth[t.source], t.flux) for t in structure.transfers]
    terms = [(weight, _written_out(problem, amount)) for weight, amount in terms]

    def gradient(symbol: sympy.Symbol, sign: int = 1) -> sympy.Expr:
        return _weighted_sum([(weight, sign * _slope(structure, amount, symbol)) for weight, amount in terms])

    final_cost = _written_out(problem, problem.final_cost)
    gradients = {control.name: gradient(control.symbol) for control in problem.controls}
    stationary, switching, rules = {}, {}, {}
    for control in problem.controls:
        name, symbol = control.name, control.symbol
        slopes = [(weight, derivative(amount, symbol)) for weight, amount in terms]
        curvature = _weighted_sum([(weight, derivative(slope, symbol)) for weight, slope in slopes])
        if not gradients[name].has(symbol):
            switching[name] = gradients[name]
            rules[name] = sympy.Piecewise((control.high, gradients[name] < 0), (control.low, True), evaluate=False)
        elif curvature != 0 and not curvature.has(symbol):
            stationary[name] = _stationary_point(slopes, symbol, curvature)
            at_least_low = sympy.Max(control.low, stationary[name], evaluate=False)
            rules[name] = sympy.Min(control.high, at_least_low, evaluate=False)
    return Conditions(
        hamiltonian=_weighted_sum(terms),
        adjoints={compartment.name: symbol for compartment, symbol in adjoints.items()},
        adjoint_equations={compartment.name: gradient(compartment, -1) for compartment in adjoints},
        final_values={compartment.name: _slope(structure, final_cost, compartment) for compartment in adjoints},
        gradients=gradients,
        stationary_controls=stationary,
        switching_functions=switching,
        rules=rules,
        prices=prices,
        multipliers=multipliers,
        _problem=problem,
    )


def _unused_letter(letters: Sequence[str], structure: Structure) -> str:
    used = {spelt_out(name).partition("_")[0] for name in structure.symbols}
    return next((letter for letter in letters if letter not in used), None) or unused_symbol(letters[-1], used).name


def _numbered(letters: Sequence[str], labels: list[str], structure: Structure) -> dict[str, sympy.Symbol]:
    letter = _unused_letter(letters, structure)
    return {label: sympy.Symbol(f"{letter}_{k}" if len(labels) > 1 else letter) for k, label in enumerate(labels, 1)}


def _written_out(problem: ControlProblem, expression: sympy.Expr) -> sympy.Expr:
    """`expression` without the names that hide a compartment or a control. Totals stay."""
    structure, controls = problem.system.structure, [control.symbol for control in problem.controls]
    meanings: Mapping[sympy.Symbol, sympy.Expr] = {**structure.derived, **structure.definitions}
    hiding = [s for s in expression.free_symbols if s in meanings and structure.expand(s).has(Compartment, *controls)]
    return expression.xreplace({symbol: _written_out(problem, meanings[symbol]) for symbol in hiding})


def _slope(structure: Structure, amount: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative by a symbol, which for a compartment also acts through its population's total."""
    direct = derivative(amount, symbol)
    if symbol not in structure.population_of:
        return direct
    through_total = derivative(amount, structure.population_of[symbol].total)
    if direct != 0 and through_total != 0 and leaf_count(share := through_total / direct) < leaf_count(direct):
        return direct * (1 + share)  # as in β·I/N·(1 - S/N)
    return _factored([direct, through_total])


def _factored(terms: Sequence[sympy.Expr]) -> sympy.Expr:
    terms = [term for term in terms if term != 0]
    if len(terms) < 2:
        return sympy.Add(*terms)
    shared = common_factor(terms)
    return shared * sympy.Add(*(term / shared for term in terms))


def _weighted_sum(terms: Sequence[tuple[sympy.Expr, sympy.Expr]]) -> sympy.Expr:
    """The sum of weights times amounts, with one term for each weight, and any minus taken into a difference."""
    amounts: dict[sympy.Expr, list[sympy.Expr]] = defaultdict(list)
    for weight, amount in terms:
        if sympy.S(weight).could_extract_minus_sign():
            weight, amount = -weight, -amount
        amounts[weight].append(amount)
    products = amounts.pop(sympy.S.One, [])
    for weight, parts in amounts.items():
        is_negative = all(part.as_coeff_Mul()[0] <= 0 for part in parts)
        amount = _factored([-part for part in parts] if is_negative else parts)
        if amount != 0:
            products.append(normalise_signs(sympy.Mul(-weight if is_negative else weight, amount)))
    return sympy.Add(*products)


def _stationary_point(
    slopes: list[tuple[sympy.Expr, sympy.Expr]], control: sympy.Symbol, curvature: sympy.Expr
) -> sympy.Expr:
    """The root of a derivative that is linear in the control. A cost of B·(u - u₀)² gives u₀ + ..."""
    at_zero = [(weight, -slope.xreplace({control: sympy.S.Zero})) for weight, slope in slopes]
    offset = _weighted_sum([term for term in at_zero if term[0] == 1]) / curvature
    return offset + _factored(sympy.Add.make_args(_weighted_sum([t for t in at_zero if t[0] != 1]))) / curvature


def _breakable(formula: sympy.Expr) -> list[str]:
    """LaTeX terms for a formula, with each sum of products over a common factor opened so that a line can break."""
    terms = []
    for term in sympy.Add.make_args(formula):
        longest = max(sympy.Mul.make_args(term), key=leaf_count)
        is_long = longest.is_Add and latex_width(latex(term)) > PAGE_WIDTH - _RULE_WIDTH / 2
        terms += [part * (term / longest) for part in longest.args] if is_long else [term]
    return latex_terms(sympy.Add(*terms))
