"""The command that compares methods on a file of data."""

import warnings
from typing import Annotated

from typer import Context, Exit, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.console import note
from hiddendiff.cli.reading_flags import ReadingFlags, with_reading_flags


@with_reading_flags
def compare(
    context: Context,
    file: flags.File,
    reading: ReadingFlags,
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
    from hiddendiff.cli import inputs, output, remembering
    from hiddendiff.experiments.comparison import text
    from hiddendiff.plots.tables import wrapped

    given = inputs.read_one(file, model, reading, fix=fix)
    # The warnings are printed once each, beneath the table.
    with warnings.catch_warnings(action="ignore", category=hd.HiddendiffWarning):
        settings = given.keywords(seed=seed, cores=cores, options=flags.by_method(option))
        comparison = hd.compare(given.model, given.y, methods, **settings)
    comparison.description = given.description
    for result in comparison.results.values():
        remembering.remember(result, given.memory)
    comparison.command = flags.typed_command(context, comparison.seed)
    if out is not None and comparison.results:  # before printing, which a closed pipe would end
        note(f"Wrote {comparison.save(out) / 'report.html'}")
    if json:
        results = {name: output.describe(result) for name, result in comparison.results.items()}
        output.print_json({"seed": comparison.seed, "table": comparison.table, "results": results})
    else:
        print(text.as_plain_text(comparison, with_warnings=False), flush=True)
    for warning in text.warnings(comparison):
        note(wrapped(warning, "  "))
    if not comparison.results:
        raise Exit(1)
