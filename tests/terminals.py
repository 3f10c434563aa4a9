"""Runs Python in a real pseudo-terminal, and replays what it wrote as a screen would show it."""

import os
import signal
import struct
import subprocess
import sys
from contextlib import suppress

import pytest

NEEDS_TERMINAL = pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")


def in_terminal(*arguments, columns=80, on_seeing=None, stdout=None):
    """What `python *arguments` writes on a terminal.

    `on_seeing` is a text and an answer: a line to type, or a signal, once that text has appeared.
    """
    import fcntl
    import termios

    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, columns, 0, 0))
    settings = termios.tcgetattr(theirs)
    settings[3] &= ~termios.ECHO
    termios.tcsetattr(theirs, termios.TCSANOW, settings)
    streams = {"stdin": theirs, "stdout": stdout or theirs, "stderr": theirs}
    written = b""
    with subprocess.Popen([sys.executable, *map(str, arguments)], **streams) as child:
        os.close(theirs)
        with suppress(OSError):  # this is how Linux says that the child has gone
            while part := os.read(ours, 4096):
                written += part
                if on_seeing and on_seeing[0].encode() in written:
                    answer, on_seeing = on_seeing[1], None
                    if isinstance(answer, signal.Signals):
                        child.send_signal(answer)
                    else:
                        os.write(ours, answer.encode())
    os.close(ours)
    return written.decode()


def screen_after(written):
    """The lines that are left once each carriage return has done its overwriting."""
    lines = []
    for line in written.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return "\n".join(lines)
