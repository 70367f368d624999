"""A model, its observations and its unknowns, checked against each other."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compartments.errors import CompartmentsError, ModelError, UnknownNameError, suggest
from compartments.fitting.clock import Clock, make_clock
from compartments.fitting.likelihood import Likelihood
from compartments.fitting.noise import NegativeBinomial
from compartments.fitting.observation import Observation
from compartments.fitting.observation_times import Rows, make_rows
from compartments.fitting.predictor import Predictor
from compartments.fitting.terms import Term, make_term, outside_parameters
from compartments.model import Model, system_of
from compartments.structure.distributions import Distribution, as_distribution
from compartments.structure.quantities import Count, resolve
from compartments.structure.symbols import Compartment, Parameter

_MOST_PERIODIC, _TRIED_PERIODIC = 200, 20


@dataclass(frozen=True, eq=False)
class Problem:
    """`series`, `reporting` and `scale_terms` have an entry for each observation; the rest one for each name."""

    model: Model
    clock: Clock
    series: tuple[Rows, ...]
    reporting: tuple[Term, ...]
    scale_terms: tuple[Term | None, ...]
    names: tuple[str, ...]
    priors: tuple[Distribution, ...]
    bounds: tuple[tuple[float, float], ...]  # as declared, which the priors may narrow
    declared: np.ndarray  # NaN where there is no value

    @cached_property
    def likelihood(self) -> Likelihood:
        used = [i for i, rows in enumerate(self.series) if len(rows.observed.values)]
        predictor = self.predictor([self.series[i].observed for i in used], [self.reporting[i] for i in used])
        return Likelihood(predictor, [self.scale_terms[i] for i in used])

    def predictor(self, series: Sequence[Rows], reporting: Sequence[Term]) -> Predictor:
        return Predictor(system_of(self.model), self.names, series, reporting, self.clock.start)

    def column(self, key: Any) -> int:
        """The position of an estimated name."""
        name = getattr(key, "name", key)
        if name not in self.names:
            raise UnknownNameError(f"{name!r} is not estimated in this fit. {suggest(name, self.names)}")
        return self.names.index(name)

    def model_at(self, values: np.ndarray) -> Model:
        own = system_of(self.model).structure.symbols
        return self.model.with_values({n: float(v) for n, v in zip(self.names, values, strict=True) if n in own})

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([prior.scipy_distribution.ppf(rng.random(count)) for prior in self.priors])

    def misfit(self, values: np.ndarray) -> tuple[float, float]:
        """The sum of squares, and R² with each series measured from its own mean."""
        series = self.likelihood.series
        means = self.likelihood.precise.predictor(values[None])
        squares = float(sum(((rows.values - mean[0]) ** 2).sum() for rows, mean in zip(series, means, strict=True)))
        spread = float(sum(((rows.values - rows.values.mean()) ** 2).sum() for rows in series))
        return squares, 1 - squares / spread if spread else math.nan

    @property
    def r0_label(self) -> str:
        taken = "R0" in self.names or "R0" in system_of(self.model).structure.symbols
        return "R0 (computed)" if taken else "R0"

    def r0(self, values: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
        """R0 for each row of values, if the model has one, and what must be said about it."""
        structure = system_of(self.model).structure
        if not any(transfer.is_infection for transfer in structure.transfers):
            return None, []
        columns = {name: values[:, i] for i, name in enumerate(self.names) if name in structure.symbols}
        try:
            number = self.model_at(values[0]).r0()
            result, notes = _r0_over(number, columns) if columns else (number.value, [])
        except CompartmentsError as error:
            return None, [f"R0 is left out. {error}"]
        result = np.broadcast_to(np.asarray(result, dtype=float), len(values))
        if np.isnan(result).any():
            return None, [f"R0 is left out, since it has no value at {np.isnan(result).mean():.2%} of the estimates."]
        return result, notes

    @property
    def has_synthetic_data(self) -> bool:
        return any(rows.observation._is_synthetic for rows in self.series)

    @property
    def data_text(self) -> str:
        synthetic = [rows.observation._is_synthetic for rows in self.series]
        kind = " synthetic" if synthetic and all(synthetic) else " partly synthetic" if any(synthetic) else ""
        return f"{self.likelihood.size:,}{kind} observations"


def _r0_over(number: Any, columns: dict[str, np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """A periodic R0 takes a search for each row, so a whole posterior gets R0 at the seasons' mean, and is told."""
    rows = len(next(iter(columns.values())))
    if number.at_mean is number or rows <= _MOST_PERIODIC:
        return number.values_over(columns), []
    result = number.at_mean.values_over(columns)
    tried = np.linspace(0, rows - 1, _TRIED_PERIODIC).astype(int)
    ratios = number.values_over({name: column[tried] for name, column in columns.items()}) / result[tried]
    if np.allclose(ratios, 1, rtol=1e-6):
        return result, []
    found = ratios[np.isfinite(ratios)]
    compared = (
        f"At {len(found)} of them it is {found.min():.4g} to {found.max():.4g} times this. " if len(found) else ""
    )
    return result, [
        "R0 is taken with each Seasonal parameter at its mean, since the periodic R0 is too slow for all the draws. "
        f"{compared}For the periodic R0 at the estimates, use .model.r0()."
    ]


