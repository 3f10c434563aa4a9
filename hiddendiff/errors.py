"""Every error and warning that hiddendiff raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class HiddendiffError(Exception):
    """Base of the errors whose message is written for the user."""


class ModelError(HiddendiffError, ValueError):
    """A model spec or a parameter value is not valid."""


class DataError(HiddendiffError, ValueError):
    """A series or a file cannot be used as given."""


class OptionError(HiddendiffError, ValueError):
    """A method's name, or one of its options, is not valid."""


class UnsupportedError(HiddendiffError, ValueError):
    """The method cannot run on this model, these data or this installation."""


class FitError(HiddendiffError, RuntimeError):
    """The method ran and could not produce an answer."""


class GridError(FitError):
    """No quadrature grid of a practical size gives the likelihood accurately."""


class StartError(FitError):
    """No starting point has a finite objective."""


class VanishedWeightsError(FitError):
    """Every particle gave an observation zero density."""


class HiddendiffWarning(UserWarning):
    """Base of the warnings, each of which is also kept in the result."""


class BoundaryWarning(HiddendiffWarning):
    """An estimate lies on a bound, so the bound chose it, not the data."""


class FlatObjectiveWarning(HiddendiffWarning):
    """The objective is flat or singular: the data hardly inform a parameter."""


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
    """A posterior is still mostly its prior."""


class PriorConflictWarning(HiddendiffWarning):
    """A posterior lies far in its prior's tail, often because of the data's units."""


class ZeroReturnsWarning(HiddendiffWarning):
    """Returns of exactly zero were read as small rounded values."""


class ConvergenceWarning(HiddendiffWarning):
    """An optimiser or a set of chains did not converge."""


class ImportanceSamplingWarning(HiddendiffWarning):
    """Importance weights are too uneven for the draws to be trusted."""


class GridWarning(HiddendiffWarning):
    """The quadrature grid missed its tolerance for some parameter values."""


class StuckChainWarning(ConvergenceWarning):
    """A Markov chain stayed at one point for a long time."""


class DivergenceWarning(ConvergenceWarning):
    """Hamiltonian trajectories diverged."""


class ParticleCollapseWarning(HiddendiffWarning):
    """A particle cloud descends from very few ancestors."""


class ApproximationWarning(HiddendiffWarning):
    """An approximation that the method makes is poor for these data."""


class MisspecificationWarning(HiddendiffWarning):
    """A test rejects the model."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the message for a misspelt name, with the nearest valid one."""
    choices = list(known)
    swapped = [each for each in choices if sorted(each.lower()) == sorted(str(name).lower())]
    nearest = swapped or get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f' Did you mean "{nearest[0]}"?' if nearest else ""
    listing = f" The choices are: {', '.join(choices)}." if choices else " There are none."
    return f'Unknown {kind} "{name}".{hint}{listing}'
