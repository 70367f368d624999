"""F and V in symbols, and the expected numbers of infections that follow from them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import sympy

from compartments.algebra.digraph import adjacency, reachable, strong_components
from compartments.algebra.matrices import solve_linear
from compartments.algebra.polynomials import TooLarge
from compartments.algebra.simplify import ONE, ZERO, Shorthand, factor_out, leaf_count, simplify, within_budget
from compartments.algebra.substitution import Substitution
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.analysis.equilibria.disease_free_formulas import DiseaseFreeFormulas
from compartments.equations.evaluation import Evaluator
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, Transfer

Row = dict[Compartment, sympy.Expr]
LARGEST = 1500  # symbols in a formula that is still of use
_MOST_INFECTED = 150
_MOST_ENTRIES = 400  # of F
_MOST_IN_K = 12_000  # symbols
_MOST_NODES = 3000  # distinct subexpressions in the flows of the infected
_MOST_SIMPLIFIED = 1200  # symbols
_SHORTEST_RUN = 4  # of equal stages that is summed as a geometric series


def infected_transfers(structure: Structure) -> list[Transfer]:
    """The transfers into or out of an infected compartment."""
    return [t for t in structure.transfers if any(end is not None and end.infected for end in (t.source, t.target))]


def contributions(transfer: Transfer) -> list[tuple[str, Compartment, int]]:
    """Where a transfer's derivatives go: the matrix ("F", "V" or "births"), the row and the sign."""
    source, target, places = transfer.source, transfer.target, []
    if source is not None and source.infected:
        places.append(("V", source, 1))
    if target is not None and target.infected:
        places.append(("F", target, 1) if transfer.is_infection else ("V", target, -1))
        if transfer.is_infection and source is None:
            places.append(("births", target, 1))
    return places


class _Slopes:
    """Derivatives by the infected compartments, where they are all zero."""

    def __init__(self, substitute: Substitution) -> None:
        self.substitute = substitute
        self.seen: dict[sympy.Basic, Row] = {c: {c: ONE} for c in substitute.structure.infected}

    def __call__(self, node: sympy.Basic) -> Row:
        if node not in self.seen:
            if len(self.seen) > _MOST_NODES:
                raise TooLarge
            terms = adjacency((c, weight * slope) for weight, row in self._terms(node) for c, slope in row.items())
            self.seen[node] = {c: total for c, parts in terms.items() if (total := factor_out(parts)) != 0}
        return self.seen[node]

    def _terms(self, node: sympy.Basic) -> list[tuple[sympy.Expr, Row]]:
        substitute = self.substitute
        other = substitute.meaning(node) if node.is_Symbol else substitute.branch(node)
        if other is not None:
            return [(ONE, self(other))]
        if isinstance(node, sympy.floor | sympy.ceiling):
            return []
        if node.is_Add:
            return [(ONE, self(term)) for term in node.args]
        if node.is_Mul:
            values = [substitute(factor) for factor in node.args]
            rests = (sympy.Mul(*values[:i], *values[i + 1 :]) for i in range(len(values)))
            return [(rest, self(factor)) for rest, factor in zip(rests, node.args, strict=True) if rest != 0]
        if node.is_Pow and substitute(node.base) == 0:
            return [(ONE, self(node.base))] if substitute.numbers(node.exp) == 1 else []
        terms = []
        for i, argument in enumerate(node.args if isinstance(node, sympy.Pow | sympy.Function) else ()):
            if isinstance(argument, sympy.Expr) and self(argument):
                x = sympy.Dummy()
                values = [x if j == i else substitute(other) for j, other in enumerate(node.args)]
                terms.append((node.func(*values).diff(x).xreplace({x: substitute(argument)}), self(argument)))
        return terms