def make_problem(model: Any, observations: Any, estimate: Any, start: Any) -> Problem:
    """Check what a user gave, and put it in the form that the rest of fitting reads."""
    if not isinstance(model, Model):
        raise ModelError(f'A Model comes first, such as load("sir"), not {type(model).__name__}.')
    given = list(observations) if isinstance(observations, list | tuple) else [observations]
    for observation in given:
        if not isinstance(observation, Observation):
            raise ModelError(
                f"The observations hold a {type(observation).__name__}. Say what it measures, with a list such as "
                '[Observation("I", cases)].'
            )
    system = system_of(model)
    outputs = [resolve(system.structure, observation.quantity) for observation in given]
    outside = outside_parameters(system, [f for o in given for f in (o.reporting, o.noise._scale)])
    unknowns = _unknowns(model, outside, estimate)
    names = tuple(unknowns)
    system.require_values("Fitting", given=names)
    bounds = tuple(getattr(symbol, "bounds", (0.0, math.inf)) for symbol, _ in unknowns.values())
    priors = tuple(as_distribution(unknowns[name][1], name, b) for name, b in zip(names, bounds, strict=True))
    settings = [outside[name].value if name in outside else system.values.get(name) for name in names]
    counted = all(isinstance(output, Count) for output in outputs)
    clock = make_clock(system.time_unit, start, [observation.data.index for observation in given], counted)
    series, reporting, scales = [], [], []
    for observation, output in zip(given, outputs, strict=True):
        rows, noise = make_rows(observation, output, clock), observation.noise
        if not len(rows.ends):
            continue
        what = f"The noise of {output.label}"
        scale = None if noise._scale is None else make_term(noise._scale, what, system, outside, names)
        if scale is not None and scale.constant == 0 and not isinstance(noise, NegativeBinomial):
            raise ModelError(f"{what} has an sd of 0. Give it a positive value, or add it to estimate=.")
        what = f"The reporting fraction of {output.label}"
        series.append(rows)
        reporting.append(make_term(observation.reporting, what, system, outside, names))
        scales.append(scale)
    declared = np.array([value if isinstance(value, float) else math.nan for value in settings])
    return Problem(model, clock, tuple(series), tuple(reporting), tuple(scales), names, priors, bounds, declared)


def _unknowns(model: Model, outside: Mapping[str, Parameter], estimate: Any) -> dict[str, tuple[Any, Any]]:
    if not hasattr(estimate, "items"):
        raise ModelError(
            f'estimate must give each name a range or a distribution, such as {{"beta": (0, 5)}}, not {estimate!r}.'
        )
    structure = system_of(model).structure
    unknowns: dict[str, tuple[Any, Any]] = {}
    for key, distribution in estimate.items():
        name = getattr(key, "name", key)
        try:
            symbol = outside[name] if name in outside else structure.find(key, (Parameter, Compartment), "parameter")
        except UnknownNameError:
            known = [*(s.name for s in (*structure.inputs, *structure.compartments)), *outside]
            raise UnknownNameError(
                f"{name!r} cannot be estimated, since neither the model nor an observation's noise or reporting "
                f"uses it. {suggest(name, known)}"
            ) from None
        if symbol in structure.schedules or symbol in structure.definitions:
            raise ModelError(
                f"{symbol.name} cannot be estimated, since it is set to {system_of(model).setting(symbol)}. Estimate "
                f"parameters that stand in that, or make it a number with model.with_values({symbol.name}=...)."
            )
        if symbol.name in unknowns:
            raise ModelError(f"estimate has {symbol.name} twice. Keep one.")
        unknowns[symbol.name] = symbol, distribution
    return unknowns


def checked_level(level: Any, name: str = "level") -> float:
    """A user's probability."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"{name} must be between 0 and 1, such as 0.95, not {level!r}.")
    return level
