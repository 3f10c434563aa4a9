"""A user's Python function as data: a fingerprint of its code, and a copy for another process.

Both follow the names that the function reads, through the user's own code. They stop at installed
libraries, which every process is taken to have.
"""

import hashlib
import re
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import ExitStack, suppress
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_NOT_THE_USERS = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1])
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")  # in an object's `repr`; it differs from run to run
_DIGEST_LENGTH = 16  # hexadecimal digits: 64 bits, too many to agree by chance
_pickling = threading.RLock()  # cloudpickle has one list of the modules that it copies


def fingerprint(thing: Any) -> str:
    """A digest of a function's bytecode, and of the helpers and values that it reads.

    Comments, layout and its docstring do not count. The version of Python does.
    """
    record = _Walk().describe(thing)
    return hashlib.sha256(repr(record).encode()).hexdigest()[:_DIGEST_LENGTH]


def pickled_with_its_modules(function: Callable[..., Any]) -> bytes:
    """The function with the user's code that it calls, and not just the names of their modules.

    A worker may lack those modules, or may have imported them before they were last edited.
    """
    walk = _Walk()
    walk.describe(function)
    with _pickling, ExitStack() as on_exit:
        for name in walk.modules - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            on_exit.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        return bytes(cloudpickle.dumps(function))


class _Walk:
    """Describes an object as nested lists of text, and notes the user's `modules` that it meets."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._open: list[int] = []  # the objects being described, which may refer to themselves

    def describe(self, thing: Any, names: Set[str] = frozenset()) -> Any:
        """`names` are the attributes that the calling function may read from a module."""
        if thing is None or isinstance(thing, Number | str | bytes):
            return repr(thing)
        if id(thing) in self._open:
            return "itself"
        self._open.append(id(thing))
        description = self._parts(thing, names)
        self._open.pop()
        return description

    def _parts(self, thing: Any, names: Set[str]) -> Any:
        if isinstance(thing, tuple):
            return [self.describe(each, names) for each in thing]
        if isinstance(thing, frozenset):
            return sorted(repr(self.describe(each)) for each in thing)
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_names, self.describe(thing.co_consts)]
        if isinstance(thing, partial):
            return self.describe((thing.func, thing.args, tuple(thing.keywords.items())))
        if isinstance(thing, MethodType):
            return self.describe((thing.__func__, thing.__self__))
        if isinstance(thing, FunctionType) and _is_users_file(thing.__code__.co_filename):
            return self._function(thing)
        if isinstance(thing, ModuleType):
            read = sorted(names & vars(thing).keys()) if self._is_users(thing.__name__) else []
            return [thing.__name__, [self.describe(vars(thing)[name], names) for name in read]]
        if isinstance(thing, type):
            return self._class(thing)
        if "__wrapped__" in getattr(thing, "__dict__", ()):  # by a decorator, such as Numba's
            return self.describe(thing.__wrapped__)
        if isinstance(thing, FunctionType):
            return [thing.__module__, thing.__qualname__]
        return [self.describe(type(thing)), self._contents(thing)]

    def _function(self, function: FunctionType) -> Any:
        self._note(function.__module__)
        code = function.__code__
        names = set(_names_in(code))
        read = [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # the enclosing function has not set it yet
                read.append(cell.cell_contents)
        constants = tuple(None if _is_docstring(c, function) else c for c in code.co_consts)
        defaults = (function.__defaults__, tuple((function.__kwdefaults__ or {}).items()))
        return self.describe((code.replace(co_consts=constants), defaults, *read), names)

    def _class(self, kind: type) -> Any:
        if not self._is_users(kind.__module__):
            return kind.__qualname__
        members = [each for name, each in vars(kind).items() if callable(each) or name[0] != "_"]
        unwrapped = [getattr(each, "fget", getattr(each, "__func__", each)) for each in members]
        return self.describe((kind.__bases__, *unwrapped))

    def _contents(self, thing: Any) -> Any:
        if isinstance(thing, np.ndarray | pd.Series | pd.DataFrame):
            return _digest_of_array(np.asarray(thing))
        if isinstance(thing, Mapping):
            return self.describe(tuple(thing.items()))
        if isinstance(thing, list | set):
            return self.describe(tuple(thing) if isinstance(thing, list) else frozenset(thing))
        if self._is_users(type(thing).__module__) and hasattr(thing, "__dict__"):
            return self.describe(vars(thing))
        return _ADDRESS.sub("", repr(thing))

    def _note(self, module_name: str) -> None:
        """Add a module to `modules`, if its file is the user's own."""
        file = getattr(sys.modules.get(module_name), "__file__", None)
        if file is not None and _is_users_file(file):
            self.modules.add(module_name)

    def _is_users(self, module_name: str) -> bool:
        """Whether a module is the user's own. If so, it is noted."""
        self._note(module_name)
        return module_name in self.modules or module_name == "__main__"


def _digest_of_array(array: np.ndarray) -> Any:
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return [array.dtype.str, array.shape, hashlib.sha256(data).hexdigest()]


def _is_users_file(name: str) -> bool:
    """A notebook's cell and Python's prompt count as the user's files."""
    path = Path(name)
    if name.startswith("<frozen") or _LIBRARY_FOLDERS & set(path.parts):
        return False
    return not any(path.is_relative_to(folder) for folder in _NOT_THE_USERS)


def _is_docstring(constant: Any, function: FunctionType) -> bool:
    return isinstance(constant, str) and constant == function.__doc__


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code names, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
