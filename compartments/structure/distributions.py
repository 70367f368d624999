"""Distributions of uncertain values: priors in fitting, and ranges in sensitivity analysis."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import sympy

from compartments.errors import ModelError, listed
from compartments.structure.expressions import is_number
from compartments.structure.symbols import as_expression

Numbers: TypeAlias = float | np.ndarray
Argument: TypeAlias = float | sympy.Expr  # as it is kept: a name or a formula in text becomes an expression

_RELATIVE_STEP = 1e-5  # of a central difference
_LARGEST_EXPONENT = 700  # exp overflows a little above it


class FrozenDistribution(Protocol):
    """A continuous distribution of scipy.stats with its arguments given, such as scipy.stats.norm(0, 1)."""

    def __getattr__(self, name: str) -> Any: ...


class Distribution(ABC):
    """A continuous distribution of one value: a prior in fitting, or a range in sensitivity analysis.

    It is the base of `Uniform`, `Normal` and the others. A frozen distribution of scipy.stats serves wherever they do.

    In a prior, any argument but `low` and `high` may be a parameter, a name or a formula in parameters. Values whose
    priors share estimated arguments are partly pooled.
    """

    @abstractmethod
    def _freeze(self, stats: ModuleType) -> FrozenDistribution: ...

    @cached_property
    def scipy_distribution(self) -> FrozenDistribution:
        """The same distribution in scipy.stats."""
        import scipy.stats

        if self.formulas:
            raise ModelError(
                f"{self!r} has parameters for arguments, which only a fit can give values. Use numbers for "
                f"{listed(self.formulas)}."
            )
        return self._freeze(scipy.stats)

    @property
    def arguments(self) -> dict[str, Argument]:
        """Its arguments by name, each a number or a formula."""
        return {field.name: getattr(self, field.name) for field in fields(self)} if is_dataclass(self) else {}

    @property
    def formulas(self) -> dict[str, sympy.Expr]:
        """Those of its arguments that are not numbers."""
        return {name: value for name, value in self.arguments.items() if isinstance(value, sympy.Expr)}

    def with_arguments(self, **arguments: object) -> Self:
        """The same family with other arguments, which are not checked.

        Parameters
        ----------
        **arguments
            Numbers, or arrays of them, by name.

        Returns
        -------
        Distribution
            With arrays for arguments, its `log_kernel` is worked out for each entry.
        """
        changed = object.__new__(type(self))
        changed.__dict__.update(self.arguments | arguments)
        return changed

    @cached_property
    def median(self) -> float:
        """The value that half of it lies below."""
        return float(self.scipy_distribution.median())

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can take."""
        low, high = self.scipy_distribution.support()
        return float(low), float(high)

    def log_kernel(self, x: Numbers) -> Numbers:
        """The log density, up to a constant. Closed forms avoid SciPy's cost for each call.

        Parameters
        ----------
        x
            A value inside the support, or an array of them.

        Returns
        -------
        float or numpy.ndarray
            The log density at each value, less a constant that does not depend on `x`.
        """
        return self.scipy_distribution.logpdf(x)

    def log_kernel_gradient(self, x: Numbers) -> Numbers:
        """The derivative of the log density, by a central difference.

        Parameters
        ----------
        x
            A value inside the support, or an array of them.

        Returns
        -------
        float or numpy.ndarray
            The derivative at each value.
        """
        low, high = self.support
        step = _RELATIVE_STEP * np.minimum(np.minimum(x - low, high - x), self.spread)
        return (self.log_kernel(x + step) - self.log_kernel(x - step)) / (2 * step)

    @cached_property
    def spread(self) -> float:
        """The interquartile range."""
        return float(self.scipy_distribution.ppf(0.75) - self.scipy_distribution.ppf(0.25))

    def _check(self, *, finite: tuple[str, ...] = (), positive: tuple[str, ...] = ()) -> None:
        """Check the fields, of which these must be finite or positive."""
        for field, value in self.arguments.items():
            if isinstance(value, str | sympy.Expr) and field not in ("low", "high"):
                value = self.__dict__[field] = as_expression(value, f"The {field} of {type(self).__name__}")
                if value.free_symbols:
                    continue
                value = self.__dict__[field] = float(value) if value.is_real else math.nan
            if not is_number(value) or math.isnan(value):
                raise ModelError(f"{self!r}: {field} must be a number.")
            if math.isinf(value) and field in (*finite, *positive):
                raise ModelError(f"{self!r}: {field} must be finite.")
            if field in positive and value <= 0:
                raise ModelError(f"{self!r}: {field} must be greater than 0.")
            self.__dict__[field] = float(value)
        if self.__dict__.get("low", 0) >= self.__dict__.get("high", 1):
            raise ModelError(f"{self!r}: low must be less than high. To fix a value, use with_values.")


