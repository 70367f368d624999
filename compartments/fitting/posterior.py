"""Draws from the posterior, and what can be read from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from compartments.display.plots import fits as plots
from compartments.errors import MissingExtraError, ModelError, UnknownNameError, suggest, warn
from compartments.fitting.cross_validation import CrossValidation, cross_validate
from compartments.fitting.diagnostics import convergence_notes, prior_notes, summarise_draws, tail_notes
from compartments.fitting.log_posterior import LogPosterior
from compartments.fitting.observation_times import TimeOrDate
from compartments.fitting.prediction import Prediction, predict
from compartments.fitting.problem import Problem
from compartments.fitting.result import Result
from compartments.fitting.safeguard import failure_note
from compartments.fitting.samplers.chains import Chains
from compartments.model import system_of
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.lazy_imports import mpl
from compartments.structure.model_record import Json

_PREDICTIVE_DRAWS = 4000
_SUMMARY_COLUMNS = ["mean", "sd", "q2.5", "q50", "q97.5", "rhat", "ess"]


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Result):
    """Draws from the posterior, with their diagnostics. `Fitter.sample` makes it.

    Attributes
    ----------
    failed : int
        How many proposed points were rejected because the model could not be solved there.
    notes : tuple of str
        The warnings that were given when it was sampled.
    """

    failed: int
    _method: str
    _chains: dict[str, np.ndarray]  # chains by draws, for each estimated name and R0
    _sample_stats: dict[str, np.ndarray]  # under ArviZ's names

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw, chain after chain, and a column for each estimated name and R0."""
        draws = pd.DataFrame({name: chains.ravel() for name, chains in self._chains.items()})
        knows = system_of(self._problem.model).knows
        draws.attrs["not_in_model"] = [name for name in draws if not knows(name)]  # which simulate_many passes over
        return draws

    def summary(self) -> pd.DataFrame:
        """Tabulate the posterior.

        Returns
        -------
        pandas.DataFrame
            A row for each estimated name and R0: ``mean``, ``sd``, the quantiles ``q2.5``, ``q50`` and ``q97.5``,
            and the ``rhat`` and bulk effective sample size ``ess`` of Vehtari et al. (2021).
        """
        return self._summary.copy()

    def plot_trace(
        self,
        names: SymbolOrName | Sequence[SymbolOrName] | None = None,
        *,
        ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None,
    ) -> mpl.axes.Axes | np.ndarray:
        """Plot the chains. Chains that have converged overlap, with no drift.

        Parameters
        ----------
        names : name or list of names, optional
            Columns of `draws`. By default, every estimated name.
        ax : matplotlib Axes, or one for each name, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        Axes, or an array of them
            A panel for each name.
        """
        chains = {name: self._chains[name] for name in self._chosen(names)}
        return plots.trace(chains, self._problem.has_synthetic_data, ax)

    def plot_pairs(
        self,
        names: SymbolOrName | Sequence[SymbolOrName] | None = None,
        *,
        ax: mpl.axes.Axes | Sequence[mpl.axes.Axes] | np.ndarray | None = None,
    ) -> mpl.axes.Axes | np.ndarray:
        """Plot a histogram of each name, and a scatter of each pair.

        Parameters
        ----------
        names : name or list of names, optional
            Columns of `draws`. By default, every estimated name.
        ax : square array of matplotlib Axes, optional
            Where to draw, with a row and a column for each name. By default, on a new figure.

        Returns
        -------
        Axes, or an array of them
            The square grid of panels.
        """
        return plots.pairs(self.draws[self._chosen(names)], self._problem.has_synthetic_data, ax)

    def loo(self, *others: Posterior, names: Sequence[str] | None = None) -> CrossValidation:
        """Estimate how well each row of data is predicted from the rest, and compare that with other fits.

        This is PSIS-LOO (Vehtari, Gelman and Gabry 2017), which needs no new fit. It warns of rows for which it is
        unreliable. It tests filling a gap: to test a forecast, use `Prediction.score`.

        Parameters
        ----------
        *others : Posterior
            Fits of the same data, by other models or with other noise.
        names : list of str, optional
            What to call this fit and the others. By default, their models' names.

        Returns
        -------
        CrossValidation
            It prints as a table, with the best fit first.
        """
        posteriors = (self, *others)
        for other in others:
            if not isinstance(other, Posterior):
                raise ModelError(
                    f"loo compares posteriors, as in first.loo(second, third), and was given a {type(other).__name__}. "
                    "Best fits are compared by their .aic."
                )
        if names is None:
            names = [posterior._problem.model.name for posterior in posteriors]
            names = [f"{name} ({i})" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
        if isinstance(names, str) or not len(set(names)) == len(names) == len(posteriors):
            raise ModelError(f"names must list a different name for each of the {len(posteriors)} fits, not {names!r}.")
        named = dict(zip(names, posteriors, strict=True))
        result = cross_validate({name: (fit._problem, fit._values_by_chain) for name, fit in named.items()})
        unconverged = [
            f"The chains of {name} may not have converged, so its elpd cannot be trusted. See its notes."
            for name, fit in named.items()
            if convergence_notes(fit._summary, fit._problem.names, None)
        ]
        result = replace(result, notes=(*unconverged, *result.notes))
        for note in result.notes:
            warn(note)
        return result

    def to_arviz(self, *, log_likelihood: bool = True) -> Mapping[str, object]:
        """Hand the draws to ArviZ, which must be installed.

        Parameters
        ----------
        log_likelihood : bool, default True
            Whether to add the log-likelihood of each row of data at each draw, which runs the model for every draw.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree from ArviZ 1
            With the groups ``posterior``, ``sample_stats`` and, if there are data, ``observed_data`` and
            ``log_likelihood``, in which the observations are ``series_1``, ``series_2`` and so on.
        """
        try:
            import arviz
        except ImportError as error:
            raise MissingExtraError(f"to_arviz needs the library arviz ({error}). Run: pip install arviz") from None
        groups: dict[str, Any] = {
            "posterior": {name: chains.copy() for name, chains in self._chains.items()},
            "sample_stats": {name: chains.copy() for name, chains in self._sample_stats.items()},
        }
        if observed := self._problem.likelihood.series:
            groups["observed_data"] = {f"series_{i}": series.values.copy() for i, series in enumerate(observed, 1)}
            if log_likelihood:
                pointwise = self._problem.likelihood.pointwise(self._values_by_chain)
                groups["log_likelihood"] = dict(zip(groups["observed_data"], pointwise, strict=True))
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def _chosen(self, names: SymbolOrName | Sequence[SymbolOrName] | None) -> list[str]:
        if names is None:
            return list(self._problem.names)
        given: Sequence[SymbolOrName] = names if isinstance(names, list | tuple) else [names]
        chosen = [getattr(name, "name", name) for name in given]
        for name in chosen or [""]:
            if name not in self._chains:
                raise UnknownNameError(f"The posterior has no draws of {name!r}. {suggest(name, self._chains)}")
        return list(dict.fromkeys(chosen))

    @cached_property
    def _values(self) -> np.ndarray:
        return np.column_stack([self._chains[name].ravel() for name in self._problem.names])

    @property
    def _values_by_chain(self) -> np.ndarray:
        return self._values.reshape(*self._sample_stats["lp"].shape, -1)

    def _most_probable(self) -> np.ndarray:
        """A draw, since the mean of a curved ridge can lie off it."""
        return self._values[self._sample_stats["lp"].argmax()]

    def _drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._values[rng.choice(len(self._values), count, replace=len(self._values) < count)]

    def _predict(self, until: TimeOrDate | None, rng: np.random.Generator) -> Prediction:
        rows = rng.choice(len(self._values), _PREDICTIVE_DRAWS, replace=len(self._values) < _PREDICTIVE_DRAWS)
        return predict(self._problem, self._values[rows], "posterior", until, rng)

    def _saved_parts(self) -> tuple[Json, dict[str, np.ndarray]]:
        record = {"kind": "posterior", "method": self._method, "failed": self.failed}
        names = {"draws": list(self._chains), "sample_stats": list(self._sample_stats)}
        return record | names, {"draws": np.array(list(self._chains.values())), **self._sample_stats}

    def _heading(self) -> str:
        chains, draws = self._sample_stats["lp"].shape
        return (
            f"Posterior for model {self._problem.model.name!r}, from {self._problem.data_description}\n"
            f"{self._method}: {chains} {'chains' if chains > 1 else 'chain'} of {draws:,} draws"
        )


def make_posterior(
    problem: Problem, method: str, log_posterior: LogPosterior, sampled: Chains, thin: int, notes: list[str]
) -> Posterior:
    """Thin a sampler's output, turn it into values, and check it."""
    kept = np.s_[:, thin - 1 :: thin]
    shape = sampled.log_densities[kept].shape
    values = log_posterior.transformation.constrain(sampled.points[kept].reshape(-1, len(problem.names)))
    chains = {name: column.reshape(shape) for name, column in zip(problem.names, values.T, strict=True)}
    moved = np.append(True, (values[1:] != values[:-1]).any(axis=1))  # a rejected move repeats the draw
    r0, r0_notes = problem.r0(values[moved])
    if r0 is not None:
        chains[problem.r0_label] = r0[np.cumsum(moved) - 1].reshape(shape)
    table, sampling_notes = _summary_table(problem, chains, sampled.diverging)
    sample_stats = {"lp": sampled.log_densities[kept]}
    if sampled.diverging is not None:
        sample_stats["diverging"] = sampled.diverging[kept]
    notes = [*problem.notes, *sampling_notes, *notes]
    notes += [*prior_notes(problem, values), *r0_notes]
    means = np.clip(values.mean(axis=0), *problem.support)
    return Posterior(problem, means, table, tuple(notes), log_posterior.failures, method, chains, sample_stats)


def _summary_table(
    problem: Problem, chains: dict[str, np.ndarray], diverging: np.ndarray | None
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each name, and notes on how well the chains cover the posterior."""
    try:
        table = pd.DataFrame.from_dict({name: summarise_draws(draws) for name, draws in chains.items()}, orient="index")
        notes = convergence_notes(table, problem.names, diverging)
    except Exception as error:
        means = pd.DataFrame({"mean": {name: draws.mean() for name, draws in chains.items()}})
        return means.reindex(columns=_SUMMARY_COLUMNS), [failure_note("The check of convergence", error)]
    return table, notes or (tail_notes(chains) if problem.likelihood.size else [])
