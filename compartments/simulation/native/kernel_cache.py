"""Compiling a numba function once, keeping it on disk, and telling the user why the first call waits."""

import ast
import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from compartments.display.progress import status_stream
from compartments.simulation.native.availability import CompilationError, compiling, require_numba

Kernel = Callable[..., Any]
_LOCK = threading.Lock()
_COMPILED: dict[Kernel, Kernel] = {}
_FAILED: dict[Kernel, str] = {}  # with the reason, since trying again would take as long


def compile_once(function: Kernel, signature: tuple[object, ...], what: str, **numba_options: bool) -> Kernel:
    """`function` as machine code that releases the GIL. `what` names it in the note to the user."""
    with _LOCK:
        if function in _FAILED:
            raise CompilationError(_FAILED[function])
        if function not in _COMPILED:
            require_numba()
            try:
                with compiling():
                    _COMPILED[function] = _compile(function, signature, what, numba_options)
            except CompilationError as error:
                _FAILED[function] = str(error)
                raise
        return _COMPILED[function]


def imported_sources(module_name: str) -> dict[str, bytes]:
    """The source of a loaded module, and of every module of its package that it imports, directly or not."""
    package = module_name.partition(".")[0]
    sources: dict[str, bytes] = {}
    waiting = [module_name]
    while waiting:
        name = waiting.pop()
        path = getattr(sys.modules.get(name), "__file__", None)
        if name in sources or path is None or name.partition(".")[0] != package:
            continue
        sources[name] = Path(path).read_bytes()
        for statement in ast.parse(sources[name]).body:
            if isinstance(statement, ast.Import):
                waiting += [alias.name for alias in statement.names]
            elif isinstance(statement, ast.ImportFrom) and statement.module:  # each name may itself be a module
                waiting += [statement.module, *(f"{statement.module}.{alias.name}" for alias in statement.names)]
    return sources


def _compile(function: Kernel, signature: tuple[object, ...], what: str, numba_options: dict[str, bool]) -> Kernel:
    import numba
    from numba.core import event

    # numba's cache notices a change only in the function's own file, and is filed under the function's name.
    sources = imported_sources(function.__module__)
    version = hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:8]
    function.__qualname__ = f"{function.__name__}_{version}"

    class Note(event.Listener):
        said = False

        def on_start(self, _: event.Event) -> None:
            if not self.said and status_stream() is not None:
                print(f"Compiling {what}. This takes a few seconds, {again}.", file=status_stream(), flush=True)
            self.said = True

        def on_end(self, _: event.Event) -> None:
            pass

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **numba_options}
    try:
        dispatcher, again = numba.njit(cache=True, **options)(function), "and happens only once"
    except RuntimeError:  # numba can write neither beside the package nor in the user's cache folder
        dispatcher = numba.njit(**options)(function)
        again = "each time Python starts, as no folder could keep it: set NUMBA_CACHE_DIR to one that can"
    with event.install_listener("numba:compile", Note()):
        try:
            try:
                dispatcher.compile(signature)
            except Exception:  # unpickling a damaged cache can raise nearly anything
                if not dispatcher.signatures:
                    dispatcher.recompile()  # which empties the cache
                    dispatcher.compile(signature)
        except OSError:  # a full disk, or a cache that cannot be read
            if not dispatcher.signatures:
                dispatcher = numba.njit(**options)(function)
                dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher
