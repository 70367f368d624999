"""A series of data, and how it arises from a model."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import cast

import numpy as np
import pandas as pd

from compartments.errors import DataError, ModelError
from compartments.fitting.noise import ByRow, Noise, Poisson, shown_by_row, stored_by_row
from compartments.fitting.observation_times import TimeOrDate, format_time
from compartments.fitting.observed_data import checked_data, require_possible
from compartments.fitting.problem import ObservationRecord, synthetic_data
from compartments.fitting.reporting_delays import GivenDelay, delay_distribution
from compartments.model import Model
from compartments.simulation.settings import require_memory_to_list
from compartments.structure.argument_types import Quantity, Seed
from compartments.structure.expressions import is_number


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """A series of data, and how it arises: the model's `quantity` after a `delay`, times `reporting`, with `noise`.

    Parameters
    ----------
    quantity : Quantity
        What was measured: a compartment, a formula, or a count such as ``Incidence("cases")``. An incidence covers
        the row's period, or the time since the row before.
    data : pandas.Series
        Indexed by numbers, dates or periods, with NaN where a value is missing. A mapping from times to values, or a
        table of one column, also serves. A sorted copy is kept.
    noise : Noise, default Poisson()
        How the data scatter about the model's value.
    reporting : float, Parameter, str, expression, schedule or pandas.Series, default 1
        The share of the quantity that is observed, at the time of the report. An incidence takes a schedule's mean
        over its row. A Series (or a mapping) is indexed as the data are, or by the seven weekdays, and its entries may
        be parameters. Like the noise and the delay, it may use parameters that the model does not have.
    delay : float, Parameter, str, expression or Distribution, default 0
        The time from an event to its report, in the model's time unit. A distribution's arguments may be parameters.
        Nothing is counted from before the start.

    Examples
    --------
    >>> from compartments import Observation
    >>> Observation("I", {1: 3, 2: 8, 3: 26}, reporting=0.5)
    Observation of I: 3 values from 1 to 3, noise Poisson(), reporting 0.5
    >>> from compartments import Gamma, Incidence
    >>> Observation(Incidence("cases"), {7: 3, 14: 8}, delay=Gamma(4, "4 / mean_delay")).delay
    Gamma(shape=4.0, rate=4/mean_delay)
    """

    quantity: Quantity
    data: pd.Series
    _: KW_ONLY
    noise: Noise = field(default_factory=Poisson)
    reporting: ByRow = 1
    delay: GivenDelay = 0

    def __post_init__(self) -> None:
        if isinstance(self.quantity, pd.Series | pd.DataFrame):
            raise ModelError('An Observation takes the quantity first and the data second: Observation("I", cases).')
        if not isinstance(self.noise, Noise):
            raise ModelError(
                f"The noise of {self.quantity} is {self.noise!r}. Give Poisson(), NegativeBinomial(dispersion), "
                "Binomial(trials), Gaussian() or LogGaussian(sd), with the brackets, or one of a subclass of Noise."
            )
        self.__dict__["reporting"] = stored_by_row(self.reporting)
        if is_number(self.reporting) and not 0 < cast(float, self.reporting) < math.inf:
            raise ModelError(
                f"The reporting fraction of {self.quantity} is {self.reporting}. Give a positive number, "
                "such as 0.2 for one case in five, or a Parameter to estimate."
            )
        data = self.__dict__["data"] = checked_data(self.data, f"The data for {self.quantity}")
        require_possible(data, self.noise, f"The data for {self.quantity}")
        self._record().formulas()  # which checks them

    @classmethod
    def synthetic(
        cls,
        model: Model,
        quantity: Quantity,
        times: Iterable[TimeOrDate],
        *,
        noise: Noise | None = None,
        reporting: ByRow = 1,
        delay: GivenDelay = 0,
        start: TimeOrDate | None = None,
        seed: Seed = None,
    ) -> "Observation":
        """Draw an observation from a model, to try a method where the truth is known.

        Results and plots call such data synthetic. Rows are independent, as in the likelihood: for totals that never
        fall, add up an Incidence.

        Parameters
        ----------
        model : Model
            The model to simulate, at its own values.
        quantity : Quantity
            What is measured.
        times : iterable of numbers, dates or periods
            The rows of the data.
        noise : Noise, default Poisson()
            How the data scatter. Its parameters take their declared values.
        reporting, delay
            As for an `Observation`. Their parameters take their declared values.
        start : number, date or str, optional
            When the model's initial values hold, as for `Fitter`.
        seed : int or numpy.random.Generator, optional
            Makes the data repeatable.

        Returns
        -------
        Observation
            With the same quantity, noise, reporting and delay, ready for a `Fitter`.

        Examples
        --------
        >>> from compartments import Observation, load
        >>> Observation.synthetic(load("sir"), "I", range(1, 31), seed=1)
        Observation of I: 30 synthetic values from 1 to 30, noise Poisson()
        """
        if isinstance(times, str) or not np.iterable(times):
            raise DataError(f"times must list the times of the data, such as range(1, 31), not {times!r}.")
        require_memory_to_list(times, "times")
        blank = pd.Series(np.nan, index=times if isinstance(times, pd.Index) else list(times))
        template = cls(quantity, blank, noise=Poisson() if noise is None else noise, reporting=reporting, delay=delay)
        data = synthetic_data(model, template._record(), start, seed)
        return cls(quantity, data, noise=template.noise, reporting=reporting, delay=delay)

    def _record(self) -> ObservationRecord:
        return ObservationRecord(self.quantity, self.data, self.noise, self.reporting, self.delay, repr(self))

    def __repr__(self) -> str:
        index = self.data.index
        span = f" from {format_time(index[0])} to {format_time(index[-1])}" if len(index) else ""
        settings = f"noise {self.noise}"
        if not (is_number(self.reporting) and self.reporting == 1):
            settings += f", reporting {shown_by_row(self.reporting)}"
        if not (is_number(self.delay) and self.delay == 0):
            settings += f", delay {delay_distribution(self.delay, f'The delay of {self.quantity}') or self.delay}"
        kind = "synthetic values" if self.data.attrs.get("synthetic") else "values"
        return f"Observation of {self.quantity}: {self.data.count()} {kind}{span}, {settings}"