@dataclass(frozen=True)
class Uniform(Distribution):
    """Every value between `low` and `high` is as likely. A pair (low, high) means the same.

    Parameters
    ----------
    low, high
        The least and the greatest value.

    Examples
    --------
    >>> from compartments import Uniform
    >>> round(float(Uniform(0.1, 0.5).scipy_distribution.median()), 3)
    0.3
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._check(finite=("low", "high"))

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return stats.uniform(self.low, self.high - self.low)

    def log_kernel(self, x: Numbers) -> Numbers:
        return 0 * x

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can take."""
        return self.low, self.high


@dataclass(frozen=True)
class LogUniform(Distribution):
    """Every order of magnitude between `low` and `high` is as likely.

    Parameters
    ----------
    low, high
        The least and the greatest value, both above 0.

    Examples
    --------
    >>> from compartments import LogUniform
    >>> round(float(LogUniform(0.01, 1).scipy_distribution.median()), 3)
    0.1
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._check(positive=("low", "high"))

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return stats.loguniform(self.low, self.high)

    def log_kernel(self, x: Numbers) -> Numbers:
        return -np.log(x)


@dataclass(frozen=True)
class Normal(Distribution):
    """A normal distribution, truncated at `low` and `high` if they are given.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation before truncation.
    low, high
        The least and the greatest value. A parameter that cannot be negative needs low=0.

    Examples
    --------
    >>> from compartments import Normal
    >>> round(float(Normal(0.3, 0.05, low=0).scipy_distribution.median()), 3)
    0.3
    """

    mean: Argument
    sd: Argument
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        self.__dict__["low"] = -math.inf if self.low is None else self.low
        self.__dict__["high"] = math.inf if self.high is None else self.high
        self._check(finite=("mean",), positive=("sd",))

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return stats.truncnorm((self.low - self.mean) / self.sd, (self.high - self.mean) / self.sd, self.mean, self.sd)

    def log_kernel(self, x: Numbers) -> Numbers:
        return -0.5 * ((x - self.mean) / self.sd) ** 2

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can take."""
        return self.low, self.high


@dataclass(frozen=True)
class LogNormal(Distribution):
    """A positive value whose natural logarithm is normal.

    Parameters
    ----------
    mu
        The mean of the logarithm. For a median of m, give math.log(m).
    sigma
        The standard deviation of the logarithm.

    Examples
    --------
    >>> from compartments import LogNormal
    >>> round(float(LogNormal(0, 0.5).scipy_distribution.median()), 3)
    1.0
    """

    mu: Argument
    sigma: Argument

    def __post_init__(self) -> None:
        self._check(finite=("mu",), positive=("sigma",))
        if "mu" not in self.formulas and abs(self.mu) > _LARGEST_EXPONENT:
            raise ModelError(f"{self!r}: mu is on the log scale. For a median of m, give math.log(m).")

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return stats.lognorm(self.sigma, scale=np.exp(self.mu))

    def log_kernel(self, x: Numbers) -> Numbers:
        return -np.log(x) - 0.5 * ((np.log(x) - self.mu) / self.sigma) ** 2

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can take."""
        return 0.0, math.inf


@dataclass(frozen=True)
class Gamma(Distribution):
    """A gamma distribution, whose mean is shape / rate.

    Parameters
    ----------
    shape
        Above 0. The coefficient of variation is 1 / √shape.
    rate
        Above 0. It is 1 / scale.

    Examples
    --------
    >>> from compartments import Gamma
    >>> round(float(Gamma(2, 4).scipy_distribution.median()), 3)
    0.42
    """

    shape: Argument
    rate: Argument

    def __post_init__(self) -> None:
        self._check(positive=("shape", "rate"))

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return stats.gamma(self.shape, scale=1 / self.rate)

    def log_kernel(self, x: Numbers) -> Numbers:
        return _xlogy(self.shape - 1, x) - self.rate * x

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can take."""
        return 0.0, math.inf


