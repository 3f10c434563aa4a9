"""Finds observations that the model cannot explain, such as splits, typing errors and a new unit.

A fit bends towards such points, and so hides them. Here suspects are picked by their size beside
their neighbours, and rough parameters are matched to the series without them. The predictive law
then says how likely each was, given the days before.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from hiddendiff.analysis.predictive import Prediction, PredictiveLaw, predict
from hiddendiff.data.covariates import lag_orders
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.rows import part_of
from hiddendiff.data.timeline import label
from hiddendiff.errors import HiddendiffError, ModelError
from hiddendiff.filtering import Accuracy, filter_for
from hiddendiff.filtering.constants import restarted, step_inputs_at
from hiddendiff.filtering.dataset import window
from hiddendiff.inference.screening.levels import FALSE_ALARM
from hiddendiff.methods.starts import candidates
from hiddendiff.methods.starts.candidates import Signal, matching_values
from hiddendiff.methods.starts.state_proxy import state_proxy
from hiddendiff.model import Array, Model, Values, located

_NEIGHBOURS = 20  # on each side
# A suspect's size over its neighbours' mean size, which is 0.8 sds. Levels have the wider sieve.
_RETURN_RATIO, _LEVEL_RATIO = 10.0, 6.0
# The chance of a return so extreme anywhere in the series, below which it is reported.
_RETURN_ALARM = 1e-3
_WILD = 50.0  # the same ratio for the plain changes of counts, or of a user's law
_MOST_SUSPECTS = 12
_PLAIN = 1e-5  # a rough chance above this needs no filter to confirm it
_SHORTEST_RUN, _RUN = 3, 10  # new days whose typical size is set against that of the days before
_RUN_ALARM = 1e-3  # the chance of a suspect run's typical day, below which it is reported
_NEW_UNIT = 30.0  # the factor between those sizes that is suspect; percent is 100
_HISTORY = 60  # positions that the filter sees before a suspect
_MOST_PERSISTENCE = 0.7  # for counts and users' laws, whose readings tell it only roughly
_DRAWS = 1000


def outliers(model: Model, series: Dataset, new_from: int | None) -> str | None:
    """The observations that are too extreme for the model, by date."""
    returns = model.observation.takes_returns
    causes = "an unadjusted split or a wrong price" if returns else "an error"
    if wild := _wild_given(series):  # as lags, they would put the blame on the next values
        return _message(model, [series.describe(position) for position in wild], causes)
    ratio = _RETURN_RATIO if returns else _LEVEL_RATIO
    suspects = _suspects(_sizes(model, series), ratio, new_from)
    if not (returns or model.observation.locates_state or model.covariates):
        # A reading is often a logarithm, on whose scale a wild value may not stand out.
        suspects = np.union1d(suspects, _suspects(_changes(series.y), _WILD, new_from))
    if not len(suspects):
        return None
    values = rough_values(model, _unsuspected(model, series, suspects))
    if values is None:
        return None
    least = (_RETURN_ALARM if returns else FALSE_ALARM) / len(series.present)
    found: list[int] = []
    for place, position in enumerate(suspects):  # those that pass are history for the later ones
        known = series.without([*found, *suspects[place:]], measure_too=False)
        if _rough_chance(model, known, position, series.y[position], values) > _PLAIN:
            continue
        if _chance(model, known, values, position, series.y, measured=False) <= least:
            found.append(position)
    return _message(model, [series.describe(position) for position in found], causes)


def measure_outliers(model: Model, series: Dataset, new_from: int | None) -> str | None:
    """The same for the logarithm of a realized measure."""
    if series.measure is None:
        return None
    measure = series.measure
    suspects = _suspects(_changes(measure), _LEVEL_RATIO, new_from)
    if not len(suspects):
        return None
    rest = series.without(suspects)
    values = rough_values(model, rest)
    if values is None:
        return None
    found = []
    for position in suspects:
        chance = _chance(model, rest, values, position, measure, measured=True)
        if chance <= FALSE_ALARM / len(measure):
            date = label(series.given.index[series.rows_before(position)])
            found.append(f"the log measure {measure[position]:g} at {date}")
    return _message(model, found, "an error, or a variance whose logarithm was not taken")


def changed_scale(model: Model, series: Dataset, new_from: int | None) -> str | None:
    """A run of new days that are all far larger or smaller than the model leads one to expect."""
    if new_from is None:
        return None
    sizes = _sizes(model, series)
    if not model.observation.takes_returns:
        sizes = np.abs(series.y) + 0.5 * model.observation.discrete
    run, factor = _sharpest_break(sizes, new_from)
    if not len(run):
        return None
    model = model.fix(**state_proxy(model, series).coefficients)  # a dummy may begin with the run
    values = rough_values(model, series.part(0, run[0]))
    if values is None:
        return None
    try:
        prediction = recent_prediction(model, series.without(slice(run[0], None)), values, run)
    except HiddendiffError:
        return None  # `outliers` reports what no grid can reach
    y = series.y[run]
    chance = np.median(PredictiveLaw.even([prediction]).tail_probability(y))
    least = _RUN_ALARM
    if factor < 1 and model.observation.takes_returns:
        # The chance that so many returns in a row, at one early state, stay as near their mean.
        # A change of unit is abrupt, and a state that drifts down to such a level is not.
        centre = prediction.mean()
        reach = np.abs(y - centre).max()
        inside = prediction.cdf_by_state(centre + reach) - prediction.cdf_by_state(centre - reach)
        chance = prediction.average(inside ** len(run))[_SHORTEST_RUN - 1]
        least = FALSE_ALARM  # this chance is of the whole run, and not of its typical day
    if chance > least:
        return None
    return (
        f"From {series.describe(run[0])} on, the values are {max(factor, 1 / factor):.0f} times "
        f'{"larger" if factor > 1 else "smaller"} than before, which model "{model.name}" cannot explain. '
        "Check that the new days have the unit of the old: decimal or percent, returns or prices."
    )


def _wild_given(series: Dataset) -> list[int]:
    """The values that serve only as lags, and lie ten times as far out as any of the next ones.

    Nothing predicts them, so their size alone must tell.
    """
    given = np.flatnonzero(~np.isnan(series.lag_values) & ~series.seen)
    following = series.present[: 2 * _NEIGHBOURS]
    if len(following) < _NEIGHBOURS or not lag_orders(series.covariates):
        return []
    centre = np.median(following)
    reach = np.abs(following - centre).max()
    return given[np.abs(series.lag_values[given] - centre) > 10 * max(reach, 1e-300)].tolist()


def _message(model: Model, found: list[str], causes: str) -> str | None:
    if not found:
        return None
    more = f" and {len(found) - 5} more" if len(found) > 5 else ""
    return (
        f'Model "{model.name}" cannot explain {", ".join(found[:5])}{more}: far beyond what the '
        f"values before it allow. One such point can bend every estimate. If it is {causes}, correct "
        "it or make it NaN; if it is real, the model needs heavier tails."
    )


def _sizes(model: Model, series: Dataset) -> Array:
    """By position, each return's size or each reading's change, without the covariates' effects."""
    if len(series.present) < 3:
        return np.full(len(series), np.nan)
    proxy = state_proxy(model, series)
    if not model.observation.takes_returns:
        return _changes(series.y if proxy.z is None else proxy.z)
    assert proxy.z is not None
    return np.exp(proxy.z / 2)


