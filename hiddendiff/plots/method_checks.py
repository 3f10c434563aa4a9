"""Figures that look inside a method."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.data.timeline import for_plotting
from hiddendiff.errors import UnsupportedError
from hiddendiff.model import Constants, normal_log_density
from hiddendiff.model.observations.mixtures import MIXTURES
from hiddendiff.model.observations.noise import LOG_CHI2, LOG_CHI2_MEAN, LOG_CHI2_SD
from hiddendiff.plots import style
from hiddendiff.plots.style import Figure
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, arviz, pack, unpack, uses_trees
from hiddendiff.results.summaries import summary

_GROUPS = ("posterior", "sample_stats")
_LOOK: Any = {"font.size": 9, "lines.markersize": 2, "lines.linewidth": 0.8}


def plot_contrast_profile(profile: pd.DataFrame, *, width: float = style.WIDTH) -> Figure:
    """The contrast along each parameter. A flat curve is a parameter that the data leave open.

    Parameters
    ----------
    profile
        The output of `contrast_profile`.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "contrast", seed=1)
    >>> figure = hd.plot_contrast_profile(hd.contrast_profile(result, count=2))
    """
    figure, grid = style.panels(profile["parameter"].nunique(), width, sharey=True)
    for axes, (name, rows) in zip(grid, profile.groupby("parameter", sort=False), strict=True):
        axes.plot(rows["value"], rows["contrast"], markersize=3, **style.look("contrast"))
        axes.set_xlabel(name)
    grid[0].set_ylabel("contrast, profiled")
    return figure


def plot_cutoff_sensitivity(sensitivity: pd.DataFrame, *, width: float = style.WIDTH) -> Figure:
    """The contrast's estimates against its cut-off. A sound estimate holds still.

    Parameters
    ----------
    sensitivity
        The output of `cutoff_sensitivity`.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "contrast", seed=1)
    >>> figure = hd.plot_cutoff_sensitivity(hd.cutoff_sensitivity(result, count=3))
    """
    figure, grid = style.panels(sensitivity["parameter"].nunique(), width)
    look = style.look("contrast")
    for axes, (name, rows) in zip(grid, sensitivity.groupby("parameter", sort=False), strict=True):
        style.band(axes, rows.cutoff, rows.lower, rows.upper, look["color"], "95% interval")
        axes.plot(rows.cutoff, rows.estimate, markersize=3, label="estimate", **look)
        axes.set(title=name, xlabel="cut-off")
        # The view is three typical intervals high, whatever the worst cut-offs give.
        margin = 1.5 * (rows.upper - rows.lower).median()
        if 0 < margin < np.inf:
            axes.set_ylim(rows.estimate.median() - margin, rows.estimate.median() + margin)
    return style.finish(figure)


def plot_parameter_paths(
    result: Result, reference: Result | None = None, *, width: float = style.WIDTH
) -> Figure:
    """An online filter's estimate after each observation, with a line for each run.

    The view leaves out the swings of the first tenth of the series.

    Parameters
    ----------
    result
        A result of "apf", "apfs", "ksapf", "ekf" or "sequential".
    reference
        Another result, whose 95% intervals are shaded: those of each day for "sequential", which is
        what the filters approximate, and otherwise those from all the data.
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.

    Raises
    ------
    UnsupportedError
        For a method that sees all the data at once.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> figure = hd.plot_parameter_paths(hd.fit("cir", y, "ekf", seed=1))
    """
    method = container.attributes(result)["method"]
    filtering = unpack(result).get("filtering")
    if filtering is None:
        raise UnsupportedError(
            f'Method "{method}" sees all the data at once. This takes apf, apfs, ksapf, ekf or sequential.'
        )
    paths = filtering["parameter_mean" if "parameter_mean" in filtering else "parameter_median"]
    dates = for_plotting(container.data_of(result)[0].index)
    names = list(container.draws_of(result))
    daily = filtering  # each day's exact intervals are the result's own, or else the reference's
    if reference is not None and "parameter_lower" not in filtering:
        daily = unpack(reference).get("filtering", filtering)
    exact = None if reference is None or "parameter_lower" in daily else summary(reference)
    figure, grid = style.panels(len(names), width, 1.5, stacked=True, sharex=True)
    for axes, name in zip(grid, names, strict=True):
        runs = np.atleast_2d(paths.sel(parameter=name))
        label = f"{method}, {len(runs)} runs" if len(runs) > 1 else method
        axes.plot(dates, runs.T, color=style.colour(method), linewidth=0.9, label=label)
        shown = runs[:, runs.shape[1] // 10 :].ravel()  # the start is as wide as the prior
        if "parameter_lower" in daily:
            own = daily.sel(parameter=name)
            ends = np.array([own["parameter_lower"], own["parameter_upper"]])
            label = "exact 95% interval on each day"
            axes.fill_between(dates, *ends, color=style.PALE_GREY, label=label)
            if daily is not filtering:
                mean = own["parameter_mean"]
                axes.plot(dates, mean, "--", color="black", linewidth=0.9, label="exact mean")
            shown = np.append(shown, ends[:, len(dates) // 4 :])  # a band narrows more slowly
        elif exact is not None:
            ends = exact.loc[name, ["lower", "upper"]].to_numpy(float)
            band = f"{exact.attrs['method']}, 95% interval from all the data"
            axes.axhspan(*ends, color=style.PALE_GREY, label=band)
            shown = np.r_[shown, ends]
        margin = 0.15 * np.ptp(shown) or 1.0
        axes.set(ylabel=name, ylim=(shown.min() - margin, shown.max() + margin))
    return style.finish(figure)


def plot_mixture(*, width: float = style.WIDTH) -> Figure:
    """The normal mixtures that PyMC can use, against the true density of log χ²₁.

    Parameters
    ----------
    width
        The figure's width in inches. Below about 5, the panels stack.

    Returns
    -------
    matplotlib.figure.Figure
        The densities, and the errors in their logarithms.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> figure = hd.plot_mixture()
    """
    figure, (density, error) = style.panels(2, width)
    z = np.linspace(-16, 4, 600)
    true = LOG_CHI2.log_density(z - LOG_CHI2_MEAN, 0.0, Constants(noise_sd=LOG_CHI2_SD))
    density.plot(z, np.exp(true), color="black", linewidth=2.5, label="log χ²₁")
    looks = ({"color": "#56B4E9", "linestyle": "--"}, {"color": "#E69F00", "linestyle": ":"})
    for (name, (weights, means, variances)), look in zip(MIXTURES.items(), looks, strict=True):
        mixed = np.exp(normal_log_density(z[:, None], means, np.sqrt(variances))) @ weights
        density.plot(z, mixed, label=f"{name}, {len(weights)} parts", **look)
        error.plot(z, np.log(mixed) - true, **look)
    x_axis = {"xlabel": "z", "xticks": range(-15, 5, 5)}
    density.set(title="density", **x_axis)
    error.set(title="error in the log density", ylim=(-0.5, 0.5), **x_axis)
    return style.finish(figure)


def kinds_for(result: Result) -> list[str]:
    """The plots that make sense: ranks need two chains, and pairs two parameters."""
    draws = list(container.draws_of(result).values())
    possible = {"trace": True, "rank": len(draws[0]) > 1, "pair": len(draws) > 1}
    return [kind for kind in possible if possible[kind]]


def plot_chains(result: Result, kind: str, *, width: float = style.WIDTH) -> Figure:
    """ArviZ's `plot_trace`, `plot_rank` or `plot_pair`, laid out for this width."""
    from matplotlib import pyplot

    groups = unpack(result)
    groups["posterior"] = groups["posterior"][list(container.draws_of(result))]  # not the path
    data = pack({name: groups[name] for name in _GROUPS if name in groups}, {})
    count = len(groups["posterior"])
    diverged = "diverging" in groups.get("sample_stats", ())
    rows, columns = style.grid_shape(count, width)
    size = (width, 0.55 * width + 1.5 if kind == "pair" else 2.2 * rows)  # in inches
    # ArviZ would warn of short or stuck chains, which the report has named.
    with warnings.catch_warnings(action="ignore"), pyplot.rc_context(_LOOK):
        plot = getattr(arviz(), f"plot_{kind}")
        layout: Any
        if uses_trees():
            # Unthinned, the rank plot's test rejects most sound chains that often stay in place.
            layout = {"thin": True} if kind == "rank" else {"visuals": {"divergence": diverged}}
            layout |= {} if kind == "pair" else {"col_wrap": columns}
            drawn = plot(data, backend="matplotlib", figure_kwargs={"figsize": size}, **layout)
            figure = drawn.viz["figure"].item()
        else:
            layout = {
                "trace": {"figsize": (width, 1.6 * count), "compact": False},
                "rank": {"figsize": size, "grid": (rows, columns)},
                "pair": {"figsize": size, "divergences": diverged, "textsize": 9},
            }[kind]
            figure = np.ravel(plot(data, backend="matplotlib", **layout))[0].figure
    figure.set_layout_engine("constrained")
    return figure
