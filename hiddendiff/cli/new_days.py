"""The commands for days that a model has not seen: adding them, and forecasting them."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.console import note
from hiddendiff.cli.reading_flags import ReadingFlags, with_reading_flags
from hiddendiff.errors import OptionError
from hiddendiff.runtime.screens import is_terminal
from hiddendiff.runtime.spec_files import spec_file

_known_rivals = flags.checked_by(lambda rival: spec_file(rival.partition("@")[0]))


@with_reading_flags
def update(
    result: Annotated[Path, Argument(help="A result saved by fit.")],
    file: flags.File,
    reading: ReadingFlags,
    series: flags.SeriesName = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: Annotated[
        Path | None, Option(help="Save the new result here.  [default: over the old]")
    ] = None,
    json: flags.Json = False,
) -> None:
    """Add a file's new days to a saved result. The file is read as that of the fit was.

    Examples:
        # The file may hold the old days too
        hiddendiff update fit.nc later.csv --out updated.nc
    """
    from hiddendiff.cli import inputs, output, remembering
    from hiddendiff.results.container import data_of

    old = remembering.load_result(result, series)
    if series is not None and (out is None or out.resolve() == result.resolve()):
        raise OptionError(f'One series would replace all those in "{result}". Name another --out.')
    out = out or result
    flags.require_writable(out)
    model = hd.model_of(old)
    past, past_times = data_of(old)
    earlier = remembering.memory_of(old)
    given = inputs.read_one(file, model, _without_covariates(reading, model), earlier=earlier)
    times = given.times
    if past_times is not None and times is not None:
        times = remembering.times_after(old, given.y.index, str(given.memory.reading.step))
    seed = flags.seed_or_drawn(seed)
    new = hd.update(old, given.y, times=times, covariates=given.covariates, seed=seed, cores=cores)
    if earlier is not None:
        remembering.remember(new, given.memory)
    hd.save(new, out)
    note(f"Saved {out}: {len(data_of(new)[0]) - len(past)} new rows, {new.attrs['updated']}.")
    return output.print_json(output.describe(new)) if json else output.print_table(hd.summary(new))


def _without_covariates(reading: ReadingFlags, model: Any) -> ReadingFlags:
    """The flags less those that name covariates, which may only repeat the model's own."""
    for role in ("mean", "level"):
        typed = getattr(reading, f"{role}_covariates")
        own = getattr(model.covariates, role)
        if typed is not None and set(flags.names(typed)) != set(own):
            raise OptionError(
                f"A result keeps its own covariates ({', '.join(own) or 'none'} in the {role}): "
                f"drop --{role}-covariates."
            )
    return replace(reading, mean_covariates=None, level_covariates=None)


@with_reading_flags
def backtest(
    context: Context,
    file: flags.File,
    reading: ReadingFlags,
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
        list[str] | None,
        Option(
            metavar="MODEL[@METHOD]", help="A rival. Repeat for several.", callback=_known_rivals
        ),
    ] = None,
    option: flags.Options = None,
    fix: flags.Fix = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: flags.Folder = None,
    whole: flags.AllRows = False,
    json: flags.Json = False,
) -> None:
    """Forecast each later day from the days before it. --demean uses only those days.

    Examples:
        hiddendiff backtest prices.csv --prices -m sv
        # Beside another model, with a report
        hiddendiff backtest prices.csv --prices -m sv --against sv-t --out test
    """
    from hiddendiff.cli import inputs, output
    from hiddendiff.experiments.backtest.text import as_plain_text, with_verdicts
    from hiddendiff.methods.registry import find

    options = inputs.method_options(method, option)
    named = [each.partition("@") for each in against or []]
    rivals = [(hd.load_model(name), find(own or method).name) for name, _, own in named]
    as_it_is = replace(reading, demean=False)
    given = inputs.read_one(file, model, as_it_is, fix=fix, rivals=[spec for spec, _ in rivals])

    shared: dict[str, Any] = {"start": _date_or_count(first, given.y), "horizon": horizon}
    shared |= {"window": window, "refit_every": refit_every, "demean": reading.demean}
    shared |= {"risk_level": inputs.checked_risk_level(risk_level, given.model), "cores": cores}

    def run(spec: hd.Model, its_method: str, **own: Any) -> hd.Backtest:
        y = given.y
        if y.ndim == 2 and spec.observation.measure is None:
            y = y.iloc[:, 0]
        times = inputs.times_of(y, spec, reading.step)
        covariates = given.covariates if spec.inputs else None
        return hd.backtest(spec, y, its_method, times=times, covariates=covariates, **shared, **own)

    done = run(given.model, method, seed=flags.seed_or_drawn(seed), **options)
    others = [run(spec, its_method, seed=done.plan.seed) for spec, its_method in rivals]
    done.command = flags.typed_command(context, done.plan.seed)
    if out is not None:
        note(f"Wrote {done.save(out, *others) / 'report.html'}")
    if json:
        content = {"seed": done.plan.seed, "verdict": done.verdict}
        content["risk_level"] = done.plan.risk_level if "breach" in done.table else None
        content |= {"scores": with_verdicts(done.compare(*others)), "table": done.table}
        output.print_json(content | {"rivals": done.rivals(others)})
    else:
        print(as_plain_text(done, others, is_short=is_terminal(sys.stdout) and not whole))


def _date_or_count(first: str | None, y: Any) -> int | str | None:
    """What --first means. A number that is also one of the series' years could be either."""
    if first is None or not first.isdigit():
        return first
    if int(first) in getattr(y.index, "year", ()):
        raise OptionError(
            f"--first {first} could be a year or a number of rows. Give a date, as {first}-01-01."
        )
    return int(first)
