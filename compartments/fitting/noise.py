"""How observations scatter about the model's values. A new likelihood is one more subclass of Noise."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from compartments.errors import ModelError
from compartments.structure.expressions import is_number
from compartments.structure.symbols import as_expression

# Round-off can leave a solution at or just below zero, where a logarithm has no value.
FLOOR = 1e-30
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


class Noise(ABC):
    """The distribution of an observation y, given the model's value `mean` and at most one `scale`.

    Arrays broadcast: y has one entry for each row of data, mean is runs by rows, and scale is runs by 1.
    """

    _counts: ClassVar[bool] = False

    @property
    def _scale(self) -> Any:
        """The scale as it was given: a number, a parameter, a name or an expression. None if it is unknown."""
        return 1.0

    @abstractmethod
    def _log_density(self, y: Any, mean: Any, scale: Any) -> Any: ...

    @abstractmethod
    def _slopes(self, y: Any, mean: Any, scale: Any) -> tuple[Any, Any]:
        """The derivatives of the log density by the mean and by the scale."""

    @abstractmethod
    def _information(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        """The Fisher information on the mean, and roughly that on the scale."""

    @abstractmethod
    def _draw(self, mean: Any, scale: Any, rng: np.random.Generator) -> Any: ...

    def _residuals(self, y: Any, mean: Any, scale: Any) -> Any:
        """Misfits in standard deviations."""
        return (y - mean) * np.sqrt(self._information(mean, scale)[0])

    def _objection(self, y: float) -> str | None:
        """Why this noise cannot give y, and the mend."""
        if self._counts and y < 0:
            return "counts cannot be negative. Correct it, make it blank (NaN), or use noise=Gaussian()"
        if self._counts and abs(y - round(y)) > 1e-6:
            return "counts are whole numbers. Round the data, or use noise=Gaussian() or LogGaussian(sd)"
        return None

    def _check_scale(self, what: str, *, zero: bool = False) -> None:
        scale, what = self._scale, f"The {what} of {type(self).__name__}"
        if not is_number(scale):
            as_expression(scale, what)
        elif not (0 < scale < math.inf or (zero and scale == 0)):
            raise ModelError(f"{what} is {scale}. Give a positive number, or a Parameter to estimate.")


@dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose variance is their mean."""

    _counts = True

    def _log_density(self, y: Any, mean: Any, scale: Any) -> Any:
        mean = np.maximum(mean, FLOOR)
        return y * np.log(mean) - mean - special.gammaln(y + 1)

    def _slopes(self, y: Any, mean: Any, scale: Any) -> tuple[Any, Any]:
        return (y / np.maximum(mean, FLOOR) - 1) * (mean > FLOOR), 0.0

    def _information(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        return (mean > FLOOR) / np.maximum(mean, FLOOR), 0.0

    def _draw(self, mean: Any, scale: Any, rng: np.random.Generator) -> Any:
        mean = np.maximum(mean, 0)
        return np.where(mean < 1e18, rng.poisson(np.minimum(mean, 1e18)), mean)  # NumPy draws 64-bit integers


@dataclass(frozen=True)
class NegativeBinomial(Noise):
    """Counts whose variance is mean + dispersion · mean². The dispersion is 1/phi in Stan's terms."""

    dispersion: Any
    _counts = True

    def __post_init__(self) -> None:
        self._check_scale("dispersion", zero=True)

    @property
    def _scale(self) -> Any:
        return self.dispersion

    def _log_density(self, y: Any, mean: Any, scale: Any) -> Any:
        mean, size = np.maximum(mean, FLOOR), _size(scale)
        rising = special.gammaln(y + size) - special.gammaln(size) - y * np.log(size)
        if size.max() > _LARGE:
            series = (y + size - 0.5) * np.log1p(y / size) - y - y / (12 * size * (y + size))
            rising = np.where(size > _LARGE, series, rising)
        return rising + y * np.log(mean) - (y + size) * np.log1p(mean / size) - special.gammaln(y + 1)

    def _slopes(self, y: Any, mean: Any, scale: Any) -> tuple[Any, Any]:
        floored, size = np.maximum(mean, FLOOR), _size(scale)
        rising = special.digamma(y + size) - special.digamma(size)
        if size.max() > _LARGE:
            rising = np.where(size > _LARGE, np.log1p(y / size) + y / (2 * size * (y + size)), rising)
        misfit = (y - floored) / (size + floored)
        return misfit * size / floored * (mean > FLOOR), (np.log1p(floored / size) + misfit - rising) * size**2

    def _information(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        floored = np.maximum(mean, FLOOR)
        excess = 1 + scale * floored
        return (mean > FLOOR) / (floored * excess), 0.5 * (floored / excess) ** 2

    def _draw(self, mean: Any, scale: Any, rng: np.random.Generator) -> Any:
        size = _size(scale)
        return Poisson()._draw(mean * rng.gamma(size, 1 / size, np.shape(mean)), 1.0, rng)


# Past this size, differences of log-gamma functions cancel, and Stirling's series is the more exact.
_LARGE = 1e4


def _size(dispersion: Any) -> Any:
    return 1 / np.maximum(dispersion, 1e-100)


@dataclass(frozen=True)
class Gaussian(Noise):
    """Normal errors. With no `sd` this is least squares: one unknown sd, shared by all series that give none."""

    sd: Any = None

    def __post_init__(self) -> None:
        if self.sd is not None:
            self._check_scale("sd")

    @property
    def _scale(self) -> Any:
        return self.sd

    def _log_density(self, y: Any, mean: Any, scale: Any) -> Any:
        return -0.5 * ((y - mean) / scale) ** 2 - np.log(scale) - _HALF_LOG_TAU

    def _slopes(self, y: Any, mean: Any, scale: Any) -> tuple[Any, Any]:
        z = (y - mean) / scale
        return z / scale, (z**2 - 1) / scale

    def _information(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        precision = np.ones_like(mean) / scale**2
        return precision, 2 * precision

    def _draw(self, mean: Any, scale: Any, rng: np.random.Generator) -> Any:
        return mean + scale * rng.standard_normal(np.shape(mean))


@dataclass(frozen=True)
class LogGaussian(Noise):
    """Errors in proportion: log(y) is normal about the log of the model's value, with this sd."""

    sd: Any

    def __post_init__(self) -> None:
        self._check_scale("sd")

    @property
    def _scale(self) -> Any:
        return self.sd

    def _residuals(self, y: Any, mean: Any, scale: Any) -> Any:
        return np.log(y / np.maximum(mean, FLOOR)) / scale

    def _log_density(self, y: Any, mean: Any, scale: Any) -> Any:
        return -0.5 * self._residuals(y, mean, scale) ** 2 - np.log(scale * y) - _HALF_LOG_TAU

    def _slopes(self, y: Any, mean: Any, scale: Any) -> tuple[Any, Any]:
        z = self._residuals(y, mean, scale)
        return z * (mean > FLOOR) / (scale * np.maximum(mean, FLOOR)), (z**2 - 1) / scale

    def _information(self, mean: Any, scale: Any) -> tuple[Any, Any]:
        return (mean > FLOOR) / (scale * np.maximum(mean, FLOOR)) ** 2, 2 * np.ones_like(mean) / scale**2

    def _draw(self, mean: Any, scale: Any, rng: np.random.Generator) -> Any:
        return np.maximum(mean, 0) * np.exp(scale * rng.standard_normal(np.shape(mean)))

    def _objection(self, y: float) -> str | None:
        if y <= 0:
            return "only positive values have a logarithm. For counts with zeros use noise=NegativeBinomial(k)"
        return None