@dataclass(frozen=True)
class Beta(Distribution):
    """A beta distribution, from 0 to 1, whose mean is a / (a + b).

    Parameters
    ----------
    a, b
        The shapes, both above 0. Beta(1, 1) is uniform.

    Examples
    --------
    >>> from compartments import Beta
    >>> round(float(Beta(2, 2).scipy_distribution.median()), 3)
    0.5
    """

    a: Argument
    b: Argument

    def __post_init__(self) -> None:
        self._check(positive=("a", "b"))

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return stats.beta(self.a, self.b)

    def log_kernel(self, x: Numbers) -> Numbers:
        return _xlogy(self.a - 1, x) + _xlogy(self.b - 1, 1 - x)

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can take."""
        return 0.0, 1.0


@dataclass(frozen=True)
class Exponential(Distribution):
    """An exponential distribution, whose mean is 1 / rate.

    Parameters
    ----------
    rate
        Above 0.

    Examples
    --------
    >>> from compartments import Exponential
    >>> round(float(Exponential(1).scipy_distribution.median()), 3)
    0.693
    """

    rate: Argument

    def __post_init__(self) -> None:
        self._check(positive=("rate",))

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return stats.expon(scale=1 / self.rate)

    def log_kernel(self, x: Numbers) -> Numbers:
        return -self.rate * x

    @cached_property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that it can take."""
        return 0.0, math.inf


@dataclass(frozen=True, repr=False)
class _FromScipy(Distribution):
    given: FrozenDistribution

    def _freeze(self, stats: ModuleType) -> FrozenDistribution:
        return self.given

    def __repr__(self) -> str:
        arguments = [*map(str, self.given.args), *(f"{key}={value}" for key, value in self.given.kwds.items())]
        return f"scipy.stats.{self.given.dist.name}({', '.join(arguments)})"


def has_formula(distribution: Distribution) -> bool:
    """Whether `log_kernel` is one of the closed forms here, which can be traced on the expression graph."""
    return type(distribution).__module__ == __name__ and not isinstance(distribution, _FromScipy)


def _xlogy(factor: float, x: Numbers) -> Numbers:
    """factor · log(x), which is 0 where both are."""
    return 0 * x if isinstance(factor, float) and not factor else factor * np.log(x)


def as_distribution(given: Any, name: str, bounds: tuple[float, float]) -> Distribution:
    """The distribution that a user gave for `name`, if it stays within the bounds of that value."""
    if isinstance(given, Distribution):
        distribution = given
    elif isinstance(given, tuple | list) and len(given) == 2:
        try:
            distribution = Uniform(*given)
        except ModelError as error:
            raise ModelError(f"The range of {name} is not valid. {error}") from None
    elif hasattr(getattr(given, "dist", None), "logpdf"):
        distribution = _FromScipy(given)
    else:
        raise ModelError(
            f"{name} needs a range (low, high), a distribution such as Normal(mean, sd), or a frozen continuous "
            f"scipy.stats distribution, not {given!r}."
        )
    low, high = distribution.support
    if not low < high:
        raise ModelError(f"The distribution of {name}, {distribution!r}, is not valid. Check its arguments.")
    if low < bounds[0] or high > bounds[1]:
        advice = _truncation_advice(distribution, max(low, bounds[0]), min(high, bounds[1]))
        raise ModelError(
            f"The distribution of {name}, {distribution!r}, reaches outside the bounds of {name}, "
            f"{bounds[0]:g} to {bounds[1]:g}. {advice}"
        )
    return distribution


def _truncation_advice(distribution: Distribution, low: float, high: float) -> str:
    if low < high and isinstance(distribution, Normal):
        limits = "".join(f", {key}={value:g}" for key, value in (("low", low), ("high", high)) if math.isfinite(value))
        mean, sd = (f"{x:g}" if isinstance(x, float) else x for x in (distribution.mean, distribution.sd))
        return f"Truncate it: Normal({mean}, {sd}{limits})."
    if low < high and isinstance(distribution, Uniform | LogUniform):
        return f"Truncate it: {type(distribution).__name__}({low:g}, {high:g})."
    return "Choose one that stays inside them, such as Normal(mean, sd, low=..., high=...), or widen bounds=."
