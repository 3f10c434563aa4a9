"""Notes: facts that a user should hear of, but that cast no doubt on an answer.

They go to standard error through the logger "hiddendiff", whose level WARNING silences them. Like
Python's warnings, each is given once, so that a loop over one series does not repeat it.
"""

import logging
import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class _ToStandardError(logging.Handler):
    """Looks for standard error each time, since a notebook or the line of progress replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"Note: {record.getMessage()}", file=sys.stderr)


_logger = logging.getLogger("hiddendiff")
_logger.addHandler(_ToStandardError())
_logger.propagate = False
if _logger.level == logging.NOTSET:
    _logger.setLevel(logging.INFO)

_told: set[str] = set()
_is_muted = ContextVar("is_muted", default=False)


def tell(text: str) -> None:
    """Give a note, unless it has been given before, or this is a worker or a `muted` block."""
    is_worker = multiprocessing.parent_process() is not None
    if text not in _told and not is_worker and not _is_muted.get():
        _told.add(text)
        _logger.info(text)


def forget() -> None:
    """Let every note be given again."""
    _told.clear()


@contextmanager
def muted() -> Iterator[None]:
    """A block without notes: one of many jobs, for all of which its caller speaks."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)
