"""The commands that make their own data."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

import hiddendiff as hd
from hiddendiff.cli import console, flags
from hiddendiff.runtime.files import write_file


def simulate(
    model: flags.ModelName = "cir",
    n: Annotated[int, Option("--n", "-n", help="Observations.")] = 1000,
    values: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="Override a true value.")
    ] = None,
    covariates: flags.CovariateFile = None,
    seed: flags.Seed = None,
    out: Annotated[Path | None, Option(help="A CSV file.  [default: standard output]")] = None,
    json: flags.Json = False,
) -> None:
    """Simulate observations y and hidden states x.

    Examples:
        hiddendiff simulate -m cir -n 300 --seed 1 --out series.csv
        hiddendiff simulate -m sv -n 10 --set phi=0.9
    """
    from hiddendiff.cli import inputs, output
    from hiddendiff.plots.tables import to_csv

    spec = hd.load_model(model)
    known = inputs.read_covariates(covariates, spec, "--covariates")
    table = spec.simulate(n, flags.seed_or_drawn(seed), flags.numbers(values), known)
    table = table if known is None else table.join(known)
    rows = table.reset_index(drop=True)
    if out is not None:
        console.note(f"Wrote {write_file(out, to_csv(rows))}")
    if json:
        output.print_json(table)
    elif out is None:
        console.print_file(to_csv(rows))


def study(
    context: Context,
    model: flags.ModelName = "cir",
    n: Annotated[str, Option("--n", "-n", help="Lengths, with commas between.")] = "1000",
    replications: Annotated[int, Option(help="Series in each cell of the grid.")] = 100,
    methods: Annotated[str, Option(help="Names with commas between.")] = "contrast,mle",
    truth: Annotated[
        list[str] | None,
        Option(help='True values as "kappa=0.1,mu=2", or "prior" to calibrate. Repeat for a grid.'),
    ] = None,
    noise: Annotated[str | None, Option(help="Noise variances, with commas between.")] = None,
    simulate_from: Annotated[
        str | None, Option(help="Make the series with this model.", callback=flags.known_model)
    ] = None,
    outliers: Annotated[float, Option(help="The share of observations that are outliers.")] = 0.0,
    tick: Annotated[float, Option(help="Round values, or log prices, to multiples of this.")] = 0.0,
    covariates: flags.CovariateFile = None,
    option: flags.OptionsByMethod = None,
    fix: flags.Fix = None,
    seed: flags.Seed = None,
    cores: flags.Cores = None,
    scheduler: flags.Scheduler = None,
    out: flags.Folder = None,
    json: flags.Json = False,
) -> None:
    """Fit many simulated series. With --out, a rerun resumes.

    Examples:
        hiddendiff study -m cir -n 200,800 --replications 20 --methods contrast
    """
    from hiddendiff.cli import inputs, output

    spec = hd.load_model(model)
    done = hd.study(
        spec.fix(**flags.numbers(fix)),
        [flags.number(each, int) for each in n.split(",")],
        replications,
        methods,
        seed=seed,
        truths=truth and [each if each == "prior" else flags.numbers([each]) for each in truth],
        noise=None if noise is None else [flags.number(each) for each in noise.split(",")],
        options=flags.by_method(option),
        simulate_from=simulate_from,
        outliers=outliers,
        tick=tick,
        covariates=inputs.read_covariates(covariates, spec, "--covariates"),
        out=out,
        report=False,
        cores=cores,
        scheduler=scheduler,
    )
    if seed is None:  # not before the run, which may resume with its folder's seed
        flags.tell_seed(done.design.seed)
    done.command = flags.typed_command(context, done.design.seed)
    if out is not None:
        console.note(f"Wrote {done.save(out) / 'report.html'}")
    output.print_study(done, json)
