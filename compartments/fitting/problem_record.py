"""What a Fitter was given as plain data for JSON, and back. Reading it calls constructors and runs no other code."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import cast

import pandas as pd
import sympy

from compartments.errors import CompartmentsWarning, ModelError
from compartments.fitting.noise import Binomial, Gaussian, LogGaussian, NegativeBinomial, Noise, Poisson
from compartments.fitting.observed_data import checked_data, checked_index
from compartments.fitting.problem import FitArguments, ObservationRecord, Problem, make_problem
from compartments.model import model_of, system_of
from compartments.structure import distributions
from compartments.structure.distributions import Distribution, FrozenDistribution
from compartments.structure.model_record import (
    Json,
    model_record,
    parameter_from_record,
    parameter_record,
    system_from_record,
    value_from_record,
    value_record,
)
from compartments.structure.quantities import Count, Extreme, Level, Output, Quantity, resolve_quantity
from compartments.structure.schedules import Schedule
from compartments.structure.symbols import Named, Parameter
from compartments.structure.system import Structure
from compartments.structure.values import symbols_in

_NOISES = {kind.__name__: kind for kind in (Poisson, NegativeBinomial, Binomial, Gaussian, LogGaussian)}
_FAMILIES = {
    name: getattr(distributions, name)
    for name in ("Uniform", "LogUniform", "Normal", "LogNormal", "Gamma", "Beta", "Exponential")
}
_SETTINGS = ("data", "noise", "reporting", "delay")  # of an observation


def problem_record(problem: Problem) -> Json:
    """The model, the observations, the priors and the start. What a file cannot hold is refused by name."""
    assert problem.arguments is not None
    model, observations, estimate = problem.arguments
    writer, fitted, origin = _Writer(system_of(model).structure), system_of(problem.model), problem.clock.origin
    return {
        "model": model_record(system_of(model).as_declared),
        "at_equilibrium": system_of(model).equilibrium is not None,
        "start": problem.clock.start if origin is None else origin.isoformat(),
        "observations": [
            {
                "description": each.description,
                "quantity": _output_record(resolve_quantity(fitted, each.quantity), fitted.structure),
                **{name: writer(getattr(each, name)) for name in _SETTINGS},
            }
            for each in observations
        ],
        "estimate": [[str(name), writer(prior)] for name, prior in estimate.items()],
        "parameters": [parameter_record(parameter, parameter.value) for parameter in writer.parameters.values()],
        "names": list(problem.names),
    }


def problem_from_record(record: Json) -> Problem:
    """The problem, checked as when it was first made."""
    system = system_from_record(record["model"])
    known: dict[str, Named] = dict(system.structure.symbols)
    for entry in record["parameters"]:
        known[entry["name"]] = parameter_from_record(entry, known)
    observations = []
    for entry in record["observations"]:
        settings = {name: _read(entry[name], known) for name in _SETTINGS}
        settings["data"] = checked_data(settings["data"], "The data")
        quantity = _output_from_record(entry["quantity"], system.structure)
        observations.append(ObservationRecord(quantity, description=str(entry["description"]), **settings))
    estimate = {name: _read(prior, known) for name, prior in record["estimate"]}
    start = pd.Timestamp(record["start"]) if isinstance(record["start"], str) else record["start"]
    model = model_of(system).at_equilibrium() if record.get("at_equilibrium") else model_of(system)
    arguments = FitArguments(model, tuple(observations), estimate)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompartmentsWarning)  # the result's notes hold them
        problem = make_problem(*arguments, start)
    if list(problem.names) != record["names"]:
        raise ModelError("Its estimates are not those of its model.")
    return replace(problem, arguments=arguments)


class _Writer:
    """Writes settings and priors, and gathers the `parameters` in them that the model lacks, each after its own."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self.parameters: dict[str, Parameter] = {}

    def __call__(self, value: object) -> Json:
        if isinstance(value, Noise | Distribution):
            key, kinds = ("noise", _NOISES) if isinstance(value, Noise) else ("distribution", _FAMILIES)
            if type(value) not in kinds.values():
                raise _own_class(key, type(value))
            arguments = {field.name: self(getattr(value, field.name)) for field in fields(value)}  # type: ignore[arg-type]
            return {key: type(value).__name__, "arguments": arguments}
        if isinstance(value, pd.Series):
            return self._series(value)
        if isinstance(value, Mapping):
            return {"by_level": [[str(level), self(prior)] for level, prior in value.items()]}
        if isinstance(value, list | tuple):
            return {"range": list(map(self, value))}
        if isinstance(value, sympy.Basic | Schedule):
            self._gather(value)
            return value_record(value)
        if hasattr(value, "dist"):
            return self._scipy(cast(FrozenDistribution, value))
        if isinstance(value, float) and math.isinf(value):
            return {"number": str(value)}
        return None if pd.isna(value) else value

    def _gather(self, value: sympy.Basic | Schedule | float | None) -> None:
        for symbol in symbols_in(value):
            if isinstance(symbol, Parameter) and symbol.name not in {*self._structure.symbols, *self.parameters}:
                self._gather(symbol.value)
                self.parameters[symbol.name] = symbol

    def _scipy(self, frozen: FrozenDistribution) -> Json:
        import scipy.stats

        family = frozen.dist.name
        if type(frozen.dist) is not type(getattr(scipy.stats, str(family), None)):
            raise _own_class("distribution", type(frozen.dist))
        options = {name: self(number) for name, number in frozen.kwds.items()}
        return {"scipy": family, "arguments": list(map(self, frozen.args)), "options": options}

    def _series(self, series: pd.Series) -> Json:
        is_text = all(isinstance(entry, str) for entry in series.index)
        index: pd.Index = series.index if is_text else checked_index(series.index, "A Series")
        if isinstance(index, pd.PeriodIndex):
            kind, entries = "periods", [period.start_time.isoformat() for period in index]
        elif isinstance(index, pd.DatetimeIndex):
            kind, entries = "dates", [date.isoformat() for date in index]
        else:
            kind, entries = "plain", index.tolist()
        return {
            "series": list(map(self, series.tolist())),
            "name": None if series.name is None else str(series.name),
            "index": entries,
            "index_kind": kind,
            "index_name": None if index.name is None else str(index.name),
            "frequency": getattr(index, "freqstr", None),
            "attrs": {str(key): entry for key, entry in series.attrs.items() if isinstance(entry, str | bool)},
        }


