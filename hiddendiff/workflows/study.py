"""`hd.study`, and the paper's experiment built on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.errors import DataError
from hiddendiff.files import PathLike, require_folder
from hiddendiff.fitting import resolve_cores
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model
from hiddendiff.report.page import whole_folder
from hiddendiff.report.study_page import paper_page, paper_tables, study_page
from hiddendiff.report.tables import export_table
from hiddendiff.seeds import Seed
from hiddendiff.studies import paper
from hiddendiff.studies.folder import Folder
from hiddendiff.studies.planning import plan, stored_design, with_former_defaults
from hiddendiff.studies.running import run_design
from hiddendiff.studies.tables import StudyTables


@dataclass(eq=False, repr=False)
class Study(StudyTables):
    """Print it for the summary. `command` goes in the report."""

    command: str = ""

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML file."""
        return study_page(self, self.command).write(path)

    def save(self, folder: PathLike) -> Path:
        """Write the report, its tables and figures, every estimate, and the dataset as netCDF."""
        with whole_folder(folder) as scratch:
            study_page(self, self.command).write(scratch / "report.html", files_in=scratch)
            export_table(self.estimates, scratch / "estimates.csv")
            self.dataset.to_netcdf(scratch / "study.nc", engine="h5netcdf")
        return Path(folder)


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
    out: PathLike | None = None,
    report: bool = True,
    cores: int | None = None,
    scheduler: str | None = None,
) -> Study:
    """Simulate series over a grid of `n`, `truths` and `noise` variances, and fit each with each method.

    A truth is a dict that overrides the spec's values, or "prior", which draws one for each
    replication and adds simulation-based calibration. `simulate_from` makes the series with another
    model. With `out`, each replication is stored as it finishes, a rerun resumes, and the `report`
    is saved there. `scheduler` is a Dask scheduler's address; the numbers do not depend on it.
    """
    folder = None if out is None else Folder(require_folder(out))
    if folder is not None and (stored := folder.settings()) is not None:
        seed = stored["seed"] if seed is None else seed
        options = with_former_defaults(options, stored["methods"])
    design = plan(model, simulate_from, (n, truths, noise), replications, methods, options, seed)
    records = run_design(design, folder, resolve_cores(cores), scheduler)
    given: dict[str, Any] = {"n": n, "replications": replications, "methods": list(design.options)}
    given |= {"seed": design.seed, "truths": truths, "noise": noise, "options": options}
    arguments = ", ".join(f"{key}={value!r}" for key, value in given.items() if value is not None)
    source = ", simulate_from=source" * (simulate_from is not None)
    done = Study(design, records, f"hd.study(model, {arguments}{source})")
    if out is not None and report:
        done.save(out)
    return done


def load_study(folder: PathLike) -> Study:
    """The study stored in a folder, with the replications that have finished."""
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
    scheduler: str | None = None,
) -> dict[str, pd.DataFrame]:
    """All of the paper's section 4 on a CIR model in additive noise: its tables, by name.

    `out` receives the report and figures, and a resumable study for each part.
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