@dataclass
class SymbolicMatrices:
    """The rows of F and V, with no zero entries. They may use the named parts of `formulas`."""

    formulas: DiseaseFreeFormulas
    infected: tuple[Compartment, ...]
    F: dict[Compartment, Row]
    V: dict[Compartment, Row]
    births: dict[Compartment, Row]  # the part of F that is infected births
    _stages: dict[sympy.Expr, Shorthand] = field(default_factory=dict)

    @cached_property
    def onward(self) -> dict[Compartment, list[Compartment]]:
        """Where the infected go next, or what they shed into."""
        return adjacency((j, i) for i in self.infected for j in self.V.get(i, ()) if i != j)

    @cached_property
    def looping(self) -> set[Compartment]:
        """The compartments that one may leave and come back to."""
        edges = [(j, i) for j, targets in self.onward.items() for i in targets]
        return {c for part in strong_components(self.infected, edges) if len(part) > 1 for c in part}

    def leading_to(self, targets: Iterable[Compartment]) -> set[Compartment]:
        """`targets`, and the compartments from which they can be reached."""
        return set(reachable(targets, self.V))

    def stage(self, chance: sympy.Expr) -> Shorthand:
        """A name for the chance of passing one of several equal stages."""
        if chance not in self._stages:
            name = f"q_{len(self._stages) + 1}"
            while name in self.formulas.state.structure.symbols:
                name = f"q{name}"
            part = self._stages[chance] = Shorthand(name)
            self.formulas.definitions[part] = chance
            self.formulas.numbers[part] = float(self.formulas.evaluator()(chance))
        return self._stages[chance]

    def expected(self, rates: Mapping[Compartment, sympy.Expr]) -> Row:
        """The row `rates` times V⁻¹: the expected infections by one individual who enters each compartment."""
        useful = self.leading_to(rates)
        keys = [c for c in self.infected if c in useful]
        rows = {j: {i: self.V[i][j] for i in (j, *self.onward.get(j, ())) if i in useful} for j in keys}
        sides, summed = dict(rates), set()
        for first in (c for part in strong_components(keys, ((j, i) for j in keys for i in rows[j])) for c in part):
            run = self._run(first, rows, rates) if first in rates and first not in summed else []
            if len(run) >= _SHORTEST_RUN:
                summed.update(run)
                leave, move = rows[first][first], -rows[first][run[1]]
                loss = simplify(leave - move)
                if loss != 0 and self.formulas.evaluator()(loss) < 1e-7 * self.formulas.evaluator()(leave):
                    continue  # the series would be 0/0, or nearly
                survive = ONE if loss == 0 else self.stage(move / leave) ** len(run)
                sides[first] = rates[first] * (len(run) / leave if loss == 0 else (1 - survive) / loss)
                rows[first] = {first: ONE} | {i: -survive for i in rows[run[-1]] if i != run[-1]}
        return solve_linear({(j, i): a for j in keys for i, a in rows[j].items()}, sides, keys, LARGEST)

    def _run(
        self, first: Compartment, rows: dict[Compartment, Row], rates: Mapping[Compartment, sympy.Expr]
    ) -> list[Compartment]:
        """The chain from `first` whose stages are alike."""
        run: list[Compartment] = []
        moves, stage = [a for i, a in rows[first].items() if i != first], first
        while len(moves) == 1 and stage not in self.looping and rates.get(stage) == rates[first]:
            onward = {i: a for i, a in rows[stage].items() if i != stage}
            if rows[stage][stage] != rows[first][first] or list(onward.values()) not in (moves, []):
                break
            run.append(stage)
            if not onward:
                break
            stage = next(iter(onward))
        return run

    @cached_property
    def K(self) -> dict[Compartment, Row]:
        """The rows of F V⁻¹."""
        rows, work = {}, 0
        for i, rates in self.F.items():
            rows[i] = self.expected(rates)
            work += sum(map(leaf_count, rows[i].values()))
            if work > _MOST_IN_K:
                raise TooLarge
        return rows


def symbolic_matrices(dfe: DiseaseFreeSolution, entries: int) -> SymbolicMatrices:
    """F and V at the disease-free equilibrium. It raises TooLarge past its budget, to which F's `entries` count."""
    structure = dfe.system.structure
    if len(structure.infected) > _MOST_INFECTED or entries > _MOST_ENTRIES:
        raise TooLarge
    formulas = dfe.formulas
    numbers = Evaluator(structure, dfe.state.values, dfe.state.levels, structure.infected)
    slopes = _Slopes(Substitution(structure, formulas.levels, numbers))
    terms: dict[tuple[str, Compartment, Compartment], list[sympy.Expr]] = {}
    for transfer in infected_transfers(structure):
        for column, slope in slopes(transfer.flux).items():
            for name, row, sign in contributions(transfer):
                terms.setdefault((name, row, column), []).append(sign * within_budget(LARGEST, slope))
    rows: dict[str, dict[Compartment, Row]] = {"F": {}, "V": {}, "births": {}}
    work = 0
    for (name, row, column), parts in sorted(terms.items(), key=lambda t: [structure.index[c] for c in t[0][1:]]):
        entry = sympy.Add(*parts)
        work += leaf_count(entry)
        entry = _shortest(entry, formulas) if work < _MOST_SIMPLIFIED else factor_out([entry])
        if entry != ZERO:
            rows[name].setdefault(row, {})[column] = entry
    return SymbolicMatrices(formulas, structure.infected, rows["F"], rows["V"], rows["births"])


def _shortest(entry: sympy.Expr, formulas: DiseaseFreeFormulas) -> sympy.Expr:
    """An entry, with the equilibrium written into it if that costs little."""
    entry, written = simplify(entry), formulas.expand(entry)
    if written == entry or leaf_count(written) > 80 or any(not p.exp.is_Integer for p in written.atoms(sympy.Pow)):
        return entry
    return simplify(written) if leaf_count(simplify(written)) <= leaf_count(entry) + 8 else entry
