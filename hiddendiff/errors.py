"""Every error and warning that hiddendiff raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class HiddendiffError(Exception):
    """The base of the errors whose message names a cause, and the way out.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> try:
    ...     hd.load_model("hestn")
    ... except hd.HiddendiffError as error:
    ...     print(error)
    Unknown model "hestn". Did you mean "heston"? ...
    """


class ModelError(HiddendiffError, ValueError):
    """A model or a parameter value is not valid.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.load_model("sv").fix(phi=1.5)
    Traceback (most recent call last):
    hiddendiff.errors.ModelError: ...
    """


class DataError(HiddendiffError, ValueError):
    """A series or a file cannot be used as given.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> hd.fit("sv", hd.load_sample("wti"))  # prices, where returns are needed
    Traceback (most recent call last):
    hiddendiff.errors.DataError: ...
    """


class OptionError(HiddendiffError, ValueError):
    """A method's name, or one of its options, is not valid.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> hd.fit("cir", y, "exact", drws=500)
    Traceback (most recent call last):
    hiddendiff.errors.OptionError: ...
    """


class UnsupportedError(HiddendiffError, ValueError):
    """The method cannot run on this model, these data or this installation.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> hd.fit("sv-leverage", y, "contrast")
    Traceback (most recent call last):
    hiddendiff.errors.UnsupportedError: ...
    """


class FitError(HiddendiffError, RuntimeError):
    """The method ran and could not produce an answer.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> issubclass(hd.GridError, hd.FitError)
    True
    """


class GridError(FitError):
    """No quadrature grid of a practical size gives the likelihood accurately.

    Either the parameters are extremely far from the data, or one observation is.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> model = hd.Model(hd.AR1(), hd.Additive("gaussian", 1.0))
    >>> hd.log_likelihood(model, [0.0, 1e6, 0.0], {"mu": 0, "phi": 0.5, "sigma": 1})
    Traceback (most recent call last):
    hiddendiff.errors.GridError: ...
    """


class StartError(FitError):
    """No starting point has a finite objective. Check the data's units, the bounds and the priors.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> try:
    ...     result = hd.fit("cir", y, "mle", seed=1)
    ... except hd.StartError:
    ...     result = None
    """


class VanishedWeightsError(FitError):
    """Every particle gave an observation zero density. The message names that observation.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> try:
    ...     result = hd.fit("cir", y, "apf", particles=100, chains=1, seed=1)
    ... except hd.VanishedWeightsError:
    ...     result = None
    """


class HiddendiffWarning(UserWarning):
    """The base of the warnings, each of which is also kept in the result.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> import warnings
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hd.HiddendiffWarning)  # stop at any doubt
    ...     hd.fit("sv", y, "qml")
    Traceback (most recent call last):
    hiddendiff.errors.ZeroReturnsWarning: ...
    """


class BoundaryWarning(HiddendiffWarning):
    """An estimate lies on a bound, so the bound chose it, not the data.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit(hd.load_model("cir").with_bounds(mu=(2, 3)), y, "qml")
    >>> "BoundaryWarning" in dict(hd.warnings_of(result))
    True
    """


class FlatObjectiveWarning(HiddendiffWarning):
    """The objective is flat or singular: the data hardly inform a parameter.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> result = hd.fit("sv", y, "contrast")
    >>> "FlatObjectiveWarning" in dict(hd.warnings_of(result))
    True
    """


class MultimodalityWarning(HiddendiffWarning):
    """The likelihood or the posterior has several modes that the data hardly tell apart.

    The message lists them. One estimate and one interval describe such a result poorly.

    Examples
    --------
    Only the square of `s` enters this model, so its sign cannot be learnt.

    >>> import hiddendiff as hd
    >>> state = hd.Diffusion(lambda x, p: -0.3 * x, lambda x, p: p.s, {"s": "real"})
    >>> model = hd.Model(state, hd.Additive("gaussian", 0.1))
    >>> result = hd.fit(model, model.simulate(200, 1, {"s": 1.0})["y"], "qml")
    >>> [name for name, message in hd.warnings_of(result)]
    ['MultimodalityWarning']
    """


class DataConflictWarning(HiddendiffWarning):
    """The series contradicts the model, whatever its parameters are.

    Every method screens its series for the same faults. The message names the fault and its date.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> y["2018-03-01"] -= 0.69  # as a split of two for one would do
    >>> print(dict(hd.warnings_of(hd.fit("sv", y, "qml")))["DataConflictWarning"])
    Model "sv" cannot explain -0.697... at 2018-03-01...
    """


class PriorDominatedWarning(HiddendiffWarning):
    """A posterior is still mostly its prior, or a prior holds back a covariate's coefficient.

    The second is said of a coefficient's default prior, and of the intercept's prior if the
    covariate lies far from zero.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir-paper").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir-paper", y, seed=1, draws=200)
    >>> "PriorDominatedWarning" in dict(hd.warnings_of(result))
    True
    """


class PriorConflictWarning(HiddendiffWarning):
    """A posterior lies far in its prior's tail, often because of the data's units.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> for_percent = hd.load_model("sv").with_priors(mu=hd.Normal(0, 1))
    >>> result = hd.fit(for_percent.fix(phi=0.9), y, seed=1, draws=200)
    >>> "PriorConflictWarning" in dict(hd.warnings_of(result))
    True
    """


class ZeroReturnsWarning(HiddendiffWarning):
    """Returns of exactly zero were read as small rounded values, or as days without trading.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> result = hd.fit("sv", y, "qml")
    >>> "ZeroReturnsWarning" in dict(hd.warnings_of(result))
    True
    """


class ConvergenceWarning(HiddendiffWarning):
    """An optimiser or a set of chains did not converge.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, seed=1, draws=20)  # too few
    >>> "ConvergenceWarning" in dict(hd.warnings_of(result))
    True
    """


class ImportanceSamplingWarning(HiddendiffWarning):
    """Importance weights are too uneven for the draws to be trusted.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, seed=1, draws=200)
    >>> "ImportanceSamplingWarning" in dict(hd.warnings_of(result))  # a regular posterior
    False
    """


class GridWarning(HiddendiffWarning):
    """The quadrature grid missed its tolerance for some parameter values.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, seed=1, draws=200)
    >>> "GridWarning" in dict(hd.warnings_of(result))  # a regular posterior
    False
    """


class StuckChainWarning(ConvergenceWarning):
    """A Markov chain stayed at one point for a long time.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> starved = {"particles": 2, "draws": 200, "tune": 20, "engine": "particles"}
    >>> result = hd.fit("cir", y[:40], "pmmh", seed=1, chains=1, **starved)
    >>> "StuckChainWarning" in dict(hd.warnings_of(result))
    True
    """


class DivergenceWarning(ConvergenceWarning):
    """Hamiltonian trajectories diverged, so part of the posterior may have been missed.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> issubclass(hd.DivergenceWarning, hd.ConvergenceWarning)  # one filter catches both
    True
    """


class ParticleCollapseWarning(HiddendiffWarning):
    """A particle cloud descends from very few ancestors.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(300, seed=1)["y"]
    >>> result = hd.fit("cir", y, "apfs", seed=1, particles=50, chains=1)
    >>> "ParticleCollapseWarning" in dict(hd.warnings_of(result))
    True
    """


class ApproximationWarning(HiddendiffWarning):
    """An approximation that the method makes is poor for these data.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("sv").simulate(3000, seed=1)["y"]
    >>> result = hd.fit("sv", y, "contrast")  # one lag, for a persistent state
    >>> "ApproximationWarning" in dict(hd.warnings_of(result))
    True
    """


class ComparabilityWarning(HiddendiffWarning):
    """A score covers other data than a plain model's would, as it does under lags.

    Examples
    --------
    >>> import warnings, hiddendiff as hd
    >>> model = hd.load_model("sv").with_covariates(mean=["lag1"])
    >>> result = hd.fit(model.fix(**model.values), model.simulate(50, seed=1)["y"])
    >>> with warnings.catch_warnings(record=True, action="always") as raised:
    ...     evidence = hd.log_evidence(result)
    >>> raised[0].category is hd.ComparabilityWarning
    True
    """


class MisspecificationWarning(HiddendiffWarning):
    """A test rejects the model.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> y = hd.load_model("cir").simulate(2000, seed=1)["y"]
    >>> result = hd.fit(hd.load_model("cir").fix(mu=2), y, "contrast-gmm", seed=1)  # mu is 1
    >>> "MisspecificationWarning" in dict(hd.warnings_of(result))
    True
    """


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the message for a misspelt name, with the nearest valid one."""
    choices = list(known)
    swapped = [each for each in choices if sorted(each.lower()) == sorted(str(name).lower())]
    nearest = swapped or get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    listing = f" The choices are: {', '.join(choices)}." if choices else " There are none."
    return f'Unknown {kind} "{name}".{hint}{listing}'


class FailedSeriesWarning(HiddendiffWarning):
    """One column of `fit_each` could not be fitted. The others were.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> table = {"good": hd.load_model("cir").simulate(200, seed=1)["y"], "flat": 1.0}
    >>> results = hd.fit_each("cir", table, "qml", cores=1)
    >>> results["fits"]["error"].sel(series="flat").item()
    'DataError: The series is constant: every value is 1.'
    """
