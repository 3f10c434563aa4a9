"""Writing a file so that it is either whole or absent."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it there if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f'"{target}" is a folder; name a file to write.')
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> Path:
    """Write UTF-8 text atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    return Path(path)


def require_folder(path: PathLike) -> Path:
    """Refuse, before long work begins, a folder that could not be written at its end."""
    existing = next(each for each in (Path(path), *Path(path).absolute().parents) if each.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f'Cannot write into "{path}": "{existing}" is a file.')
    if not os.access(existing, os.W_OK):
        raise PermissionError(f'Cannot write into "{path}": "{existing}" is read-only.')
    return Path(path)
