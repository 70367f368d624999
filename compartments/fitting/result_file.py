"""The file of a saved result: a ZIP archive of JSON and plain arrays. docs/saving.md describes it."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from compartments import __version__
from compartments.errors import CompartmentsError, DataError, ModelError
from compartments.structure.argument_types import FilePath
from compartments.structure.model_record import Json

FORMAT, VERSION = "compartments result", 1
ENDING = ".zip"
_RECORD = "result.json"
# What a file that was cut short or edited can cause
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, MemoryError),
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError),
)


def write_result(given: FilePath, record: Json, arrays: Mapping[str, np.ndarray]) -> Path:
    """Write beside the path and then rename, so that an earlier file stays until the new one is whole."""
    if not isinstance(given, str | os.PathLike):
        raise ModelError(f'save takes the path of a file, such as "fit{ENDING}", not {given!r}.')
    path = Path(given).expanduser()
    if path.suffix.lower() != ENDING or not path.parent.is_dir():
        raise ModelError(f"The result cannot be saved as {path}. Give a {ENDING} file in a folder that exists.")
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps(header | record, indent=1, default=_plain_number)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_RECORD, text)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise ModelError(
            f"The result could not be saved as {path} ({error.strerror}), and nothing was changed. "
            "Close any program that has the file open, or save it elsewhere."
        ) from None
    finally:
        partial.unlink(missing_ok=True)
    return path


def _plain_number(value: object) -> object:
    if not isinstance(value, np.generic):
        raise ModelError(f"A file cannot hold a {type(value).__name__}. Give a number or a formula in its place.")
    return value.item()


@contextmanager
def opened_result(path: Path) -> Iterator[tuple[Json, dict[str, np.ndarray]]]:
    """The record and the arrays. Whatever fails while they are read or used is reported as damage to the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            record = json.loads(archive.read(_RECORD)) if _RECORD in archive.namelist() else {}
            fault = _format_fault(record)
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy") and not fault
            }
        if not fault:
            yield record, arrays
    except (CompartmentsError, *_DAMAGE) as error:
        cause = str(error) if isinstance(error, CompartmentsError) else f"{type(error).__name__}: {error}"
        fault = f"is damaged, or is no saved result ({cause.rstrip('.')}). Use another copy, or save the fit again"
    if fault:
        raise DataError(f"{path} {fault}.")


def _format_fault(record: Json) -> str | None:
    if record.get("format") != FORMAT:
        return "is an archive, but not one that result.save wrote. If it holds a model or data, unpack it first"
    if record["version"] > VERSION:
        return (
            f"is in version {record['version']} of the format, from compartments {record.get('written_by')}, and this "
            f"release reads up to version {VERSION}. Run: pip install --upgrade compartments"
        )
    return None
