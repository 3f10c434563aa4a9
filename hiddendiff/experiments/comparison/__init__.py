"""Many methods on one series, each measured against the exact posterior: `hd.compare`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataError, HiddendiffError, OptionError, warn_of
from hiddendiff.experiments.comparison import gaps, text
from hiddendiff.experiments.comparison.failed_filters import shown_warnings
from hiddendiff.experiments.comparison.page import (
    ModelChecks,
    check_model,
    comparison_page,
    file_stems,
)
from hiddendiff.experiments.comparison.stacking import stacked
from hiddendiff.filtering.dataset import model_for
from hiddendiff.inference import fitting
from hiddendiff.inference.adding import added_result
from hiddendiff.inference.fitting import run_method
from hiddendiff.methods.contract import Estimator
from hiddendiff.methods.custom import Method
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
from hiddendiff.runtime import progress
from hiddendiff.runtime.files import PathLike, require_folder
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores

_QUICK_METHODS = ("contrast", "contrast-gmm", "exact", "mle", "qml", "ksapf")
_DAILY = {"points": 500}  # the daily posterior is only drawn, so a rough one will do


@dataclass(eq=False, repr=False)
class Comparison(Mapping[str, Result]):
    """The outcome of `compare`. Print it for the model, the methods, a table and the warnings.

    It is a mapping from the name of each method that gave an answer to its result:
    ``comparison["mle"]``, ``comparison.items()``.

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

    # Unlike other mappings, it equals only itself, can be a key, and is true even when empty.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, method: str | Method) -> Result:
        name = str(method)
        if name not in self.results:
            raise KeyError(self.failures.get(name, f'"{name}" is not one of {self.methods}.'))
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return text.as_plain_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each method and parameter, or one row whose `error` says why a method failed.

        `distance` is the estimate less the exact posterior mean, in exact posterior sds, and `spread`
        is the sd over the exact one. `distance_mcse` and `spread_mcse` are their Monte Carlo errors,
        the method's and the reference's together. `distance_exceeds` and `spread_exceeds` say whether
        the gap, from 0 or from 1, is too large for those errors, by a t test at the 0.27% level. They
        are missing where that is unknown. `distance_limit` is the largest distance that would pass:
        three errors for long chains, and up to nine for a filter's four runs.
        """
        rows: list[dict[str, Any]] = []
        for method in self.methods:
            if method in self.failures:
                rows.append({"method": method, "error": self.failures[method]})
                continue
            result = self.results[method]
            own = summary(result)
            if self.reference is not None:
                own = own.join(gaps.gaps(result, self.reference))
            own["warnings"] = ", ".join(dict(shown_warnings(result)))
            notes = {key: result.attrs[key] for key in ("seconds", "kind")}
            rows += own.assign(method=method, **notes).reset_index().to_dict("records")
        texts = ["kind", "warnings", "error"]
        numbers = ["estimate", "sd", "lower", "upper", "distance", "seconds"]
        diagnostics = ["ess", "r_hat", "ess_tail", "mcse", "mcse_sd"]
        columns = ["method", "parameter", *numbers, *diagnostics, *texts]
        table = pd.DataFrame(rows, columns=[*columns, *gaps.NUMBERS, *gaps.VERDICTS])
        for name in ("parameter", *texts):
            table[name] = [cell if isinstance(cell, str) else "" for cell in table[name]]
        return table.astype(dict.fromkeys(gaps.VERDICTS, "boolean"))

    @property
    def warnings(self) -> list[tuple[list[str], str, str]]:
        """Each distinct warning: the methods that raised it, its name and its message."""
        raised: dict[tuple[str, str], list[str]] = {}
        reference = {} if self.reference is None else {"exact": self.reference}
        for method, result in (self.results | reference).items():
            for warning in shown_warnings(result):
                raised.setdefault(warning, []).append(method)
        return [(methods, name, message) for (name, message), methods in raised.items()]

    def add(
        self, name: str, draws: Any, *, seconds: float | None = None, description: str | None = None
    ) -> "Comparison":
        """Judge draws that were made elsewhere, for the same model and data, beside the methods.

        Parameters
        ----------
        name
            For the table and the figures. It cannot be a built-in method's, unless that made them.
        draws
            A dict by parameter of arrays (chain, draw) or (draw,); a DataFrame, with any column
            `chain`; an ArviZ container; an `Estimate`; or a result of `fit`, which is kept as it is.
            Or the path of a netCDF file, or the paths of CSV files from CmdStan or R's coda.
            Divergences are read, and CmdStan's warm-up is left out, as are other variables.
        seconds
            How long they took. By default, what CmdStan's files or a result say.
        description
            What made them, in a few words, for the report.

        Returns
        -------
        Comparison
            This one, which now holds them as a result.

        Raises
        ------
        DataError
            If a parameter is missing, or its draws have a wrong shape or lie outside its support.
        OptionError
            If the name is taken.

        Warns
        -----
        HiddendiffWarning
            As for a built-in sampler: of poor mixing and divergences, for example.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
        >>> comparison = hd.compare("cir", y, ["qml"], seed=1)
        >>> guess = hd.Estimate({"kappa": 0.5, "mu": y.mean(), "sigma2": 0.2})
        >>> list(comparison.add("my guess", guess))
        ['qml', 'my guess']
        """
        if isinstance(name, str) and name in self.results:
            raise OptionError(f'This comparison has a result called "{name}". Take another name.')
        result = added_result(self.model, self.series, name, draws, self.seed, seconds, description)
        known = {message for _, _, message in self.warnings}
        self.results[name] = result
        self.failures.pop(name, None)
        if name not in self.methods:
            self.methods.append(name)
        for cached in ("table", "_checks"):
            vars(self).pop(cached, None)
        new = (each for each in container.stored_warnings(result.attrs) if str(each) not in known)
        warn_of(type(each)(f"{name}: {each}") for each in new)
        return self

    def to_arviz(self, methods: Sequence[str] | None = None, *, dim: str = "method") -> Result:
        """Every method's draws in one container, for ArviZ's summary, forest and density plots.

        The methods must share one shape. So each is thinned evenly to the smallest number of draws,
        and cut into the largest number of chains. No draw is repeated, and none is made up. A
        frequentist method's are thinned by rank, one parameter at a time, so that their median and
        95% range stay its estimate and interval.

        ArviZ gives an ESS and an R-hat for any draws, but they judge only Markov chains. The group
        `methods` has each method's `kind` and its own summary, with those figures where they apply.

        Parameters
        ----------
        methods
            The names of those to include; by default, all. "exact" may name the reference.
        dim
            The name of the new dimension. xarray's `sel` keeps the keyword `method` for itself, so
            select by ``sel({"method": "exact"})``. For a file that ArviZ 0.23 will read, take
            another name, such as "estimator".

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            Each parameter in `posterior` has the dimensions (chain, draw, method).

        Notes
        -----
        ArviZ gives each method's density a panel. To overlay those of ``both = comparison.to_arviz()``::

            # ArviZ 1
            az.plot_dist(both, cols=["__variable__"], aes={"color": ["method"]},
                         visuals={"point_estimate_text": False}).add_legend("method")
            # ArviZ 0.23
            az.plot_density([both.sel(method=m) for m in comparison], data_labels=list(comparison))

        Examples
        --------
        >>> import hiddendiff as hd
        >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
        >>> comparison = hd.compare("cir", y, ["qml", "exact"], seed=1)
        >>> dict(comparison.to_arviz()["posterior"]["mu"].sizes)
        {'chain': 4, 'draw': 1000, 'method': 2}
        """
        if dim in ("chain", "draw", "parameter", *self.model.free):
            raise OptionError(f'The name "{dim}" is taken. Give the dimension another.')
        listed = [methods] if isinstance(methods, str) else methods
        names = list(map(str, self if listed is None else listed))
        available = ({} if self.reference is None else {"exact": self.reference}) | self.results
        for name in names:
            if name not in available:
                raise OptionError(
                    f'"{name}" has no result here. These have: {", ".join(available)}.'
                )
        if not names:
            raise DataError("There are no draws: no method gave an answer, or none was named.")
        return stacked({name: available[name] for name in names}, dim)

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

    def report(self, path: PathLike, *, progressbar: bool = True) -> Path:
        """Write the report: findings, warnings, figures and diagnostics.

        Parameters
        ----------
        path
            The HTML file to write. It needs no other file and no network.
        progressbar
            Whether to show progress in a terminal or a notebook. A pipe never gets any.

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
        with progress.shown(progressbar):
            return comparison_page(self, self._checks).write(path)

    def save(self, folder: PathLike, *, progressbar: bool = True) -> Path:
        """Write the report, its tables and figures, the states, and each result as netCDF.

        Parameters
        ----------
        folder
            Where to write. It is made if need be.
        progressbar
            Whether to show progress in a terminal or a notebook. A pipe never gets any.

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
        with progress.shown(progressbar):
            page = comparison_page(self, self._checks)
        files: dict[str, str | bytes] = {"comparison.csv": to_csv(self.table)}
        if isinstance(self._checks, ModelChecks):
            files["states.csv"] = to_csv(self._checks.states)
        for method, stem in file_stems(self).items():
            files[f"{stem}.nc"] = result_as_netcdf(self.results[method])
        return page.save(folder, files)


def compare(
    model: Model | PathLike,
    y: Any,
    methods: Sequence[str | Method] | str | Method | None = None,
    *,
    seed: Seed = None,
    options: Mapping[str, dict[str, Any]] | None = None,
    times: Any = None,
    covariates: Any = None,
    cores: int | None = None,
    out: PathLike | None = None,
    progressbar: bool = True,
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
        Their names or "all", and any `Method` of your own. By default, the quick ones that can run.
        A method that fails does not stop the others.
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
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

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
    Model "cir"
    ...
    method    parameter  estimate  ...  distance  spread  seconds
    ...
    Confidence intervals, not posteriors: contrast...
    """
    model = model_for(model, covariates, y)
    series = fitting.checked_series(model, y, times, covariates)
    if methods is None:
        methods = [name for name in _QUICK_METHODS if not find(name).objection(model, series)]
    chosen = fitting.chosen_methods(model, methods)
    complete = fitting.options_by_method(chosen, options)
    seed = resolve_seed(seed)
    if out is not None:
        require_folder(out)
    settings: dict[str, Any] = {"methods": fitting.as_arguments(chosen), "seed": seed}
    settings |= {"options": options} if options else {}
    command = f"hd.compare(model, y, {keyword_text(settings, times=times, covariates=covariates)})"
    comparison = Comparison(model, series, seed, list(chosen), command=command, cores=cores)
    with progress.shown(progressbar):
        _run_methods(comparison, chosen, complete, resolve_cores(cores))
        if out is not None:
            comparison.save(out, progressbar=progressbar)
    return comparison


def _run_methods(
    comparison: Comparison,
    chosen: dict[str, Estimator],
    options: dict[str, dict[str, Any]],
    cores: int,
) -> None:
    """Fill in a comparison from the chosen methods, and run "exact" as its reference."""
    model, series = comparison.model, comparison.series
    to_run = dict(chosen)
    if not find("exact").objection(model):
        to_run.setdefault("exact", find("exact"))
    runs = []
    with progress.task("compare", len(to_run)) as advance:
        for name, method in to_run.items():
            try:
                own = options.get(name, {})
                runs.append(run_method(model, series, method, comparison.seed, cores, own))
            except Exception as error:
                comparison.failures[name] = fitting.describe_failure(error)
            advance(1)
    raised: dict[str, Warning] = {}
    for run in runs:
        result = container.build(run)
        if run.method in chosen:
            comparison.results[run.method] = result
        if run.method == "exact":
            comparison.reference = result
        shown = {message for _, message in shown_warnings(result)}
        for warning in run.warnings:
            if str(warning) in shown:
                raised.setdefault(str(warning), type(warning)(f"{run.method}: {warning}"))
    warn_of(raised.values(), stacklevel=3)
