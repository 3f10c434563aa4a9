"""A study's folder: `study.json` holds the design, and `replications/` one file for each."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hiddendiff.errors import DataError, HiddendiffWarning, ModelError, newer_format
from hiddendiff.experiments.study.design import FORMAT
from hiddendiff.experiments.study.replication import Record
from hiddendiff.model import parse_model
from hiddendiff.runtime.files import write_file
from hiddendiff.runtime.resuming import Json, ResumableFolder, read_json

_RECORD_KEYS = {"cell", "replication", "true", "fits"}
_FORMER_DEFAULTS = {"pymc": {"draws": 500}}  # options whose default has changed since


class StudyFolder(ResumableFolder):
    """A job is the numbers of a cell and a replication, and its outcome is a `Record`."""

    settings_name = "study.json"
    required_keys = frozenset({"format"})
    contents = "a study"
    other_contents = "a different study: it differs"

    def finished(self, jobs: Mapping[str, Any]) -> dict[str, Record]:
        return self.records(remedy="They are run again")

    def store(self, name: str, job: Any, outcome: Record) -> None:
        write_file(self.path / "replications" / f"{name}.json", json.dumps(outcome))

    def settings(self) -> Json | None:
        """Replications do not record their design, so damaged settings cannot be recovered."""
        settings = super().settings()
        if settings is None and self.settings_file.is_file():
            raise DataError(
                f'"{self.settings_file}" is damaged, so the design of the replications beside '
                "it is not known. Restore it, or name a new folder."
            )
        if settings is not None and settings["format"] not in range(1, FORMAT + 1):
            raise DataError(newer_format(f'The study in "{self.path}"', settings["format"], FORMAT))
        return settings

    def differences(self, wanted: Json, stored: Json) -> list[str]:
        """Models are compared by meaning: another release may write the same one differently."""
        different = super().differences(wanted, stored)
        for key in {"model", "source"}.intersection(different):
            with suppress(ModelError):  # a diffusion that is not defined here is a different one
                if parse_model(wanted[key]) == parse_model(stored[key]):
                    different.remove(key)
        return different

    def records(self, remedy: str) -> dict[str, Record]:
        """Every finished replication, by name. A warning gives the `remedy` for damaged files."""
        files = sorted(self.path.glob("replications/[0-9]*.json"))
        records = {file.stem: record for file in files if (record := _record_in(file))}
        if damaged := [file.name for file in files if file.stem not in records]:
            message = (
                f'Damaged replications in "{self.path}" are left out: {len(damaged)} of '
                f"{len(files)}, the first being {damaged[0]}. {remedy}."
            )
            warnings.warn(HiddendiffWarning(message), stacklevel=3)
        return records


def job_name(cell: int, replication: int) -> str:
    """The stem of a replication's file."""
    return f"{cell:03d}-{replication:05d}"


def with_former_defaults(options: Any, stored: dict[str, dict[str, Any]]) -> Any:
    """The user's options, with those defaults of an earlier release that a stored study began with."""
    for method, former in _FORMER_DEFAULTS.items():
        if method in stored and former.items() <= stored[method].items():
            options = dict(options or {})
            options[method] = former | options.get(method, {})
    return options


def _record_in(file: Path) -> Record | None:
    """The replication that a file holds, or None unless that is the one that its name promises."""
    record = read_json(file, _RECORD_KEYS)
    if record is None or not record["fits"]:
        return None
    job = (record["cell"], record["replication"])
    is_numbered = all(isinstance(number, int) for number in job)
    return record if is_numbered and job_name(*job) == file.stem else None
