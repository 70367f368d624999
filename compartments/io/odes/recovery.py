"""A model from its right-hand sides. Every reader of equations ends here."""

import sys
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

import sympy

from compartments.display.printing import printable
from compartments.errors import ModelError, UnknownNameError, listed, suggest, warn
from compartments.io.odes.arrows import find_arrows
from compartments.io.odes.declaration import Declaration, unused_name
from compartments.io.odes.forcing import seasonal_parts, with_steps_in_conditions
from compartments.io.odes.misprints import probable_misprints
from compartments.io.odes.roles import Network, guess_infected
from compartments.io.odes.system import OdeSystem, is_total_name
from compartments.io.odes.totals import adds_up, population_sized_by, redundant_totals, undefined_totals
from compartments.model import Model, system_of
from compartments.structure.assembly import check_size
from compartments.structure.expressions import check_expression
from compartments.structure.schedules import Schedule
from compartments.structure.symbols import time

Formulas = dict[sympy.Symbol, sympy.Expr]
_OVERRULE = "To overrule that, name the infected with infected=, or --infected on the command line."
_MOST_WARNINGS = 5
_MOST_NODES = 50_000  # in one formula, once its definitions are written out


def recover_model(
    rates: Mapping[str, sympy.Expr],
    definitions: Mapping[str, sympy.Expr] | None = None,
    values: Mapping[str, float | Schedule | None] | None = None,
    initial: Mapping[str, float | sympy.Expr] | None = None,
    infected: Iterable[str] | str | None = None,
    *,
    name: str = "model",
    time_unit: str = "day",
    description: str = "",
    descriptions: Mapping[str, str] | None = None,
    notes: Iterable[str] = (),
) -> Model:
    """The model whose flows add up to these right-hand sides.

    Expressions are in plain `sympy.Symbol(name)` and `compartments.time`. What was guessed is printed to standard
    error and ends the model's description. A probable misprint gives a warning.

    Parameters
    ----------
    rates
        Each compartment's rate of change.
    definitions
        Named formulas, in any order. One in the state becomes a total or a `Derived`, and any other a parameter.
    values
        The parameters' numbers or schedules. None marks a name as a parameter, although it has no value.
    initial
        Initial values, in which a compartment stands for its own initial value. The default is 0.
    infected
        The infected compartments. By default they are guessed.
    name, time_unit, description
        As for `Model`.
    descriptions
        What each compartment, parameter or definition means.
    notes
        What the caller has guessed, to be said with the rest.
    """
    check_size(len(rates))
    given = {sympy.Symbol(key): value for key, value in (values or {}).items()}
    schedules = {symbol: value for symbol, value in given.items() if isinstance(value, Schedule)}
    numbers = {s: float(value) for s, value in given.items() if value is not None and not isinstance(value, Schedule)}
    typed = _by_symbol(rates, "The equation of")
    meanings = {s: e for s, e in _by_symbol(definitions or {}, "The definition of").items() if given.get(s) is None}
    starts = _by_symbol(initial or {}, "The initial value of")
    numbers |= {symbol: float(formula) for symbol, formula in meanings.items() if formula.is_number}
    meanings = {symbol: formula for symbol, formula in meanings.items() if symbol not in numbers}

    _check_sizes(typed, meanings)
    meanings = with_steps_in_conditions(typed, meanings)
    notes = list(notes)
    network = _network(_with_named_seasons(typed, meanings, numbers), given, notes)
    chosen = _infected(network, infected, notes)
    starts = _initial_values(network, starts, notes)
    declaration = Declaration(network, chosen, starts, schedules, descriptions or {})
    flows = declaration.flows()
    text = "\n\n".join(filter(None, [description, " ".join(notes)]))
    model = Model(name, declaration.populations(), flows, time_unit=time_unit, description=text)
    _check_sums(model, declaration)
    for misprint in list(probable_misprints(network, chosen))[:_MOST_WARNINGS]:
        warn(f"This may be a misprint: {misprint}. The equations are kept as they were written.")
    if notes:
        print(printable("\n".join(notes)), file=sys.stderr, flush=True)
    return model


