"""One replication of a study; and how well an estimator did over those of a cell.

The summaries take rows of `Study.estimates`. A key `x_se` is the Monte Carlo standard error of `x`.
"""

import json
import zlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.series import MEASURE
from hiddendiff.experiments.study.design import PRIOR, Design, with_noise
from hiddendiff.inference.fitting import checked_series, describe_failure, run_method
from hiddendiff.model import Generator, Model
from hiddendiff.results.answer import SAMPLING, Answer

BASELINES = ("prior mean", "prior draw")
RANKS = 100  # a true value's rank among 99 draws is one of these many
RANK_BINS = 10  # for the χ² test of those ranks, and for their histogram
Record = dict[str, Any]


def replicate(design: Design, job: tuple[int, int]) -> Record:
    """The record of a `job`, the numbers of a cell and a replication, as JSON data.

    It depends on the arguments and nothing else, so it is the same wherever it is run.
    """
    cell_number, number = job
    cell = design.cells[cell_number]
    model = with_noise(design.model, cell.noise)
    source = with_noise(design.source, cell.noise)

    def seed(purpose: str) -> int:
        # Keyed by what the cell is and not by its place, so a cell is the same in any study.
        key = zlib.crc32(json.dumps([vars(cell), purpose]).encode())
        return int(np.random.default_rng([design.seed, key, number]).integers(2**62))

    truth = cell.truth
    if truth == PRIOR:
        drawn = source.prior_space().draw(1, np.random.default_rng(seed("truth")))[0]
        truth = source.fixed | dict(zip(source.free, drawn.tolist(), strict=True))
    assert isinstance(truth, dict)
    true = [truth.get(name) for name in model.free]
    fits = _baselines(model, seed("baseline"))
    for name, method in design.methods.items():
        try:  # simulating is repeated for each method, so that its failure is recorded too
            table = source.simulate(cell.n, seed("series"), truth, design.covariates)
            series = _as_observed(design, model, table, np.random.default_rng(seed("flaws")))
            run = run_method(model, series, method, seed(name), 1, design.options[name])
        except Exception as error:
            fits[name] = {"error": describe_failure(error)}
            continue
        names = sorted({type(warning).__name__ for warning in run.warnings})
        fits[name] = {**_estimates(run.answer, true), "seconds": run.seconds, "warnings": names}
    return {"cell": cell_number, "replication": number, "true": true, "fits": fits}


def _as_observed(design: Design, model: Model, table: pd.DataFrame, rng: Generator) -> Dataset:
    """A simulated table with its flaws, as the fitted model takes it."""
    returns = design.source.observation.takes_returns
    table["y"] = design.flaws.applied(table["y"].to_numpy(), returns, rng)
    y = table[["y", MEASURE]] if model.observation.measure else table["y"]
    covariates = pd.DataFrame(design.covariates)[: len(y)] if model.inputs else None
    return checked_series(model, y, None, covariates)


def _estimates(answer: Answer, true: list[float | None]) -> Record:
    """Each parameter's estimate, sd and interval; and the true value's rank among posterior draws."""
    columns = {key: values.tolist() for key, values in answer.columns().items()}
    if answer.point is not None:
        columns["on_bound"] = answer.point.on_bound.tolist()
    draws = answer.draws.reshape(-1, len(true))
    if answer.kind != SAMPLING and len(draws) >= RANKS and None not in true:
        thinned = draws[np.linspace(0, len(draws) - 1, RANKS - 1).astype(int)]
        columns["rank"] = (thinned < true).sum(axis=0).tolist()
    return columns


def _baselines(model: Model, seed: int) -> dict[str, Record]:
    """Two estimators that see no data; a method that does no better has learnt nothing."""
    if any(model.parameters[name].prior is None for name in model.free):
        return {}
    space = model.prior_space()
    mean = space.spread_evenly().mean(axis=0)
    draw = space.draw(1, np.random.default_rng(seed))[0]
    pairs = zip(BASELINES, (mean, draw), strict=True)
    return {name: {"estimate": estimate.tolist(), "seconds": 0.0} for name, estimate in pairs}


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
