"""The command line. Commands import the library only when they run, so that `--help` is quick."""

import os
import sys
import warnings
from typing import Annotated

import typer

from hiddendiff import __version__
from hiddendiff.cli import analysis, catalogue, console, demo, inference, new_days, simulation
from hiddendiff.cli.flags import StrictCommand
from hiddendiff.errors import HiddendiffError, HiddendiffWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    simulation.simulate,
    inference.fit,
    inference.compare,
    analysis.states,
    analysis.forecast,
    new_days.update,
    new_days.backtest,
    simulation.study,
    simulation.paper,
    catalogue.models,
    catalogue.methods,
):
    app.command(cls=StrictCommand)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"hiddendiff {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Inference on hidden diffusions observed in noise."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. An error is one message and exit status 1; warnings go to standard error."""
    console.survive_code_pages()
    arguments = sys.argv[1:] if arguments is None else arguments
    os.environ.setdefault("MPLBACKEND", "agg")
    with warnings.catch_warnings():
        warnings.simplefilter("always", HiddendiffWarning)
        warnings.showwarning = lambda message, category, *rest: print(  # type: ignore[assignment]
            f"{category.__name__}: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="hiddendiff", obj=arguments)
        except (HiddendiffError, OSError, MemoryError) as error:
            print(f"Error: {error or 'out of memory'}", file=sys.stderr)
            sys.exit(1)
