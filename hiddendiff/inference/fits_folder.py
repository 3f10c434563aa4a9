"""The folder in which `fit_each` keeps each fit as it finishes, so that a rerun can resume."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from hiddendiff.data.members import Member
from hiddendiff.errors import DataError, HiddendiffError
from hiddendiff.methods.registry import find
from hiddendiff.model.loading import parse_model
from hiddendiff.model.spec import Model
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result
from hiddendiff.results.storage import load
from hiddendiff.runtime.files import write_text
from hiddendiff.runtime.seeds import Seed, resolve_seed

_FIRST_FORMAT = 2  # the first that had such folders
_SETTINGS = ("format", "model", "method", "options", "seed")
_NAME_LENGTH = 40  # leaves room under the shortest limit on a path, Windows' 260 characters


def file_name(member: Member) -> str:
    """It depends on the data, so that a stored fit is never taken for that of other data."""
    digest = hashlib.sha256(member.y.to_csv().encode())
    for more in (member.times, member.covariates):
        digest.update(b"" if more is None else pd.DataFrame(more).to_csv().encode())
    stem = "".join(filter(str.isalnum, member.name))[:_NAME_LENGTH]
    return f"{stem}-{digest.hexdigest()[:16]}.nc"


def stored_fit(file: Path) -> Result | None:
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


def claim(folder: Path, model: Model, method: str, options: dict[str, Any], seed: Seed) -> int:
    """Begin these fits in the folder, or check that it holds them; return their seed."""
    file = folder / "fits.json"
    if not file.is_file() and any(folder.glob("[!.]*")):
        raise DataError(f'"{folder}" holds something other than these fits. Name a new folder.')
    wanted = _settings(model, method, options, resolve_seed(seed))
    written = _written(file)
    stored = written or _recovered(folder) or wanted
    if seed is None:
        wanted["seed"] = stored["seed"]
    if stored != wanted:
        stored = _as_written_today(stored)
    if different := [key for key in _SETTINGS if wanted[key] != stored[key]]:
        raise DataError(
            f'"{folder}" holds other fits: they differ in {", ".join(different)}. Name a new folder, '
            "or repeat the first settings to resume them."
        )
    if written is None:
        write_text(file, json.dumps(wanted, indent=1))
    return int(wanted["seed"])


def _settings(model: Model, method: str, options: dict[str, Any], seed: int) -> dict[str, Any]:
    settings = {
        "format": max(_FIRST_FORMAT, model.format),
        "model": model.to_toml(),
        "method": method,
        "options": find(method).options(options).model_dump(),
        "seed": seed,
    }
    return dict(json.loads(json.dumps(settings)))  # as they will be read back


def _written(file: Path) -> dict[str, Any] | None:
    """The settings in the folder's own file, or None if it is absent or damaged."""
    try:
        stored = json.loads(file.read_text(encoding="utf-8"))
        return {key: stored[key] for key in _SETTINGS}
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return None


def _recovered(folder: Path) -> dict[str, Any] | None:
    """The settings as any stored fit records them."""
    for file in sorted(folder.glob("[!.]*.nc")):
        if (result := stored_fit(file)) is not None:
            attrs = container.attributes(result)
            options = json.loads(attrs["options"])
            return _settings(
                container.model_of(result), attrs["method"], options, int(attrs["seed"])
            )
    return None


def _as_written_today(stored: dict[str, Any]) -> dict[str, Any]:
    """Settings from an earlier release, with the defaults that have been added since."""
    with suppress(HiddendiffError):  # they are then compared as they stand
        model = parse_model(stored["model"])
        return _settings(model, stored["method"], stored["options"], stored["seed"])
    return stored
