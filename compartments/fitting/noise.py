"""How observations scatter about the model's values. A new likelihood is one more subclass of Noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar, cast

import numpy as np
from scipy import special

from compartments.equations.differentiation import cotangents
from compartments.equations.expression_graph import ExpressionGraph
from compartments.equations.numpy_backend import NumpyFunction
from compartments.equations.tracing import HALF_LOG_TAU, STIRLING_SHIFT, inputs, stirling_remainder, traced
from compartments.errors import ModelError
from compartments.structure.argument_types import Formula
from compartments.structure.expressions import is_number
from compartments.structure.symbols import as_expression

# Round-off can leave a solution at or just below zero, where a logarithm has no value.
FLOOR = 1e-30
_DIFFERENCE_STEP = 1e-6  # relative
_MAX_COUNT = 1e18  # NumPy draws 64-bit integers

Scale = np.ndarray | float


class Noise(ABC):
    """The observation model: how data scatter about the value that the model expects.

    This is the base type of `Poisson`, `NegativeBinomial`, `Gaussian` and `LogGaussian`. Give one of those to an
    `Observation` as ``noise=``, and use this type for annotations and `isinstance`. The methods that a subclass
    defines are private, and may change.

    Each row of data is taken to be independent of the others, given the model. A noise has at most one scale (an sd or
    a dispersion), which is a number, a parameter, a name or a formula in parameters. The model need not have these
    parameters: name them in the `Fitter`'s ``estimate`` to fit them with the others.

    Examples
    --------
    >>> from compartments import NegativeBinomial, Noise
    >>> isinstance(NegativeBinomial("k"), Noise)
    True
    """

    # In the methods, y has an entry for each row of data, mean is runs by rows, and scale is runs by 1.

    _counts: ClassVar[bool] = False

    @property
    def _scale(self) -> Formula | None:
        """The scale as it was given: a number, a parameter, a name or an expression. None if it is unknown."""
        return 1.0

    @abstractmethod
    def _log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        """In this package's own classes it is traced (see equations/tracing.py), and must not read `self`."""

    def _score(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the log density by the mean and by the scale. A user's class gets differences."""
        if has_formula(self):
            by_mean, by_scale = trace_noise(type(self)).score_function((), 0.0, state=(y, mean, np.asarray(scale)))
            return by_mean + np.zeros(mean.shape), by_scale + np.zeros(mean.shape)
        step, scale_step = (_DIFFERENCE_STEP * np.where(x == 0, 1.0, np.abs(x)) for x in (mean, scale))
        by_mean = self._log_density(y, mean + step, scale) - self._log_density(y, mean - step, scale)
        by_scale = self._log_density(y, mean, scale + scale_step) - self._log_density(y, mean, scale - scale_step)
        return by_mean / (2 * step), by_scale / (2 * scale_step)

    @abstractmethod
    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The Fisher information on the mean, and roughly that on the scale."""

    @abstractmethod
    def _draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray: ...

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

    def _check_scale(self, what: str, *, allow_zero: bool = False) -> None:
        scale, what = self._scale, f"The {what} of {type(self).__name__}"
        if not is_number(scale):
            as_expression(scale, what)
        elif not (0 < cast(float, scale) < math.inf or (allow_zero and scale == 0)):
            raise ModelError(f"{what} is {scale}. Give a positive number, or a Parameter to estimate.")


@dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose variance is their mean. It is the default noise of an `Observation`.

    The data must be whole numbers, 0 or more. Real case counts usually vary more than this allows, which makes
    intervals too narrow. A fit warns of that, and `NegativeBinomial` is then the better choice.
    """

    _counts = True

    def _log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        mean = np.maximum(mean, FLOOR)
        return y * np.log(mean) - mean - special.gammaln(y + 1)

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        return _unless_floored(mean, 1 / np.maximum(mean, FLOOR)), np.zeros(mean.shape)

    def _draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        mean = np.maximum(mean, 0)
        return np.where(mean < _MAX_COUNT, rng.poisson(np.minimum(mean, _MAX_COUNT)), mean)


@dataclass(frozen=True)
class NegativeBinomial(Noise):
    """Overdispersed counts, whose variance is mean + dispersion · mean².

    Parameters
    ----------
    dispersion : float, Parameter, str or expression
        0 or more, where 0 gives Poisson noise. It is 1/phi in Stan's ``neg_binomial_2``.

    Examples
    --------
    >>> from compartments import NegativeBinomial, Parameter
    >>> NegativeBinomial(1 / Parameter("phi", 10))
    NegativeBinomial(dispersion=1/phi)
    """

    dispersion: Formula
    _counts = True

    def __post_init__(self) -> None:
        self._check_scale("dispersion", allow_zero=True)

    @property
    def _scale(self) -> Formula | None:
        return self.dispersion

    def _log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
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

    def _draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        size = _size(scale)
        return Poisson()._draw(mean * rng.gamma(size, 1 / size, np.shape(mean)), 1.0, rng)


def _unless_floored(mean: np.ndarray, by_mean: np.ndarray) -> np.ndarray:
    """A derivative by the mean, made 0 where the mean is held at FLOOR."""
    return np.where(mean <= FLOOR, 0.0, by_mean)


def _size(dispersion: Scale) -> np.ndarray:
    """The size parameter of a negative binomial, phi."""
    return 1 / np.maximum(dispersion, 1e-100)


@dataclass(frozen=True)
class Gaussian(Noise):
    """Normal errors about the model's value.

    Parameters
    ----------
    sd : float, Parameter, str or expression, optional
        The standard deviation, in the data's units. Without it the fit is by least squares: there is one unknown sd,
        shared by all series that give none.
    """

    sd: Formula | None = None

    def __post_init__(self) -> None:
        if self.sd is not None:
            self._check_scale("sd")

    @property
    def _scale(self) -> Formula | None:
        return self.sd

    def _log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        return -0.5 * ((y - mean) / scale) ** 2 - np.log(scale) - HALF_LOG_TAU

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        precision = np.ones_like(mean) / scale**2
        return precision, 2 * precision

    def _draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        return mean + scale * rng.standard_normal(np.shape(mean))


@dataclass(frozen=True)
class LogGaussian(Noise):
    """Log-normal errors, which are in proportion to the model's value. That value is their median.

    Parameters
    ----------
    sd : float, Parameter, str or expression
        The standard deviation of the logarithm of the data, which must be positive. 0.1 is an error of about 10%.
    """

    sd: Formula

    def __post_init__(self) -> None:
        self._check_scale("sd")

    @property
    def _scale(self) -> Formula | None:
        return self.sd

    def _residuals(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        return np.log(y / np.maximum(mean, FLOOR)) / scale

    def _log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray:
        return -0.5 * self._residuals(y, mean, scale) ** 2 - np.log(scale) - np.log(y) - HALF_LOG_TAU

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        return _unless_floored(mean, 1 / (scale * np.maximum(mean, FLOOR)) ** 2), 2 * np.ones_like(mean) / scale**2

    def _draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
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
    total = traced(graph, object.__new__(kind)._log_density(y, mean, scale))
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
