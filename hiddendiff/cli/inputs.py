"""From a command's file and flags to a model, a series and a fit."""

import dataclasses
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading
from hiddendiff.cli.remembering import ATTRIBUTE, Memory, remember
from hiddendiff.errors import DataError, OptionError, unknown
from hiddendiff.runtime.files import require_folder

if TYPE_CHECKING:
    from hiddendiff.cli.columns import Columns

T = TypeVar("T")
_RISK_LEVEL = 0.99  # the default of hd.forecast and hd.backtest


class Inputs(NamedTuple):
    """A model, the arguments `y`, `times` and `covariates` of its fit, and how they were read."""

    model: Any
    y: Any
    times: Any
    covariates: Any
    description: str
    memory: Memory


def read_inputs(
    file: str,
    model: Any,
    fix: list[str] | None,
    reading: Reading,
    earlier: Memory | None = None,
    rivals: Sequence[Any] = (),
) -> Inputs:
    """Read what the model needs from one file, and any covariates that its `rivals` need."""
    from hiddendiff.cli.output import note

    (inputs,) = _read(file, model, fix, reading, None, earlier, rivals).values()
    note(inputs.description)
    return inputs


def read_each(
    file: str, model: Any, fix: list[str] | None, reading: Reading, by: str
) -> dict[str, Inputs]:
    """Read what the model needs for each series of a long table."""
    from hiddendiff.cli.output import note

    found = _read(file, model, fix, reading, by, None, ())
    name, first = next(iter(found.items()))
    note(f'{len(found)} series by "{by}". The first is "{name}". {first.description}')
    return found


def _read(
    file: str,
    model: Any,
    fix: list[str] | None,
    typed: Reading,
    by: str | None,
    earlier: Memory | None,
    rivals: Sequence[Any],
) -> dict[str, Inputs]:
    spec = hd.load_model(model)
    roles = flags.names(typed.mean_covariates), flags.names(typed.level_covariates)
    if any(roles):
        spec = spec.with_covariates(*roles)
    needed = list(dict.fromkeys(name for each in (spec, *rivals) for name in each.inputs))
    _require_covariates(typed, needed)
    if typed.measure is not None and spec.observation.measure is None:
        raise OptionError(f'Model "{spec.name}" takes no realized measure. Try "realized-sv".')
    origin = "Standard input" if file == "-" else Path(file).name

    def take(columns: "Columns") -> dict[str, Inputs]:
        reading = columns.reading
        series = columns.observations()
        tables = columns.covariates(spec, needed) if needed else {}
        measures = {} if reading.measure is None else columns.log_measures()
        fixed = _with_fixed(spec, flags.numbers(fix), list(tables.values()))
        found = {}
        for name, y in series.items():
            description = f"{origin}: {y.attrs['description']}"
            times = None
            if reading.step is not None and len(y):
                times = hd.times_from_dates(y.index, spec.state.dt, reading.step)
            if measures:
                y = y.to_frame().join(measures[name], rsuffix=" (log)")
            memory = columns.memory(name, y)
            found[name] = Inputs(fixed, y, times, tables.get(name), description, memory)
        return found

    return _from_file(file, typed, by, earlier, take)


def _require_covariates(reading: Reading, names: list[str]) -> None:
    if stray := set(flags.names(reading.covariate_prices)) - set(names):
        if not names:
            raise OptionError("The model takes no covariates from a file: drop --covariate-prices.")
        raise OptionError(unknown("covariate", min(stray), names))


def _with_fixed(model: Any, values: dict[str, float], tables: list[Any]) -> Any:
    """The model with these values fixed. A dummy's coefficient exists once its category is found."""
    import pandas as pd

    from hiddendiff.filtering.dataset import with_categories

    later = {name: value for name, value in values.items() if name not in model.parameters}
    model = model.fix(**{name: value for name, value in values.items() if name not in later})
    if later and tables:
        model = with_categories(model, pd.concat(tables, ignore_index=True))
    return model.fix(**later)


def _from_file(
    file: str,
    typed: Reading,
    by: str | None,
    earlier: Memory | None,
    take: Callable[["Columns"], T],
) -> T:
    """What `take` gets from the file: in the format of the fit's file or, failing that, in its own."""
    from hiddendiff.cli.columns import Columns
    from hiddendiff.cli.output import note
    from hiddendiff.data.reading.sources import read_bytes

    content = read_bytes(file)

    def attempt(reading: Reading) -> T:
        columns = Columns(io.BytesIO(content), reading, by, earlier)
        columns.refuse_idle(typed)
        found = take(columns)
        for remark in columns.remarks:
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


