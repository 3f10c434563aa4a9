"""The flags that say how to get a series out of a file, which every command that reads one has."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Annotated, Any

from typer import Option

from hiddendiff.errors import OptionError

# The flags that say how a file is written, and not what its numbers mean.
FORMAT_FLAGS = (
    "date_column", "day_first", "duplicates", "decimal", "separator", "encoding", "sheet", "missing",
    "date_format",
)  # fmt: skip


def _flag(meaning: str, *spelling: str, default: Any = None, metavar: str | None = None) -> Any:
    """A field that is a flag. Unless a `spelling` is given, it is spelt as the field is."""
    option = Option(*spelling, help=meaning, metavar=metavar)
    return field(default=default, metadata={"option": option})


_columns = partial(_flag, metavar="COLUMNS")


@dataclass
class ReadingFlags:
    """The keywords of `hd.read_series`, and the flags for times, covariates and a measure."""

    column: str | None = _flag("The column's name or number.")
    prices: bool = _flag("Turn prices into log returns.", "--prices", default=False)
    log: bool = _flag("Take logarithms.", "--log", default=False)
    demean: bool = _flag("Subtract the mean.", "--demean", default=False)
    scale: float | None = _flag("Multiply by this: 100 gives percent returns.")
    start: str | None = _flag("The first date, as 2008 or 2008-09-15.")
    end: str | None = _flag("The last date.")
    step: str | None = _flag('Use the dates as times; one step is this span ("1D", "B").')
    date_column: str | None = _flag("The column of dates.")
    day_first: bool | None = _flag("How to read 01/02/2024.", "--day-first/--month-first")
    duplicates: str | None = _flag("For repeated dates: first, last or mean.")
    decimal: str | None = _flag('The decimal mark, "." or ",".')
    separator: str | None = _flag("The character between cells.")
    encoding: str | None = _flag("The text's encoding, such as cp1251.")
    sheet: str | None = _flag("The workbook's sheet.")
    missing: list[str] | None = _flag('A missing value\'s mark, as --missing=-999.99; or "none".')
    date_format: str | None = _flag('The form of the dates, as "%y/%m/%d".')
    mean_covariates: str | None = _columns("Columns that shift the observation; lag1 is y's lag.")
    level_covariates: str | None = _columns("Columns that shift the log variance or log rate.")
    covariate_prices: str | None = _columns("Covariates to turn from prices into log returns.")
    measure: str | None = _flag("The column of realized variances. Its logarithm is taken.")

    def given(self) -> dict[str, Any]:
        """The flags that were given, by name."""
        defaults = vars(ReadingFlags())
        return {name: value for name, value in vars(self).items() if value is not defaults[name]}

    def refuse_clashes(self) -> None:
        """Refuse a flag about the dates that another leaves nothing to do."""
        idle = {}
        if self.date_format is not None:
            idle = {"day_first": "--date-format"}
        if self.date_column == "none":
            idle = dict.fromkeys(("day_first", "date_format", "duplicates"), "--date-column none")
        for name, value in self.given().items():
            if name in idle:
                fault = f"{spelt(name, value)} has no effect beside {idle[name]}."
                raise OptionError(f"{fault} Drop one.")


def spelt(name: str, value: Any) -> str:
    """A flag as one would type it."""
    if name == "day_first":
        return "--day-first" if value else "--month-first"
    flag = "--" + name.replace("_", "-")
    if value is True:
        return flag
    return f"{flag} {value:g}" if isinstance(value, float) else f"{flag} {value}"


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these flags. It receives them together, as its argument `reading`."""

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        reading = ReadingFlags(**{flag.name: given.pop(flag.name) for flag in fields(ReadingFlags)})
        command(reading=reading, **given)

    # Typer learns a command's flags from its signature.
    keyword = inspect.Parameter.KEYWORD_ONLY
    own = inspect.signature(command).parameters.values()
    parameters = [each.replace(kind=keyword) for each in own if each.name != "reading"]
    for flag in fields(ReadingFlags):
        kind = Annotated[flag.type, flag.metadata["option"]]  # type: ignore[name-defined]
        parameter = inspect.Parameter(flag.name, keyword, default=flag.default, annotation=kind)
        parameters.append(parameter)
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
    return wrapper
