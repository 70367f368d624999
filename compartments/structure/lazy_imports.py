"""Heavy libraries, imported when one of their names is first read.

A signature may then say `pd.DataFrame` or `mpl.axes.Axes`, in quotes or under `from __future__ import annotations`,
and `typing.get_type_hints` resolves it, while a program that never makes a table or a plot does not wait for them.
"""

import importlib
from typing import TYPE_CHECKING

__all__ = ["futures", "ipywidgets", "mpl", "np", "pd"]


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        if attribute.startswith("_"):  # inspect, doctest and pickle probe for these
            raise AttributeError(attribute)
        module = importlib.import_module(self._name)
        if hasattr(module, attribute):
            return getattr(module, attribute)
        return importlib.import_module(f"{self._name}.{attribute}")


if TYPE_CHECKING:
    from concurrent import futures

    import ipywidgets
    import matplotlib as mpl
    import matplotlib.axes
    import matplotlib.figure  # noqa: F401
    import numpy as np
    import pandas as pd
else:
    ipywidgets = _LazyModule("ipywidgets")
    futures, mpl, np, pd = map(_LazyModule, ("concurrent.futures", "matplotlib", "numpy", "pandas"))
