"""The designs of three global methods, and SALib's estimators for them.

They are Sobol's indices (Saltelli et al. 2010), elementary effects (Morris 1991), and the extended Fourier
amplitude sensitivity test, eFAST (Saltelli, Tarantola and Chan 1999).
"""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy.stats import qmc

from compartments.sensitivity.inputs import Inputs
from compartments.sensitivity.prcc import Z_95

Measures = dict[str, np.ndarray]  # each inputs (or pairs of them) by outputs
_LEVELS = 4  # of Morris's grid, the usual choice


def sobol_design(inputs: Inputs, samples: int, second_order: bool, rng: np.random.Generator) -> np.ndarray:
    """Saltelli's design, row for row as SALib lays it out.

    SALib fills it one number at a time, which takes longer than the model's runs do. Here only the two base
    samples pass through the distributions.
    """
    count = len(inputs.names)
    base = inputs.at_quantiles(qmc.Sobol(2 * count, seed=rng).random(samples).reshape(samples, 2, count))
    own = np.eye(count, dtype=bool)
    mixed = [own, ~own] if second_order else [own]  # the matrices AB and BA
    from_second = np.vstack([np.zeros(count, bool), *mixed, np.ones(count, bool)])
    return np.where(from_second, base[:, 1:], base[:, :1]).reshape(-1, count)


def sobol_indices(blocks: np.ndarray, count: int) -> tuple[Measures, Measures]:
    """The first and total indices, and those of second order if the design has them.

    `blocks` is base samples by runs by outputs. The intervals come from the delta method. They agree with
    SALib's bootstrap, and cost nothing for an output with hundreds of times.
    """
    from SALib.analyze import sobol

    blocks = blocks - blocks.mean(axis=(0, 1))
    blocks = blocks / np.abs(blocks).max(axis=(0, 1))  # so that the squares neither vanish nor overflow
    blocks = blocks / blocks.std(axis=(0, 1))
    a, b = blocks[:, 0], blocks[:, -1]
    ab, ba = blocks[:, 1 : count + 1].swapaxes(0, 1), blocks[:, count + 1 : -1].swapaxes(0, 1)
    centre = (a + b).mean(axis=0) / 2
    variance_terms = ((a - centre) ** 2 + (b - centre) ** 2) / 2

    def with_interval(name: str, estimates: list[np.ndarray], terms: Iterable[np.ndarray]) -> Measures:
        errors = [
            (term - index * variance_terms).std(axis=0, ddof=1) for index, term in zip(estimates, terms, strict=True)
        ]
        half_width = Z_95 * np.array(errors) / (np.sqrt(len(a)) * variance_terms.mean(axis=0))
        return {
            name: np.array(estimates),
            f"{name}_low": estimates - half_width,
            f"{name}_high": estimates + half_width,
        }

    indices = with_interval("S1", [sobol.first_order(a, y, b) for y in ab], (b * (y - a) for y in ab))
    indices |= with_interval("ST", [sobol.total_order(a, y, b) for y in ab], ((a - y) ** 2 / 2 for y in ab))
    pairs = list(combinations(range(len(ba)), 2))
    if not pairs:
        return indices, {}
    second = [sobol.second_order(a, ab[j], ab[k], ba[j], b) for j, k in pairs]
    return indices, with_interval("S2", second, (ba[j] * ab[k] - a * b - b * (ab[j] + ab[k] - 2 * a) for j, k in pairs))


def morris_design(count: int, trajectories: int, rng: np.random.Generator) -> np.ndarray:
    """Trajectories on Morris's grid in the unit cube."""
    from SALib.sample import morris

    return morris.sample(_unit_cube(count), trajectories, num_levels=_LEVELS, seed=_seed(rng))


def morris_quantiles(grid: np.ndarray) -> np.ndarray:
    """The middle of the slice that each level stands for, since a distribution's ends may be infinite."""
    return (grid * (_LEVELS - 1) + 0.5) / _LEVELS


def morris_indices(grid: np.ndarray, outputs: np.ndarray, rng: np.random.Generator) -> Measures:
    """The elementary effects' mean size, mean and spread, for a step across the input's whole range."""
    from SALib.analyze import morris

    seed = _seed(rng)
    # morris_quantiles shortens each step by this factor.
    scaled = outputs * _LEVELS / (_LEVELS - 1)
    found = [morris.analyze(_unit_cube(grid.shape[1]), grid, y, num_levels=_LEVELS, seed=seed) for y in scaled.T]
    mu_star, half_width, mu, sigma = (
        np.array([np.asarray(one[key], dtype=float) for one in found]).T
        for key in ("mu_star", "mu_star_conf", "mu", "sigma")
    )
    low = np.maximum(mu_star - half_width, 0)
    return {"mu_star": mu_star, "mu_star_low": low, "mu_star_high": mu_star + half_width, "mu": mu, "sigma": sigma}


def fast_design(count: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """One search curve of `samples` points for each input, in the unit cube."""
    from SALib.sample import fast_sampler

    return fast_sampler.sample(_unit_cube(count), samples, M=_harmonics(count, samples), seed=_seed(rng))


def fast_indices(outputs: np.ndarray, count: int) -> Measures:
    """The first and total indices. SALib calls its own intervals for them unreliable, so there are none."""
    from SALib.analyze import fast

    outputs = outputs - outputs.mean(axis=0)
    curves = (outputs / np.abs(outputs).max(axis=0)).reshape(count, -1, outputs.shape[1])
    samples = curves.shape[1]
    harmonics = _harmonics(count, samples)
    frequency = (samples - 1) // (2 * harmonics)
    found = np.array([[fast.compute_orders(y, samples, harmonics, frequency) for y in curve.T] for curve in curves])
    return {"S1": found[..., 0], "ST": found[..., 1]}


def fast_samples_needed(count: int, harmonics: int = 4) -> int:
    """The fewest points on a curve at which no two inputs share a frequency."""
    return 4 * harmonics**2 * max(count - 1, 1) + 1


def _harmonics(count: int, samples: int) -> int:
    """The usual four miss more of a skewed input's variance, so six are used where there is room for them."""
    return 6 if samples >= 2 * fast_samples_needed(count, 6) else 4


def _unit_cube(count: int) -> dict[str, object]:
    return {"num_vars": count, "names": [f"x{i}" for i in range(count)], "bounds": [[0.0, 1.0]] * count}


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 2**31))
