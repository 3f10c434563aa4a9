"""How well an estimator did over the replications of one cell.

Each function takes rows of `Study.estimates`. A key `x_se` is the Monte Carlo standard error of `x`.
"""

import numpy as np
import pandas as pd
from scipy import stats

from hiddendiff.experiments.study.design import PRIOR
from hiddendiff.experiments.study.replication import RANK_BINS, RANKS


def of_parameter(rows: pd.DataFrame) -> dict[str, float]:
    """Bias, RMSE, coverage and the rest, from the rows of one method and parameter."""
    error = rows.estimate - rows.true
    rmse = np.sqrt((error**2).mean())
    judged = rows.dropna(subset=["lower", "true"])
    covered = judged.true.between(judged.lower, judged.upper).astype(float)
    with np.errstate(invalid="ignore"):  # an open interval has an infinite width
        return {
            "mean": rows.estimate.mean(),
            **_mean("bias", error),
            "rmse": rmse,
            "rmse_se": (error**2).sem() / (2 * rmse) if rmse else 0.0,  # by the delta method
            **_mean("coverage", covered),
            **_mean("width", rows.upper - rows.lower),
            **_mean("on_bound", rows.on_bound),
            "failures": _count(rows.error),
            "replications": len(rows),
            **_mean("seconds", rows.seconds),
        }


def of_method(rows: pd.DataFrame) -> dict[str, float]:
    """The mean squared error, summed over the parameters, from the rows of one method."""
    squares = ((rows.estimate - rows.true) ** 2).groupby(rows.replication)
    fits = rows.drop_duplicates("replication")
    return {
        **_mean("mse", squares.sum(min_count=1)),
        "failures": _count(fits.error),
        "warned": _count(fits.warnings),
        "replications": len(fits),
        **_mean("seconds", fits.seconds),
    }


def rank_test(rows: pd.DataFrame, level: float) -> dict[str, float]:
    """The χ² test that one parameter's true values have uniform ranks; empty where they need not."""
    ranks = rows["rank"].dropna().astype(int)
    if rows.truth.iloc[0] != PRIOR or ranks.empty:
        return {}
    counts = np.bincount(ranks * RANK_BINS // RANKS, minlength=RANK_BINS)
    p_value = float(stats.chisquare(counts).pvalue)
    test = {"p_value": p_value, "passes": p_value > level}
    return test | {"ranks": len(ranks), "failures": _count(rows.error)}


def _mean(name: str, values: pd.Series) -> dict[str, float]:
    return {name: values.mean(), f"{name}_se": values.sem()}


def _count(messages: pd.Series) -> int:
    return int((messages != "").sum())
