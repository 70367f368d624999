"""The levels of a stratification, and the arguments of `stratify` in each form that users write them."""

import math
import re
from collections.abc import Iterable
from functools import cached_property
from itertools import islice, pairwise
from numbers import Integral
from typing import Any

import sympy

from compartments.errors import ModelError, UnknownNameError, listed, suggest, warn
from compartments.structure.expressions import is_number, symbols_of
from compartments.structure.names import checked_label
from compartments.structure.symbols import Compartment, Reference, as_expression, time
from compartments.structure.system import Structure

Shares = tuple[sympy.Expr, ...]
SparseMatrix = dict[tuple[int, int], sympy.Expr]  # the entries that are not 0, by row and column
_WORDS = {"+": "_plus_", "<": "_under_", ">": "_over_"}
_MOST_LEVELS = 100_000  # far above the limit on compartments, whose message a larger count then gets
_SUM_TOLERANCE = 1e-6


class Levels:
    """Reads arguments that have an entry for each level."""

    def __init__(self, structure: Structure, name: str, levels: Any) -> None:
        self.structure, self.name = structure, checked_label(name, "stratification")
        if isinstance(levels, Integral) and not isinstance(levels, bool):
            levels = range(1, int(levels) + 1)
        if not isinstance(levels, Iterable) or isinstance(levels, str | bytes | set | frozenset):
            raise ModelError(f'The levels of {name!r} must be a list, such as ["young", "old"], not {levels!r}.')
        self.labels = tuple(map(str, islice(levels, _MOST_LEVELS)))
        if not self.labels:
            raise ModelError(f'{name!r} has no levels. List them, as in ["young", "old"].')
        self.tags = tuple(map(level_tag, self.labels))
        self.position: dict[str, int] = {}
        for i, (label, tag) in enumerate(zip(self.labels, self.tags, strict=True)):
            if not tag:
                raise ModelError(f"The level {label!r} of {name!r} needs a letter or a digit, since it goes in names.")
            if tag in self.position:
                other = self.labels[self.position[tag]]
                raise ModelError(
                    f"The levels {other!r} and {label!r} of {name!r} are duplicates in a name. Rename one."
                )
            self.position[tag] = i
        self.indices = range(len(self.labels))

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, key: Any) -> bool:
        return level_tag(str(key)) in self.position

    def index(self, key: Any, what: str) -> int:
        """The position of the level that `key` names. `what` is the argument, for messages."""
        if key not in self:
            hint = suggest(key, self.labels)
            raise UnknownNameError(f"{what} names {str(key)!r}, which is no level of {self.name!r}. {hint}")
        return self.position[level_tag(str(key))]

    def _order(self, labels: Any, what: str) -> list[int] | None:
        """The levels that a pandas axis names, or None if it is unlabelled and so is in the order of the levels."""
        labels = list(labels)
        if labels == list(range(len(labels))) and not all(label in self for label in labels):
            return None
        found = [self._level_named(str(label)) for label in labels]
        if all(i is None for i in found):
            return None
        if None in found or len(set(found)) < len(found):
            raise ModelError(
                f"{what} is labelled {listed(labels)}, which only partly matches the levels {listed(self.labels)}. "
                "Label it with the levels, or pass .to_numpy() to take it in order."
            )
        return [i for i in found if i is not None]

    def _level_named(self, label: str) -> int | None:
        """The level that a label ends in, in any letter case. "contacts_0_19" and R's "X0.19" both name "0_19"."""
        words = level_tag(label).split("_")
        ends = ["_".join(words[start:]) for start in range(len(words))]
        if re.match(r"X\d", label):  # R also writes the + of "65+" as a dot
            ends[1:1] = [level_tag(label[1:]), level_tag(re.sub(r"\.$", "+", label[1:]))]
        for end in ends:
            if end in self.position:
                return self.position[end]
            if len(alike := self._caseless.get(end.casefold(), [])) == 1:
                return alike[0]
        return None

    @cached_property
    def _caseless(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for i, tag in enumerate(self.tags):
            positions.setdefault(tag.casefold(), []).append(i)
        return positions

    def _warn_if_alphabetical(self, axis: Iterable[object], what: str) -> None:
        """Labels that name no level are taken in order, which is suspect if pivot or groupby has sorted them."""
        labels = [str(label) for label in axis]
        numbers = [[int(digits) for digits in re.findall(r"\d+", label)] for label in labels]
        are_counted = all(first < second for first, second in pairwise(numbers))
        if labels == sorted(labels) and list(self.labels) != sorted(self.labels) and not are_counted:
            warn(
                f"{what} is labelled {listed(labels)}, which name no levels, so these were taken for "
                f"{listed(self.labels)} in that order. Label it with the levels, or pass .to_numpy() if that is right."
            )

    def entries(self, given: Any, what: str) -> dict[int, Any]:
        """A list, an array, a Series or a dict, by position. A dict or a Series may leave levels out."""
        if hasattr(given, "columns") and 1 in given.shape:
            given = given.iloc[:, 0] if given.shape[1] == 1 else given.iloc[0]
        if hasattr(given, "iloc") and given.ndim == 1:
            if (order := self._order(given.index, what)) is not None:
                return dict(zip(order, given.tolist(), strict=True))
            self._warn_if_alphabetical(given.index, what)
        elif hasattr(given, "items"):
            return {self.index(key, what): value for key, value in given.items()}
        if not is_list(given):
            raise ModelError(
                f"{what} must have a value for each of {listed(self.labels)}, in a list or a dict by level, "
                f"not {given!r}. For one value at all levels, use with_values."
            )
        values = _as_list(given)
        if len(values) != len(self):
            raise ModelError(
                f"{what} has {len(values)} values, but {self.name!r} has {len(self)} levels. "
                f"Give one for each of {listed(self.labels)}."
            )
        return dict(enumerate(values))

    def resolve_names(self, expression: sympy.Expr) -> sympy.Expr:
        """`expression`, with names in text replaced by the model's objects where it has them."""
        symbols = {"t": time, "time": time} | self.structure.symbols if expression.has(Reference) else {}
        names = [s for s in symbols_of(expression) if isinstance(s, Reference) and s.name in symbols]
        return expression.xreplace({name: symbols[name.name] for name in names})

    def non_negative(self, value: Any, what: str) -> sympy.Expr:
        """A number that is not negative, or an expression."""
        if is_number(value):
            if not 0 <= (number := float(value)) < math.inf:
                raise ModelError(f"{what} holds {number:g}. Each entry must be a finite number, 0 or more.")
            return sympy.Integer(int(number)) if number.is_integer() else sympy.Float(number)
        expression = self.resolve_names(as_expression(value, f"An entry of {what}"))
        if expression.is_number:
            return self.non_negative(expression, what)
        if state := expression.atoms(Compartment) | (expression.free_symbols & self.structure.totals.keys()):
            raise ModelError(f"{what} uses {listed(sorted(map(str, state)))}. Write it with numbers and parameters.")
        return expression

    def equal_shares(self) -> Shares:
        return (sympy.Rational(1, len(self)),) * len(self)

    def shares(self, given: Any, what: str) -> Shares:
        """Fractions that add up to 1, from fractions, from head counts, or from the one level that takes all."""
        if isinstance(given, str | Integral):
            given = {given: 1}
        entries = self.entries(given, what)
        shares = [self.non_negative(entries.get(i, 0), what) for i in self.indices]
        total = sympy.expand(sympy.Add(*shares))
        are_numbers = all(share.is_number for share in shares)
        are_counts = are_numbers and total > 0 and (max(shares) > 1 or all(s.is_Integer for s in shares))
        if not total.is_number or not (abs(total - 1) < _SUM_TOLERANCE or are_counts):
            shown = f"{float(total):.7g}" if total.is_number else total
            raise ModelError(
                f"{what} adds up to {shown}. Give fractions that add "
                f"up to 1, or head counts, for {listed(self.labels)}."
            )
        return tuple(share / total for share in shares)

    def matrix(self, given: Any, what: str) -> SparseMatrix:
        """A square matrix: rows in lists or an array, a DataFrame, a dict of rows, or a dict by pairs."""
        size = len(self)
        shape = f"It needs {size} rows and {size} columns, in the order {listed(self.labels)}."
        if hasattr(given, "items") and not hasattr(given, "columns"):
            cells = {}
            for key, value in given.items():
                if isinstance(key, tuple) and len(key) == 2:
                    cells[self.index(key[0], what), self.index(key[1], what)] = value
                else:
                    i = self.index(key, what)
                    cells |= {(i, j): v for j, v in self.entries(value, f"Row {key!r} of {what}").items()}
        else:
            rows = _as_list(given) if is_list(given) else []
            if not rows or not all(map(is_list, rows)):
                raise ModelError(f"{what} must be a matrix, not {given!r}. {shape}")
            if len(rows) != size or any(len(row) != size for row in rows):
                widths = " or ".join(str(width) for width in sorted({len(row) for row in rows}))
                raise ModelError(f"{what} has {len(rows)} rows of {widths} entries, which is the wrong shape. {shape}")
            row_order = column_order = None
            if hasattr(given, "columns"):
                row_order, column_order = self._order(given.index, what), self._order(given.columns, what)
                # A square table has one order, so an axis without the levels' names follows the other.
                row_order, column_order = row_order or column_order, column_order or row_order
                if row_order is None:
                    self._warn_if_alphabetical(given.columns, what)
            cells = {
                (i, j): value
                for i, row in zip(row_order or self.indices, rows, strict=True)
                for j, value in zip(column_order or self.indices, row, strict=True)
            }
        amounts = {cell: self.non_negative(value, what) for cell, value in cells.items()}
        return {cell: amount for cell, amount in amounts.items() if amount != 0}

    def mixing(self, given: Any) -> SparseMatrix | None:
        """The contacts of each level with each. None is proportionate mixing."""
        if given is None or (isinstance(given, str) and given == "proportionate"):
            return None
        if isinstance(given, str):
            if given != "within":
                raise ModelError(f'mixing= is "proportionate", "within" or a matrix, not {given!r}.')
            return {(i, i): sympy.S.One for i in self.indices}
        return self.matrix(given, "mixing=")

    def moves(self, given: Any) -> SparseMatrix:
        """The rate per head from each level to each other."""
        if is_list(given) and not hasattr(given, "items"):
            rows = _as_list(given)
            if not any(map(is_list, rows)):
                if len(rows) != len(self) - 1:
                    raise ModelError(
                        f"moves= has {len(rows)} rates. A plain list leads from each level to the next, so it needs "
                        f"{len(self) - 1}. Otherwise give a dict, {{(from, to): rate}}. Leaving the last is a Death."
                    )
                given = {(self.labels[i], self.labels[i + 1]): rate for i, rate in enumerate(rows)}
            elif all(is_list(row) and len(row) == 3 and row[0] in self and row[1] in self for row in rows):
                # With three numbered levels, a matrix looks like this too, but has a diagonal of 0.
                is_matrix = len(rows) == len(self) == 3 and all(rows[i][i] == 0 for i in self.indices)
                if not is_matrix:
                    given = {(row[0], row[1]): row[2] for row in rows}
                    if len(given) < len(rows):
                        raise ModelError("moves= lists a pair of levels twice. Keep one.")
        rates = self.matrix(given, "moves=")
        for i, j in rates:
            if i == j:
                raise ModelError(
                    f"moves= leads from {self.labels[i]!r} to itself. Its entries are rates per head from the row's "
                    "level to the column's, not chances, so the diagonal must be 0."
                )
        return rates


def is_list(given: Any) -> bool:
    """Whether `given` is a list, an array or the like."""
    sized = hasattr(given, "__len__") and getattr(given, "ndim", 1) > 0
    return sized and not isinstance(given, str | bytes | set | frozenset)


def _as_list(given: Any) -> list[Any]:
    given = given.to_numpy() if hasattr(given, "to_numpy") else given
    return given.tolist() if hasattr(given, "tolist") else list(given)


def level_tag(label: str) -> str:
    """A level as it stands in names: "0-19" as 0_19, and "65+" as 65_plus."""
    spelt = "".join(_WORDS.get(character, character) for character in label)
    return re.sub(r"[\W_⁰¹²³⁴⁵⁶⁷⁸⁹]+", "_", spelt).strip("_")
