"""Adds to a result what a PyMC trace would hold: the hidden path, and the log prior."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from hiddendiff.analysis.fitted import Fitted
from hiddendiff.errors import ApproximationWarning, GridError, OptionError, UnsupportedError
from hiddendiff.filtering import Smoother
from hiddendiff.model import Array, Generator, Values
from hiddendiff.model.checks import count
from hiddendiff.results import container
from hiddendiff.results.answer import KNOWN, SAMPLING
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.results.stored_index import to_coordinate
from hiddendiff.runtime import progress
from hiddendiff.runtime.seeds import Seed

_PATH_FORMAT = 3  # the first in which the posterior may hold more than the parameters
_MOST_REFINEMENT = 2.0  # in grid levels: two halve the spacing


def with_path(
    result: Result,
    *,
    draws: int | None = None,
    name: str = "x",
    seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Result:
    """Add the hidden path to the posterior: one path for each draw, given that draw and all the data.

    The paths come from the exact filter, whichever method drew the parameters. Their values are
    nodes of its grids. For the state's mean and band alone, `states` is quicker and smoother.

    Parameters
    ----------
    result
        A result of `fit`, by any method.
    draws
        About how many draws to keep, over all chains; by default, all. The time and the memory are
        proportional to it: a thousand paths of a thousand points take 8 MB.
    name
        The path's name among the posterior's variables.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        A copy whose `posterior` also holds the path, with the dimensions (chain, draw, time). It is
        NaN only before a state that starts flat has begun.

    Raises
    ------
    GridError
        If a draw of a posterior is too extreme to filter with.

    Warns
    -----
    ApproximationWarning
        If some draws of a frequentist fit can have no path, because the data rule them out or they
        only mark an interval's open end. They are left out of the copy.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.with_path(hd.fit("cir", y, seed=1, draws=200), draws=20, seed=1)
    >>> dict(result["posterior"]["x"].sizes)
    {'chain': 4, 'draw': 5, 'time': 300}
    """
    if name in (*container.model_of(result).parameters, "chain", "draw", "time"):
        raise OptionError(f'"{name}" names a parameter or a dimension. Give the path another name.')
    if draws is not None:
        result = container.thinned(result, container.spread(result, count("draws", draws, 1)))
    fitted = Fitted(result, seed, cores)
    chains, length = (result["posterior"].sizes[dim] for dim in ("chain", "draw"))
    points = _every_point(fitted, result)
    wanted = points
    is_frequentist = result.attrs["kind"] == SAMPLING
    if is_frequentist:
        with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
            plausible = {tuple(point.values()) for point in fitted.plausible(length)}
        wanted = [point for point in points if tuple(point.values()) in plausible]

    paths = np.full((len(points), len(fitted.series.source)), np.nan)
    with progress.shown(progressbar):
        for row, path in _paths(fitted, points, wanted):
            paths[row] = path
    has_path = np.isfinite(paths[:, -1])
    if not (has_path.any() if is_frequentist else has_path.all()):
        raise GridError(
            f"{(~has_path).sum()} of {len(points)} draws are too extreme to have a path. Fix or bound "
            "the parameters that the fit's warnings name, or use hd.state_paths, which skips such draws."
        )
    if not has_path.all():
        warnings.warn(
            f"{(~has_path).sum()} of this fit's {length} draws are too extreme to have a path, and are "
            "left out. For the estimate and its interval, read hd.summary and not the draws that "
            'remain. Method "exact" weighs the parameters properly.',
            ApproximationWarning,
            stacklevel=2,
        )
        result = container.thinned(result, np.flatnonzero(has_path))
        paths = paths[has_path]

    groups = unpack(result)
    newer = {"format_version": max(result.attrs["format_version"], _PATH_FORMAT)}
    variable = (("chain", "draw", "time"), paths.reshape(chains, -1, paths.shape[1]))
    posterior = groups["posterior"].assign({name: variable}).assign_attrs(newer)
    groups["posterior"] = posterior.assign_coords(time=to_coordinate(fitted.series.source.index)[0])
    return pack(groups, container.attributes(result) | newer)


def _every_point(fitted: Fitted, result: Result) -> list[Values]:
    """Every parameter's value at each draw, chain after chain."""
    draws = container.draws_of(result)
    rows = np.column_stack([each.ravel() for each in draws.values()]).tolist()
    return [fitted.model.fixed | dict(zip(draws, row, strict=True)) for row in rows]


def _paths(
    fitted: Fitted, points: list[Values], wanted: list[Values]
) -> Iterator[tuple[int, Array]]:
    """For each point that is wanted and has a grid, its place among the `points` and a path there.

    A point that repeats, as in a Metropolis chain, gets a new path each time.
    """
    places: dict[tuple[float, ...], list[int]] = {tuple(point.values()): [] for point in wanted}
    for place, point in enumerate(points):
        places.get(tuple(point.values()), []).append(place)
    generators = fitted.rng.spawn(len(points))  # one for each, so that the cores change nothing

    def at_point(smoother: Smoother) -> list[tuple[int, Array]]:
        own = places[tuple(smoother.values[name] for name in points[0])]
        return [(place, _path(smoother, generators[place])) for place in own]

    if distinct := [points[each[0]] for each in places.values()]:
        for outcome in fitted.each(distinct, at_point, "paths"):
            yield from outcome


def _path(smoother: Smoother, rng: Generator) -> Array:
    """One path, by the user's rows, on a grid that is finer by a random amount.

    The likelihood's own nodes may be most of an sd apart. If all paths shared them, their histogram at
    one time would be a comb, and its quantiles would be off by up to half that.
    """
    level: Any = smoother.accuracy.grid_level + rng.uniform(0, _MOST_REFINEMENT)
    finer = smoother.with_accuracy(smoother.accuracy._replace(grid_level=level))
    return smoother.series.by_row(finer.draw_path(rng))


def with_log_prior(result: Result) -> Result:
    """Add the group `log_prior`, as PyMC's `compute_log_prior` does, for ArviZ's power scaling.

    It holds each parameter's log prior density at each draw, in the parameter's own unit, with the
    prior truncated to its support and bounds. A hidden path has no entry: its law is part of the model.

    To scale the likelihood too, first call ``hd.check(result, conditioning="earlier")``. The default
    terms of `check` are for leave-one-out, and their sum is not the log-likelihood.

    Parameters
    ----------
    result
        A result of a Bayesian method.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        A copy with the new group.

    Raises
    ------
    UnsupportedError
        For a frequentist result, or one in which every parameter is fixed.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.with_log_prior(hd.fit("cir", y, seed=1, draws=200))
    >>> list(result["log_prior"])
    ['kappa', 'mu', 'sigma2']
    """
    attrs = container.attributes(result)
    if attrs["kind"] == KNOWN:
        raise UnsupportedError("Every parameter is fixed, so none has a prior.")
    if attrs["kind"] == SAMPLING:
        raise UnsupportedError(f'Method "{attrs["method"]}" uses no prior. Fit with "exact".')
    space = container.model_of(result).prior_space()
    groups = unpack(result)
    densities = {}
    for name, prior, interval in zip(space.names, space.priors, space.intervals, strict=True):
        draws = groups["posterior"][name]
        mass = np.ptp(prior.cdf(np.array(interval)))
        densities[name] = draws.copy(data=prior.log_density(draws.to_numpy()) - np.log(mass))
    return pack(groups | {"log_prior": xr.Dataset(densities)}, attrs)
