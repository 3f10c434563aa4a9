"""The simulation experiment of El Kolei and Pelgrin: `hd.paper_experiment`."""

from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.experiments.paper import design, findings
from hiddendiff.experiments.paper.page import PaperTables, paper_page
from hiddendiff.experiments.study import study
from hiddendiff.experiments.study.folder import StudyFolder
from hiddendiff.methods.registry import METHODS
from hiddendiff.model import Model, load_model
from hiddendiff.runtime import progress
from hiddendiff.runtime.files import PathLike
from hiddendiff.runtime.resuming import Scheduler


def paper_experiment(
    model: Model | PathLike,
    out: PathLike,
    *,
    quick: bool = False,
    add: design.Methods = (),
    seed: int = 1,
    cores: int | None = None,
    scheduler: Scheduler = None,
    progressbar: bool = True,
) -> dict[str, pd.DataFrame]:
    """Run the whole simulation experiment of El Kolei and Pelgrin. It takes many minutes.

    Parameters
    ----------
    model
        A CIR model in additive noise. "cir-paper" is the paper's own.
    out
        The folder for the report, the figures, and a resumable study for each part. A part that
        was begun there keeps the options with which it began.
    quick
        Take 8 series where the paper has 100. Each is fitted in the same way.
    add
        More methods to run on the same series, such as ``["pmmh", "pymc"]`` or a `Method` of your
        own. In a finished folder, only these are run.
    seed
        An integer.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    scheduler
        A Dask `Client`, which is left open, or a scheduler's address. The numbers do not depend on it.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    dict of pandas.DataFrame
        The tables "cpu", "mse", "coverage" and "noise". On "cir-paper" they hold the published
        figures too. "information" sets the exact posterior's sd beside the prior's, "warnings"
        counts and explains the fits' warnings, and "findings" says in words what the figures
        mean. Print the whole to read them.

    References
    ----------
    El Kolei and Pelgrin, "Parametric inference of hidden discrete-time diffusion processes by
    deconvolution", arXiv:1512.08193, section 4.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> def reproduce():
    ...     return hd.paper_experiment("cir-paper", "paper", quick=True)["mse"]
    >>> hd.paper_experiment("sv", "paper", quick=True)  # not a CIR state in additive noise
    Traceback (most recent call last):
    hiddendiff.errors.ModelError: ...
    """
    model = load_model(model)
    shared: dict[str, Any] = {"seed": seed, "cores": cores, "scheduler": scheduler, "report": False}
    parts = {}
    outdated: list[str] = []
    with progress.shown(progressbar):
        for name, arguments in design.designs(model, quick, add).items():
            folder = Path(out) / "studies" / name
            if stored := StudyFolder(folder).settings():
                outdated += design.with_other_options(arguments, stored["methods"])
                arguments |= {"options": stored["methods"]}
            parts[name] = study(model, **arguments, **shared, out=folder)
    own_methods = parts[design.MAIN].design.options
    parts = design.with_added_methods(parts)
    added = [name for name in parts[design.MAIN].design.options if name not in own_methods]

    tables = PaperTables(model.name, design.tables(parts))
    tables["information"] = findings.information(parts[design.MAIN])
    tables["warnings"] = findings.warnings(parts)
    tables["findings"] = pd.DataFrame({"finding": findings.in_words(parts, tables, outdated)})
    paper_page(parts, tables, _command(model, seed, quick, add, added)).save(out)
    return tables


def _command(model: Model, seed: int, quick: bool, add: design.Methods, added: list[str]) -> str:
    """What repeats the run: a shell command, unless one of the `added` methods is the user's own."""
    if not set(added) <= set(METHODS):
        return f"hd.paper_experiment(model, out, quick={quick}, add={add!r}, seed={seed})"
    command = f"hiddendiff paper --model {model.name} --seed {seed}"
    if quick:
        command += " --quick"
    if added:
        command += f" --add {','.join(added)}"
    return command
