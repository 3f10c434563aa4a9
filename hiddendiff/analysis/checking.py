"""Does the model fit? Predictive draws and pointwise log-likelihoods, as ArviZ takes them."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from hiddendiff.analysis.evidence import scored_rows
from hiddendiff.analysis.fitted import Fitted
from hiddendiff.errors import ComparabilityWarning, GridError, ModelError, OptionError, unknown
from hiddendiff.filtering import Smoother, filter_for
from hiddendiff.filtering.constants import draw_given_first
from hiddendiff.model import Array, Values
from hiddendiff.model.checks import count
from hiddendiff.model.simulation import Given, simulate
from hiddendiff.results import container
from hiddendiff.results.answer import KNOWN, SAMPLING
from hiddendiff.results.arviz_versions import Groups, Result, pack, unpack
from hiddendiff.runtime import progress
from hiddendiff.runtime.seeds import Seed

LAGS_STAY = (
    "A left-out observation still serves as a lag for the later ones. So leave-one-out scores this "
    "model's innovations, and not y given all other y. That is fair between models with the same "
    "lags. To choose the lags, use hd.log_bayes_factor or hd.backtest."
)


def check(
    result: Result,
    *,
    draws: int = 400,
    given: int = 0,
    conditioning: str = "others",
    seed: Seed = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> Result:
    """Add the groups that ArviZ needs for predictive checks and cross-validation.

    `posterior_predictive` and `prior_predictive` hold whole new series, hidden paths included.
    `log_likelihood` holds log p(y_t | all other y, θ), so that `az.loo` estimates how well each
    observation is predicted from all the others, earlier and later. For the LOO-PIT use `loo_pit`:
    ArviZ's own would rank each observation among whole new series, which tests only the stationary
    law. A realized measure counts among the other data, so only the returns are scored.

    Parameters
    ----------
    result
        A result of `fit`. A frequentist one has no posterior, and gets `posterior_predictive`
        alone.
    draws
        About how many draws to keep, over all chains.
    given
        How many of the first observations to leave unscored. A model with lags or a flat start
        cannot score its first ones, and `az.compare` refuses results that score different numbers.
        To compare such a model with another, give both the same number here.
    conditioning
        What each term of `log_likelihood` is given. "others" is for `az.loo`. "earlier" gives
        log p(y_t | earlier y, θ), whose sum is the log-likelihood, as ArviZ's power scaling needs.
        A day's realized measure is then scored with its return.
    seed
        An integer or a NumPy generator, to make the answer repeat.
    cores
        How many cores to use; by default, all. This changes the speed, never the numbers.
    progressbar
        Whether to show progress in a terminal or a notebook. A pipe never gets any.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        A thinned copy. The new groups and `observed_data` share the dimension `time`, and hold only
        the rows that are scored.

    Raises
    ------
    GridError
        If a draw is too extreme to filter with.

    Warns
    -----
    ComparabilityWarning
        For a model with lags, in which a left-out observation still serves as a lag.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, seed=1, draws=200)
    >>> hd.check(result, draws=20, seed=1)["log_likelihood"]["y"].shape
    (4, 5, 300)
    """
    if conditioning not in _TERMS:
        raise OptionError(unknown("conditioning", conditioning, _TERMS))
    result = container.thinned(result, container.spread(result, count("draws", draws, 1)))
    attrs, groups = container.attributes(result), unpack(result)
    fitted = Fitted(result, seed, cores)
    fitted.draws = container.draws_of(result)  # every one of them gets its replica
    chains, each = (groups["posterior"].sizes[dim] for dim in ("chain", "draw"))
    points, series = fitted.thinned(chains * each), fitted.series
    scored = scored_rows(fitted.model, series, count("given", given, 0))
    if not scored.any():
        raise OptionError(f"given={given} leaves no observation to score.")
    rows = series.rows[scored[series.first :]]
    _keep_scored(groups, scored)

    def dataset(values: Any, chains: int) -> xr.Dataset:
        shaped = np.reshape(values, (chains, -1, len(fitted.series)))[..., rows]
        coordinates = {"chain": np.arange(chains), "draw": np.arange(shaped.shape[1])}
        coordinates["time"] = groups["observed_data"]["time"].to_numpy()
        return xr.Dataset({"y": (("chain", "draw", "time"), shaped)}, coordinates)

    groups["posterior_predictive"] = dataset([_replica(fitted, p) for p in points], chains)
    if attrs["kind"] not in (SAMPLING, KNOWN):
        if fitted.model.covariates.lags and conditioning == "others":
            warnings.warn(LAGS_STAY, ComparabilityWarning, stacklevel=2)
        with progress.shown(progressbar):
            terms = pointwise_terms(fitted, points, conditioning)
        if len(terms) < len(points):
            raise GridError(
                "Some draws are too extreme to filter with, so the log-likelihood would have holes. "
                "Bound the poorly determined parameters away from extremes, such as a variance "
                "from 0, by model.with_bounds, and fit again."
            )
        groups["log_likelihood"] = dataset(terms, chains).assign_attrs(conditioning=conditioning)
        prior, replicas = _from_prior(fitted, len(points))
        groups["prior_predictive"] = dataset(replicas, 1)
        variables = {name: (("chain", "draw"), [[p[name] for p in prior]]) for name in fitted.draws}
        groups["prior"] = xr.Dataset(variables, {"chain": [0], "draw": np.arange(len(prior))})
    return pack(groups, attrs)


def pointwise_terms(fitted: Fitted, points: list[Values], conditioning: str = "others") -> Array:
    """Each observation's log density given others, with the axes (point, position).

    A few points that are too extreme to filter with are left out, with a warning.
    """
    return np.array(list(fitted.each(points, _TERMS[conditioning], "log-likelihood")))


def _given_others(smoother: Smoother) -> Array:
    return smoother.left_out()


def _given_earlier(smoother: Smoother) -> Array:
    increments = np.zeros((1, len(smoother.series)))
    exact = filter_for(smoother.model, smoother.series)
    exact.evaluate(smoother.values, smoother.accuracy, increments=increments)
    return increments[0]


_TERMS = {"others": _given_others, "earlier": _given_earlier}


def _keep_scored(groups: Groups, scored: Array) -> None:
    """Leave only the scored rows in `observed_data`; the whole series moves to `constant_data`."""
    observed, constant = groups["observed_data"], groups.get("constant_data", xr.Dataset())
    if container.WHOLE_SERIES in constant:  # the result has been checked before
        whole = constant[[container.WHOLE_SERIES]].rename(time_with_gaps="time")
        observed = whole.rename({container.WHOLE_SERIES: "y"}).assign_attrs(observed.attrs)
    elif not scored.all():
        whole = observed.rename(y=container.WHOLE_SERIES).assign(constant).drop_attrs()
        groups["constant_data"] = whole.rename(time="time_with_gaps")
    groups["observed_data"] = observed.isel(time=scored)


def _replica(fitted: Fitted, values: dict[str, float]) -> Array:
    """A new series with the gaps and covariates of the data, from the rows that are taken as given."""
    model, series = fitted.model, fitted.series
    drawn, start = series.seen.copy(), None
    if model.state.flat:
        start = draw_given_first(model, series, values, fitted.rng)
        drawn[0] = False
    known = Given(series.lag_values, drawn, series.gaps, start)
    return simulate(model, values, len(series), fitted.rng, series.covariates, known)["y"]


def _from_prior(fitted: Fitted, size: int) -> tuple[list[Values], list[Array]]:
    """Draws from the prior, truncated as in the fit to where the state is stationary, and series."""
    space, points, replicas = fitted.model.prior_space(), [], []
    for x in space.draw(20 * size, fitted.rng):
        values = space.fixed | dict(zip(space.names, x.tolist(), strict=True))
        try:
            replicas.append(_replica(fitted, values))
        except ModelError:
            continue
        points.append(values)
        if len(points) == size:
            return points, replicas
    raise ModelError("Hardly any draw from the prior gives a series that can be simulated.")
