"""The table of a result's estimates."""

import numpy as np
import pandas as pd

from hiddendiff.results import arviz_versions
from hiddendiff.results.answer import CHAINS, PARTICLES, Answer, Array
from hiddendiff.results.arviz_versions import Result, unpack
from hiddendiff.results.container import SERIES, attributes, draws_of
from hiddendiff.results.panel import fitted_series, select_series


def summary(result: Result) -> pd.DataFrame:
    """Each parameter's estimate, with its sd and 95% interval.

    For a Bayesian method the estimate is the posterior mean. For a frequentist one `sd` is a
    standard error and the interval a confidence interval; ``attrs["kind"]`` says which it is.

    ArviZ knows only the draws. Of a frequentist result's, read the median and the central 95% range,
    which equal the estimate and its interval. Their mean and sd are no estimate and no standard error.
    With ArviZ 1, call ``az.summary(result, kind="stats_median", ci_prob=0.95)``; with 0.23,
    ``az.summary(result, kind="stats", stat_focus="median", hdi_prob=0.95)``.

    Parameters
    ----------
    result
        A result of `fit`, by any method.

    Returns
    -------
    pandas.DataFrame
        A row for each parameter: `estimate`, `sd`, `lower` and `upper`. Markov chains add the bulk
        and tail effective sample sizes `ess` and `ess_tail`, and `r_hat`. They and the particle
        methods add `mcse` and `mcse_sd`, the Monte Carlo errors of the estimate and of the sd.
        For a result of `fit_each`, the rows of every series.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> list(hd.summary(result))
    ['estimate', 'sd', 'lower', 'upper']
    """
    if SERIES in attributes(result, many=True):
        each = {name: summary(select_series(result, name)) for name in fitted_series(result)}
        return pd.concat(each, names=[SERIES])
    attrs = attributes(result)
    draws = draws_of(result)
    if (point := unpack(result).get("point_estimate")) is not None:
        columns = {key: point[key].to_numpy() for key in ("estimate", "sd", "lower", "upper")}
    else:
        columns = Answer(attrs["kind"], np.stack(list(draws.values()), axis=-1)).columns()
    table = pd.DataFrame(columns, index=pd.Index(draws, name="parameter"))
    if attrs["kind"] in CHAINS:
        table["ess"] = [arviz_versions.effective_size(each) for each in draws.values()]
        table["r_hat"] = [arviz_versions.r_hat(each) for each in draws.values()]
        table["ess_tail"] = [arviz_versions.tail_size(each) for each in draws.values()]
        table["mcse"] = [_error_of_mean(each) for each in draws.values()]
        # By the delta method, the sd's error is the variance's over twice the sd.
        squares = [(each - each.mean()) ** 2 for each in draws.values()]
        table["mcse_sd"] = [_error_of_mean(each) for each in squares] / (2 * table["sd"])
    elif attrs["kind"] == PARTICLES and (runs := len(next(iter(draws.values())))) > 1:
        table["mcse"] = [each.mean(axis=1).std(ddof=1) / np.sqrt(runs) for each in draws.values()]
        table["mcse_sd"] = [each.std(axis=1).std(ddof=1) / np.sqrt(runs) for each in draws.values()]
    table.attrs = {"method": attrs["method"], "kind": attrs["kind"]}
    return table


def _error_of_mean(draws: Array) -> float:
    """The Monte Carlo standard error of the mean of draws with axes (chain, draw)."""
    return float(draws.std(ddof=1) / np.sqrt(arviz_versions.effective_size(draws, "mean")))
