"""A copy of a user's function that no later assignment can change.

A Python function looks its outside names up each time that it runs, but Numba reads them once.
After `RATE = 0.9` in a notebook, the two would run different models. The copy owns the values
that those names had when it was made.
"""

from collections.abc import Mapping
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

from hiddendiff.model.formulas import formula
from hiddendiff.model.types import Formula

_LIBRARIES = ("math", "cmath", "numba", "numpy", "operator", "scipy")  # these hold still


def frozen(function: Formula, stand_ins: Mapping[Any, Any] | None = None) -> Formula:
    """The function with its own copy of each global, enclosed value and helper that it reads.

    `stand_ins` gives replacements for some modules, functions and floats.
    """
    return _copy(function, frozenset(), dict(stand_ins or {}))


def _copy(value: Any, names: frozenset[str], copies: dict[Any, Any]) -> Any:
    """`names` are the attributes that the calling function may read from a module."""
    if isinstance(value, Dispatcher):  # already compiled, perhaps with older values
        value = value.py_func
    if isinstance(value, ModuleType | BuiltinFunctionType | float) and value in copies:
        return copies[value]
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) is list:
        return [_copy(part, names, copies) for part in value]
    if type(value) is dict:
        return {key: _copy(part, names, copies) for key, part in value.items()}
    if isinstance(value, tuple):
        parts = [_copy(part, names, copies) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if isinstance(value, ModuleType) and not _is_library(value.__name__):
        return copies.get((value, names)) or _copy_module(value, names, copies)
    if isinstance(value, FunctionType) and not _is_library(value.__module__):
        return copies.get(value) or _copy_function(value, copies)
    return value


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _copy_module(module: ModuleType, names: frozenset[str], copies: dict[Any, Any]) -> ModuleType:
    copy = copies[module, names] = ModuleType(f"frozen {module.__name__}")
    for name in names & vars(module).keys():
        setattr(copy, name, _copy(getattr(module, name), names, copies))
    return copy


def _copy_function(function: FunctionType, copies: dict[Any, Any]) -> Formula:
    code, enclosed = function.__code__, function.__closure__ or ()
    names, cells = _names_in(code), tuple(CellType() for _ in enclosed)
    own: dict[str, Any] = {"__name__": function.__module__, "__builtins__": __builtins__}
    copy = copies[function] = FunctionType(code, own, function.__name__, None, cells)
    for name in names & function.__globals__.keys():
        own[name] = _copy(function.__globals__[name], names, copies)
    for cell, original in zip(cells, enclosed, strict=True):
        cell.cell_contents = _copy(original.cell_contents, names, copies)
    copy.__defaults__ = _copy(function.__defaults__, names, copies)
    copy.__kwdefaults__ = function.__kwdefaults__
    return formula(copy)


def _names_in(code: CodeType) -> frozenset[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)
