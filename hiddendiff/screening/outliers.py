"""Finds single observations that the model cannot explain, such as splits and typing errors.

A fit bends towards such a point, and so hides it. Here suspects are picked by their size beside
their neighbours, and rough parameters are matched to the series without them. The exact filter
then says how likely each was, given the days before.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import HiddendiffError
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.filtering.quadrature.nodes import Accuracy
from hiddendiff.methods.common.starts import describe_signal, matching_values
from hiddendiff.model.formulas import Array, Values
from hiddendiff.model.spec import Model

_NEIGHBOURS = 20  # on each side
# A suspect's size over its neighbours' mean size, which is 0.8 sds; and the chance of one so
# extreme anywhere in the series, below which it is reported. Levels have the wider first sieve.
_RETURNS, _LEVELS = (10.0, 1e-3), (6.0, 1e-6)
_MOST_SUSPECTS = 12
_HISTORY = 60
_PLAIN = 1e-5  # a rough chance above this needs no filter to confirm it


def outliers(model: Model, series: Dataset) -> str | None:
    """The observations that are too extreme for the model, by date."""
    ratio, false_alarm = _RETURNS if model.observation.takes_returns else _LEVELS
    suspects = _suspects(series, model.observation.takes_returns, ratio)
    if not len(suspects):
        return None
    y = series.y.copy()
    y[suspects] = np.nan
    rest = replace(series, y=y.copy())
    if np.nanstd(y) > 0:
        values = matching_values(model, rest, describe_signal(model, rest))
        values |= model.observation.heavy_tails(rest.present) | model.fixed
        for position in suspects:  # those that pass are history for the later ones
            chance = _tail_probability(
                model, replace(rest, y=y), position, series.y[position], values
            )
            if chance * len(series.present) > false_alarm:
                y[position] = series.y[position]
    if not (found := [series.describe(position) for position in suspects if np.isnan(y[position])]):
        return None
    causes = (
        "an unadjusted split or a wrong price" if model.observation.takes_returns else "an error"
    )
    return (
        f'Model "{model.name}" cannot explain {", ".join(found[:5])}'
        f"{f' and {len(found) - 5} more' * (len(found) > 5)}: far beyond what the values before it "
        f"allow. One such point can bend every estimate. If it is {causes}, correct it or make it "
        "NaN; if it is real, the model needs heavier tails."
    )


def _suspects(series: Dataset, returns: bool, ratio: float) -> Array:
    """The positions, in order, of returns or changes that dwarf their neighbours'."""
    positions, values = np.flatnonzero(series.seen), series.present
    if returns:
        sizes = np.abs(values)
    else:  # the first value has nothing before it, and is set against the next two
        sizes = np.abs(np.r_[np.abs(values[1:3] - values[0]).min(), np.diff(values)])
    window = 2 * _NEIGHBOURS + 1
    counts = window * uniform_filter1d(np.ones(len(sizes)), window, mode="constant") - 1
    # Square roots keep a second outlier nearby from masking the first; E√|e| = 0.92 √E|e|.
    roots = window * uniform_filter1d(np.sqrt(sizes), window, mode="constant") - np.sqrt(sizes)
    usual = np.maximum((roots / counts / 0.92) ** 2, 0.2 * np.median(sizes[sizes > 0]))
    ratios = sizes / usual
    worst = np.flatnonzero(ratios > ratio)
    return np.sort(positions[worst[np.argsort(-ratios[worst])[:_MOST_SUSPECTS]]])


def _tail_probability(
    model: Model, series: Dataset, position: int, value: float, values: Values
) -> float:
    """The chance of a value at least this extreme here, given the recent past; 0 if none is found."""
    begin = max(position - _HISTORY, 0)
    # A later observation, where there is no earlier one, tells the grid where the data lie.
    stop = max(position, np.flatnonzero(series.seen)[0]) + 1
    gaps = None if series.gaps is None else series.gaps[begin : stop - 1]
    recent = replace(series, y=series.y[begin:stop], gaps=gaps)
    try:
        if (
            rough := _rough_probability(model, recent.y[: position - begin], value, values)
        ) > _PLAIN:
            return rough
        smoother = Quadrature(model, recent).smoother(values, Accuracy(extent=1))
        below = smoother.predictive_cdf(position - begin, np.array([value]))[0]
    except (HiddendiffError, ValueError):
        return 0.0
    return float(2 * min(below, 1 - below))


def _rough_probability(model: Model, past: Array, value: float, values: Values) -> float:
    """The same for a level, taking the last value for the state. It spares most suspects the filter."""
    if not model.observation.locates_state or np.isnan(past[-1:]).all():
        return 0.0
    (k, noise), rng = model.constants(values), np.random.default_rng(0)
    last = max(past[-1], 1e-3 * noise.noise_sd) if model.state.positive else past[-1]
    below = model.observation.cdf(
        value, model.state.draw_next(np.full(2000, last), k, rng), noise
    ).mean()
    return float(2 * min(below, 1 - below))
