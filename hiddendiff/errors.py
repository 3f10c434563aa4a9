"""Every error and warning that hiddendiff raises on purpose."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec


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

    It is raised for an unknown model name, a faulty TOML file, or a value outside its support.
    """


class DataError(HiddendiffError, ValueError):
    """A series or a file cannot be used as given.

    It is raised for a damaged or ambiguous file, for covariates that do not match the series, and
    for a series of the wrong kind, such as prices where the model takes returns.
    """


class OptionError(HiddendiffError, ValueError):
    """A method's name, an option or a flag is unknown, out of range, or at odds with another."""


class UnsupportedError(HiddendiffError, ValueError):
    """The method cannot run on this model or these data, or its optional library is missing."""


class FitError(HiddendiffError, RuntimeError):
    """The method ran and could not produce an answer.

    It is also the base of `GridError`, `StartError` and `VanishedWeightsError`.
    """


class GridError(FitError):
    """No quadrature grid of a practical size gives the likelihood accurately.

    Either the parameters are extremely far from the data, or one observation is.
    """


class StartError(FitError):
    """No starting point has a finite objective. Check the data's units, the bounds and the priors."""


class VanishedWeightsError(FitError):
    """Every particle gave an observation zero density. The message names that observation."""


class HiddendiffWarning(UserWarning):
    """The base of the warnings, each of which is also kept in the result.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> import warnings
    >>> y = hd.read_series(hd.sample_path("wti"), prices=True, start="2017")
    >>> with warnings.catch_warnings(action="ignore", category=hd.HiddendiffWarning):
    ...     result = hd.fit("sv", y, "qml")
    >>> "ZeroReturnsWarning" in dict(hd.warnings_of(result))  # silenced, but kept
    True
    """


class BoundaryWarning(HiddendiffWarning):
    """An estimate lies on a bound, so the bound chose it, not the data."""


class FlatObjectiveWarning(HiddendiffWarning):
    """The objective is flat or singular: the data hardly inform a parameter."""


class MultimodalityWarning(HiddendiffWarning):
    """The likelihood or the posterior has several modes that the data hardly tell apart.

    The message lists them. One estimate and one interval describe such a result poorly.
    """


class DataConflictWarning(HiddendiffWarning):
    """The series contradicts the model, whatever its parameters are.

    Every method screens its series for the same faults. The message names the fault and its date.
    """


class PriorDominatedWarning(HiddendiffWarning):
    """A posterior is still mostly its prior, or a prior holds back a covariate's coefficient.

    The second is said of a coefficient's default prior, and of the intercept's prior if the
    covariate lies far from zero.
    """


class PriorConflictWarning(HiddendiffWarning):
    """A posterior lies far in its prior's tail, often because of the data's units."""


class ZeroReturnsWarning(HiddendiffWarning):
    """Returns of exactly zero were read as small rounded values, or as days without trading."""


class ConvergenceWarning(HiddendiffWarning):
    """An optimiser or a set of chains did not converge."""


class ImportanceSamplingWarning(HiddendiffWarning):
    """Importance weights are too uneven for the draws to be trusted."""


class GridWarning(HiddendiffWarning):
    """The quadrature grid missed its tolerance for some parameter values."""


class StuckChainWarning(ConvergenceWarning):
    """A Markov chain stayed at one point for a long time, as PMMH does with too few particles."""


class DivergenceWarning(ConvergenceWarning):
    """Hamiltonian trajectories diverged, so part of the posterior may have been missed."""


class ParticleCollapseWarning(HiddendiffWarning):
    """The particles descend from very few ancestors, so their spread understates the uncertainty."""


class ApproximationWarning(HiddendiffWarning):
    """An approximation that the method makes is poor for these data.

    One case is the contrast at a single lag, when the state is persistent.
    """


class ComparabilityWarning(HiddendiffWarning):
    """A score covers other data than a plain model's would, so the two cannot be compared.

    It is raised for the evidence and the leave-one-out score of a model with lags.
    """


class MisspecificationWarning(HiddendiffWarning):
    """A test rejects the model, as that of the moment conditions in `contrast-gmm` may."""


class FailedSeriesWarning(HiddendiffWarning):
    """One series of `fit_each` could not be fitted. The others were."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a misspelt name, which suggests the nearest of those `known`."""
    choices = list(known)
    swapped = [each for each in choices if sorted(each.lower()) == sorted(str(name).lower())]
    nearest = swapped or get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    listing = f" The choices are: {', '.join(choices)}." if choices else " There are none."
    return f'Unknown {kind} "{name}".{hint}{listing}'


def newer_format(what: str, found: object, newest: int) -> str:
    """The message for something stored by a later release."""
    fault = f"{what} has format {found!r}, and this release reads up to format {newest}."
    return f"{fault} Upgrade hiddendiff."


def require_extra(name: str, module: str = "") -> None:
    """Refuse to go on without the module that this extra installs, by default its namesake."""
    if find_spec(module or name) is None:
        remedy = f'In a checkout of hiddendiff, install it with: pip install ".[{name}]"'
        raise UnsupportedError(f"{name.capitalize()} is optional. {remedy}")


def warn_of(faults: Iterable[Warning], stacklevel: int = 2) -> None:
    """Raise warnings that were collected. `stacklevel` counts from the caller, as in `warnings.warn`."""
    for fault in faults:
        warnings.warn(fault, stacklevel=stacklevel + 1)
