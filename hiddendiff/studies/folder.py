"""A study's folder: `study.json` holds the design, and `replications/` one file for each."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from hiddendiff.errors import DataError, ModelError
from hiddendiff.files import PathLike, write_text
from hiddendiff.model.loading import parse_model
from hiddendiff.studies.design import FORMAT
from hiddendiff.studies.replication import Record


class Folder:
    """Every file is written atomically, so a study that is killed leaves only whole ones."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)

    def settings(self) -> dict[str, Any] | None:
        """The design that is stored here, if any."""
        if not (self.path / "study.json").is_file():
            return None
        settings = _read(self.path / "study.json")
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
        name = f"{record['cell']:03d}-{record['replication']:05d}.json"
        write_text(self.path / "replications" / name, json.dumps(record))

    def records(self) -> list[Record]:
        """Every finished replication."""
        return [_read(path) for path in sorted(self.path.glob("replications/[0-9]*.json"))]


def _same(key: str, settings: dict[str, Any], stored: dict[str, Any]) -> bool:
    """Models are compared by meaning: another release may write the same one differently."""
    if key in ("model", "source") and settings[key] != stored[key]:
        with suppress(ModelError):  # a diffusion that is not defined here is a different one
            return parse_model(settings[key]) == parse_model(stored[key])
    return bool(settings.get(key) == stored.get(key))


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (ValueError, TypeError):
        raise DataError(f'"{path}" is damaged. Delete it, and run the study again.') from None
