"""The arrays that the compiled log density works on. Nothing checks a bound, so change both sides together.

A *coefficient* is any number that the estimated values decide without a run: the log prior, each of the model's
values, a reporting fraction, a noise's scale, a weight. The last is the unknown sd of least squares.
"""

from typing import NamedTuple

import numpy as np

# The entries of `links`: the addresses of three functions from the graph, and of three bound calls with their words.
COEFFICIENTS, PULL_BACK, RIDGE, SOLVE, SOLVE_WORDS, REVERSE, REVERSE_WORDS, NEXT, NEXT_WORDS, LINKS = range(10)
LOG_PRIOR, MODEL_VALUES = range(2)  # the first coefficients
FIRST_TERM, END_TERM, REPORTING, SCALE, NOISE = range(5)  # the columns of Data.rows
OUTPUT, TIME, WEIGHT = range(3)  # the columns of Data.terms
CONSTANT, MIN_SD = range(2)  # the entries of Data.numbers
LARGEST_LOG_DENSITY = 1e90  # on the graph, the logarithm of 0 is -1e100


class Data(NamedTuple):
    """The rows of all the series. A row's mean is its reporting times the sum of its terms, weights times outputs."""

    y: np.ndarray
    rows: np.ndarray  # its stretch of terms, two coefficients, and the address of its noise's function
    terms: np.ndarray  # an output, one of its times, and a coefficient
    numbers: np.ndarray  # the part of the log-likelihood that only the data decide, and the least unknown sd


class Coordinates(NamedTuple):
    """A Reparameterization. From `directions` to `normals` there is a row for each shear."""

    origin: np.ndarray
    factor: np.ndarray
    directions: np.ndarray
    levels: np.ndarray
    distances: np.ndarray
    ridges: np.ndarray  # the weights of the features, and then the ridge function's own rows
    normals: np.ndarray  # the gradient of the ridge function, and then its value
    trial: np.ndarray  # one row, for a point or a gradient


class Points(NamedTuple):
    """What is asked, and the answers."""

    positions: np.ndarray
    points: np.ndarray
    log_densities: np.ndarray
    gradient: np.ndarray  # empty unless it is wanted


class Scratch(NamedTuple):
    """Working memory."""

    coefficients: np.ndarray  # a row for each position. The constants among them are written once.
    adjoints: np.ndarray  # one row: the derivative by each coefficient, and then the formulas' own rows
    sums: np.ndarray  # of each row's terms
    noise: np.ndarray  # three rows, for a noise's function: y, mean and scale; its results; its own


class Run(NamedTuple):
    """The arrays of a BoundRun and of its ReversePass."""

    values: np.ndarray
    outputs: np.ndarray
    done: np.ndarray
    weights: np.ndarray
    gradient: np.ndarray
    reverse_result: np.ndarray