def _changes(values: Array) -> Array:
    """Each value's distance from the last. The first has none, and is set against the next two."""
    changes, seen = np.full(len(values), np.nan), ~np.isnan(values)
    present = values[seen]
    if len(present) >= 3:
        changes[seen] = np.abs(np.r_[np.abs(present[1:3] - present[0]).min(), np.diff(present)])
    return changes


def _suspects(sizes: Array, ratio: float, new_from: int | None) -> Array:
    """The positions, in order, of sizes that dwarf their neighbours'."""
    positions = np.flatnonzero(~np.isnan(sizes))
    sizes = sizes[positions]
    if not sizes.any():
        return positions[:0]
    window = 2 * _NEIGHBOURS + 1
    counts = window * uniform_filter1d(np.ones(len(sizes)), window, mode="constant") - 1
    # Square roots keep a second outlier nearby from masking the first; E√|e| = 0.92 √E|e|.
    roots = window * uniform_filter1d(np.sqrt(sizes), window, mode="constant") - np.sqrt(sizes)
    usual = np.maximum((roots / counts / 0.92) ** 2, 0.2 * np.median(sizes[sizes > 0]))
    ratios = sizes / usual
    order = np.argsort(-ratios)
    worst = positions[order[ratios[order] > ratio]]
    new = worst[:0] if new_from is None else worst[worst >= new_from]  # never crowded out
    return np.union1d(worst[:_MOST_SUSPECTS], new[:_MOST_SUSPECTS])


def _unsuspected(model: Model, series: Dataset, suspects: Array) -> Dataset:
    """The series without the suspects, and without the observations that have one for a lag."""
    seen = np.flatnonzero(series.seen)
    offsets = [0, *model.covariates.lags.values()]
    ranks: Array = np.add.outer(np.searchsorted(seen, suspects), offsets)
    return series.without(seen[ranks[ranks < len(seen)]], measure_too=False)


def _sharpest_break(sizes: Array, new_from: int) -> tuple[Array, float]:
    """The suspect run of new positions whose sizes differ most from the last, and by what factor."""
    positions = np.flatnonzero(sizes > 0)
    sums = np.r_[0.0, np.cumsum(np.log(sizes[positions]))]
    first = max(int(np.searchsorted(positions, new_from)), _RUN)
    starts = np.arange(first, len(positions) - _SHORTEST_RUN + 1)
    if not len(starts):
        return positions[:0], 1.0
    earliest, ends = np.maximum(starts - 2 * _RUN, 0), np.minimum(starts + _RUN, len(positions))
    before = (sums[starts] - sums[earliest]) / (starts - earliest)
    shifts = (sums[ends] - sums[starts]) / (ends - starts) - before
    best = np.abs(shifts).argmax()
    if abs(shifts[best]) < np.log(_NEW_UNIT):
        return positions[:0], 1.0
    return positions[starts[best] : ends[best]], float(np.exp(shifts[best]))


