"""A user's own method: a Python function that runs wherever a built-in method does.

Files hold no code. A result or a folder holds the method's name and its *version*, by default a
fingerprint of the function. `refit`, `update` and a resumed run use it to find the same function.
"""

import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from hiddendiff import errors
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.series import MEASURE
from hiddendiff.methods.contract import Estimator, Problem
from hiddendiff.methods.outside import answer_from
from hiddendiff.methods.registry import METHODS
from hiddendiff.model import Model
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress
from hiddendiff.runtime.functions import fingerprint, pickled_with_its_modules

VERSION = "method_version"  # the attribute of a result that only a user's method sets
DESCRIPTION = "method_description"
ADDED = "added"  # the attribute of a result whose draws were made elsewhere
_LONGEST_NAME = 40  # characters: it must fit a figure's legend
_TAKEN_NAMES = ("all", "prior", "prior mean", "prior draw")  # by `compare`, figures and `study`
_INPUTS = ("times", "covariates", "cores")  # given to a function that names them
_ARGUMENTS_OF_FIT = ("model", "y", "method", "seed", "progressbar")  # so no option can be called so

_defined: dict[tuple[str, str], "Method"] = {}  # by name, and version when it was made


class Method(Estimator):
    """Your own estimator, for `fit`, `compare`, `study`, `backtest` and `fit_each`.

    Pass it wherever a method's name goes. Its results are like any other's.

    Parameters
    ----------
    name
        For tables, figures and options by method. It cannot be a built-in method's.
    run
        A function ``run(model, y, rng)``, which gets the model without its simulation values, the
        observations as a Series, and a NumPy generator. It returns posterior draws or an `Estimate`.
        Draws are a dict by parameter of arrays (chain, draw) or (draw,), a DataFrame, or an ArviZ
        container. They get the diagnostics of Markov chains, so keep them in order.
    description
        The method in a few words, for reports. By default, the first line of the docstring of `run`.
    version
        Any text that you change when the function's answers change. `refit`, `update` and a resumed
        study refuse another version than the stored one. By default it is a fingerprint of the
        function's bytecode, and of the helpers and values of your own that it reads.

    Raises
    ------
    OptionError
        If the name is taken, or `run` does not take those three arguments.

    Notes
    -----
    In `y`, NaN is a missing observation, and zero returns are replaced as for every method. With a
    second observed series, `measure`, it is a table of two columns.

    `run` also gets `times`, `covariates` and `cores` if it has arguments of those names, in the forms
    that `fit` takes. It is refused data whose times or covariates it would not see. Its other
    arguments are its options, whose values must be such as JSON can store.

    An exception in `run`, or an answer that does not suit the model, becomes a `FitError`. Warnings
    that it raises itself are passed on, but are not kept in the result.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> def sample_mean(model, y, rng, inflation=6.0):
    ...     return hd.Estimate({"mu": y.mean()}, inflation * y.var() / len(y))
    >>> model = hd.load_model("cir").fix(kappa=0.3, sigma2=0.2)
    >>> y = model.simulate(300, seed=1)["y"]
    >>> result = hd.fit(model, y, hd.Method("mean", sample_mean), inflation=5.0)
    >>> hd.summary(result)["estimate"].round(1).to_dict()
    {'mu': 1.0}
    """

    pilot = "unknown"

    def __init__(
        self,
        name: str,
        run: Callable[..., Any],
        *,
        description: str | None = None,
        version: str | None = None,
    ) -> None:
        self.name = checked_name(name)
        self.run = run
        self._arguments = _further_arguments(name, run)
        self.description = _first_line(run) if description is None else str(description)
        self._stated_version = None if version is None else str(version)
        self._left_by_runs: dict[str, str] = {}  # a fingerprint after a run: the version before it
        _defined[name, self.version] = self

    def __repr__(self) -> str:
        return f"hd.Method({self.name!r}, {getattr(self.run, '__name__', 'run').strip('<>')})"

    def __reduce__(self) -> tuple[Any, ...]:
        function = pickled_with_its_modules(self.run)
        return _in_worker, (self.name, function, self.description, self.version)

    @property
    def version(self) -> str:
        """As stated, or else the function's fingerprint.

        Whatever it reads counts as it is now, since a notebook may have redefined it. Only changes
        that its own runs made do not count, such as the filling of a cache.
        """
        if self._stated_version:
            return self._stated_version
        now = fingerprint(self.run)
        return self._left_by_runs.get(now, now)

    @contextmanager
    def _keeping_version(self) -> Iterator[None]:
        """A block whose changes to what the function reads make no new version."""
        before = self.version
        try:
            yield
        finally:
            if not self._stated_version:
                self._left_by_runs[fingerprint(self.run)] = before

    def objection(self, model: Model, series: Dataset | None = None) -> str | None:
        """A function that did not see the times or the covariates would fit another model."""
        if series is not None and series.times is not None and "times" not in self._arguments:
            return 'these observations have times, and its function has no argument "times"'
        if model.inputs and "covariates" not in self._arguments:
            return 'the model has covariates, and its function has no argument "covariates"'
        return None

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The given options, with those of the function's defaults that a result can store."""
        arguments = self._arguments.values()
        takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments)
        defaults = {each.name: each.default for each in arguments if _is_option(each)}
        for name, value in given.items():
            if name not in defaults and (not takes_any or name in _INPUTS + _ARGUMENTS_OF_FIT):
                raise errors.OptionError(errors.unknown(f"{self.name} option", name, defaults))
            if not _is_storable(_plain(value)):
                raise errors.OptionError(
                    f"The {self.name} option {name} cannot be this {type(value).__name__}: a result "
                    "stores its options as JSON. Bind it to the function by functools.partial."
                )
        for name, default in defaults.items():
            if default is inspect.Parameter.empty and name not in given:
                raise errors.OptionError(f'Method "{self.name}" needs its option {name}.')
        storable = {name: each for name, each in defaults.items() if _is_storable(each)}
        return storable | {name: _plain(value) for name, value in given.items()}

    def answer(self, problem: Problem, options: dict[str, Any]) -> Answer:
        """Call the function, and check what it returns."""
        y, inputs = _inputs(problem)
        named = {name: value for name, value in inputs.items() if name in self._arguments}
        try:
            # One bar, whatever it calls.
            with self._keeping_version(), progress.task(self.name), progress.shown_by():
                returned = self.run(problem.model, y, problem.rng, **named, **options)
        except (Exception, SystemExit) as error:
            message = f'Method "{self.name}" raised {type(error).__name__}: {error}'
            raise errors.FitError(message) from error
        try:
            return answer_from(problem, returned)
        except errors.DataError as error:
            raise errors.FitError(f'Method "{self.name}" gave no usable answer. {error}') from None

    @property
    def attributes(self) -> dict[str, Any]:
        """A result also holds the version, and the description for reports."""
        return super().attributes | {VERSION: self.version, DESCRIPTION: self.description}


