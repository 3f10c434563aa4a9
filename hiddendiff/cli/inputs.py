"""From a command's file and flags to a model, a series and a fit."""

import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.columns import ColumnReader
from hiddendiff.cli.console import note
from hiddendiff.cli.reading_flags import ReadingFlags
from hiddendiff.cli.remembering import ATTRIBUTE, Memory, remember
from hiddendiff.data.matching import counts_rows
from hiddendiff.data.reading.sources import read_bytes
from hiddendiff.errors import DataError, OptionError, unknown
from hiddendiff.filtering.dataset import model_for
from hiddendiff.methods.registry import find
from hiddendiff.results.panel import with_attribute

T = TypeVar("T")
Take = Callable[[ColumnReader], T]
_RISK_LEVEL = 0.99  # the default of hd.forecast and hd.backtest


class FitInputs(NamedTuple):
    """A model, the arguments `y`, `times` and `covariates` of its fit, and how they were read."""

    model: hd.Model
    y: Any
    times: Any
    covariates: Any
    description: str
    memory: Memory

    def keywords(self, **more: Any) -> dict[str, Any]:
        """The keyword arguments that go with `y`, and any more."""
        return {"times": self.times, "covariates": self.covariates, **more}

    def fit(self, method: str, **settings: Any) -> Any:
        """The result of `hd.fit`, which remembers how its series was read."""
        result = hd.fit(self.model, self.y, method, **self.keywords(**settings))
        return remember(result, self.memory)


def fit_each(each: dict[str, FitInputs], method: str, **settings: Any) -> Any:
    """The result of `hd.fit_each`, in which each series remembers how it was read."""
    model = next(iter(each.values())).model
    settings["times"] = {name: inputs.times for name, inputs in each.items()}
    if model.inputs:
        settings["covariates"] = {name: inputs.covariates for name, inputs in each.items()}
    table = {name: inputs.y for name, inputs in each.items()}
    results = hd.fit_each(model, table, method, **settings)
    memories = {name: inputs.memory.to_json() for name, inputs in each.items()}
    return with_attribute(results, ATTRIBUTE, memories)


def read_one(file: str, model: Any, typed: ReadingFlags, **settings: Any) -> FitInputs:
    """As `read_each`, for a file that holds one series."""
    (inputs,) = read_each(file, model, typed, **settings).values()
    return inputs


def read_each(
    file: str,
    model: Any,
    typed: ReadingFlags,
    fix: list[str] | None = None,
    by: str | None = None,
    earlier: Memory | None = None,
    rivals: Sequence[hd.Model] = (),
) -> dict[str, FitInputs]:
    """What the model needs of each series in a file, by name. The user is told what was read.

    Parameters
    ----------
    file, model, typed, fix, by
        As they were typed.
    earlier
        How the series was read for its fit, if this file continues it.
    rivals
        Other models, whose covariates are read too.
    """
    spec = hd.load_model(model)
    in_mean = flags.names(typed.mean_covariates)
    in_level = flags.names(typed.level_covariates)
    if in_mean or in_level:
        spec = spec.with_covariates(in_mean, in_level)
    needed = list(dict.fromkeys(name for each in (spec, *rivals) for name in each.inputs))
    _refuse_stray_prices(typed, needed)
    if typed.measure is not None and spec.observation.measure is None:
        raise OptionError(f'Model "{spec.name}" takes no realized measure. Try "realized-sv".')
    origin = "Standard input" if file == "-" else Path(file).name

    def take(reader: ColumnReader) -> dict[str, FitInputs]:
        series = reader.observations()
        tables = reader.covariates(spec, needed) if needed else {}
        measures = {} if reader.reading.measure is None else reader.log_measures()
        fixed = _with_fixed(spec, flags.numbers(fix), list(tables.values()))
        found = {}
        for name, y in series.items():
            description = f"{origin}: {y.attrs['description']}"
            times = times_of(y, spec, reader.reading.step)
            if measures:
                y = y.to_frame().join(measures[name], rsuffix=" (log)")
            memory = reader.memory(name)
            found[name] = FitInputs(fixed, y, times, tables.get(name), description, memory)
        return found

    found = _from_file(file, typed, by, earlier, take)
    name, first = next(iter(found.items()))
    opening = "" if by is None else f'{len(found)} series by "{by}". The first is "{name}". '
    note(opening + first.description)
    return found


