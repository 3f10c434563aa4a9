"""`hd.compare`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from scipy import stats

from hiddendiff.analysis.hidden_states import states
from hiddendiff.analysis.jumps import jump_probabilities
from hiddendiff.analysis.leaving_out import loo_pit
from hiddendiff.analysis.residuals import residual_tests, residuals
from hiddendiff.errors import HiddendiffError
from hiddendiff.experiments.comparison import text as comparison_text
from hiddendiff.experiments.comparison.comparing import Compared, methods_to_compare, run_all
from hiddendiff.experiments.comparison.page import ModelChecks, comparison_page
from hiddendiff.filtering.dataset import with_categories
from hiddendiff.inference.fitting import checked_series
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model
from hiddendiff.plots.estimates import plot_posteriors
from hiddendiff.plots.page import Page, whole_folder
from hiddendiff.plots.style import Figure
from hiddendiff.plots.tables import export_table
from hiddendiff.results.storage import save
from hiddendiff.runtime.files import PathLike, expanded, require_folder
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores


@dataclass(eq=False, repr=False)
class Comparison(Compared):
    """The outcome of `compare`. Print it for a table, with the warnings beneath.

    ``comparison["mle"]`` is one method's result.

    Attributes
    ----------
    results
        The result of each method that gave an answer.
    failures
        For each of the others, the reason.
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

    command: str = ""
    truth: Mapping[str, float] | None = None
    cores: int | None = None

    def __repr__(self) -> str:
        return comparison_text.as_plain_text(self)

    def _repr_html_(self) -> str:
        return comparison_text.as_html(self)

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
        result = (
            self.reference or self.results.get("mle") or next(iter(self.results.values()), None)
        )
        if result is None:
            return "No method gave an answer."
        try:
            table = residuals(result, draws=10, seed=self.seed, cores=self.cores)
            path = states(result, draws=25, cores=self.cores)
            pit, tests = loo_pit(result, seed=self.seed), residual_tests(table)
            tests.loc["LOO-PIT (Kolmogorov-Smirnov)"] = stats.kstest(pit.dropna(), "uniform")[:2]
            jumps = jump_probabilities(result, seed=self.seed) if self.model.step.jumps else None
            return ModelChecks(result, path, table, pit, tests, jumps)
        except HiddendiffError as error:
            return str(error)

    def _page(self) -> Page:
        daily = self.daily_reference(resolve_cores(self.cores))
        return comparison_page(self, self._checks, self.command, self.truth, daily)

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
        return self._page().write(path)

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
        with whole_folder(folder) as scratch:
            self._page().write(scratch / "report.html", files_in=scratch)
            export_table(self.table, scratch / "comparison.csv")
            if isinstance(self._checks, ModelChecks):
                export_table(self._checks.states, scratch / "states.csv")
            for method, result in self.results.items():
                save(result, scratch / f"{method}.nc")
        return expanded(folder)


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
    model = with_categories(load_model(model), covariates, y)
    series = checked_series(model, y, times, covariates)
    chosen, seed = methods_to_compare(model, series, methods, options), resolve_seed(seed)
    if out is not None:
        require_folder(out)
    extra = "".join([f", options={options}" * bool(options), ", times=times" * (times is not None)])
    extra += ", covariates=covariates" * (covariates is not None)
    command = f"hd.compare(model, y, methods={list(chosen)}, seed={seed}{extra})"
    comparison = Comparison(model, series, seed, list(chosen), command=command, cores=cores)
    run_all(comparison, chosen, resolve_cores(cores))
    if out is not None:
        comparison.save(out)
    return comparison