def _by_symbol(formulas: Mapping[str, float | sympy.Expr], what: str) -> Formulas:
    found = {sympy.Symbol(name): sympy.sympify(formula, strict=True) for name, formula in formulas.items()}
    for symbol, formula in found.items():
        check_expression(formula, f"{what} {symbol}", sympy.Symbol)
    return found


def _in_order(formulas: Formulas) -> Formulas:
    """Each formula after those that it uses."""
    uses = {name: sorted(formula.free_symbols & formulas.keys(), key=str) for name, formula in formulas.items()}
    try:
        return {name: formulas[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        circle = " -> ".join(map(str, error.args[1]))
        raise ModelError(f"These definitions depend on each other in a circle: {circle}. Correct one.") from None


def _check_sizes(rates: Formulas, definitions: Formulas) -> None:
    """Refuse definitions that use each other so often that no analysis could write them out."""
    sizes: dict[sympy.Basic, int] = {}
    for name, formula in (*_in_order(definitions).items(), *rates.items()):
        size = sum(sizes.get(node, 1) for node in sympy.preorder_traversal(formula))
        if size > _MOST_NODES:
            raise ModelError(f"The formula for {name} is too large once its definitions are written out. Simplify it.")
        sizes[name] = 1 if name in rates else size


def _with_named_seasons(rates: Formulas, definitions: Formulas, numbers: Mapping[sympy.Symbol, float]) -> OdeSystem:
    """The system, with a name for each seasonal bracket that has none, since only a parameter can be Seasonal."""
    system = OdeSystem(rates, _in_order(definitions), numbers)
    taken = {s.name for s in (*rates, *definitions, *numbers)} | {n.name for n in system.nodes() if n.is_Symbol}
    seasons: dict[sympy.Expr, sympy.Symbol] = {}

    def is_season(node: sympy.Basic) -> bool:
        return node.has(time) and not system.states(node) and seasonal_parts(node) is not None

    def named(node: sympy.Expr) -> sympy.Expr:
        if node.is_Add and is_season(node):
            if node not in seasons:
                seasons[node] = sympy.Symbol(unused_name("season", taken))
                taken.add(seasons[node].name)
            return seasons[node]
        return node.func(*map(named, node.args)) if (node.is_Add or node.is_Mul) and node.has(time) else node

    rates = {compartment: named(rate) for compartment, rate in rates.items()}
    definitions = {name: formula if is_season(formula) else named(formula) for name, formula in definitions.items()}
    return OdeSystem(rates, _in_order(definitions | {name: node for node, name in seasons.items()}), numbers)


def _network(system: OdeSystem, given: Iterable[sympy.Symbol], notes: list[str]) -> Network:
    """The arrows, once it is settled which names are totals."""

    def with_totals(totals: Formulas) -> OdeSystem:
        rates = {compartment: rate for compartment, rate in system.rates.items() if compartment not in totals}
        return OdeSystem(rates, _in_order({**system.definitions, **totals}), system.numbers)

    both = {name: formula for name, formula in system.definitions.items() if name in system.rates}
    for name, formula in both.items():
        if not adds_up(system, name, formula):
            raise ModelError(
                f"{name} has both a differential equation and the definition {name} = {formula}, and the one does not "
                f"follow from the other. Remove one, or for an initial value write {name}(0) = ..."
            )
    system = with_totals(both)
    network = Network(system, find_arrows(system))
    totals = redundant_totals(network)
    notes += [f"{name} is taken to be {total}, as its equation is the sum of theirs." for name, total in totals.items()]
    for name, total in undefined_totals(network, {*given, *system.numbers}).items():
        totals[name] = total
        notes.append(f"{name} has no definition or value, so it is taken to be {total}.")
    if not totals:
        return network
    system = with_totals(totals)
    return Network(system, find_arrows(system))


def _infected(network: Network, chosen: Iterable[str] | str | None, notes: list[str]) -> list[sympy.Symbol]:
    compartments = {compartment.name: compartment for compartment in network.system.rates}
    if chosen is None:
        guess = guess_infected(network)
        if guess:
            notes.insert(0, f"Taken to be infected: {listed(guess, 40)}. {_OVERRULE}")
        else:
            warn(f"No transmission was found in the equations, so no compartment is taken to be infected. {_OVERRULE}")
        return guess
    if not isinstance(chosen, Iterable):
        raise ModelError(f'infected takes the names of compartments, such as ["E", "I"], not {chosen!r}.')
    names = chosen.replace(",", " ").split() if isinstance(chosen, str) else [str(entry) for entry in chosen]
    for name in names:
        if name not in compartments:
            raise UnknownNameError(f"{name!r} is named as infected, but has no equation. {suggest(name, compartments)}")
    return [compartments[name] for name in names]


def _initial_values(network: Network, initial: Formulas, notes: list[str]) -> Formulas:
    """Initial values in parameters alone. A population that has none starts at its constant size, if it has one."""
    system = network.system
    starts = {c: initial.get(c, sympy.S.Zero) for c in system.rates}
    constants = {s for rate in system.rates.values() for s in system.leaves(rate)} - system.rates.keys()
    for size in sorted((s for s in constants if is_total_name(s.name)), key=str):
        members = population_sized_by(network, size)
        first = next((c for c in members if any(arrow.source == c for arrow in network.contagions)), None)
        if first is not None and first not in initial and starts[first] == 0:
            starts[first] = size - sympy.Add(*(c for c in members if c != first and c in initial))
            notes.append(f"{first} has no initial value, so it is taken to start at {starts[first]}.")
    _warn_of_lost_totals(system, initial, starts)
    varying = {name: formula for name, formula in system.definitions.items() if system.states(name)}
    # A total that had an equation of its own may have an initial value too.
    varying |= {name: formula for name, formula in initial.items() if name in varying}
    needed = set().union(*(formula.free_symbols for formula in starts.values()))
    if not needed & {*varying, *starts, time}:
        return starts
    written: Formulas = {time: sympy.S.Zero}
    for name, formula in _in_order(starts | varying).items():
        written[name] = formula.xreplace(written)
    return {compartment: written[compartment] for compartment in starts}


def _warn_of_lost_totals(system: OdeSystem, initial: Formulas, starts: Formulas) -> None:
    """A total is the sum of its compartments, so any other initial value that it was given is not used."""
    numbers = {name: sympy.Float(value) for name, value in system.numbers.items()}
    for total in (name for name in initial if name in system.definitions and system.summed(name)):
        summed = sympy.Add(*(starts[member] for member in system.summed(total)))
        given, used = (sympy.S(value.xreplace(numbers)) for value in (initial[total], summed))
        if given.is_number and used.is_number and abs(given - used) > 1e-9 * abs(given):
            warn(
                f"{total} is given the initial value {float(given):.9g}, but its compartments start with "
                f"{float(used):.9g} in all, and that is used. Make the initial values agree."
            )


def _check_sums(model: Model, declaration: Declaration) -> None:
    """Refuse a model whose flows do not add up to the right-hand sides that were given."""
    structure, system = system_of(model).structure, declaration.system
    typed = {declaration.declared(c): declaration.declared(rate) for c, rate in system.rates.items()}
    meanings = {
        declaration.declared(name): declaration.declared(formula)
        for name, formula in system.definitions.items()
        if name in declaration.objects
    }
    declared = OdeSystem(typed, meanings, {})
    for compartment, rate in typed.items():
        gains = [transfer.flux for transfer in structure.transfers if transfer.target == compartment]
        losses = [transfer.flux for transfer in structure.transfers if transfer.source == compartment]
        if not declared.are_equal(gains, [*losses, *sympy.Add.make_args(rate)]):
            raise ModelError(
                f"No flows were found that add up to the equation of {compartment}. Look in it for a division by zero "
                "or a huge power, or declare this model with Flow and Infection objects."
            )
