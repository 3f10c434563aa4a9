"""Recognises a user's function in another process, without storing its code.

Values at some points cannot tell functions that differ elsewhere. So the function is also run on
symbols, which record every operation and constant. Unlike bytecode, that record is the same in
every version of Python, and ignores the names of variables.
"""

import hashlib
from collections.abc import Iterable
from numbers import Real
from types import FunctionType, ModuleType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hiddendiff.model.formulas import Constants, Formula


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
    if isinstance(value, _Symbol):
        return value.text
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, Real):
        return f"{float(value):.13g}"
    return str([_text(each) for each in value]) if np.iterable(value) else repr(value)


def expression(function: Formula, parameters: Iterable[str], variables: str = "x") -> str:
    """What f(x, p), or f(y, x, p), computes, as a digest.

    A function that needs its arguments' values, as `if` and `math.exp` do, cannot be run on
    symbols. The numbers that it holds then stand for it.
    """
    try:
        p = Constants(**{name: _Symbol(name) for name in (*parameters, "dt")})
        return _text(function(*map(_Symbol, variables), p))
    except Exception:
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
