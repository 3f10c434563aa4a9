"""The commands that estimate parameters from a file of data."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Exit, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading, with_reading_flags
from hiddendiff.cli.inputs import fit_all, fit_inputs, read_each, read_inputs, require_writable
from hiddendiff.cli.remembering import remember
from hiddendiff.runtime.files import require_folder


@with_reading_flags
def fit(
    file: flags.File,
    reading: Reading,
    model: flags.ModelName,
    method: flags.MethodName = "exact",
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Fit each series that this column names.")
    ] = None,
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
    settings = {"seed": seed, "cores": cores}
    if by is None:
        result = fit_inputs(read_inputs(file, model, fix, reading), method, option, **settings)
    else:
        result = fit_all(read_each(file, model, fix, reading, by), method, option, **settings)
    if out is not None:
        output.note(f"Saved {hd.save(result, out)}")
    if by is None:
        _print_fit(result, json)
    else:
        _print_fits(result, json)


def _print_fits(results: Any, json: bool) -> None:
    from hiddendiff.cli import output

    errors = results["fits"]["error"].to_series()
    fitted = errors.index[errors == ""]
    attrs = results.attrs
    if json:
        each = {name: output.describe(hd.select_series(results, name)) for name in fitted}
        failed = errors[errors != ""].to_dict()
        summary = hd.summary(results)
        output.print_json(
            {"seed": attrs["seed"], "summary": summary, "results": each, "failed": failed}
        )
        return
    output.print_table(hd.summary(results))
    print(f"{_what(results)}; {len(fitted)} of {len(errors)} series; seed {attrs['seed']}.")


def _what(result: Any) -> str:
    if not hd.model_of(result).free:
        return "Every parameter is fixed"
    return f"{result.attrs['method']}: 95% intervals of a {result.attrs['kind']}"


def _print_fit(result: Any, json: bool) -> None:
    from hiddendiff.cli import output

    if json:
        output.print_json(output.describe(result))
        return
    output.print_table(hd.summary(result))
    attrs = result.attrs
    print(f"{_what(result)}; {attrs['seconds']:.2f} s; seed {attrs['seed']}.")
    for key in ("log_likelihood", "log_evidence"):
        if key in attrs:
            print(f"{key.replace('_', ' ')}: {attrs[key]:.3f}")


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
    inputs = read_inputs(file, model, fix, reading)
    options = flags.by_method(option)
    comparison = output.compare_quietly(
        inputs.model,
        inputs.y,
        methods,
        seed=seed,
        options=options,
        cores=cores,
        times=inputs.times,
        covariates=inputs.covariates,
    )
    comparison.description = inputs.description
    for result in comparison.results.values():
        remember(result, inputs.memory)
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
