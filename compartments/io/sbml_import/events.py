"""Events at fixed times, as steps in parameters and as pulses."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby, pairwise

import sympy

from compartments.io.sbml_import.document import Element, unsupported
from compartments.io.sbml_import.equations import SbmlEquations
from compartments.io.sbml_import.formulas import number
from compartments.structure.flows import Pulse
from compartments.structure.symbols import time

Formulas = dict[sympy.Symbol, sympy.Expr]


@dataclass(frozen=True)
class Assignment:
    """What one firing of an event does to one variable."""

    event: str
    position: int  # of the event in the file, since two may share a name
    reads_when_triggered: bool
    acts_at: float
    reads_at: float
    variable: sympy.Symbol
    formula: sympy.Expr


def assignments_to(equations: SbmlEquations, variable: sympy.Symbol) -> Iterator[Assignment]:
    """Every assignment to a variable. Events that set only what no equation reads are never looked at."""
    for position, event in enumerate(equations.model.getListOfEvents(), 1):
        assignment = event.getEventAssignment(equations.elements[variable].getId())
        if assignment is None:
            continue
        name = event.getName() or event.getId() or f"number {position}"
        for moment in _firing_times(equations, event, name):
            acts_at = moment + _delay(equations, event, name)
            reads_when_triggered = event.getUseValuesFromTriggerTime()
            reads_at = moment if reads_when_triggered else acts_at
            formula = equations.formulas.value(assignment.getMath())
            yield Assignment(name, position, reads_when_triggered, acts_at, reads_at, variable, formula)


def _written_out(equations: SbmlEquations, expression: sympy.Basic) -> sympy.Basic:
    """An expression with the definitions of whatever varies written out."""
    varying = (s for s in expression.free_symbols - {time} if equations.varies(s))
    formulas = {s: formula for s in varying if (formula := equations.definition(s)) is not None}
    return expression.xreplace({s: _written_out(equations, formula) for s, formula in formulas.items()})


def _fixed(equations: SbmlEquations, expression: sympy.Basic) -> sympy.Basic:
    """An expression with numbers for its constants, which are noted as having decided something."""
    written = _written_out(equations, expression)
    equations.deciding |= {s for s in equations.leaves(written) if not equations.varies(s)}
    return equations.with_numbers(written)


def _firing_times(equations: SbmlEquations, event: Element, name: str) -> list[float]:
    """The times at which a trigger turns from false to true."""
    trigger = event.getTrigger()
    if trigger is None or trigger.getMath() is None:
        return []
    condition = _fixed(equations, equations.formulas.condition(trigger.getMath()))
    gaps = [relation.lhs - relation.rhs for relation in condition.atoms(sympy.Rel)]
    if condition.free_symbols - {time}:
        raise unsupported(f"an event that the state triggers, {name!r}", "Remove it, and add a Triggered parameter")
    if not all(gap.is_polynomial(time) and sympy.degree(gap, time) == 1 for gap in gaps):
        raise unsupported(f"an event that is not at a fixed time, {name!r}", "Write one event for each time")
    roots = {float(-gap.subs(time, 0) / gap.diff(time)): gap for gap in gaps}
    moments = sorted({0.0, *(root for root in roots if root > 0)})

    def holds(moment: float) -> bool:
        # At its own root a comparison is made exactly, where round-off could tip it either way.
        sides = {r: r.func(0, 0) for r in condition.atoms(sympy.Rel) if r.lhs - r.rhs == roots.get(moment)}
        return bool(condition.xreplace(sides).xreplace({time: sympy.Float(moment)}))

    firings: list[float] = []
    held = trigger.getInitialValue() if trigger.getLevel() > 2 else True
    for moment, following in pairwise([*moments, 2 * moments[-1] + 1]):
        at, after = holds(moment), holds((moment + following) / 2)
        if (at and not held) or (after and not at):
            firings.append(moment)
        if firings and not after and not trigger.getPersistent() and _delay(equations, event, name):
            raise unsupported(f"a delayed event that can be cancelled, {name!r}")
        held = after
    return firings


def _delay(equations: SbmlEquations, event: Element, name: str) -> float:
    if not event.isSetDelay() or event.getDelay().getMath() is None:
        return 0.0
    delay = _fixed(equations, equations.formulas.value(event.getDelay().getMath()))
    if not delay.is_number or not 0 <= delay < math.inf:
        raise unsupported(f"an event whose delay is not a fixed time, {name!r}")
    return float(delay)


def steps_and_pulses(
    equations: SbmlEquations, assignments: list[Assignment], starts: Formulas, states: Mapping[sympy.Symbol, object]
) -> tuple[Formulas, list[Pulse]]:
    """A formula in time for each parameter in `starts`, and the pulses that act on `states`."""
    levels = {parameter: [(-math.inf, start)] for parameter, start in starts.items()}
    pulses = []
    for moment, group in groupby(sorted(assignments, key=lambda each: each.acts_at), lambda each: each.acts_at):
        after: Formulas = {}
        together = list(group)
        for each in together:
            before = {parameter: _level_before(steps, each.reads_at) for parameter, steps in levels.items()}
            formula = _written_out(equations, each.formula)
            value = formula.xreplace({**before, time: number(each.reads_at)})
            read = value.free_symbols & states.keys()
            if read and (each.variable not in states or each.reads_at < moment):
                raise unsupported(f"an event that remembers the state, {each.event!r}")
            clashes = each.variable in after and (read or after[each.variable] != value)
            set_by_others = {other.variable for other in together if other.position != each.position}
            reads_what_another_sets = not each.reads_when_triggered and formula.free_symbols & set_by_others
            if clashes or reads_what_another_sets:
                raise unsupported(f"two events at time {moment:g} whose order matters", "Join them into one event")
            after[each.variable] = value
        for parameter in after.keys() & levels.keys():
            levels[parameter].append((moment, after[parameter]))
        jumps = {state: _fixed(equations, value) for state, value in after.items() if state in states}
        pulses += _pulses(jumps, moment)
    return {parameter: _piecewise(steps) for parameter, steps in levels.items()}, pulses


def _level_before(steps: list[tuple[float, sympy.Expr]], moment: float) -> sympy.Expr:
    return next(level for start, level in reversed(steps) if start < moment)


def _piecewise(steps: list[tuple[float, sympy.Expr]]) -> sympy.Expr:
    pieces = [(value, time < number(end)) for (_, value), (end, _) in pairwise(steps) if end > 0]
    return sympy.Piecewise(*pieces, (steps[-1][1], True), evaluate=False) if pieces else steps[-1][1]


def _pulses(after: Formulas, moment: float) -> list[Pulse]:
    """The pulses that give each state its value `after`: shares that move or leave, then numbers that arrive."""
    refusal = unsupported(
        f"an event at time {moment:g} that does more than move shares of species and add to them",
        "Remove it, and add a Pulse",
    )
    changes = {state: sympy.expand(value - state) for state, value in after.items()}
    sources = sorted(set().union(*(change.free_symbols for change in changes.values())), key=str)
    shares = {source: {state: change.diff(source) for state, change in changes.items()} for source in sources}
    if not all(share.is_number for row in shares.values() for share in row.values()):
        raise refusal
    pulses: list[Pulse] = []
    while shares:
        # A compartment gives its shares before it receives any, so that nobody moves twice.
        source = next((s for s in shares if not _gives_to_another_source(s, shares)), None)
        if source is None:
            raise refusal
        row, left = shares.pop(source), 1.0
        moves: dict[sympy.Symbol | None, float] = {t: float(share) for t, share in row.items() if t != source}
        moves[None] = round(-float(sum(row.values())), 14)
        if min(moves.values()) < 0 or row.get(source, 0) < -1:
            raise refusal
        for target, share in moves.items():
            if share:
                target_name = None if target is None else target.name
                pulses.append(Pulse(source.name, target_name, fraction=min(share / left, 1), times=moment))
                left -= share
    for state, change in changes.items():
        added = float(change.xreplace(dict.fromkeys(sources, sympy.S.Zero)))
        if added < 0:
            raise refusal
        if added:
            pulses.append(Pulse(None, state.name, number=added, times=moment))
    return pulses


def _gives_to_another_source(source: sympy.Symbol, shares: Mapping[sympy.Symbol, Formulas]) -> bool:
    return any(shares[source].get(other, 0) for other in shares if other != source)
