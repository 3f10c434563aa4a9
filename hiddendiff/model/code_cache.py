"""Numba's cache of machine code, made safe against a full disk and against damaged files.

The cache only saves time. So an entry that cannot be read is compiled again, and one that cannot be
written is dropped.
"""

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, serialize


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


def cache_on_disk(dispatcher: Any) -> None:
    """Keep a compiled function's code for later processes, if some folder can be written."""
    with suppress(RuntimeError):  # Numba's error where none can
        dispatcher._cache = _SafeCache(dispatcher.py_func)
