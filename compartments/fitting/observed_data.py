"""A user's Series, checked and matched to the rows of a fit."""

import datetime
from collections.abc import Mapping
from os import PathLike

import numpy as np
import pandas as pd

from compartments.errors import DataError
from compartments.fitting.noise import Binomial, Noise
from compartments.fitting.observation_times import format_time

TIME_DECIMALS = 9  # times that agree to this many are the same


def checked_data(given: object, what: str) -> pd.Series:
    """A sorted copy of floats."""
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if not isinstance(given, pd.Series):
        fix = "Use pandas.Series(values, index=times)."
        if isinstance(given, pd.DataFrame):
            fix = "Pick one column, or read the file with read_cases."
        elif isinstance(given, str | PathLike):
            fix = f"If it names a file, give read_cases({str(given)!r})."
        raise DataError(f"{what} must be a Series indexed by time, not a {type(given).__name__}. {fix}")
    try:
        values = pd.to_numeric(given).to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} are not all numbers ({error}). Read the file with read_cases.") from None
    if given.dtype.kind in "mM":
        raise DataError(f"{what} are dates. Put the dates in the index, and the counts in the values.")
    data = pd.Series(values, index=checked_index(given.index, what), name=given.name).sort_index()
    data.attrs = dict(given.attrs)
    if data.index.has_duplicates:
        raise DataError(
            f"{what} have more than one row at {format_time(data.index[data.index.duplicated()][0])}. Keep one, "
            "add them with data.groupby(level=0).sum(), or make an Observation of each series."
        )
    if np.isinf(data).any():
        raise DataError(f"{what} are infinite at {format_time(data.index[np.isinf(data)][0])}. Make that value NaN.")
    return data


def checked_index(index: pd.Index, what: str) -> pd.Index:
    """The index as numbers, or as dates or periods without a time zone."""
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


def require_possible(data: pd.Series, noise: Noise, what: str) -> None:
    """Refuse a value that the noise cannot give."""
    for when, value in data.dropna().items():
        if reason := noise._why_impossible(value):
            raise DataError(
                f"{what} hold {value:.10g} at {format_time(when)}, but with {type(noise).__name__} noise {reason}."
            )


def require_within_trials(index: pd.Index, values: np.ndarray, noise: Noise, trials: np.ndarray, what: str) -> None:
    """Refuse a survey with more positives than trials."""
    if isinstance(noise, Binomial) and (over := values > trials).any():
        raise DataError(
            f"{what} hold {values[over][0]:g} positives at {format_time(index[over][0])}, out of {trials[over][0]:g} "
            "trials. The data are the positives, and Binomial(trials) takes the number tested."
        )


def positions_in(index: pd.Index, rows: pd.Index, what: str) -> np.ndarray:
    """Where each of `rows` is in a user's `index`, or -1. A date stands for the period that holds it."""
    if isinstance(rows, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        index = index.to_period(rows.freq)
    if _kind_of(index) != _kind_of(rows):
        raise DataError(f"{what} must be indexed by {_kind_of(rows)}, as the fitted data are, not {_kind_of(index)}.")
    if index.dtype.kind in "iuf":
        index, rows = (pd.Index(times.to_numpy(dtype=float).round(TIME_DECIMALS)) for times in (index, rows))
    if index.has_duplicates:
        raise DataError(f"{what} must have one row at {format_time(index[index.duplicated()][0])}, not several.")
    return index.get_indexer(rows)


def _kind_of(index: pd.Index) -> str:
    if isinstance(index, pd.PeriodIndex):
        return f"periods ({index.freqstr})"
    return "dates" if isinstance(index, pd.DatetimeIndex) else "numbers"
