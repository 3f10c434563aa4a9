"""Forecasts of each later day from the days before it, and their scores: `hd.backtest`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.analysis.fitted import checked_risk_level
from hiddendiff.data.series import FEWEST_OBSERVATIONS
from hiddendiff.errors import DataConflictWarning, DataError, OptionError, UnsupportedError, warn_of
from hiddendiff.experiments.backtest import text
from hiddendiff.experiments.backtest.baselines import baseline_tables
from hiddendiff.experiments.backtest.coverage_tests import (
    breach_tests,
    diebold_mariano,
    without_overlap,
)
from hiddendiff.experiments.backtest.page import backtest_page
from hiddendiff.experiments.backtest.rolling_origin import BacktestPlan, known_at_start, periods
from hiddendiff.experiments.backtest.scoring import scored
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.screening import screen
from hiddendiff.methods.contract import Estimator, Problem
from hiddendiff.methods.registry import find
from hiddendiff.model import Model
from hiddendiff.model.checks import count
from hiddendiff.plots.page import keyword_text
from hiddendiff.plots.tables import to_csv
from hiddendiff.runtime import progress, workers
from hiddendiff.runtime.files import PathLike
from hiddendiff.runtime.seeds import Seed, resolve_seed

_ZERO_MEAN = 1e-9  # in sds: a mean this near zero is the work of demeaning, and not of chance


@dataclass(eq=False, repr=False)
class Backtest:
    """The outcome of `backtest`. Print it for its verdict, and its scores beside the baselines'.

    Attributes
    ----------
    table
        A row for each day that was forecast: `y`, `log_score` and `pit`. Returns add
        `value_at_risk` and `expected_shortfall`, as positive losses, and `breach`.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.load_model("sv")
    >>> y = model.simulate(400, seed=1)["y"]
    >>> done = hd.backtest(model.fix(**model.values), y, start=300, seed=1)
    >>> done.tests.index.tolist()
    ['rate (Kupiec)', 'independence (Christoffersen)', 'both (Christoffersen)']
    """

    plan: BacktestPlan
    table: pd.DataFrame
    warnings: list[Warning] = field(default_factory=list)
    command: str = ""

    def __repr__(self) -> str:
        return text.as_plain_text(self, (), is_short=True)

    @property
    def verdict(self) -> str:
        """In words, whether the value at risk held; without one, whether the 90% intervals did."""
        return text.on_breaches(self)

    @property
    def name(self) -> str:
        """The model and the method."""
        plan = self.plan
        return f"{plan.model.name}, {plan.method if plan.model.free else 'fixed'}"

    @cached_property
    def baselines(self) -> dict[str, pd.DataFrame]:
        """For returns: the same table for a constant variance and, if arch is installed, GARCH(1,1)."""
        tables = baseline_tables(self.plan)
        return {name: _with_outcomes(self.plan, table) for name, table in tables.items()}

    @property
    def tests(self) -> pd.DataFrame:
        """Kupiec's and Christoffersen's tests of the breaches. A small p-value counts against the model."""
        if "breach" not in self.table:
            raise UnsupportedError("Only returns have a value at risk, and breaches of it.")
        return self._tests(self.table)

    def _tests(self, table: pd.DataFrame) -> pd.DataFrame:
        breach = table["breach"].where(table["log_score"].notna())
        return breach_tests(without_overlap(breach, self.plan.horizon), 1 - self.plan.risk_level)

    def rivals(self, others: Sequence["Backtest"]) -> dict[str, pd.DataFrame]:
        """The tables of other backtests and of the baselines, each by a name of its own."""
        found: dict[str, pd.DataFrame] = {}
        for other in others:
            if not isinstance(other, Backtest) or not other.table["y"].equals(self.table["y"]):
                raise DataError("Backtests can be compared only on the same days of one series.")
            if other.plan.risk_level != self.plan.risk_level:
                raise DataError("Backtests can be compared only at the same risk level.")
            namesakes = sum(name.startswith(other.name) for name in (self.name, *found))
            found[f"{other.name} ({namesakes + 1})" if namesakes else other.name] = other.table
        return found | self.baselines

    def scores(self, others: Sequence["Backtest"]) -> pd.DataFrame:
        """A row for this forecast and for each rival, on the days that all of them scored."""
        tables = {self.name: self.table} | self.rivals(others)
        common = np.all([table["log_score"].notna() for table in tables.values()], axis=0)
        rows = {}
        for name, table in tables.items():
            lead = (self.table["log_score"] - table["log_score"])[common].to_numpy()
            row = {"log_score": table["log_score"][common].sum(), "lead": lead.sum()}
            row["dm_statistic"], row["dm_p_value"] = diebold_mariano(lead, self.plan.horizon)
            if "breach" in table:
                row["breaches"] = table["breach"].sum()
                row["rate_p_value"], row["independence_p_value"], _ = self._tests(table)["p_value"]
                row["expected_breaches"] = (1 - self.plan.risk_level) * table["log_score"].count()
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("forecast")

    def compare(self, *others: "Backtest") -> pd.DataFrame:
        """Set this forecast beside others, and beside the baselines.

        Parameters
        ----------
        *others
            Backtests of other models or methods, on the same days of the same series.

        Returns
        -------
        pandas.DataFrame
            A row for each: its summed `log_score`, this forecast's `lead` over it with Diebold and
            Mariano's test of that, and for returns its `breaches`, their tests and the
            `expected_breaches`. Scores are summed over the days that all of them scored.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> y = model.simulate(400, seed=1)["y"]
        >>> done = hd.backtest(model.fix(**model.values), y, start=300, seed=1)
        >>> done.compare().index[:2].tolist()
        ['sv, fixed', 'constant variance']
        """
        return self.scores(others)

    def report(self, path: PathLike, *others: "Backtest") -> Path:
        """Write the report: the scores, the cumulative log Bayes factor, and the breaches.

        Parameters
        ----------
        path
            The HTML file to write. It needs no other file and no network.
        *others
            Backtests of other models or methods, on the same days of the same series.

        Returns
        -------
        pathlib.Path
            That path.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> y = model.simulate(400, seed=1)["y"]
        >>> done = hd.backtest(model.fix(**model.values), y, start=300, seed=1)
        >>> done.report("backtest.html").exists()
        True
        """
        return backtest_page(self, others).write(path)

    def save(self, folder: PathLike, *others: "Backtest") -> Path:
        """Write the report, its tables and figures, and each day's forecasts.

        `forecasts.csv` is this backtest's `table`. `all-forecasts.csv` has the same for every model
        and baseline, with their names in the column `forecast`.

        Parameters
        ----------
        folder
            Where to write. It is made if need be.
        *others
            Backtests of other models or methods, on the same days of the same series.

        Returns
        -------
        pathlib.Path
            That folder.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> y = model.simulate(400, seed=1)["y"]
        >>> done = hd.backtest(model.fix(**model.values), y, start=300, seed=1)
        >>> (done.save("results") / "forecasts.csv").exists()
        True
        """
        tables = {self.name: self.table} | self.rivals(others)
        dated = {name: _with_named_index(table) for name, table in tables.items()}
        files = {"forecasts.csv": to_csv(dated[self.name])}
        files["all-forecasts.csv"] = to_csv(pd.concat(dated, names=["forecast"]))
        return backtest_page(self, others).save(folder, files)


def _with_named_index(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename_axis("time") if table.index.names == [None] else table


def backtest(
    model: Model | PathLike,
    y: Any,
    method: str | Estimator = "exact",
    *,
    start: int | str | None = None,
    horizon: int = 1,
    window: int | None = None,
    refit_every: int = 20,
    risk_level: float = 0.99,
    demean: bool = False,
    times: Any = None,
    covariates: Any = None,
    seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Backtest:
    """Forecast each later day from the days before it, and score the forecasts.

    On an expanding window, "exact" and "sequential" use each day's own posterior. Otherwise the
    parameters stand between refits: a posterior's draws, or a point estimate. The state is filtered
    exactly, every day.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    y
        The observations, as for `fit`. Do not demean them: that uses the future.
    method
        As for `fit`: a method's name, or your own `Method`, which sees only each window's rows.
    start
        How many observations the first forecast knows, or the first date that it does not. By
        default, half of them.
    horizon
        How many rows ahead each forecast is. It is for that one row's observation.
    window
        How many of the latest observations a fit sees. By default, all.
    refit_every
        Days between refits.
    risk_level
        The level of the value at risk and the expected shortfall.
    demean
        Whether to subtract the mean of the days before each refit, or each rejuvenation of the
        posterior's points.
    times, covariates
        As for `fit`. A day's own are taken to be known in advance, but for lags of y.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.
    **options
        The method's own options.

    Returns
    -------
    Backtest
        Its `verdict` sums it up, and its `table` has a row for each day.

    Warns
    -----
    HiddendiffWarning
        For each fault in the data, and once for each kind of warning that the fits raised.

    Notes
    -----
    No start value, grid, or replacement of a zero return uses the forecast day or a later one. With
    `times`, the horizon and the window count rows. A rolling window begins from the state's
    stationary law, or flat if it has none: a given initial law holds for the first day alone.

    Each day's posterior is searched for new modes whenever the series has grown by a quarter. If
    one has risen, those days are done again.

    A dummy that is zero throughout a window has its prior, where each day has its own posterior.
    Otherwise its coefficient is held at zero until it has been seen, with a warning.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("sv").simulate(400, seed=1)["y"]
    >>> list(hd.backtest("sv", y, start=380, seed=1).table)
    ['y', 'log_score', 'pit', 'value_at_risk', 'expected_shortfall', 'breach']
    """
    model = model_for(model, covariates, y)
    find(method).options(options)
    checked_risk_level(risk_level)
    if demean and (model.observation.discrete or model.covariates.lags):
        raise OptionError("Counts cannot be demeaned, nor can a series whose lags are covariates.")
    series = observe(model, y, times, covariates)
    horizon = count("The horizon", horizon, 1)
    settings: dict[str, Any] = {
        "start": known_at_start(series, start, horizon),
        "horizon": horizon,
        "window": None if window is None else count("The window", window, FEWEST_OBSERVATIONS),
        "refit_every": count("refit_every", refit_every, 1),
        "risk_level": risk_level,
        "demean": demean,
        "seed": resolve_seed(seed),
    }
    plan = BacktestPlan(model, series, method, options, **settings)
    with progress.shown(progressbar):
        table, raised = _forecast_each_day(plan, workers.resolve_cores(cores))
    is_centred = abs(series.given.mean()) < _ZERO_MEAN * series.given.std()
    if is_centred and not model.observation.discrete:
        fault = "The series has been demeaned as a whole, so each day knows a little of later ones."
        raised.append(DataConflictWarning(f"{fault} Give the plain values, with demean=True."))
    warn_of(raised)
    keywords = keyword_text(settings | options, times=times, covariates=covariates)
    return Backtest(plan, table, raised, f"hd.backtest(model, y, {method!r}, {keywords})")


def _forecast_each_day(plan: BacktestPlan, cores: int) -> tuple[pd.DataFrame, list[Warning]]:
    """The table of forecasts; and the data's faults, with one warning of each kind from the fits."""
    rng = np.random.default_rng(plan.seed)
    problem = Problem(plan.model.without_values(), plan.series, rng, cores)
    parts = []
    bar = progress.task("backtest", len(plan.origins))
    with workers.one_blas_thread, bar as advance, progress.shown_by():
        faults = screen(problem.model, plan.series, plan.origins[0] + 1)
        for period in periods(plan, problem, faults):
            parts.append(scored(plan, problem, period))
            advance(len(parts[-1]))
    return _with_outcomes(plan, pd.concat(parts)), faults + _one_of_each_kind(problem.warnings)


def _one_of_each_kind(raised: list[Warning]) -> list[Warning]:
    by_kind: dict[type[Warning], list[Warning]] = {}
    for warning in raised:
        by_kind.setdefault(type(warning), []).append(warning)
    return [
        kind(f"{len(alike)} times; the first: {alike[0]}") if len(alike) > 1 else alike[0]
        for kind, alike in by_kind.items()
    ]


def _with_outcomes(plan: BacktestPlan, table: pd.DataFrame) -> pd.DataFrame:
    """A table of forecasts on the user's index, with each day's observation and any breach."""
    y = plan.series.source.y.iloc[plan.start + plan.horizon - 1 :]
    table = table.set_axis(y.index)
    table.insert(0, "y", y.to_numpy())
    if "value_at_risk" in table:
        table["breach"] = (table["y"] < -table["value_at_risk"]) & table["log_score"].notna()
    return table
