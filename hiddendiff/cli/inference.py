"""The commands that estimate parameters from a file of data."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.console import note
from hiddendiff.cli.reading_flags import ReadingFlags, with_reading_flags

_writable = flags.checked_by(flags.require_writable)


@with_reading_flags
def fit(
    file: flags.File,
    reading: ReadingFlags,
    model: flags.ModelName,
    method: flags.MethodName = "exact",
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit each series that this column names.")
    ] = None,
    option: flags.Options = None,
    fix: flags.Fix = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: Annotated[
        Path | None, Option(help="Save the result to this netCDF file.", callback=_writable)
    ] = None,
    json: flags.Json = False,
) -> None:
    """Estimate a model's parameters with one method.

    Examples:
        hiddendiff fit prices.csv --prices -m sv --out fit.nc
        # One column of a file, by maximum likelihood, with mu held fixed
        hiddendiff fit series.csv --column y -m cir --method mle --fix mu=1
    """
    from hiddendiff.cli import inputs, output

    options = inputs.method_options(method, option)
    if by is None:
        one = inputs.read_one(file, model, reading, fix=fix)
        result = one.fit(method, seed=flags.seed_or_drawn(seed), cores=cores, **options)
    else:
        each = inputs.read_each(file, model, reading, fix, by)
        result = inputs.fit_each(
            each, method, seed=flags.seed_or_drawn(seed), cores=cores, **options
        )
    if out is not None:
        note(f"Saved {hd.save(result, out)}")
    show = output.print_fit if by is None else output.print_fits
    show(result, json)
