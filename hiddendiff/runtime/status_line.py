"""The one line that shows progress, in Python and in the shell:

    compare 2/6 > pmmh [#########-----------]  45%  0:12

A thread redraws it, so that its clock runs on while a kernel compiles. Quick work ends before the
first drawing, and writes nothing. Work in several threads shares the line.
"""

import contextvars
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field

from hiddendiff.runtime import screens

_QUIET_SECONDS = 0.7  # work that is over by then shows nothing
_REDRAW_SECONDS = 0.2
_BAR_WIDTH = 20


@dataclass(eq=False)
class Task:
    """`done` steps out of `total`, which is None if it is not known."""

    description: str
    total: int | None
    done: int = 0

    def as_count(self) -> str:
        """As in "compare 2/6"."""
        return f"{self.description} {self.done}/{self.total}" if self.total else self.description

    def as_bar(self) -> str:
        """With a bar and a percentage, if the total is known."""
        if not self.total:
            return self.description
        share = min(self.done / self.total, 1.0)
        bar = "#" * int(share * _BAR_WIDTH)
        return f"{self.description} [{bar:-<{_BAR_WIDTH}}] {int(100 * share):3}%"


@dataclass(eq=False)
class Work:
    """One call of a public function, and its open tasks from the outermost in."""

    began: float = field(default_factory=time.monotonic)
    tasks: list[Task] = field(default_factory=list)

    @contextmanager
    def task(self, description: str, total: int | None) -> Iterator[Callable[[int], None]]:
        """Hold a task open. Any thread may call the value that this yields, with steps done."""
        task = Task(description, total)
        counting = threading.Lock()

        def advance(steps: int) -> None:
            with counting:
                task.done += steps

        self.tasks.append(task)
        try:
            yield advance
        finally:
            self.tasks.remove(task)

    def text(self) -> str:
        """The tasks, the innermost with a bar, and the time so far."""
        *outer, inner = list(self.tasks) or [Task("working", None)]
        names = [task.as_count() for task in outer] + [inner.as_bar()]
        minutes, seconds = divmod(int(time.monotonic() - self.began), 60)
        return f"{' > '.join(names)}  {minutes}:{seconds:02}"


class _SharedLine:
    """Keeps the line on the screen for as long as any thread has work."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget all work. A forked process does so, since the screen is its parent's."""
        self._lock = threading.Lock()
        self._works: list[Work] = []
        self._drawing = ExitStack()

    @contextmanager
    def watched(self) -> Iterator[Work]:
        """New work, which is on the line until the block ends, however it ends."""
        work = Work()
        screen = screens.find()
        if screen is None:
            yield work
            return
        try:
            with self._lock:
                self._works.append(work)
                if len(self._works) == 1:
                    self._drawing.enter_context(_redrawn(screen, self._text))
            yield work
        finally:
            with self._lock:
                self._works = [other for other in self._works if other is not work]
                if not self._works:
                    self._drawing.close()

    def _text(self) -> str:
        works = list(self._works)
        if len(works) > 1:
            return f"{works[0].text()}  (and {len(works) - 1} more)"
        return works[0].text() if works else ""


@contextmanager
def _redrawn(screen: screens.Screen, text: Callable[[], str]) -> Iterator[None]:
    """Inside this block, a thread keeps `text()` on the screen."""
    over = threading.Event()

    def redraw() -> None:
        over.wait(_QUIET_SECONDS)
        with suppress(OSError, ValueError):  # the terminal has been closed; the work goes on
            while not over.is_set():
                screen.show(text())
                over.wait(_REDRAW_SECONDS)

    # The context tells a notebook's kernel which cell the thread draws for.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(redraw,), daemon=True)
    with screen.borrowed():
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()


_line = _SharedLine()
watched = _line.watched
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_line.reset)
