"""The hidden state over time, with the parameters' uncertainty carried into it."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from hiddendiff.analysis.fitted import Fitted, checked_level
from hiddendiff.errors import OptionError, unknown
from hiddendiff.filtering.chain_on_grid import ChainOnGrid
from hiddendiff.filtering.smoothing import Smoother
from hiddendiff.model.checks import count
from hiddendiff.model.formulas import Array
from hiddendiff.results.arviz_versions import Result
from hiddendiff.seeds import Seed

_KINDS = ("smoothed", "filtered")
_MOST_MARKS = 600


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

    state, signal = _Blend(), _Blend()
    for chain, masses in fitted.each(fitted.thinned(count("draws", draws, 1)), laws, "states"):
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
    points = fitted.thinned(count("draws", draws, 1))
    points = [points[i % len(points)] for i in range(draws)]
    paths = fitted.each(points, lambda chain: Smoother(chain).draw_path(fitted.rng), "paths")
    table = pd.DataFrame(np.array(list(paths)).T[fitted.series.rows], fitted.series.given.index)
    return table.rename_axis(columns="draw")


class _Blend:
    """An equal mixture of laws on different grids, kept as moments and a distribution function."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, x: Array, masses: Array) -> None:
        if not self.count:
            used = np.flatnonzero(masses.max(axis=0) > 1e-12)
            span = np.linspace(used[0], used[-1], min(4 * len(used), _MOST_MARKS))
            self.marks, self.origin = np.interp(span, np.arange(len(x)), x), masses @ x
            self.below, self.first, self.second = np.zeros((len(masses), len(span))), 0.0, 0.0
        mean = masses @ x
        self.count, self.first = self.count + 1, self.first + mean - self.origin
        self.second += ((x - self.origin[:, None]) ** 2 * masses).sum(axis=1)
        # Summed masses give the distribution function half-way between nodes, by the midpoint
        # rule; the difference term is that rule's first correction.
        between = np.cumsum(masses, axis=1)[:, :-1] + np.diff(masses, axis=1) / 24
        nodes = np.arange(len(x))
        places = np.clip(CubicSpline(x, nodes)(np.clip(self.marks, x[0], x[-1])), 0.5, len(x) - 1.5)
        self.below += between @ CubicSpline(nodes[:-1] + 0.5, np.eye(len(x) - 1))(places).T

    @property
    def mean(self) -> Array:
        return self.origin + self.first / self.count

    @property
    def sd(self) -> Array:
        return np.sqrt(self.second / self.count - (self.first / self.count) ** 2)

    def quantiles(self, levels: list[float]) -> Array:
        rising = np.maximum.accumulate(self.below / self.count, axis=1)
        return np.array([np.interp(levels, row, self.marks) for row in rising]).T
