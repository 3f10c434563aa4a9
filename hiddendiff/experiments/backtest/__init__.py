"""`hd.backtest`."""

import warnings
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.analysis.fitted import checked_risk_level
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.series import FEWEST_OBSERVATIONS
from hiddendiff.data.timeline import calendar
from hiddendiff.errors import DataConflictWarning, OptionError
from hiddendiff.experiments.backtest.outcome import Forecasts, run_plan
from hiddendiff.experiments.backtest.page import KEY, backtest_page, describe
from hiddendiff.experiments.backtest.plan import Plan
from hiddendiff.filtering.dataset import observe, with_categories
from hiddendiff.methods.registry import find
from hiddendiff.model.checks import count
from hiddendiff.model.loading import load_model
from hiddendiff.model.spec import Model
from hiddendiff.plots.page import whole_folder
from hiddendiff.plots.tables import export_table, to_text, wrapped
from hiddendiff.runtime.files import PathLike, expanded
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores


@dataclass(eq=False, repr=False)
class Backtest(Forecasts):
    """The outcome of `backtest`. Print it for the scores beside the baselines'.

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

    command: str = ""

    def __repr__(self) -> str:
        return "\n".join([describe(self), to_text(self.compare()), wrapped(KEY)])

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
            Mariano's test of that, and for returns its `breaches` with their tests.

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
        return backtest_page(self, others, self.command).write(path)

    def save(self, folder: PathLike, *others: "Backtest") -> Path:
        """Write the report, its tables and figures, and each day's forecast.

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
        with whole_folder(folder) as scratch:
            backtest_page(self, others, self.command).write(
                scratch / "report.html", files_in=scratch
            )
            export_table(
                self.table.rename_axis(self.table.index.name or "time"), scratch / "forecasts.csv"
            )
        return expanded(folder)


def backtest(
    model: Model | PathLike,
    y: Any,
    method: str = "exact",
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
        As for `fit`.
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
        Whether to subtract the mean of the days before each refit or renewal.
    times, covariates
        As for `fit`. A day's own are taken to be known in advance, but for lags of y.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    **options
        The method's own options.

    Returns
    -------
    Backtest
        Its `table` has a row for each day.

    Warns
    -----
    HiddendiffWarning
        For each fault in the data, and once for each kind of warning that the fits raised.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("sv").simulate(400, seed=1)["y"]
    >>> list(hd.backtest("sv", y, start=380, seed=1).table)
    ['y', 'log_score', 'pit', 'value_at_risk', 'expected_shortfall', 'breach']
    """
    model = with_categories(load_model(model), covariates, y)
    find(method).options(options)
    checked_risk_level(risk_level)
    if demean and (model.observation.discrete or model.covariates.lags):
        raise OptionError(
            "Counts cannot be demeaned, and nor can a series whose lags are covariates."
        )
    series, horizon = observe(model, y, times, covariates), count("The horizon", horizon, 1)
    window = None if window is None else count("The window", window, FEWEST_OBSERVATIONS)
    known, every = _known_at_start(series, start, horizon), count("refit_every", refit_every, 1)
    plan = Plan(
        model,
        series,
        method,
        options,
        known,
        horizon,
        window,
        every,
        risk_level,
        demean,
        resolve_seed(seed),
    )
    table, raised = run_plan(plan, resolve_cores(cores))
    if not model.observation.discrete and abs(series.given.mean()) < 1e-9 * series.given.std():
        message = (
            "The series has been demeaned as a whole, so each day holds a little of the later ones."
        )
        raised.append(DataConflictWarning(f"{message} Give the plain values, with demean=True."))
    for warning in raised:
        warnings.warn(warning, stacklevel=2)
    settings: dict[str, Any] = {
        "start": known,
        "horizon": horizon,
        "window": window,
        "refit_every": every,
    }
    settings |= {"risk_level": risk_level, "demean": demean, "seed": plan.seed, **options}
    arguments = "".join(f", {key}={value!r}" for key, value in settings.items())
    arguments += ", times=times" * (times is not None)
    arguments += ", covariates=covariates" * (covariates is not None)
    return Backtest(plan, table, raised, f"hd.backtest(model, y, {method!r}{arguments})")


def _known_at_start(series: Dataset, start: Any, horizon: int) -> int:
    """How many of the user's rows the first forecast knows."""
    total, least = len(series.source), series.first + FEWEST_OBSERVATIONS
    known = start
    if start is None:
        known = total // 2 if total // 2 >= least else (total + series.first) // 2
    elif not isinstance(start, Integral):
        known = _rows_before(series.source.index, start)
    if not least <= known <= total - horizon:
        raise OptionError(
            f"The first forecast must know from {least} to {total - horizon} of the "
            f"{total} observations, and start={start!r} gives it {known}."
        )
    return int(known)


def _rows_before(index: pd.Index, start: Any) -> int:
    try:
        first = pd.DatetimeIndex([start.to_timestamp() if isinstance(start, pd.Period) else start])
    except (ValueError, TypeError):
        first = None
    dates = calendar(index)
    if dates is None or first is None or isinstance(start, float):
        raise OptionError(
            f"start is a number of observations, or a date of a dated series, not {start!r}."
        )
    # A date without a zone, or beside dates that have none, is read on their own clock.
    if dates.tz is None or first.tz is None:
        dates, first = dates.tz_localize(None), first.tz_localize(None)
    return int((dates < first[0]).sum())
