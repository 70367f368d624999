"""Equations in a file."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from compartments.errors import DataError, ModelError
from compartments.io.cases.delimited import decode
from compartments.io.notation.reading import MOST_CHARACTERS, from_equations
from compartments.model import Model
from compartments.structure.argument_types import Setting

_MOST_BYTES = 4 * MOST_CHARACTERS  # in UTF-32
_GREEK_CODE_PAGE = "cp1253"


def read_equations(path: Path, values: Mapping[str, Setting] | None, infected: Iterable[str] | str | None) -> Model:
    """The model of a text file, which is named after the file."""
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{path} cannot be opened: {error.strerror}. Close it in any other program.") from None
    if len(data) > _MOST_BYTES:
        raise ModelError(f"{path} is over 1 MB long. Give only the model's equations and values.")
    try:
        return from_equations(_text_of(data), values=values, infected=infected, name=path.stem.strip() or "model")
    except ModelError as error:
        raise type(error)(f"{path}: {error}") from None


def _text_of(data: bytes) -> str:
    if data.startswith((b"{\\rtf", b"%PDF", b"PK\x03\x04")):
        raise ModelError("This is not plain text. Copy the equations into a text editor, and save them as UTF-8.")
    try:
        text, is_guessed = decode(data, None, [])
    except DataError:
        raise ModelError("This is not a text file. Save the equations as UTF-8 text.") from None
    # Greek letters that are read in the Western code page come out as accented ones.
    if is_guessed and re.search(r"(?m)^[^#%\n]*=[^#%\n]*[-+*( ][à-öø-ù][-+*)A-Z_ ]", text):
        return data.decode(_GREEK_CODE_PAGE, "replace")
    return text
