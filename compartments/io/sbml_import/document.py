"""Opening an SBML file, and refusing by name what lies outside ordinary differential equations."""

import codecs
import re
from html import unescape
from pathlib import Path
from typing import Any, TypeAlias
from xml.parsers import expat

from compartments.errors import ModelError, require

Element: TypeAlias = Any  # an object of libSBML, which is optional and has no type hints

_MAX_BYTES = 100_000_000
_MAX_DEPTH = 300  # libSBML reads elements by recursion
_PACKAGE_NAMESPACE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(?P<name>\w+)/version\d")
_HARMLESS_PACKAGES = ("layout", "render", "groups")  # these do not change the equations


def unsupported(what: str, fix: str = "Rewrite that part, or declare the model as objects") -> ModelError:
    """The error for a part of SBML that a model cannot hold."""
    return ModelError(f"The SBML file has {what}, which cannot be read. {fix}.")


def read_document(text: str, path: Path) -> Element:
    """A file's text as libSBML's document, which must be kept for as long as its parts are used."""
    libsbml = require("libsbml", "sbml", "Reading SBML")
    _check_xml(text, path)
    document = libsbml.readSBMLFromString(text)
    if document.getModel() is None:
        raise ModelError(f"{path} is XML, but holds no SBML model. Export the model as SBML Level 2 or 3.")
    if document.getLevel() < 2:
        raise unsupported("the old Level 1 format", "Export it as SBML Level 2 or 3")
    namespaces = document.getNamespaces()
    for uri in map(namespaces.getURI, range(namespaces.getLength())):
        package = _PACKAGE_NAMESPACE.fullmatch(uri)
        if package and package["name"] not in _HARMLESS_PACKAGES:
            raise unsupported(
                f"the package {package['name']!r}", "Export it as core SBML, flattened if it has submodels"
            )
    # libSBML goes on with a default in place of a value that it could not read.
    losing_values = (libsbml.LIBSBML_CAT_MATHML_CONSISTENCY, libsbml.LIBSBML_CAT_XML)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isFatal() or (error.isError() and error.getCategory() in losing_values):
            raise ModelError(
                f"{path} is not valid SBML at line {error.getLine()}: {error.getShortMessage()}. Correct it."
            )
    return document


def read_text(path: Path) -> str:
    """The file's text in any usual encoding, without the XML declaration that names it."""
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise ModelError(f"{path} is larger than {_MAX_BYTES // 10**6} MB, which is too large for a model.")
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Could not read {path}: {error.strerror}. Check the folder and the name.") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:  # identifiers and mathematics are ASCII, so only descriptions can suffer
            text = content.decode("cp1252", errors="replace")
    return re.sub(r"^\s*(<\?xml[^>]*\?>)?", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1)


def _check_xml(text: str, path: Path) -> None:
    depth = 0

    def descend(*_: object) -> None:
        nonlocal depth
        depth += 1
        if depth > _MAX_DEPTH:
            raise unsupported(f"elements nested more than {_MAX_DEPTH} deep")

    def ascend(*_: object) -> None:
        nonlocal depth
        depth -= 1

    def refuse_doctype(*_: object) -> None:
        raise unsupported("a DOCTYPE", "SBML has none: remove it, or choose the model's own file")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = descend, ascend
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"{path} is not whole, valid XML: {error}. Download or export it again.") from None


def notes_of(element: Element) -> list[str]:
    """The paragraphs of an element's notes, as plain text."""
    paragraphs = re.split(r"</(?:p|div|h\d|pre|li)>", element.getNotesString())
    words = (unescape(re.sub(r"<[^>]*>", "", paragraph)).split() for paragraph in paragraphs)
    return [" ".join(each) for each in words if each]
