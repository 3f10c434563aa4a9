"""Runs a formula on symbols, and so finds its `Expression`."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from types import MethodType, SimpleNamespace
from typing import Any

import numpy as np

from hiddendiff.model import expressions
from hiddendiff.model.expressions import BRANCH, Expression, Graph, UndecidedError
from hiddendiff.model.freezing import frozen
from hiddendiff.model.types import Formula

_MOST_CONDITIONS = (
    8  # on one way through a formula: more are taken for a loop that needs its values
)
# NumPy's or SciPy's names for those functions of `math` that they call otherwise.
_NUMPY_NAMES = {"lgamma": "gammaln", "fabs": "absolute", "pow": "power", "atan2": "arctan2"}
_NUMPY_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_PLUMBING = (expressions.__name__, __name__, np.lib.mixins.__name__)  # their variables name nothing


def traced(graph: Graph, function: Formula, stand_ins: Mapping[Any, Any] | None = None) -> Formula:
    """The function, made to take symbols and to name the expressions that it makes.

    `stand_ins` replace some of the helpers and numbers that it reads. Its value is one expression,
    with a `BRANCH` for each condition, unless it gives something else, such as a pair.
    """
    replacements = {**_symbolic_math(graph), **(stand_ins or {})}
    if isinstance(function, MethodType):
        copy: Formula = MethodType(frozen(function.__func__, replacements), function.__self__)
    else:
        copy = frozen(function, replacements)

    def on_symbols(*arguments: Any) -> Any:
        graph.frames.clear()
        try:
            value = _every_way(graph, partial(copy, *arguments), {})
            _take_names(graph, inspect.currentframe())
        finally:
            graph.frames.clear()
        return value

    return on_symbols


def _every_way(graph: Graph, call: Callable[[], Any], assumed: dict[int, bool]) -> Any:
    """The call's value. At a condition that is not yet `assumed`, both answers are tried."""
    graph.assumed = assumed
    try:
        return call()
    except UndecidedError as error:
        condition = error.condition
    if len(assumed) == _MOST_CONDITIONS:
        raise TypeError(f"it has a loop, or more than {_MOST_CONDITIONS} conditions in a row")
    values = [_every_way(graph, call, assumed | {id(condition): holds}) for holds in (True, False)]
    return graph.apply(BRANCH, condition, *values)


def _take_names(graph: Graph, outermost: Any) -> None:
    """Name expressions after the variables that hold them, in the calls made from `outermost`."""
    callers = set()
    while outermost is not None:
        callers.add(outermost)
        outermost = outermost.f_back
    for frame in graph.frames:
        if frame in callers or frame.f_globals["__name__"] in _PLUMBING:
            continue
        arguments = frame.f_code.co_varnames[: frame.f_code.co_argcount]
        for name, value in frame.f_locals.items():
            if isinstance(value, Expression) and value.name is None and name not in arguments:
                value.name = name


def _symbolic_math(graph: Graph) -> dict[Any, Any]:
    """Stand-ins for the module `math` and its functions, which take only numbers."""

    def either(function: Formula, *arguments: Any) -> Any:
        if not any(isinstance(argument, Expression) for argument in arguments):
            return function(*arguments)
        if function is math.log and len(arguments) == 2:  # with a base
            return np.log(arguments[0]) / np.log(arguments[1])
        return graph.apply(_NUMPY_NAMES.get(function.__name__, function.__name__), *arguments)

    own = {name: value for name, value in vars(math).items() if not name.startswith("_")}
    stand_ins = {value: partial(either, value) for value in own.values() if callable(value)}
    module = SimpleNamespace(**{name: stand_ins.get(value, value) for name, value in own.items()})
    return {**stand_ins, math: module}
