"""Many models on one series, ranked by evidence and leave-one-out: `hd.compare_models`."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from hiddendiff import errors
from hiddendiff.analysis.evidence import Evidence
from hiddendiff.analysis.verdicts import verdict
from hiddendiff.data.dataset import Dataset
from hiddendiff.experiments.comparison.page import file_stems
from hiddendiff.experiments.ranking import scores, text
from hiddendiff.experiments.ranking.entries import Data, Entry, named_entries, require_same_data
from hiddendiff.experiments.ranking.figures import plot_scores
from hiddendiff.experiments.ranking.page import ranking_page
from hiddendiff.inference.fitting import describe_failure, run_method
from hiddendiff.methods.registry import find
from hiddendiff.model import Model
from hiddendiff.model.checks import count
from hiddendiff.plots.page import keyword_text
from hiddendiff.plots.style import Figure
from hiddendiff.plots.tables import to_csv, to_latex
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result
from hiddendiff.results.storage import result_as_netcdf
from hiddendiff.runtime import progress
from hiddendiff.runtime.files import PathLike, require_folder
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores

_DRAWS = 400
_FEWEST_DRAWS = 100  # Pareto smoothing needs a tail to fit


@dataclass(eq=False, repr=False)
class ModelComparison(Mapping[str, Result]):
    """The outcome of `compare_models`. Print it for the ranking, with notes and warnings beneath.

    It is a mapping from the name of each model that could be fitted to its result, best first:
    ``ranking["sv"]``, ``ranking.items()``.

    Attributes
    ----------
    models
        Every model, by name.
    failures
        For each that could not be fitted, the reason.
    pointwise
        The terms of `elpd`, with a row for each observation and a column for each model.
    tests
        By model, the `statistic` and `p_value` of each check.
    notes
        Which scores are left out, and why; and which observations.
    description
        Where the series came from, for the report.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> cir = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2)
    >>> y = cir.simulate(100, seed=1)["y"]
    >>> list(hd.compare_models({"high": cir.fix(mu=3), "low": cir.fix(mu=1)}, y, seed=1))
    ['low', 'high']
    """

    models: dict[str, Model]
    seed: int
    results: dict[str, Result] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    evidences: dict[str, Evidence] = field(default_factory=dict)
    pointwise: pd.DataFrame = field(default_factory=pd.DataFrame)
    elpd_errors: dict[str, float] = field(default_factory=dict)
    tests: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    raised: dict[str, list[Warning]] = field(default_factory=dict)
    description: str = ""
    command: str = ""

    # Unlike other mappings, it equals only itself, can be a key, and is true even when empty.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise KeyError(self.failures.get(name, f'"{name}" is not one of {list(self.models)}.'))
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.table.index if name in self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return text.as_plain_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)

    @property
    def ranked_by(self) -> str:
        """The column that orders the table: "log_evidence", unless more models have an "elpd"."""
        return "elpd" if len(self.pointwise.columns) > len(self.evidences) else "log_evidence"

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each model, best first. A score that cannot be set beside the others is missing.

        `log_evidence` is log p(y), and `probability` the model's posterior probability, from equal
        prior ones. `elpd` is the sum of log p(y_t | all other y), and `elpd_diff` is that less the
        highest. A name that ends in `_error` is a Monte Carlo error, and one in `_se` a standard error.
        `checks` is the verdict on `smallest_p`, the smallest p-value among the `tests`. `error` says
        why a model failed.
        """
        names = pd.Index(self.models, name="model")
        evidences = pd.DataFrame(self.evidences.values(), list(self.evidences), Evidence._fields)
        table = pd.DataFrame({"log_evidence": evidences["value"]}, names, dtype=float)
        table["probability"] = np.nan
        if len(evidences) > 1:
            table.loc[evidences.index, "probability"] = softmax(evidences["value"])
        elpd = self.pointwise.sum().astype(float)
        table["elpd"] = elpd
        smallest_p = {name: tests["p_value"].min() for name, tests in self.tests.items()}
        smallest_p_values = pd.Series(smallest_p, names, dtype=float)
        table["checks"] = smallest_p_values.map(verdict)
        table["log_evidence_error"] = evidences["error"].astype(float)
        table["elpd_error"] = pd.Series(self.elpd_errors, dtype=float)
        table["elpd_se"] = scores.error_of_sum(self.pointwise).astype(float)
        table[["elpd_diff", "elpd_diff_se"]] = np.nan
        if len(elpd) > 1:
            differences = self.pointwise.sub(self.pointwise[elpd.idxmax()], axis=0)
            table["elpd_diff"] = differences.sum()
            table["elpd_diff_se"] = scores.error_of_sum(differences)
        table["smallest_p"] = smallest_p_values
        table["parameters"] = [len(model.free) for model in self.models.values()]
        kinds = ([type(each).__name__ for each in self.raised.get(name, [])] for name in names)
        table["warnings"] = [", ".join(dict.fromkeys(each)) for each in kinds]
        table["error"] = [self.failures.get(name, "") for name in names]
        order = [self.ranked_by, "log_evidence", "elpd", "error"]
        return table.sort_values(order, ascending=[False, False, False, True], kind="stable")

    @property
    def warnings(self) -> list[tuple[list[str], str, str]]:
        """Each distinct warning: the models that raised it, its name and its message."""
        by_warning: dict[tuple[str, str], list[str]] = {}
        for name, raised in self.raised.items():
            for key in dict.fromkeys((type(each).__name__, str(each)) for each in raised):
                by_warning.setdefault(key, []).append(name)
        return [(names, kind, message) for (kind, message), names in by_warning.items()]

    def plot(self) -> Figure:
        """Each model's two scores, less the highest, with two standard errors either side.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each score that two models or more have.

        Raises
        ------
        UnsupportedError
            If there is no such score.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> cir = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2)
        >>> y = cir.simulate(100, seed=1)["y"]
        >>> figure = hd.compare_models([cir.fix(mu=1), cir.fix(mu=2)], y, seed=1).plot()
        """
        return plot_scores(self.table)

    def report(self, path: PathLike) -> Path:
        """Write the report: findings, scores, checks and estimates.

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
        >>> cir = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2)
        >>> y = cir.simulate(100, seed=1)["y"]
        >>> ranking = hd.compare_models([cir.fix(mu=1), cir.fix(mu=2)], y, seed=1)
        >>> ranking.report("models.html").exists()
        True
        """
        return ranking_page(self).write(path)

    def save(self, folder: PathLike) -> Path:
        """Write the report, its tables and figures, the terms of `elpd`, and each result as netCDF.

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
        >>> cir = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2)
        >>> y = cir.simulate(100, seed=1)["y"]
        >>> ranking = hd.compare_models({"low": cir.fix(mu=1), "high": cir.fix(mu=2)}, y, seed=1)
        >>> hd.model_of(hd.load(ranking.save("ranking") / "high.nc")).fixed["mu"]
        2.0
        """
        files: dict[str, str | bytes] = {"models.csv": to_csv(self.table)}
        files["models.tex"] = to_latex(text.brief(self))
        if not self.pointwise.empty:
            time = self.pointwise.index.name or "time"
            files["pointwise.csv"] = to_csv(self.pointwise.rename_axis(time))
        for name, stem in file_stems(self.results).items():
            files[f"{stem}.nc"] = result_as_netcdf(self.results[name])
        return ranking_page(self).save(folder, files)


