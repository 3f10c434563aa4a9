"""The command line.

The modules imported here define the commands and their flags, and import no numerical library. So
`--help` and the refusal of a wrong flag are quick. A command imports the modules that do its work
(`inputs`, `remembering` and `output`) when it runs.
"""

import os
import sys
import warnings
from functools import partial
from typing import Annotated, Any

import typer
from typer import Option

from hiddendiff import __version__
from hiddendiff.cli import (
    analysis,
    catalogue,
    comparison,
    console,
    demo,
    inference,
    new_days,
    paper,
    showing,
    simulation,
)
from hiddendiff.cli.flags import StrictCommand
from hiddendiff.errors import HiddendiffError, HiddendiffWarning
from hiddendiff.runtime import notes

app = typer.Typer(
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    simulation.simulate,
    inference.fit,
    showing.show,
    comparison.compare,
    analysis.states,
    analysis.forecast,
    new_days.update,
    new_days.backtest,
    simulation.study,
    paper.paper,
    catalogue.models,
    catalogue.methods,
):
    app.command(cls=StrictCommand)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hiddendiff {__version__}")
        raise typer.Exit


Version = Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")]


@app.callback()
def _root(version: Version = False) -> None:
    """Inference on hidden diffusions observed in noise.

    To begin, run "hiddendiff demo". Each command's -h has examples.
    """


def _show_warning(
    shown: set[str], message: Warning | str, category: type[Warning], *location: Any
) -> None:
    """Print a warning, unless it is among those `shown`: a rival or a figure may raise it again."""
    text = f"{category.__name__}: {message}"
    if text not in shown:
        shown.add(text)
        console.note(text)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. An error is one message and exit status 1; warnings go to standard error."""
    console.survive_code_pages()
    arguments = sys.argv[1:] if arguments is None else arguments
    os.environ.setdefault("MPLBACKEND", "agg")
    notes.forget()
    with warnings.catch_warnings():
        warnings.simplefilter("always", HiddendiffWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            app(arguments, prog_name="hiddendiff", obj=arguments)
        except (HiddendiffError, OSError, MemoryError) as error:
            console.note(f"Error: {error or 'out of memory'}")
            sys.exit(1)
