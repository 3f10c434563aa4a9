"""The hidden state over time, with the parameters' uncertainty carried into it."""

import numpy as np
import pandas as pd

from hiddendiff.analysis.fitted import Fitted, checked_level
from hiddendiff.analysis.mixing import Mixture, central_first
from hiddendiff.errors import OptionError, unknown
from hiddendiff.filtering.quadrature.smoothing import Laws, Smoother
from hiddendiff.model.checks import count
from hiddendiff.results.arviz_versions import Result
from hiddendiff.seeds import Seed

_KINDS = ("smoothed", "filtered")


def states(
    result: Result,
    kind: str = "smoothed",
    *,
    level: float = 0.9,
    draws: int = 50,
    cores: int | None = None,
) -> pd.DataFrame:
    """The state's `mean`, `sd`, `median` and band `lower` to `upper`, by the user's dates.

    "smoothed" conditions on all the data, and "filtered" on the data up to each date. Either way
    the exact laws at `draws` of the result's parameter values are mixed, and those values have
    seen the whole series. For returns, `volatility`, `volatility_lower` and `volatility_upper` are
    the median and the band of one return's sd.
    """
    if kind not in _KINDS:
        raise OptionError(unknown("kind of state", kind, _KINDS))
    tails, fitted = checked_level(level), Fitted(result, 0, cores)
    rows, observation = fitted.series.rows, fitted.model.observation

    def laws(smoother: Smoother) -> tuple[Laws, float]:
        offset = observation.constants(smoother.values, fitted.model.state.dt).offset
        return smoother.smoothed() if kind == "smoothed" else smoother.filtered(), offset

    # The log variance of a return is an offset plus the state, or its log. Where the offset is a
    # parameter, the log variance needs a mixture of its own.
    points, levels = central_first(fitted.plausible(count("draws", draws, 1))), [0.5, *tails]
    noises = [observation.constants(point, fitted.model.state.dt) for point in points]
    state = Mixture()
    signal = Mixture(shifted=True) if len({noise.offset for noise in noises}) > 1 else None
    for law, offset in fitted.each(points, laws, "states"):
        state.add(law)
        if signal:
            signal.add(law, offset)
    quantiles, (mean, sd) = state.quantiles(levels)[:, rows], state.moments()[:, rows]
    columns = {"mean": mean, "sd": sd} | dict(
        zip(("median", "lower", "upper"), quantiles, strict=True)
    )
    if observation.takes_returns:
        logs = (
            signal.quantiles(levels)[:, rows]
            if signal
            else observation.log_variance(quantiles, noises[0])
        )
        names = ("volatility", "volatility_lower", "volatility_upper")
        columns |= dict(zip(names, np.exp(logs / 2), strict=True))
    table = pd.DataFrame(columns, index=fitted.series.given.index)
    table.attrs = {"kind": kind, "level": level}
    return table


def state_paths(result: Result, draws: int = 20, *, seed: Seed = None) -> pd.DataFrame:
    """Whole paths from the smoothing law, a column for each, each with parameters of its own.

    The values are nodes of the quadrature grid.
    """
    fitted = Fitted(result, seed)
    points = fitted.plausible(count("draws", draws, 1))
    points = [points[i % len(points)] for i in range(draws)]
    paths = fitted.each(points, lambda smoother: smoother.draw_path(fitted.rng), "paths")
    table = pd.DataFrame(np.array(list(paths)).T[fitted.series.rows], fitted.series.given.index)
    return table.rename_axis(columns="draw")
