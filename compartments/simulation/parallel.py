"""Work on many rows in chunks: on all cores or on an executor, with progress, and stopping promptly."""

import os
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from compartments.display.progress import progress_bar
from compartments.errors import ModelError

# A job is given a flag, an array of one truth value. Once that is set, its result is not wanted and it should return.
Job = Callable[[np.ndarray], Any]
_CHUNK_SECONDS = 0.05
_REMOTE_CHUNKS = 64


def cores() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_chunks(
    total: int,
    job: Callable[[int, int], Job],
    store: Callable[[int, int, Any], None],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
    description: str = "Simulating",
    least: int = 8,
    most: int = 16_384,
) -> None:
    """Do rows 0 to `total`, in chunks of a multiple of `least` rows, and at most about `most`.

    `job(first, last)` gives the work for those rows, which must pickle if there is an executor.
    `store(first, last, result)` is called in this thread, in any order. Chunks differ from one call to the next,
    so a row's result must not depend on its chunk.
    """
    if executor is not None and hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(
            f"executor= takes a concurrent.futures.Executor, such as ProcessPoolExecutor(), not {executor!r}. "
            "Leave it out to use all of this computer's cores."
        )
    workers = cores()
    pool = executor or ThreadPoolExecutor(workers)
    window, size = (workers, least) if executor is None else (_REMOTE_CHUNKS, total // _REMOTE_CHUNKS)
    halt, first = np.zeros(1, dtype=bool), 0
    running: dict[Future[Any], tuple[int, int]] = {}
    try:
        with progress_bar(total, description, progress) as bar:
            while running or first < total:
                while first < total and len(running) < window:
                    last = min(first + max(min(size, most) // least, 1) * least, total)
                    running[pool.submit(_timed, job(first, last), halt)] = first, last
                    first = last
                # Windows delivers Ctrl-C only between waits.
                for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    begin, end = running.pop(future)
                    seconds, result = future.result()
                    store(begin, end, result)
                    bar.update(end - begin)
                    if executor is None:
                        growth = min(_CHUNK_SECONDS / max(seconds, 1e-6), 32)
                        size = min(int((end - begin) * growth), max(total // (2 * workers - 1), least))
    finally:
        halt[0] = True
        for future in running:
            future.cancel()
        if executor is None:
            pool.shutdown(wait=not running)


def _timed(job: Job, halt: np.ndarray) -> tuple[float, Any]:
    began = time.perf_counter()
    result = job(halt if halt.flags.writeable else halt.copy())  # an executor may hand over a read-only copy
    return time.perf_counter() - began, result
