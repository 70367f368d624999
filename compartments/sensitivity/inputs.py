"""What a study varies: distributions, percentages around the model's values, or a posterior's draws."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
import sympy

from compartments.errors import AnalysisError, ModelError, listed
from compartments.structure.assembly import with_values
from compartments.structure.distributions import Distribution, Uniform, as_distribution
from compartments.structure.expressions import is_number
from compartments.structure.old_names import find_input, is_old_name, present_value
from compartments.structure.symbols import Compartment, Parameter
from compartments.structure.system import System

_PERCENT = re.compile(r"\s*(?:±|\+/?-)?\s*(\d+\.?\d*|\.\d+)\s*%\s*")
_TAIL = 1e-12  # the quantiles 0 and 1 may be infinite


class HasDraws(Protocol):
    """A posterior, as `Fitter.sample` gives it."""

    @property
    def draws(self) -> pd.DataFrame: ...


Draws: TypeAlias = HasDraws | pd.DataFrame
Range = tuple[float, float] | Distribution | str
Ranges: TypeAlias = Mapping[str, Range] | Mapping[Parameter | Compartment, Range] | str | Draws


@dataclass(frozen=True)
class Inputs:
    """The names that vary, and a system in which each of them is a plain number."""

    system: System
    names: tuple[str, ...]
    distributions: Mapping[str, Distribution] = field(default_factory=dict)
    draws: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    def at_quantiles(self, unit: np.ndarray) -> np.ndarray:
        """The values at points of the unit cube, whose last axis runs over the inputs."""
        unit = np.clip(unit, _TAIL, 1 - _TAIL)
        columns = []
        for position, name in enumerate(self.names):
            distribution = self.distributions[name]
            columns.append(np.clip(distribution.scipy_distribution.ppf(unit[..., position]), *distribution.support))
        return np.stack(columns, axis=-1)

    def require_distributions(self, method: str) -> None:
        """Refuse a method that has to choose each input's value itself."""
        if self.draws is not None:
            raise AnalysisError(
                f"{method} needs independent inputs, and a posterior's draws are correlated. Use .prcc(), "
                f'or give each input a distribution of its own: {{"{self.names[0]}": (low, high)}}.'
            )
        if not self.distributions:
            raise ModelError(
                f'{method} needs ranges for the inputs. Give them: Sensitivity(model, "20%"), '
                f'or Sensitivity(model, {{"{self.names[0]}": (low, high)}}).'
            )


def read_inputs(system: System, ranges: Ranges | None, unused: Iterable[str] = ()) -> Inputs:
    """The inputs that `ranges` describes. Where it names none, those in `unused` are left out."""
    if ranges is None or isinstance(ranges, str):
        return _every_parameter(system, None if ranges is None else _parse_percentage(ranges), set(unused))
    if isinstance(ranges, pd.DataFrame) or hasattr(ranges, "draws"):
        return read_draws(system, ranges)
    if is_number(ranges):
        raise ModelError(
            f'A bare number, {ranges!r}, could be a share or a percentage. Write it as text, such as "20%", '
            "to vary every parameter by that much around its value."
        )
    if not hasattr(ranges, "items") or len(ranges) == 0:
        raise ModelError(
            'Sensitivity needs a mapping such as {"beta": (0.2, 0.4)}, a percentage such as "20%", '
            f"or a posterior, not {ranges!r}."
        )
    distributions: dict[str, Distribution] = {}
    for key, given in ranges.items():
        symbol = _find_input(system, key)
        if symbol.name in distributions:
            raise ModelError(f"Sensitivity was given two ranges for {symbol}. Keep one.")
        if isinstance(given, str):
            given = _around(_nonzero_value(system, symbol), _parse_percentage(given))
        distributions[symbol.name] = as_distribution(given, symbol.name, bounds_of(symbol))
    medians = {name: float(d.scipy_distribution.median()) for name, d in distributions.items()}
    system, notes = _with_numeric_inputs(system, medians)
    return Inputs(system, tuple(distributions), distributions, notes=notes)


def read_draws(system: System, posterior: Draws) -> Inputs:
    """The columns of a posterior, or of a table of draws, that the model has. The system holds their medians."""
    frame = getattr(posterior, "draws", None) if not isinstance(posterior, pd.DataFrame) else posterior
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise ModelError(
            "A posterior is what Fitter.sample() gives, or a DataFrame with a column for each parameter "
            f"and a row for each draw. This {type(posterior).__name__} holds no draws."
        )
    if frame is not posterior and isinstance(estimates := getattr(posterior, "values", None), Mapping):
        frame = frame[list(estimates)]  # not its computed R0, which may share a parameter's name
    columns, unknown = {}, []
    for key, column in frame.items():
        try:
            system.structure.find(key, (Parameter, Compartment))
        except ModelError:
            if not is_old_name(system, key):
                unknown.append(key)
                continue
        symbol = _find_input(system, key)
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
        low, high = bounds_of(symbol)
        bad = ~(np.isfinite(values) & (values >= low) & (values <= high))
        if bad.any():
            raise ModelError(
                f"{bad.sum():,} of the draws of {symbol} are not numbers within its bounds, {low:g} to {high:g}; "
                f"the first is {column[bad].iloc[0]}. Remove those rows, or widen bounds=."
            )
        columns[symbol.name] = values
    if not columns:
        raise ModelError(
            f"The draws are of {listed(unknown)}, and model {system.name!r} has none of these. "
            "Pass the model that was fitted."
        )
    draws = pd.DataFrame(columns)
    system, notes = _with_numeric_inputs(system, draws.median().to_dict())
    if unused := [name for name in unknown if name not in ("R0", "R0 (computed)")]:  # a posterior's own addition
        notes += (f"The draws of {listed(unused)} are not used, since the model has no such parameter.",)
    return Inputs(system, tuple(columns), draws=draws, notes=notes)


