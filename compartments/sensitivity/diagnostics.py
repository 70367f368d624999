"""Checks on a sensitivity analysis: its size, its failed runs, and outputs that have no indices."""

from collections.abc import Sequence

import numpy as np

from compartments.errors import AnalysisError, ModelError, listed, warn
from compartments.sensitivity.outputs import OutputColumn, Runs
from compartments.sensitivity.prcc import RankRegression, non_monotone

_MAX_VALUES = 400_000_000  # 3 GB of floats
_MAX_UNEXPLAINED = 0.5  # of the variance of an output's ranks, for PRCC to describe it


class Notes(list[str]):
    """The remarks that a result prints below its table."""

    def warn(self, message: str) -> None:
        """Keep `message` with the result, and say it now."""
        self.append(message)
        warn(message)


def check_size(runs: int, width: int) -> None:
    """Refuse a design whose inputs and outputs would not fit in a laptop's memory."""
    if runs * width > _MAX_VALUES:
        raise ModelError(
            f"This analysis needs {runs:,} runs with {width:,} values each, about {runs * width * 8 / 1e9:,.0f} GB. "
            "Use fewer samples, inputs or times."
        )


def usable_rows(runs: Runs, notes: Notes, method: str, *, group: int = 1, max_lost: float) -> np.ndarray:
    """A mask of the runs that can be analysed.

    A failed run takes the rest of its `group` with it. Losing more than the share `max_lost` is an error.
    """
    kept = np.repeat(runs.succeeded.reshape(-1, group).all(axis=1), group)
    if kept.all():
        return kept
    row = min(runs.failed)
    where = listed((f"{name} = {value:.4g}" for name, value in zip(runs.names, runs.inputs[row], strict=True)), 6)
    message = (
        f"{len(runs.failed):,} of {len(kept):,} runs failed. In the first, with {where}, "
        f"the reason was: {runs.failed[row].rstrip('.')}."
    )
    lost = 1 - kept.mean()
    if lost > max_lost:
        need = f"would lose {lost:.0%} of its runs" if max_lost else "needs every run"
        raise AnalysisError(
            f"{message} {method} {need}, so it has no answer. Narrow the ranges to where the model works."
        )
    along = f", with the rest of their groups ({(~kept).sum():,} runs in all)" if group > 1 else ""
    notes.warn(
        f"{message} They are left out{along}, so the indices hold only where the model works. .failed lists them."
    )
    return kept


def describe_columns(columns: Sequence[OutputColumn], chosen: np.ndarray, unit: str) -> str:
    """Some of the columns, in words: "R0 and I at 12 times from day 1 to 12"."""
    by_label: dict[str, list[OutputColumn]] = {}
    for position in np.flatnonzero(chosen).tolist():
        by_label.setdefault(columns[position].label, []).append(columns[position])
    return listed(
        group[0].describe(unit)
        if len(group) == 1
        else f"{label} at {len(group):,} times from {unit} {group[0].time:g} to {group[-1].time:g}"
        for label, group in by_label.items()
    )


def check_monotone(regression: RankRegression, runs: Runs, kept: np.ndarray, notes: Notes, unit: str) -> None:
    """Warn where PRCC misleads. `kept` marks the columns that were ranked."""
    columns = [column for column, keep in zip(runs.columns, kept, strict=True) if keep]
    reverses = non_monotone(regression)
    along = zip(runs.names, reverses, strict=True)
    found = [f"{describe_columns(columns, chosen, unit)} in {name}" for name, chosen in along if chosen.any()]
    # Where the direction of an effect depends on the other inputs, no turn shows along any one of them.
    unexplained = (np.mean(regression.residuals**2, axis=0) > _MAX_UNEXPLAINED) & ~reverses.any(axis=0)
    if unexplained.any():
        found.append(
            f"{describe_columns(columns, unexplained, unit)}, where steady trends explain under half of the variation"
        )
    if found:
        notes.warn(
            f"Not monotone: {'; '.join(found)}. Where an output both rises and falls, PRCC understates an "
            "input's effect. Look at .scatter(), and use .sobol() or narrower ranges."
        )


def usable_columns(
    columns: Sequence[OutputColumn], faults: Sequence[tuple[np.ndarray, str]], notes: Notes, unit: str
) -> np.ndarray:
    """The columns that have none of `faults`. Each fault is a mask and a sentence with {} for the columns."""
    kept = np.ones(len(columns), dtype=bool)
    messages = []
    for mask, sentence in faults:
        if (mask & kept).any():
            messages.append(sentence.replace("{}", describe_columns(columns, mask & kept, unit)))
        kept &= ~mask
    if not kept.any():
        raise AnalysisError(" ".join(messages))
    labels = {column.label for column, keep in zip(columns, kept, strict=True) if keep}
    # A time or two without indices, such as the start, is usual. A whole output without them is not.
    if len(labels) < len({column.label for column in columns}):
        notes.warn(" ".join(messages))
    else:
        notes.extend(messages)
    return kept
