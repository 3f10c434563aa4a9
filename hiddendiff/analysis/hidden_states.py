"""The hidden state over time, with the parameters' uncertainty carried into it."""

import numpy as np
import pandas as pd

from hiddendiff.analysis.fitted import Fitted, checked_level
from hiddendiff.analysis.mixing import Mixture, central_first
from hiddendiff.errors import OptionError, unknown
from hiddendiff.filtering.chain_on_grid import ChainOnGrid
from hiddendiff.filtering.smoothing import Smoother
from hiddendiff.model.checks import count
from hiddendiff.model.formulas import Array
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

    def laws(chain: ChainOnGrid) -> tuple[ChainOnGrid, Array]:
        smoother = Smoother(chain)
        masses = smoother.smoothed() if kind == "smoothed" else np.exp(smoother.log_filtered)
        return chain, masses[rows]

    state, signal = Mixture(), Mixture()
    points = central_first(fitted.plausible(count("draws", draws, 1)))
    for chain, masses in fitted.each(points, laws, "states"):
        state.add(chain.x, masses)
        if observation.takes_returns:
            signal.add(observation.log_variance(chain.x, chain.noise), masses)
    lower, median, upper = state.quantiles([tails[0], 0.5, tails[1]])
    columns = {"mean": state.mean, "sd": state.sd, "median": median, "lower": lower, "upper": upper}
    if observation.takes_returns:
        names = ("volatility", "volatility_lower", "volatility_upper")
        columns |= dict(zip(names, np.exp(signal.quantiles([0.5, *tails]) / 2), strict=True))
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
    paths = fitted.each(points, lambda chain: Smoother(chain).draw_path(fitted.rng), "paths")
    table = pd.DataFrame(np.array(list(paths)).T[fitted.series.rows], fitted.series.given.index)
    return table.rename_axis(columns="draw")
