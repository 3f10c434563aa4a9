"""Lets long work report progress without knowing who, if anyone, displays it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]


def _silent(description: str, total: int | None) -> AbstractContextManager[Advance]:
    return nullcontext(lambda steps: None)


_display: ContextVar[Display] = ContextVar("display", default=_silent)


def task(description: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Open a task of `total` steps; call the value it yields with each count of steps done."""
    return _display.get()(description, total)


@contextmanager
def shown_by(display: Display = _silent) -> Iterator[None]:
    """Send the tasks opened inside this block to `display`; by default, to nobody."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def shown(progressbar: bool) -> AbstractContextManager[None]:
    """Inside this block, obey a public function's argument `progressbar`."""
    return nullcontext() if progressbar else shown_by()
