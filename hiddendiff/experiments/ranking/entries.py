"""The models to be ranked: each with its name, and with what it takes of the user's data."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from os import PathLike
from typing import Any, NamedTuple

from hiddendiff.analysis.evidence import MASS_AND_DENSITY, same_numbers
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.realized import returns_and_measure
from hiddendiff.data.rows import has_labels
from hiddendiff.errors import DataError, OptionError, UnsupportedError, unknown
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.fitting import checked_series
from hiddendiff.model import Model, load_model
from hiddendiff.results import container
from hiddendiff.results.answer import KNOWN
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime.files import split_names


class Entry(NamedTuple):
    """A model, and its result if the user has fitted it already."""

    model: Model
    result: Result | None = None


def named_entries(models: Any) -> dict[str, Entry]:
    """The argument `models` of `compare_models`, checked, and by the names for the table."""
    if isinstance(models, str):
        models = split_names(models)
    if _is_result(models) or not isinstance(models, Iterable):
        models = [models]
    if isinstance(models, Mapping):
        entries = {str(name): _entry(source) for name, source in models.items()}
    else:
        entries = {}
        for entry in map(_entry, models):
            entries[_unused(entry.model.name, entries)] = entry
    if len(entries) < 2:
        raise OptionError("Name at least two models. To compare methods on one, use hd.compare.")
    _refuse_twins(entries)
    counts = [name for name, entry in entries.items() if entry.model.observation.discrete]
    if 0 < len(counts) < len(entries):
        raise UnsupportedError(f"{MASS_AND_DENSITY} The models of counts: {', '.join(counts)}.")
    return entries


def _is_result(source: Any) -> bool:
    return not isinstance(source, str | PathLike | Model) and hasattr(source, "attrs")


def _entry(source: Any) -> Entry:
    if not _is_result(source):
        return Entry(load_model(source))
    attrs = container.attributes(source)
    if attrs["method"] != "exact" and attrs["kind"] != KNOWN:
        raise UnsupportedError(
            f'The result of model "{attrs["model"]}" is from method "{attrs["method"]}", and a '
            'ranking needs "exact". Give the model itself, with the series.'
        )
    return Entry(container.model_of(source), source)


def _unused(name: str, taken: Mapping[str, Any]) -> str:
    """The name, with a number after it if it is taken."""
    candidates = [name, *(f"{name} ({number})" for number in range(2, len(taken) + 2))]
    return next(each for each in candidates if each not in taken)


def _refuse_twins(entries: dict[str, Entry]) -> None:
    """A model that is given twice would get twice the prior probability."""
    names = list(entries)
    for place, name in enumerate(names):
        for earlier in names[:place]:
            are_unfitted = entries[name].result is None or entries[earlier].result is None
            is_same_fit = are_unfitted or entries[name].result is entries[earlier].result
            if is_same_fit and entries[name].model == entries[earlier].model:
                raise OptionError(f'"{earlier}" and "{name}" are the same model. Give it once.')


class Data(NamedTuple):
    """The arguments `y`, `times` and `covariates` of `compare_models`."""

    y: Any
    times: Any
    covariates: Any

    def check(self, entries: dict[str, Entry]) -> None:
        """Refuse what is lacking, and what no model would use."""
        unfitted = {name: entry.model for name, entry in entries.items() if entry.result is None}
        if unfitted and self.y is None:
            raise DataError(f"Pass the series y, to which {', '.join(unfitted)} will be fitted.")
        if not unfitted and any(each is not None for each in self):
            raise OptionError("Results hold their own data. Drop y, times and covariates.")
        if self.covariates is not None and not any(map(_takes_covariates, unfitted.values())):
            raise DataError(
                "None of the models has covariates. Name them with model.with_covariates(mean=[...]) "
                "or (level=[...])."
            )
        for name in self.times if isinstance(self.times, Mapping) else ():
            if name not in unfitted:
                raise OptionError(unknown("model in times", name, unfitted))

    def paired(self, name: str, entries: dict[str, Entry]) -> tuple[Model, Dataset]:
        """One of the models, with dummies for any categories, and its dataset."""
        model, result = entries[name]
        if result is not None:
            return model, observe(model, *container.inputs_of(result))
        y = self.y
        if model.observation.measure is None:
            y = _returns_alone(y, [entry.model for entry in entries.values()])
        times = self.times.get(name) if isinstance(self.times, Mapping) else self.times
        covariates = self.covariates if _takes_covariates(model) else None
        model = model_for(model, covariates, y)
        return model, (checked_series if model.free else observe)(model, y, times, covariates)


def _takes_covariates(model: Model) -> bool:
    return bool(model.covariates or model.inputs)


def _returns_alone(y: Any, models: list[Model]) -> Any:
    """y without the realized measure, if it holds one for some of these models."""
    for model in models:
        if model.observation.measure is not None:
            with suppress(DataError):  # y holds no measure, as that model's own row will say
                returns, _ = returns_and_measure(y, model.name, not model.covariates.mean)
                return returns if has_labels(y) else returns.to_numpy()
    return y


def require_same_data(datasets: dict[str, Dataset]) -> None:
    """Refuse results that were fitted to different series."""
    (first, ours), *others = datasets.items()
    for name, theirs in others:
        if not same_numbers(ours.source.y.to_numpy(), theirs.source.y.to_numpy()):
            raise DataError(
                f'"{first}" and "{name}" are of different series. A score depends on the days, the '
                "unit and any transform, such as a logarithm: fit all the models to the same numbers."
            )
