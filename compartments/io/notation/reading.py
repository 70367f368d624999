"""A model from differential equations in text."""

import re
from collections.abc import Iterable, Mapping
from os import PathLike

from compartments.errors import ModelError, UnknownNameError, suggest, warn
from compartments.io.notation.formulas import GARBLED
from compartments.io.notation.meanings import Meanings
from compartments.io.notation.names import plain_name
from compartments.io.notation.papers import read_paper
from compartments.io.notation.programs import is_program, read_program
from compartments.io.notation.tokens import Kind, Unreadable
from compartments.io.odes.recovery import recover_model
from compartments.model import Model
from compartments.structure.argument_types import Setting
from compartments.structure.expressions import is_number

MOST_CHARACTERS = 1_000_000
_MOST_WARNINGS = 5


def from_equations(
    text: str,
    *,
    values: Mapping[str, Setting] | None = None,
    infected: Iterable[str] | str | None = None,
    name: str = "model",
    time_unit: str = "day",
) -> Model:
    r"""Make a model from its differential equations, as a paper or a program has them.

    The text is read and never run. The model's flows add up to the right-hand sides as they were typed. What had to be
    guessed is printed to standard error and kept as the model's description, and a probable misprint gives a warning.

    Parameters
    ----------
    text
        LaTeX, plain text, or a model for deSolve, odin, Berkeley Madonna or SciPy, with any definitions, values and
        initial values. Write LaTeX in a raw string, r"...".
    values
        Parameters and initial values by name, such as {"beta_h": 0.3, "S": 990}. They overrule those in the text.
        Formulas, such as that of R0, need none.
    infected
        The names of the infected compartments. By default they are guessed.
    name
        What titles and messages call the model.
    time_unit
        The unit of every time and rate. Nothing is converted.

    Returns
    -------
    Model
        The model, with its flows, populations and totals.

    Raises
    ------
    ModelError
        If something that the model needs cannot be read. The message shows the line, with a marker under the place.

    Examples
    --------
    >>> from compartments import from_equations
    >>> text = r"S' = -\beta SI \\ I' = \beta SI - \gamma I \\ R' = \gamma I"
    >>> model = from_equations(text, values={"beta": 0.003, "gamma": 1, "S": 1000}, infected=["I"])
    >>> round(model.r0().value, 6)
    3.0
    """
    text = _checked_text(text)
    if values is not None and not hasattr(values, "items"):
        raise ModelError(f'values takes a mapping such as {{"beta": 0.3}}, not {values!r}.')
    given = {plain_name(str(key)): value for key, value in (values.items() if values is not None else ())}
    try:
        return _read(text, given, infected, name, time_unit)
    except Unreadable as error:
        raise ModelError(error.located(text)) from None
    except RecursionError:
        raise ModelError("The formulas are nested too deeply to read. Write them with fewer levels.") from None


def _checked_text(text: object) -> str:
    if isinstance(text, PathLike) or (isinstance(text, str) and re.fullmatch(r"[^=\n]{1,300}\.(txt|tex|[Rr])", text)):
        raise ModelError(f"from_equations takes the equations themselves. For a file, use load({str(text)!r}).")
    if not isinstance(text, str):
        raise ModelError(f"from_equations takes the equations as text, not a {type(text).__name__}.")
    if len(text) > MOST_CHARACTERS:
        raise ModelError("The text is over 1 MB long. Give only the model's equations and values.")
    if re.search("\x0crac|\x08e(ta|gin)|\x07lpha|\rho|\right|\x0bar|\t(heta|imes|ext\\{)", text):
        raise ModelError('Python has changed the backslashes in this LaTeX. Put an r before the quotes: r"""...""".')
    return re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text).replace("\xa0", " ").removeprefix("\ufeff")


def _read(
    text: str, given: dict[str, Setting], infected: Iterable[str] | str | None, name: str, time_unit: str
) -> Model:
    reading = read_program(text) if is_program(text) else read_paper(text, given)
    if not any(statement.kind is Kind.RATE for statement in reading.statements):
        if re.search(r"¼|þ|\(cid:|\bd\w+\s+dt\b", text):
            raise ModelError(f"No differential equation was found: {GARBLED}")
        raise ModelError("No differential equation was found. Write each on a line, as in dS/dt = -beta*S*I/N.")
    # A formula or a schedule may refer to the text's own value, so it is applied to the finished model.
    numbers = {key: float(value) for key, value in given.items() if is_number(value)}  # type: ignore[arg-type]
    meanings = Meanings(reading, numbers)
    known = meanings.used | {statement.name for statement in reading.statements}
    for key in given:
        if key not in known:
            raise UnknownNameError(
                f"A value is given for {key!r}, which the equations lack. {suggest(key, sorted(meanings.used))}"
            )
    for doubt in list(dict.fromkeys(doubt.located(text) for doubt in reading.doubts[:100]))[:_MOST_WARNINGS]:
        warn(doubt)
    constants = dict.fromkeys({*reading.constants, *given} - meanings.rates.keys())
    if isinstance(infected, str):
        infected = infected.replace(",", " ").split()
    model = recover_model(
        meanings.rates,
        meanings.definitions,
        constants | {key: value for key, value in numbers.items() if key not in meanings.rates},
        meanings.initial | {key: value for key, value in numbers.items() if key in meanings.rates},
        [plain_name(str(entry)) for entry in infected] if isinstance(infected, Iterable) else infected,
        name=name,
        time_unit=time_unit,
        notes=list(dict.fromkeys(reading.notes)),
    )
    formulas = {key: value for key, value in given.items() if key not in numbers}
    return model.with_values(formulas) if formulas else model
