"""What happens where machine code cannot be made: one error for every cause, and one warning."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from compartments.errors import CompartmentsError, SimulationError, warn

_NO_MACHINE_CODE = "Machine code, which stochastic runs need and other runs are quicker with, could not be made"


class CompilationError(SimulationError):
    """numba is absent or switched off, or it or LLVM failed. A batch goes on by SciPy, and a stochastic run stops."""


@contextmanager
def compiling() -> Iterator[None]:
    """Turn whatever goes wrong in importing numba or in compiling into a CompilationError."""
    try:
        yield
    except (CompartmentsError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise CompilationError(
            f"{_NO_MACHINE_CODE} ({type(error).__name__}: {cause}). "
            "To repair that, run: pip install --force-reinstall numba llvmlite"
        ) from error


def require_numba() -> None:
    """Raise a CompilationError unless numba can be used."""
    with compiling():
        import numba

    if vars(numba.config)["DISABLE_JIT"]:
        raise CompilationError(f"{_NO_MACHINE_CODE}, since NUMBA_DISABLE_JIT is set. Unset it.")


@cache
def warn_of_fallback(reason: str) -> None:
    """Say, once for each reason, that runs go on without machine code."""
    warn(f"Runs are solved by SciPy, which gives the same results far more slowly. {reason}")
