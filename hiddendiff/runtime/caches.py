"""Cache folders for the libraries that fail without one, where the home folder is read-only or full."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(b"trial")  # a full disk still takes an empty file
    except OSError:
        return False
    return True


@cache
def _scratch_home() -> str:
    folder = tempfile.mkdtemp(prefix="hiddendiff-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def writable_home() -> Iterator[None]:
    """Inside this block, home and cache folders that cannot be written are a temporary one.

    ArviZ 0.23, PyTensor and PyStan each choose a folder there as they are imported.
    """
    home = Path(os.path.expanduser("~"))  # noqa: PTH111  # Path.home() raises for an unknown user
    folders = {"HOME": home, "XDG_CACHE_HOME": Path(os.getenv("XDG_CACHE_HOME") or home / ".cache")}
    before = {name: os.getenv(name) for name, path in folders.items() if not _is_writable(path)}
    os.environ.update({name: _scratch_home() for name in before})
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
