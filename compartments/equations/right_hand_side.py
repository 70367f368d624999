"""The right-hand side of a model with constant rates: fluxes, gains and losses, derivatives, conservation laws."""

import copy
import itertools
import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import sympy

from compartments.equations.conservation_laws import left_null_space
from compartments.equations.differentiation import OneSided, tangents
from compartments.equations.evaluation import Evaluator
from compartments.equations.expression_graph import LARGEST, STATE
from compartments.equations.lowering import SHORTEST_STAY, Lowering
from compartments.equations.numpy_backend import NumpyFunction, with_infinities
from compartments.structure.features import Feature
from compartments.structure.symbols import Compartment, Total
from compartments.structure.system import Structure, System

_MOST_TERMS = 16  # that one flux is multiplied out to
_CANCELLED = 1e-14  # an entry of the Jacobian this small beside its terms is 0


class FluxTerms:
    """The fluxes on the expression graph, in terms that each keep one sign: r·S·(1 - N/K) is r·S and -r·S·N/K.

    For each term, `transfer` is the position of its transfer, and `source` and `target` are those of compartments,
    where one past the last is the outside. `into`, `out_of` and `stoichiometry` are compartments by terms.
    """

    def __init__(self, structure: Structure) -> None:
        size, splitter = len(structure.compartments), _Splitter(structure)
        rows = [(i, t, term) for i, t in enumerate(structure.transfers) for term in splitter.terms(t.flux)]
        place: dict[Compartment | None, int] = {None: size}
        place.update(structure.index.items())
        self.transfer = np.array([position for position, _, _ in rows], int)
        self.formulas = [term for _, _, term in rows]
        self.source = np.array([place[transfer.source] for _, transfer, _ in rows], int)
        self.target = np.array([place[transfer.target] for _, transfer, _ in rows], int)
        self.into = (np.arange(size)[:, None] == self.target).astype(float)
        self.out_of = (np.arange(size)[:, None] == self.source).astype(float)
        self.stoichiometry = self.into - self.out_of

        self._lower = lower = Lowering(structure)
        self._nodes = [lower(term) for _, _, term in rows]
        self._derivatives: dict[int, NumpyFunction] = {}
        self._lock = threading.Lock()
        graph, needed = lower.graph, lower.graph.needed(self._nodes)
        inputs = {node: symbol for symbol, node in lower.values.items()}
        inputs.update(zip(lower.state, structure.compartments, strict=True))
        varying = [graph.nodes[node] for node in needed if graph.flags[node] & STATE]
        self.names = lower.names  # of the values that the functions take
        self.symbols = {inputs[node] for node in needed if node in inputs}  # the compartments and parameters read
        self.operations = sum(len(node.args) for node in varying) + len(rows) + size  # the cost of one state
        self.values = NumpyFunction(graph, self._nodes)
        self.divisors = NumpyFunction(graph, [node.args[0] for node in varying if node.op == "recip"])

    def derivatives(self, order: int) -> NumpyFunction:
        """The terms' derivatives along a direction. Its state is the compartments, followed by the direction."""
        with self._lock:
            if order not in self._derivatives:
                graph, state = self._lower.graph, self._lower.state
                seeds = {node: graph.input("state", len(state) + row) for row, node in enumerate(state)}
                nodes = list(map(OneSided(graph, state, self._lower.uninfected), self._nodes))
                for _ in range(order):
                    nodes = tangents(graph, nodes, seeds)
                self._derivatives[order] = NumpyFunction(graph, nodes)
        return self._derivatives[order]

    def reads(self, term: int) -> np.ndarray:
        """For each compartment, whether a term depends on it."""
        return np.isin(self._lower.state, self._lower.graph.needed([self._nodes[term]]))


