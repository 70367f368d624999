"""Progress bars for long work."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(total: int, description: str, progress: bool | None, unit: str = "runs") -> tqdm:
    """A tqdm bar, to be used in a `with` block.

    True always shows it and False never does. None shows it to a person, at a terminal or in a notebook,
    once the work has taken a second.
    """
    from tqdm import tqdm

    watched = _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(
        total=total,
        desc=description,
        unit=f" {unit}",
        disable=not shown,
        delay=0 if progress else 1,
        leave=False,
        file=status_stream(),
    )


def status_stream() -> TextIO | None:
    """Where to say what is going on. A notebook paints standard error red, which reads as a fault."""
    return sys.stdout if _in_notebook() else sys.stderr


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")
