"""Models and case series by name, and models from users' Python files."""

from __future__ import annotations

import runpy
import sys
import traceback
from collections.abc import Iterable, Mapping
from functools import cache
from os import PathLike
from pathlib import Path
from typing import cast

import compartments as cm
from compartments.errors import CompartmentsError, ModelError, UnknownNameError, listed, suggest
from compartments.model import Model
from compartments.structure.argument_types import FilePath, Setting
from compartments.structure.lazy_imports import pd
from compartments.structure.symbols import NO_COMMAS

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package when installed from a wheel, and beside it in a checkout.
_SHIPPED = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"
_EQUATIONS = (".txt", ".tex", ".r", ".md")
_RESULT = ".zip"
_SBML = (".xml", ".sbml")
# Advice for the usual slips in a model file, by a phrase of the TypeError that each causes
_HINTS = {
    "truth value of Relational": "Python's if, min and max cannot compare symbols: use sympy.Piecewise, Min or Max.",
    "loop of ufunc": "NumPy's functions cannot take symbols: use sympy.exp, sympy.log, sympy.cos.",
    "for ^": "Write a power with **, not ^.",
    "'Parameter' object is not callable": "Write every product with *, as in a*(1 - p).",
    "Parameter.__new__() takes": f"{NO_COMMAS} Name the last arguments: unit= and bounds=.",
    "Compartment.__new__() takes": f"{NO_COMMAS} Name the last argument: infected=True.",
    **{
        f"{kind}.__init__() takes": "Name the speed: rate= if it is per head, or flux= if it is a total."
        for kind in ("Flow", "Infection", "Birth", "Death")
    },
    "'Population'": "For the size of a population, use its .total.",
}


def shipped(suffix: str = ".py") -> list[str]:
    """The names of the models, or with ".csv" the case series, that come with the package."""
    return sorted(path.stem for path in _SHIPPED.glob(f"[!_]*{suffix}"))


def load(
    name_or_path: FilePath, *, values: Mapping[str, Setting] | None = None, infected: Iterable[str] | str | None = None
) -> Model | cm.BestFit | cm.Posterior:
    """Load a model that comes with the package, or a model or a saved result from a file.

    Parameters
    ----------
    name_or_path : str or path
        The name of a shipped model, such as "sir", or the path of a file. A .txt, .tex or .R file holds equations, as
        `from_equations` reads them, and an .xml file holds SBML. A .py file defines a variable `model`. It is run
        like any script, so load only those that you trust. A .zip file holds a result that `save` wrote, and runs no
        code.
    values : mapping, optional
        Parameters and initial values by name, which overrule the file's.
    infected : list of str, optional
        The infected compartments of a file of equations or SBML. By default they are guessed.

    Returns
    -------
    Model, BestFit or Posterior
        The model, with the values that its file gives, or the result as it was saved.

    Raises
    ------
    UnknownNameError
        If there is no such model or file.
    ModelError
        If the file fails, or defines no model. The message shows the line at fault.
    DataError
        If a saved result is damaged, or is from a later release.

    Examples
    --------
    >>> from compartments import load
    >>> [compartment.name for compartment in load("seir").compartments]
    ['S', 'E', 'I', 'R']
    """
    if not is_saved_result(name_or_path):
        return load_model(name_or_path, values=values, infected=infected)
    from compartments.io.saved_results import read_result

    path = Path(name_or_path).expanduser()
    if not path.is_file():
        nearby = [file.name for file in path.parent.glob(f"*{_RESULT}")]
        hint = suggest(path.name, nearby) if nearby else "Check the folder and the name."
        raise UnknownNameError(f"There is no saved result {path}. {hint}")
    if values or infected is not None:
        raise ModelError(f"{path} is a saved result, which cannot be changed. Use load(path).model.with_values(...).")
    return read_result(path)


def is_saved_result(name_or_path: object) -> bool:
    """Whether this is the path of a result, by its ending."""
    return isinstance(name_or_path, str | PathLike) and Path(name_or_path).suffix.lower() == _RESULT


