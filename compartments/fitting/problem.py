"""A model, its observations and its unknowns, checked against each other."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import sympy

from compartments.errors import (
    CompartmentsError,
    DataError,
    ModelError,
    SimulationError,
    UnknownNameError,
    suggest,
    warn,
)
from compartments.fitting import random_walks
from compartments.fitting.levels import by_level
from compartments.fitting.likelihood import ForwardModel, LogLikelihood
from compartments.fitting.noise import Binomial, ByRow, Gaussian, LogGaussian, Noise
from compartments.fitting.observation_parameters import ObservationParameter, extra_parameters, observation_parameter
from compartments.fitting.observation_times import (
    Clock,
    DataSeries,
    TimeOrDate,
    format_time,
    make_clock,
    make_series,
    unit_notes,
)
from compartments.fitting.observed_data import require_within_trials
from compartments.fitting.priors import ConditionalPrior, parents_first, typical_priors
from compartments.fitting.random_walks import FittedWalk
from compartments.fitting.reporting import Reporting, make_reporting
from compartments.fitting.reporting_delays import GivenDelay, delay_distribution
from compartments.fitting.residuals import share_above_one
from compartments.fitting.row_values import RowSetting, formulas_in, row_setting
from compartments.fitting.safeguard import failure_note
from compartments.model import Model, model_of, system_of
from compartments.structure.argument_types import Quantity, Seed, SymbolOrName
from compartments.structure.arguments import generator
from compartments.structure.clock import counted_from, start_notes
from compartments.structure.distributions import Distribution, as_distribution
from compartments.structure.expressions import symbols_of
from compartments.structure.features import Feature
from compartments.structure.old_names import among_parts, find_input, present_value
from compartments.structure.quantities import Count, resolve_quantity
from compartments.structure.symbols import Parameter, Reference, as_expression
from compartments.structure.system import System

if TYPE_CHECKING:
    from compartments.analysis.r0.reproduction_number import ReproductionNumber

_MAX_PERIODIC_R0 = 200  # rows of values. With more, R0 is taken at the seasons' mean.
_PERIODIC_R0_CHECKS = 20  # rows at which that is compared with the periodic R0


class ObservationRecord(NamedTuple):
    """The checked fields of an Observation, and how it prints."""

    quantity: Quantity
    data: pd.Series
    noise: Noise
    reporting: ByRow
    delay: GivenDelay
    description: str

    def formulas(self) -> list[sympy.Expr]:
        """Those in its reporting, its noise and a fixed delay. Finding them checks them."""
        found = formulas_in(self.reporting, f"The reporting fraction of {self.quantity}")
        found += formulas_in(self.noise._scale, f"The noise of {self.quantity}")
        what = f"The delay of {self.quantity}"
        return found if delay_distribution(self.delay, what) else [*found, as_expression(self.delay, what)]


class FitArguments(NamedTuple):
    """What a Fitter was given, from which a saved problem is made again."""

    model: Model
    observations: tuple[ObservationRecord, ...]
    estimate: Mapping[SymbolOrName, object]


@dataclass(frozen=True, eq=False)
class Problem:
    """From `series` to `noise_scales` there is an entry for each observation, and after that one for each name."""

    model: Model
    clock: Clock
    series: tuple[DataSeries, ...]
    descriptions: tuple[str, ...]
    reporting: tuple[Reporting, ...]
    noise_scales: tuple[RowSetting | None, ...]
    names: tuple[str, ...]
    priors: tuple[Distribution, ...]  # one that depends on other values is here as it is at their medians
    bounds: tuple[tuple[float, float], ...]  # as declared, which the priors may narrow
    declared: np.ndarray  # NaN where there is no value
    notes: tuple[str, ...] = ()  # on what may not be meant, for every result to repeat
    conditionals: tuple[ConditionalPrior, ...] = ()  # the priors that depend on other values, parents first
    walks: tuple[FittedWalk, ...] = ()  # which are Steps in `model`
    arguments: FitArguments | None = None

    @cached_property
    def likelihood(self) -> LogLikelihood:
        used = [i for i, series in enumerate(self.series) if len(series.observed.values)]
        forward_model = self.forward_model([self.series[i].observed for i in used], [self.reporting[i] for i in used])
        scales = [(self.noise_scales[i], self.series[i].observed) for i in used]
        return LogLikelihood(forward_model, [scale.at(series) if scale else None for scale, series in scales])

    def forward_model(self, series: Sequence[DataSeries], reporting: Sequence[Reporting]) -> ForwardModel:
        return ForwardModel(system_of(self.model), self.names, series, reporting, self.clock.start)

    @cached_property
    def support(self) -> np.ndarray:
        """The priors' lower bounds, and their upper bounds."""
        return np.array([prior.support for prior in self.priors]).T

    def column(self, key: SymbolOrName) -> int:
        """The position of an estimated name."""
        name = getattr(key, "name", key)
        if name not in self.names:
            raise UnknownNameError(f"{name!r} is not estimated in this fit. {suggest(name, self.names)}")
        return self.names.index(name)

    def model_at(self, values: np.ndarray) -> Model:
        knows = system_of(self.model).knows
        return self.model.with_values({n: float(v) for n, v in zip(self.names, values, strict=True) if knows(n)})

    def prior_draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shares = rng.random((len(self.priors), count))
        values = np.empty((count, len(self.priors)))
        for column, prior in enumerate(self.priors):
            values[:, column] = prior.scipy_distribution.ppf(shares[column])
        with np.errstate(all="ignore"):
            for child in self.conditionals:
                values[:, child.column] = child.given(values).scipy_distribution.ppf(shares[child.column])
        return values

    @property
    def prior_descriptions(self) -> list[tuple[str, str]]:
        """Each name beside its prior as it was given. A walk's steps share a row."""
        priors = dict(enumerate(self.priors)) | {prior.column: prior.distribution for prior in self.conditionals}
        steps = {column for walk in self.walks for column in walk.columns}
        rows = [(self.names[column], repr(prior)) for column, prior in priors.items() if column not in steps]
        return rows + [(f"{len(walk.columns)} steps of {walk.name}", repr(walk.schedule)) for walk in self.walks]

    def with_level_walks(self, values: np.ndarray) -> np.ndarray:
        """`values`, with each random walk staying at its first level."""
        values = values.copy()
        for walk in self.walks:
            values[:, list(walk.columns)] = walk.first(values)
        return values

    def walked_on(self, values: np.ndarray, end: float, rng: np.random.Generator) -> tuple["Problem", np.ndarray]:
        """A problem to run until `end`, but not to fit, and `values` with random steps for its walks' new levels."""
        model, names = self.model, self.names
        for walk in self.walks:
            levels = random_walks.levels_until(walk.name, walk.schedule, self.clock.start, end)
            if new := levels[len(walk.columns) :]:
                model = model.with_values({walk.name: random_walks.as_steps(walk.schedule, levels, self.clock.start)})
                names += tuple(level.name for level in new)
                values = np.column_stack([values, random_walks.walk_on(walk, values, len(new), rng)])
        return (self if model is self.model else replace(self, model=model, names=names)), values

    def goodness_of_fit(self, values: np.ndarray) -> tuple[float, float]:
        """The sum of squares, and R² with each series measured from its own mean."""
        observed = [series.values for series in self.likelihood.series]
        means = self.likelihood.precise.forward_model(values[None])
        squares = float(sum(((y - mean[0]) ** 2).sum() for y, mean in zip(observed, means, strict=True)))
        spread = float(sum(((y - y.mean()) ** 2).sum() for y in observed))
        return squares, 1 - squares / spread if spread else math.nan

    @property
    def r0_label(self) -> str:
        taken = "R0" in self.names or "R0" in system_of(self.model).structure.symbols
        return "R0 (computed)" if taken else "R0"

    @property
    def remarks(self) -> list[str]:
        """The notes that only say how R0 was taken, and so are no cause for a warning."""
        return start_notes(system_of(self.model), self.clock.start)

    def r0(self, values: np.ndarray) -> tuple[np.ndarray | None, list[str]]:
        """R0 at the start for each row of values, if the model has one, and what must be said about it."""
        system = system_of(self.model)
        if not any(transfer.is_infection for transfer in system.structure.transfers):
            return None, []
        columns = {name: values[:, i] for i, name in enumerate(self.names) if system.knows(name)}
        try:
            number = model_of(counted_from(system_of(self.model_at(values[0])), self.clock.start)).r0()
            result, notes = _r0_over(number, columns) if columns else (number.value, [])
        except CompartmentsError as error:
            return None, [f"R0 is left out. {error}"]
        except Exception as error:
            return None, [failure_note("Finding R0", error)]
        result = np.broadcast_to(np.asarray(result, dtype=float), len(values))
        if np.isnan(result).any():
            return None, [f"R0 is left out, since it has no value at {np.isnan(result).mean():.2%} of the estimates."]
        return result, [*self.remarks, *notes]

    @property
    def has_synthetic_data(self) -> bool:
        return any(series.synthetic for series in self.series)

    @property
    def data_description(self) -> str:
        synthetic = [series.synthetic for series in self.series]
        kind = " synthetic" if synthetic and all(synthetic) else " partly synthetic" if any(synthetic) else ""
        return f"{self.likelihood.size:,}{kind} observations"


