"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from compartments.display.document import DataTable, Displayable, Document, Note, Paragraph
from compartments.errors import DataError, ModelError, listed
from compartments.fitting.observation_times import DataSeries, format_time
from compartments.fitting.problem import Problem

_MIN_DRAWS, _ENOUGH_DRAWS = 100, 8000
_MAX_PARETO_K = 0.7  # or less with few draws (Vehtari, Simpson, Gelman, Yao and Gabry 2024)
_CONSTANT = 1e-9  # a log-likelihood that varies less over the draws has no tail to smooth


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Displayable):
    """How well posteriors predict each row of their data from the other rows. `Posterior.loo` makes it.

    Attributes
    ----------
    notes : tuple of str
        The warnings that were given.
    """

    _fits: dict[str, pd.DataFrame]
    _data_description: str
    notes: tuple[str, ...]

    @property
    def pointwise(self) -> pd.DataFrame:
        """For the posterior that was asked, each row of data's ``elpd``, ``p_loo`` and ``pareto_k``."""
        return next(iter(self._fits.values())).copy()

    @property
    def elpd(self) -> float:
        """The expected log predictive density of the posterior that was asked. Higher is better."""
        return float(self.pointwise["elpd"].sum())

    def summary(self) -> pd.DataFrame:
        """Tabulate the fits, the best first.

        Returns
        -------
        pandas.DataFrame
            For each fit: ``elpd`` and its ``se``, the effective number of parameters ``p_loo``, and the greatest
            ``pareto_k``. With several, also the ``difference`` of ``elpd`` from the best, and its ``difference_se``.
        """
        ranked = sorted(self._fits.items(), key=lambda fit: -fit[1]["elpd"].sum())
        best, table = ranked[0][1]["elpd"].to_numpy(), {}
        for name, rows in ranked:
            elpd = rows["elpd"].to_numpy()
            table[name] = {"elpd": elpd.sum(), "se": _error_of_sum(elpd)}
            if len(ranked) > 1:
                table[name] |= {"difference": (elpd - best).sum(), "difference_se": _error_of_sum(elpd - best)}
            table[name] |= {"p_loo": rows["p_loo"].sum(), "pareto_k": rows["pareto_k"].max()}
        return pd.DataFrame.from_dict(table, orient="index")

    def document(self) -> Document:
        """Lay out the result.

        Returns
        -------
        Document
            The summary, how to read it, and the notes.
        """
        heading = f"Leave-one-out cross-validation on {self._data_description}. A higher elpd predicts better."
        if len(self._fits) > 1:
            heading += "\nA difference of under 4, or under twice its standard error, decides little."
        summary = self.summary()
        table = DataTable(summary, float_format="{:.2f}".format, exported=summary.rename_axis("fit"))
        return Document(Paragraph(heading), table, [Note(note, labelled=True, wrap="hyphens") for note in self.notes])


def _error_of_sum(terms: np.ndarray) -> float:
    return math.sqrt(len(terms) * terms.var())


def cross_validate(fits: Mapping[str, tuple[Problem, np.ndarray]]) -> CrossValidation:
    """Compare fits by name. Each is a problem, and its posterior as chains by draws by names."""
    (first_name, (first, _)), *_ = fits.items()
    if not first.likelihood.size:
        raise ModelError("There are no data to cross-validate. Give the Fitter an Observation.")
    for name, (problem, _) in fits.items():
        if not _are_same_data(problem.likelihood.series, first.likelihood.series):
            raise DataError(
                f"{first_name} and {name} were fitted to different data, so they cannot be compared. Give each the "
                "same series, with the same rows, in the same order."
            )
    tables, notes = {}, []
    for name, (problem, chains) in fits.items():
        chains = chains[:, :: max(1, chains[:, :, 0].size // _ENOUGH_DRAWS)]
        tables[name] = _pointwise(problem, chains)
        notes += _pareto_notes(name, tables[name], chains[:, :, 0].size)
    notes += _data_notes([problem.likelihood.series for problem, _ in fits.values()])
    return CrossValidation(tables, first.data_description, tuple(notes))


def _are_same_data(ours: Sequence[DataSeries], theirs: Sequence[DataSeries]) -> bool:
    return len(ours) == len(theirs) and all(
        np.array_equal(one.values, other.values) for one, other in zip(ours, theirs, strict=True)
    )


def _pointwise(problem: Problem, chains: np.ndarray) -> pd.DataFrame:
    if chains[:, :, 0].size < _MIN_DRAWS:
        raise ModelError(f"Cross-validation needs at least {_MIN_DRAWS} draws. Sample again, with more draws=.")
    series, tables = problem.likelihood.series, []
    for each, log_likelihoods in zip(series, problem.likelihood.pointwise(chains), strict=True):
        rows = [_leave_out(log_likelihoods[:, :, row]) for row in range(len(each.values))]
        tables.append(pd.DataFrame(rows, index=each.index, columns=["elpd", "pareto_k", "p_loo"], dtype=float))
    labels = [each.output.label for each in series]
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=labels, names=["quantity"])


@np.errstate(all="ignore")
def _leave_out(log_likelihood: np.ndarray) -> tuple[float, float, float]:
    """The elpd, Pareto k and p_loo of one row, from its log-likelihood as chains by draws."""
    from arviz_stats.base import array_stats

    if np.ptp(log_likelihood) < _CONSTANT:
        return log_likelihood.mean(), math.nan, 0.0
    likelihood = np.exp(log_likelihood - log_likelihood.max())
    efficiency = float(array_stats.ess(likelihood, method="mean", relative=True))
    try:
        return array_stats.loo(log_likelihood, r_eff=efficiency if efficiency > 0 else 1.0)
    except ValueError:  # the least likely draws are all alike, so the weights are bounded and need no smoothing
        elpd = log_likelihood.min() - np.log(np.mean(np.exp(log_likelihood.min() - log_likelihood)))
        return elpd, math.nan, log_likelihood.max() + np.log(likelihood.mean()) - elpd


def _pareto_notes(name: str, table: pd.DataFrame, draws: int) -> list[str]:
    limit = min(1 - 1 / math.log10(draws), _MAX_PARETO_K)
    poor = table.index[table["pareto_k"] > limit]
    if not len(poor):
        return []
    rows = [f"{format_time(row[1])} in {row[0]}" if isinstance(row, tuple) else format_time(row) for row in poor]
    return [
        f"The elpd of {name} is unreliable, and probably too high: Pareto k is above {limit:.2g} for {len(poor)} of "
        f"{len(table)} rows, at {listed(rows)}. Such a row sways the fit. Check it, use a noise with longer tails, or "
        "fit again with it blank (NaN) and use predictive().score(data)."
    ]


def _data_notes(fits: Sequence[Sequence[DataSeries]]) -> list[str]:
    notes = []
    for versions in zip(*fits, strict=True):
        label = versions[0].output.label
        if any(series.is_cumulative for series in versions):
            notes.append(
                f"Each row of {label} holds all those before it, so leaving one out tests little. Fit the new cases "
                "in each interval instead, with Incidence."
            )
        if len({series.noise._counts for series in versions}) > 1:
            notes.append(
                f"Some fits give {label} probabilities of whole numbers, and others densities. These can be compared "
                "only where the noise's sd is well above 1."
            )
    return notes
