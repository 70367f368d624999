"""The options of `read_cases`, which resolve what is ambiguous in a file."""

from dataclasses import dataclass
from numbers import Integral

from compartments.errors import DataError

Conditions = tuple[tuple[str | None, tuple[str, ...]], ...]  # each a column, or None for any, and its labels

CHOICES = {
    "blank": ("missing", "zero"),
    "repeated": ("sum", "first", "last"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "cdc"),
    "time_as": ("numbers", "dates", "weeks", "months", "years"),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_cases`, checked. None means that the file decides."""

    time: tuple[str, ...]
    value: str | None
    where: Conditions
    sheet: str | None
    blank: str | None
    missing: tuple[str, ...]
    repeated: str | None
    decimal: str | None
    date_order: str | None
    weeks: str | None
    year: int | None
    time_as: str | None
    encoding: str | None
    count: bool

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            given = getattr(self, name)
            if given is not None and given not in choices:
                raise DataError(f"{name}={given!r} is not understood. Give {either(name, *choices)}.")
        if self.count not in (True, False):
            raise DataError(f"count={self.count!r} is not understood. Give count=True, or name a column with value=.")
        if self.count and (self.value is not None or self.repeated is not None):
            raise DataError("count=True counts the rows of each time. Leave out value= and repeated=, or count=.")
        if self.year is not None and not (isinstance(self.year, Integral) and 1000 <= self.year <= 9000):
            raise DataError(f"year={self.year!r} is not a year. Give four digits, such as year=2023.")
        if self.encoding is not None:
            try:
                b"    ".decode(self.encoding, "replace")
            except (LookupError, TypeError, UnicodeError):
                raise DataError(
                    f'encoding={self.encoding!r} is not known. Give a name such as encoding="cp1256".'
                ) from None

    @property
    def names(self) -> list[str]:
        """Every heading and label that the user expects the file to hold."""
        picked = [text for column, labels in self.where for text in (column, *labels)]
        return [name for name in (*self.time, self.value, *picked) if name]


def either(option: str, *values: str) -> str:
    """Settings of one option for a message: `weeks="iso" or weeks="cdc"`."""
    return " or ".join(f'{option}="{value}"' for value in values)