def compare_models(
    models: Iterable[Any] | Mapping[str, Any] | str,
    y: Any = None,
    *,
    seed: Seed = None,
    draws: int = _DRAWS,
    options: Mapping[str, Any] | None = None,
    times: Any = None,
    covariates: Any = None,
    cores: int | None = None,
    out: PathLike | None = None,
    progressbar: bool = True,
) -> ModelComparison:
    """Fit several models to one series, rank them by evidence and leave-one-out, and check each.

    Each is fitted by the method "exact". A model that fails does not stop the others. Every score
    covers the same observations, so those that one model takes as given count for none.

    Parameters
    ----------
    models
        Two or more, in a list or in a dict that names them. Each is a `Model`, the name of a built-in
        one, the path of a TOML file, or a result of "exact", which is not fitted again.
    y
        The observations, as for `fit`; not needed if every model comes as a result. If it holds a
        realized measure, the models that have none get the returns alone.
    seed
        An integer or a NumPy generator. Each model gets the seed that `fit` would give it.
    draws
        Over how many of each posterior's draws leave-one-out averages.
    options
        Those of the method "exact", as ``{"draws": 2000}``. `fit` lists them.
    times
        Uneven observation times, in the unit of the models' `dt`. If they differ in that unit, a dict
        of times by model.
    covariates
        A table with every column that a model names. Each takes its own.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    out
        A folder for the report and the results.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    ModelComparison
        Print it for the ranking. Its `table` has a row for each model, best first.

    Raises
    ------
    DataError
        If no model can take the series, or results are of different series.
    UnsupportedError
        If models of counts are set beside continuous ones.

    Warns
    -----
    HiddendiffWarning
        Each of the fits' warnings, once.
    ComparabilityWarning
        If a model's score cannot be set beside the others', and is left out.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> cir = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2)
    >>> y = cir.simulate(100, seed=1)["y"]
    >>> models = {"mean of 3": cir.fix(mu=3), "any mean": cir}
    >>> hd.compare_models(models, y, seed=1, draws=100).table["probability"].round(2).to_dict()
    {'any mean': 1.0, 'mean of 3': 0.0}
    """
    entries = named_entries(models)
    data = Data(y, times, covariates)
    data.check(entries)
    draws = count("draws", draws, _FEWEST_DRAWS)
    options = dict(options or {})
    find("exact").options(options)
    if out is not None:
        require_folder(out)
    ranking = ModelComparison(
        {name: each.model for name, each in entries.items()}, resolve_seed(seed)
    )
    settings = {"seed": ranking.seed, "draws": draws} | ({"options": options} if options else {})
    keywords = keyword_text(settings, y=y, times=times, covariates=covariates)
    ranking.command = f"hd.compare_models(models, {keywords})"
    work = _Work(ranking, resolve_cores(cores), options)
    with progress.shown(progressbar):
        fits = work.fits(entries, work.datasets(entries, data))
        work.score(fits, draws)
    errors.warn_of(_each_once(ranking))
    if out is not None:
        ranking.save(out)
    return ranking


