"""The right-hand side in numbers: its gains and losses, its Jacobian, and what it conserves."""

import copy
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy

from compartments.equations.complex_step import Tape
from compartments.errors import AnalysisError, listed
from compartments.structure.symbols import time
from compartments.structure.system import Structure, System

STEP = 1e-100  # of the complex step
_MOST_TERMS = 16  # that one flux is multiplied out to


@dataclass(frozen=True)
class _Terms:
    """The fluxes, split into terms that each keep one sign: r·S·(1 - N/K) is r·S and -r·S·N/K."""

    tape: Tape
    transfer: np.ndarray  # the position of each term's transfer
    source: np.ndarray  # positions of compartments; one past the last is the outside
    target: np.ndarray
    into: np.ndarray  # compartments by terms: 1 where the term enters
    out_of: np.ndarray


def _terms(structure: Structure) -> _Terms:
    known: dict[Any, list[sympy.Expr]] = {}
    state = {*structure.compartments, *structure.totals, *structure.derived}

    def split(part: sympy.Expr) -> list[sympy.Expr]:
        if part not in known:
            terms = [part]
            if part in structure.derived and len(inner := split(structure.derived[part])) > 1:
                terms = inner
            elif part.is_Add and not state.isdisjoint(part.free_symbols):
                inner = [term for summand in part.args for term in split(summand)]
                terms = inner if any(term.as_coeff_Mul()[0].is_negative for term in inner) else terms
            elif part.is_Mul:
                factors = [split(factor) for factor in part.args]
                if 1 < math.prod(map(len, factors)) <= _MOST_TERMS:
                    terms = [sympy.Mul(*choice) for choice in itertools.product(*factors)]
            known[part] = terms
        return known[part]

    size = len(structure.compartments)
    rows = [(i, t, term) for i, t in enumerate(structure.transfers) for term in split(t.flux)]
    place: dict[Any, int] = {None: size, **structure.index}
    source = np.array([place[t.source] for _, t, _ in rows], int)
    target = np.array([place[t.target] for _, t, _ in rows], int)
    meanings = {**structure.totals, **structure.derived, **structure.definitions}
    tape = Tape([term for *_, term in rows], structure.compartments, structure.inputs, meanings)
    into, out_of = ((np.arange(size)[:, None] == end).astype(float) for end in (target, source))
    return _Terms(tape, np.array([i for i, *_ in rows], int), source, target, into, out_of)


def require_constant_rates(system: System, purpose: str) -> None:
    """Refuse `purpose` for a model whose rates change with time."""
    structure = system.structure
    if not structure.is_autonomous:
        used = set().union(*(structure.expand(t.flux, totals=False).free_symbols for t in structure.transfers))
        varying = [p.name for p in structure.schedules if p in used]
        varying += [p.name for p, meaning in structure.definitions.items() if meaning.has(time)]
        mend = f"Fix it with model.with_values({varying[0]}=...)." if varying else "Write the flows without time."
        raise AnalysisError(
            f"{purpose} needs rates that do not change with time, but {listed(varying) or 'a flow'} "
            f"{'do' if len(varying) > 1 else 'does'}. {mend}"
        )


def with_arbitrary_values(system: System, seed: int = 0) -> System:
    """`system` with a number for each parameter that has none, for reading off what holds at almost any values."""
    rng = np.random.default_rng(seed)
    values = {}
    for parameter in system.structure.inputs:
        low, high = parameter.bounds
        low = max(low, min(0, high - 1))
        values[parameter.name] = low + min(high - low, 1) * 10 ** rng.uniform(-1.5, -0.05)
    return replace(system, values={**values, **system.values})


def has_values(system: System) -> bool:
    """Whether every parameter has a value."""
    return all(parameter.name in system.values for parameter in system.structure.inputs)


