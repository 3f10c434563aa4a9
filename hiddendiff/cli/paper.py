"""The command that runs the experiment of El Kolei and Pelgrin."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hiddendiff as hd
from hiddendiff.cli import console, flags
from hiddendiff.runtime.files import expanded


def paper(
    model: Annotated[list[str] | None, flags.model_flag("[default: cir-paper and cir]")] = None,
    quick: Annotated[bool, Option("--quick", help="8 series, where the paper has 100.")] = False,
    add: Annotated[
        str | None, Option(metavar="METHODS", help="More methods, such as pmmh,pymc.")
    ] = None,
    seed: int = 1,
    cores: flags.Cores = None,
    scheduler: flags.Scheduler = None,
    out: Annotated[Path, Option(help="The folder; a rerun resumes.")] = Path("hiddendiff-paper"),
    json: flags.Json = False,
) -> None:
    """Run the experiments of El Kolei and Pelgrin's section 4.

    It sets our figures beside the published ones, and says why they differ.

    Examples:
        hiddendiff paper --quick
        hiddendiff paper --quick -m cir --add pmmh,pymc
        hiddendiff paper --out my-folder
    """
    from hiddendiff.cli import output

    found = {}
    for spec in [hd.load_model(name) for name in model or ["cir-paper", "cir"]]:
        folder = expanded(out) / Path(f"{spec.name}-quick" if quick else spec.name).name
        found[spec.name] = hd.paper_experiment(
            spec,
            folder,
            quick=quick,
            add=flags.names(add),
            seed=seed,
            cores=cores,
            scheduler=scheduler,
        )
        if not json:
            print(found[spec.name], end="\n\n", flush=True)
        console.note(f"Wrote {folder / 'report.html'}")
    if json:
        output.print_json(found)
