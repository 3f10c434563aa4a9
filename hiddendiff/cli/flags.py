"""The flags that several commands share, and their conversion to the library's arguments."""

import shlex
import textwrap
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option
from typer.core import TyperCommand

from hiddendiff.cli.console import note
from hiddendiff.errors import HiddendiffWarning, OptionError, unknown
from hiddendiff.runtime.files import require_folder
from hiddendiff.runtime.spec_files import spec_file


def checked_by(check: Callable[..., object], *arguments: Any) -> Callable[[Any], Any]:
    """A flag's callback, which checks each of its values before the command imports or does anything."""

    def callback(given: Any) -> Any:
        for value in given if isinstance(given, list) else [given]:
            if value is not None:
                check(value, *arguments)
        return given

    return callback


def require_writable(path: Path, *endings: str) -> None:
    """Refuse a file that could not be written, or that has none of these endings."""
    require_folder(path.parent)
    if path.is_dir():
        raise OptionError(f'"{path}" is a folder; name a file to write.')
    if endings and path.suffix.lower() not in endings:
        raise OptionError(unknown("file ending", path.suffix, endings))


def model_flag(meaning: str) -> Any:
    """The flag --model, with this help."""
    return Option("--model", "-m", help=meaning, callback=known_model)


known_model = checked_by(spec_file)
_folder = checked_by(require_folder)
_table = checked_by(require_writable, ".csv", ".tex")
_figure = checked_by(require_writable, ".png", ".pdf", ".svg")

File = Annotated[str, Argument(help='A CSV, Excel, Parquet or Stata file; "-" is standard input.')]
FileOrResult = Annotated[str, Argument(help="A result saved by fit, or a data file to fit first.")]
ModelName = Annotated[str, model_flag("A built-in model's name, or a TOML file.")]
MaybeModel = Annotated[str | None, model_flag("The model, for a data file.")]
MethodName = Annotated[str, Option("--method", help="See: hiddendiff methods.")]
MaybeMethod = Annotated[str | None, Option("--method", help="For a data file.  [default: exact]")]
SeriesName = Annotated[str | None, Option(metavar="NAME", help="One of the series of fit --by.")]
RiskLevel = Annotated[float | None, Option(help="That of the value at risk.  [default: 0.99]")]
Seed = Annotated[
    int | None, Option(help="The same seed gives the same result.  [default: drawn, and printed]")
]
Cores = Annotated[int | None, Option(help="Cores to use.  [default: all]")]
Json = Annotated[bool, Option("--json", help="Print machine-readable results.")]
Folder = Annotated[Path | None, Option(help="A folder for report and results.", callback=_folder)]
TableFile = Annotated[Path | None, Option(help="Write the table as .csv or .tex.", callback=_table)]
FigureFile = Annotated[Path | None, Option(help="Write a .png, .pdf or .svg.", callback=_figure)]
Level = Annotated[float, Option(help="The probability inside the band.")]
PeriodsPerYear = Annotated[
    float | None,
    Option(help="Returns in a year, to annualise volatility.  [default: by the dates]"),
]
AllRows = Annotated[bool, Option("--all", help="Print the long table in a terminal too.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
Fix = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Hold a parameter fixed.")]
CovariateFile = Annotated[str | None, Option(metavar="FILE", help="The model's covariates.")]
_option = partial(Option, "--option", "-o", help="An option of a method.")
Options = Annotated[list[str] | None, _option(metavar="NAME=VALUE")]
OptionsByMethod = Annotated[list[str] | None, _option(metavar="METHOD.NAME=VALUE")]


class StrictCommand(TyperCommand):
    """A command in which no flag silently overrides another, or itself.

    The lines after "Examples:" in its docstring end its help, as they are written.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        description, _, examples = (self.help or "").partition("Examples:\n")
        self.help = description.strip()
        self.examples = textwrap.dedent(examples).strip().splitlines()

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """The examples are not wrapped, so that they can be copied."""
        if self.examples:
            formatter.write("\nExamples:\n" + "".join(f"  {line}\n" for line in self.examples))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a repeated flag, unless it takes several values or is a mere switch."""
        _, _, in_order = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(in_order).items():
            is_switch = getattr(flag, "is_flag", False) and not flag.secondary_opts
            if count > 1 and not flag.multiple and not is_switch:
                name = "/".join([max(flag.opts, key=len), *flag.secondary_opts])
                raise OptionError(f"{name} takes one value, but is given {count} times. Keep one.")
        if {"cores", "scheduler"} <= {flag.name for flag in in_order}:
            message = "--cores does not reach a scheduler's workers, which have their own."
            warnings.warn(message, HiddendiffWarning, stacklevel=1)
        return super().parse_args(ctx, args)


def names(text: str | None) -> list[str]:
    """The names in a flag that has commas between them."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def pairs(texts: list[str] | None) -> dict[str, Any]:
    """The values of NAME=VALUE flags, by name."""
    found: dict[str, Any] = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise OptionError(f'Expected NAME=VALUE, but got "{text}".')
        if found.setdefault(name, value) != value:
            raise OptionError(f'"{name}" is given as both {found[name]} and {value}. Keep one.')
    return found


def number(text: str, kind: Callable[[str], Any] = float) -> Any:
    """A flag's text as a number."""
    try:
        return kind(text)
    except ValueError:
        wanted = "whole number" if kind is int else "number"
        raise OptionError(f'"{text}" is not a {wanted}.') from None


def numbers(texts: list[str] | None) -> dict[str, float]:
    """The numbers of NAME=NUMBER flags, by name. One flag may hold several, with commas between."""
    split = [part for text in texts or [] for part in text.split(",")]
    return {name: number(value) for name, value in pairs(split).items()}


def by_method(texts: list[str] | None) -> dict[str, dict[str, Any]]:
    """The values of METHOD.NAME=VALUE flags, by method and then by name."""
    options: dict[str, dict[str, Any]] = {}
    for key, value in pairs(texts).items():
        method, dot, name = key.partition(".")
        if not dot:
            raise OptionError(f'Say which method "{key}" is for, as in exact.{key}={value}.')
        options.setdefault(method, {})[name] = value
    return options


def seed_or_drawn(seed: int | None) -> int:
    """The value of --seed; without it, a new seed, which is printed on standard error."""
    from hiddendiff.runtime.seeds import resolve_seed

    chosen = resolve_seed(seed)
    if seed is None:
        tell_seed(chosen)
    return chosen


def tell_seed(seed: int) -> None:
    """Say which seed a run without --seed has."""
    note(f"To repeat this run, add --seed {seed}")


def typed_command(context: Context, seed: int) -> str:
    """The command as it was typed, with the seed that it used."""
    words = ["hiddendiff", *(context.obj or [])]
    if not any(word.startswith("--seed") for word in words):
        words += ["--seed", str(seed)]
    return shlex.join(words)
