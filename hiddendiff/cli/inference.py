"""The commands that estimate parameters from a file of data."""

from pathlib import Path
from typing import Annotated

from typer import Context, Exit, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading, with_reading_flags
from hiddendiff.cli.inputs import fit_inputs, read_inputs, require_writable
from hiddendiff.files import require_folder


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

    require_writable(out)
    result = fit_inputs(
        read_inputs(file, model, fix, reading), method, option, seed=seed, cores=cores
    )
    if out is not None:
        output.note(f"Saved {hd.save(result, out)}")
    if json:
        return output.print_json(output.describe(result))
    output.print_table(hd.summary(result))
    attrs = result.attrs
    what = (
        f"{method}: 95% intervals of a {attrs['kind']}"
        if hd.model_of(result).free
        else "Every parameter is fixed"
    )
    print(f"{what}; {attrs['seconds']:.2f} s; seed {attrs['seed']}.")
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
    spec, y, more = read_inputs(file, model, fix, reading)
    options = flags.by_method(option)
    comparison = output.compare_quietly(
        spec, y, methods, seed=seed, options=options, cores=cores, **more
    )
    comparison.description = y.attrs["description"]
    comparison.command = flags.typed_command(context, comparison.seed)
    if out is not None and comparison.results:  # before printing, which a closed pipe would end
        with output.progress_bars():
            output.note(f"Wrote {comparison.save(out) / 'report.html'}")
    if json:
        results = {name: output.describe(result) for name, result in comparison.results.items()}
        output.print_json({"seed": comparison.seed, "table": comparison.table, "results": results})
        output.print_warnings(comparison)
    else:
        output.print_comparison(comparison)
    if not comparison.results:
        raise Exit(1)