def bounds_of(symbol: Parameter | Compartment) -> tuple[float, float]:
    """The least and the greatest value that an input may have."""
    return symbol.bounds if isinstance(symbol, Parameter) else (0, math.inf)


def _find_input(system: System, key: str | Parameter | Compartment) -> Parameter | Compartment:
    structure = system.structure
    symbol = find_input(system, key)
    if symbol in structure.schedules or (
        symbol in structure.definitions and not _is_constant(system, structure.definitions[symbol])
    ):
        raise ModelError(
            f"{symbol} changes with time, as {system.setting(symbol)}, so one number cannot stand for it. "
            f'Give it a factor and vary that: model.with_values({symbol}=Parameter("factor", 1) * model["{symbol}"]).'
        )
    return symbol


def _is_constant(system: System, expression: sympy.Expr) -> bool:
    return all(isinstance(s, Parameter) for s in system.structure.expand(expression, schedules=True).free_symbols)


def _with_numeric_inputs(system: System, centres: Mapping[str, float]) -> tuple[System, tuple[str, ...]]:
    """The system with a number for each input that has a formula or no value."""
    changes = {name: centre for name, centre in centres.items() if present_value(system, name) is None}
    formulas = {name: system.setting(find_input(system, name)) for name in changes}
    for name, formula in formulas.items():
        if formula is not None:
            try:
                changes[name] = system.number(formula, "")
            except ModelError:
                continue
    changed = with_values(system, changes.items()) if changes else system
    lost = [name for name in centres if not changed.knows(name)]
    if lost:
        replaced = listed(name for name, formula in formulas.items() if formula is not None)
        raise ModelError(
            f"{listed(lost)} acts only through the formula of {replaced}, which is varied too. Vary only one."
        )
    notes = (f"{n} is varied in place of its formula, {f}." for n, f in formulas.items() if f is not None)
    return changed, tuple(notes)


def _parse_percentage(text: str) -> float:
    found = _PERCENT.fullmatch(text)
    if found is None or not 0 < float(found[1]) <= 100:
        raise ModelError(
            f'{text!r} is not a percentage above 0 and up to 100. Write one such as "20%", or give a range (low, high).'
        )
    return float(found[1]) / 100


def _around(value: float, share: float) -> tuple[float, float]:
    return value - share * abs(value), value + share * abs(value)


def _nonzero_value(system: System, symbol: Parameter | Compartment) -> float:
    setting = present_value(system, symbol.name) if is_old_name(system, symbol) else system.setting(symbol)
    value = setting if setting is None or isinstance(setting, float) else system.number(setting, f"Varying {symbol}")
    if not value:
        absent = "has no single value" if is_old_name(system, symbol) else "has no value"
        state = absent if value is None else "is 0"
        raise ModelError(f"{symbol} {state}, so a percentage around it is no range. Give it (low, high).")
    return value


def _every_parameter(system: System, share: float | None, unused: set[str]) -> Inputs:
    ranges: dict[str, Distribution] = {}
    names, irrelevant, fixed, cut = [], [], [], []
    system.require_values("Varying every parameter", (p for p in system.structure.inputs if p.name not in unused))
    for parameter in system.structure.inputs:
        if parameter.name in unused:
            irrelevant.append(parameter.name)
            continue
        wanted = _around(system.values[parameter.name], share or 0.5)  # any share shows whether it can move
        low, high = max(wanted[0], parameter.bounds[0]), min(wanted[1], parameter.bounds[1])
        if not low < high:
            fixed.append(parameter.name)
            continue
        names.append(parameter.name)
        if share is not None:
            ranges[parameter.name] = Uniform(low, high)
            if (low, high) != wanted:
                cut.append(f"{parameter} ({low:.4g} to {high:.4g})")
    if not names:
        raise ModelError(
            f"Model {system.name!r} has no parameter to vary: none that the output uses is a number other than 0. "
            "Give each input its range (low, high)."
        )
    scheduled = [p.name for p in system.structure.schedules]
    remarks = (
        ("Not varied, since the output does not depend on them", irrelevant),
        ("Not varied, since they are 0 or fixed by their bounds", fixed),
        ("Not varied, since they follow a schedule", scheduled),
        ("Cut short at their bounds", cut),
    )
    notes = [f"{remark}: {listed(which, 30)}." for remark, which in remarks if which]
    if share is not None:
        notes.insert(0, f"Each parameter is uniform within {100 * share:g}% of its value.")
    return Inputs(system, tuple(names), ranges, notes=tuple(notes))
