"""Figures that check a model against its data."""

import numpy as np
import pandas as pd
from scipy import special, stats

from hiddendiff.plots import style
from hiddendiff.plots.style import Axes, Figure

_PIT_BINS = 20
_LAGS = 20  # about a month of trading days


def pit_histogram(axes: Axes, pit: pd.Series, title: str) -> None:
    """Probability integral transforms against the uniform density, which a right model gives."""
    axes.hist(pit.dropna(), _PIT_BINS, range=(0, 1), density=True, color="#BBBBBB")
    axes.axhline(1, color="black", linewidth=1)
    axes.set(title=title, xlabel="probability")


def plot_residuals(residuals: pd.DataFrame, *, width: float = style.WIDTH) -> Figure:
    """The residuals' histogram, tails and memory.

    A right model gives a flat histogram, points on the line, and bars within the band.

    Parameters
    ----------
    residuals
        The output of `residuals`.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        Three panels.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> figure = hd.plot_residuals(hd.residuals(result, draws=4))
    """
    figure, (shape, tails, memory) = style.panels(3, width)
    pit_histogram(shape, residuals["pit"], "one-step PIT")
    score = residuals["score"].dropna().reset_index(drop=True)
    normal = special.ndtri((np.arange(len(score)) + 0.5) / len(score))
    tails.plot(normal, np.sort(score), ".", color=style.GREY, markersize=3)
    tails.axline((0, 0), slope=1, color="black", linewidth=1)
    tails.set(title="normal scores", xlabel="normal quantile")
    lags = range(1, min(_LAGS + 1, len(score) // 2))
    noise = 2 / np.sqrt(len(score))  # two standard errors of an autocorrelation of white noise
    memory.axhspan(-noise, noise, color=style.PALE_GREY)
    memory.bar(lags, [(score**2).autocorr(lag) for lag in lags], color=style.GREY)
    memory.set(title="autocorrelation of squares", xlabel="lag")
    memory.locator_params(axis="x", integer=True)
    return figure


def plot_loo_pit(pit: pd.Series, *, width: float = style.WIDTH) -> Figure:
    """The LOO-PIT's histogram, and how far its distribution is from the uniform.

    The band is that for independent values, and neighbours are mildly dependent, so it is a guide.

    Parameters
    ----------
    pit
        The output of `loo_pit`.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "qml", seed=1)
    >>> figure = hd.plot_loo_pit(hd.loo_pit(result, paths=9, seed=1))
    """
    figure, (shape, gap) = style.panels(2, width)
    pit_histogram(shape, pit, "LOO-PIT")
    count = pit.count()
    critical = stats.kstwo.isf(0.05, count)
    label = "95% band of Kolmogorov and Smirnov"
    gap.axhspan(-critical, critical, color=style.PALE_GREY, label=label)
    corners = np.repeat(np.sort(pit.dropna()), 2)  # of the empirical cdf: below and at each value
    gap.plot(corners, np.repeat(np.arange(count + 1) / count, 2)[1:-1] - corners, color="black")
    gap.set(title="empirical cdf, less the uniform", xlabel="probability")
    return style.finish(figure)
