"""Scenarios: named changes to a model, each to be compared with the model as it is."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from compartments.display.printing import Printable, table
from compartments.errors import CompartmentsError, ModelError, UnknownNameError, listed, not_a_model, suggest, warn
from compartments.model import Model, model_of, system_of
from compartments.sensitivity.comparison import Comparison, compare
from compartments.sensitivity.inputs import bounds_of, read_draws
from compartments.sensitivity.variants import Variant
from compartments.structure.arguments import generator, whole
from compartments.structure.expressions import is_number
from compartments.structure.flows import Movement
from compartments.structure.names import checked_label
from compartments.structure.schedules import Seasonal
from compartments.structure.symbols import Compartment, Parameter

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd


class Scenarios(Printable):
    """Named scenarios, and a baseline, which is the model as it is.

    A scenario is a mapping of changes, as for `with_values`; a Pulse or a flow to add; a list of those; or a
    whole Model. With a `posterior`, every scenario is run on the same draws.
    """

    def __init__(
        self, model: Model, scenarios: Mapping[str, Any], *, posterior: Any = None, baseline: str = "baseline"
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
        unchanged = Variant(model, {name: name for name in drawn}, "", seasons)
        self._variants = {checked_label(baseline, "baseline"): unchanged}
        for name, changes in scenarios.items():
            if checked_label(name, "scenario") == baseline:
                if isinstance(changes, Mapping) and not changes:
                    continue
                raise ModelError(
                    f"The name {name!r} belongs to the unchanged model. Rename the scenario, or pass baseline=."
                )
            try:
                self._variants[name] = _variant(name, changes, unchanged, declared)
            except CompartmentsError as error:
                raise type(error)(f"Scenario {name!r}: {error}") from None

    @classmethod
    def sweep(
        cls,
        model: Model,
        parameter: Any,
        values: Iterable[float] | None = None,
        *,
        factors: Iterable[float] | None = None,
        posterior: Any = None,
    ) -> Scenarios:
        """A scenario for each of a parameter's `values`, or for each of the `factors` that multiply it."""
        _check_model(model)
        symbol = system_of(model).structure.find(parameter, (Parameter, Compartment), "parameter or compartment")
        if (values is None) == (factors is None):
            raise ModelError(f"A sweep of {symbol} takes either values, such as [0.1, 0.2], or factors=[0.5, 2].")
        given: Any = factors if values is None else values
        levels = list(given) if isinstance(given, Iterable) else []
        if not levels or not all(map(is_number, levels)) or len(set(levels)) < len(levels):
            raise ModelError(f"A sweep of {symbol} needs a list of numbers, none of them twice, not {given!r}.")
        levels = [float(level) for level in levels]
        digits = next(d for d in range(6, 18) if len({f"{level:.{d}g}" for level in levels}) == len(levels))
        if values is None:
            scenarios = {f"{symbol} × {level:.{digits}g}": {symbol: level * symbol} for level in levels}
        else:
            scenarios = {f"{symbol} = {level:.{digits}g}": {symbol: level} for level in levels}
        return cls(model, scenarios, posterior=posterior)

    def __getitem__(self, name: str) -> Model:
        """A scenario's model. With a posterior, it holds the draws' medians."""
        if name not in self._variants:
            raise UnknownNameError(f"There is no scenario called {name!r}. {suggest(name, self._variants)}")
        return self._variants[name].model

    def __iter__(self) -> Any:
        return iter(self._variants)

    def simulate(
        self,
        times: Any,
        *,
        cases: Any = None,
        peak: Any = None,
        r0: Any = None,
        start: float = 0,
        draws: int = 1000,
        seed: Any = None,
        progress: bool | None = None,
        executor: Executor | None = None,
    ) -> Comparison:
        """Run every scenario. `times` is an end time or an array.

        `cases` is the flow to count, `peak` the quantity whose peak is tabled, and `r0` a reproduction number to
        table in place of `model.r0()`. At most `draws` of a posterior's draws are used.
        """
        chosen = self._draws
        if chosen is not None:
            rows = generator(seed).permutation(len(chosen))[: whole(draws, "draws", 2)]
            chosen = chosen.iloc[sorted(rows)].reset_index(drop=True)
        asked = {"cases": cases, "peak": peak, "r0": r0}
        return compare(self._variants, chosen, times, start, asked, self._notes, progress=progress, executor=executor)

    def _text(self) -> str:
        baseline = next(iter(self._variants.values())).model
        drawn = "" if self._draws is None else f", on {len(self._draws):,} posterior draws"
        rows = [(name, variant.summary or "the model as it is") for name, variant in self._variants.items()]
        return f"Scenarios for model {baseline.name!r}{drawn}\n{table(rows, indent=2)}\nRun them with .simulate(times)."


def _check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise not_a_model("Scenarios", model)


def _variant(name: str, changes: Any, baseline: Variant, declared: Model) -> Variant:
    if isinstance(changes, Model):
        return _from_model(name, changes, baseline, declared)
    variant = baseline
    for part in changes if isinstance(changes, list | tuple) else [changes]:
        if isinstance(part, Movement):
            variant, said = replace(variant, model=variant.model.extend(flows=[part])), repr(part)
        elif hasattr(part, "items"):
            variant, said = _with_values(variant, part), ", ".join(f"{key} = {value}" for key, value in part.items())
        else:
            raise ModelError(
                f"it must be a mapping of changes, a Pulse, a list of those, or a Model, not {part!r}. Name each "
                'set of changes: {"masks": {"beta": 0.2}}.'
            )
        variant = replace(variant, summary=", ".join(filter(None, [variant.summary, said])))
    return variant


def _with_values(variant: Variant, changes: Mapping[Any, Any]) -> Variant:
    """The variant with these changes, in which a drawn value's own name means each draw of it.

    So the draws of a value that changes are first moved to a new parameter, which is its value until now.
    """
    model, inputs = variant.model, dict(variant.inputs)
    structure = system_of(model).structure
    for key in changes:
        symbol = structure.find(key, (Parameter, Compartment), "parameter or compartment")
        if symbol.name in inputs:
            stand_in = f"{symbol}_drawn"
            while stand_in in model:
                stand_in += "x"
            drawn = Parameter(stand_in, system_of(model).values[symbol.name], bounds=bounds_of(symbol))
            model = model.with_values({symbol.name: drawn})
            inputs[stand_in] = inputs.pop(symbol.name)
    model = model.with_values(changes)
    return replace(variant, model=model, inputs={name: column for name, column in inputs.items() if name in model})


def _from_model(name: str, model: Model, baseline: Variant, declared: Model) -> Variant:
    if model.time_unit != declared.time_unit:
        raise ModelError(
            f"its time unit is {model.time_unit}, and the baseline's is {declared.time_unit}. Use the same for both."
        )
    theirs, ours = system_of(model).settings(), system_of(declared).settings()
    shared = [key for key in baseline.inputs if key in theirs]
    if changed := [key for key in shared if theirs[key] != ours[key]]:
        raise ModelError(
            f"its model changes {listed(changed)}, which the posterior's draws would overwrite. "
            f'Give the change as a mapping: {{"{changed[0]}": "0.5 * {changed[0]}"}}.'
        )
    if absent := [key for key in baseline.inputs if key not in theirs]:
        warn(f"The model of scenario {name!r} has no {listed(absent)}, so it does not use those draws.")
    centred = model.with_values({key: system_of(baseline.model).values[key] for key in shared})
    return Variant(centred, {key: key for key in shared}, f"model {model.name!r}", baseline.seasons)
