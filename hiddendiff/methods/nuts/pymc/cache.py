"""Looks after PyTensor's compiled code: C modules under PyMC 5, and Numba's files under PyMC 6.

PyTensor trusts what it finds there. A file that a power cut has left short makes every later run
fail, and a short C module crashes the interpreter.
"""

import os
import shutil
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from hiddendiff.errors import FitError
from hiddendiff.runtime.files import NO_ROOM

# A 64-bit ELF header: its mark, and the offset, entry size and length of the table that ends the file.
_ELF_HEADER = struct.Struct("=5s35xQ10xHH2x")
_ELF_64 = b"\x7fELF\x02"
# PyTensor, PyMC's chains and the C++ compiler pass on an error's text, and not its number.
_NO_ROOM_TEXTS = (*map(os.strerror, NO_ROOM), "File size limit exceeded")


def _is_whole_module(file: Path) -> bool:
    """Whether a shared library is as long as its header says. Only Linux's header is read."""
    with file.open("rb") as opened:
        header = opened.read(_ELF_HEADER.size)
    if len(header) < _ELF_HEADER.size or not any(header):
        return False
    mark, offset, entry_size, entries = _ELF_HEADER.unpack(header)
    return mark != _ELF_64 or file.stat().st_size >= offset + entry_size * entries


def _is_whole_pickle(file: Path) -> bool:
    """Whether a file begins and ends as a pickle does."""
    with file.open("rb") as opened:
        if opened.read(1) != b"\x80":
            return False
        opened.seek(-1, os.SEEK_END)
        return opened.read(1) == b"."


@cache
def drop_damaged_files() -> None:
    """Delete the cached files that are not whole, so that they are compiled again."""
    from pytensor import config
    from pytensor.compile.compilelock import lock_ctx

    for file in Path(config.base_compiledir).glob("numba/*.nb[ci]"):
        with suppress(OSError):  # another process may be at the same task
            if not _is_whole_pickle(file):
                file.unlink()
    for module in Path(config.compiledir).glob("*/*.so"):
        with suppress(OSError):
            if _is_whole_module(module):
                continue
            with lock_ctx():  # which a process holds while it writes a module
                if not _is_whole_module(module):
                    shutil.rmtree(module.parent)


@contextmanager
def naming_a_full_cache() -> Iterator[None]:
    """Inside this block, a cache without room is one short message, and not a compiler's log."""
    from pytensor import config

    try:
        yield
    except Exception as error:
        if not any(text in str(error) for text in _NO_ROOM_TEXTS):
            raise
        raise FitError(
            f'There is no room for PyMC\'s compiled code in "{config.base_compiledir}". Free some, '
            "or name another folder: PYTENSOR_FLAGS=base_compiledir=FOLDER."
        ) from None
