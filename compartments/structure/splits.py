"""What an old name means once its compartment or parameter has been split into levels or stages."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import sympy

from compartments.errors import ModelError, listed
from compartments.structure.schedules import Rewrite, Schedule
from compartments.structure.symbols import Reference, Time
from compartments.structure.values import Value, rewritten, symbols_in


@dataclass(frozen=True)
class Split:
    """The names that took an old name's place. Each may have been split in its turn."""

    kind: Literal["levels", "stages", "total", "size", "copies"]
    parts: tuple[str, ...]
    shares: tuple[Any, ...] = ()  # how a value given to the old name is shared out; copies each take all of it

    @property
    def is_of_compartments(self) -> bool:
        return self.kind in ("levels", "stages")


def leaves(splits: Mapping[str, Split], name: str) -> list[str]:
    """The present names that `name` stands for."""
    return [leaf for part in splits[name].parts for leaf in leaves(splits, part)] if name in splits else [name]


def shared_out(
    splits: Mapping[str, Split], numbers: Mapping[str, float], name: str, value: Value
) -> Iterator[tuple[str, Value]]:
    """The value for each part when the old name is given `value`. A sum keeps its present proportions."""
    split = splits[name]
    if split.kind == "total":
        raise ModelError(f"{name} is a total, so it cannot be set. Set {listed(split.parts)}.")
    shares = split.shares or (1,) * len(split.parts)
    if split.kind != "copies":
        sizes = [[numbers.get(leaf) for leaf in leaves(splits, part)] for part in split.parts]
        if all(None not in size for size in sizes) and any(number for size in sizes for number in size):
            sums = [sum(filter(None, size)) for size in sizes]
            shares = tuple(size / sum(sums) for size in sums)
    own_symbols = [s for s in symbols_in(value) if s.name == name and not isinstance(s, Time)]
    for part, share in zip(split.parts, shares, strict=True):
        if split.kind == "copies":
            yield part, renamed(value, name, Reference(part))
        elif own_symbols:
            yield part, rewritten(value, _part_of(own_symbols, part, share))
        elif isinstance(value, Schedule):
            yield part, value.scaled(sympy.S(share))
        else:
            yield part, None if value is None else value * share


def renamed(value: Value, name: str, new: sympy.Expr) -> Value:
    """`value`, with `new` wherever it uses `name`."""
    table = {s: new for s in symbols_in(value) if s.name == name and not isinstance(s, Time)}
    return rewritten(value, lambda term: term.xreplace(table)) if table else value


def _part_of(own_symbols: list[Any], part: str, share: Any) -> Rewrite:
    """Rewrites a value a·X + b for a sum X as a·X_part + share·b for one of its parts."""

    def rewrite(term: sympy.Expr) -> sympy.Expr:
        own = Reference(part)
        term = term.xreplace(dict.fromkeys(own_symbols, own))
        slope = term.diff(own)
        if slope.has(own):
            raise ModelError(
                f"{own_symbols[0]} is a sum, and it is unclear how to share this value out. Set each part."
            )
        return slope * own + share * term.xreplace({own: sympy.S.Zero})

    return rewrite
