"""Whether the infected equations stay below their linearisation at the disease-free state, throughout a region.

A region is written as a change of variables from free non-negative ones, so that the question is one of signs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartments.algebra.signs import Signs
from compartments.analysis.dynamics.invariant_region import Limit, limits
from compartments.analysis.equilibria.equilibrium import Equilibrium
from compartments.analysis.equilibria.jacobian import entries_at, is_manageable
from compartments.display.formulas import number, text
from compartments.equations.complex_step import Tape
from compartments.equations.right_hand_side import RightHandSide
from compartments.errors import listed
from compartments.structure.system import System

_MOST_TO_PROVE = 40  # compartments


@dataclass(frozen=True)
class Outcome:
    shown: bool
    counterexample: dict[str, float] | None
    remarks: list[str]


@dataclass(frozen=True)
class _Region:
    """`change` gives compartments and totals in free variables."""

    words: str
    change: dict[Any, sympy.Expr]


def compared(system: System, field: RightHandSide | None, free: Equilibrium) -> Outcome:
    """Try to prove f ≥ 0 in an invariant region, or else to find a state there at which it fails."""
    structure = system.structure
    signs = Signs(system)
    found = limits(system, signs)
    starts = {total: sympy.Dummy() for total in structure.totals}  # initial sizes, as apart from current ones
    point = {structure.symbols[name]: structure.expand(e, totals=False) for name, e in free.exprs.items()}
    small = len(point) <= _MOST_TO_PROVE and is_manageable(structure)
    shortfalls = _shortfalls(system, point, starts) if small else []
    point = {c: level.xreplace(starts) for c, level in point.items()}
    assumed = dict(signs.assumed)

    def attempt(region: _Region) -> tuple[bool, tuple[str, dict[str, float]] | None]:
        signs.assumed = dict(assumed)
        if field is not None and (failure := _failure(field, free, region, starts)):
            return False, failure
        return small and all(signs.of(f.xreplace(region.change)) in (0, 1) for f in shortfalls), None

    failure, tried = None, ""
    for region in _regions(system, found, point, starts, signs if small else None):
        assumed = dict(signs.assumed) | assumed
        shown, failure = attempt(region)
        if shown:
            return Outcome(True, None, [f"It holds in the invariant region {region.words}.", *signs.remarks()])
        tried = region.words
    if failure is None:
        return Outcome(False, None, [f"No proof was found that it holds in the region {tried}."])
    name, state = failure
    where = listed(f"{text(structure.symbols[key])} = {number(level)}" for key, level in state.items())
    remarks = [
        f"In the region {tried} it fails for {name}, for example at {where}.",
        "So this function does not prove global stability in that region.",
    ]
    sizes = {
        p.name: Limit(p.compartments, p.total, sympy.Add(*map(point.get, p)), None, "constant")
        for p in structure.populations
        if any(point[c] != 0 and not c.infected for c in p)
    }
    if small and attempt(_Region("", _within(system, sizes, {})))[0]:
        remarks.append(
            "The condition does hold while every population is at its disease-free size, as papers often assume."
        )
    return Outcome(False, state, remarks)


def _shortfalls(system: System, point: dict[Any, sympy.Expr], starts: dict[Any, Any]) -> list[sympy.Expr]:
    """f for each infected compartment."""
    structure = system.structure
    entries = entries_at(structure, point)
    return [
        sympy.Add(
            *(
                entries.get((structure.index[c], structure.index[x]), sympy.S.Zero).xreplace(starts) * x
                for x in structure.infected
            )
        )
        - structure.expand(structure.rates_of_change[c], totals=False)
        for c in structure.infected
    ]


def _within(system: System, found: dict[str, Limit], starts: dict[Any, Any]) -> dict[Any, sympy.Expr]:
    """Members share out their sum, which is its bound or less."""
    change: dict[Any, sympy.Expr] = {}
    for limit in dict.fromkeys(found.values()):
        size = limit.bound.xreplace(starts) / (1 if limit.kind == "constant" else 1 + sympy.Dummy())
        shares = [sympy.Dummy() for _ in limit.members]
        whole = sympy.Add(*shares)
        change = {c: size * share / whole for c, share in zip(limit.members, shares, strict=True)} | change
        if limit.size in system.structure.totals:
            change.setdefault(limit.size, size)
    return {total: members.xreplace(change) for total, members in system.structure.totals.items()} | change


def _regions(
    system: System, found: dict[str, Limit], point: dict[Any, sympy.Expr], starts: dict[Any, Any], signs: Signs | None
) -> Iterator[_Region]:
    """That of the bounds on totals; then, if it is invariant, the one where no healthy class exceeds its level."""
    structure = system.structure
    wording = {"constant": "{0} is constant", "falling": "{0} never grows", "bounded": "{0} ≤ {1}"}
    bounds = [wording[one.kind].format(text(one.size), text(one.bound)) for one in dict.fromkeys(found.values())]
    yield _Region(f"where {listed(bounds)}" if bounds else "of all non-negative states", _within(system, found, starts))
    capped = {c: level for c, level in point.items() if level != 0}
    if signs is None or not capped:
        return
    change = {c: level / (1 + sympy.Dummy()) for c, level in capped.items()}
    if any(limit.kind == "constant" for limit in found.values()):
        return  # the caps would leave the other members of a closed population free to exceed its total

    def with_totals(levels: dict[Any, sympy.Expr]) -> dict[Any, sympy.Expr]:
        return {total: members.xreplace(levels) for total, members in structure.totals.items()} | levels

    for c, level in capped.items():
        rate = structure.expand(structure.rates_of_change[c], totals=False)
        if signs.of(rate.xreplace(with_totals(change | {c: level}))) not in (0, -1):
            return
    yield _Region(
        f"where {listed(f'{text(c)} ≤ {text(c)}*' for c in capped)} (the disease-free level)", with_totals(change)
    )


def _failure(
    field: RightHandSide, free: Equilibrium, region: _Region, starts: dict[Any, Any]
) -> tuple[str, dict[str, float]] | None:
    """A compartment and a state of the region at which f < 0, among a few hundred arbitrary ones."""
    structure = field.system.structure
    levels = [region.change.get(c, c) for c in structure.compartments]
    inputs = {p: field.system.values[p.name] for p in structure.inputs}
    inputs |= {starts[p.total]: sum(free.values[c] for c in p) for p in structure.populations}
    loose = sorted(
        set().union(*(e.free_symbols for e in levels)) - inputs.keys(),
        key=lambda s: getattr(s, "dummy_index", structure.index.get(s, 0)),
    )
    tape = Tape(levels, loose, list(inputs), {})
    rest = field.state(list(free.values.values()), free.values)
    scale = dict(zip(structure.compartments, field.scales(rest), strict=True))
    draws = 10 ** np.random.default_rng(0).uniform(-1, 1, (len(loose), 400))
    draws = draws ** np.linspace(1, 5, 400) * np.array([scale.get(s, 1.0) for s in loose])[:, None]
    states = tape.run(tape.bind(list(inputs.values())), draws)
    matrix, gross = (part[np.ix_(field.infected, field.infected)] for part in field.jacobian(rest))
    shortfall = matrix @ states[field.infected] - field.rates(states)[field.infected]
    failed = np.argwhere((shortfall < -1e-8 * (gross @ states[field.infected])).T)
    if not len(failed):
        return None
    draw, row = failed[0]
    return structure.infected[row].name, {
        c.name: float(x) for c, x in zip(structure.compartments, states[:, draw], strict=True)
    }