def read_covariates(
    file: str | None,
    model: Any,
    reading: Reading | None = None,
    earlier: Memory | None = None,
    flag: str = "--covariates",
) -> Any:
    """The model's covariates from a file of their own, which `flag` named; None without a file."""
    from hiddendiff.data.matching import counts_rows

    if file is None:
        return None
    if not model.inputs:
        raise OptionError(f'Model "{model.name}" takes no covariates from a file: drop {flag}.')
    typed = reading or Reading()
    _require_covariates(typed, model.inputs)
    if earlier is not None:  # the range of the fit says nothing of another file's
        whole = dataclasses.replace(earlier.reading, start=None)
        earlier = dataclasses.replace(earlier, reading=whole)

    def take(columns: "Columns") -> Any:
        (table,) = columns.covariates(model, model.inputs).values()
        as_prices = flags.names(columns.reading.covariate_prices)
        numbered = counts_rows(table.index) or counts_rows(table.index.insert(0, 0))
        if as_prices and numbered:  # the first price only opens the first return
            first = table[as_prices].first_valid_index()
            table = table.loc[first:].reset_index(drop=True)
        return table

    return _from_file(file, typed, None, earlier, take)


def fit_inputs(inputs: Inputs, method: str, option: list[str] | None, **settings: Any) -> Any:
    """Fit what `read_inputs` gave, with a progress bar. The result remembers how it was read."""
    from hiddendiff.cli.output import progress_bars

    settings |= method_options(method, option)
    with progress_bars():
        result = hd.fit(
            inputs.model,
            inputs.y,
            method,
            times=inputs.times,
            covariates=inputs.covariates,
            **settings,
        )
    return remember(result, inputs.memory)


def fit_all(each: dict[str, Inputs], method: str, option: list[str] | None, **settings: Any) -> Any:
    """Fit what `read_each` gave. Each series' result remembers how it was read."""
    from hiddendiff.cli.output import progress_bars
    from hiddendiff.results.panel import with_attribute

    settings |= method_options(method, option)
    model = next(iter(each.values())).model
    settings["times"] = {name: inputs.times for name, inputs in each.items()}
    if model.inputs:
        settings["covariates"] = {name: inputs.covariates for name, inputs in each.items()}
    table = {name: inputs.y for name, inputs in each.items()}
    with progress_bars():
        results = hd.fit_each(model, table, method, **settings)
    memories = {name: inputs.memory.to_json() for name, inputs in each.items()}
    return with_attribute(results, ATTRIBUTE, memories)


def method_options(method: str, option: list[str] | None) -> dict[str, Any]:
    """The -o flags, once it is known that the method has such options."""
    from hiddendiff.methods.registry import find

    options = flags.pairs(option)
    find(method).options(options)
    return options


def load_result(file: str | Path, series: str | None) -> Any:
    """A saved result of one series: the file's own, or the one that --series names."""
    from hiddendiff.results.container import SERIES
    from hiddendiff.results.panel import fitted_series

    result = hd.load(file)
    if SERIES not in result.attrs:
        if series is not None:
            raise OptionError(f'"{file}" holds one series: drop --series.')
        return result
    if series is None:
        first = fitted_series(result)[0]
        raise OptionError(f'"{file}" holds many series. Name one, as in --series "{first}".')
    return hd.select_series(result, series)


def checked_risk_level(risk_level: float | None, model: Any) -> float:
    """--risk-level, or its default. Only returns have a value at risk."""
    if risk_level is None:
        return _RISK_LEVEL
    if not model.observation.takes_returns:
        raise OptionError(
            f'Model "{model.name}" is not one of returns, so it has no value at risk: drop '
            "--risk-level."
        )
    return risk_level


def times_after(result: Any, dates: Any, step: str) -> Any:
    """The times of these dates, on the clock of a result that was fitted with this --step."""
    from hiddendiff.results.container import data_of

    past, past_times = data_of(result)
    assert past_times is not None
    every_date = past.index.union(dates)
    clock = hd.times_from_dates(every_date, hd.model_of(result).state.dt, step)
    origin = clock[every_date.get_loc(past.index[0])] - past_times[0]
    return clock[every_date.get_indexer(dates)] - origin


def require_writable(path: Path | None, *endings: str) -> None:
    """Refuse a file that could not be written, before any work is done."""
    if path is not None:
        require_folder(path.parent)
        if path.is_dir():
            raise OptionError(f'"{path}" is a folder; name a file to write.')
        if endings and path.suffix.lower() not in endings:
            raise OptionError(unknown("file ending", path.suffix, endings))
