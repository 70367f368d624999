"""Draws from the posterior, and what can be read from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from compartments.display.plots import fits as plots
from compartments.errors import MissingExtraError, UnknownNameError, suggest
from compartments.fitting.diagnostics import convergence_notes, describe, prior_notes
from compartments.fitting.prediction import Prediction, predict
from compartments.fitting.problem import Problem
from compartments.fitting.result import Result
from compartments.fitting.samplers.chains import Chains
from compartments.fitting.transforms import Scale

_PREDICTIONS = 4000


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """What `Fitter.sample` drew. `failed` counts the points that were rejected because the model had no solution."""

    failed: int
    _method: str
    _chains: dict[str, np.ndarray]  # chains by draws, for each estimated name and R0
    _statistics: dict[str, np.ndarray]
    _table: pd.DataFrame

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw, chain after chain, and a column for each estimated name and R0."""
        return pd.DataFrame({name: chains.ravel() for name, chains in self._chains.items()})

    def summary(self) -> pd.DataFrame:
        """For each name and R0: mean, sd, quantiles, R-hat and the effective number of draws."""
        return self._table.copy()

    def plot_trace(self, names: Any = None, *, ax: Any = None) -> Any:
        """The chains, with a panel for each name. Chains that have converged overlap, with no drift."""
        return plots.trace(
            {name: self._chains[name] for name in self._chosen(names)}, self._problem.has_synthetic_data, ax
        )

    def plot_pairs(self, names: Any = None, *, ax: Any = None) -> Any:
        """A histogram of each name, and a scatter of each pair. `ax` is a square grid."""
        return plots.pairs(self.draws[self._chosen(names)], self._problem.has_synthetic_data, ax)

    def to_arviz(self) -> Any:
        """The draws, the sampler's statistics and the data: InferenceData in ArviZ 0, a DataTree from ArviZ 1."""
        try:
            import arviz
        except ImportError as error:
            raise MissingExtraError(f"to_arviz needs the library arviz ({error}). Run: pip install arviz") from None
        series = self._problem.likelihood.series
        groups: dict[str, Any] = {
            "posterior": {name: chains.copy() for name, chains in self._chains.items()},
            "sample_stats": {name: chains.copy() for name, chains in self._statistics.items()},
        }
        if series:
            names = [f"series_{position + 1}" for position in range(len(series))]
            groups["observed_data"] = {name: rows.values.copy() for name, rows in zip(names, series, strict=True)}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def _chosen(self, names: Any) -> list[str]:
        given = self._problem.names if names is None else names if isinstance(names, list | tuple) else [names]
        chosen = [getattr(name, "name", name) for name in given]
        for name in chosen or [""]:
            if name not in self._chains:
                raise UnknownNameError(f"The posterior has no draws of {name!r}. {suggest(name, self._chains)}")
        return list(dict.fromkeys(chosen))

    @cached_property
    def _values(self) -> np.ndarray:
        return np.column_stack([self._chains[name].ravel() for name in self._problem.names])

    def _typical(self) -> np.ndarray:
        """The most probable draw. The mean of a curved ridge can lie off it."""
        return self._values[self._statistics["lp"].argmax()]

    def _predict(self, until: Any, rng: np.random.Generator) -> Prediction:
        rows = rng.choice(len(self._values), _PREDICTIONS, replace=len(self._values) < _PREDICTIONS)
        return predict(self._problem, self._values[rows], "posterior", until, rng)

    def _heading(self) -> str:
        chains, draws = self._statistics["lp"].shape
        return (
            f"Posterior for model {self._problem.model.name!r}, from {self._problem.data_text}\n"
            f"{self._method}: {chains} chain{'s' * (chains > 1)} of {draws:,} draws"
        )


def make_posterior(
    problem: Problem, method: str, scale: Scale, result: Chains, thin: int, failed: int, notes: list[str]
) -> Posterior:
    """Thin a sampler's output, turn it into values, and check it."""
    kept = np.s_[:, thin - 1 :: thin]
    shape = result.heights[kept].shape
    values = scale.values(result.points[kept].reshape(-1, len(problem.names)))
    chains = {name: column.reshape(shape) for name, column in zip(problem.names, values.T, strict=True)}
    moved = np.append(True, (values[1:] != values[:-1]).any(axis=1))  # a rejected move repeats the draw
    r0, r0_notes = problem.r0(values[moved])
    if r0 is not None:
        chains[problem.r0_label] = r0[np.cumsum(moved) - 1].reshape(shape)
    table = pd.DataFrame.from_dict({name: describe(draws) for name, draws in chains.items()}, orient="index")
    statistics = {"lp": result.heights[kept]}
    if result.diverging is not None:
        statistics["diverging"] = result.diverging[kept]
    notes = [
        *convergence_notes(table, problem.names, result.diverging),
        *notes,
        *prior_notes(problem, values),
        *r0_notes,
    ]
    centre = np.clip(values.mean(axis=0), scale.low, scale.high)
    return Posterior(problem, centre, tuple(notes), failed, method, chains, statistics, table)