def _in_worker(name: str, function: bytes, description: str, version: str) -> Method:
    return Method(name, cloudpickle.loads(function), description=description, version=version)


def checked_name(name: Any) -> str:
    """A name for a user's method or draws."""
    is_text = isinstance(name, str) and name.isprintable() and name == name.strip()
    if not (is_text and name[:1].isalnum() and len(name) <= _LONGEST_NAME):
        raise errors.OptionError(
            f"A method's name comes first. It is text of at most {_LONGEST_NAME} characters that "
            f"begins with a letter or a digit, and not {name!r:.60}."
        )
    if name.lower() in (*METHODS, *_TAKEN_NAMES):
        raise errors.OptionError(
            f'The name "{name}" is built in. Take another, such as "my {name}".'
        )
    return str(name)


def _further_arguments(name: str, run: Any) -> dict[str, inspect.Parameter]:
    """The function's arguments after its first three."""
    try:
        signature = inspect.signature(run)
        taken = signature.bind_partial("model", "y", "rng").arguments
    except (TypeError, ValueError):
        message = f'Method "{name}" needs a function that begins run(model, y, rng), not {run!r}.'
        raise errors.OptionError(message) from None
    further = {own: each for own, each in signature.parameters.items() if own not in taken}
    for own, each in further.items():
        if own in _ARGUMENTS_OF_FIT and each.default is each.empty:
            raise errors.OptionError(
                f'The function of "{name}" cannot take an option called {own}, which is an argument '
                "of hd.fit. Rename it, and draw any seed from rng."
            )
    return further


def _is_option(argument: inspect.Parameter) -> bool:
    is_named = argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
    return is_named and argument.name not in _INPUTS + _ARGUMENTS_OF_FIT


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _is_storable(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _first_line(run: Callable[..., Any]) -> str:
    """Of a function's own docstring. That of a `partial` is about partials."""
    text = inspect.getdoc(getattr(run, "func", run)) or "your own method"
    return text.splitlines()[0].removesuffix(".")


def _inputs(problem: Problem) -> tuple[pd.Series | pd.DataFrame, dict[str, Any]]:
    """Copies of the observations and the other inputs, as the filters see them but by row."""
    series = problem.series
    source = series.source
    values = series.by_row(series.y)
    # A row that is taken as given, for its lags, is NaN to the filters. It keeps its value here.
    values = np.where(np.isnan(values), series.by_row(series.lag_values), values)
    y = pd.Series(values, source.index, name=source.y.name)
    if source.measure is not None:
        y = y.rename("y" if y.name is None else y.name).to_frame()
        y[MEASURE] = source.measure.copy()
    covariates = source.covariates.drop(columns=list(problem.model.covariates.lags))
    return y, {
        "times": None if source.times is None else source.times.copy(),
        "covariates": covariates.copy() if problem.model.inputs else None,
        "cores": problem.cores,
    }


def defined_as(name: str) -> list[Method]:
    """The methods of this name that this process has made, oldest first."""
    return [each for each in list(_defined.values()) if each.name == name]
