"""The folder of `fit_each`: `fits.json` holds the settings, and a netCDF file each series' fit."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.data.members import Member
from hiddendiff.errors import HiddendiffError
from hiddendiff.methods.registry import find
from hiddendiff.model import Model, parse_model
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, pack, unpack
from hiddendiff.results.storage import load, save
from hiddendiff.runtime.resuming import Json, ResumableFolder, as_read_back

_FIRST_FORMAT = 2  # the first that had such folders
_NAME_LENGTH = 40  # leaves room under the shortest limit on a path, Windows' 260 characters
_DIGEST_LENGTH = 16  # hexadecimal digits: 64 bits, too many to agree by chance


class FitsFolder(ResumableFolder):
    """A job is a `Member`. Its outcome is its result's groups and attributes, or an error's text."""

    settings_name = "fits.json"
    required_keys = frozenset({"format", "model", "method", "options", "seed"})
    contents = "these fits"
    other_contents = "other fits: they differ"

    def finished(self, jobs: Mapping[str, Member]) -> dict[str, Any]:
        stored = {name: _stored_fit(self._file_of(member)) for name, member in jobs.items()}
        return {name: as_outcome(result) for name, result in stored.items() if result is not None}

    def store(self, name: str, job: Member, outcome: Any) -> None:
        if not isinstance(outcome, str):  # a rerun tries a failed series again
            save(pack(*outcome), self._file_of(job))

    def settings(self) -> Json | None:
        """If their own file is damaged, the settings are recovered from any stored fit."""
        if (stored := super().settings()) is not None or not self.settings_file.is_file():
            return stored
        for file in sorted(self.path.glob("[!.]*.nc")):
            if (result := _stored_fit(file)) is not None:
                attrs = container.attributes(result)
                model = container.model_of(result)
                options = json.loads(attrs["options"])
                return fit_settings(model, attrs["method"], options, int(attrs["seed"]))
        return None

    def differences(self, wanted: Json, stored: Json) -> list[str]:
        """An earlier release's settings first get the defaults that have been added since."""
        if stored != wanted:
            with suppress(HiddendiffError):  # they are then compared as they stand
                model = parse_model(stored["model"])
                stored = fit_settings(model, stored["method"], stored["options"], stored["seed"])
        return super().differences(wanted, stored)

    def _file_of(self, member: Member) -> Path:
        """Its name depends on the data, so that a stored fit is never taken for that of other data."""
        digest = hashlib.sha256(member.y.to_csv().encode())
        for more in (member.times, member.covariates):
            digest.update(b"" if more is None else pd.DataFrame(more).to_csv().encode())
        stem = "".join(filter(str.isalnum, member.name))[:_NAME_LENGTH]
        return self.path / f"{stem}-{digest.hexdigest()[:_DIGEST_LENGTH]}.nc"


def fit_settings(model: Model, method: str, options: dict[str, Any], seed: int) -> Json:
    """All that decides the fits but the data, as `fits.json` holds it."""
    settings = {
        "format": max(_FIRST_FORMAT, model.format),
        "model": model.to_toml(),
        "method": method,
        "options": find(method).options(options).model_dump(),
        "seed": seed,
    }
    return as_read_back(settings)


def as_outcome(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `pack`. Unlike a result, they pass between processes without ArviZ."""
    return unpack(result), container.attributes(result)


def _stored_fit(file: Path) -> Result | None:
    """The result in a file; None if there is none or it is damaged, so that it is made again."""
    try:
        result = load(file)
        container.inputs_of(result)
        container.draws_of(result)
        container.warnings_of(result)
    except MemoryError:
        raise
    except Exception:  # damage shows as errors of many kinds
        return None
    return result