def _own_class(role: str, kind: type) -> ModelError:
    return ModelError(
        f"This result cannot be saved, since its {role}, {kind.__name__}, is not one of this package's or of "
        "scipy.stats, and a file holds no code. Keep its tables with .summary().to_csv(path), or the whole with pickle."
    )


def _read(record: Json, known: Mapping[str, Named]) -> Json:
    """What a `_Writer` was given."""

    def each(arguments: Mapping[str, Json]) -> dict[str, Json]:
        return {name: _read(argument, known) for name, argument in arguments.items()}

    match record:
        case {"noise": name, "arguments": arguments}:
            return _NOISES[name](**each(arguments))
        case {"distribution": name, "arguments": arguments}:
            return _FAMILIES[name](**each(arguments))
        case {"scipy": name, "arguments": arguments, "options": options}:
            import scipy.stats

            if not isinstance(family := getattr(scipy.stats, name), scipy.stats.rv_continuous):
                raise ValueError(f"{name} is no distribution")
            return family(*(_read(argument, known) for argument in arguments), **each(options))
        case {"series": entries}:
            values = [math.nan if entry is None else _read(entry, known) for entry in entries]
            series = pd.Series(values, _index(record), name=record["name"])
            series.attrs = dict(record["attrs"])
            return series
        case {"by_level": pairs}:
            return each(dict(pairs))
        case {"range": ends}:
            return tuple(_read(end, known) for end in ends)
        case {"number": text}:
            return float(text)
    return value_from_record(record, known)


def _index(record: Json) -> pd.Index:
    entries, name = record["index"], record["index_name"]
    if record["index_kind"] == "plain":
        return pd.Index(entries, name=name)
    if record["index_kind"] == "dates":
        return pd.DatetimeIndex(entries, name=name, freq=record["frequency"])
    return pd.PeriodIndex([pd.Period(pd.Timestamp(entry), record["frequency"]) for entry in entries], name=name)


def _output_record(output: Output, structure: Structure) -> Json:
    if isinstance(output, Level):
        return {"label": output.label, "formula": value_record(output.expression)}
    if isinstance(output, Count):
        counted = {structure.transfers[i].flow for i in output.transfers} | {structure.pulses[i] for i in output.pulses}
        flows = [position for position, flow in enumerate(structure.flows) if flow in counted]
        return {"label": output.label, "flows": flows, "cumulative": output.cumulative}
    if isinstance(output, Extreme):
        return {"label": output.label, "peak": _output_record(output.of, structure), "time": output.gives_time}
    if output.label != "R0":
        raise ModelError(f"This result cannot be saved, since a file cannot hold {output.label} as what is observed.")
    return "R0"


def _output_from_record(record: Json, structure: Structure) -> Quantity | Output:
    match record:
        case {"label": label, "formula": formula}:
            return Level(structure.own(value_from_record(formula, structure.symbols), "A quantity"), label)
        case {"label": label, "flows": positions, "cumulative": cumulative}:
            flows = {structure.flows[position] for position in positions}
            transfers = tuple(i for i, transfer in enumerate(structure.transfers) if transfer.flow in flows)
            pulses = tuple(i for i, pulse in enumerate(structure.pulses) if pulse in flows)
            return Count(transfers, pulses, cumulative, label)
        case {"label": label, "peak": inner, "time": gives_time}:
            return Extreme(_output_from_record(inner, structure), gives_time, label)  # type: ignore[arg-type]
        case "R0":
            return record
    raise ValueError("an observed quantity is not valid")
