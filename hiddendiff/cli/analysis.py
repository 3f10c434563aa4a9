"""The commands that start from a result: the hidden state, and the future."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading, with_reading_flags
from hiddendiff.cli.inputs import (
    Inputs,
    checked_risk_level,
    fit_inputs,
    load_result,
    read_covariates,
    read_inputs,
    require_writable,
    times_after,
)
from hiddendiff.cli.remembering import memory_of
from hiddendiff.errors import DataError, OptionError
from hiddendiff.runtime.files import expanded

_NETCDF = b"\x89HDF"


def _is_saved(file: str) -> bool:
    path = expanded(file)
    if not path.is_file():
        return False
    with path.open("rb") as opened:
        return opened.read(len(_NETCDF)) == _NETCDF


def _saved(file: str, series: str | None, idle: dict[str, Any]) -> Any:
    """The saved result. `idle` holds the flags that only a new fit could follow."""
    typed = [flags.spelt(name, value) for name, value in idle.items() if value is not None]
    if typed:
        raise OptionError(
            f'"{file}" is a saved result, with its own model, method and data: drop '
            f"{', '.join(typed)}, or name the data file to fit it again."
        )
    return load_result(file, series)


def _data(file: str, model: str | None, series: str | None, reading: Reading) -> Inputs:
    """What a new fit to a data file needs."""
    if model is None:
        raise OptionError(f'"{file}" is not a saved result. To fit a data file, pass --model.')
    if series is not None:
        raise OptionError(f'--series is for a result of fit --by, and "{file}" is a data file.')
    return read_inputs(file, model, None, reading)


def _about_the_future(reading: Reading) -> dict[str, Any]:
    """The flags that can say how to read a file of future covariates."""
    usable = (*flags.FORMAT_FLAGS, "covariate_prices")
    return {name: value for name, value in reading.given().items() if name in usable}


def _future_times(result: Any, covariates: Any, horizon: int) -> Any:
    """The times of the future file's next dates, after a fit with --step; otherwise None."""
    import numpy as np
    import pandas as pd

    from hiddendiff.results.container import data_of

    memory = memory_of(result)
    step = None if memory is None else memory.reading.step
    if step is None or covariates is None or not isinstance(covariates.index, pd.DatetimeIndex):
        return None
    past, past_times = data_of(result)
    assert past_times is not None
    dates = covariates.index[covariates.index > past.index[-1]]
    if step.upper() == "B":
        dates = dates[dates.day_of_week < 5]
    times = times_after(result, dates, step)

    def is_whole_step(times: Any) -> Any:
        steps = (times - past_times[-1]) / hd.model_of(result).state.dt
        return np.isclose(steps, np.rint(steps), rtol=0, atol=1e-6)

    if is_whole_step(past_times).all():  # a weekly series stays weekly beside daily covariates
        times = times[is_whole_step(times)]
    if len(times) < horizon:
        raise DataError(
            f"The --future file has {len(times)} rows for the steps after the fit, and --horizon is "
            f"{horizon}. Add rows, or lower --horizon."
        )
    return times[:horizon]


def _check_outputs(out: Path | None, figure: Path | None) -> None:
    require_writable(out, ".csv", ".tex")
    require_writable(figure, ".png", ".pdf", ".svg")


def _deliver(table: Any, draw: Any, out: Path | None, figure: Path | None, json: bool) -> None:
    from hiddendiff.cli import output
    from hiddendiff.plots.style import save_figure

    if figure is not None:
        output.note(f"Wrote {save_figure(draw(), figure)}")
    if out is not None:
        output.note(f"Wrote {hd.export_table(table, out)}")
    if json:
        output.print_json({**table.attrs, "table": table})


@with_reading_flags
def states(
    file: flags.FileOrResult,
    reading: Reading,
    model: flags.MaybeModel = None,
    method: flags.MaybeMethod = None,
    series: flags.SeriesName = None,
    kind: Annotated[str, Option(help="smoothed or filtered.")] = "smoothed",
    level: flags.Level = 0.9,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: flags.TableFile = None,
    figure: flags.FigureFile = None,
    json: flags.Json = False,
) -> None:
    """The hidden state at each date, with a band."""
    from hiddendiff.cli import output

    _check_outputs(out, figure)
    if _is_saved(file):
        result = _saved(file, series, {"model": model, "method": method, **reading.given()})
    else:
        inputs = _data(file, model, series, reading)
        result = fit_inputs(inputs, method or "exact", None, seed=seed, cores=cores)
    with output.progress_bars():
        table = hd.states(result, kind, level=level, cores=cores)
    _deliver(table, lambda: hd.plot_states(result, table), out, figure, json)
    if not json and out is None:
        output.print_table(table)


@with_reading_flags
def forecast(
    file: flags.FileOrResult,
    reading: Reading,
    model: flags.MaybeModel = None,
    method: flags.MaybeMethod = None,
    series: flags.SeriesName = None,
    horizon: Annotated[int, Option(min=1, help="Steps ahead.")] = 10,
    level: flags.Level = 0.9,
    risk_level: flags.RiskLevel = None,
    future: Annotated[
        str | None, Option(metavar="FILE", help="A file with the covariates' future rows.")
    ] = None,
    seed: flags.Seed = None,
    out: flags.TableFile = None,
    figure: flags.FigureFile = None,
    json: flags.Json = False,
) -> None:
    """Forecast the state and the observations; for returns, their risk too."""
    from hiddendiff.cli import output

    _check_outputs(out, figure)
    if _is_saved(file):
        for_future = {} if future is None else _about_the_future(reading)
        idle = {name: value for name, value in reading.given().items() if name not in for_future}
        result = _saved(file, series, {"model": model, "method": method, **idle})
        spec = hd.model_of(result)
        covariates = read_covariates(
            future, spec, Reading(**for_future), memory_of(result), "--future"
        )
        risk_level = checked_risk_level(risk_level, spec)
    else:
        inputs = _data(file, model, series, reading)
        covariates = read_covariates(future, inputs.model, None, inputs.memory, "--future")
        risk_level = checked_risk_level(risk_level, inputs.model)
        result = fit_inputs(inputs, method or "exact", None, seed=seed)
    times = _future_times(result, covariates, horizon)
    with output.progress_bars():
        table = hd.forecast(
            result,
            horizon,
            level=level,
            times=times,
            covariates=covariates,
            seed=seed,
            risk_level=risk_level,
        )
    _deliver(table, lambda: hd.plot_forecast(result, table), out, figure, json)
    if not json:
        short = table.drop(columns=["state_mean", "y_mean"])
        names = {"value_at_risk": "VaR", "expected_shortfall": "ES"}
        names |= {f"total_{long}": f"total_{name}" for long, name in names.items()}
        output.print_table(short.rename(columns=names))
        losses = f" VaR and ES are losses at {risk_level:.1%}; totals sum the returns so far."
        print(f"Intervals are {level:.0%}." + losses * ("value_at_risk" in table))