def _chance(model: Model, past: Dataset, values: Values, t: int, y: Array, measured: bool) -> float:
    """The chance of a value as extreme as `y[t]`, given the recent past; 0 if no grid gives it."""
    try:
        prediction = recent_prediction(model, past, values, np.array([t]))
    except (HiddendiffError, ValueError):
        return 0.0
    law = PredictiveLaw.even([prediction.of_measure() if measured else prediction])
    return float(law.tail_probability(y[[t]])[0])


def _rough_chance(model: Model, series: Dataset, t: int, value: float, values: Values) -> float:
    """The same for a level, taking the last value for the state. It spares most suspects the filter."""
    if not model.observation.locates_state or t == 0 or not series.seen[t - 1]:
        return 0.0
    before = step_inputs_at(model, series, values, t - 1)
    last = located(before.y, before.obs_params)
    if model.state.positive:
        last = max(last, 1e-3 * before.obs_params.noise_sd)
    x = model.step.propose(np.full(2000, last), before, np.random.default_rng(0))
    below = model.observation.cdf(value, x, model.obs_params(values, series.at(t))).mean()
    return float(2 * min(below, 1 - below))


def rough_values(model: Model, rest: Dataset) -> Values | None:
    """Parameters that match the moments of unsuspected data, with tails as heavy as is plausible.

    None if those data are constant.
    """
    if len(rest.present) < 3 or not np.ptp(rest.present):
        return None
    signal = candidates.describe_signal(model, rest)
    if not (model.observation.takes_returns or model.observation.locates_state):
        # The state gets twice what the law's own noise leaves of the readings' variance.
        total = signal.variance + signal.noise_sd**2
        variance = 2 * max(signal.variance, total - _reading_variance(model, rest, signal))
        persistence = min(signal.persistence, _MOST_PERSISTENCE)
        signal = signal._replace(variance=variance, persistence=persistence)
    elif candidates.known_noise_sd(model) is None:  # the noise may be all of the daily change
        changes = np.diff(state_proxy(model, rest).z[rest.seen])  # type: ignore[index]
        signal = signal._replace(noise_sd=max(signal.noise_sd, changes.std() / np.sqrt(2)))
    heavy = model.observation.heavy_tails(state_proxy(model, rest).y[rest.seen])
    values = matching_values(model, rest, signal) | heavy | model.fixed
    return {name: values[name] for name in model.supports}


def _reading_variance(model: Model, series: Dataset, signal: Signal) -> float:
    """The variance of an observation's reading when the state is at its mean, by simulation."""
    covariates = series.at(np.resize(np.flatnonzero(series.seen), _DRAWS))
    values = matching_values(model, series, signal) | model.fixed
    obs_params = model.obs_params(values, covariates)
    try:
        at_mean = np.full(_DRAWS, signal.mean)
        y = model.observation.draw(at_mean, obs_params, np.random.default_rng(0))
    except ModelError:  # counts too large to draw have no noise to speak of
        return 0.0
    proxy = model.observation.state_proxy(y, model.state.positive, covariates)
    return 0.0 if proxy is None else float(np.var(proxy - obs_params.offset))


def recent_prediction(model: Model, series: Dataset, values: Values, targets: Array) -> Prediction:
    """The laws at these positions, given the recent data before the first of them.

    Before any observation, a state that starts flat has no law. Time then runs backwards.
    """
    first, last = int(targets[0]), int(targets[-1])
    earlier = np.flatnonzero(series.seen[:first])
    if model.state.flat and not len(earlier):
        backwards = _reversed(series.part(first, min(last + _HISTORY, len(series))))
        return recent_prediction(model, backwards, values, len(backwards) - 1 - targets + first)
    begin = max(min([first, *earlier[-1:]]) - _HISTORY, 0)
    # A later observation, where there is no earlier one, tells the grid where the data lie.
    stop = max(last, np.flatnonzero(series.seen)[0]) + 1
    model = restarted(model) if begin else model
    if model.state.flat:
        begin = max(begin, earlier[0])
    recent = window(model, series.part(0, stop), begin, first)
    own = targets - (stop - len(recent))
    smoother = filter_for(model, recent).smoother(values, Accuracy(tail_level=1))
    return predict(smoother, np.full(len(own), own[0] - 1), own)[0]


def _reversed(series: Dataset) -> Dataset:
    gaps, measure = part_of(series.gaps, np.s_[::-1]), part_of(series.measure, np.s_[::-1])
    columns = {name: column[::-1] for name, column in series.covariates.items()}
    return replace(series, y=series.y[::-1].copy(), gaps=gaps, measure=measure, covariates=columns)
