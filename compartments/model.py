"""Model: a thin front over the structure, the symbolic analysis and the solvers.

Each method imports what it needs when it is called, so that printing R0 never waits for a solver or a plot.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import compartments as cm  # its names load on first use, so a result's type can be named here at no cost
from compartments.display.printing import Matrix, printable, table
from compartments.errors import ModelError, UnknownNameError, listed, suggest
from compartments.structure import assembly
from compartments.structure.argument_types import Formula, Quantities, Seed, Setting, State, SymbolOrName, Times
from compartments.structure.flows import Movement
from compartments.structure.lazy_imports import futures, np, pd
from compartments.structure.population import Population
from compartments.structure.quantities import Reproduction
from compartments.structure.symbols import Compartment, Named, Parameter
from compartments.structure.system import System

Part: TypeAlias = Named | Population | Movement
"""A declared object of a model."""

Flows: TypeAlias = Iterable[Movement | Iterable[Movement]]
"""Flows and pulses, among which a `Bites` or a list stands for those that it holds."""

Populations: TypeAlias = Population | str | Iterable[Population | str]
"""One population or several, as objects or by name."""

Label: TypeAlias = str | int
"""A level of a stratification."""

ByLevel: TypeAlias = Sequence[Setting] | Mapping[Label, Setting]
"""An entry for each level, in order or by label."""

LevelMatrix: TypeAlias = Sequence[ByLevel] | Mapping[Label, ByLevel] | Mapping[tuple[Label, Label], Formula]
"""An entry for each pair of levels: rows in order, rows by label, or entries by pair."""


class Model:
    """Populations and the flows between their compartments. It is checked at once and never changes.

    The equations, R0, the diagram and every simulation are derived from this one declaration.

    Parameters
    ----------
    name
        What titles and messages call it.
    populations
        The populations. Each compartment belongs to exactly one.
    flows
        The `Infection`, `Flow`, `Birth`, `Death`, `Pulse` and `Bites` objects. The parameters are found in their
        formulas.
    time_unit
        The unit of every time and rate, such as "day" or "year".
    description
        What it describes and where it comes from, for reports.

    Raises
    ------
    CompartmentsError
        If the declaration is not valid, such as when two objects have one name.

    Examples
    --------
    >>> from compartments import Compartment, Flow, Infection, Model, Parameter, Population
    >>> beta, gamma = Parameter("beta", 0.3), Parameter("gamma", 0.1)
    >>> S, I, R = Compartment("S", 999), Compartment("I", 1, infected=True), Compartment("R")
    >>> people = Population("people", [S, I, R], total="N")
    >>> flows = [Infection(S, I, rate=beta * I / people.total), Flow(I, R, rate=gamma)]
    >>> model = Model("sir", [people], flows)
    >>> round(model.r0().value, 6)
    3.0
    """

    _system: System

    def __init__(
        self,
        name: str,
        populations: Iterable[Population],
        flows: Flows,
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
        """What titles and messages call the model."""
        return self._system.name

    @property
    def time_unit(self) -> str:
        """The unit of every time and rate, such as "day"."""
        return self._system.time_unit

    @property
    def description(self) -> str:
        """What the model describes and where it comes from."""
        return self._system.description

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters, each with the value that this model gives it."""
        return self._system.parameters_with_values()

    @cached_property
    def compartments(self) -> tuple[Compartment, ...]:
        """The compartments, each with the initial value that this model gives it."""
        return tuple(member for population in self.populations for member in population)

    @cached_property
    def populations(self) -> tuple[Population, ...]:
        """The populations, in the order in which they were declared."""
        return self._system.populations_with_values()

    @cached_property
    def flows(self) -> tuple[Movement, ...]:
        """The flows and pulses, in the order in which they were declared."""
        return self._system.flows_with_values()

    @cached_property
    def _parts(self) -> dict[str, Part | tuple[Movement, ...]]:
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

    def __getitem__(self, key: Part | str) -> Part | tuple[Movement, ...]:
        """The declared object with this name.

        Parameters
        ----------
        key
            The name of a parameter, compartment, total, derived quantity, population or flow, or an object with that
            name.

        Returns
        -------
        Part or tuple of flows
            The object, with the value that this model gives it. Flows that share a name come as a tuple.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir")["gamma"].value
        0.1
        """
        name = getattr(key, "name", key)
        if not isinstance(name, str) or name not in self._parts:
            raise UnknownNameError(f"Model {self.name!r} has nothing called {name!r}. {suggest(name, self._parts)}")
        return self._parts[name]

    def __contains__(self, key: object) -> bool:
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

    def with_values(self, mapping: Mapping[SymbolOrName, Setting] | None = None, /, **values: Setting) -> Model:
        """A new model with other parameter values or initial values.

        A parameter may be given a schedule or an expression, in which its own name means its value until now.

        Parameters
        ----------
        mapping
            New values by object or by name. It serves for names that Python reserves, such as "lambda".
        **values
            New values by name.

        Returns
        -------
        Model
            The changed model. This one stays as it is.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").with_values(beta="beta / 2", I=10)["beta"].value
        0.15
        """
        if mapping is not None and not hasattr(mapping, "items"):
            raise ModelError(f'with_values takes name=value or a mapping such as {{"beta": 0.3}}, not {mapping!r}.')
        changes = [*(() if mapping is None else mapping.items()), *values.items()]
        return self._of(assembly.with_values(self._system, changes))

    def with_r0(self, value: Formula, by: SymbolOrName) -> Model:
        """A new model in which one parameter is set so that R0 has this value.

        The parameter becomes a formula, so R0 stays as set when other values are changed, varied or fitted. Where no
        formula can follow a value, varying that value is refused. Change the flows first, and call this after.

        Parameters
        ----------
        value
            R0: a number, or a Parameter or a new name, which a fit can then estimate, with a prior.
        by
            The parameter that gives way, such as a rate of transmission, or its name.

        Returns
        -------
        Model
            The changed model.

        Examples
        --------
        >>> from compartments import Parameter, load
        >>> load("sir").with_r0(Parameter("R0", 2.5), by="beta")["beta"].value
        R0*gamma
        """
        from compartments.analysis.r0.calibration import with_r0

        return self._of(with_r0(self._system, value, by))

    def at_equilibrium(self) -> Model:
        """A new model that starts from its stable endemic state, which follows its parameters' values.

        The state is that of the rates at time 0, with Seasonal parameters at their means and before any pulse. Closed
        populations keep their sizes. In a batch or a fit, a run whose values have no such state fails.

        Returns
        -------
        Model
            The model at equilibrium. Its initial values cannot be set, nor its flows edited.

        Raises
        ------
        AnalysisError
            If it has no stable endemic state at its present values, or has several.

        Examples
        --------
        >>> from compartments import Flow, load
        >>> sirs = load("sir").extend(flows=[Flow("R", "S", rate=0.01)]).at_equilibrium()
        >>> round(sirs.with_values(beta=0.5)["S"].initial)
        200
        """
        from compartments.analysis.equilibria.endemic_start import at_equilibrium

        return self._of(at_equilibrium(self._system))

    def _to_edit(self, edit: str) -> System:
        """The system, unless numbers that were worked out for it would be out of date after an edit."""
        self._system.require_declared(edit)
        if self._system.held:
            raise ModelError(f"{edit} would leave R0 other than with_r0 set it. Call with_r0 after {edit}.")
        return self._system

    def extend(self, populations: Iterable[Population] = (), flows: Flows = (), *, name: str | None = None) -> Model:
        """A new model with more populations, compartments and flows.

        Parameters
        ----------
        populations
            The populations to add. One with the name of an existing population adds its compartments to that one.
        flows
            The flows and pulses to add. They may name what the model already has.
        name
            The new model's name. By default it keeps this one's.

        Returns
        -------
        Model
            The larger model.

        Examples
        --------
        >>> from compartments import Flow, Parameter, load
        >>> sirs = load("sir").extend(flows=[Flow("R", "S", rate=Parameter("omega", 0.01))], name="sirs")
        >>> len(sirs.flows)
        3
        """
        from compartments.structure.editing import extend

        return self._of(extend(self._to_edit("extend"), populations, flows, name))

    def without(self, *parts: Part | str | Iterable[Part | str]) -> Model:
        """A new model without these populations, compartments and flows.

        Parameters
        ----------
        *parts
            The objects to remove, or their names. Flows that lie wholly among removed compartments go with them.

        Returns
        -------
        Model
            The smaller model.

        Raises
        ------
        CompartmentsError
            If a remaining flow needs something that was removed.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").without("R", "recoveries").compartments
        (S, I)
        """
        from compartments.structure.editing import without

        return self._of(without(self._to_edit("without"), parts))

    def in_stages(self, compartment: Compartment | str, stages: int) -> Model:
        """A new model in which a compartment is a chain of stages with the same mean stay.

        The stay is then Erlang distributed, not exponential (the linear chain trick).

        Parameters
        ----------
        compartment
            The compartment to split, or its name.
        stages
            The number of stages. More make the stay vary less.

        Returns
        -------
        Model
            The staged model, in which the old name means the sum of the stages.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").in_stages("I", 3).compartments
        (S, I_1, I_2, I_3, R)
        """
        from compartments.structure.stages import in_stages

        return self._of(in_stages(self._to_edit("in_stages"), compartment, stages))

    def stratify(
        self,
        name: str,
        levels: Iterable[Label] | int,
        *,
        populations: Populations | None = None,
        shares: ByLevel | Label | Mapping[Part | str, ByLevel | Label] | np.ndarray | pd.Series | None = None,
        mixing: LevelMatrix | str | np.ndarray | pd.DataFrame | None = None,
        values: Mapping[SymbolOrName, ByLevel | np.ndarray | pd.Series] | pd.DataFrame | None = None,
        moves: LevelMatrix
        | ByLevel
        | Mapping[Part | str, LevelMatrix | ByLevel]
        | np.ndarray
        | pd.DataFrame
        | None = None,
        births: ByLevel | Label | Mapping[Part | str, ByLevel | Label] | np.ndarray | pd.Series | None = None,
    ) -> Model:
        """A new model split by age, patch or risk group.

        `shares`, `moves` and `births` may also be dicts by population or compartment.

        Parameters
        ----------
        name
            What the levels are levels of, such as "age".
        levels
            Their labels, such as ["young", "old"], or how many there are.
        populations
            The populations to split. By default all.
        shares
            How initial values are shared: fractions that add up to 1, head counts, or the one level that takes all. By
            default equally.
        mixing
            A matrix in which ``mixing[i][j]`` is the contacts that one member of level i has with level j, or "within"
            for no contact between levels. By default mixing is "proportionate".
        values
            Parameters or initial values by level, such as {"gamma": [0.2, 0.1]}.
        moves
            Rates per head between levels: {(from, to): rate}, a matrix from rows to columns, or a list of rates from
            each level to the next.
        births
            The level that the newborn enter, or shares of them. By default they stay "within" their own level.

        Returns
        -------
        Model
            The stratified model, in which I_old is one level of I, and I is the sum over the levels.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").stratify("age", ["young", "old"], shares=[0.3, 0.7]).compartments
        (S_young, S_old, I_young, I_old, R_young, R_old)
        """
        from compartments.structure.stratification.stratify import stratify

        return self._of(
            stratify(
                self._to_edit("stratify"),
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

    def fractional(
        self, order: float | SymbolOrName, *, raise_rates: bool | SymbolOrName | Iterable[SymbolOrName] = False
    ) -> Model:
        """A new model with the same flows under Caputo derivatives, so that it remembers its past.

        A derivative of order α is per day^α. So a rate keeps its unit of 1/day only if it is raised to the power α.

        Parameters
        ----------
        order
            Above 0 and at most 1, which is the ordinary model. It is a number, a `Parameter`, or the name of one that
            the model has. A number becomes the parameter alpha, or alpha_1 if that name is taken.
        raise_rates
            The parameters to raise to the order in every flow. True takes those with time in their declared unit.
            By default the flows stay as they are.

        Returns
        -------
        Model
            The fractional model, whose order can be changed, varied and fitted like any parameter.

        Raises
        ------
        CompartmentsError
            If the model has pulses or fixed stays, or if its units do not show which parameters are rates.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").fractional(0.9, raise_rates=True).equations()["R"]
        I*gamma**alpha
        """
        from compartments.structure.fractional import fractional

        return self._of(fractional(self._to_edit("fractional"), order, raise_rates))

    # Symbolic analysis

    def equations(self) -> cm.Equations:
        """The model's differential equations.

        Returns
        -------
        Equations
            The right-hand side for each compartment, by name. It prints, and has `.latex()`.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").equations()["R"]
        I*gamma
        """
        from compartments.analysis.differential_equations import Equations

        return Equations(self._system)

    def jacobian(self, at: cm.Equilibrium | State | None = None) -> Matrix:
        """The derivative of each right-hand side with respect to each compartment.

        Parameters
        ----------
        at
            An equilibrium, or values for compartments. By default the compartments stay symbols.

        Returns
        -------
        Matrix
            A SymPy matrix, with rows and columns in the order of `compartments`.

        Examples
        --------
        >>> from compartments import load
        >>> sir = load("sir")
        >>> sir.jacobian(sir.disease_free_equilibrium())[1, 1]
        beta - gamma
        """
        from compartments.analysis.equilibria.jacobian import jacobian

        return jacobian(self._system, at)

    def disease_free_equilibrium(self, at: State | None = None) -> cm.Equilibrium:
        """The steady state without infection.

        Parameters
        ----------
        at
            Compartments or totals to fix in the disease-free state, such as {"R": 400} for 400 who are immune.

        Returns
        -------
        Equilibrium
            Its formulas, its numbers and its stability.

        Examples
        --------
        >>> from compartments import load
        >>> bool(load("sir").disease_free_equilibrium().stable)
        False
        """
        from compartments.analysis.equilibria.disease_free import disease_free_equilibrium
        from compartments.analysis.r0.next_generation import meets_conditions

        return disease_free_equilibrium(self._system, at, admissible=meets_conditions)

    def next_generation(self, at: State | None = None) -> cm.NextGeneration:
        """The next-generation matrix at the disease-free equilibrium (van den Driessche and Watmough, 2002).

        Parameters
        ----------
        at
            Compartments or totals to fix in the disease-free state, such as {"R": 400} for 400 who are immune.

        Returns
        -------
        NextGeneration
            The matrices of new infections, F, and of transitions, V, and K = F V⁻¹.
        """
        from compartments.analysis.r0.next_generation import next_generation

        return next_generation(self._system, at)

    def r0(self, at: State | None = None) -> cm.ReproductionNumber:
        """The basic reproduction number: the spectral radius of the next-generation matrix.

        Parameters
        ----------
        at
            Compartments or totals to fix in the disease-free state, such as {"R": 400} for 400 who are immune.

        Returns
        -------
        ReproductionNumber
            Its formula and its value, with the derivation and what would bring it to 1.

        Examples
        --------
        >>> from compartments import load
        >>> r0 = load("sir").r0()
        >>> r0.expr, round(r0.value, 6)
        (beta/gamma, 3.0)
        """
        from compartments.analysis.r0.reproduction_number import basic_reproduction_number

        return basic_reproduction_number(self._system, at)

    def type_reproduction_number(self, populations: Populations, at: State | None = None) -> cm.ReproductionNumber:
        """The reproduction number for control aimed at some populations alone (Roberts and Heesterbeek, 2003).

        Parameters
        ----------
        populations
            The populations at which control is aimed, or their names.
        at
            Compartments or totals to fix in the disease-free state, such as {"R": 400} for 400 who are immune.

        Returns
        -------
        ReproductionNumber
            The cases in those populations that one case there causes, directly or through the others.
        """
        from compartments.analysis.r0.reproduction_number import type_reproduction_number

        return type_reproduction_number(self._system, populations, at)

    def outbreak_probability(
        self, introduced: Compartment | str | Mapping[Compartment | str, int], at: State | None = None
    ) -> float:
        """The chance of a major outbreak, from the branching process that approximates its start.

        Parameters
        ----------
        introduced
            The infected compartment into which one individual is introduced, or {compartment: count}.
        at
            Compartments or totals to fix in the disease-free state, such as {"R": 400} for 400 who are immune.

        Returns
        -------
        float
            The chance that the line of infection never dies out.

        Examples
        --------
        >>> from compartments import load
        >>> round(load("sir").outbreak_probability("I"), 3)
        0.667
        """
        from compartments.analysis.dynamics.outbreak_probability import outbreak_probability

        return outbreak_probability(self._system, introduced, at)

    def endemic_equilibria(self) -> list[cm.Equilibrium]:
        """The steady states with infection present.

        Returns
        -------
        list of Equilibrium
            Those that were found, stable or not. It is empty if there are none.
        """
        from compartments.analysis.equilibria.endemic import endemic_equilibria

        return endemic_equilibria(self._system)

    def bifurcation(
        self, parameter: Parameter | str, *, span: tuple[float, float] | None = None, at: State | None = None
    ) -> cm.Bifurcation:
        """How the equilibria change with a parameter: at R0 = 1, at folds and at Hopf points.

        Parameters
        ----------
        parameter
            The parameter to vary, or its name.
        span
            The least and the greatest value over which to follow the equilibria. By default a range around the
            threshold, or around the present value if there is no threshold.
        at
            Compartments or totals to fix in the disease-free state, such as {"R": 400} for 400 who are immune.

        Returns
        -------
        Bifurcation
            The threshold, its direction (forward or backward), the branches, and their folds and Hopf points.
        """
        from compartments.analysis.dynamics.bifurcation import bifurcation

        return bifurcation(self._system, parameter, span=span, at=at)

    def invariants(self) -> cm.Invariants:
        """The region in which solutions stay.

        Returns
        -------
        Invariants
            Each population's total equation and bound, and whether compartments stay non-negative.
        """
        from compartments.analysis.dynamics.invariant_region import invariants

        return invariants(self._system)

    def lyapunov(self, at: State | None = None) -> cm.Lyapunov:
        """A linear Lyapunov function for the disease-free equilibrium (Shuai and van den Driessche, 2013).

        Parameters
        ----------
        at
            Compartments or totals to fix in the disease-free state, such as {"R": 400} for 400 who are immune.

        Returns
        -------
        Lyapunov
            The function, and whether its condition for global stability could be shown.
        """
        from compartments.analysis.dynamics.lyapunov import lyapunov

        return lyapunov(self._system, at)

    def final_size(self) -> cm.FinalSize:
        """How many an epidemic infects in all, in a model where it ends for good.

        Returns
        -------
        FinalSize
            The final size, with the relation that it solves.
        """
        from compartments.analysis.dynamics.final_size import final_size

        return final_size(self._system)

    def phase_plane(self, x: Compartment | str, y: Compartment | str) -> cm.PhasePlane:
        """The flow in the plane of two compartments.

        Parameters
        ----------
        x, y
            The compartments on the horizontal and the vertical axis, or their names.

        Returns
        -------
        PhasePlane
            The nullclines and the equilibria, with `.plot()`.
        """
        from compartments.analysis.dynamics.phase_plane import phase_plane

        return phase_plane(self._system, x, y)

    # Simulation and drawing

    def simulate(self, times: Times, *, start: float = 0, rtol: float | None = None) -> cm.Trajectory:
        """Solve the differential equations once.

        Parameters
        ----------
        times
            An end time, or the times to report, in the model's time unit.
        start
            The time at which the initial values hold.
        rtol
            The relative tolerance of each step. By default 1e-10.

        Returns
        -------
        Trajectory
            The run. Index it with any quantity, as in run["I"] or run[Incidence("cases")].

        Examples
        --------
        >>> from compartments import Peak, load
        >>> run = load("sir").simulate(200)
        >>> round(run[Peak("I")])
        301
        """
        from compartments.simulation.trajectory import simulate

        return simulate(self._system, times, start=start, rtol=rtol)

    def simulate_many(
        self,
        values: pd.DataFrame | Mapping[SymbolOrName, Iterable[float]],
        times: Times,
        *,
        outputs: Quantities | None = None,
        start: float = 0,
        rtol: float | None = None,
        gradients: bool | SymbolOrName | Iterable[SymbolOrName] | None = None,
        progress: bool | None = None,
        executor: futures.Executor | None = None,
    ) -> cm.Ensemble:
        """Solve the differential equations for each row of a table, in compiled code.

        Parameters
        ----------
        values
            A row for each run, and a column for each parameter or initial value that varies.
        times
            An end time, or the times to report, in the model's time unit.
        outputs
            The quantities to keep, such as ["I", Incidence("cases")]. By default every compartment.
        start
            The time at which the initial values hold.
        rtol
            The relative tolerance of each step. By default 1e-8.
        gradients
            True for the outputs' derivatives with respect to every column, or the names for which they are wanted.
        progress
            Whether to show a progress bar. By default long work has one.
        executor
            A `concurrent.futures` executor among whose workers the runs are shared.

        Returns
        -------
        Ensemble
            The runs. One that failed is NaN, and `.failed` gives the reason.

        Examples
        --------
        >>> from compartments import load
        >>> runs = load("sir").simulate_many({"beta": [0.2, 0.3]}, [0, 50, 100], outputs=["I"])
        >>> runs["I"].shape
        (2, 3)
        """
        from compartments.simulation.simulate_many import simulate_many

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
        times: Times,
        *,
        runs: int = 1,
        seed: Seed = None,
        method: str = "auto",
        outputs: Quantities | None = None,
        start: float = 0,
        progress: bool | None = None,
        executor: futures.Executor | None = None,
    ) -> cm.Ensemble:
        """Simulate in whole individuals, who move along each flow at random.

        Parameters
        ----------
        times
            An end time, or the times to report, in the model's time unit.
        runs
            The number of runs.
        seed
            A whole number or a NumPy Generator, which makes the runs repeatable.
        method
            "exact" (Gillespie's algorithm), "tau" (tau-leaping) or "auto".
        outputs
            The quantities to keep, such as ["I", Incidence("cases")]. By default every compartment.
        start
            The time at which the initial values hold.
        progress
            Whether to show a progress bar. By default long work has one.
        executor
            A `concurrent.futures` executor among whose workers the runs are shared.

        Returns
        -------
        Ensemble
            The runs.

        Examples
        --------
        >>> from compartments import load
        >>> load("sir").simulate_stochastic([0, 50, 100], runs=20, seed=1)["I"].shape
        (20, 3)
        """
        from compartments.simulation.native.availability import require_numba

        require_numba()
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
        positions: Mapping[Compartment | str, tuple[float, float]] | None = None,
        labels: bool = True,
        demography: bool = True,
        collapse: bool = True,
    ) -> cm.Diagram:
        """The flow diagram.

        Parameters
        ----------
        positions
            Places (x, y) for some compartments. The others are laid out around them.
        labels
            Whether to write each flow's rate beside its arrow.
        demography
            Whether to draw births and deaths.
        collapse
            Whether to draw a stratified model as it was before it was split.

        Returns
        -------
        Diagram
            It shows itself in a notebook, and `.save(path)` writes it to a file.
        """
        from compartments.display.diagram.diagram import flow_diagram

        return flow_diagram(self._system, positions=positions, labels=labels, demography=demography, collapse=collapse)


def _with_r0(system: System) -> System:
    """`system`, told what the quantity "R0" means."""
    return system if system.r0_of is _r0_of else replace(system, r0_of=_r0_of)


def _r0_of(system: System, like: Reproduction | None = None) -> Reproduction:
    from compartments.analysis.r0.reproduction_number import as_quantity

    return as_quantity(system, like)


def system_of(model: Model) -> System:
    """The checked structure and numbers behind a model. This is the one way in which other packages reach them."""
    return model._system


def model_of(system: System) -> Model:
    """The model in front of a checked system."""
    return Model._of(system)
