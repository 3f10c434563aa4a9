"""Many methods on one series, each measured against the exact posterior: `hd.compare`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import HiddendiffError, warn_of
from hiddendiff.experiments.comparison import text
from hiddendiff.experiments.comparison.page import ModelChecks, check_model, comparison_page
from hiddendiff.filtering.dataset import model_for
from hiddendiff.inference import fitting
from hiddendiff.inference.fitting import run_method
from hiddendiff.methods.registry import find
from hiddendiff.model import Model
from hiddendiff.plots.estimates import plot_posteriors
from hiddendiff.plots.page import keyword_text
from hiddendiff.plots.style import Figure
from hiddendiff.plots.tables import to_csv
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, unpack
from hiddendiff.results.storage import result_as_netcdf
from hiddendiff.results.summaries import summary
from hiddendiff.runtime.files import PathLike, require_folder
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores

_QUICK_METHODS = ("contrast", "contrast-gmm", "exact", "mle", "qml", "ksapf")
_DAILY = {"points": 500}  # the daily posterior is only drawn, so a rough one will do


@dataclass(eq=False, repr=False)
class Comparison:
    """The outcome of `compare`. Print it for a table, with the warnings beneath.

    ``comparison["mle"]`` is one method's result.

    Attributes
    ----------
    results
        The result of each method that gave an answer.
    failures
        For each of the others, the reason.
    description
        Where the series came from, for the report.
    reference
        The exact posterior, whether or not it was asked for; None if the model lacks priors.
    truth
        True values by parameter. Set it, and figures mark them.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> comparison = hd.compare("cir", y, ["qml"], seed=1)
    >>> comparison.table[["method", "parameter"]].values.tolist()
    [['qml', 'kappa'], ['qml', 'mu'], ['qml', 'sigma2']]
    """

    model: Model
    series: Dataset
    seed: int
    methods: list[str]
    results: dict[str, Result] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    description: str = ""
    reference: Result | None = None
    command: str = ""
    truth: Mapping[str, float] | None = None
    cores: int | None = None

    def __getitem__(self, method: str) -> Result:
        if method not in self.results:
            raise KeyError(self.failures.get(method, f'"{method}" is not one of {self.methods}.'))
        return self.results[method]

    def __repr__(self) -> str:
        return text.as_plain_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method and parameter, or one row whose `error` says why a method failed.

        `distance` is the estimate less the exact posterior mean, in exact posterior sds.
        """
        exact = None if self.reference is None else summary(self.reference)
        rows: list[dict[str, Any]] = []
        for method in self.methods:
            if method in self.failures:
                rows.append({"method": method, "error": self.failures[method]})
                continue
            result = self.results[method]
            own = summary(result)
            if exact is not None:
                own["distance"] = (own.estimate - exact.estimate) / exact.sd
            own["warnings"] = ", ".join(dict(container.warnings_of(result)))
            notes = {key: result.attrs[key] for key in ("method", "seconds", "kind")}
            rows += own.assign(**notes).reset_index().to_dict("records")
        texts = ["kind", "warnings", "error"]
        numbers = ["estimate", "sd", "lower", "upper", "distance", "seconds"]
        diagnostics = ["ess", "r_hat", "ess_tail", "mcse", "mcse_sd"]
        table = pd.DataFrame(rows, columns=["method", "parameter", *numbers, *diagnostics, *texts])
        for name in ("parameter", *texts):
            table[name] = [cell if isinstance(cell, str) else "" for cell in table[name]]
        return table

    @property
    def warnings(self) -> list[tuple[list[str], str, str]]:
        """Each distinct warning: the methods that raised it, its name and its message."""
        raised: dict[tuple[str, str], list[str]] = {}
        reference = {} if self.reference is None else {"exact": self.reference}
        for method, result in (self.results | reference).items():
            for warning in container.warnings_of(result):
                raised.setdefault(warning, []).append(method)
        return [(methods, name, message) for (name, message), methods in raised.items()]

    def daily_reference(self, cores: int) -> Result | None:
        """What online filters are drawn over: each day's exact posterior, or else the last day's."""
        any_online = any("filtering" in unpack(result) for result in self.results.values())
        if "sequential" in self.results or not any_online:
            return self.results.get("sequential")
        try:
            run = run_method(self.model, self.series, "sequential", self.seed, cores, _DAILY)
        except HiddendiffError:
            return self.reference
        return container.build(run)

    def plot(self) -> Figure:
        """The methods' distributions, overlaid, as by `plot_posteriors`.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each parameter.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
        >>> comparison = hd.compare("cir", y, ["qml"], seed=1)
        >>> figure = comparison.plot()
        """
        return plot_posteriors(self, self.truth)

    @cached_property
    def _checks(self) -> ModelChecks | str:
        return check_model(self)

    def report(self, path: PathLike) -> Path:
        """Write the report: findings, warnings, figures and diagnostics.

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
        >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
        >>> comparison = hd.compare("cir", y, ["qml"], seed=1)
        >>> comparison.report("report.html").exists()
        True
        """
        return comparison_page(self, self._checks).write(path)

    def save(self, folder: PathLike) -> Path:
        """Write the report, its tables and figures, the states, and each result as netCDF.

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
        >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
        >>> comparison = hd.compare("cir", y, ["qml"], seed=1)
        >>> hd.load(comparison.save("results") / "qml.nc").attrs["method"]
        'qml'
        """
        files: dict[str, str | bytes] = {"comparison.csv": to_csv(self.table)}
        if isinstance(self._checks, ModelChecks):
            files["states.csv"] = to_csv(self._checks.states)
        files |= {f"{method}.nc": result_as_netcdf(each) for method, each in self.results.items()}
        return comparison_page(self, self._checks).save(folder, files)


