"""Checks on the times, the tolerance and the memory that a run is asked for."""

import math
import os
import sys

import numpy as np

from compartments.errors import ModelError, SimulationError
from compartments.structure.argument_types import Times
from compartments.structure.expressions import is_number

_NUMBERS_PER_LISTED_ENTRY = 8  # a Python integer, its place in a list, and the arrays made from that


def output_times(times: Times, start: float = 0) -> np.ndarray:
    """The times at which a run is reported. An end time means each whole time unit from the start until then."""
    if not is_number(start) or not math.isfinite(start):
        raise ModelError(f"start must be a number in the model's time unit, not {start!r}.")
    wanted = "times must be an end time, such as 365, or a list of times in the model's time unit"
    require_memory_to_list(times, "times")
    try:
        given = np.asarray(times if is_number(times) or hasattr(times, "__array__") else list(times))  # type: ignore[arg-type]
        if given.dtype.kind not in "iufO":
            raise TypeError
        grid = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{wanted}, not {_abbreviated(times)}. For dates, count the time since the start.") from None
    if grid.ndim > 1 or grid.size == 0 or not np.isfinite(grid).all():
        raise ModelError(f"{wanted}, all finite, not {_abbreviated(times)}.")
    if grid.ndim == 0:
        return _unit_grid(float(grid), float(start))
    if (back := np.flatnonzero(np.diff(grid) <= 0)).size:
        first, second = grid[back[0] : back[0] + 2]
        raise ModelError(f"times must increase, but {second:g} comes after {first:g}. Sort them and drop repeats.")
    if grid[0] < start:
        raise ModelError(
            f"The first time, {grid[0]:g}, is before the start, {float(start):g}, when the initial values hold. "
            f"Give start={grid[0]:g}, or later times."
        )
    return grid


def _unit_grid(end: float, start: float) -> np.ndarray:
    if end <= start:
        raise ModelError(f"The end time, {end:g}, is not after the start, {start:g}. Give a later end or start=.")
    if end - start <= 1:
        return np.linspace(start, end, 101)
    require_memory(3 * (end - start), f"A time for each unit until {end:g}", "Give a list of the times that you need.")
    return np.append(start + np.arange(math.ceil(end - start - 1e-9)), end)


def _abbreviated(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def checked_rtol(rtol: float | None, default: float) -> float:
    """The relative tolerance of each step."""
    if rtol is None:
        return default
    if not is_number(rtol) or not 1e-13 <= rtol <= 1e-2:
        raise ModelError(f"rtol must be a number from 1e-13 to 0.01, not {rtol!r}. Leave it out for {default:g}.")
    return float(rtol)


def require_memory(numbers: float, what: str, fix: str) -> None:
    """Refuse at once a result of this many numbers if it would not fit."""
    size = 8 * numbers
    if size > 1e8 and size > 0.8 * (memory := _physical_memory()):
        raise SimulationError(
            f"{what} would take {size / 1e9:,.1f} GB, and this computer has {memory / 1e9:,.1f} GB of memory. {fix}"
        )


def require_memory_to_list(entries: object, what: str) -> None:
    """Refuse a range, which takes no memory itself, if its entries would not fit."""
    if isinstance(entries, range):
        count = (entries.stop - entries.start) // entries.step
        require_memory(_NUMBERS_PER_LISTED_ENTRY * count, f"A list of {count:,} {what}", f"Give fewer {what}.")


def require_memory_for_runs(runs: int, times: int, numbers_per_run: int) -> None:
    """Refuse at once an ensemble that would not fit."""
    require_memory(
        runs * numbers_per_run,
        f"The result of {runs:,} runs at {times:,} times",
        "Ask for fewer runs or times, or keep only what you need with outputs=.",
    )


def _physical_memory() -> float:
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its length, and then the physical memory
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return float(status[1])
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    try:  # a container's limit, as on a hosted notebook
        with open("/sys/fs/cgroup/memory.max", encoding="utf-8") as limit:  # noqa: PTH123
            return min(memory, float(limit.read()))
    except (OSError, ValueError):
        return memory
