"""The command that compares methods, or models, on a file of data."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Exit, Option

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.console import note
from hiddendiff.cli.reading_flags import ReadingFlags, with_reading_flags
from hiddendiff.errors import DataError, OptionError, unknown
from hiddendiff.runtime.files import expanded, split_names
from hiddendiff.runtime.spec_files import spec_file

if TYPE_CHECKING:
    from hiddendiff.cli.inputs import FitInputs
    from hiddendiff.cli.remembering import Memory


def _listed(text: str) -> list[str]:
    """The names in a flag. One that has none is kept, to be refused as a name."""
    return split_names(text) or [text]


def _matching(pattern: str) -> list[Path]:
    """The file of this name, or else those that fit it. No shell expands a pattern after NAME=."""
    path = expanded(pattern)
    if path.is_file():
        return [path]
    inside = path.relative_to(path.anchor)
    matches = sorted(Path(path.anchor).glob(str(inside))) if inside.name else []
    if not matches:
        raise DataError(f'There is no file "{pattern}".')
    return matches


def _files_by_name(texts: list[str] | None) -> dict[str, list[Path]]:
    """The values of --add. A name may come again, with more files, and a file may be a pattern."""
    found: dict[str, list[Path]] = {}
    for text in texts or []:
        name, _, patterns = (part.strip() for part in text.partition("="))
        if not (name and patterns):
            raise OptionError(f'--add takes NAME=FILE, as in --add mine=draws.csv, not "{text}".')
        files = found.setdefault(name, [])
        for pattern in _listed(patterns):
            matches = _matching(pattern)
            if repeated := set(matches) & set(files):
                raise OptionError(f'"{min(repeated)}" is added twice to "{name}". Give it once.')
            files += matches
    return found


_known_models = flags.checked_by(lambda text: [spec_file(name) for name in _listed(text)])
Models = Annotated[
    list[str],
    Option(
        "--model",
        "-m",
        metavar="MODEL",
        help="A built-in model's name, or a TOML file. Several, repeated or with commas, are ranked.",
        callback=_known_models,
    ),
]
Methods = Annotated[
    str | None, Option(help='Names with commas between, or "all".  [default: the quick ones]')
]
Added = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=FILE",
        help="Judge draws from elsewhere too: a netCDF file, or CSV files from CmdStan or R. For "
        "several chains, give a pattern or repeat the name.",
    ),
]


@with_reading_flags
def compare(
    context: Context,
    file: flags.File,
    reading: ReadingFlags,
    model: Models,
    methods: Methods = None,
    add: Added = None,
    option: flags.OptionsByMethod = None,
    fix: flags.Fix = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    out: flags.Folder = None,
    json: flags.Json = False,
) -> None:
    """Run several methods on one series, or rank several models, and write a report.

    Examples:
        hiddendiff compare y.csv -m cir --out report
        hiddendiff compare y.csv -m cir --methods contrast,ksapf,pmmh
        hiddendiff compare y.csv -m cir --add "my stan=output_*.csv"
        hiddendiff compare prices.csv --prices -m sv,sv-t,sv-leverage
    """
    from hiddendiff.cli import output
    from hiddendiff.plots.tables import wrapped

    models = [name for text in model for name in _listed(text)]
    options = flags.by_method(option)
    outcome: Any
    words: Any
    # The warnings are printed once each, beneath the table.
    with warnings.catch_warnings(action="ignore", category=hd.HiddendiffWarning):
        if len(models) == 1:
            from hiddendiff.experiments.comparison import text as words

            added = _files_by_name(add)
            outcome = _of_methods(
                file, reading, models[0], methods, added, options, fix, seed, cores
            )
        else:
            from hiddendiff.experiments.ranking import text as words

            _refuse_other_methods(methods, add, options)
            outcome = _of_models(file, reading, models, options.get("exact"), fix, seed, cores)
    outcome.command = flags.typed_command(context, outcome.seed)
    if out is not None and outcome.results:  # before printing, which a closed pipe would end
        note(f"Wrote {outcome.save(out) / 'report.html'}")
    if json:
        results = {name: output.describe(result) for name, result in outcome.items()}
        output.print_json({"seed": outcome.seed, "table": outcome.table, "results": results})
    else:
        print(words.as_plain_text(outcome, with_warnings=False), flush=True)
    for warning in words.warnings(outcome):
        note(wrapped(warning, "  "))
    if not outcome.results:
        raise Exit(1)


def _of_methods(
    file: str,
    reading: ReadingFlags,
    model: str,
    methods: str | None,
    added: dict[str, list[Path]],
    options: dict[str, dict[str, Any]],
    fix: list[str] | None,
    seed: int | None,
    cores: int | None,
) -> "hd.Comparison":
    """One model's methods, and any added draws. Those are checked before any method runs."""
    from hiddendiff.cli import inputs, remembering
    from hiddendiff.filtering.dataset import model_for
    from hiddendiff.inference.adding import added_result
    from hiddendiff.inference.fitting import checked_series

    given = inputs.read_one(file, model, reading, fix=fix)
    spec = model_for(given.model, given.covariates, given.y)
    series = checked_series(spec, given.y, given.times, given.covariates)
    seed = flags.seed_or_drawn(seed)
    results = {
        name: added_result(spec, series, name, files, seed, None, None)
        for name, files in added.items()
    }
    settings = given.keywords(seed=seed, cores=cores, options=options)
    comparison = hd.compare(spec, given.y, methods, **settings)
    comparison.description = given.description
    for result in (*comparison.values(), comparison.reference):
        if result is not None:  # the report takes its volatility's unit from the reference
            remembering.remember(result, given.memory)
    for name, result in results.items():
        comparison.add(name, result)
    return comparison


