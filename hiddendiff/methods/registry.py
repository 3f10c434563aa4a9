"""The built-in methods, and what each needs of a model and a series."""

import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from operator import attrgetter
from typing import Any, overload

from pydantic import ValidationError

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import OptionError, UnsupportedError, require_extra, unknown
from hiddendiff.methods.contract import Estimator, Problem
from hiddendiff.methods.nuts.needs_of_stan import why_no_program
from hiddendiff.model import Model
from hiddendiff.results.answer import Answer

_OPTION_LINES = textwrap.TextWrapper(92, " " * 4, " " * 6, break_on_hyphens=False)
Need = Callable[[Model], str | None]  # gives the reason why a model will not do, or None


def priors(model: Model) -> str | None:
    """The need of every Bayesian method."""
    bare = [name for name in model.free if model.parameters[name].prior is None]
    return f"it needs a prior for {', '.join(bare)}" if bare else None


def _plain_noise(model: Model) -> str | None:
    if model.additive_form.plain_noise and not model.observation.leverage:
        return None
    return (
        "it learns a parameter only through the predicted mean of log y², and this package's "
        'version takes no mean return, Student-t returns or leverage ("qml" takes them)'
    )


def _fixed_rho(model: Model) -> str | None:
    if not (model.observation.leverage and "rho" in model.free):
        return None
    return (
        "its moment is blind to a return's sign, and so to leverage. Fix rho, at any value, to "
        'estimate the rest, or use "contrast-gmm"'
    )


def _symbolic(model: Model) -> str | None:
    if model.observation.symbolic:
        return None
    return "PyTensor cannot differentiate a compiled function (hd.pymc_distribution can)"


@dataclass(frozen=True)
class BuiltIn(Estimator):
    """A row of the table. The module is imported only when the method runs."""

    name: str
    module: str
    description: str
    needs: tuple[Need, ...] = ()
    uneven_times: bool = False
    extra: str | None = None  # an optional module that it imports, and the extra that installs it
    pilot: str = "none"

    @property
    def installed(self) -> bool:
        """Whether its optional dependency, if it has one, is there."""
        return self.extra is None or find_spec(self.extra) is not None

    def load(self) -> Any:
        """The module, with its `Options` and `run`."""
        return import_module(self.module, __package__)

    def described_options(self) -> Iterator[tuple[str, Any, str]]:
        """Each option's name, default and meaning: the source for `help`, the docs and the shell."""
        for name, field in self.load().Options.model_fields.items():
            yield name, field.default, " ".join((field.description or "").split())

    def help(self) -> str:
        """The description, and the options as a list."""
        lines = [f"{self.name}: {self.description}"]
        for name, default, meaning in self.described_options():
            item = f"- ``{name}={default!r}``. {meaning}"
            lines.append(_OPTION_LINES.fill(item))
        return "\n".join(lines if len(lines) > 1 else [*lines, "    It has no options."])

    def objection(self, model: Model, series: Dataset | None = None) -> str | None:
        """Why the method cannot run on this model and series, or None."""
        if series is not None and series.gaps is not None and not self.uneven_times:
            return "it needs even steps, and these times are not whole steps apart"
        return next(filter(None, (need(model) for need in self.needs)), None)

    def require(self, model: Model, series: Dataset | None = None) -> None:
        """Raise, naming the methods that do work, unless this one can run."""
        try:
            super().require(model, series)
        except UnsupportedError as error:
            able = ", ".join(m.name for m in METHODS.values() if not m.objection(model, series))
            raise UnsupportedError(f"{error} These can: {able}.") from None
        if self.extra:
            require_extra(self.extra)

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The user's options, checked and completed with the defaults."""
        schema = self.load().Options
        for name in given:
            if name not in schema.model_fields:
                raise OptionError(unknown(f"{self.name} option", name, schema.model_fields))
        try:
            return dict(schema(**given).model_dump())
        except ValidationError as error:
            fault = error.errors()[0]
            name = str(fault["loc"][0])
            message = f"The {self.name} option {name} cannot be {given[name]!r}: {fault['msg']}."
            raise OptionError(message) from None

    def answer(self, problem: Problem, options: dict[str, Any]) -> Answer:
        """Call the module's `run`."""
        module = self.load()
        return module.run(problem, module.Options(**options))


