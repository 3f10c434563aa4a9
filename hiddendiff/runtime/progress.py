"""Lets long work report progress without knowing who, if anyone, displays it.

A public function does its work inside `shown(progressbar)`, and any code below it opens a `task`.
The outermost block decides: what it hides, no inner one shows. A new thread is outside every block,
so it may advance a task that it was handed, but those that it opens go to nobody.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

from hiddendiff.errors import OptionError
from hiddendiff.runtime import status_line

Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]


def _silent(description: str, total: int | None) -> AbstractContextManager[Advance]:
    return nullcontext(lambda steps: None)


_display: ContextVar[Display | None] = ContextVar("display", default=None)


def task(description: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Open a task of `total` steps; call the value it yields with each count of steps done."""
    display = _display.get() or _silent
    return display(description, total)


@contextmanager
def shown_by(display: Display = _silent) -> Iterator[None]:
    """Send the tasks opened inside this block to `display`; by default, to nobody."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def shown(progressbar: bool) -> Iterator[None]:
    """Inside this block, obey a public function's argument `progressbar`."""
    if progressbar not in (True, False):
        raise OptionError(f"progressbar must be True or False, not {progressbar!r}.")
    if not progressbar:
        with shown_by():
            yield
    elif _display.get() is None:
        with status_line.watched() as work, shown_by(work.task):
            yield
    else:
        yield
