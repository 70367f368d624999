"""The package's errors and its one warning. Each message names the object, the cause and the fix."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType


class CompartmentsError(Exception):
    """The base of every error that this package raises. Its message names the object, the cause and the fix.

    Examples
    --------
    >>> from compartments import CompartmentsError, load
    >>> try:
    ...     load("sir").with_values(betta=0.5)
    ... except CompartmentsError as error:
    ...     print(error)
    The model has no parameter or compartment called 'betta'. Did you mean 'beta'?
    """


class ModelError(CompartmentsError, ValueError):
    """A declaration, a value or an argument is not valid."""


class UnknownNameError(ModelError, KeyError):
    """A name that the model or the result does not have."""

    __str__ = Exception.__str__  # KeyError would wrap the message in quotes


class AnalysisError(CompartmentsError):
    """An analysis has no answer, or no single answer, for this model."""


class SimulationError(CompartmentsError):
    """The equations could not be integrated."""


class DataError(CompartmentsError, ValueError):
    """A file or a series of observations cannot be used as it is."""


class MissingExtraError(CompartmentsError, ImportError):
    """An optional library is not installed."""


class CompartmentsWarning(UserWarning):
    """The result stands, but may not mean what was intended.

    To stop at each one, call `warnings.simplefilter("error", CompartmentsWarning)`.
    """


def warn(message: str) -> None:
    """Issue a CompartmentsWarning that points at the user's line, not at ours."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CompartmentsWarning, stacklevel=level)


def listed(names: Iterable[object], limit: int = 12) -> str:
    """Join names for a sentence: "a, b and c", cut short past `limit`."""
    words = [str(name) for name in names]
    if len(words) > limit:
        words = [*words[:limit], f"{len(words) - limit} more"]
    return "".join(words) if len(words) < 2 else f"{', '.join(words[:-1])} and {words[-1]}"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of `known` to a misspelt name, or else lists them."""
    choices = [str(choice) for choice in known]
    text = str(name)
    close = [choice for choice in choices if choice.casefold() == text.casefold()]
    close = close or difflib.get_close_matches(text, choices, n=3)
    if close:
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"Choose from {listed(choices, 30)}." if choices else "There are none to choose from."


def not_a_model(taker: str, given: object) -> ModelError:
    """The error for a first argument that is no Model, which is most often a fit or a file's name."""
    if isinstance(given, str | Path):
        found = f"{str(given)!r}. For a shipped model or a file, use load(name)"
    else:
        found = f"a {type(given).__name__}"
        if hasattr(given, "predictive"):
            found += ". For the fitted model, give its .model"
    return ModelError(f'{taker} takes a Model first, such as load("sir"), not {found}.')


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the library {module}, which could not be imported ({error}). "
            f'In the folder that you installed compartments from, run: pip install ".[{extra}]"'
        ) from None
