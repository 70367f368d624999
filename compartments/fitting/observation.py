"""A series of data, and how it arises from a model."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from compartments.errors import DataError, ModelError
from compartments.fitting.noise import Noise, Poisson
from compartments.structure.expressions import is_number
from compartments.structure.symbols import as_expression

if TYPE_CHECKING:
    from compartments.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """`data` are `reporting` times the model's `quantity`, scattered by `noise`.

    `data` is a Series indexed by numbers, dates or periods, with NaN where a value is missing.
    `reporting` is a number, a parameter or an expression in parameters.
    """

    quantity: Any
    data: pd.Series
    _: KW_ONLY
    noise: Noise = field(default_factory=Poisson)
    reporting: Any = 1

    def __post_init__(self) -> None:
        if isinstance(self.quantity, pd.Series | pd.DataFrame):
            raise ModelError('An Observation takes the quantity first and the data second: Observation("I", cases).')
        if not isinstance(self.noise, Noise):
            raise ModelError(
                f"The noise of {self.quantity} is {self.noise!r}. Give Poisson(), NegativeBinomial(dispersion), "
                "Gaussian() or LogGaussian(sd), with the brackets."
            )
        if not is_number(self.reporting):
            as_expression(self.reporting, f"The reporting fraction of {self.quantity}")
        elif not 0 < self.reporting < math.inf:
            raise ModelError(
                f"The reporting fraction of {self.quantity} is {self.reporting}. Give a positive number, "
                "such as 0.2 for one case in five, or a Parameter to estimate."
            )
        data = self.__dict__["data"] = _checked(self.data, f"The data for {self.quantity}")
        for when, value in data.dropna().items():
            if objection := self.noise._objection(value):
                raise DataError(
                    f"The data for {self.quantity} hold {value:.10g} at {shown(when)}, but with "
                    f"{type(self.noise).__name__} noise {objection}."
                )

    @classmethod
    def synthetic(
        cls,
        model: Model,
        quantity: Any,
        times: Any,
        *,
        noise: Noise | None = None,
        reporting: Any = 1,
        start: Any = None,
        seed: Any = None,
    ) -> Observation:
        """An observation whose data are drawn from `model` at `times`. Results and plots call them synthetic.

        `times` are numbers, dates or periods. Parameters of the noise and of reporting take their declared
        values. Rows are independent, as in the likelihood: for totals that never fall, add up an Incidence.
        """
        from compartments.fitting.synthetic import draw

        if isinstance(times, str) or not np.iterable(times):
            raise DataError(f"times must list the times of the data, such as range(1, 31), not {times!r}.")
        blank = pd.Series(np.nan, index=times if isinstance(times, pd.Index) else list(times))
        template = cls(quantity, blank, noise=Poisson() if noise is None else noise, reporting=reporting)
        return cls(quantity, draw(model, template, start, seed), noise=template.noise, reporting=reporting)

    @property
    def _is_synthetic(self) -> bool:
        return bool(self.data.attrs.get("synthetic"))

    def __repr__(self) -> str:
        index = self.data.index
        span = f" from {shown(index[0])} to {shown(index[-1])}" if len(index) else ""
        reporting = "" if self.reporting == 1 else f", reporting {self.reporting}"
        kind = "synthetic values" if self._is_synthetic else "values"
        return f"Observation of {self.quantity}: {self.data.count()} {kind}{span}, noise {self.noise}{reporting}"


def shown(when: Any) -> str:
    """A time, date or period, as a message gives it."""
    if isinstance(when, pd.Timestamp):
        return str(when).removesuffix(" 00:00:00")
    return f"{when:.10g}" if is_number(when) else str(when)


def _checked(given: Any, what: str) -> pd.Series:
    """A sorted copy of floats."""
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if not isinstance(given, pd.Series):
        mend = "Use pandas.Series(values, index=times)."
        if isinstance(given, pd.DataFrame):
            mend = "Pick one column, or read the file with read_cases."
        elif isinstance(given, str | PathLike):
            mend = f"If it names a file, give read_cases({str(given)!r})."
        raise DataError(f"{what} must be a Series indexed by time, not a {type(given).__name__}. {mend}")
    try:
        values = pd.to_numeric(given).to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} are not all numbers ({error}). Read the file with read_cases.") from None
    if given.dtype.kind in "mM":
        raise DataError(f"{what} are dates. Put the dates in the index, and the counts in the values.")
    data = pd.Series(values, index=_times(given.index, what), name=given.name).sort_index()
    data.attrs = dict(given.attrs)
    if data.index.has_duplicates:
        raise DataError(
            f"{what} have more than one row at {shown(data.index[data.index.duplicated()][0])}. Keep one, add them "
            "with data.groupby(level=0).sum(), or make an Observation of each series."
        )
    if np.isinf(data).any():
        raise DataError(f"{what} are infinite at {shown(data.index[np.isinf(data)][0])}. Make that value NaN.")
    return data


def _times(index: pd.Index, what: str) -> pd.Index:
    if index.dtype == object or pd.api.types.is_string_dtype(index):
        if len(index) and all(isinstance(entry, datetime.date) for entry in index):
            index = pd.DatetimeIndex(index)
        elif len(index) and all(isinstance(entry, str) for entry in index):
            # Only year-month-day has one reading.
            if index.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
                index = pd.to_datetime(index, format="%Y-%m-%d", errors="coerce")
        else:
            index = pd.Index(list(index), dtype=None if len(index) else float, name=index.name)
    numeric = index.dtype.kind in "iuf"
    if not numeric and not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        raise DataError(
            f"{what} must be indexed by numbers, dates or periods, not by {index[0]!r}. "
            "Read the file with read_cases, or convert the index with pandas.to_datetime."
        )
    if index.hasnans or (numeric and np.isinf(index).any()):
        raise DataError(f"{what} have a row without a valid time. Give it one, or remove the row.")
    return index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index
