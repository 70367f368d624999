"""Work on many rows in chunks: on all cores or on an executor, with progress, and stopping promptly."""

import os
import pickle
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from functools import cached_property, lru_cache, partial
from typing import Generic, TypeVar

import numpy as np

from compartments.display.progress import progress_bar
from compartments.errors import ModelError

Result = TypeVar("Result")
# A job is given some rows and a flag, an array of one truth value. Once that is set, it should return at once.
Job = Callable[[np.ndarray, np.ndarray], Result]
_CHUNK_SECONDS = 0.05  # what a chunk on this computer should take
_MAX_GROWTH = 32  # from one chunk's size to the next
_REMOTE_CHUNKS = 64


def cores() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_chunks(
    job: Job[Result],
    rows: np.ndarray,
    store: Callable[[int, int, Result], None],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    least: int = 8,
    most: int = 16_384,
) -> None:
    """Do `job` on all the rows, in chunks of a multiple of `least` rows, and at most about `most`.

    The job must pickle if there is an executor. `store(first, last, result)` is called in this thread, in any order.
    Chunks differ from one call to the next, so a row's result must not depend on its chunk.
    """
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(
            f"executor= takes a concurrent.futures.Executor, such as ProcessPoolExecutor(), not {executor!r}. "
            "Leave it out to use all of this computer's cores."
        )
    workers, total, shipped = cores(), len(rows), _Shipped(job)
    pool = executor or ThreadPoolExecutor(workers)
    window, size = (workers, least) if executor is None else (_REMOTE_CHUNKS, total // _REMOTE_CHUNKS)
    halt, first = np.zeros(1, dtype=bool), 0
    running: dict[Future[tuple[float, Result]], tuple[int, int]] = {}
    try:
        with progress_bar(total, "Simulating", progress) as bar:
            while running or first < total:
                while first < total and len(running) < window:
                    last = min(first + max(min(size, most) // least, 1) * least, total)
                    running[pool.submit(_timed, shipped, rows[first:last], halt)] = first, last
                    first = last
                # Windows delivers Ctrl-C only between waits.
                for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    begin, end = running.pop(future)
                    seconds, result = future.result()
                    store(begin, end, result)
                    bar.update(end - begin)
                    if executor is None:
                        growth = min(_CHUNK_SECONDS / max(seconds, 1e-6), _MAX_GROWTH)
                        size = min(int((end - begin) * growth), max(total // (2 * workers - 1), least))
    finally:
        halt[0] = True
        for future in running:
            future.cancel()
        if executor is None:
            pool.shutdown(wait=not running)


class _Shipped(Generic[Result]):
    """A job that is pickled once, and that a worker unpickles and compiles once, however many chunks it is sent."""

    def __init__(self, job: Job[Result]) -> None:
        self.job = job

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps(self.job)

    def __reduce__(self) -> tuple[object, ...]:
        return partial, (_run_pickled, self._pickled)

    def __call__(self, rows: np.ndarray, halt: np.ndarray) -> Result:
        return self.job(rows, halt)


_unpickle = lru_cache(maxsize=2)(pickle.loads)


def _run_pickled(job: bytes, rows: np.ndarray, halt: np.ndarray) -> object:
    return _unpickle(job)(rows, halt)


def _timed(job: Job[Result], rows: np.ndarray, halt: np.ndarray) -> tuple[float, Result]:
    began = time.perf_counter()
    result = job(rows, halt if halt.flags.writeable else halt.copy())  # an executor may hand over a read-only copy
    return time.perf_counter() - began, result
