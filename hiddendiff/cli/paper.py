"""The command that runs the experiment of El Kolei and Pelgrin."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hiddendiff as hd
from hiddendiff.cli import console, flags
from hiddendiff.runtime.files import expanded


def paper(
    model: Annotated[list[str] | None, flags.model_flag("[default: cir-paper and cir]")] = None,
    quick: Annotated[bool, Option("--quick", help="8 replications and 500 particles.")] = False,
    seed: int = 1,
    cores: flags.Cores = None,
    scheduler: flags.Scheduler = None,
    out: Annotated[Path, Option(help="The folder; a rerun resumes.")] = Path("hiddendiff-paper"),
    json: flags.Json = False,
) -> None:
    """Run the experiments of El Kolei and Pelgrin's section 4."""
    from hiddendiff.cli import output

    found = {}
    for spec in [hd.load_model(name) for name in model or ["cir-paper", "cir"]]:
        folder = expanded(out) / Path(f"{spec.name}-quick" if quick else spec.name).name
        found[spec.name] = hd.paper_experiment(
            spec, folder, quick=quick, seed=seed, cores=cores, scheduler=scheduler
        )
        console.note(f"Wrote {folder / 'report.html'}")
        if not json:
            for name, table in found[spec.name].items():
                print(f"\n{spec.name}: {name}")
                output.print_table(table)
    if json:
        output.print_json(found)
