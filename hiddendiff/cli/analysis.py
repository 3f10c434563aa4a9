"""The commands that start from a result: the hidden state, and the future."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading, with_reading_flags
from hiddendiff.cli.inputs import fit_inputs, read_covariates, read_inputs, require_writable
from hiddendiff.errors import OptionError

_NETCDF = b"\x89HDF"


def _result(file: str, model: str | None, method: str, reading: Reading, **keywords: Any) -> Any:
    """The saved result in `file`, or a new fit to the data in it."""
    if Path(file).is_file():
        with Path(file).open("rb") as opened:
            saved = opened.read(len(_NETCDF)) == _NETCDF
        if saved and (model is not None or reading != Reading()):
            raise OptionError(
                f'"{file}" is a saved result, with its own model and data: drop those flags.'
            )
        if saved:
            return hd.load(file)
    if model is None:
        raise OptionError(f'"{file}" is not a saved result. To fit a data file, pass --model.')
    return fit_inputs(read_inputs(file, model, None, reading), method, None, **keywords)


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
    method: flags.MethodName = "exact",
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
    result = _result(file, model, method, reading, seed=seed, cores=cores)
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
    method: flags.MethodName = "exact",
    horizon: Annotated[int, Option(min=1, help="Steps ahead.")] = 10,
    level: flags.Level = 0.9,
    risk_level: Annotated[float, Option(help="For value at risk and expected shortfall.")] = 0.99,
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
    result = _result(file, model, method, reading, seed=seed)
    with output.progress_bars():
        table = hd.forecast(
            result,
            horizon,
            level=level,
            risk_level=risk_level,
            covariates=read_covariates(future, hd.model_of(result)),
            seed=seed,
        )
    _deliver(table, lambda: hd.plot_forecast(result, table), out, figure, json)
    if not json:
        short = table.drop(columns=["state_mean", "y_mean"])
        names = {"value_at_risk": "VaR", "expected_shortfall": "ES"}
        names |= {f"total_{long}": f"total_{name}" for long, name in names.items()}
        output.print_table(short.rename(columns=names))
        risk = f" VaR and ES are losses at {risk_level:.1%}; totals sum the returns so far."
        print(f"Intervals are {level:.0%}." + risk * ("value_at_risk" in table))