class RightHandSide:
    """dx/dt of a model with constant rates. A state has the compartments along its first axis."""

    def __init__(self, system: System, purpose: str) -> None:
        require_constant_rates(system, purpose)
        structure = system.structure
        self.system = system
        self.terms = structure.cached("dynamics terms", lambda: _terms(structure))
        system.require_values(purpose, self.terms.tape.used)
        self.size = len(structure.compartments)
        self.infected = np.array([c.infected for c in structure.compartments])
        # No flux reads the others, which only accumulate: the dead, or a running count of cases.
        self.active = np.array([c in self.terms.tape.used for c in structure.compartments])
        self._bind(system.values)

    def _bind(self, values: Mapping[str, float]) -> None:
        self._bound = self.terms.tape.bind([values.get(p.name, math.nan) for p in self.system.structure.inputs])

    def changed(self, values: Mapping[str, float]) -> Self:
        """The same field with other values of parameters."""
        other = copy.copy(self)
        for found in ("_laws", "initial"):
            other.__dict__.pop(found, None)
        other.system = replace(self.system, values={**self.system.values, **values})
        other._bind(other.system.values)
        return other

    def state(self, levels: Sequence[float], names: Iterable[str]) -> np.ndarray:
        """A state with these compartments at these levels, and the rest empty."""
        given = dict(zip(names, levels, strict=True))
        return np.array([given.get(c.name, 0.0) for c in self.system.structure.compartments], float)

    def names(self, chosen: np.ndarray) -> list[str]:
        """The compartments that a mask picks."""
        return [c.name for c, wanted in zip(self.system.structure.compartments, chosen, strict=True) if wanted]

    def fluxes(self, states: np.ndarray) -> np.ndarray:
        """The value of each term."""
        return self.terms.tape.run(self._bound, states)

    def divides_by_zero(self, state: np.ndarray) -> np.ndarray:
        """For each divisor in the fluxes, whether it is zero."""
        return self.terms.tape.run(self._bound, state, divisors=True) == 0

    def rates(self, states: np.ndarray) -> np.ndarray:
        """dx/dt."""
        return _summed(self.terms.into - self.terms.out_of, self.fluxes(states))

    def gains_and_losses(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All that enters and all that leaves each compartment. Neither is negative."""
        fluxes = self.fluxes(states)
        into, out_of = self.terms.into, self.terms.out_of
        reverse = fluxes.real < 0
        if not reverse.any():
            return _summed(into, fluxes), _summed(out_of, fluxes)
        forward, back = np.where(reverse, 0, fluxes), np.where(reverse, -fluxes, 0)
        return _summed(into, forward) + _summed(out_of, back), _summed(out_of, forward) + _summed(into, back)

    def slopes(self, state: np.ndarray, step: float = STEP) -> np.ndarray:
        """The derivative of each term by each compartment."""
        return self.fluxes(state[:, None] + 1j * step * np.eye(self.size)).imag / step

    def jacobian(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian, and the size that each entry would have if none of its terms cancelled."""
        slopes = self.slopes(state)
        matrix = (self.terms.into - self.terms.out_of) @ slopes
        gross = (self.terms.into + self.terms.out_of) @ np.abs(slopes)
        return np.where(np.abs(matrix) <= 1e-14 * gross, 0, matrix), gross

    def scales(self, state: np.ndarray) -> np.ndarray:
        """For each compartment the size of its population in `state`, or 1 if that is empty."""
        counts = [len(population.compartments) for population in self.system.structure.populations]
        totals = np.add.reduceat(np.abs(state), np.cumsum([0, *counts[:-1]]))
        return np.repeat(np.where(totals > 0, totals, 1.0), counts)

    def laws(self, near: np.ndarray) -> np.ndarray:
        """Rows c, in reduced echelon form, for which c·x never changes. They hold only active compartments.

        They are found from the rates at arbitrary states of about the size of `near`. So births that balance
        deaths count, and so do weighted sums such as that of adults and the larvae that will survive.
        """
        if "_laws" not in self.__dict__:
            scale = self.scales(near)
            rng = np.random.default_rng(0)
            count = 2 * self.size + 20
            states = scale[:, None] * 10 ** (rng.uniform(-2, 0, (self.size, count)) + rng.uniform(-2, 2, count))
            gains, losses = (side[self.active] for side in self.gains_and_losses(states))
            usable = np.isfinite(gains + losses).all(axis=0)
            self._laws = np.zeros((0, self.size))
            if usable.sum() > self.size and self.active.any():
                found = _left_null_space((gains - losses)[:, usable], (gains + losses)[:, usable])
                self._laws = np.zeros((len(found), self.size))
                self._laws[:, self.active] = found
        return self._laws

    def closed(self) -> dict[Any, list[int]]:
        """By total, the positions of the active members of each population whose size is one of the laws."""
        structure, laws = (
            self.system.structure,
            [list(np.flatnonzero(c)) for c in self.laws(self.initial) if {*c} <= {0, 1}],
        )
        members = {
            p.total: [i for i in (structure.index[c] for c in p) if self.active[i]] for p in structure.populations
        }
        return {total: positions for total, positions in members.items() if positions in laws}

    @cached_property
    def initial(self) -> np.ndarray:
        """The initial state."""
        return np.array(self.system.initial_state())


def _summed(matrix: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    flat = np.ascontiguousarray(fluxes.reshape(len(fluxes), math.prod(fluxes.shape[1:])))
    with np.errstate(all="ignore"):  # real and imaginary parts go through one real product
        return (matrix @ flat.view(float)).view(flat.dtype).reshape(len(matrix), *fluxes.shape[1:])


def _left_null_space(net: np.ndarray, gross: np.ndarray) -> np.ndarray:
    rows = np.median(gross, axis=1)
    rows = np.where(rows > 0, rows, 1.0)
    columns = np.maximum((gross / rows[:, None]).max(axis=0), 1e-300)
    vectors, sizes, _ = np.linalg.svd(net / rows[:, None] / columns, full_matrices=False)
    basis = vectors[:, sizes < 1e-13 * math.sqrt(net.size)].T.copy()
    done = 0
    for column in range(basis.shape[1]):
        if done < len(basis) and np.abs(basis[done:, column]).max() > 1e-7:
            best = done + int(np.abs(basis[done:, column]).argmax())
            basis[[done, best]] = basis[[best, done]]
            pivot = basis[done] / basis[done, column]
            basis -= np.outer(basis[:, column], pivot)
            basis[done] = pivot
            done += 1
    basis = np.where(np.abs(basis) < 1e-8 * np.abs(basis).max(axis=1, keepdims=True, initial=0), 0, basis) / rows
    basis /= basis[np.arange(len(basis)), (basis != 0).argmax(axis=1)][:, None]
    whole = np.round(basis)
    return np.where((whole != 0) & (np.abs(basis - whole) < 1e-7), whole, basis)
