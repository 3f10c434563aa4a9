"""Simulation studies, which fit many simulated series with many methods: `hd.study`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hiddendiff.errors import DataError
from hiddendiff.experiments.study import design as designs
from hiddendiff.experiments.study import replication
from hiddendiff.experiments.study.design import Design, Flaws
from hiddendiff.experiments.study.folder import StudyFolder, job_name, with_former_defaults
from hiddendiff.experiments.study.page import study_page
from hiddendiff.experiments.study.replication import Record, replicate
from hiddendiff.filtering.dataset import model_for
from hiddendiff.inference.fitting import as_arguments, chosen_methods, options_by_method
from hiddendiff.methods.custom import Method
from hiddendiff.methods.stored_methods import require_same_versions
from hiddendiff.model import Model
from hiddendiff.model.checks import count
from hiddendiff.plots.page import keyword_text
from hiddendiff.plots.tables import to_csv
from hiddendiff.results.storage import as_netcdf
from hiddendiff.runtime import progress
from hiddendiff.runtime.files import PathLike, require_folder
from hiddendiff.runtime.resuming import Scheduler, run_jobs
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores

_CELL_COLUMNS = ["n", "truth", "noise"]
_FIT_COLUMNS = ("estimate", "sd", "lower", "upper", "on_bound", "rank")
_CALIBRATION_LEVEL = 0.01  # the chance that a right posterior fails, on any of its parameters


@dataclass(eq=False, repr=False)
class Study:
    """The outcome of `study`. Print it for the summary.

    In its tables, a column ``x_se`` is the Monte Carlo standard error of ``x``.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> study = hd.study("cir", [200, 400], 3, ["qml"], seed=1, cores=1)
    >>> len(study.estimates.query("method == 'qml'"))  # 2 lengths, 3 series, 3 parameters
    18
    """

    design: Design
    records: list[Record]
    command: str = ""

    def __repr__(self) -> str:
        columns = [name for name in self.summary if not name.endswith("_se")]
        return self.summary[columns].to_string(index=False, float_format="{:.4g}".format)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each replication, method and parameter. A failed fit has an `error`."""
        rows = []
        for record in sorted(self.records, key=lambda r: (r["cell"], r["replication"])):
            cell = self.design.cells[record["cell"]]
            where = {"cell": record["cell"], "n": cell.n, "truth": cell.truth_label}
            where |= {"noise": cell.noise or np.nan, "replication": record["replication"]}
            true = np.array(record["true"], float)  # NaN for a parameter that the source lacks
            for method, fit in record["fits"].items():
                notes = {"seconds": fit.get("seconds", np.nan), "error": fit.get("error", "")}
                notes["warnings"] = ", ".join(fit.get("warnings", []))
                for j, name in enumerate(self.design.model.free):
                    own = {"method": method, "parameter": name, "true": true[j]}
                    own |= {c: float(fit[c][j]) if c in fit else np.nan for c in _FIT_COLUMNS}
                    rows.append(where | own | notes)
        return pd.DataFrame(rows)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each cell, method and parameter. Failures are counted beside the figures."""
        return self._in_each_cell(["method", "parameter"], replication.of_parameter)

    @cached_property
    def mse(self) -> pd.DataFrame:
        """A row for each cell and method: the paper's MSE, summed over the parameters."""
        return self._in_each_cell(["method"], replication.of_method)

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Simulation-based calibration, for the Bayesian methods in cells whose truth is "prior".

        The true value's rank among posterior draws is then uniform. `p_value` is that of a χ² test
        on ten bins, and `passes` holds it to 1% shared among the parameters.
        """
        level = _CALIBRATION_LEVEL / len(self.design.model.free)
        test = partial(replication.rank_test, level=level)
        return self._in_each_cell(["method", "parameter"], test)

    def _in_each_cell(self, keys: list[str], measure: Callable[..., dict]) -> pd.DataFrame:
        """A row for each cell and value of the `keys`, with what `measure` makes of its estimates."""
        rows = []
        for _, group in self.estimates.groupby(["cell", *keys], sort=False):
            if measures := measure(group):
                rows.append(group.iloc[0][[*_CELL_COLUMNS, *keys]].to_dict() | measures)
        table = pd.DataFrame(rows)
        return table.drop(columns="noise") if len(table) and table["noise"].isna().all() else table

    @property
    def dataset(self) -> xr.Dataset:
        """`estimates`, with the dimensions (cell, replication, estimator, parameter).

        The dimension is not called "method", which xarray's `sel` keeps for itself.
        """
        table = self.estimates.assign(failed=(self.estimates.error != "").astype(float))
        dims = ["cell", "replication", "method", "parameter"]
        data = table.set_index(dims)[["true", *_FIT_COLUMNS, "seconds", "failed"]].to_xarray()
        order = {dim: np.array(table[dim].unique().tolist()) for dim in ("method", "parameter")}
        cells = table.drop_duplicates("cell")
        where = {key: ("cell", np.array(cells[key].tolist())) for key in _CELL_COLUMNS}
        data = data.sel(order).assign_coords(where | order).rename(method="estimator")
        data.attrs = {"format_version": self.design.settings()["format"], "seed": self.design.seed}
        return data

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
        return study_page(self).write(path)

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
        table = to_csv(self.estimates)
        dataset = as_netcdf(self.dataset)
        return study_page(self).save(folder, {"estimates.csv": table, "study.nc": dataset})


def study(
    model: Model | PathLike,
    n: int | Sequence[int] = 1000,
    replications: int = 100,
    methods: Sequence[str | Method] | str | Method = ("contrast", "mle"),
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
    progressbar: bool = True,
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
        Their names, and any `Method` of your own.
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
        A folder in which each replication is stored as it finishes. A rerun resumes. It is refused
        if a setting, or the function of a `Method`, has changed.
    report
        Whether to write the report in `out` too.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    scheduler
        A Dask `Client`, which is left open, or a scheduler's address. The numbers do not depend on it.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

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
    flaws = Flaws(outliers, tick)
    model = model_for(model, covariates)
    source = model
    if simulate_from is not None:
        source = model_for(simulate_from, covariates)
    chosen = chosen_methods(model, methods)
    folder = None if out is None else StudyFolder(require_folder(out))
    if folder is not None and (stored := folder.settings()) is not None:
        seed = stored["seed"] if seed is None else seed
        options = with_former_defaults(options, stored["methods"])
        require_same_versions(chosen, stored)
    designs.require_comparable(model, source)
    cells = designs.grid(source, n, truths, noise)
    designs.with_noise(model, cells[0].noise)  # refuses a model that has no such noise
    complete = options_by_method(chosen, options)  # other defaults make a different study
    for method in chosen.values():
        method.require(model)
    columns = designs.needed_covariates(model, source, covariates, max(cell.n for cell in cells))
    total = count("replications", replications, 1)
    design = Design(
        model, source, cells, total, complete, resolve_seed(seed), flaws, columns, chosen
    )

    # The cells take turns, so that a study that is cut short has some of each.
    jobs = {job_name(c, r): (c, r) for r in range(total) for c in range(len(cells))}
    work = partial(replicate, design)
    cores = resolve_cores(cores)
    with progress.shown(progressbar):
        records = run_jobs("study", work, jobs, design.settings, folder, cores, scheduler)

    given: dict[str, Any] = {"n": n, "replications": replications, "methods": as_arguments(chosen)}
    given |= {"seed": design.seed, "truths": truths, "noise": noise, "options": options}
    given = {name: value for name, value in given.items() if value is not None}
    given |= {name: size for name, size in vars(flaws).items() if size}
    keywords = keyword_text(given, simulate_from=simulate_from, covariates=covariates)
    done = Study(design, list(records.values()), f"hd.study(model, {keywords})")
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
    stored = StudyFolder(folder)
    if (settings := stored.settings()) is None:
        raise DataError(f'There is no study in "{stored.path}".')
    design = Design.from_settings(settings)
    records = list(stored.records(remedy="Resume the study to replace them").values())
    if not records:
        raise DataError(f'No replication has finished in "{folder}".')
    return Study(design, records, f"hd.load_study({str(folder)!r})")
