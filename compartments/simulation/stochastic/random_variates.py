"""Random numbers for the kernels. Each run has its own stream: the four words of an SFC64 generator.

numba's own Generator takes 0.1 ms to set up for each run, which is longer than most runs take.
"""

import math

import numpy as np

from compartments.simulation.native.simd import inlined, jitted
from compartments.simulation.stochastic.workspace import Buffer

_U = np.uint64
_LAYERS, _TAIL = 256, 7.69711747013105  # where the tail must begin for this many layers of equal area to fill exp(-x)


def _layer_widths() -> np.ndarray:
    area, widths = (_TAIL + 1) * math.exp(-_TAIL), [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-_WIDTHS)


@inlined
def uniform(stream: Buffer) -> float:
    """Strictly between 0 and 1."""
    a, b, c, count = stream[0], stream[1], stream[2], stream[3]
    word = a + b + count
    stream[0] = b ^ (b >> _U(11))
    stream[1] = c + (c << _U(3))
    stream[2] = ((c << _U(24)) | (c >> _U(40))) + word
    stream[3] = count + _U(1)
    return (np.int64(word >> _U(12)) + 0.5) * 2.0**-52


@inlined
def exponential(stream: Buffer) -> float:
    """By the ziggurat of Marsaglia and Tsang (2000), which seldom needs a logarithm."""
    while True:
        place = _LAYERS * uniform(stream)
        layer = np.uint32(place)
        x = (place - layer) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            return _TAIL - math.log(uniform(stream))
        if _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return x


@jitted
def _log_poisson(k: float, mean: float) -> float:
    if k < 30:
        return k * math.log(mean) - mean - math.lgamma(k + 1)
    # By Stirling's series, in a form that keeps its digits when k is 1e15.
    series = (1 / 12 - 1 / (360 * k * k)) / k
    return k - mean - k * math.log1p((k - mean) / mean) - 0.5 * math.log(math.tau * k) - series


@jitted
def poisson(stream: Buffer, mean: float) -> float:
    """By inversion, or by transformed rejection: PTRS of Hörmann (1993)."""
    if mean < 10:
        k, term = 0.0, math.exp(-mean)
        left = uniform(stream) - term
        while left > 0 and term > 1e-20:
            k += 1
            term *= mean / k
            left -= term
        return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k >= 0 and math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)) <= _log_poisson(k, mean):
            return k


@jitted
def binomial(stream: Buffer, n: float, chance: float) -> float:
    """By the gaps between successes, or by transformed rejection: BTRS of Hörmann (1993)."""
    p = min(chance, 1 - chance)
    k, hits, misses = 0.0, n * p, n * (1 - p)
    if hits >= 10:
        sd, mode = math.sqrt(hits * (1 - p)), np.floor((n + 1) * p)
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * p
        # A binomial probability is proportional to the product of two Poisson ones.
        log_mode = _log_poisson(mode, hits) + _log_poisson(n - mode, misses)
        while True:
            u, v = uniform(stream) - 0.5, uniform(stream)
            edge = 0.5 - abs(u)
            k = np.floor((2 * a / edge + b) * u + hits + 0.5)
            log_ratio = math.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b))
            if 0 <= k <= n and log_ratio <= _log_poisson(k, hits) + _log_poisson(n - k, misses) - log_mode:
                break
    elif hits > 0:
        tried = 0.0
        while True:
            tried += np.floor(exponential(stream) / -math.log1p(-p)) + 1
            if tried > n:
                break
            k += 1
    return k if chance <= 0.5 else n - k
