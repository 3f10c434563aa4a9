"""From a command's file and flags to a model, a series and a fit."""

import dataclasses
import io
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hiddendiff as hd
from hiddendiff.cli import flags
from hiddendiff.cli.flags import Reading
from hiddendiff.errors import OptionError, unknown
from hiddendiff.files import require_folder

_OF_THE_SERIES = ("column", "prices", "log", "demean", "scale")  # and not of the whole file


class Inputs(NamedTuple):
    """A model, the observations, and the keywords `times` and `covariates`."""

    model: Any
    y: Any
    more: dict[str, Any]


def read_inputs(file: str, model: Any, fix: list[str] | None, reading: Reading) -> Inputs:
    """Read what the model needs from one file."""
    from hiddendiff.cli.output import note

    spec, keywords = hd.load_model(model), dataclasses.asdict(reading)
    roles = [flags.names(keywords.pop(f"{role}_covariates")) for role in ("mean", "level")]
    spec = (spec.with_covariates(*roles) if any(roles) else spec).fix(**flags.numbers(fix))
    step, measure = keywords.pop("step"), keywords.pop("measure")
    as_prices = flags.names(keywords.pop("covariate_prices"))
    if stray := set(as_prices) - set(spec.covariates.columns):
        raise OptionError(unknown("covariate", min(stray), spec.covariates.columns))
    source = _rereadable(file)
    y = hd.read_series(source(), **keywords)
    description = (
        f"{'Standard input' if file == '-' else Path(file).name}: {y.attrs['description']}"
    )
    note(description)
    common = {key: value for key, value in keywords.items() if key not in _OF_THE_SERIES}
    more = {"covariates": read_covariates(source, spec, as_prices, **common)}
    more["times"] = None if step is None else hd.times_from_dates(y.index, spec.state.dt, step)
    if measure is not None:
        if spec.observation.log_measure_density is None:
            raise OptionError(f'Model "{spec.name}" takes no realized measure. Try "realized-sv".')
        logs = hd.read_series(source(), measure, log=True, **common) + 2 * math.log(
            abs(reading.scale)
        )
        y = y.to_frame().join(logs, rsuffix=" (log)")
    y.attrs["description"] = description
    return Inputs(spec, y, more)


def _rereadable(file: str) -> Callable[[], Any]:
    """Standard input can be read only once."""
    from hiddendiff.data.reading.sources import read_bytes

    return partial(io.BytesIO, read_bytes(file)) if file == "-" else lambda: file


def read_covariates(source: Any, model: Any, as_prices: Sequence[str] = (), **keywords: Any) -> Any:
    """The model's covariates, from a file or a function that opens one. None if it needs none."""
    import pandas as pd

    names = [name for name in model.covariates.columns if name not in model.covariates.lags]
    if not names or source is None:
        return None
    opened = source if callable(source) else _rereadable(source)
    return pd.DataFrame(
        {n: hd.read_series(opened(), n, prices=n in as_prices, **keywords) for n in names}
    )


def fit_inputs(inputs: Inputs, method: str, option: list[str] | None, **settings: Any) -> Any:
    """Fit what `read_inputs` gave, with a progress bar."""
    from hiddendiff.cli.output import progress_bars
    from hiddendiff.methods.table import find

    options = flags.pairs(option)
    find(method).options(options)
    with progress_bars():
        return hd.fit(inputs.model, inputs.y, method, **inputs.more, **settings, **options)


def require_writable(path: Path | None, *endings: str) -> None:
    """Refuse a file that could not be written, before any work is done."""
    if path is not None:
        require_folder(path.parent)
        if path.is_dir():
            raise OptionError(f'"{path}" is a folder; name a file to write.')
        if endings and path.suffix.lower() not in endings:
            raise OptionError(unknown("file ending", path.suffix, endings))
