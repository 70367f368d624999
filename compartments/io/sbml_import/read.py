"""A model from an SBML file."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import sympy

from compartments.errors import ModelError, listed, warn
from compartments.io.odes.recovery import recover_model
from compartments.io.sbml import INFECTED_NOTE, SECONDS
from compartments.io.sbml_annotation import annotated_system
from compartments.io.sbml_import.document import Element, notes_of, read_document, read_text, unsupported
from compartments.io.sbml_import.equations import SbmlEquations
from compartments.io.sbml_import.events import Assignment, Formulas, assignments_to, steps_and_pulses
from compartments.model import Model, model_of
from compartments.structure.argument_types import FilePath
from compartments.structure.symbols import time


def from_sbml(path: FilePath, *, infected: Iterable[str] | str | None = None) -> Model:
    """Read a model from an SBML file of Level 2 or 3. This needs the `sbml` extra.

    The species that change become compartments under their own ids, and the flows are recovered from their equations
    as in `from_equations`. What no equation reads is left out. A file that `to_sbml` wrote gives the same model again.

    Parameters
    ----------
    path : str or path
        The file.
    infected : list of str, optional
        The ids of the infected species. By default they are guessed, and the guess is printed.

    Returns
    -------
    Model
        The model, with the file's values.

    Raises
    ------
    ModelError
        If the file is not valid, or uses what a model cannot hold, such as an algebraic rule. The message names it.

    Examples
    --------
    >>> from compartments import from_sbml
    >>> model = from_sbml("BIOMD0000000955.xml")  # doctest: +SKIP
    """
    if not isinstance(path, str | PathLike):
        raise ModelError(f"from_sbml takes the path of a file, not {path!r}.")
    text = read_text(Path(path).expanduser())
    if infected is None and (system := annotated_system(text)) is not None:
        return model_of(system)
    document = read_document(text, Path(path))
    try:
        return _recovered(document.getModel(), infected, Path(path).stem)
    except RecursionError:
        raise unsupported("rules or functions that depend on each other in a circle", "Correct one") from None
    except ModelError:
        raise
    except (TypeError, ValueError, ArithmeticError) as error:
        raise unsupported(f"a formula with no value ({error})", "Look for NaN or a missing argument") from None


def _recovered(sbml: Element, infected: Iterable[str] | str | None, file_name: str) -> Model:
    undecided: set[sympy.Symbol] = set()
    while True:
        equations = SbmlEquations(sbml, undecided)
        rates = equations.rates()
        starts, assignments, read = _follow(equations, rates)
        # A constant that stays in the model can be changed later, so no condition on it may be decided now.
        if equations.deciding & read <= undecided:
            break
        undecided |= equations.deciding & read
    if not rates:
        raise ModelError("No species changes in the SBML file, so it has no equations. Add reactions or rate rules.")
    stepped = {symbol: start for symbol, start in starts.items() if symbol not in rates}
    steps, pulses = steps_and_pulses(equations, assignments, stepped, rates)
    if fixed := sorted(equations.deciding & read, key=str):
        warn(f"Events and compartments' sizes keep the file's values of {listed(fixed)}, even if you change those.")
    named = sorted(read - {time} - rates.keys(), key=list(equations.elements).index)
    definitions = {s: formula for s in named if (formula := equations.definition(s)) is not None} | steps
    marked = [s.name for s in rates if INFECTED_NOTE in notes_of(equations.elements[s])]
    model = recover_model(
        {symbol.name: rate for symbol, rate in rates.items()},
        {symbol.name: formula for symbol, formula in definitions.items()},
        {symbol.name: equations.numbers[symbol] for symbol in named if symbol not in definitions},
        {symbol.name: starts[symbol] for symbol in rates},
        (marked or None) if infected is None else infected,
        name=sbml.getName().strip() or sbml.getId() or file_name,
        time_unit=_time_unit(sbml),
        description=_description(equations),
        descriptions={s.name: e.getName() for s, e in equations.elements.items() if e.getName() != s.name},
    )
    return model.extend(flows=pulses) if pulses else model


def _follow(equations: SbmlEquations, rates: Formulas) -> tuple[Formulas, list[Assignment], set[sympy.Symbol]]:
    """From the rates: the starts of whatever changes, the events' assignments, and every symbol that is read."""
    starts: Formulas = {}
    assignments: list[Assignment] = []
    read: set[sympy.Symbol] = set()
    waiting = [*rates, *rates.values()]
    while waiting:
        for symbol in sorted(equations.leaves(waiting.pop()) - read - {time}, key=str):
            read.add(symbol)
            if equations.definition(symbol) is None and equations.varies(symbol):
                starts[symbol] = equations.start(symbol)
                own = list(assignments_to(equations, symbol))
                assignments += own
                waiting += [starts[symbol], *(assignment.formula for assignment in own)]
    return starts, assignments, read


def _time_unit(sbml: Element) -> str:
    definition = sbml.getUnitDefinition(sbml.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1 or not definition.getUnit(0).isSecond():
        return "second" if sbml.getTimeUnits() == "second" else "time unit"
    unit = definition.getUnit(0)
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    return next((name for name, length in SECONDS.items() if abs(seconds / length - 1) < 0.02), f"{seconds:g} s")


def _description(equations: SbmlEquations) -> str:
    species = filter(None, map(equations.model.getSpecies, equations.states))
    scaled = [each.getId() for each in species if equations.amount_per_unit(each) != 1]
    remarks = ["Read from SBML."]
    if scaled:
        remarks.append(f"These are concentrations, as in the file's formulas, and not amounts: {listed(scaled, 40)}.")
    if equations.model.getNumConstraints():
        remarks.append("The file's constraints, which do not change its equations, are not checked.")
    return " ".join(remarks)
