"""A fit takes long, so a failure in one of its summaries or checks becomes a note, and the fit is kept."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

P = ParamSpec("P")


def failure_note(what: str, error: Exception) -> str:
    """The note that stands in for `what`."""
    return f"{what} failed, and is left out ({type(error).__name__}: {error}). The estimates are not affected."


def safeguarded(what: str) -> Callable[[Callable[P, list[str]]], Callable[P, list[str]]]:
    """Make a function that gives notes give one about its own failure, instead of raising."""

    def decorate(check: Callable[P, list[str]]) -> Callable[P, list[str]]:
        @wraps(check)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> list[str]:
            try:
                return check(*args, **kwargs)
            except Exception as error:
                return [failure_note(what, error)]

        return guarded

    return decorate
