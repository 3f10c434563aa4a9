"""Digests of what a user's function computes, which `identity` joins into a fingerprint.

Values at some points cannot tell functions that differ elsewhere. So the function is also run on
symbols, which record every operation and constant. Unlike bytecode, that record is the same in
every version of Python, and ignores the names of variables.
"""

import hashlib
import math
from collections.abc import Iterable
from functools import partial
from numbers import Real
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hiddendiff.model.freezing import frozen
from hiddendiff.model.types import Constants, Formula

_MOST_BRANCHES = 16  # on one path: more than this is taken for a loop that needs its values
_MOST_PATHS = 256  # following them takes a few hundredths of a second


def digest(content: Any) -> str:
    """Sixteen hexadecimal digits for something whose `repr` is stable."""
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def rounded(values: Iterable[float]) -> list[str]:
    """Numbers as text, without the last digits, in which machines differ."""
    return [f"{value:.9g}" for value in values]


class _Symbol(NDArrayOperatorsMixin):
    """Stands for a number. Arithmetic and NumPy's functions on it give a new symbol."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __array_ufunc__(self, function: Any, how: str, *arguments: Any, **keywords: Any) -> Any:
        return _Symbol(digest([function.__name__, *map(_text, arguments)]))

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self.__array_ufunc__(function, "", *arguments, *keywords.values())

    def __bool__(self) -> NoReturn:
        raise TypeError("a branch needs a value")


def _text(value: Any) -> str:
    if isinstance(value, _Symbol | _PathSymbol):
        return value.text
    if isinstance(value, str):
        return value
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, Real):
        return f"{float(value):.13g}"
    return str([_text(each) for each in value]) if np.iterable(value) else repr(value)


def expression(function: Formula, parameters: Iterable[str], variables: str) -> str | None:
    """The digest of a function that is one expression in arithmetic and NumPy's functions.

    It is None for a function that needs its arguments' values, as `if` and `math.exp` do.
    """
    p = Constants(**{name: _Symbol(name) for name in (*parameters, "dt")})
    try:
        return _text(function(*map(_Symbol, variables), p))
    except Exception:  # a user's code can raise anything
        return None


class _Path:
    """One way through a function's branches: these answers first, and then False to each."""

    def __init__(self, answers: list[bool]) -> None:
        self.answers = list(answers)
        self.conditions: list[str] = []

    def answer(self, condition: str) -> bool:
        if len(self.conditions) == _MOST_BRANCHES:
            raise RecursionError("too many branches")
        self.conditions.append(condition)
        if len(self.answers) < len(self.conditions):
            self.answers.append(False)
        return self.answers[len(self.conditions) - 1]


class _PathSymbol(NDArrayOperatorsMixin):
    """A symbol that also answers `if`, as its path says, and records attributes and calls."""

    def __init__(self, text: str, path: _Path) -> None:
        self.text = text
        self.path = path

    def applied(self, name: str, arguments: Iterable[Any], keywords: dict[str, Any]) -> Any:
        """The symbol for the value of the operation `name`."""
        record = [name, _text(arguments), _text(keywords.items())]
        return _PathSymbol(digest(record), self.path)

    def __array_ufunc__(self, function: Any, how: str, *arguments: Any, **keywords: Any) -> Any:
        return self.applied(f"{function.__name__}.{how}", arguments, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return self.applied(function.__name__, arguments, keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self.applied(f".{name}", [self], {})

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.applied(self.text, arguments, keywords)

    def __bool__(self) -> bool:
        return self.path.answer(self.text)


def _on_symbols(function: Formula, *arguments: Any) -> Any:
    """A function of `math`, made to take symbols too."""
    for argument in arguments:
        if isinstance(argument, _PathSymbol):
            return argument.applied(f"math.{function.__name__}", arguments, {})
    return function(*arguments)


def _with_symbolic_math(function: Formula) -> Formula:
    own = {name: value for name, value in vars(math).items() if not name.startswith("_")}
    stand_ins = {value: partial(_on_symbols, value) for value in own.values() if callable(value)}
    module = SimpleNamespace(**{name: stand_ins.get(value, value) for name, value in own.items()})
    return frozen(function, {**stand_ins, math: module})


def paths(function: Formula, parameters: Iterable[str], arguments: Iterable[str]) -> str | None:
    """The digest of the conditions and the value on every path through a function's branches.

    `arguments` names all of the function's, of which "p" holds the `parameters`. It is None for a
    function that symbols cannot follow, such as one with a loop over `range(int(y))`.
    """
    function = _with_symbolic_math(function)
    records: list[Any] = []
    waiting: list[list[bool]] = [[]]
    while waiting and len(records) < _MOST_PATHS:
        given = waiting.pop()
        path = _Path(given)
        p = Constants(**{name: _PathSymbol(f"p.{name}", path) for name in (*parameters, "dt")})
        try:
            value = function(*(p if name == "p" else _PathSymbol(name, path) for name in arguments))
        except Exception:  # a user's code can raise anything
            return None
        records.append((path.conditions, path.answers, _text(value)))
        waiting += [[*path.answers[:j], True] for j in range(len(given), len(path.answers))]
    return None if waiting else digest(records)


def numbers_held(function: Formula) -> str:
    """The digest of the constants that a frozen function holds, in any order."""
    return digest(sorted({_text(number) for number in _numbers_in(function, set())}))


def _numbers_in(value: Any, seen: set[int]) -> list[Any]:
    if isinstance(value, Real | np.ndarray):
        return [value]
    if id(value) in seen:
        return []
    seen.add(id(value))
    parts: Iterable[Any] = value if isinstance(value, tuple) else ()
    if isinstance(value, FunctionType):
        enclosed = (cell.cell_contents for cell in value.__closure__ or ())
        named = (value.__globals__.get(name) for name in value.__code__.co_names)
        parts = (*value.__code__.co_consts, *enclosed, *named, value.__defaults__)
    elif isinstance(value, ModuleType) and value.__name__.startswith("frozen "):
        parts = vars(value).values()
    return [number for part in parts for number in _numbers_in(part, seen)]
