"""Estimating a stratified model's value separately for each level."""

from collections.abc import Mapping

from compartments.errors import ModelError, UnknownNameError, listed, suggest
from compartments.structure.argument_types import SymbolOrName
from compartments.structure.distributions import Distribution
from compartments.structure.old_names import is_old_name
from compartments.structure.splits import leaves
from compartments.structure.stratification.strata import level_tag
from compartments.structure.system import System


def by_level(system: System, estimate: Mapping[SymbolOrName, object]) -> dict[SymbolOrName, object]:
    """`estimate`, with the levels' own names in place of a name that has a prior for each level, or a pooled prior.

    Any other name that was split stays, and is one value for all its levels.
    """
    estimated = {str(key) for key in estimate}
    entries: list[tuple[SymbolOrName, object]] = []
    for key, prior in estimate.items():
        if isinstance(prior, Mapping):
            entries += by_level(system, {_part(system, str(key), level): own for level, own in prior.items()}).items()
        elif is_old_name(system, key) and _is_pooled(prior, estimated):
            entries += [(part, prior) for part in leaves(system.splits, str(key))]
        else:
            entries.append((key, prior))
    names = [str(key) for key, _ in entries]
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ModelError(f"estimate has {listed(twice)} twice. Keep one.")
    return dict(entries)


def _is_pooled(prior: object, estimated: set[str]) -> bool:
    formulas = prior.formulas.values() if isinstance(prior, Distribution) else ()
    return any(symbol.name in estimated for formula in formulas for symbol in formula.free_symbols)


def _part(system: System, name: str, level: object) -> str:
    """The name of one level's value."""
    if name not in system.splits:
        raise ModelError(
            f"estimate gives {name} a prior for each level, but the model has one {name} in all. Give one prior, or "
            f'split it when you stratify, with values={{"{name}": [...]}}.'
        )
    parts = system.splits[name].parts
    part = f"{name}_{level_tag(str(level))}"
    if part not in parts:
        levels = [own.removeprefix(f"{name}_") for own in parts]
        raise UnknownNameError(f"{name} has no level called {level!r}. {suggest(str(level), levels)}")
    return part
