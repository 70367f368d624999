"""The declaration of an exported model, kept in its SBML file so that it comes back as it was.

SBML has no place for a rate per head, a parameter's bounds or a stratification. A checksum of the whole file shows
whether anyone has edited it since, and then the annotation is out of date and is not used.
"""

import hashlib
import json
import re
from html import escape, unescape

from compartments.errors import CompartmentsError
from compartments.structure.model_record import model_record, system_from_record
from compartments.structure.system import System

_NAMESPACE = "urn:compartments:model:1"
_ANNOTATION = re.compile(rf'<declaration xmlns="{_NAMESPACE}" checksum="(\w*)">([^<]*)</declaration>')


def annotation(system: System) -> str:
    """The element for an SBML model's annotation, with no checksum yet. It is empty if the model has no record."""
    try:
        record = json.dumps(model_record(system), separators=(",", ":"))
    except CompartmentsError:
        return ""
    # libSBML would take an escaped & for the start of an entity.
    content = escape(record.replace("&", r"\u0026"), quote=False)
    return f'<declaration xmlns="{_NAMESPACE}" checksum="0">{content}</declaration>'


def with_checksum(text: str) -> str:
    """A whole SBML file, with the checksum in its annotation."""
    found = _ANNOTATION.search(text)
    return text if found is None else text[: found.start(1)] + _checksum(text, found) + text[found.end(1) :]


def annotated_system(text: str) -> System | None:
    """The model that was exported, if the file is still as it was written."""
    found = _ANNOTATION.search(text)
    if found is None or found[1] != _checksum(text, found):
        return None
    return system_from_record(json.loads(unescape(found[2])))


def _checksum(text: str, found: re.Match[str]) -> str:
    """It ignores the encoding and the white space, which an editor may change."""
    content = text[text.index("<sbml") : found.start(1)] + text[found.end(1) :]
    return hashlib.sha256("".join(content.split()).encode()).hexdigest()
