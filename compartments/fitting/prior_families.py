"""What a prior with estimated arguments needs of its family. Arguments and values may be arrays, or traced."""

import math

import numpy as np
from scipy.special import gammaln, ndtr

from compartments.equations.tracing import Operand
from compartments.errors import ModelError
from compartments.structure.distributions import Beta, Distribution, Exponential, Gamma, LogNormal, Normal

_LEAST_SHARE = 1e-90  # of a truncated normal. With less, the slope of its logarithm on the graph is wrong.


def log_normalizer(distribution: Distribution) -> Operand:
    """The logarithm of the integral of its kernel, up to a constant."""
    match distribution:
        case Normal(mean, sd, low, high):
            # Infinite limits are kept out of the formula, where their derivatives would be NaN.
            if high == math.inf:
                share = 1.0 if low == -math.inf else ndtr((mean - low) / sd)
            else:
                share = ndtr((high - mean) / sd) - (0.0 if low == -math.inf else ndtr((low - mean) / sd))
            return np.log(sd) + np.log(np.where(share > _LEAST_SHARE, share, np.nan))
        case LogNormal(_, sigma):
            return np.log(sigma)
        case Gamma(shape, rate):
            return gammaln(shape) - shape * np.log(rate)
        case Beta(a, b):
            return gammaln(a) + gammaln(b) - gammaln(a + b)
        case Exponential(rate):
            return -np.log(rate)
    raise _refusal(distribution)


def deviation(distribution: Distribution, x: Operand) -> Operand:
    """How far `x` is from the centre, on a scale on which the distribution is roughly normal."""
    match distribution:
        case Normal(mean):
            return x - mean
        case LogNormal(mu):
            return np.log(x) - mu
        case Gamma(shape, rate):
            return np.log(x * rate / shape)
        case Beta(a, b):
            return np.log(x / (1 - x) * b / a)
        case Exponential(rate):
            return np.log(x * rate)
    raise _refusal(distribution)


def precision(distribution: Distribution) -> Operand:
    """One over the variance of that deviation, roughly."""
    match distribution:
        case Normal(_, sd) | LogNormal(_, sd):
            return 1 / sd**2
        case Gamma(shape):
            return shape
        case Beta(a, b):
            return a * b / (a + b)
        case Exponential():
            return 1.0
    raise _refusal(distribution)


def _refusal(distribution: Distribution) -> ModelError:
    return ModelError(
        f"The arguments of {distribution!r} cannot be estimated. Use Normal, LogNormal, Gamma, Beta or Exponential."
    )
