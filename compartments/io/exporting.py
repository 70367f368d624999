"""What the exporters share: safe names, guarded divisions, the times of pulses, and writing the file."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import sympy

from compartments.errors import ModelError, listed, not_a_model, warn
from compartments.model import Model, system_of
from compartments.structure.argument_types import FilePath
from compartments.structure.flows import Pulse
from compartments.structure.names import spelt_out
from compartments.structure.schedules import Moment
from compartments.structure.symbols import Compartment
from compartments.structure.system import Structure, System, Transfer

_ROUND_OFF = 1e-13


class Identifiers:
    """ASCII identifiers, all different, as near to the declared names as the format allows."""

    def __init__(self, structure: Structure, reserved: Iterable[str]) -> None:
        self.taken = set(reserved)
        # Names that are valid already go first, so that beta is never displaced by β.
        ordered = sorted(structure.symbols.values(), key=lambda s: not s.name.isascii() or s.name in self.taken)
        self.of = {symbol: self.new(symbol.name) for symbol in ordered}

    def new(self, label: str) -> str:
        """An identifier like `label` that is not yet taken."""
        letters = "".join(c for c in unicodedata.normalize("NFKD", spelt_out(label)) if not unicodedata.combining(c))
        stem = re.sub(r"\W+", "_", letters, flags=re.ASCII).strip("_") or "x"
        stem = word = f"x{stem}" if stem[0].isdigit() else stem
        count = 0
        while word in self.taken:
            count += 1
            word = f"{stem}_{count if count > 1 else ''}"
        self.taken.add(word)
        return word


def checked_system(model: Model, function: str) -> System:
    """The system behind an exporter's first argument."""
    if not isinstance(model, Model):
        raise not_a_model(function, model)
    system = system_of(model)
    if system.equilibrium is not None:
        warn(f"{function} writes the equilibrium as numbers, which stay as they are if a parameter is changed there.")
    if held := dict(system.held):
        warn(f"In what {function} writes, R0 is as with_r0 set it only until {listed(held, 6)} is changed.")
    return replace(system, equilibrium=None)


def flow_label(transfer: Transfer) -> str:
    """A name for a transfer from its ends, such as S_to_I."""
    source, target = transfer.source, transfer.target
    if source and target:
        return f"{source}_to_{target}"
    return f"into_{target}" if target else f"out_of_{source}"


def split_division(structure: Structure, product: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """A product as (rest, divisor), where the divisor is 0 in an empty population. It is 1 if there is none."""
    above, below = [], []
    for factor in sympy.Mul.make_args(product):
        if factor.is_Pow and factor.exp.is_negative and _can_be_empty(structure, factor.base):
            below.append(factor.base**-factor.exp)
        else:
            above.append(factor)
    return (sympy.Mul(*above), sympy.Mul(*below)) if below else (product, sympy.S.One)


def _can_be_empty(structure: Structure, size: sympy.Expr) -> bool:
    def vanishes_when_empty() -> bool:
        written = structure.expand(size)
        state = written.atoms(Compartment)
        return bool(state) and written.xreplace(dict.fromkeys(state, sympy.S.Zero)) in (0, sympy.nan)

    return structure.cached(("can be empty", size), vanishes_when_empty)


def pulses_by_time(structure: Structure) -> dict[Moment, list[Pulse]]:
    """The pulses at each time, in the order in which they act. Times that differ by round-off are the last of them."""
    merged: dict[Moment, Moment] = {}
    last = math.inf
    for moment in sorted({t for pulse in structure.pulses for t in pulse.times if isinstance(t, float)}, reverse=True):
        last = merged[moment] = last if math.isclose(moment, last, rel_tol=_ROUND_OFF, abs_tol=_ROUND_OFF) else moment
    acting: dict[Moment, list[Pulse]] = {moment: [] for moment in sorted(merged.values())}
    for pulse in structure.pulses:
        for moment in dict.fromkeys(merged.get(moment, moment) for moment in pulse.times):
            acting.setdefault(moment, []).append(pulse)
    return acting


def moved_by(pulse: Pulse, amount: sympy.Expr, available: sympy.Expr | None) -> sympy.Expr:
    """How many a pulse moves, given its fraction or number and what its source holds."""
    if pulse.number is None:
        return amount * available
    return amount if available is None else sympy.Min(amount, available, evaluate=False)


def without_control_characters(words: str) -> str:
    """A user's words without the control characters that neither XML nor Python source can hold."""
    return "".join(c if c == "\n" or unicodedata.category(c) not in ("Cc", "Cs", "Cn") else " " for c in words)


def save_text(text: str, path: FilePath | None, what: str) -> str:
    """Save `text` at `path`, if there is one, and return it."""
    if path is not None:
        try:
            Path(path).write_text(text, encoding="utf-8")
        except TypeError:
            raise ModelError(f"The path for {what} must be a file name, not {path!r}.") from None
        except OSError as error:
            raise ModelError(
                f"Could not write {what} to {path}: {error.strerror}. Give a file in a folder that exists."
            ) from None
    return text
