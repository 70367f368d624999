"""Model: a thin front over the structure, the symbolic analysis and the solvers.

Each method imports what it needs when it is called, so that printing R0 never waits for a solver or a plot.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from compartments.display.printing import printable, table
from compartments.errors import ModelError, UnknownNameError, listed, suggest
from compartments.structure import assembly
from compartments.structure.flows import Movement
from compartments.structure.population import Population
from compartments.structure.symbols import Compartment, Parameter
from compartments.structure.system import System

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from compartments.analysis.differential_equations import Equations
    from compartments.analysis.dynamics.bifurcation import Bifurcation
    from compartments.analysis.dynamics.final_size import FinalSize
    from compartments.analysis.dynamics.invariant_region import Invariants
    from compartments.analysis.dynamics.lyapunov import Lyapunov
    from compartments.analysis.dynamics.phase_plane import PhasePlane
    from compartments.analysis.equilibria.equilibrium import Equilibrium
    from compartments.analysis.r0.next_generation import NextGeneration
    from compartments.analysis.r0.reproduction_number import ReproductionNumber
    from compartments.display.diagram.diagram import Diagram
    from compartments.display.printing import Matrix
    from compartments.simulation.ensemble import Ensemble
    from compartments.simulation.trajectory import Trajectory


class Model:
    """Populations and the flows between their compartments. It is checked at once and never changes."""

    _system: System

    def __init__(
        self,
        name: str,
        populations: Iterable[Population],
        flows: Iterable[Any],
        *,
        time_unit: str = "day",
        description: str = "",
    ) -> None:
        self.__dict__["_system"] = _with_r0(assembly.declare(name, populations, flows, time_unit, description))

    @classmethod
    def _of(cls, system: System) -> Model:
        model = object.__new__(cls)
        model.__dict__["_system"] = _with_r0(system)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self._system,)

    def __setattr__(self, name: str, value: object) -> None:
        raise ModelError(f"A model never changes, so {name} cannot be set. Make a new one with with_values or extend.")

    # What was declared

    @property
    def name(self) -> str:
        return self._system.name

    @property
    def time_unit(self) -> str:
        return self._system.time_unit

    @property
    def description(self) -> str:
        return self._system.description

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters, each with the value that this model gives it."""
        return tuple(p._with_value(self._system.setting(p)) for p in self._system.structure.parameters)

    @cached_property
    def compartments(self) -> tuple[Compartment, ...]:
        """The compartments, each with the initial value that this model gives it."""
        return tuple(member for population in self.populations for member in population)

    @cached_property
    def populations(self) -> tuple[Population, ...]:
        return tuple(
            Population(p.name, [c._with_value(self._system.setting(c)) for c in p], total=p.total)
            for p in self._system.structure.populations
        )

    @cached_property
    def flows(self) -> tuple[Movement, ...]:
        changed = {p.name: p.value for p in self.parameters if p is not p._declared()}
        return tuple(flow._replace(_settings=changed) for flow in self._system.structure.flows)

    @cached_property
    def _parts(self) -> dict[str, Any]:
        named: dict[str, list[Movement]] = {}
        for flow in self.flows:
            if flow.name is not None:
                named.setdefault(flow.name, []).append(flow)
        return (
            {name: flows[0] if len(flows) == 1 else tuple(flows) for name, flows in named.items()}
            | {population.name: population for population in self.populations}
            | self._system.structure.symbols
            | {symbol.name: symbol for symbol in (*self.parameters, *self.compartments)}
        )

    def __getitem__(self, key: Any) -> Any:
        """The declared object with this name. Flows that share a name come as a tuple."""
        name = getattr(key, "name", key)
        if not isinstance(name, str) or name not in self._parts:
            raise UnknownNameError(f"Model {self.name!r} has nothing called {name!r}. {suggest(name, self._parts)}")
        return self._parts[name]

    def __contains__(self, key: Any) -> bool:
        return getattr(key, "name", key) in self._parts

    def __repr__(self) -> str:
        rows = [(f"{p.name}:", ", ".join(c.name for c in p)) for p in self.populations]
        rows.append(("parameters:", listed((p.name for p in self.parameters), 40) or "none"))
        head = f"Model {self.name!r}, with {len(self.flows)} flows and time unit {self.time_unit}"
        return printable(f"{head}\n{table(rows, indent=2)}")

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, Any]:
        from compartments.display.notebook import model_bundle

        return model_bundle(self._system, self.equations(), repr(self))

    # New models

    def with_values(self, mapping: Mapping[Any, Any] | None = None, /, **values: Any) -> Model:
        """A new model with other parameter values or initial values.

        A parameter may be given a schedule or an expression, in which its own name means its value until now.
        """
        if mapping is not None and not hasattr(mapping, "items"):
            raise ModelError(f'with_values takes name=value or a mapping such as {{"beta": 0.3}}, not {mapping!r}.')
        changes = [*(() if mapping is None else mapping.items()), *values.items()]
        return self._of(assembly.with_values(self._system, changes))

    def extend(
        self, populations: Iterable[Population] = (), flows: Iterable[Any] = (), *, name: str | None = None
    ) -> Model:
        """A new model with more populations, compartments and flows."""
        from compartments.structure.editing import extend

        return self._of(extend(self._system, populations, flows, name))

    def without(self, *parts: Any) -> Model:
        """A new model without these populations, compartments and flows."""
        from compartments.structure.editing import without

        return self._of(without(self._system, parts))

    def in_stages(self, compartment: Any, stages: int) -> Model:
        """A new model in which a compartment is a chain of stages with the same mean stay."""
        from compartments.structure.stages import in_stages

        return self._of(in_stages(self._system, compartment, stages))

    def stratify(
        self,
        name: str,
        levels: Sequence[Any],
        *,
        populations: Any = None,
        shares: Any = None,
        mixing: Any = None,
        values: Any = None,
        moves: Any = None,
        births: Any = None,
    ) -> Model:
        """A new model split by age, patch or risk group. An old name means its sum over the levels.

        mixing[i][j] is the contacts that one member of level i has with level j. moves[i][j] is the rate from i to j.
        """
        from compartments.structure.stratification.stratify import stratify

        return self._of(
            stratify(
                self._system,
                name,
                levels,
                populations=populations,
                shares=shares,
                mixing=mixing,
                values=values,
                moves=moves,
                births=births,
            )
        )

    # Symbolic analysis

    def equations(self) -> Equations:
        """The right-hand side for each compartment, by name."""
        from compartments.analysis.differential_equations import Equations

        return Equations(self._system.structure)

    def jacobian(self, at: Any = None) -> Matrix:
        """The Jacobian, in general, or at an equilibrium or a mapping of compartments to values."""
        from compartments.analysis.equilibria.jacobian import jacobian

        return jacobian(self._system, at)

    def disease_free_equilibrium(self, at: Any = None) -> Equilibrium:
        """The steady state without infection. `at` fixes compartments where the model leaves a choice."""
        from compartments.analysis.equilibria.disease_free import disease_free_equilibrium

        return disease_free_equilibrium(self._system, at)

    def next_generation(self, at: Any = None) -> NextGeneration:
        """F, V and K = F V⁻¹ at the disease-free equilibrium."""
        from compartments.analysis.r0.next_generation import next_generation

        return next_generation(self._system, at)

    def r0(self, at: Any = None) -> ReproductionNumber:
        """The basic reproduction number: the spectral radius of the next-generation matrix."""
        from compartments.analysis.r0.reproduction_number import basic_reproduction_number

        return basic_reproduction_number(self._system, at)

    def type_reproduction_number(self, populations: Any, at: Any = None) -> ReproductionNumber:
        """The reproduction number for control aimed at these populations alone."""
        from compartments.analysis.r0.reproduction_number import type_reproduction_number

        return type_reproduction_number(self._system, populations, at)

    def outbreak_probability(self, introduced: Any, at: Any = None) -> float:
        """The chance of a major outbreak from one individual in a compartment, or from {compartment: count}."""
        from compartments.analysis.dynamics.outbreak_probability import outbreak_probability

        return outbreak_probability(self._system, introduced, at)

    def endemic_equilibria(self) -> list[Equilibrium]:
        """The steady states with infection present."""
        from compartments.analysis.equilibria.endemic import endemic_equilibria

        return endemic_equilibria(self._system)

    def bifurcation(self, parameter: Any, *, span: tuple[float, float] | None = None, at: Any = None) -> Bifurcation:
        """How the equilibria change as `parameter` takes R0 through 1. `span` is the range to follow."""
        from compartments.analysis.dynamics.bifurcation import bifurcation

        return bifurcation(self._system, parameter, span=span, at=at)

    def invariants(self) -> Invariants:
        """Each population's total equation and bound, and whether compartments stay non-negative."""
        from compartments.analysis.dynamics.invariant_region import invariants

        return invariants(self._system)

    def lyapunov(self, at: Any = None) -> Lyapunov:
        """The linear Lyapunov function from K's left eigenvector, and whether its condition could be shown."""
        from compartments.analysis.dynamics.lyapunov import lyapunov

        return lyapunov(self._system, at)

    def final_size(self) -> FinalSize:
        """How many an epidemic infects in all, in a model where it ends for good."""
        from compartments.analysis.dynamics.final_size import final_size

        return final_size(self._system)

    def phase_plane(self, x: Any, y: Any) -> PhasePlane:
        """The flow in the plane of two compartments, with nullclines and equilibria."""
        from compartments.analysis.dynamics.phase_plane import phase_plane

        return phase_plane(self._system, x, y)

    # Simulation and drawing

    def simulate(self, times: Any, *, start: float = 0, rtol: float | None = None) -> Trajectory:
        """One run. `times` is an end time or an array, and the initial values hold at `start`."""
        from compartments.simulation.trajectory import simulate

        return simulate(self._system, times, start=start, rtol=rtol)

    def simulate_many(
        self,
        values: Any,
        times: Any,
        *,
        outputs: Any = None,
        start: float = 0,
        rtol: float | None = None,
        gradients: Any = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Ensemble:
        """One compiled run for each row of `values`, whose columns are parameters or initial values."""
        from compartments.simulation.ensemble import simulate_many

        return simulate_many(
            self._system,
            values,
            times,
            outputs=outputs,
            start=start,
            rtol=rtol,
            gradients=gradients,
            progress=progress,
            executor=executor,
        )

    def simulate_stochastic(
        self,
        times: Any,
        *,
        runs: int = 1,
        seed: Any = None,
        method: str = "auto",
        outputs: Any = None,
        start: float = 0,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Ensemble:
        """Runs in whole individuals. `method` is "exact", "tau" (tau-leaping) or "auto"."""
        from compartments.simulation.stochastic.simulate import simulate_stochastic

        return simulate_stochastic(
            self._system,
            times,
            runs=runs,
            seed=seed,
            method=method,
            outputs=outputs,
            start=start,
            progress=progress,
            executor=executor,
        )

    def diagram(
        self,
        *,
        positions: Mapping[Any, tuple[float, float]] | None = None,
        labels: bool = True,
        demography: bool = True,
        collapse: bool = True,
    ) -> Diagram:
        """The flow diagram. `positions` pins compartments; `collapse` draws a stratified model as one level."""
        from compartments.display.diagram.diagram import flow_diagram

        return flow_diagram(self._system, positions=positions, labels=labels, demography=demography, collapse=collapse)


def _with_r0(system: System) -> System:
    """`system`, told what the quantity "R0" means."""
    return system if system.r0_of is _r0_of else replace(system, r0_of=_r0_of)


def _r0_of(system: System) -> ReproductionNumber:
    return Model._of(system).r0()


def system_of(model: Model) -> System:
    """The checked structure and numbers behind a model, for the layers above this one."""
    return model._system


def model_of(system: System) -> Model:
    """The model in front of a checked system."""
    return Model._of(system)
