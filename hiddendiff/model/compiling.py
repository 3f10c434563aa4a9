"""Compiles loops over formulas with Numba, and keeps their machine code on disk.

That cache only saves time. So an entry that cannot be read is compiled again, and one that cannot be
written is dropped.
"""

import hashlib
import inspect
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize
from numba.extending import register_jitable

from hiddendiff.model.formulas import F, formula
from hiddendiff.model.types import Array, Constants, Formula


def compiled(function: Formula, allocates: bool = True) -> Formula:
    """Compile a loop, once for each set of formulas that it closes over, and cache it on disk.

    Numba notices edits only to the loop's own file, so the sources of all that it calls go into
    the name under which it is cached. Users' own functions are compiled afresh in each process.
    A loop that `allocates` no array is spared the counting of references.
    """
    cached = is_built_in(function)
    if cached:
        parts = _with_callees(function)
        described = [(part.__qualname__, _settings(part)) for part in parts]
        digest = hashlib.sha256(repr(described).encode())
        for file in dict.fromkeys(part.__code__.co_filename for part in parts):
            digest.update(Path(file).read_bytes())
        function.__qualname__ += "_" + digest.hexdigest()[:12]
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    dispatcher: Any = numba.njit(function, error_model="numpy", **options)
    if cached:
        with suppress(RuntimeError):  # Numba's error where no folder can be written
            dispatcher._cache = _SafeCache(function)
    return dispatcher


def is_built_in(function: Formula) -> bool:
    """Whether a function, and all that it calls, is this package's own code."""
    return all(_is_ours(part) and not hasattr(part, "users") for part in _with_callees(function))


def _settings(function: Formula) -> list[int]:
    """The flags and sizes that a function closes over."""
    values = (cell.cell_contents for cell in function.__closure__ or ())
    return [value for value in values if isinstance(value, int)]


def _is_ours(function: Formula) -> bool:
    return Path(function.__code__.co_filename).is_relative_to(Path(__file__).parents[1])


def _with_callees(function: Formula) -> list[Formula]:
    """The function, and every Python function that it reaches through ours."""
    parts = [function]
    for part in filter(_is_ours, parts):
        named = inspect.getclosurevars(part)
        by_name = {**named.globals, **named.nonlocals}
        reached = (inspect.unwrap(by_name[name]) for name in sorted(by_name))
        parts += [each for each in reached if inspect.isfunction(each) and each not in parts]
    return parts


def as_records(params: Constants, shape: tuple[int, ...] = (1,)) -> Array:
    """Lay constants out for compiled code, as records of at least this shape.

    With the axes (point, time), the second has length 1 if no constant varies in time.
    """
    shape = np.broadcast_shapes(shape, *map(np.shape, vars(params).values()))
    records = np.empty(shape, [(name, np.float64) for name in vars(params)])
    for name, value in vars(params).items():
        records[name] = value
    return records


@formula
def at_time(row: Array, t: int) -> Any:
    """The entry for time t of a row that has one for each time, or one for all."""
    return row[min(t, len(row) - 1)]


def expanded_in_place(function: F) -> F:
    """A `formula` whose text is copied into its callers: Numba cannot return a tuple of records."""
    register_jitable(inline="always", no_cfunc_wrapper=True)(function)
    return function


class _Checksummed(caching.CompileResultCacheImpl):
    """Stores each entry with its digest: damaged machine code would crash the interpreter."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, target_context: Any, entry: tuple[bytes, bytes]) -> Any:
        digest, content = entry
        if hashlib.sha256(content).digest() != digest:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(target_context, pickle.loads(content))


class _SafeCache(caching.FunctionCache):
    _impl_class = _Checksummed

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # there is no room, or a damaged index could not be deleted
            self._forget()  # the index is written first, and could now name another entry's code

    def _forget(self) -> None:
        """Delete the function's index of entries."""
        with suppress(OSError):
            (Path(self.cache_path) / f"{self._impl.filename_base}.nbi").unlink()
