"""The command line.

The modules imported here define the commands and their flags, and import no numerical library. So
`--help` and the refusal of a wrong flag are quick. A command imports the modules that do its work
(`inputs`, `remembering` and `output`) when it runs.
"""

import os
import sys
import warnings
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
    """Inference on hidden diffusions observed in noise."""


def _show_warning(message: Warning | str, category: type[Warning], *location: Any) -> None:
    console.note(f"{category.__name__}: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. An error is one message and exit status 1; warnings go to standard error."""
    console.survive_code_pages()
    arguments = sys.argv[1:] if arguments is None else arguments
    os.environ.setdefault("MPLBACKEND", "agg")
    notes.forget()
    with warnings.catch_warnings():
        warnings.simplefilter("always", HiddendiffWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            app(arguments, prog_name="hiddendiff", obj=arguments)
        except (HiddendiffError, OSError, MemoryError) as error:
            console.note(f"Error: {error or 'out of memory'}")
            sys.exit(1)
