"""Adds new observations to a result."""

import json
from copy import deepcopy
from dataclasses import replace
from functools import partial
from os import PathLike as OsPath
from typing import Any

import numpy as np
from scipy.special import logsumexp

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import DataConflictWarning, warn_of
from hiddendiff.filtering.dataset import observe, with_new_rows
from hiddendiff.inference.fitting import Work, run_method
from hiddendiff.inference.screening import screen
from hiddendiff.methods.contract import Estimator, Problem
from hiddendiff.methods.grid.ibis import reweighted
from hiddendiff.methods.registry import BuiltIn
from hiddendiff.methods.stored_methods import method_of
from hiddendiff.numerics.weights import normalised, resampled
from hiddendiff.results import container
from hiddendiff.results.answer import POSTERIOR, Answer
from hiddendiff.results.arviz_versions import Groups, Result, unpack
from hiddendiff.results.storage import load, save
from hiddendiff.runtime import progress
from hiddendiff.runtime.files import PathLike
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import resolve_cores

_OF_THE_DATA = ("DataConflictWarning", "ZeroReturnsWarning")  # these are found afresh


def update(
    result: Result | PathLike,
    y: Any,
    *,
    times: Any = None,
    covariates: Any = None,
    seed: Seed = None,
    cores: int | None = None,
    out: PathLike | None = None,
    progressbar: bool = True,
) -> Result:
    """Add observations to a result, as if it had been fitted to the old ones and the new.

    A posterior's draws are reweighted by the exact likelihood of the new days. Once that has halved
    their effective number, or another mode has risen, the method is run afresh. Other methods are
    always run afresh, and so is your own `Method`, which must have been defined in this process. The
    attribute `updated` says which it was.

    Parameters
    ----------
    result
        A result of `fit` or `update`, or the path of a saved one.
    y
        The new observations. Without dates they follow the old. With dates they may overlap them,
        if they agree.
    times
        Those of the new observations, if the fit had times.
    covariates
        A table with the model's covariates for the new observations. Any of its rows for the old
        ones must agree with the result's, and so must their times.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    out
        A file for the new result, which may be the old one's. It is replaced whole or not at all.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        A new result.

    Raises
    ------
    DataError
        If the new data disagree with the old, leave a gap, or hold nothing new.

    Warns
    -----
    DataConflictWarning
        If they overlap the old, skip what may be a holiday, or seem to have another unit.
    HiddendiffWarning
        As for `fit`.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(301, seed=1)["y"]
    >>> result = hd.update(hd.fit("cir", y[:300], seed=1), y[300:], seed=1)
    >>> result.attrs["updated"], result["observed_data"].sizes["time"]
    ('reweighted', 301)
    """
    result = load(result) if isinstance(result, str | OsPath) else result
    attrs, model = container.attributes(result), container.model_of(result)
    method = method_of(attrs)
    old = observe(model, *container.inputs_of(result))
    series, remarks = with_new_rows(model, old, y, times, covariates)
    work = _continuation(method, result, old, series)
    options = json.loads(attrs["options"])
    first_new = series.rows[len(old.source) - series.first]
    faults = screen(model.without_values(), series, first_new)
    seed, cores = resolve_seed(seed), resolve_cores(cores)
    with progress.shown(progressbar):
        run = run_method(model, series, method, seed, cores, options, work, faults)
    run.answer.statistics.setdefault("updated", "refitted")
    warn_of((*map(DataConflictWarning, remarks), *run.warnings))
    if "reading" in attrs:  # how the shell read the file of the fit
        run.answer.statistics["reading"] = attrs["reading"]
    updated = container.build(run)
    if out is not None:
        save(updated, out)
    return updated


def _continuation(method: Estimator, result: Result, old: Dataset, series: Dataset) -> Work | None:
    """What takes the place of the method's own run, if the old fit can be carried on."""
    if not isinstance(method, BuiltIn):  # whose draws may only approximate the posterior
        return None
    attrs, groups = container.attributes(result), unpack(result)
    # More data can change how the old are read, as when zeros turn out to be filled in.
    read_alike = (old.gaps is None) == (series.gaps is None) and old.first == series.first
    if not (read_alike and np.array_equal(old.seen, series.seen[: len(old)])):
        return None
    if hasattr(method.load(), "resume"):
        return partial(_resumed, method, groups, len(old))
    thinned = "posterior_predictive" in groups or "thinned" in attrs  # by `check` or `with_path`
    if attrs["kind"] == POSTERIOR and not thinned:
        return partial(_reweighted, method, attrs, groups, len(old))
    return None


def _resumed(method: BuiltIn, groups: Groups, begin: int, problem: Problem, options: Any) -> Answer:
    module = method.load()
    answer = module.resume(problem, module.Options(**options), groups, begin)
    answer.statistics["updated"] = "continued"
    return answer


def _reweighted(
    method: BuiltIn,
    attrs: dict[str, Any],
    groups: Groups,
    begin: int,
    problem: Problem,
    options: Any,
) -> Answer:
    """The first fit's draws are kept with their weights, so that resampling never compounds."""
    if "cloud" in groups:
        points, before = (groups["cloud"][name].to_numpy() for name in ("points", "log_weight"))
    else:
        points = np.stack([groups["posterior"][name] for name in problem.model.free], axis=-1)
        before = np.zeros(points.shape[:2])
    # With its own copy of the generator, so that a refit is the one that `fit` would give.
    own = replace(problem, rng=deepcopy(problem.rng))
    after = reweighted(own, points.reshape(before.size, -1), before.ravel(), begin)
    if after is None:
        return method.answer(problem, options)
    log_weights = after.reshape(before.shape)
    kept = np.array([resampled(chain, len(chain), own.rng) for chain in log_weights])
    draws = np.take_along_axis(points, kept[..., None], axis=1)
    problem.warnings += container.stored_warnings(attrs, without=_OF_THE_DATA)
    statistics: dict[str, Any] = {"updated": "reweighted"}
    if "log_evidence" in attrs:
        statistics["log_evidence"] = attrs["log_evidence"] + logsumexp(after) - logsumexp(before)
        first = attrs.get("first_log_evidence_error", attrs["log_evidence_error"])
        spread = np.var(normalised(after) * before.size)
        statistics["first_log_evidence_error"] = first
        # The 2 allows for the correlation of a chain's draws.
        statistics["log_evidence_error"] = np.sqrt(first**2 + 2 * spread / before.size)
    cloud: Any = {
        "points": (("chain", "draw", "parameter"), points),
        "log_weight": (("chain", "draw"), log_weights),
    }
    return Answer(POSTERIOR, draws, statistics=statistics, groups={"cloud": cloud})
