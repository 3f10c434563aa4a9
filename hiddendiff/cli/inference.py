"""The commands that start from a file of data."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Exit, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading, with_reading_flags
from hiddendiff.errors import OptionError, unknown
from hiddendiff.files import require_folder

_NETCDF = b"\x89HDF"


def _inputs(file: str, model: str, fix: list[str] | None, reading: Reading) -> tuple[Any, Any, Any]:
    """The model, the series and its times."""
    from hiddendiff.cli.output import note

    spec, keywords = hd.load_model(model).fix(**flags.numbers(fix)), dataclasses.asdict(reading)
    step = keywords.pop("step")
    y = hd.read_series(file, **keywords)
    y.attrs["description"] = (
        f"{'Standard input' if file == '-' else Path(file).name}: {y.attrs['description']}"
    )
    note(y.attrs["description"])
    return spec, y, None if step is None else hd.times_from_dates(y.index, spec.state.dt, step)


def _fit(
    inputs: tuple[Any, Any, Any], method: str, option: list[str] | None, **settings: Any
) -> Any:
    from hiddendiff.cli.output import progress_bars
    from hiddendiff.methods.table import find

    (spec, y, times), options = inputs, flags.pairs(option)
    find(method).options(options)
    with progress_bars():
        return hd.fit(spec, y, method, times=times, **settings, **options)


def _writable(path: Path | None, *endings: str) -> None:
    if path is not None:
        require_folder(path.parent)
        if path.is_dir():
            raise OptionError(f'"{path}" is a folder; name a file to write.')
        if endings and path.suffix.lower() not in endings:
            raise OptionError(unknown("file ending", path.suffix, endings))


@with_reading_flags
def fit(
    file: flags.File,
    reading: Reading,
    model: flags.ModelName,
    method: flags.MethodName = "exact",
    option: flags.Options = None,
    fix: flags.Fix = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: Annotated[Path | None, Option(help="Save the result to this netCDF file.")] = None,
    json: flags.Json = False,
) -> None:
    """Estimate a model's parameters with one method."""
    from hiddendiff.cli import output

    _writable(out)
    result = _fit(_inputs(file, model, fix, reading), method, option, seed=seed, cores=cores)
    if out is not None:
        output.note(f"Saved {hd.save(result, out)}")
    if json:
        return output.print_json(output.describe(result))
    output.print_table(hd.summary(result))
    attrs = result.attrs
    print(
        f"{method}: 95% intervals of a {attrs['kind']}; {attrs['seconds']:.2f} s; seed {attrs['seed']}."
    )
    for key in ("log_likelihood", "log_evidence"):
        if key in attrs:
            print(f"{key.replace('_', ' ')}: {attrs[key]:.3f}")
    return None


@with_reading_flags
def compare(
    context: Context,
    file: flags.File,
    reading: Reading,
    model: flags.ModelName,
    methods: Annotated[
        str | None, Option(help='Names with commas between, or "all".  [default: the quick ones]')
    ] = None,
    option: flags.OptionsByMethod = None,
    fix: flags.Fix = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: flags.Folder = None,
    json: flags.Json = False,
) -> None:
    """Run several methods on one series, and write a report."""
    from hiddendiff.cli import output

    if out is not None:
        require_folder(out)
    spec, y, times = _inputs(file, model, fix, reading)
    with output.progress_bars():
        settings = {
            "seed": seed,
            "options": flags.by_method(option),
            "times": times,
            "cores": cores,
        }
        comparison = hd.compare(spec, y, methods, **settings)
        comparison.description = y.attrs["description"]
        comparison.command = flags.typed_command(context, comparison.seed)
        if out is not None and comparison.results:
            output.note(f"Wrote {comparison.save(out) / 'report.html'}")
    if json:
        results = {name: output.describe(result) for name, result in comparison.results.items()}
        output.print_json({"seed": comparison.seed, "table": comparison.table, "results": results})
    else:
        output.print_comparison(comparison)
    if not comparison.results:
        raise Exit(1)


def _result(file: str, model: str | None, method: str, seed: int | None, reading: Reading) -> Any:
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
    return _fit(_inputs(file, model, None, reading), method, None, seed=seed)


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
    out: flags.TableFile = None,
    figure: flags.FigureFile = None,
    json: flags.Json = False,
) -> None:
    """The hidden state at each date, with a band."""
    from hiddendiff.cli import output

    _writable(out, ".csv", ".tex")
    _writable(figure, ".png", ".pdf", ".svg")
    result = _result(file, model, method, seed, reading)
    with output.progress_bars():
        table = hd.states(result, kind, level=level)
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
    seed: flags.Seed = None,
    out: flags.TableFile = None,
    figure: flags.FigureFile = None,
    json: flags.Json = False,
) -> None:
    """Forecast the state and the observations; for returns, their risk too."""
    from hiddendiff.cli import output

    _writable(out, ".csv", ".tex")
    _writable(figure, ".png", ".pdf", ".svg")
    result = _result(file, model, method, seed, reading)
    with output.progress_bars():
        table = hd.forecast(result, horizon, level=level, risk_level=risk_level, seed=seed)
    _deliver(table, lambda: hd.plot_forecast(result, table), out, figure, json)
    if not json:
        short = table.drop(columns=["state_mean", "y_mean"])
        names = {"value_at_risk": "VaR", "expected_shortfall": "ES"}
        names |= {f"total_{long}": f"total_{name}" for long, name in names.items()}
        output.print_table(short.rename(columns=names))
        risk = f" VaR and ES are losses at {risk_level:.1%}; totals sum the returns so far."
        print(f"Intervals are {level:.0%}." + risk * ("value_at_risk" in table))