def _each_once(ranking: ModelComparison) -> list[Warning]:
    kinds = {str(each): type(each) for raised in ranking.raised.values() for each in raised}
    return [
        kinds[message](f"{', '.join(names)}: {message}") for names, _, message in ranking.warnings
    ]


@dataclass
class _Work:
    """Fills in a ranking. What goes wrong with one model is noted there, and the others go on."""

    ranking: ModelComparison
    cores: int
    options: dict[str, Any]

    def datasets(self, entries: dict[str, Entry], data: Data) -> dict[str, Dataset]:
        """The dataset of each model that can take the data."""
        datasets, refusals = {}, []
        for name in entries:
            try:
                self.ranking.models[name], datasets[name] = data.paired(name, entries)
            except errors.HiddendiffError as error:
                self.ranking.failures[name] = describe_failure(error)
                refusals.append(error)
        if not datasets:
            raise refusals[0]
        require_same_data(datasets)
        return datasets

    def fits(
        self, entries: dict[str, Entry], datasets: dict[str, Dataset]
    ) -> dict[str, scores.Fit]:
        """The exact posterior of each model that has one."""
        ranking, fits = self.ranking, {}
        with progress.task("fitting models", len(datasets)) as advance:
            for name, series in datasets.items():
                model, result = ranking.models[name], entries[name].result
                try:
                    if result is None:
                        run = run_method(
                            model, series, "exact", ranking.seed, self.cores, self.options
                        )
                        result = container.build(run)
                except Exception as error:
                    ranking.failures[name] = describe_failure(error)
                else:
                    ranking.results[name] = result
                    ranking.raised[name] = container.stored_warnings(result.attrs)
                    fits[name] = scores.Fit(model, series, result)
                advance(1)
        return fits

    def score(self, fits: dict[str, scores.Fit], draws: int) -> None:
        """Give each model its checks, and the scores that it shares with the others."""
        ranking = self.ranking
        by_evidence, by_elpd = scores.sharing_evidence(fits), scores.sharing_elpd(fits)
        ranking.notes += text.on_coverage(fits, by_evidence, by_elpd)
        for score, comparable in {"evidence": by_evidence, "elpd": by_elpd}.items():
            for name, reason in comparable.reasons.items():
                message = f"The {score} is left out: {reason}."
                ranking.raised[name].append(errors.ComparabilityWarning(message))
        terms = {}
        with progress.task("scoring models", len(fits)) as advance:
            for name, fit in fits.items():
                if name in by_evidence.names:
                    with self._attempt(name, "evidence"):
                        ranking.evidences[name] = scores.evidence(
                            fit, by_evidence.rows, ranking.seed, self.cores, self.options
                        )
                if name in by_elpd.names:
                    with self._attempt(name, "elpd"):
                        found = scores.leave_one_out(fit, by_elpd.rows, draws, self.cores)
                        terms[name], ranking.elpd_errors[name] = found
                with self._attempt(name, "checks"):
                    ranking.tests[name] = scores.checks(fit, ranking.seed, self.cores)
                advance(1)
        if terms:  # by position, since results may label the same series in different ways
            columns = {name: each.to_numpy() for name, each in terms.items()}
            ranking.pointwise = pd.DataFrame(columns, next(iter(terms.values())).index)

    @contextmanager
    def _attempt(self, name: str, score: str) -> Iterator[None]:
        """Keep the warnings of one model's score. If it fails, it is missing, and a warning says why."""
        raised = self.ranking.raised[name]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", errors.HiddendiffWarning)
            try:
                yield
            except Exception as error:
                message = f"The {score} could not be computed. {describe_failure(error)}"
                raised.append(errors.HiddendiffWarning(message))
        raised += [each.message for each in caught if isinstance(each.message, Warning)]
