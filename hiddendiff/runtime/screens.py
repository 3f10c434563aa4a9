"""The places where a person may watch a line of progress: a terminal, and a notebook's cell."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import lru_cache
from typing import Any, Protocol, TextIO

_ECHO = len("^C")  # a terminal writes this after the line, on Ctrl-C
_USUAL_COLUMNS = 80  # for a terminal that does not tell its width


class Screen(Protocol):
    """Shows one line, which leaves no trace."""

    def borrowed(self) -> AbstractContextManager[None]:
        """A block in which `show` may be called. The line is erased at its end."""

    def show(self, text: str) -> None:
        """Put this text in place of the last."""


def find() -> Screen | None:
    """The screen of this process; None in a worker, and where output goes to a pipe or a file."""
    if multiprocessing.parent_process() is not None:
        return None
    if (cell := _watched_cell()) is not None:
        return _screen_of_cell(cell)
    return Terminal(sys.stderr) if is_terminal(sys.stderr) else None


def is_terminal(stream: Any) -> bool:
    """Whether a stream is a terminal. It may be None, or closed, or only have `write`."""
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):
        return False


class Terminal:
    """Rewrites the last line with carriage returns and spaces, which every terminal knows."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._shown = ""
        self._is_mid_line = False  # other output has begun a line, and not ended it

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Inside this block, whatever is printed on the terminal goes above the line."""
        names = [name for name in ("stdout", "stderr") if is_terminal(getattr(sys, name))]
        wrappers = {name: _AboveTheLine(getattr(sys, name), self) for name in names}
        try:
            for name, wrapper in wrappers.items():
                setattr(sys, name, wrapper)
            yield
        finally:
            for name, wrapper in wrappers.items():
                if getattr(sys, name) is wrapper:
                    setattr(sys, name, wrapper.stream)
            with suppress(OSError, ValueError):  # the terminal has been closed
                self.show("")

    def show(self, text: str) -> None:
        """Put this text in place of the last. It is cut to fit, since a wrapped line would stay."""
        with self._lock:
            text = text[: self._columns() - _ECHO - 1]
            if text == self._shown or self._is_mid_line or os.getpid() != self._process:
                return
            covering = text.ljust(len(self._shown) + _ECHO)
            self._stream.write(f"\r{covering}\r{text}")
            self._stream.flush()
            self._shown = text

    def write_above(self, stream: TextIO, text: str) -> int:
        """Erase the line, and write other output in its place."""
        if os.getpid() != self._process or not text:  # a forked copy of the lock may be held
            return stream.write(text)
        with self._lock:
            self.show("")
            written = stream.write(text)
            stream.flush()
            self._is_mid_line = not text.endswith("\n")
            return written

    def _columns(self) -> int:
        with suppress(AttributeError, OSError, ValueError):
            return os.get_terminal_size(self._stream.fileno()).columns or _USUAL_COLUMNS
        return _USUAL_COLUMNS


class _AboveTheLine:
    """Stands in for standard output or standard error, while a terminal may show the line."""

    def __init__(self, stream: TextIO, terminal: Terminal) -> None:
        self.stream = stream
        self._terminal = terminal

    def write(self, text: str) -> int:
        return self._terminal.write_above(self.stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


class Cell:
    """One output of a notebook's cell, which is updated in place and so needs no widget.

    Jupyter cannot remove one output alone. So this one is emptied, and then takes up no room.
    """

    def __init__(self) -> None:
        self._output: Any = None
        self._shown = ""

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """The output is emptied at the end of this block."""
        try:
            yield
        finally:
            self.show("")

    def show(self, text: str) -> None:
        """Put this text in place of the last."""
        from IPython.display import display

        if text == self._shown:
            return
        if self._output is None:  # it begins empty, for consoles that ignore updates
            self._output = display(display_id=True)
        self._output.update({"text/plain": text} if text else {}, raw=True)
        self._shown = text


@lru_cache(maxsize=1)
def _screen_of_cell(request_id: str) -> Cell:
    """All the work of one run of a cell shares one output."""
    return Cell()


def _watched_cell() -> str | None:
    """The id of the request that a Jupyter kernel is running, if a person may be watching it.

    A program that runs a notebook into a file, as nbconvert does, says that it takes no input.
    """
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    if not hasattr(getattr(shell, "display_pub", None), "session"):  # no kernel, or %%capture
        return None
    request = shell.get_parent()  # type: ignore[union-attr]
    takes_input = request.get("content", {}).get("allow_stdin", False)
    return request["header"]["msg_id"] if takes_input else None