METHODS: dict[str, BuiltIn] = {}
_BEST_START = "the start is the moment estimate that a particle filter likes best"
_PILOTS = {
    "contrast-gmm": "the weights are those of the estimate itself, found by iteration",
    "contrast-bayes": "the weights are those of contrast-gmm",
    "pmmh": f"{_BEST_START}, and the filter is tuned on discarded draws",
    "pymc": f"{_BEST_START}, and the path smoothed there shapes NUTS's coordinates",
    "stan": f"{_BEST_START}, and the path smoothed there shapes NUTS's coordinates",
    "mcem": _BEST_START,
}


def register(name: str, module: str, description: str, *needs: Need, **traits: Any) -> None:
    """Add a row to the table. `module` names the one with the method's `Options` and `run`."""
    pilot = _PILOTS.get(name, "none")
    METHODS[name] = BuiltIn(name, module, description, needs, pilot=pilot, **traits)


_on_grid = partial(register, uneven_times=True)
_moments = attrgetter("why_no_moments")
_additive = attrgetter("why_no_additive_form")
_CONTRAST = "El Kolei and Pelgrin's deconvolution contrast"
_EKF_NEEDS = (priors, _moments, _plain_noise)

register("contrast", ".contrast.paper", _CONTRAST, _moments, _fixed_rho)
register("contrast-gmm", ".contrast.gmm", "the contrast over many lags, weighted", _moments)
register("contrast-bayes", ".contrast.bayes", "quasi-posterior from the contrast", priors, _moments)
_on_grid("exact", ".grid.exact", "posterior from the exact likelihood", priors)
_on_grid("sequential", ".grid.sequential", "the exact posterior after each observation", priors)
_on_grid("mle", ".grid.mle", "exact maximum likelihood")
register("apf", ".particle.online.apf", "auxiliary particle filter, random-walk parameters", priors)
register("apfs", ".particle.online.apfs", "auxiliary particle filter, static parameters", priors)
register("ksapf", ".particle.online.ksapf", "auxiliary particle filter, kernel smoothing", priors)
register("pmmh", ".particle.pmmh", "particle marginal Metropolis-Hastings", priors)
register("pymc", ".nuts.pymc", "PyMC's NUTS, with a mixture for log-chi²", priors, _symbolic)
register("stan", ".nuts.stan", "Stan's NUTS on the exact law", priors, why_no_program, extra="stan")
register("ekf", ".kalman.ekf", "extended Kalman filter, augmented state", *_EKF_NEEDS)
register("qml", ".kalman.qml", "Kalman quasi-maximum likelihood", _additive)
register("mcem", ".particle.mcem", "Monte Carlo EM with a particle smoother")


@overload
def find(method: str) -> BuiltIn: ...
@overload
def find(method: Estimator) -> Estimator: ...
def find(method: str | Estimator) -> Estimator:
    """The built-in method with this name. A user's own method is passed as itself."""
    if isinstance(method, Estimator):
        return method
    if callable(method):
        raise OptionError('Give a function of your own a name first: hd.Method("mine", function).')
    if not isinstance(method, str) or method not in METHODS:
        own = "For an hd.Method of your own, pass the object and not its name."
        raise OptionError(f"{unknown('method', method, METHODS)} {own}")
    return METHODS[method]


def list_methods(model: Model | None = None) -> list[str]:
    """The names of the built-in methods. `fit` describes each.

    Parameters
    ----------
    model
        If given, only the methods that can run on this model are named.

    Returns
    -------
    list of str
        The names.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> set(hd.list_methods()) - set(hd.list_methods(hd.load_model("sv-t")))
    {'ekf'}
    """
    return [name for name, m in METHODS.items() if model is None or not m.objection(model)]
