"""What stands between a model's quantity and the expected data: a delay, a reporting fraction, a survey's size."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartments.errors import ModelError
from compartments.fitting.noise import Binomial, ByRow
from compartments.fitting.observation_parameters import ObservationParameter
from compartments.fitting.observation_times import DataSeries
from compartments.fitting.reporting_delays import Delay, GivenDelay, Lattice, make_delay
from compartments.fitting.row_values import OverTime, RowSetting, RowValues, row_setting
from compartments.structure.quantities import Count, Level


@dataclass(frozen=True, eq=False)
class Reporting:
    """The expected data are the quantity after `delay`, times `share`, and for a survey times `trials`."""

    share: RowSetting
    trials: RowSetting | None
    delay: Delay | None

    def factors(self, series: DataSeries) -> RowValues:
        """What multiplies each row."""
        share = self.share.at(series)
        if self.trials is None:
            return share
        return share.scaled(np.broadcast_to(self.trials.at(series).known, len(series.ends)))


def make_reporting(
    share: ByRow,
    delay: GivenDelay,
    scale: RowSetting | None,
    series: DataSeries,
    start: float,
    resolve: Callable[..., ObservationParameter],
) -> Reporting:
    """From what a user gave. `scale` is that of the series' noise."""
    label = series.output.label
    setting = row_setting(share, f"The reporting fraction of {label}", series, resolve)
    if series.is_cumulative and isinstance(setting, OverTime):
        raise ModelError(
            f"{setting.what} changes with time, which would also change the part of the total that was reported "
            "earlier. Fit the new cases in each interval instead, with Incidence."
        )
    delayed = make_delay(delay, f"The delay of {label}", Lattice.for_series(series, start), resolve)
    if delayed is not None and not isinstance(series.output, Level | Count):
        raise ModelError(f"{label} cannot have a delay. Only a count, a compartment or a formula in them can.")
    return Reporting(setting, scale if isinstance(series.noise, Binomial) else None, delayed)
