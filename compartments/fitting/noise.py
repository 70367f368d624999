"""How observations scatter about the model's values. A new likelihood is one more subclass of Noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
from scipy import special

from compartments.errors import ModelError
from compartments.structure.argument_types import Formula
from compartments.structure.expressions import is_number
from compartments.structure.symbols import as_expression

# Round-off can leave a solution at or just below zero, where a logarithm has no value.
FLOOR = 1e-30
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
# Past this size of a negative binomial, differences of log-gamma functions cancel, and Stirling's series is more exact.
_STIRLING_SIZE = 1e4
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
    def _log_density(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> np.ndarray: ...

    @abstractmethod
    def _score(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the log density by the mean and by the scale."""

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

    def _score(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        return _unless_floored(mean, y / np.maximum(mean, FLOOR) - 1), np.zeros(mean.shape)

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
        mean, size = np.maximum(mean, FLOOR), _size(scale)
        log_ratio = special.gammaln(y + size) - special.gammaln(size) - y * np.log(size)
        if size.max() > _STIRLING_SIZE:
            series = (y + size - 0.5) * np.log1p(y / size) - y - y / (12 * size * (y + size))
            log_ratio = np.where(size > _STIRLING_SIZE, series, log_ratio)
        return log_ratio + y * np.log(mean) - (y + size) * np.log1p(mean / size) - special.gammaln(y + 1)

    def _score(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        floored, size = np.maximum(mean, FLOOR), _size(scale)
        digammas = special.digamma(y + size) - special.digamma(size)
        if size.max() > _STIRLING_SIZE:
            digammas = np.where(size > _STIRLING_SIZE, np.log1p(y / size) + y / (2 * size * (y + size)), digammas)
        misfit = (y - floored) / (size + floored)
        by_dispersion = (np.log1p(floored / size) + misfit - digammas) * size**2
        return _unless_floored(mean, misfit * size / floored), by_dispersion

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
        return -0.5 * ((y - mean) / scale) ** 2 - np.log(scale) - _HALF_LOG_TAU

    def _score(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        z = (y - mean) / scale
        return z / scale, (z**2 - 1) / scale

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
        return -0.5 * self._residuals(y, mean, scale) ** 2 - np.log(scale * y) - _HALF_LOG_TAU

    def _score(self, y: np.ndarray, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        z = self._residuals(y, mean, scale)
        return _unless_floored(mean, z / (scale * np.maximum(mean, FLOOR))), (z**2 - 1) / scale

    def _fisher_information(self, mean: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        return _unless_floored(mean, 1 / (scale * np.maximum(mean, FLOOR)) ** 2), 2 * np.ones_like(mean) / scale**2

    def _draw(self, mean: np.ndarray, scale: Scale, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(mean, 0) * np.exp(scale * rng.standard_normal(np.shape(mean)))

    def _why_impossible(self, y: float) -> str | None:
        if y <= 0:
            return "only positive values have a logarithm. For counts with zeros use noise=NegativeBinomial(k)"
        return None