def load_model(
    name_or_path: FilePath, *, values: Mapping[str, Setting] | None = None, infected: Iterable[str] | str | None = None
) -> Model:
    """The model that `load` gives, or that of a saved result, at its estimates."""
    if is_saved_result(name_or_path):
        return cast("cm.BestFit | cm.Posterior", load(name_or_path, infected=infected)).model.with_values(values)
    if not isinstance(name_or_path, str | PathLike):
        raise ModelError(f"load takes a shipped model's name or the path of a file, not {name_or_path!r}.")
    if isinstance(name_or_path, str) and "\n" in name_or_path:
        raise ModelError("load takes a name or a path. For the equations themselves, use from_equations(text).")
    path = Path(name_or_path).expanduser()
    if path.suffix.lower() in _EQUATIONS and path.is_file():
        from compartments.io.notation.files import read_equations

        return read_equations(path, values, infected)
    if path.suffix.lower() in _SBML and path.is_file():
        from compartments.io.sbml_import.read import from_sbml

        model = from_sbml(path, infected=infected)
    else:
        model = _declared_model(name_or_path, path)
        if infected is not None:
            raise ModelError(f"{path} declares which compartments are infected, so they cannot be named here.")
    return model.with_values(values) if values else model


def _declared_model(name_or_path: FilePath, path: Path) -> Model:
    if name_or_path in shipped():
        return _shipped_model(name_or_path)
    if path.suffix.lower() == ".py" and path.is_file():
        return _run_model_file(path)
    if path.is_file():
        raise ModelError(
            f"{path} is not a model file. A model file is Python, ends in .py and defines `model`, or it holds "
            "equations and ends in .txt, .tex or .R, or SBML and ends in .xml."
        )
    if path.suffix or len(path.parts) > 1:
        nearby = [file.name for file in path.parent.glob("*.*") if file.suffix.lower() in (".py", *_EQUATIONS, *_SBML)]
        hint = suggest(path.name, nearby) if nearby else "Check the folder and the name."
        raise UnknownNameError(f"There is no model file {path}. {hint}")
    choices = [*shipped(), *(file.name for file in Path().glob(f"{path.name}.py") if path.name)]
    raise UnknownNameError(
        f"No shipped model is called {str(name_or_path)!r}. {suggest(name_or_path, choices)} "
        "For your own model, give the path of its .py file."
    )


def load_cases(name: str) -> pd.Series:
    """Load a case series that comes with the package. For a file of your own, use `read_cases`.

    Parameters
    ----------
    name : str
        The name of the series, such as "boarding_school". Its file in the models folder gives the source.

    Returns
    -------
    pandas.Series
        The counts, by date.

    Examples
    --------
    >>> from compartments import load_cases
    >>> len(load_cases("boarding_school"))
    14
    """
    if name not in shipped(".csv"):
        raise UnknownNameError(
            f"No shipped case series is called {name!r}. {suggest(name, shipped('.csv'))} "
            "For your own file, use read_cases."
        )
    frame = pd.read_csv(_SHIPPED / f"{name}.csv", comment="#", index_col=0, parse_dates=True, encoding="utf-8")
    return frame.iloc[:, 0].astype(float)


@cache
def _shipped_model(name: str) -> Model:
    return _run_model_file(_SHIPPED / f"{name}.py")


def _run_model_file(path: Path) -> Model:
    # As with `python file.py`, the file may import its neighbours.
    folder = str(path.resolve().parent)
    sys.path.append(folder)
    try:
        names = runpy.run_path(str(path), run_name="compartments_model_file")
    except (Exception, SystemExit) as error:
        raise ModelError(_explain_failure(path, error)) from error
    finally:
        sys.path.remove(folder)
    if isinstance(names.get("model"), Model):
        return names["model"]
    others = [name for name, value in names.items() if isinstance(value, Model)]
    fix = f"It defines {listed(others)}: add the line model = {others[-1]}." if others else "Add model = Model(...)."
    raise ModelError(f"{path} does not define a Model called `model`. {fix}")


def _explain_failure(path: Path, error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        if any(sign in str(error) for sign in ("null bytes", "utf-8", "UTF-8")):
            return f"{path} is not saved as UTF-8 text. Save it again with that encoding."
        stop = "" if error.msg.endswith("?") else "."
        return f"{error.filename}, line {error.lineno}: {error.msg}{stop}\n    {(error.text or '').strip()}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    cause = str(error) if isinstance(error, CompartmentsError) else f"{type(error).__name__}: {error}."
    hints = [hint for sign, hint in _HINTS.items() if isinstance(error, TypeError) and sign in cause]
    if not frames:
        return f"{path}: {cause}"
    return f"{path}, line {frames[-1].lineno}: {' '.join([cause, *hints[:1]])}\n    {frames[-1].line}"
