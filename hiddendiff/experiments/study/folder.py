"""A study's folder: `study.json` holds the design, and `replications/` one file for each."""

import json
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from hiddendiff.errors import DataError, HiddendiffWarning, ModelError
from hiddendiff.experiments.study.design import FORMAT
from hiddendiff.experiments.study.replication import Record
from hiddendiff.model.loading import parse_model
from hiddendiff.runtime.files import PathLike, expanded, write_text

_RECORD_KEYS = {"cell", "replication", "true", "fits"}


class Folder:
    """Every file is written atomically, so a study that is killed leaves only whole ones."""

    def __init__(self, path: PathLike) -> None:
        self.path = expanded(path)

    def settings(self) -> dict[str, Any] | None:
        """The design that is stored here, if any."""
        if not (self.path / "study.json").is_file():
            return None
        settings = _read(self.path / "study.json")
        if settings is None or "format" not in settings:
            raise DataError(
                f'"{self.path / "study.json"}" is damaged, so the design of the replications beside '
                "it is not known. Restore it, or name a new folder."
            )
        if settings.get("format") not in range(1, FORMAT + 1):
            raise DataError(
                f'The study in "{self.path}" has format {settings.get("format")}, and this release '
                f"reads up to format {FORMAT}. Upgrade hiddendiff."
            )
        return settings

    def claim(self, settings: dict[str, Any]) -> None:
        """Start this study here, or check that it is the one to resume."""
        stored, settings = self.settings(), json.loads(json.dumps(settings))
        if stored is None:
            if self.path.is_file() or any(self.path.glob("[!.]*")):
                raise DataError(
                    f'"{self.path}" holds something other than a study. Name a new folder.'
                )
            write_text(self.path / "study.json", json.dumps(settings, indent=1))
        elif different := [key for key in settings | stored if not _same(key, settings, stored)]:
            raise DataError(
                f'"{self.path}" holds a different study: it differs in {", ".join(different)}. '
                "Name a new folder, or repeat the first settings to resume it."
            )

    def add(self, record: Record) -> None:
        """Store a finished replication."""
        write_text(self.path / "replications" / _file_name(record), json.dumps(record))

    def records(self, resuming: bool = False) -> list[Record]:
        """Every finished replication. Damaged files are left out, with a warning."""
        files = sorted(self.path.glob("replications/[0-9]*.json"))
        found = {file.name: _record_in(file) for file in files}
        if damaged := [name for name, record in found.items() if record is None]:
            remedy = "They are run again" if resuming else "Resume the study to replace them"
            message = (
                f'Damaged replications in "{self.path}" are left out: {len(damaged)} of '
                f"{len(files)}, the first being {damaged[0]}. {remedy}."
            )
            warnings.warn(HiddendiffWarning(message), stacklevel=3)
        return [record for record in found.values() if record is not None]


def _file_name(record: Record) -> str:
    return f"{record['cell']:03d}-{record['replication']:05d}.json"


def _record_in(file: Path) -> Record | None:
    """The replication that a file holds, or None unless that is the one that its name promises."""
    record = _read(file)
    if record is None or not record.keys() >= _RECORD_KEYS:
        return None
    numbered = isinstance(record["cell"], int) and isinstance(record["replication"], int)
    return record if numbered and record["fits"] and _file_name(record) == file.name else None


def _same(key: str, settings: dict[str, Any], stored: dict[str, Any]) -> bool:
    """Models are compared by meaning: another release may write the same one differently."""
    if key in ("model", "source") and settings[key] != stored[key]:
        with suppress(ModelError):  # a diffusion that is not defined here is a different one
            return parse_model(settings[key]) == parse_model(stored[key])
    return bool(settings.get(key) == stored.get(key))


def _read(path: Path) -> dict[str, Any] | None:
    """The JSON object in a file, or None if the file is damaged."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        return None
    return content if isinstance(content, dict) else None
