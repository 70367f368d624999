"""The kernels as machine code, compiled once and kept on disk."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from compartments.simulation.native.kernel_cache import compile_once
from compartments.simulation.stochastic.stepping import advance
from compartments.simulation.stochastic.workspace import pointers

_LOCK = threading.Lock()
_COMPILED: list[Callable[..., Any]] = []


def compiled_advance(arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """`stepping.advance`, for arguments of these types, which never differ."""
    with _LOCK:
        if not _COMPILED:
            signature = tuple(map(numba.typeof, arguments))
            sources = Path(__file__).parent.glob("*.py")
            _COMPILED.append(compile_once(_entry, signature, "the stochastic solver", sources))
    return _COMPILED[0]


def _entry(s: Any, course: Any, chunk: Any, allowed: float) -> None:
    advance(pointers(s), pointers(course), pointers(chunk), allowed)  # type: ignore[call-arg]
