"""Scenarios: named changes to a model, each to be compared with the model as it is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import pandas as pd

from compartments.display.document import Displayable, Document, Heading, Paragraph, Table
from compartments.errors import ModelError, UnknownNameError, listed, not_a_model, suggest, warn
from compartments.model import Model, model_of, system_of
from compartments.sensitivity.comparison import Comparison, compare
from compartments.sensitivity.inputs import Draws, bounds_of, read_draws
from compartments.sensitivity.scenario import Scenario, naming_scenario
from compartments.structure.argument_types import Quantity, Seed, Setting, SymbolOrName, Times
from compartments.structure.arguments import generator, whole
from compartments.structure.expressions import is_number
from compartments.structure.flows import Movement
from compartments.structure.names import checked_label
from compartments.structure.old_names import find_input, is_old_name, present_value
from compartments.structure.quantities import Reproduction
from compartments.structure.schedules import Seasonal
from compartments.structure.splits import leaves
from compartments.structure.symbols import Compartment, Parameter, Reference
from compartments.structure.totals import Cases

Change = Mapping[SymbolOrName, Setting] | Movement
Changes = Change | Sequence[Change] | Model


class Scenarios(Displayable):
    """Named scenarios, and a baseline, which is the model as it is.

    Parameters
    ----------
    model : Model
        The baseline.
    scenarios : mapping
        Each scenario's name and its changes: a mapping of values, as for `Model.with_values`; a `Pulse` or a flow
        to add; a list of those; or a whole `Model`.
    posterior : Posterior or DataFrame, optional
        Draws of the parameters. Every scenario is run on the same draws.
    baseline : str
        The name of the unchanged model.

    Examples
    --------
    >>> from compartments import Scenarios, load
    >>> comparison = Scenarios(load("sir"), {"masks": {"beta": "0.5 * beta"}}).simulate(200)
    >>> bool(comparison.table.loc["masks", "averted"] > 0)
    True
    """

    def __init__(
        self,
        model: Model,
        scenarios: Mapping[str, Changes],
        *,
        posterior: Draws | None = None,
        baseline: str = "baseline",
    ) -> None:
        _check_model(model)
        if not hasattr(scenarios, "items") or len(scenarios) == 0:
            raise ModelError(
                f'Scenarios needs a mapping from names to changes, such as {{"masks": {{"beta": 0.2}}}}, '
                f"not {scenarios!r}."
            )
        self._draws: pd.DataFrame | None = None
        self._notes: tuple[str, ...] = ()
        declared = model
        if posterior is not None:
            inputs = read_draws(system_of(model), posterior)
            self._draws, self._notes = inputs.draws, inputs.notes
            model = model_of(inputs.system).with_values(self._draws.median().to_dict())  # type: ignore[union-attr]
        drawn = () if self._draws is None else tuple(self._draws)
        seasons = {p.name: s for p, s in system_of(model).structure.schedules.items() if isinstance(s, Seasonal)}
        unchanged = Scenario(model, {name: name for name in drawn}, "", seasons)
        self._scenarios = {checked_label(baseline, "baseline"): unchanged}
        for name, changes in scenarios.items():
            if checked_label(name, "scenario") == baseline:
                if isinstance(changes, Mapping) and not changes:
                    continue
                raise ModelError(
                    f"The name {name!r} belongs to the unchanged model. Rename the scenario, or pass baseline=."
                )
            with naming_scenario(name):
                self._scenarios[name] = _make_scenario(name, changes, unchanged, declared)

    @classmethod
    def sweep(
        cls,
        model: Model,
        parameter: str | Parameter | Compartment,
        values: Iterable[float] | None = None,
        *,
        factors: Iterable[float] | None = None,
        posterior: Draws | None = None,
    ) -> Scenarios:
        """A scenario for each of several values of one parameter.

        Parameters
        ----------
        model : Model
            The baseline.
        parameter : str, Parameter or Compartment
            The parameter, or the compartment whose initial value changes.
        values : iterable of float, optional
            The values to give it.
        factors : iterable of float, optional
            Numbers to multiply it by, in place of `values`.
        posterior : Posterior or DataFrame, optional
            Draws on which every scenario is run.

        Returns
        -------
        Scenarios
            Named like "beta = 0.2" or "beta × 0.5".
        """
        _check_model(model)
        symbol = _changed_symbol(model, parameter)
        if (values is None) == (factors is None):
            raise ModelError(f"A sweep of {symbol} takes either values, such as [0.1, 0.2], or factors=[0.5, 2].")
        given = factors if values is None else values
        levels = list(given) if isinstance(given, Iterable) else []
        if not levels or not all(map(is_number, levels)) or len(set(levels)) < len(levels):
            raise ModelError(f"A sweep of {symbol} needs a list of numbers, none of them twice, not {given!r}.")
        levels = [float(level) for level in levels]
        # The fewest digits that give each scenario a name of its own.
        digits = next(d for d in range(6, 18) if len({f"{level:.{d}g}" for level in levels}) == len(levels))
        scenarios: dict[str, Changes]
        if values is None:
            scenarios = {f"{symbol} × {level:.{digits}g}": {symbol: level * symbol} for level in levels}
        else:
            scenarios = {f"{symbol} = {level:.{digits}g}": {symbol: level} for level in levels}
        return cls(model, scenarios, posterior=posterior)

    def __getitem__(self, name: str) -> Model:
        """One scenario's model.

        Parameters
        ----------
        name : str
            The scenario's name.

        Returns
        -------
        Model
            With a posterior, it holds the medians of the draws.
        """
        if name not in self._scenarios:
            raise UnknownNameError(f"There is no scenario called {name!r}. {suggest(name, self._scenarios)}")
        return self._scenarios[name].model

    def __iter__(self) -> Iterator[str]:
        return iter(self._scenarios)

    def simulate(
        self,
        times: Times,
        *,
        cases: Cases | None = None,
        peak: Quantity | None = None,
        r0: Reproduction | None = None,
        start: float = 0,
        draws: int = 1000,
        seed: Seed = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Comparison:
        """Run every scenario, and compare each with the baseline.

        Parameters
        ----------
        times : float or array
            An end time, or the times to report.
        cases : flow, its name, list of flows or compartment, optional
            What to count. The default is the flow named "cases", or else the new infections of the first population
            that has any.
        peak : quantity, optional
            The quantity whose peak is tabled. The default is the number infectious where the cases are counted.
        r0 : ReproductionNumber, optional
            A reproduction number to table in place of `model.r0()`.
        start : float
            The time at which the initial values hold.
        draws : int
            The most of a posterior's draws to use.
        seed : int or numpy.random.Generator, optional
            Makes the choice of draws repeatable.
        progress : bool, optional
            Whether to show progress. By default a long job does.
        executor : concurrent.futures.Executor, optional
            Shares the runs among its workers.

        Returns
        -------
        Comparison
            The table of outcomes, and each scenario's curves.
        """
        chosen = self._draws
        if chosen is not None:
            rows = generator(seed).permutation(len(chosen))[: whole(draws, "draws", 2)]
            chosen = chosen.iloc[sorted(rows)].reset_index(drop=True)
        return compare(
            self._scenarios,
            chosen,
            times,
            start,
            self._notes,
            cases=cases,
            peak=peak,
            r0=r0,
            progress=progress,
            executor=executor,
        )

    def document(self) -> Document:
        baseline = next(iter(self._scenarios.values())).model
        drawn = "" if self._draws is None else f", on {len(self._draws):,} posterior draws"
        rows = [(name, scenario.summary or "the model as it is") for name, scenario in self._scenarios.items()]
        heading = Heading(f"Scenarios for model {baseline.name!r}{drawn}")
        return Document(heading, Table(rows), Paragraph("Run them with .simulate(times)."))


def _check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise not_a_model("Scenarios", model)


def _make_scenario(name: str, changes: Changes, baseline: Scenario, declared: Model) -> Scenario:
    if isinstance(changes, Model):
        return _from_model(name, changes, baseline, declared)
    scenario = baseline
    for part in changes if isinstance(changes, Sequence) and not isinstance(changes, str) else [changes]:
        if isinstance(part, Movement):
            scenario, description = replace(scenario, model=scenario.model.extend(flows=[part])), repr(part)
        elif hasattr(part, "items"):
            scenario = _with_values(scenario, part)
            description = ", ".join(f"{key} = {value}" for key, value in part.items())
        else:
            raise ModelError(
                f"it must be a mapping of changes, a Pulse, a list of those, or a Model, not {part!r}. Name each "
                'set of changes: {"masks": {"beta": 0.2}}.'
            )
        scenario = replace(scenario, summary=", ".join(filter(None, [scenario.summary, description])))
    return scenario


def _changed_symbol(model: Model, key: SymbolOrName) -> Parameter | Compartment | Reference:
    """What a change names. An old name that stands for several stays a name."""
    system = system_of(model)
    return Reference(str(key)) if is_old_name(system, key) else find_input(system, key)


def _with_values(scenario: Scenario, changes: Mapping[SymbolOrName, Setting]) -> Scenario:
    """The scenario with these changes, in which a drawn value's own name means each draw of it.

    So the draws of a value that changes are first moved to a new parameter, which is its value until now.
    """
    model, inputs = scenario.model, dict(scenario.inputs)
    splits = system_of(model).splits
    changed = {leaf for key in changes for leaf in leaves(splits, _changed_symbol(model, key).name)}
    for name in [name for name in inputs if changed.intersection(leaves(splits, name))]:
        drawn_name = f"{name}_drawn"
        while drawn_name in model:
            drawn_name += "x"
        system = system_of(model)
        drawn = Parameter(drawn_name, present_value(system, name), bounds=bounds_of(find_input(system, name)))
        model = model.with_values({name: drawn})
        inputs[drawn_name] = inputs.pop(name)
    model = model.with_values(changes)
    inputs = {name: column for name, column in inputs.items() if system_of(model).knows(name)}
    return replace(scenario, model=model, inputs=inputs)


def _settings(model: Model) -> dict[str, object]:
    """Each name's value, and for an old name, those of its parts."""
    system = system_of(model)
    settings = system.settings()
    return {name: [settings.get(part) for part in leaves(system.splits, name)] for name in system.splits} | settings


def _from_model(name: str, model: Model, baseline: Scenario, declared: Model) -> Scenario:
    if model.time_unit != declared.time_unit:
        raise ModelError(
            f"its time unit is {model.time_unit}, and the baseline's is {declared.time_unit}. Use the same for both."
        )
    theirs, ours = _settings(model), _settings(declared)
    shared = [key for key in baseline.inputs if key in theirs]
    if changed := [key for key in shared if theirs[key] != ours[key]]:
        raise ModelError(
            f"its model changes {listed(changed)}, which the posterior's draws would overwrite. "
            f'Give the change as a mapping: {{"{changed[0]}": "0.5 * {changed[0]}"}}.'
        )
    if absent := [key for key in baseline.inputs if key not in theirs]:
        warn(f"The model of scenario {name!r} has no {listed(absent)}, so it does not use those draws.")
    centred = model.with_values({key: present_value(system_of(baseline.model), key) for key in shared})
    return Scenario(centred, {key: key for key in shared}, f"model {model.name!r}", baseline.seasons)