class _Splitter:
    """Multiplies out those sums in a flux that hold both the state and a minus sign."""

    def __init__(self, structure: Structure) -> None:
        self._derived = structure.derived
        self._state = {*structure.compartments, *structure.totals, *structure.derived}
        self._known: dict[sympy.Expr, list[sympy.Expr]] = {}

    def terms(self, part: sympy.Expr) -> list[sympy.Expr]:
        if part not in self._known:
            terms = self._split(part)
            self._known[part] = terms if len(terms) > 1 else [part]
        return self._known[part]

    def _split(self, part: sympy.Expr) -> list[sympy.Expr]:
        if part in self._derived:
            return self.terms(self._derived[part])
        if part.is_Add and not self._state.isdisjoint(part.free_symbols):
            terms = [term for summand in part.args for term in self.terms(summand)]
            if any(term.as_coeff_Mul()[0].is_negative for term in terms):
                return terms
        if part.is_Mul:
            factors = [self.terms(factor) for factor in part.args]
            if 1 < math.prod(map(len, factors)) <= _MOST_TERMS:
                return [sympy.Mul(*choice) for choice in itertools.product(*factors)]
        return [part]


class RightHandSide:
    """dx/dt of a model with constant rates. One state, or an array of many, has the compartments along its first axis.

    Derivatives are exact. At a kink they are those met as every compartment rises, and where a term has none they
    are infinite or NaN.
    """

    def __init__(self, system: System, purpose: str) -> None:
        # These are the equations between pulses. With fixed stays they hold only at steady states,
        # and with a fractional order they give Caputo derivatives.
        system.require_support(purpose, Feature.PULSES, Feature.FIXED_STAYS, Feature.FRACTIONAL_ORDER)
        structure = system.structure
        self.terms = structure.cached("flux terms", lambda: FluxTerms(structure))
        system.require_values(purpose, self.terms.symbols)
        self.size = len(structure.compartments)
        self.infected = np.array([c.infected for c in structure.compartments])
        # No flux reads the others, which are accumulators: the dead, or a running count of cases.
        self.active = np.array([c in self.terms.symbols for c in structure.compartments])
        self._take_values(system)

    def _take_values(self, system: System) -> None:
        self.system = system
        self._values = np.array([system.values.get(name, math.nan) for name in self.terms.names], float)
        self._laws: np.ndarray | None = None
        self.__dict__.pop("initial", None)

    @property
    def order(self) -> float:
        """The order of the derivatives, which is 1 in an ordinary model."""
        order = self.system.structure.order
        return 1.0 if order is None else self.system.number(order, "Stability under Caputo derivatives")

    def with_values(self, values: Mapping[str, float]) -> Self:
        """The same equations with other values of parameters."""
        other = copy.copy(self)
        other._take_values(replace(self.system, values={**self.system.values, **values}))
        return other

    @cached_property
    def initial(self) -> np.ndarray:
        """The initial state."""
        return np.array(self.system.initial_state())

    def state(self, levels: Sequence[float], names: Iterable[str]) -> np.ndarray:
        """A state with these compartments at these levels, and the rest empty."""
        given = dict(zip(names, levels, strict=True))
        return np.array([given.get(c.name, 0.0) for c in self.system.structure.compartments], float)

    def names(self, chosen: np.ndarray) -> list[str]:
        """The compartments that a mask picks."""
        return [c.name for c, wanted in zip(self.system.structure.compartments, chosen, strict=True) if wanted]

    def scales(self, state: np.ndarray) -> np.ndarray:
        """For each compartment the size of its population in `state`, or 1 if that is empty."""
        counts = [len(population.compartments) for population in self.system.structure.populations]
        totals = np.add.reduceat(np.abs(state), np.cumsum([0, *counts[:-1]]))
        return np.repeat(np.where(totals > 0, totals, 1.0), counts)

    def typical_levels(self, state: np.ndarray) -> np.ndarray:
        """`scales`, but less in a very short fixed stay, whose flux would otherwise swamp all the others."""
        levels, structure = self.scales(state), self.system.structure
        for stay in structure.stays:
            length = float(Evaluator(structure, self.system.values, {})(stay.length))
            levels[structure.index[stay.source]] *= min(length + SHORTEST_STAY, 1)
        return levels

    def _evaluate(self, function: NumpyFunction, inputs: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        outputs = function(self._values, 0.0, 0.0, inputs)
        result = np.empty((len(outputs), *shape))
        for row, output in enumerate(outputs):
            result[row] = output
        return with_infinities(result) if (np.abs(result) > LARGEST).any() else result

    def fluxes(self, states: np.ndarray) -> np.ndarray:
        """The value of each term."""
        return self._evaluate(self.terms.values, list(states), states.shape[1:])

    def divides_by_zero(self, states: np.ndarray) -> np.ndarray:
        """For each divisor in the fluxes, whether it is zero."""
        return self._evaluate(self.terms.divisors, list(states), states.shape[1:]) == 0

    def rates(self, states: np.ndarray) -> np.ndarray:
        """dx/dt."""
        return _summed(self.terms.stoichiometry, self.fluxes(states))

    def gains_and_losses(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All that enters and all that leaves each compartment. Neither is negative."""
        fluxes = self.fluxes(states)
        return self._by_direction(fluxes, fluxes < 0)

    def gain_and_loss_derivatives(self, states: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `gains_and_losses` along `directions`, which broadcast against `states`."""
        return self._by_direction(self.flux_derivatives(states, directions), self.fluxes(states) < 0)

    def _by_direction(self, terms: np.ndarray, reversed_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        into, out_of = self.terms.into, self.terms.out_of
        if not reversed_.any():
            return _summed(into, terms), _summed(out_of, terms)
        forward, back = np.where(reversed_, 0, terms), np.where(reversed_, -terms, 0)
        return _summed(into, forward) + _summed(out_of, back), _summed(out_of, forward) + _summed(into, back)

    def flux_derivatives(self, states: np.ndarray, directions: np.ndarray, order: int = 1) -> np.ndarray:
        """The first or second derivative of each term along `directions`, which broadcast against `states`."""
        shape = np.broadcast_shapes(states.shape[1:], directions.shape[1:])
        return self._evaluate(self.terms.derivatives(order), [*states, *directions], shape)

    def flux_jacobian(self, state: np.ndarray) -> np.ndarray:
        """The derivative of each term by each compartment."""
        matrix = self.flux_derivatives(state, np.eye(self.size))
        for term in np.flatnonzero(np.isnan(matrix).any(axis=1)):
            matrix[term, ~self.terms.reads(int(term))] = 0
        return matrix

    def jacobian(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian, and the size that each entry would have if none of its terms cancelled."""
        slopes = self.flux_jacobian(state)
        matrix = _summed(self.terms.stoichiometry, slopes)
        gross = _summed(self.terms.into + self.terms.out_of, np.abs(slopes))
        return np.where(np.abs(matrix) < _CANCELLED * gross, 0, matrix), gross

    def conservation_laws(self, near: np.ndarray) -> np.ndarray:
        """Rows c, in reduced row echelon form, for which c·x never changes. They hold only active compartments.

        They are found from the rates at arbitrary states of about the size of `near`. So births that balance
        deaths count, and so do weighted sums such as that of adults and the larvae that will survive.
        """
        if self._laws is None:
            rng, count = np.random.default_rng(0), 2 * self.size + 20
            exponents = rng.uniform(-2, 0, (self.size, count)) + rng.uniform(-2, 2, count)
            gains, losses = self.gains_and_losses(self.typical_levels(near)[:, None] * 10**exponents)
            net, gross = (gains - losses)[self.active], (gains + losses)[self.active]
            usable = np.isfinite(gross).all(axis=0)
            self._laws = np.zeros((0, self.size))
            if usable.sum() > self.size and self.active.any():
                found = left_null_space(net[:, usable], gross[:, usable])
                self._laws = np.zeros((len(found), self.size))
                self._laws[:, self.active] = found
        return self._laws

    def closed_populations(self) -> dict[Total, list[int]]:
        """By total, the positions of the active members of each population whose size is conserved."""
        structure = self.system.structure
        sums = [list(np.flatnonzero(law)) for law in self.conservation_laws(self.initial) if set(law) <= {0, 1}]
        closed = {}
        for population in structure.populations:
            members = [structure.index[c] for c in population if self.active[structure.index[c]]]
            if members in sums:
                closed[population.total] = members
        return closed


def _summed(matrix: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """A matrix times the first axis of `terms`."""
    flat = terms.reshape(len(terms), math.prod(terms.shape[1:]))
    with np.errstate(all="ignore"):
        return (matrix @ flat).reshape(len(matrix), *terms.shape[1:])
