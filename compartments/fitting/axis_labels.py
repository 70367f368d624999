"""What an observed series is called on a plot's axis: words that a reader who has not seen the code understands."""

import re

import numpy as np
import pandas as pd

from compartments.display.plots.style import plain, symbol_label
from compartments.fitting.noise import Binomial
from compartments.fitting.observation_times import DataSeries
from compartments.fitting.reporting import Reporting
from compartments.structure.quantities import Count, Extreme, Level, Output, Reproduction
from compartments.structure.system import System

_LONGEST_DESCRIPTION = 36  # characters, beyond which it would not fit beside a panel
_PERIODS_BY_DAYS = {"day": (1, 1), "week": (7, 7), "month": (28, 31), "quarter": (90, 92), "year": (365, 366)}


def axis_label(series: DataSeries, reporting: Reporting, system: System) -> str:
    """Such as "Reported cases per week" or "Infectious, $I$"."""
    if isinstance(series.noise, Binomial):
        return f"Share positive, {symbol_label(series.output.label)}"
    words = _in_words(series.output, system)
    reported = reporting.delay is not None or reporting.share.at(series).constant != 1
    if series.is_incidence:
        words = f"{'reported' if reported else 'new'} {words} per {_interval(series, system.time_unit)}"
    elif reported:
        words += " (as reported)"
    is_formula = isinstance(series.output, Level) and words.startswith(symbol_label(series.output.label))
    return words if is_formula else words[0].upper() + words[1:]


def _in_words(output: Output, system: System) -> str:
    if isinstance(output, Reproduction):
        return "effective reproduction number"
    if isinstance(output, Extreme):
        return f"{'time of the peak in' if output.gives_time else 'peak'} {_in_words(output.of, system)}"
    if isinstance(output, Count):
        flows = plain(output.label.partition("(")[2].removesuffix(")").replace("_", " "))
        return f"cumulative {flows}" if output.cumulative else flows
    description = getattr(system.structure.symbols.get(output.label), "description", "")
    description = re.sub(r"\s*\(.*\)$", "", description)  # an aside, such as where its value comes from
    is_usable = 0 < len(description) <= _LONGEST_DESCRIPTION
    return f"{plain(description)}, {symbol_label(output.label)}" if is_usable else symbol_label(output.label)


def _interval(series: DataSeries, time_unit: str) -> str:
    """What each row of an incidence covers, such as "week" or "3 days". The first may differ, and so may a few more."""
    index, lengths = series.index, (series.ends - series.begins)[series.ends > series.begins]
    days = lengths if time_unit.removesuffix("s") == "day" else np.empty(0)
    if isinstance(index, pd.PeriodIndex):
        days = ((index + 1).start_time - index.start_time).days.to_numpy()
    elif isinstance(index, pd.DatetimeIndex):
        days = (index[1:] - index[:-1]).days.to_numpy()
    for period, (least, most) in _PERIODS_BY_DAYS.items():
        if _nearly_all((least <= days) & (days <= most)):
            return period
    if not len(lengths) or not _nearly_all(np.isclose(lengths, lengths[-1])):
        return "interval"
    unit = plain(time_unit.removesuffix("s"))
    return unit if np.isclose(lengths[-1], 1) else f"{lengths[-1]:.3g} {unit}s"


def _nearly_all(holds: np.ndarray) -> bool:
    return bool(holds.any() and np.count_nonzero(~holds[1:]) <= 0.05 * len(holds))
