"""Each day's probability of a jump."""

import numpy as np
import pandas as pd
from scipy.special import expit

from hiddendiff.analysis.fitted import Fitted
from hiddendiff.errors import UnsupportedError
from hiddendiff.filtering.by_time import constants_by_time
from hiddendiff.filtering.quadrature.smoothing import Smoother
from hiddendiff.model.checks import count
from hiddendiff.model.formulas import Array
from hiddendiff.model.step import StepInputs
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime.seeds import Seed

_PATHS = 8  # for each draw of the parameters


def jump_probabilities(result: Result, *, draws: int = 50, seed: Seed = None) -> pd.Series:
    """The probability that each return holds a jump, given all the data.

    It is exact given a path of the state, and is averaged over paths. At the default, its Monte
    Carlo error is at most 0.025.

    Parameters
    ----------
    result
        A result of `fit`, for a model with jumps.
    draws
        How many of the result's parameter values to mix. Each gives eight paths.
    seed
        An integer or a NumPy generator, to make the answer repeat.

    Returns
    -------
    pandas.Series
        On the index of the data; NaN where a return is missing.

    Raises
    ------
    UnsupportedError
        If the model has no jumps.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.load_model("sv-jumps")
    >>> y = model.simulate(200, seed=1)["y"]
    >>> y[100] = -0.1
    >>> result = hd.fit(model.fix(**model.values), y)
    >>> print(hd.jump_probabilities(result, seed=1).idxmax())
    100
    """
    fitted = Fitted(result, seed)
    if not fitted.model.step.jumps:
        raise UnsupportedError(f'Model "{fitted.model.name}" has no jumps. Try "sv-jumps".')
    points = fitted.plausible(count("draws", draws, 1))
    points = [points[i % len(points)] for i in range(draws)]

    def over_paths(smoother: Smoother) -> Array:
        return np.mean(
            [_given_path(smoother, smoother.draw_path(fitted.rng)) for _ in range(_PATHS)], axis=0
        )

    chances = np.mean(list(fitted.each(points, over_paths, "jumps")), axis=0)
    return fitted.series.table({"jump_probability": chances})["jump_probability"]


def _given_path(smoother: Smoother, x: Array) -> Array:
    """Each day's probability of a jump, given the path x."""
    at = StepInputs(
        smoother.series.y,
        np.nan,
        *constants_by_time(smoother.model, smoother.series, smoother.values),
    )
    return expit(smoother.model.step.log_odds_of_jump(x, at))
