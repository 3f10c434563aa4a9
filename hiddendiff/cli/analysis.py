"""The commands that start from a result: the hidden state, and the future."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.console import note
from hiddendiff.cli.reading_flags import FORMAT_FLAGS, ReadingFlags, spelt, with_reading_flags
from hiddendiff.errors import OptionError
from hiddendiff.runtime.files import expanded
from hiddendiff.runtime.screens import is_terminal

_NETCDF = b"\x89HDF"  # how a saved result begins
_FUTURE_FLAGS = (*FORMAT_FLAGS, "covariate_prices")  # these can describe the --future file


def _is_saved(file: str, series: str | None, for_a_fit: dict[str, Any]) -> bool:
    """Whether the file is a saved result, and not data. Flags that do not suit it are refused.

    `for_a_fit` holds the flags that only a new fit could follow, None where they were not given.
    """
    path = expanded(file)
    opening = b""
    if path.is_file():
        with path.open("rb") as opened:
            opening = opened.read(len(_NETCDF))
    if opening == _NETCDF:
        typed = [spelt(name, value) for name, value in for_a_fit.items() if value is not None]
        if typed:
            raise OptionError(
                f'"{file}" is a saved result, with its own model, method and data: drop '
                f"{', '.join(typed)}, or name the data file to fit it again."
            )
        return True
    if for_a_fit["model"] is None:
        raise OptionError(f'"{file}" is not a saved result. To fit a data file, pass --model.')
    if series is not None:
        raise OptionError(f'--series is for a result of fit --by, and "{file}" is a data file.')
    return False


def _deliver(
    table: Any, draw: Callable[[], Any], out: Path | None, figure: Path | None, json: bool
) -> None:
    """Write the figure that `draw` makes, the table and its JSON, each if it was asked for."""
    from hiddendiff.cli import output
    from hiddendiff.plots.style import save_figure

    if figure is not None:
        note(f"Wrote {save_figure(draw(), figure)}")
    if out is not None:
        note(f"Wrote {hd.export_table(table, out)}")
    if json:
        output.print_json({**table.attrs, "table": table})


def _wants_it_short(whole: bool) -> bool:
    """Whether a person reads the table, and has not asked for all of it."""
    return is_terminal(sys.stdout) and not whole


def _note_units(table: Any, result: Any) -> None:
    """Say what any volatility in a whole table means. It goes to standard error, and so spoils no pipe."""
    from hiddendiff.cli.summaries import volatility_key

    if "volatility" in table:
        note(volatility_key(table, hd.model_of(result)))


@with_reading_flags
def states(
    file: flags.FileOrResult,
    reading: ReadingFlags,
    model: flags.MaybeModel = None,
    method: flags.MaybeMethod = None,
    series: flags.SeriesName = None,
    kind: Annotated[str, Option(help="smoothed or filtered.")] = "smoothed",
    level: flags.Level = 0.9,
    periods_per_year: flags.PeriodsPerYear = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: flags.TableFile = None,
    figure: flags.FigureFile = None,
    whole: flags.AllRows = False,
    json: flags.Json = False,
) -> None:
    """The hidden state or the volatility at each date, with a band.

    Examples:
        hiddendiff states fit.nc
        # Fit first, and write every date and a figure
        hiddendiff states prices.csv --prices -m sv --out x.csv --figure x.png
    """
    from hiddendiff.analysis.volatility import check_periods_per_year
    from hiddendiff.cli import inputs, output, remembering, summaries

    if _is_saved(file, series, {"model": model, "method": method, **reading.given()}):
        result = remembering.load_result(file, series)
    else:
        given = inputs.read_one(file, model, reading)
        check_periods_per_year(periods_per_year, given.model)
        result = given.fit(method or "exact", seed=flags.seed_or_drawn(seed), cores=cores)
    table = hd.states(result, kind, level=level, periods_per_year=periods_per_year, cores=cores)
    _deliver(table, lambda: hd.plot_states(result, table), out, figure, json)
    if not json and out is None and _wants_it_short(whole):
        return print(summaries.short_states(table, hd.model_of(result)))
    _note_units(table, result)
    if not json and out is None:
        output.print_table(table)


@with_reading_flags
def forecast(
    file: flags.FileOrResult,
    reading: ReadingFlags,
    model: flags.MaybeModel = None,
    method: flags.MaybeMethod = None,
    series: flags.SeriesName = None,
    horizon: Annotated[int, Option(min=1, help="Steps ahead.")] = 10,
    level: flags.Level = 0.9,
    risk_level: flags.RiskLevel = None,
    future: Annotated[
        str | None, Option(metavar="FILE", help="A file with the covariates' future rows.")
    ] = None,
    periods_per_year: flags.PeriodsPerYear = None,
    seed: flags.Seed = None,
    out: flags.TableFile = None,
    figure: flags.FigureFile = None,
    whole: flags.AllRows = False,
    json: flags.Json = False,
) -> None:
    """Forecast the state, the observations, volatility and risk.

    Examples:
        hiddendiff forecast fit.nc --horizon 20 --figure fan.png
        # Fit first, and give the 97.5% value at risk
        hiddendiff forecast prices.csv --prices -m sv --risk-level 0.975
    """
    from hiddendiff.analysis.volatility import check_periods_per_year
    from hiddendiff.cli import inputs, output, remembering, summaries

    typed = reading.given()
    for_future = {name: typed[name] for name in _FUTURE_FLAGS if future and name in typed}
    for_a_fit = {name: typed[name] for name in typed if name not in for_future}
    if _is_saved(file, series, {"model": model, "method": method, **for_a_fit}):
        result = remembering.load_result(file, series)
        spec = hd.model_of(result)
        memory = remembering.memory_of(result)
        known = inputs.read_covariates(future, spec, "--future", memory, **for_future)
        risk_level = inputs.checked_risk_level(risk_level, spec)
        seed = flags.seed_or_drawn(seed)
    else:  # everything is checked before the fit, which may be long
        given = inputs.read_one(file, model, reading)
        known = inputs.read_covariates(future, given.model, "--future", earlier=given.memory)
        risk_level = inputs.checked_risk_level(risk_level, given.model)
        check_periods_per_year(periods_per_year, given.model)
        seed = flags.seed_or_drawn(seed)
        result = given.fit(method or "exact", seed=seed)
    times = remembering.future_times(result, known, horizon)
    settings: dict[str, Any] = {"level": level, "risk_level": risk_level, "seed": seed}
    settings |= {"times": times, "covariates": known, "periods_per_year": periods_per_year}
    table = hd.forecast(result, horizon, **settings)
    _deliver(table, lambda: hd.plot_forecast(result, table), out, figure, json)
    if not json and _wants_it_short(whole):
        return print(summaries.short_forecast(table, hd.model_of(result)))
    _note_units(table, result)
    if not json:
        output.print_table(summaries.forecast_columns(table))
        print(summaries.forecast_key(table))
