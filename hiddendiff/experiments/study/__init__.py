"""`hd.study`, and the paper's experiment built on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.errors import DataError
from hiddendiff.experiments.study import paper
from hiddendiff.experiments.study.flaws import Flaws
from hiddendiff.experiments.study.folder import Folder
from hiddendiff.experiments.study.page import paper_page, paper_tables, study_page
from hiddendiff.experiments.study.planning import plan, stored_design, with_former_defaults
from hiddendiff.experiments.study.running import run_design
from hiddendiff.experiments.study.tables import StudyTables
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model
from hiddendiff.plots.page import whole_folder
from hiddendiff.plots.tables import export_table
from hiddendiff.results.storage import write_netcdf
from hiddendiff.runtime.distributing import Scheduler
from hiddendiff.runtime.files import PathLike, expanded, require_folder
from hiddendiff.runtime.seeds import Seed
from hiddendiff.runtime.workers import resolve_cores


@dataclass(eq=False, repr=False)
class Study(StudyTables):
    """The outcome of `study`. Print it for the summary.

    In its tables, a column ``x_se`` is the Monte Carlo standard error of ``x``.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> study = hd.study("cir", [200, 400], 3, ["qml"], seed=1, cores=1)
    >>> len(study.estimates.query("method == 'qml'"))  # 2 lengths, 3 series, 3 parameters
    18
    """

    command: str = ""

    def report(self, path: PathLike) -> Path:
        """Write the report: who won in each cell, then tables and figures.

        Parameters
        ----------
        path
            The HTML file to write. It needs no other file and no network.

        Returns
        -------
        pathlib.Path
            That path.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> study = hd.study("cir", 200, 3, ["qml"], seed=1, cores=1)
        >>> study.report("study.html").exists()
        True
        """
        return study_page(self, self.command).write(path)

    def save(self, folder: PathLike) -> Path:
        """Write the report, its tables and figures, every estimate, and the dataset as netCDF.

        Parameters
        ----------
        folder
            Where to write. It is made if need be.

        Returns
        -------
        pathlib.Path
            That folder.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> study = hd.study("cir", 200, 3, ["qml"], seed=1, cores=1)
        >>> (study.save("results") / "estimates.csv").exists()
        True
        """
        with whole_folder(folder) as scratch:
            study_page(self, self.command).write(scratch / "report.html", files_in=scratch)
            export_table(self.estimates, scratch / "estimates.csv")
            write_netcdf(scratch / "study.nc", self.dataset)
        return expanded(folder)


def study(
    model: Model | PathLike,
    n: int | Sequence[int] = 1000,
    replications: int = 100,
    methods: Sequence[str] | str = ("contrast", "mle"),
    *,
    seed: Seed = None,
    truths: Any = None,
    noise: float | Sequence[float] | None = None,
    options: Mapping[str, dict[str, Any]] | None = None,
    simulate_from: Model | PathLike | None = None,
    outliers: float = 0.0,
    tick: float = 0.0,
    covariates: Any = None,
    out: PathLike | None = None,
    report: bool = True,
    cores: int | None = None,
    scheduler: Scheduler = None,
) -> Study:
    """Simulate many series, and fit each with each method.

    The grid is every combination of `n`, `truths` and `noise`. Two baselines that see no data, the
    prior's mean and a prior draw, are added if the model has priors.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    n
        The length of a series, or several lengths.
    replications
        Series for each point of the grid.
    methods
        Their names.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    truths
        A dict of true values that override the model's, or a list of such. "prior" draws them anew
        for each series, and adds simulation-based calibration.
    noise
        The variance of an additive noise, or several.
    options
        Options by method, as ``{"exact": {"draws": 500}}``.
    simulate_from
        Another model that makes the series, to study a wrong model. Parameters are matched by name;
        one that it lacks has no bias and no coverage.
    outliers
        The share of observations that get a normal error of five times the series' sd.
    tick
        Round the observations to multiples of this. For returns it is the log price that is
        rounded, which leaves some of them zero.
    covariates
        A table with the columns that the models name. Every series takes its first n rows.
    out
        A folder in which each replication is stored as it finishes. A rerun resumes.
    report
        Whether to write the report in `out` too.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    scheduler
        A Dask `Client`, which is left open, or a scheduler's address. The numbers do not depend on it.

    Returns
    -------
    Study
        Tables of bias, RMSE, coverage and time. Failed fits and warnings are counted in them.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> study = hd.study("cir", 200, 3, ["qml"], seed=1, cores=1)
    >>> study.mse["method"].tolist()
    ['prior mean', 'prior draw', 'qml']
    """
    folder = None if out is None else Folder(require_folder(out))
    if folder is not None and (stored := folder.settings()) is not None:
        seed = stored["seed"] if seed is None else seed
        options = with_former_defaults(options, stored["methods"])
    axes, flaws = (n, truths, noise), Flaws(outliers, tick)
    design = plan(
        model, simulate_from, axes, replications, methods, options, seed, flaws, covariates
    )
    records = run_design(design, folder, resolve_cores(cores), scheduler)
    given: dict[str, Any] = {"n": n, "replications": replications, "methods": list(design.options)}
    given |= {"seed": design.seed, "truths": truths, "noise": noise, "options": options}
    given |= {name: size for name, size in vars(flaws).items() if size}
    arguments = ", ".join(f"{key}={value!r}" for key, value in given.items() if value is not None)
    source = ", simulate_from=source" * (simulate_from is not None)
    source += ", covariates=covariates" * (covariates is not None)
    done = Study(design, records, f"hd.study(model, {arguments}{source})")
    if out is not None and report:
        done.save(out)
    return done


def load_study(folder: PathLike) -> Study:
    """Open a stored study, finished or not.

    Parameters
    ----------
    folder
        The `out` folder of `study`.

    Returns
    -------
    Study
        With the replications that have finished.

    Raises
    ------
    DataError
        If the folder holds no study, or no finished replication.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> study = hd.study("cir", 200, 2, ["qml"], seed=1, cores=1, out="mine", report=False)
    >>> hd.load_study("mine").estimates.shape == study.estimates.shape
    True
    """
    stored = Folder(folder)
    design, records = stored_design(stored), stored.records()
    if not records:
        raise DataError(f'No replication has finished in "{folder}".')
    return Study(design, records, f"hd.load_study({str(folder)!r})")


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
    model, parts = load_model(model), {}
    shared: dict[str, Any] = {"seed": seed, "cores": cores, "scheduler": scheduler, "report": False}
    designs = paper.designs(model, quick)
    for name in reversed(designs):  # the quick parts first: they also refuse an unsuitable model
        parts[name] = study(model, **designs[name], **shared, out=Path(out) / "studies" / name)
    command = f"hiddendiff paper --model {model.name} --seed {seed}" + " --quick" * quick
    tables: dict[str, StudyTables] = dict(parts)
    with whole_folder(out) as scratch:
        paper_page(tables, command).write(scratch / "report.html", files_in=scratch)
    return paper_tables(tables)
