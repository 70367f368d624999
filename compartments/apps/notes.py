"""Warnings as notes, for where a result is shown with them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from compartments.errors import CompartmentsWarning


@contextmanager
def warnings_as_notes() -> Iterator[list[str]]:
    """Collect this package's warnings, each once, in place of showing them. Others are shown as usual."""
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", CompartmentsWarning)
        usual = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, CompartmentsWarning):
                usual(message, category, *place, **more)
            elif str(message) not in notes:
                notes.append(str(message))

        warnings.showwarning = keep
        yield notes
