"""The `compartments` command. Each subcommand imports what it needs when it runs."""

import errno
import warnings

import click

from compartments import __version__
from compartments.apps.cli import controlling, deriving, fitting, running
from compartments.apps.cli.arguments import say
from compartments.display.printing import printable
from compartments.errors import CompartmentsError, CompartmentsWarning


class _Commands(click.Group):
    """Turns a user's mistake into a short message and a non-zero exit, and a warning into one line."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # what one library tells another is not for users
            warnings.simplefilter("once", CompartmentsWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except CompartmentsError as error:
                raise click.ClickException(printable(str(error))) from None
            except OSError as error:
                if error.errno == errno.EPIPE:
                    raise
                advice = "Check the folder's name, and close the file if another program has it open."
                raise click.ClickException(f"{error.filename or 'A file'}: {error.strerror}. {advice}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="compartments")
def main() -> None:
    """Derive, draw, simulate, fit and analyse compartmental epidemic models.

    MODEL is the name of a shipped model, a .py file of your own that defines `model`, a .txt, .tex or .R file of
    equations, or an .xml file of SBML.
    """


for _command in (
    *(deriving.list_models, deriving.equations, deriving.r0, deriving.diagram, deriving.convert),
    *(running.simulate, fitting.fit, running.sensitivity, controlling.control, running.report, running.page),
):
    main.add_command(_command)
