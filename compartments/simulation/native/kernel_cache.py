"""Compiling a numba function once, keeping it on disk, and telling the user why the first call waits."""

import hashlib
import threading
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from compartments.display.progress import status_stream

_LOCK = threading.Lock()


def compile_once(
    function: Callable[..., Any], signature: Any, what: str, sources: Iterable[Path], **more: Any
) -> Callable[..., Any]:
    """`function` as machine code that releases the GIL, made anew when one of `sources` changes.

    `what` names it in the note, and `more` goes to numba.
    """
    import numba
    from numba.core import event

    # numba's cache notices a change only in the function's own file, and is filed under the function's name.
    version = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(sources)))).hexdigest()[:8]
    function.__qualname__ = f"{function.__name__}_{version}"

    class Note(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said and status_stream() is not None:
                print(f"Compiling {what}. This takes a few seconds, {again}.", file=status_stream(), flush=True)
            self.said = True

        def on_end(self, _: Any) -> None:
            pass

    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **more}
    try:
        dispatcher, again = numba.njit(cache=True, **options)(function), "and happens only once"
    except RuntimeError:  # numba can write neither beside the package nor in the user's cache folder
        dispatcher = numba.njit(**options)(function)
        again = "each time Python starts, as no folder could keep it: set NUMBA_CACHE_DIR to one that can"
    with event.install_listener("numba:compile", Note()):
        try:
            dispatcher.compile(signature)
        except OSError:  # a full disk, or a cache that cannot be read
            if not dispatcher.signatures:
                dispatcher = numba.njit(**options)(function)
                dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


def integrator() -> Callable[..., int]:
    """`kernel.integrate`, compiled."""
    with _LOCK:
        return _integrator()


@cache
def _integrator() -> Callable[..., int]:
    from numba import types

    from compartments.simulation.solvers.tsit5 import integrate

    folder = Path(__file__).parent
    sources = [*folder.glob("*.py"), *folder.parent.glob("solvers/*.py"), folder.parent / "settings.py"]
    numbers, wholes, truths = types.float64[::1], types.int64[::1], types.boolean[::1]
    rows, blocks = types.Array(types.float64, 2, "C", readonly=True), types.float64[:, :, ::1]
    arguments = (wholes, numbers, numbers, numbers, numbers, wholes, rows, rows, blocks, blocks)
    return compile_once(integrate, (*arguments, truths, truths, numbers), "the solver", sources, _nrt=False)
