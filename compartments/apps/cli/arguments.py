"""What the subcommands share: reading a model and values from arguments, and writing results."""

import functools
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import click

from compartments.display.printing import printable
from compartments.errors import ModelError, listed, suggest
from compartments.io.loading import load_model
from compartments.structure import distributions

Command = Callable[..., None]
FILE = click.Path(dir_okay=False, path_type=Path)
PICTURES = (".png", ".pdf", ".svg")
seed_option = click.option("--seed", type=int, default=1, show_default=True, help="The seed of the random numbers.")
_DISTRIBUTIONS = ("Uniform", "LogUniform", "Normal", "LogNormal", "Gamma", "Beta", "Exponential")
_CALL = re.compile(r"(\w*)\s*\((.*)\)")


def say(result: object, *, err: bool = False) -> None:
    """Print a result in characters that the terminal can show."""
    click.echo(printable(str(result)), err=err)


def say_latex(source: str) -> None:
    """Print LaTeX as UTF-8, which LaTeX reads, since a name spelt in ASCII escapes would be another name."""
    click.echo(source if source.isascii() else source.encode())


def with_options(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several of click's decorators as one."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def takes_model(command: Command) -> Command:
    """Give a command MODEL, --set and --infected, and call it with the model that they make."""

    @click.argument("model")
    @click.option(
        "--set", "settings", multiple=True, metavar="NAME=VALUE", help="Change a parameter or an initial value."
    )
    @click.option("--infected", multiple=True, metavar="NAMES", help="The infected compartments of equations: E,I.")
    @functools.wraps(command)
    def run(model: str, settings: tuple[str, ...], infected: tuple[str, ...], **options: object) -> None:
        values = {name: _number_or_formula(name, text) for name, text in pairs(settings, "--set").items()}
        command(load_model(model, values=values, infected=",".join(infected) or None), **options)

    return run


def pairs(arguments: Iterable[str], option: str) -> dict[str, str]:
    """NAME=VALUE arguments as a mapping."""
    found = {}
    for argument in arguments:
        name, _, value = (part.strip() for part in argument.partition("="))
        if not name or not value:
            raise ModelError(f"{option} takes NAME=VALUE with no spaces around the =, not {argument!r}.")
        if name in found:
            raise ModelError(f"{option} was given {name} twice. Keep one.")
        found[name] = value
    return found


def as_number(text: str, what: str) -> float:
    """The number that an argument spells. `what` names it in the error."""
    try:
        return float(text)
    except ValueError:
        raise ModelError(f"{what} must be a number, with a point for decimals, not {text.strip()!r}.") from None


def _number_or_formula(name: str, text: str) -> float | str:
    return as_number(text, f"The value of {name}") if re.fullmatch(r"[-+]?[\d.,]+|nan|inf", text) else text


def delay(text: str) -> float | str | distributions.Distribution:
    """The delay that text spells: a number, a formula, or a distribution whose arguments may be formulas."""
    call = _CALL.fullmatch(text)
    if ":" in text or (call and call[1].lower() in map(str.lower, _DISTRIBUTIONS)):
        return distribution("--delay", text, formulas=True)
    return _number_or_formula("--delay", text)


def distribution(name: str, text: str, *, formulas: bool = False) -> distributions.Distribution:
    """The distribution that text spells: 0.1:0.5, (0.1, 0.5) or Normal(2, 1, low=0)."""
    call = _CALL.fullmatch(text)
    if call is None and text.count(":") != 1:
        raise ModelError(
            f'{name} needs a range LOW:HIGH or a distribution such as "Normal(2, 1, low=0)", not {text!r}.'
        )
    kind, arguments = (call[1] or "Uniform", call[2].split(",")) if call else ("Uniform", text.split(":"))
    known = {choice.lower(): choice for choice in _DISTRIBUTIONS}
    if kind.lower() not in known:
        raise ModelError(f"{name}: there is no distribution called {kind!r}. {suggest(kind, _DISTRIBUTIONS)}")
    make = getattr(distributions, known[kind.lower()])
    what = f"Each part of {name}={text}"
    named = pairs((argument for argument in arguments if "=" in argument), kind)
    read = partial(_number_or_formula, name) if formulas else partial(as_number, what=what)
    numbers = [read(argument.strip()) for argument in arguments if "=" not in argument]
    try:
        return make(*numbers, **{key: read(value) for key, value in named.items()})
    except TypeError:
        raise ModelError(f"{name}={text}: {make.__name__} takes {listed(make.__dataclass_fields__)}.") from None


def writable(*suffixes: str) -> Callable[[click.Context, click.Parameter, Path | None], Path | None]:
    """An option's check, made before any long work, that its file can be written and is of one of these kinds."""

    def check(context: click.Context, option: click.Parameter, path: Path | None) -> Path | None:
        if path is not None and path.suffix.lower() not in suffixes:
            raise click.BadParameter(f"{path} must end in {' or '.join(suffixes)}.")
        if path is not None and not path.parent.is_dir():
            raise click.BadParameter(f"there is no folder {path.parent}. Make it first.")
        return path

    return check


def save_plot(draw: Callable[[], object], path: Path) -> None:
    """Save what a result's plot method draws, with no need of a screen."""
    from compartments.display.plots.style import figure_of, off_screen

    with off_screen():
        figure = figure_of(draw())
    figure.savefig(path, dpi=150)
    say(f"Wrote {path}", err=True)