def _r0_over(number: "ReproductionNumber", columns: dict[str, np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """A periodic R0 takes a search for each row, so a whole posterior gets R0 at the seasons' mean, and is told."""
    count = len(next(iter(columns.values())))
    if number.at_mean is number or count <= _MAX_PERIODIC_R0:
        return number.values_over(columns), []
    result = number.at_mean.values_over(columns)
    tried = np.linspace(0, count - 1, _PERIODIC_R0_CHECKS).astype(int)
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


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f'A Model comes first, such as load("sir"), not {type(model).__name__}.')


def make_problem(
    model: Model,
    observations: Sequence[ObservationRecord],
    estimate: Mapping[SymbolOrName, object],
    start: TimeOrDate | None,
) -> Problem:
    """Check what a user gave, and put it in the form that the rest of fitting reads."""
    system = system_of(model)
    system.require_support(
        "Fitting",
        Feature.TIME_VARYING_RATES,
        Feature.PULSES,
        Feature.TRIGGERS,
        Feature.FIXED_STAYS,
        Feature.RANDOM_WALKS,
        Feature.FRACTIONAL_ORDER,
    )
    if isinstance(start, sympy.Expr) and start.free_symbols:
        raise ModelError(
            f"start is {start}, but must be a number or a date. To let the data say when an outbreak began, give an "
            'early start with nobody infected, add Pulse(None, "I", number=1, times=Parameter("t0")), and estimate t0.'
        )
    if not hasattr(estimate, "items"):
        raise ModelError(
            f'estimate must give each name a range or a distribution, such as {{"beta": (0, 5)}}, not {estimate!r}.'
        )
    if Feature.RANDOM_WALKS in system.structure.features:
        return _problem_with_walks(model, observations, estimate, start)
    estimate = by_level(system, estimate)
    outputs = [resolve_quantity(system, observation.quantity) for observation in observations]
    extra = extra_parameters(system, [formula for observation in observations for formula in observation.formulas()])
    extra |= _hyperparameters(system, extra, [*estimate.values(), *(o.delay for o in observations)])
    unknowns = _unknowns(system, extra, estimate)
    names = tuple(unknowns)
    system.require_values("Fitting", given=[*names, *among_parts(system, dict.fromkeys(names, 1.0))])
    bounds = tuple(getattr(symbol, "bounds", (0.0, math.inf)) for symbol, _ in unknowns.values())
    priors = tuple(as_distribution(unknowns[name][1], name, b) for name, b in zip(names, bounds, strict=True))
    priors, conditionals = _resolved_priors(priors, system, extra, names)
    settings = [extra[name].value if name in extra else present_value(system, name) for name in names]
    all_counts = all(isinstance(output, Count) for output in outputs)
    clock = make_clock(system.time_unit, start, [observation.data.index for observation in observations], all_counts)
    all_series, descriptions, reporting, scales = [], [], [], []
    resolve = partial(observation_parameter, system=system, extra=extra, names=names)
    for observation, output in zip(observations, outputs, strict=True):
        noise = observation.noise
        series = make_series(observation.data, output, noise, clock)
        if not len(series.ends):
            continue
        scale = _noise_scale(series, resolve)
        all_series.append(series)
        descriptions.append(observation.description)
        reporting.append(make_reporting(observation.reporting, observation.delay, scale, series, clock.start, resolve))
        scales.append(scale)
    declared = np.array([value if isinstance(value, float) else math.nan for value in settings])
    notes = [note for o in observations for note in (*unit_notes(o.data, clock), *_shared_name_notes(system, o))]
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warn(note)
    return Problem(
        model,
        clock,
        tuple(all_series),
        tuple(descriptions),
        tuple(reporting),
        tuple(scales),
        names,
        priors,
        bounds,
        declared,
        tuple(notes),
        conditionals,
    )


def _noise_scale(series: DataSeries, resolve: Callable[..., ObservationParameter]) -> RowSetting | None:
    noise, label = series.noise, series.output.label
    if noise._scale is None:
        return None
    what = f"The number of trials of {label}" if isinstance(noise, Binomial) else f"The noise of {label}"
    scale = row_setting(noise._scale, what, series, resolve)
    values = scale.at(series)
    known = np.broadcast_to(values.known, len(series.ends))
    if isinstance(noise, Gaussian | LogGaussian) and not values.parts and (known == 0).any():
        place = f" at {format_time(series.index[known == 0][0])}" if known.any() else ""
        raise ModelError(f"{what} has an sd of 0{place}. Give it a positive value, or add it to estimate=.")
    require_within_trials(series.index, series.values, noise, known, f"The data for {label}")
    return scale


def _problem_with_walks(
    model: Model,
    observations: Sequence[ObservationRecord],
    estimate: Mapping[SymbolOrName, object],
    start: TimeOrDate | None,
) -> Problem:
    """The problem in which each walk is Steps, with a level to estimate for each step before the data end."""
    walks = random_walks.walks_in(model, set(map(str, estimate)))
    for name, walk in walks.items():
        if name in map(str, estimate):
            raise ModelError(
                f"{name} is a random walk, whose steps are estimated unasked. To estimate its first level too, make "
                f'that a parameter, as in RandomWalk(Parameter("{name}_0"), {walk.sd}, {walk.every:g}), and name it.'
            )
    level = system_of(model.with_values({name: walk.first for name, walk in walks.items()}))
    outputs = [resolve_quantity(level, observation.quantity) for observation in observations]
    all_counts = all(isinstance(output, Count) for output in outputs)
    clock = make_clock(level.time_unit, start, [observation.data.index for observation in observations], all_counts)
    seen = [
        make_series(o.data, output, o.noise, clock).observed for o, output in zip(observations, outputs, strict=True)
    ]
    end = max((series.ends[-1] for series in seen if len(series.ends)), default=clock.start)
    estimate, steps = dict(estimate), {}
    for name, walk in walks.items():
        levels = steps[name] = random_walks.levels_until(name, walk, clock.start, end)
        if taken := [p.name for p in levels if level.knows(p.name) or p.name in map(str, estimate)]:
            raise ModelError(f"{taken[0]} is the name of a step of the random walk of {name}. Use another name.")
        model = model.with_values({name: random_walks.as_steps(walk, levels, clock.start)})
        estimate |= random_walks.level_priors(walk, levels)
    problem, fitted = make_problem(model, observations, estimate, start), []
    for name, walk in walks.items():
        what, system = f"The random walk of {name}", system_of(model)
        extra = extra_parameters(system, walk.terms)
        first, sd = (observation_parameter(term, what, system, extra, problem.names) for term in walk.terms)
        fitted.append(FittedWalk(name, walk, first, sd, tuple(problem.column(p) for p in steps[name])))
    stepped = {column for walk in fitted for column in walk.columns}
    for series, reporting, scale in zip(problem.series, problem.reporting, problem.noise_scales, strict=True):
        for setting in filter(None, (reporting.share, scale)):
            if any(stepped.intersection(part.formula.columns) for part in setting.at(series).parts):
                raise ModelError(f"{setting.what} cannot follow a RandomWalk. Give Steps, whose values are parameters.")
    # A first step whose prior has only numbers is still a part of the model, and so counts in a fit without priors.
    plain = {column for walk in fitted for column in walk.columns} - {c.column for c in problem.conditionals}
    conditionals = (*(ConditionalPrior(c, problem.priors[c], {}) for c in sorted(plain)), *problem.conditionals)
    return replace(problem, walks=tuple(fitted), conditionals=conditionals)


def _hyperparameters(system: System, extra: Mapping[str, Parameter], given: Iterable[object]) -> dict[str, Parameter]:
    """The parameters that only distributions use. A bare name may be negative if it is no more than a mean."""
    priors = [prior for prior in given if isinstance(prior, Distribution)]
    arguments = [(key, formula) for prior in priors for key, formula in prior.formulas.items()]
    formulas = [formula for _, formula in arguments]
    declared = {s.name for formula in formulas for s in symbols_of(formula) if isinstance(s, Parameter)}
    positive = {str(formula) for key, formula in arguments if key not in ("mean", "mu")}
    return {
        name: parameter if name in declared | positive else Parameter(name, bounds=(None, None))
        for name, parameter in extra_parameters(system, formulas).items()
        if name not in extra
    }


def _resolved_priors(
    given: Sequence[Distribution], system: System, extra: dict[str, Parameter], names: Sequence[str]
) -> tuple[tuple[Distribution, ...], tuple[ConditionalPrior, ...]]:
    """A Problem's `priors` and `conditionals`. An argument that holds nothing estimated becomes a number."""
    priors, conditionals = list(given), []
    for column, prior in enumerate(given):
        what = f"The prior of {names[column]}"
        arguments = {
            key: observation_parameter(formula, what, system, extra, names, signed=True)
            for key, formula in prior.formulas.items()
        }
        if numbers := {key: a.constant for key, a in arguments.items() if a.constant is not None}:
            priors[column] = replace(prior, **numbers)  # type: ignore[type-var]
        if estimated := {key: a for key, a in arguments.items() if a.constant is None}:
            conditionals.append(ConditionalPrior(column, priors[column], estimated))
    ordered = parents_first(conditionals, names)
    return typical_priors(priors, ordered, names), ordered


def _shared_name_notes(system: System, observation: ObservationRecord) -> list[str]:
    """A name in the noise, the delay or the reporting may be the model's by accident. Its own object is not."""
    roles = {}
    if isinstance(observation.reporting, str):
        roles[observation.reporting.strip()] = "reporting"
    delay = observation.delay
    in_delay = delay.formulas.values() if isinstance(delay, Distribution) else [delay] if isinstance(delay, str) else []
    in_noise = formulas_in(observation.noise._scale, "The noise")
    for role, formulas in {"noise": in_noise, "delay": in_delay}.items():
        symbols = [symbol for formula in formulas for symbol in symbols_of(as_expression(formula, f"The {role}"))]
        roles |= {symbol.name: role for symbol in symbols if isinstance(symbol, Reference)}
    structure = system.structure
    if roles.keys().isdisjoint(structure.symbols):
        return []
    fluxes = [structure.expand(transfer.flux, totals=False, schedules=True) for transfer in structure.transfers]
    used = {symbol.name for flux in fluxes for symbol in symbols_of(flux)}
    return [
        f"The {role} of an observation uses {name}, and so do the model's flows, so one value serves both. Unless "
        f'that is meant, give the {role} another name, such as "{name}_{role}". If it is, give the model\'s own '
        "Parameter instead of its name."
        for name, role in roles.items()
        if name in used
    ]


def _unknowns(
    system: System, extra: Mapping[str, Parameter], estimate: Mapping[SymbolOrName, object]
) -> dict[str, tuple[sympy.Symbol, object]]:
    """By name, each symbol to estimate and the prior that it was given."""
    structure = system.structure
    unknowns: dict[str, tuple[sympy.Symbol, object]] = {}
    for key, distribution in estimate.items():
        name = getattr(key, "name", key)
        try:
            symbol = extra[name] if name in extra else find_input(system, key, "parameter")
        except UnknownNameError:
            if name in ("R0", "R_0"):
                raise UnknownNameError(
                    f"{name} is computed from the parameters, and a fit reports it. To estimate it directly, make it "
                    'a parameter, as in model.with_r0("R0", by="beta").'
                ) from None
            known = [*(s.name for s in (*structure.inputs, *structure.compartments)), *extra]
            raise UnknownNameError(
                f"{name!r} cannot be estimated, since neither the model nor an observation's noise, reporting or delay "
                f"uses it. {suggest(name, known)}"
            ) from None
        if symbol in structure.schedules or symbol in structure.definitions:
            raise ModelError(
                f"{symbol.name} cannot be estimated, since it is set to {system.setting(symbol)}. Estimate "
                f"parameters that stand in that, or make it a number with model.with_values({symbol.name}=...)."
            )
        if symbol.name in unknowns:
            raise ModelError(f"estimate has {symbol.name} twice. Keep one.")
        unknowns[symbol.name] = symbol, distribution
    return unknowns


def synthetic_data(model: Model, template: ObservationRecord, start: TimeOrDate | None, seed: Seed) -> pd.Series:
    """Data drawn from the model at the times of `template`, marked as synthetic."""
    require_model(model)
    problem = make_problem(model, [template], {}, start)
    if not problem.series:
        raise ModelError("Synthetic data need at least one time that is not before the start. Check times and start=.")
    (series,), (scale,), noise = problem.series, problem.noise_scales, template.noise
    if scale is None:
        raise ModelError("Synthetic data need to know how large the noise is. Give an sd, such as Gaussian(5).")
    for setting in (problem.reporting[0].share, scale):
        if (lacking := setting.assumed_rows(series)).any():
            raise DataError(f"{setting.what} has no value at {format_time(series.index[lacking][0])}. Give it one.")
    rng, scale_values = generator(seed), scale.at(series)
    problem, levels = problem.walked_on(problem.prior_draws(1, rng), series.ends[-1], rng)
    forward_model = LogLikelihood(
        problem.forward_model([series], problem.reporting), [scale_values]
    ).precise.forward_model
    mean = forward_model(levels)[0][0]
    if np.isnan(mean).any():
        raise SimulationError(
            f"Model {model.name!r} could not be solved for synthetic data: {forward_model.last_failure}"
        )
    if isinstance(noise, Binomial) and (reason := share_above_one(series, mean, scale_values.known)):
        raise ModelError(reason)
    values = noise.draw(mean[None], scale_values(levels), rng)[0]
    data = pd.Series(values, index=series.index, name=f"synthetic {series.output.label}", dtype=float)
    data.attrs["synthetic"] = True
    return data


def checked_probability(level: object, name: str = "level") -> float:
    """A user's probability, if it is strictly between 0 and 1."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise ModelError(f"{name} must be between 0 and 1, such as 0.95, not {level!r}.")
    return level