def compare(
    model: Model | PathLike,
    y: Any,
    methods: list[str] | str | None = None,
    *,
    seed: Seed = None,
    options: Mapping[str, dict[str, Any]] | None = None,
    times: Any = None,
    covariates: Any = None,
    cores: int | None = None,
    out: PathLike | None = None,
) -> Comparison:
    """Run several methods on one series, and measure each against the exact posterior.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    y
        The observations, oldest first: a list, an array or a Series, whose index is kept. NaN is a
        missing observation.
    methods
        Their names, or "all". By default, the quick ones that can run. A method that fails does not
        stop the others.
    seed
        An integer or a NumPy generator. Each method gets the seed that `fit` would give it.
    options
        Options by method, as ``{"pmmh": {"chains": 2}}``. `fit` lists them.
    times
        Uneven observation times, in the unit of the model's `dt`; see `times_from_dates`.
    covariates
        A table with the columns that the model names: see `Model.with_covariates`. Its rows are
        matched to those of y by date.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    out
        A folder for the report and the results.

    Returns
    -------
    Comparison
        Print it for the table.

    Warns
    -----
    HiddendiffWarning
        Each of the methods' warnings, once.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> print(hd.compare("cir", y, ["contrast", "exact"], seed=1))
    method    parameter  estimate  ...  distance  seconds
    ...
    Confidence intervals, not posteriors: contrast...
    """
    model = model_for(model, covariates, y)
    series = fitting.checked_series(model, y, times, covariates)
    if methods is None:
        methods = [name for name in _QUICK_METHODS if not find(name).objection(model, series)]
    chosen = fitting.chosen_methods(model, methods, options)
    seed = resolve_seed(seed)
    if out is not None:
        require_folder(out)
    settings = {"methods": list(chosen), "seed": seed} | ({"options": options} if options else {})
    command = f"hd.compare(model, y, {keyword_text(settings, times=times, covariates=covariates)})"
    comparison = Comparison(model, series, seed, list(chosen), command=command, cores=cores)
    _run_methods(comparison, chosen, resolve_cores(cores))
    if out is not None:
        comparison.save(out)
    return comparison


def _run_methods(comparison: Comparison, chosen: dict[str, dict[str, Any]], cores: int) -> None:
    """Fill in a comparison from the chosen methods' options, and run "exact" as its reference."""
    model = comparison.model
    to_run = dict(chosen)
    if not find("exact").objection(model):
        to_run.setdefault("exact", {})
    raised: dict[str, Warning] = {}
    for method, options in to_run.items():
        try:
            run = run_method(model, comparison.series, method, comparison.seed, cores, options)
        except Exception as error:
            comparison.failures[method] = fitting.describe_failure(error)
            continue
        result = container.build(run)
        if method in chosen:
            comparison.results[method] = result
        if method == "exact":
            comparison.reference = result
        for warning in run.warnings:
            raised.setdefault(str(warning), type(warning)(f"{method}: {warning}"))
    warn_of(raised.values(), stacklevel=3)