def read_covariates(
    file: str | None, model: hd.Model, flag: str, earlier: Memory | None = None, **given: Any
) -> pd.DataFrame | None:
    """The model's covariates from a file of their own, which `flag` named; None without a file.

    `given` holds the reading flags that were typed for that file.
    """
    if file is None:
        return None
    if not model.inputs:
        raise OptionError(f'Model "{model.name}" takes no covariates from a file: drop {flag}.')
    typed = ReadingFlags(**given)
    _refuse_stray_prices(typed, model.inputs)
    if earlier is not None:  # the range of the fit says nothing of another file's
        earlier = replace(earlier, reading=replace(earlier.reading, start=None))

    def take(reader: ColumnReader) -> pd.DataFrame:
        (table,) = reader.covariates(model, model.inputs).values()
        as_prices = flags.names(reader.reading.covariate_prices)
        numbered = counts_rows(table.index) or counts_rows(table.index.insert(0, 0))
        if as_prices and numbered:  # the first price only opens the first return
            first = table[as_prices].first_valid_index()
            table = table.loc[first:].reset_index(drop=True)
        return table

    return _from_file(file, typed, None, earlier, take)


def _refuse_stray_prices(typed: ReadingFlags, covariates: Sequence[str]) -> None:
    """Refuse a name in --covariate-prices that is not one of these covariates."""
    stray = set(flags.names(typed.covariate_prices)) - set(covariates)
    if stray and not covariates:
        raise OptionError("The model takes no covariates from a file: drop --covariate-prices.")
    if stray:
        raise OptionError(unknown("covariate", min(stray), covariates))


def _with_fixed(model: hd.Model, values: dict[str, float], tables: list[pd.DataFrame]) -> hd.Model:
    """The model with these values fixed. A dummy's coefficient exists once its category is found."""
    later = {name: value for name, value in values.items() if name not in model.parameters}
    model = model.fix(**{name: value for name, value in values.items() if name not in later})
    if later and tables:
        model = model_for(model, pd.concat(tables, ignore_index=True))
    return model.fix(**later)


def _from_file(
    file: str, typed: ReadingFlags, by: str | None, earlier: Memory | None, take: Take[T]
) -> T:
    """What `take` gets from the file: in the format of the fit's file or, failing that, in its own."""
    content = read_bytes(file)

    def attempt(reading: ReadingFlags) -> T:
        reader = ColumnReader(io.BytesIO(content), reading, by, earlier)
        reader.refuse_idle(typed)
        found = take(reader)
        for remark in reader.remarks:
            note(remark)
        return found

    typed.refuse_clashes()
    if earlier is None:
        return attempt(typed)
    try:
        return attempt(earlier.completed(typed))
    except DataError as error:
        try:
            found = attempt(earlier.completed(typed, with_format=False))
        except DataError:
            raise error from None
    note("This file is written otherwise than that of the fit, so its format was found afresh.")
    return found


def times_of(y: Any, model: hd.Model, step: str | None) -> Any:
    """The times of y's dates, where --step stands for the model's `dt`; None without that flag."""
    if step is None or not len(y):
        return None
    return hd.times_from_dates(y.index, model.state.dt, step)


def method_options(method: str, option: list[str] | None) -> dict[str, Any]:
    """The -o flags, once it is known that the method has such options."""
    options = flags.pairs(option)
    find(method).options(options)
    return options


def checked_risk_level(risk_level: float | None, model: hd.Model) -> float:
    """--risk-level, or its default. Only returns have a value at risk."""
    if risk_level is None:
        return _RISK_LEVEL
    if not model.observation.takes_returns:
        raise OptionError(
            f'Model "{model.name}" is not one of returns, so it has no value at risk: drop '
            "--risk-level."
        )
    return risk_level
