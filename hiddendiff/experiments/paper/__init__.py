"""The simulation experiment of El Kolei and Pelgrin: `hd.paper_experiment`."""

from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.experiments.paper import design
from hiddendiff.experiments.paper.page import paper_page
from hiddendiff.experiments.study import study
from hiddendiff.model import Model, load_model
from hiddendiff.runtime.files import PathLike
from hiddendiff.runtime.resuming import Scheduler


def paper_experiment(
    model: Model | PathLike,
    out: PathLike,
    *,
    quick: bool = False,
    seed: int = 1,
    cores: int | None = None,
    scheduler: Scheduler = None,
) -> dict[str, pd.DataFrame]:
    """Run the whole simulation experiment of El Kolei and Pelgrin. It takes many minutes.

    Parameters
    ----------
    model
        A CIR model in additive noise. "cir-paper" is the paper's own.
    out
        The folder for the report, the figures, and a resumable study for each part.
    quick
        Take 8 replications and 500 particles, where the paper has 100 and 5,000.
    seed
        An integer.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    scheduler
        A Dask `Client`, which is left open, or a scheduler's address. The numbers do not depend on it.

    Returns
    -------
    dict of pandas.DataFrame
        The tables "cpu", "mse", "coverage" and "noise". On "cir-paper" they hold the published
        figures too.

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
    # The quick parts go first: they also refuse an unsuitable model.
    for name, arguments in reversed(design.designs(model, quick).items()):
        parts[name] = study(model, **arguments, **shared, out=Path(out) / "studies" / name)
    command = f"hiddendiff paper --model {model.name} --seed {seed}{' --quick' if quick else ''}"
    tables = design.tables(parts)
    paper_page(parts, tables, command).save(out)
    return tables
