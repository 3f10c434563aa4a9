"""Notes on standard error, and output that survives any encoding.

On Windows, output to a pipe or a file is in the ANSI code page, which lacks most of Unicode.
"""

import codecs
import io
import sys
import unicodedata

_HANDLER = "hiddendiff-spelling"
_SIGNS = {"−": "-", "–": "-", "—": "-", "×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "√": "sqrt"}


def _spelling(character: str) -> str:
    """ASCII for a character: "2" for ², "sigma" for σ, "e" for é, and else its escape."""
    if character in _SIGNS:
        return _SIGNS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER "):
        return name.removeprefix("GREEK SMALL LETTER ").lower()
    parts = unicodedata.normalize("NFKD", character)
    bare = "".join(part for part in parts if not unicodedata.combining(part))
    if bare.isascii():
        return bare
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """The codecs' error handler: the replacement, and where to go on."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


def survive_code_pages() -> None:
    """From now on, spell in ASCII what standard output or standard error cannot encode."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def print_file(text: str) -> None:
    """Print a file's contents, such as TOML. Unless a terminal shows them, they are UTF-8."""
    if not isinstance(sys.stdout, io.TextIOWrapper) or sys.stdout.isatty():
        print(text, end="")
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode("utf-8"))
    sys.stdout.buffer.flush()


def note(text: str) -> None:
    """Tell the user something that is not the result."""
    print(text, file=sys.stderr)
