"""From a user's arguments, or a stored folder, to a checked design."""

from typing import Any

from hiddendiff.data.covariates import Columns
from hiddendiff.errors import DataError, ModelError
from hiddendiff.experiments.study.design import Cell, Design, grid, with_noise
from hiddendiff.experiments.study.flaws import Flaws
from hiddendiff.experiments.study.folder import Folder
from hiddendiff.filtering.dataset import with_categories
from hiddendiff.inference.fitting import chosen_methods
from hiddendiff.methods.registry import find
from hiddendiff.model.checks import count
from hiddendiff.model.loading import load_model, parse_model
from hiddendiff.model.spec import Model
from hiddendiff.runtime.files import PathLike
from hiddendiff.runtime.seeds import Seed, resolve_seed

_FORMER_DEFAULTS = {"pymc": {"draws": 500}}


def plan(
    model: Model | PathLike,
    source: Model | PathLike | None,
    axes: tuple[Any, Any, Any],
    replications: int,
    methods: Any,
    options: Any,
    seed: Seed,
    flaws: Flaws,
    covariates: Any,
) -> Design:
    """Check everything before any work starts. `axes` are the n, the truths and the noise levels."""
    model = with_categories(load_model(model), covariates)
    source = model if source is None else with_categories(load_model(source), covariates)
    if not model.free:
        raise ModelError("Every parameter is fixed: there is nothing to study.")
    if not set(model.free) & set(source.supports):
        raise ModelError(
            f"The model that simulates has no parameter {' or '.join(model.free)}, so no estimate "
            "has a true value."
        )
    cells, chosen = grid(source, *axes), chosen_methods(model, methods, options)
    with_noise(model, cells[0].noise)
    for name in chosen:
        find(name).require(model)
    if model.observation.measure and not source.observation.measure:
        raise ModelError("The model that simulates gives no realized measure.")
    needed = Columns(
        model.name,
        list(dict.fromkeys(model.inputs + source.inputs)),
        {**source.covariates.categories, **model.covariates.categories},
    )
    columns = needed.first_rows(covariates, max(cell.n for cell in cells)).to_dict("list")
    # With every default written out, a later release's other defaults make a different study.
    complete = {name: find(name).options(given).model_dump() for name, given in chosen.items()}
    total = count("replications", replications, 1)
    return Design(model, source, cells, total, complete, resolve_seed(seed), flaws, columns)


def with_former_defaults(options: Any, stored: dict[str, dict[str, Any]]) -> Any:
    """The user's options, with those defaults of an earlier release that a stored study began with."""
    for method, former in _FORMER_DEFAULTS.items():
        if method in stored and former.items() <= stored[method].items():
            options = {**(options or {}), method: former | (options or {}).get(method, {})}
    return options


def stored_design(folder: Folder) -> Design:
    """The design of the study in a folder."""
    if (settings := folder.settings()) is None:
        raise DataError(f'There is no study in "{folder.path}".')
    return Design(
        parse_model(settings["model"]),
        parse_model(settings["source"]),
        tuple(Cell(**cell) for cell in settings["cells"]),
        settings["replications"],
        settings["methods"],
        settings["seed"],
        Flaws(**settings.get("flaws", {})),
        settings.get("covariates"),
    )
