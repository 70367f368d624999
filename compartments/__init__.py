"""Declare a compartmental epidemic model once; derive, draw, simulate, fit and analyse it.

The public names are listed in __init__.pyi. Each is imported when it is first used, so that a program pays only for
the libraries that it needs.
"""

import ast
import importlib
import pkgutil

__version__ = "0.1.0"

_HOME = {
    alias.name: statement.module
    for statement in ast.parse(pkgutil.get_data(__name__, "__init__.pyi")).body
    if isinstance(statement, ast.ImportFrom)
    for alias in statement.names
}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> object:
    if name not in _HOME:
        raise AttributeError(f"module 'compartments' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(_HOME[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
