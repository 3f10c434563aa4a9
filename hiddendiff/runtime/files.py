"""Paths as users write them, and writing a file so that it is either whole or as it was."""

import errno
import os
import shutil
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
# A full disk, a quota, and a limit on a file's size.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PRIVATE = 0o600  # of a scratch file, until it takes the mode of the file that it replaces
_USUAL = 0o666  # of a new file, before the umask


def expanded(path: PathLike) -> Path:
    """The path with the home folder for a leading `~`. A name such as `~$book.csv` is left alone."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  # Path.expanduser raises for such a name


def split_names(text: str) -> list[str]:
    """The names in a text that has commas between them, unless the whole is a file's name."""
    if expanded(text).is_file():
        return [text]
    return [name.strip() for name in text.split(",") if name.strip()]


def write_file(path: PathLike, content: str | bytes) -> Path:
    """Write bytes, or text as UTF-8, so that the file is whole or as it was. Returns the expanded path.

    An older file keeps its mode and its links, and its owner where the system allows that.
    """
    named = expanded(path)
    return write_files(named.parent, {named.name: content}) / named.name


def write_files(folder: PathLike, files: Mapping[str, str | bytes]) -> Path:
    """Write files into a folder, by name: all of them, or none if the disk has no room for all.

    Returns the expanded path.
    """
    try:
        with ExitStack() as cleanup:
            scratches = {}
            for name, content in files.items():
                named = expanded(folder) / name
                content = content.encode() if isinstance(content, str) else content
                if named.is_dir():
                    raise IsADirectoryError(f'"{named}" is a folder; name a file to write.')
                if named.exists() and not named.is_file():  # a device or a pipe is never replaced
                    named.write_bytes(content)
                else:
                    scratches[named] = _scratch_copy(named, content, cleanup)
            for named, scratch in scratches.items():
                _replace(Path(os.path.realpath(named)), scratch)
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        cause = f'There is no room for "{named}" ({error.strerror}).'
        raise OSError(error.errno, f"{cause} Free some, or write elsewhere.") from None
    return expanded(folder)


def _scratch_copy(named: Path, content: bytes, cleanup: ExitStack) -> Path:
    """Write the content beside the file that any symbolic links lead to."""
    target = Path(os.path.realpath(named))
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}{named.suffix}")
    try:
        scratch.touch(_PRIVATE if target.exists() else _USUAL)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(named)) from None
    cleanup.callback(scratch.unlink, missing_ok=True)
    with scratch.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
    return scratch


def _replace(target: Path, scratch: Path) -> None:
    if target.exists() and target.stat().st_nlink > 1:
        _overwrite(target, scratch.read_bytes())
        return
    if target.exists():
        _take_permissions(scratch, target)
    scratch.replace(target)


def _overwrite(target: Path, content: bytes) -> None:
    """Write into the file itself, which its hard links share.

    It grows first, so that a full disk is met while the older contents are still whole.
    """
    size = target.stat().st_size
    try:
        with target.open("ab") as file:
            file.write(content[size:])
    except OSError as error:
        if error.errno in NO_ROOM:
            os.truncate(target, size)
        raise
    with target.open("r+b") as file:
        file.write(content)
        file.truncate()


def _take_permissions(scratch: Path, target: Path) -> None:
    """Give the scratch file the group, owner, mode and access lists of the target."""
    older = target.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):  # a user may choose among their groups, and only root the owner
            os.chown(scratch, -1, older.st_gid)
            os.chown(scratch, older.st_uid, -1)
    with suppress(PermissionError):  # some file systems have no modes
        shutil.copystat(target, scratch)
        os.utime(scratch)  # which took the older time too


def require_folder(path: PathLike) -> Path:
    """Refuse, before long work begins, a folder that could not be written at its end.

    Returns the expanded path.
    """
    folder = expanded(path)
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f'Cannot write into "{path}": "{existing}" is a file.')
    if not os.access(existing, os.W_OK):
        raise PermissionError(f'Cannot write into "{path}": "{existing}" is read-only.')
    return folder