def _refuse_other_methods(
    methods: str | None, add: list[str] | None, options: dict[str, dict[str, Any]]
) -> None:
    uses = {"--methods": methods not in (None, "exact"), "--add": add}
    uses |= {f"the options of {name}": True for name in options if name != "exact"}
    for flag, is_used in uses.items():
        if is_used:
            raise OptionError(
                f'Several models are ranked by the method "exact" alone. Drop {flag}, or give one '
                "model."
            )


def _of_models(
    file: str,
    reading: ReadingFlags,
    models: list[str],
    options: dict[str, Any] | None,
    fix: list[str] | None,
    seed: int | None,
    cores: int | None,
) -> "hd.ModelComparison":
    """The ranking. The file is read once, with every column that some model needs."""
    from hiddendiff.cli import inputs, remembering
    from hiddendiff.experiments.ranking.entries import named_entries

    specs = {name: entry.model for name, entry in named_entries(models).items()}
    in_mean, in_level = flags.names(reading.mean_covariates), flags.names(reading.level_covariates)
    if in_mean or in_level:
        specs = {name: spec.with_covariates(in_mean, in_level) for name, spec in specs.items()}
    widest = max(specs.values(), key=lambda spec: spec.observation.measure is not None)
    plain = replace(reading, mean_covariates=None, level_covariates=None)
    given = inputs.read_one(file, widest, plain, rivals=list(specs.values()))
    specs = _with_fixed(specs, flags.numbers(fix), given)
    ranking = hd.compare_models(
        specs,
        given.y,
        seed=flags.seed_or_drawn(seed),
        options=options,
        times={name: inputs.times_of(given.y, spec, reading.step) for name, spec in specs.items()},
        covariates=given.covariates,
        cores=cores,
    )
    ranking.description = given.description
    for name, result in ranking.items():
        remembering.remember(result, _own_part(given.memory, specs[name]))
    return ranking


def _with_fixed(
    specs: dict[str, "hd.Model"], values: dict[str, float], given: "FitInputs"
) -> dict[str, "hd.Model"]:
    """Each value is fixed in every model that has such a parameter."""
    from hiddendiff.filtering.dataset import model_for

    known = {name for spec in specs.values() for name in spec.parameters}
    if values.keys() - known:  # a dummy's coefficient exists once its category is found
        specs = {name: model_for(spec, given.covariates) for name, spec in specs.items()}
        known = {name for spec in specs.values() for name in spec.parameters}
    if stray := values.keys() - known:
        raise OptionError(unknown("parameter", min(stray), sorted(known)))
    return {
        name: spec.fix(**{key: value for key, value in values.items() if key in spec.parameters})
        for name, spec in specs.items()
    }


def _own_part(memory: "Memory", spec: "hd.Model") -> "Memory":
    """How the file was read, less the flags for columns that only other models take."""
    own_prices = [
        name for name in flags.names(memory.reading.covariate_prices) if name in spec.inputs
    ]
    measure = None if spec.observation.measure is None else memory.reading.measure
    reading = replace(
        memory.reading, measure=measure, covariate_prices=",".join(own_prices) or None
    )
    return replace(memory, reading=reading)
