"""The commands for days that a model has not seen: adding them, and forecasting them."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading, with_reading_flags
from hiddendiff.cli.inputs import (
    checked_risk_level,
    load_result,
    method_options,
    read_inputs,
    require_writable,
    times_after,
)
from hiddendiff.cli.remembering import memory_of, remember
from hiddendiff.errors import OptionError
from hiddendiff.runtime.files import require_folder


@with_reading_flags
def update(
    result: Annotated[Path, Argument(help="A result saved by fit.")],
    file: flags.File,
    reading: Reading,
    series: flags.SeriesName = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: Annotated[
        Path | None, Option(help="Save the new result here.  [default: over the old]")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Add a file's new days to a saved result. The file is read as that of the fit was."""
    from hiddendiff.cli import output
    from hiddendiff.results.container import data_of

    old = load_result(result, series)
    if series is not None and (out is None or out.resolve() == result.resolve()):
        raise OptionError(f'One series would replace all those in "{result}". Name another --out.')
    out = out or result
    require_writable(out)
    model = hd.model_of(old)
    past, past_times = data_of(old)
    earlier = memory_of(old)
    inputs = read_inputs(file, model, None, _without_covariates(reading, model), earlier)
    times = inputs.times
    if past_times is not None and times is not None:
        times = times_after(old, inputs.y.index, str(inputs.memory.reading.step))
    with output.progress_bars():
        new = hd.update(
            old, inputs.y, times=times, covariates=inputs.covariates, seed=seed, cores=cores
        )
    if earlier is not None:
        remember(new, inputs.memory)
    hd.save(new, out)
    output.note(
        f"Saved {out}: {len(data_of(new)[0]) - len(past)} new rows, {new.attrs['updated']}."
    )
    return output.print_json(output.describe(new)) if json else output.print_table(hd.summary(new))


def _without_covariates(reading: Reading, model: Any) -> Reading:
    """The flags less those that name covariates, which may only repeat the model's own."""
    for role in ("mean", "level"):
        typed = getattr(reading, f"{role}_covariates")
        own = getattr(model.covariates, role)
        if typed is not None and set(flags.names(typed)) != set(own):
            raise OptionError(
                f"A result keeps its own covariates ({', '.join(own) or 'none'} in the {role}): "
                f"drop --{role}-covariates."
            )
    return dataclasses.replace(reading, mean_covariates=None, level_covariates=None)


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
    risk_level: flags.RiskLevel = None,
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
    from hiddendiff.experiments.backtest.page import KEY, describe
    from hiddendiff.methods.registry import find

    if out is not None:
        require_folder(out)
    options = method_options(method, option)
    rivals = [
        (hd.load_model(name), find(own or method).name)
        for name, _, own in (each.partition("@") for each in against or [])
    ]
    plain = dataclasses.replace(reading, demean=False)
    inputs = read_inputs(file, model, fix, plain, rivals=[rival for rival, _ in rivals])
    settings: dict[str, Any] = {
        "start": _date_or_count(first, inputs.y),
        "horizon": horizon,
        "window": window,
        "refit_every": refit_every,
        "risk_level": checked_risk_level(risk_level, inputs.model),
        "demean": reading.demean,
        "cores": cores,
    }

    def run(spec: Any, its_method: str, **own: Any) -> Any:
        y = inputs.y
        if y.ndim == 2 and spec.observation.measure is None:
            y = y.iloc[:, 0]
        covariates = inputs.covariates if spec.inputs else None
        times = None
        if reading.step is not None:  # each model has its own dt
            times = hd.times_from_dates(y.index, spec.state.dt, reading.step)
        return hd.backtest(
            spec, y, its_method, times=times, covariates=covariates, **settings, **own
        )

    with output.progress_bars():
        done = run(inputs.model, method, seed=seed, **options)
        others = [run(rival, own, seed=done.plan.seed) for rival, own in rivals]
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
