"""The JavaScript for R0.

A formula for R0 may hold on one branch alone, or not exist, so the page does not use it. It solves for the disease-free
state, checks that against the whole model, and takes the spectral radius of FV⁻¹ there. It cannot search for other
states as the package does, so it also carries the package's own numbers for many settings of the sliders, and follows
the sliders only if it gives no other number at any of them.
"""

import json
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import sympy

from compartments.algebra import generic_values
from compartments.algebra.simplify import Shorthand
from compartments.analysis.equilibria.disease_free import DiseaseFreeSolution
from compartments.analysis.r0.parameter_sets import ParameterSets
from compartments.analysis.r0.solution import R0Solution
from compartments.analysis.r0.symbolic_matrices import contributions, infected_transfers
from compartments.apps.controls import Slider
from compartments.apps.page.javascript import JavaScript, record
from compartments.equations.differentiation import OneSided
from compartments.equations.lowering import POINTWISE, Lowering
from compartments.structure.schedules import Schedule, Seasonal
from compartments.structure.symbols import Compartment
from compartments.structure.system import Transfer

_RANDOM_CHECKS = 32
_MOST_SEARCHES = 6  # for a disease-free state of another kind, which is slow. Past them the page must give no number.


class _AtMean(Lowering):
    """A lowering in which each seasonal parameter stands at its mean."""

    def _schedule(self, schedule: Schedule, mode: int) -> int:
        return self(schedule.mean, mode) if isinstance(schedule, Seasonal) else super()._schedule(schedule, mode)

    def at_start(self, expression: sympy.Expr) -> int:
        """The node for an expression in which a compartment stands for its initial value."""
        formulas = self.structure.initial_formulas
        pairs = zip(self.state, self.structure.compartments, strict=True)
        initial = {row: self.values[c] if c in self.values else self(formulas[c], POINTWISE) for row, c in pairs}
        return self.graph.substituted([self(expression, POINTWISE)], initial)[0]


def r0_source(r0: R0Solution, sliders: Sequence[Slider], names: Sequence[str]) -> str:
    """What page.js needs to follow R0, as an object. `names` are the model's own for the sliders."""
    dfe, structure = r0.dfe, r0.structure
    lower = _AtMean(structure)
    graph, index = lower.graph, structure.index
    script = JavaScript(graph, lower.names, dfe.system.values, names)
    infected = [lower(c) for c in structure.infected]
    limit = OneSided(graph, infected, lower.uninfected)

    terms: dict[tuple[str, Compartment], list[tuple[float, int]]] = defaultdict(list)
    for transfer in infected_transfers(structure):
        for matrix, row, sign in contributions(transfer):
            terms[matrix, row].append((sign, limit(lower(transfer.flux, POINTWISE))))
    F, V = ([graph.linear(terms[matrix, c]) for c in structure.infected] for matrix in "FV")

    def fluxes(c: Compartment, transfers: Sequence[Transfer]) -> list[tuple[int, int]]:
        ends = [(t, sign) for t in transfers for end, sign in ((t.source, -1), (t.target, 1)) if end == c]
        return [(sign, lower(transfer.flux, POINTWISE)) for transfer, sign in ends]

    # Each conserved sum takes the place of one member's rate, which the other rates imply.
    equations: dict[Compartment, int] = {}
    for block in dfe.state.blocks:
        sums: dict[Compartment, int] = {}
        for kept in block.conserved:
            member = next((c for c in kept.members if c not in sums), kept.members[0])
            sums[member] = graph.sub(graph.add(*map(lower, kept.members)), lower.at_start(kept.amount))
        equations |= {c: graph.linear(fluxes(c, block.transfers)) for c in block.members} | sums

    certificate = dfe.state.certificate
    flows = [fluxes(c, structure.transfers) for c in structure.compartments]
    rates = [graph.linear(each) for each in flows]
    moving = [*(c for block in dfe.state.blocks if block.transfers for c in block.members), *certificate.empty]
    return record(
        unknowns=json.dumps([index[c] for c in equations]),
        resting=json.dumps([index[c] for c in structure.compartments if c not in certificate.growing]),
        stable=json.dumps(sorted({index[c] for c in moving})),
        guess=script.function([lower.at_start(_level(dfe, c)) for c in structure.compartments]),
        equations=script.function(list(equations.values())),
        slopes=script.matrix(list(equations.values()), [lower(c) for c in equations]),
        rates=script.function(rates),
        turnover=script.function([graph.add(*(graph.op("abs", flux) for _, flux in each)) for each in flows]),
        jacobian=script.matrix(rates, [lower(c) for c in structure.compartments]),
        F=script.matrix(F, infected),
        V=script.matrix(V, infected),
        checks=json.dumps(_checks(r0, sliders, names)),
    )


def _level(dfe: DiseaseFreeSolution, compartment: Compartment) -> sympy.Expr:
    """A compartment's formula without infection, or its present number. It is where Newton's method starts."""
    formulas = dfe.formulas
    level = formulas.expand(formulas.levels[compartment])
    numbers = {part: sympy.Float(formulas.numbers[part]) for part in level.atoms(Shorthand)}
    return level.xreplace(numbers | formulas.closed_totals)


def _checks(r0: R0Solution, sliders: Sequence[Slider], names: Sequence[str]) -> list[dict[str, object]]:
    """R0, or NaN, at the start, with each slider at each end, and at random settings."""
    if not sliders:
        return []
    start = [slider.value for slider in sliders]
    rows = [start]
    for k, slider in enumerate(sliders):
        rows += [[*start[:k], end, *start[k + 1 :]] for end in (slider.low, slider.high)]
    for shares in generic_values.uniform(0, 1, (_RANDOM_CHECKS, len(sliders))).tolist():
        rows.append([_between(slider, share) for slider, share in zip(sliders, shares, strict=True)])
    changes = dict(zip(names, np.transpose(rows), strict=True))
    numbers = ParameterSets(r0.dfe, r0.at_states)(changes, most_searches=_MOST_SEARCHES)
    return [{"values": row, "r0": number} for row, number in zip(rows, numbers.tolist(), strict=True)]


def _between(slider: Slider, share: float) -> float:
    low, high = slider.low, slider.high
    return low * (high / low) ** share if slider.is_logarithmic else low + (high - low) * share
