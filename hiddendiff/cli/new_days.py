"""The commands for days that a model has not seen: adding them, and forecasting them."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading, with_reading_flags
from hiddendiff.cli.inputs import read_inputs, require_writable
from hiddendiff.errors import OptionError
from hiddendiff.files import require_folder


@with_reading_flags
def update(
    result: Annotated[Path, Argument(help="A result saved by fit.")],
    file: flags.File,
    reading: Reading,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: Annotated[
        Path | None, Option(help="Save the new result here.  [default: over the old]")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Add a file's new days to a saved result. Read the file with the flags of the fit."""
    from hiddendiff.cli import output
    from hiddendiff.results.container import data_of

    require_writable(out := out or result)
    old = hd.load(result)
    model, (past, times) = hd.model_of(old), data_of(old)
    spec, y, more = read_inputs(file, model, None, reading)
    if spec.covariates != model.covariates:
        raise OptionError("A result keeps its own covariates: drop those flags.")
    if times is not None and reading.step is not None:  # on the clock of the fit
        dates = past.index.union(y.index)
        clock = hd.times_from_dates(dates, model.state.dt, reading.step)
        more["times"] = (
            clock[dates.get_indexer(y.index)] - clock[dates.get_loc(past.index[0])] + times[0]
        )
    with output.progress_bars():
        new = hd.update(old, y, seed=seed, cores=cores, out=out, **more)
    output.note(
        f"Saved {out}: {len(data_of(new)[0]) - len(past)} new rows, {new.attrs['updated']}."
    )
    return output.print_json(output.describe(new)) if json else output.print_table(hd.summary(new))


@with_reading_flags
def backtest(
    context: Context,
    file: flags.File,
    reading: Reading,
    model: flags.ModelName,
    method: flags.MethodName = "exact",
    first: Annotated[
        str | None,
        Option(help="The first date to forecast, or how many rows precede it.  [default: half]"),
    ] = None,
    horizon: Annotated[int, Option(min=1, help="Steps ahead.")] = 1,
    window: Annotated[
        int | None, Option(help="A rolling window's rows.  [default: expanding]")
    ] = None,
    refit_every: Annotated[
        int, Option(help="Days between refits, where a method cannot update.")
    ] = 20,
    risk_level: Annotated[float, Option(help="For value at risk and expected shortfall.")] = 0.99,
    against: Annotated[
        list[str] | None, Option(metavar="MODEL[@METHOD]", help="A rival. Repeat for several.")
    ] = None,
    option: flags.Options = None,
    fix: flags.Fix = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: flags.Folder = None,
    json: flags.Json = False,
) -> None:
    """Forecast each later day from the days before it. --demean uses only those days."""
    from hiddendiff.cli import output
    from hiddendiff.methods.table import find
    from hiddendiff.report.backtest_page import KEY, describe

    if out is not None:
        require_folder(out)
    if reading.step is not None:
        raise OptionError("A backtest takes each row as one step: drop --step.")
    rivals = [
        (hd.load_model(name), find(own or method).name)
        for name, _, own in (each.partition("@") for each in against or [])
    ]
    spec, y, more = read_inputs(file, model, fix, dataclasses.replace(reading, demean=False))
    settings: dict[str, Any] = {"start": _date_or_count(first, y), "horizon": horizon}
    settings |= {"window": window, "refit_every": refit_every, "risk_level": risk_level}
    settings |= {"demean": reading.demean, "cores": cores}
    with output.progress_bars():
        done = hd.backtest(
            spec,
            y,
            method,
            covariates=more["covariates"],
            seed=seed,
            **settings,
            **flags.pairs(option),
        )
        others = [
            hd.backtest(
                rival,
                y if rival.observation.log_measure_density else done.plan.series.given,
                own,
                covariates=more["covariates"] if rival.covariates else None,
                seed=done.plan.seed,
                **settings,
            )
            for rival, own in rivals
        ]
    done.command = flags.typed_command(context, done.plan.seed)
    if out is not None:
        output.note(f"Wrote {done.save(out, *others) / 'report.html'}")
    if json:
        return output.print_json(
            {"seed": done.plan.seed, "scores": done.compare(*others), "table": done.table}
        )
    print(describe(done))
    output.print_table(done.compare(*others))
    return print(output.wrapped(KEY))


def _date_or_count(first: str | None, y: Any) -> int | str | None:
    """What --first means. A number that is also one of the series' years could be either."""
    if first is None or not first.isdigit():
        return first
    if int(first) in getattr(y.index, "year", ()):
        raise OptionError(
            f"--first {first} could be a year or a number of rows. Give a date, as {first}-01-01."
        )
    return int(first)
