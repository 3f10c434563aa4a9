"""Where each observation falls in the law that the other observations give it."""

import numpy as np
import pandas as pd

from hiddendiff.analysis.fitted import TOLERANCE, Fitted
from hiddendiff.filtering import filter_for
from hiddendiff.filtering.by_time import constants_by_time
from hiddendiff.model import Array, Constants, Model
from hiddendiff.model.checks import count
from hiddendiff.model.observations.coupling import cdf_given_path
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime.seeds import Seed

_FOLDS = 10


def loo_pit(result: Result, *, paths: int = 39, seed: Seed = None) -> pd.Series:
    """The LOO-PIT: each observation's rank in its law given other data, earlier and later.

    Every tenth observation is left out at once, and the state is smoothed without them, at one of
    the result's draws. Each is then ranked among replicas made from the smoothed paths. Under a
    right model the ranks are uniform. A U shape means that the model predicts too narrowly.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    paths
        Replicas of each observation. More give finer ranks, and take longer.
    seed
        An integer or a NumPy generator, to make the answer repeat.

    Returns
    -------
    pandas.Series
        Values between 0 and 1, on the index of the data; NaN where an observation is missing.

    Raises
    ------
    GridError
        If the result's draws are too extreme to filter with.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> pit = hd.loo_pit(hd.fit("cir", y, "qml", seed=1), seed=1)
    >>> print(round(pit.mean(), 1))
    0.5
    """
    fitted, paths = Fitted(result, seed), count("paths", paths, 1)
    series, points, rng = fitted.series, fitted.plausible(_FOLDS), fitted.rng
    pit, accuracy = np.full(len(series), np.nan), None
    given = int(fitted.model.state.flat)  # a flat start keeps its first observation
    candidates = np.flatnonzero(series.seen)[given:]
    ties = rng.uniform(size=len(series)) if fitted.model.observation.discrete else None
    for fold in range(_FOLDS):
        left_out, values = candidates[fold::_FOLDS], points[fold % len(points)]
        exact = filter_for(fitted.model, series.without(left_out))
        accuracy = exact.calibrate(values, TOLERANCE, accuracy)[0]
        smoother = exact.smoother(values, accuracy)
        constants = constants_by_time(fitted.model, series, values)
        drawn = (smoother.draw_path(rng) for _ in range(paths))
        chances = [_cdf(fitted.model, constants, series.y, x, ties)[left_out] for x in drawn]
        replicas_below = (rng.uniform(size=np.shape(chances)) < chances).sum(axis=0)
        pit[left_out] = (replicas_below + rng.uniform(size=len(left_out))) / (paths + 1)
    return series.table({"loo_pit": pit})["loo_pit"]


def _cdf(
    model: Model, constants: tuple[Constants, Constants], y: Array, x: Array, ties: Array | None
) -> Array:
    """P(Y_t ≤ y_t | the whole path x), with each count's tie broken by its uniform number."""
    below = cdf_given_path(model.state, model.observation, y, x, constants)
    if ties is None:
        return below
    strictly_below = cdf_given_path(model.state, model.observation, y - 1, x, constants)
    return below + ties * (strictly_below - below)
