"""From a command's file and flags to a model, a series and a fit."""

import dataclasses
from pathlib import Path
from typing import Any

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading
from hiddendiff.errors import OptionError, unknown
from hiddendiff.files import require_folder


def read_inputs(
    file: str, model: str, fix: list[str] | None, reading: Reading
) -> tuple[Any, Any, Any]:
    """The model, the series and its times."""
    from hiddendiff.cli.output import note

    spec, keywords = hd.load_model(model).fix(**flags.numbers(fix)), dataclasses.asdict(reading)
    step = keywords.pop("step")
    y = hd.read_series(file, **keywords)
    y.attrs["description"] = (
        f"{'Standard input' if file == '-' else Path(file).name}: {y.attrs['description']}"
    )
    note(y.attrs["description"])
    return spec, y, None if step is None else hd.times_from_dates(y.index, spec.state.dt, step)


def fit_inputs(
    inputs: tuple[Any, Any, Any], method: str, option: list[str] | None, **settings: Any
) -> Any:
    """Fit what `read_inputs` gave, with a progress bar."""
    from hiddendiff.cli.output import progress_bars
    from hiddendiff.methods.table import find

    (spec, y, times), options = inputs, flags.pairs(option)
    find(method).options(options)
    with progress_bars():
        return hd.fit(spec, y, method, times=times, **settings, **options)


def require_writable(path: Path | None, *endings: str) -> None:
    """Refuse a file that could not be written, before any work is done."""
    if path is not None:
        require_folder(path.parent)
        if path.is_dir():
            raise OptionError(f'"{path}" is a folder; name a file to write.')
        if endings and path.suffix.lower() not in endings:
            raise OptionError(unknown("file ending", path.suffix, endings))
