"""How observations scatter about the model's values. A new likelihood is one more subclass of Noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar, TypeAlias, cast

import numpy as np
import pandas as pd
from scipy import special

from compartments.equations.differentiation import cotangents
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.tracing import HALF_LOG_TAU, STIRLING_SHIFT, inputs, stirling_remainder, traced
from compartments.errors import ModelError
from compartments.structure.argument_types import Formula
from compartments.structure.expressions import is_number
from compartments.structure.schedules import Schedule
from compartments.structure.symbols import as_expression

# Round-off can leave a solution at or just below zero, where a logarithm has no value.
FLOOR = 1e-30
_DIFFERENCE_STEP = 1e-6  # relative
_LARGEST_SHARE = 1 - 1e-12
_FISHER_DRAWS, _LEAST_FISHER_DRAWS = 400, 16  # for each row, in all and for each run
_MAX_COUNT = 1e18  # NumPy draws 64-bit integers

Scale = np.ndarray | float
ByRow: TypeAlias = Formula | Schedule | pd.Series | Mapping[Hashable, Formula]
"""A value that may differ from row to row: a formula or a schedule in time, or entries by time or by weekday."""


class Noise(ABC):
    """The observation model: how data scatter about the value that the model expects.

    This is the base of `Poisson`, `NegativeBinomial`, `Binomial`, `Gaussian` and `LogGaussian`. Give one to an
    `Observation` as ``noise=``. Each row of data is taken to be independent of the others, given the model.

    A noise has at most one scale, such as an sd. It is a number, a parameter, a name or a formula in parameters, or
    differs by row as an observation's ``reporting`` can. The model need not have these parameters: name them in the
    `Fitter`'s ``estimate`` to fit them with the others.

    For a noise of your own, define `log_density` and `draw` in a subclass, and keep any scale in the attribute
    ``scale``. It serves everywhere that the others do, but is slower, since it is not compiled.

    Examples
    --------
    >>> from scipy import stats
    >>> from compartments import Noise, Observation
    >>> class StudentT(Noise):
    ...     def __init__(self, scale):
    ...         self.scale = scale
    ...     def log_density(self, y, mean, scale):
    ...         return stats.t.logpdf(y, 4, mean, scale)
    ...     def draw(self, mean, scale, rng):
    ...         return mean + scale * rng.standard_t(4, mean.shape)
    >>> Observation("I", {1: 3.5, 2: 8.1}, noise=StudentT("width"))
    Observation of I: 2 values from 1 to 2, noise StudentT(scale='width')
    """

    _counts: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        """Find the log of the probability, or of the density, of each value.

        Parameters
        ----------
        y : numpy.ndarray
            The data, which broadcast against `mean`.
        mean : numpy.ndarray
            What the model expects, as runs by rows. It is NaN for a run that failed, and round-off can leave it just
            below 0.
        scale : float or numpy.ndarray
            The value of the scale, which broadcasts against `mean`. It is 1 if there is none.

        Returns
        -------
        numpy.ndarray
            In the shape of `mean`. It includes its constant terms, so that fits can be compared.
        """
        # In this package's own classes it is traced (see equations/tracing.py), and must not read `self`.

    @abstractmethod
    def draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        """Draw new data.

        Parameters
        ----------
        mean, scale
            As for `log_density`.
        rng : numpy.random.Generator
            The source of chance.

        Returns
        -------
        numpy.ndarray
            In the shape of `mean`.
        """

    def __repr__(self) -> str:
        arguments = (f"{key}={shown_by_row(value, repr)}" for key, value in vars(self).items() if key[0] != "_")
        return f"{type(self).__name__}({', '.join(arguments)})"

    @property
    def _scale(self) -> ByRow | None:
        """The scale as it was given. None if it is unknown."""
        return stored_by_row(getattr(self, "scale", 1.0))

    def _score(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the log density by the mean and by the scale. A user's class gets differences."""
        if has_formula(self):
            by_mean, by_scale = trace_noise(type(self)).score_function((), 0.0, state=(y, mean, np.asarray(scale)))
            return by_mean + np.zeros(mean.shape), by_scale + np.zeros(mean.shape)
        step, scale_step = (_DIFFERENCE_STEP * np.where(x == 0, 1.0, np.abs(x)) for x in (mean, scale))
        by_mean = self.log_density(y, mean + step, scale) - self.log_density(y, mean - step, scale)
        by_scale = self.log_density(y, mean, scale + scale_step) - self.log_density(y, mean, scale - scale_step)
        return by_mean / (2 * step), by_scale / (2 * scale_step)

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The Fisher information on the mean, and roughly that on the scale. Here, the mean squared score of draws."""
        copies = max(_FISHER_DRAWS // len(mean), _LEAST_FISHER_DRAWS)
        valid = np.isfinite(mean + scale)
        means, scales = (np.tile(np.where(valid, x, 1.0), (copies, 1)) for x in (mean, scale))
        scores = self._score(self.draw(means, scales, np.random.default_rng(0)), means, scales)
        on_mean, on_scale = ((score**2).reshape(copies, *mean.shape).mean(axis=0) for score in scores)
        return np.where(valid, on_mean, np.nan), np.where(valid, on_scale, np.nan)

    def _residuals(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        """Standardised (Pearson) residuals."""
        return (y - mean) * np.sqrt(self._fisher_information(mean, scale)[0])

    def _why_impossible(self, y: float) -> str | None:
        """Why this noise cannot give y and how to fix that, or None if it can."""
        if self._counts and y < 0:
            return "counts cannot be negative. Correct it, make it blank (NaN), or use noise=Gaussian()"
        if self._counts and abs(y - round(y)) > 1e-6:
            return "counts are whole numbers. Round the data, or use noise=Gaussian() or LogGaussian(sd)"
        return None

    def _check_scale(self, name: str, *, allow_zero: bool = False) -> None:
        """An Observation checks the entries of a Series."""
        scale = self.__dict__[name] = stored_by_row(getattr(self, name))
        what = f"The {name} of {type(self).__name__}"
        if isinstance(scale, pd.Series | Schedule):
            return
        if not is_number(scale):
            as_expression(scale, what)
        elif not (0 < cast(float, scale) < math.inf or (allow_zero and scale == 0)):
            raise ModelError(f"{what} is {scale}. Give a positive number, or a Parameter to estimate.")


def stored_by_row(given: ByRow) -> ByRow:
    """A mapping as a Series, a copy of a Series, and anything else as it is."""
    if isinstance(given, list | tuple | np.ndarray):
        raise ModelError("A value for each row must be a Series, such as pandas.Series(values, index=data.index).")
    return pd.Series(given).copy() if isinstance(given, pd.Series | Mapping) else given


def shown_by_row(given: object, show: Callable[[object], str] = str) -> str:
    """A setting as it is printed, on one line."""
    return f"a Series of {len(given)}" if isinstance(given, pd.Series) else show(given)


@dataclass(frozen=True, repr=False)
class Poisson(Noise):
    """Counts whose variance is their mean. It is the default noise of an `Observation`.

    The data must be whole numbers, 0 or more. Real case counts usually vary more than this allows, which makes
    intervals too narrow. A fit warns of that, and `NegativeBinomial` is then the better choice.
    """

    _counts = True

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        mean = np.maximum(mean, FLOOR)
        return y * np.log(mean) - mean - special.gammaln(y + 1)

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        return _unless_floored(mean, 1 / np.maximum(mean, FLOOR)), np.zeros(mean.shape)

    def draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        mean = np.maximum(mean, 0)
        return np.where(mean < _MAX_COUNT, rng.poisson(np.minimum(mean, _MAX_COUNT)), mean)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(Noise):
    """Overdispersed counts, whose variance is mean + dispersion · mean².

    Parameters
    ----------
    dispersion : float, Parameter, str, expression, schedule or pandas.Series
        0 or more, where 0 gives Poisson noise. It is 1/phi in Stan's ``neg_binomial_2``.

    Examples
    --------
    >>> from compartments import NegativeBinomial, Parameter
    >>> NegativeBinomial(1 / Parameter("phi", 10))
    NegativeBinomial(dispersion=1/phi)
    """

    dispersion: ByRow
    _counts = True

    def __post_init__(self) -> None:
        self._check_scale("dispersion", allow_zero=True)

    @property
    def _scale(self) -> ByRow | None:
        return self.dispersion

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        # Γ(y + size) / Γ(size) by Stirling's series, in a form that does not cancel however large the size is.
        mean, size = np.maximum(mean, FLOOR), _size(scale)
        shifted = size + STIRLING_SHIFT
        log_ratio = (y + shifted - 0.5) * np.log1p(y / shifted) - y
        log_ratio = log_ratio + stirling_remainder(y + shifted) - stirling_remainder(shifted)
        log_ratio = log_ratio - np.log(math.prod(1 + y * (1 / (size + step)) for step in range(STIRLING_SHIFT)))
        powers = y * np.log(mean * (1 + STIRLING_SHIFT / size)) - (y + size) * np.log1p(mean / size)
        return log_ratio + powers - special.gammaln(y + 1)

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        floored = np.maximum(mean, FLOOR)
        excess = 1 + scale * floored
        return _unless_floored(mean, 1 / (floored * excess)), 0.5 * (floored / excess) ** 2

    def draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        size = _size(scale)
        return Poisson().draw(mean * rng.gamma(size, 1 / size, np.shape(mean)), 1.0, rng)


@dataclass(frozen=True, repr=False)
class Binomial(Noise):
    """The positives in a survey. The observed quantity is the share that would test positive, from 0 to 1.

    Parameters
    ----------
    trials : int or pandas.Series
        How many were tested: one number for every row, or a Series indexed as the data are.

    Examples
    --------
    >>> from compartments import Binomial, Observation
    >>> Observation("R/N", {30: 41, 60: 318}, noise=Binomial({30: 400, 60: 500}))
    Observation of R/N: 2 values from 30 to 60, noise Binomial(trials=a Series of 2)
    """

    # The mean that its methods are given is the expected number of positives, and the scale is the trials.

    trials: int | pd.Series | Mapping[Hashable, int]
    _counts = True

    def __post_init__(self) -> None:
        trials = self.__dict__["trials"] = stored_by_row(self.trials)
        least = 0 if isinstance(trials, pd.Series) else 1  # a series may have weeks in which nobody was tested
        entries = trials.dropna() if isinstance(trials, pd.Series) else pd.Series([trials], dtype=object)
        for entry in entries:
            if not (is_number(entry) and least <= entry < math.inf and entry == round(entry)):
                raise ModelError(f"The trials of Binomial must be whole numbers of people tested, not {entry!r}.")

    @property
    def _scale(self) -> ByRow | None:
        return self.trials

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        share = _share(mean, scale)
        ways = special.gammaln(scale + 1) - special.gammaln(scale - y + 1) - special.gammaln(y + 1)
        return ways + y * np.log(share) + (scale - y) * np.log1p(-share)

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        share = _share(mean, scale)
        on_mean = np.where(share < _LARGEST_SHARE, 1 / (np.maximum(scale, 1) * share * (1 - share)), 0.0)
        return _unless_floored(share, on_mean), np.zeros(mean.shape)

    def draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(np.rint(scale).astype(np.int64), _share(mean, scale)).astype(float)


def _share(positives: np.ndarray, trials: Scale) -> np.ndarray:
    return np.minimum(np.maximum(positives / np.maximum(trials, 1), FLOOR), _LARGEST_SHARE)


def _unless_floored(mean: np.ndarray, by_mean: np.ndarray) -> np.ndarray:
    """A derivative by the mean, made 0 where the mean is held at FLOOR."""
    return np.where(mean <= FLOOR, 0.0, by_mean)


def _size(dispersion: Scale) -> np.ndarray:
    """The size parameter of a negative binomial, phi."""
    return 1 / np.maximum(dispersion, 1e-100)


@dataclass(frozen=True, repr=False)
class Gaussian(Noise):
    """Normal errors about the model's value.

    Parameters
    ----------
    sd : float, Parameter, str, expression, schedule or pandas.Series, optional
        The standard deviation, in the data's units. A Series gives one for each row. Without it the fit is by least
        squares: there is one unknown sd, shared by all series that give none.
    """

    sd: ByRow | None = None

    def __post_init__(self) -> None:
        if self.sd is not None:
            self._check_scale("sd")

    @property
    def _scale(self) -> ByRow | None:
        return self.sd

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        return -0.5 * ((y - mean) / scale) ** 2 - np.log(scale) - HALF_LOG_TAU

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        precision = np.ones_like(mean) / scale**2
        return precision, 2 * precision

    def draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        return mean + scale * rng.standard_normal(np.shape(mean))


@dataclass(frozen=True, repr=False)
class LogGaussian(Noise):
    """Log-normal errors, which are in proportion to the model's value. That value is their median.

    Parameters
    ----------
    sd : float, Parameter, str, expression, schedule or pandas.Series
        The standard deviation of the logarithm of the data, which must be positive. 0.1 is an error of about 10%.
    """

    sd: ByRow

    def __post_init__(self) -> None:
        self._check_scale("sd")

    @property
    def _scale(self) -> ByRow | None:
        return self.sd

    def _residuals(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        return np.log(y / np.maximum(mean, FLOOR)) / scale

    def log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        return -0.5 * self._residuals(y, mean, scale) ** 2 - np.log(scale) - np.log(y) - HALF_LOG_TAU

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        return _unless_floored(mean, 1 / (scale * np.maximum(mean, FLOOR)) ** 2), 2 * np.ones_like(mean) / scale**2

    def draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(mean, 0) * np.exp(scale * rng.standard_normal(np.shape(mean)))

    def _why_impossible(self, y: float) -> str | None:
        if y <= 0:
            return "only positive values have a logarithm. For counts with zeros use noise=NegativeBinomial(k)"
        return None


@dataclass(frozen=True, eq=False)
class TracedNoise:
    """A log density on a graph whose "state" is y, mean and scale. It is `kernel` plus `of_data`, which y decides."""

    graph: ExpressionGraph
    kernel: int
    of_data: int
    score: tuple[int, ...]  # the derivatives by the mean and by the scale

    @cached_property
    def score_function(self) -> NumpyFunction:
        return NumpyFunction(self.graph, self.score)


def has_formula(noise: Noise) -> bool:
    """Whether a noise is one of this package's, whose log density can be written on the expression graph."""
    return type(noise).__module__.startswith("compartments.")


@cache
def trace_noise(kind: type[Noise]) -> TracedNoise:
    """The log density of one of this package's classes."""
    graph = ExpressionGraph()
    y, mean, scale = inputs(graph, "state", 3)
    total = traced(graph, object.__new__(kind).log_density(y, mean, scale))
    kernel, of_data, waiting = [], [], [(1.0, total.node)]
    while waiting:
        weight, node = waiting.pop()
        op, args, weights = graph.nodes[node]
        if {mean.node, scale.node}.isdisjoint(graph.needed([node])):
            of_data.append((weight, node))
        elif op == "linear":
            waiting += [(weight * inner, arg) for inner, arg in zip(weights, args, strict=True)]
        else:
            kernel.append((weight, node))
    score = cotangents(graph, [(graph.linear(kernel), graph.one)], [mean.node, scale.node], rising=())
    return TracedNoise(graph, graph.linear(kernel), graph.linear(of_data), tuple(score))
