"""Answers from outside the package: what a user's method returns, and what `Comparison.add` takes.

Each is checked against the model, and then gets the diagnostics of a built-in method's answer.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hiddendiff.errors import DataError
from hiddendiff.methods.contract import FEWEST_DRAWS, Problem
from hiddendiff.methods.diagnostics.bayesian import compare_with_prior, warn_of_chains
from hiddendiff.methods.diagnostics.frequentist import sampling_answer
from hiddendiff.methods.estimate import Estimate, real_numbers
from hiddendiff.methods.registry import priors
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, Model
from hiddendiff.results import container
from hiddendiff.results.answer import POSTERIOR, SAMPLING, Answer, Point
from hiddendiff.results.arviz_versions import Result, unpack

# Columns of a table of draws, in lower case: as ArviZ, Stan and R's coda and posterior name them.
_CHAIN_COLUMNS = ("chain", ".chain", "chain__")
_DRAW_COLUMNS = ("draw", ".iteration", "iteration", "iter", "iter__")
_WEIGHT_COLUMNS = ("weight", "weights", "log_weight", "log_weights", ".log_weight")
_DIVERGENCE_COLUMNS = ("diverging", "divergent__")
_ROUNDING = 1e-6  # allowed in a fixed value that a file has rounded
_MOST_NAMES = 12  # that a message lists; a table with a hidden path has thousands
_COPIES = 4000  # of an estimate that has no covariance: as many draws as any other result has
_MEASURES_OF_ERROR = ("importance_ess", "monte_carlo_error")  # attributes that a comparison reads


def answer_from(problem: Problem, given: Any) -> Answer:
    """The answer that some draws or an `Estimate` make. A `DataError` says why they make none."""
    model = problem.model
    if isinstance(given, Estimate):
        return _from_estimate(problem, given)
    if is_result(given):
        return _from_result(problem, given)
    variables = variables_of(model, given)
    draws = checked_draws(model, variables)
    statistics = {}
    if "diverging" in variables:
        statistics["diverging"] = _by_chain("diverging", variables["diverging"]) > 0
    warn_of_chains(problem, draws, statistics)
    _compare_with_any_prior(problem, draws)
    return Answer(POSTERIOR, draws, sample_stats=statistics)


def _compare_with_any_prior(problem: Problem, draws: Array) -> None:
    """Those checks blame the data or the prior, where here the method may be at fault."""
    if priors(problem.model) is not None:
        return
    apart = replace(problem, warnings=[])
    compare_with_prior(apart, draws)
    caveat = "Or else these draws are not the posterior: hd.compare can tell."
    problem.warnings += [type(each)(f"{each} {caveat}") for each in apart.warnings]


def variables_of(model: Model, given: Any) -> dict[str, Any]:
    """The draws in a table, a container or a dict, by name; and "diverging", if that is known."""
    if isinstance(given, pd.DataFrame):
        return _table_variables(model, given)
    if hasattr(given, "posterior") or getattr(given, "data_vars", None):
        return _container_variables(given)
    if isinstance(given, Mapping) and not hasattr(given, "attrs"):
        _require_names(model, given, and_no_others=True)
        return dict(given)
    raise DataError(
        f"This {type(given).__name__} holds no draws by name. Give a dict of them by parameter "
        f'({", ".join(model.free)}), a DataFrame, an ArviZ container with the group "posterior", or '
        "an hd.Estimate."
    )


def is_result(given: Any) -> bool:
    """Whether this is a result of `fit`."""
    return hasattr(given, "posterior") and "format_version" in getattr(given, "attrs", {})


def _from_estimate(problem: Problem, estimate: Estimate) -> Answer:
    model = problem.model
    _require_names(model, estimate.values, and_no_others=True)
    x = np.array([estimate.values[name] for name in model.free])
    for name, value in zip(model.free, x, strict=True):
        _require_support(model, name, value[None], "The estimate")
    if estimate.covariance is None:
        unknown = np.full(len(x), np.nan)
        on_bound = (x[:, None] == np.array(model.boxes())).any(axis=1)
        point = Point(x, np.diag(unknown), unknown, unknown, on_bound, "none")
        return Answer(SAMPLING, np.tile(x, (1, _COPIES, 1)), point)
    space = model.space()
    u = space.unconstrain(x)
    slopes = np.exp(space.log_slopes(u))  # dx/du, for the delta method
    natural = estimate.covariance.loc[list(model.free), list(model.free)].to_numpy()
    search = Search(model, space, starts=u[None])
    flat = np.zeros(len(u), bool)
    return sampling_answer(problem, search, u, natural / np.outer(slopes, slopes), flat, "wald")


def _from_result(problem: Problem, result: Result) -> Answer:
    """A result of `fit` keeps its kind, its point estimate and its warnings."""
    attrs = container.attributes(result)
    names = list(problem.model.free)
    draws = checked_draws(problem.model, container.draws_of(result))
    known = set(map(str, problem.warnings))
    problem.warnings += [
        each for each in container.stored_warnings(attrs) if str(each) not in known
    ]
    answer = Answer(attrs["kind"], draws)
    answer.statistics = {key: attrs[key] for key in _MEASURES_OF_ERROR if key in attrs}
    if (stored := unpack(result).get("point_estimate")) is not None:
        stored = stored.sel(parameter=names, other=names)
        fields = (stored[name].to_numpy() for name in Point._fields if name != "intervals")
        answer.point = Point._make([*fields, stored.attrs["intervals"]])
    return answer


def _container_variables(given: Any) -> dict[str, Any]:
    groups = unpack(given) if hasattr(given, "posterior") else {"posterior": given}
    variables = {str(name): each for name, each in groups["posterior"].data_vars.items()}
    if "diverging" in groups.get("sample_stats", ()):
        variables["diverging"] = groups["sample_stats"]["diverging"]
    return variables


def _column(table: pd.DataFrame, names: tuple[str, ...]) -> Any:
    """The values of the first of these columns or index levels that the table has, or None."""
    for name in names:
        for own in (*table.columns, *table.index.names):
            if str(own).lower() == name:
                return table[own].to_numpy() if own in table else table.index.get_level_values(own)
    return None


def chain_labels(table: pd.DataFrame) -> Array:
    """The chain of each row. A table that does not say holds one chain."""
    labels = _column(table, _CHAIN_COLUMNS)
    return np.zeros(len(table), int) if labels is None else np.asarray(labels)


def _refuse_weights(model: Model, table: pd.DataFrame) -> None:
    """Weighted draws, taken as equal, would be of another distribution."""
    for name in table.columns:
        is_weight = str(name).lower() in _WEIGHT_COLUMNS and name not in model.supports
        if is_weight and len(np.unique(table[name])) > 1:
            raise DataError(
                f'These draws have a column "{name}", but every draw must count equally. Resample '
                "the rows by their weights, as by table.sample(len(table), replace=True, "
                "weights=...), and drop that column. If it holds no weights, just drop it."
            )


def _table_variables(model: Model, table: pd.DataFrame) -> dict[str, Any]:
    """The columns that matter, each with the axes (chain, draw)."""
    _require_names(model, table.columns)
    _refuse_weights(model, table)
    chains = pd.factorize(chain_labels(table), use_na_sentinel=False)[0]
    lengths = np.bincount(chains, minlength=1)
    if np.ptp(lengths):
        raise DataError(
            f"The chains must be equally long, but have from {lengths.min()} to {lengths.max()} "
            "draws. Did a run stop early? Leave that chain out, or cut the others."
        )
    numbers = _column(table, _DRAW_COLUMNS)
    # Chains that follow one another unlabelled repeat their numbers, and keep their order.
    is_numbered = (
        numbers is not None and not pd.MultiIndex.from_arrays([chains, numbers]).has_duplicates
    )
    order = np.lexsort([numbers, chains] if is_numbered else [chains])
    rows = order.reshape(len(lengths), -1)
    variables = {name: table[name].to_numpy()[rows] for name in model.supports if name in table}
    if (diverging := _column(table, _DIVERGENCE_COLUMNS)) is not None:
        variables["diverging"] = np.asarray(diverging)[rows]
    return variables


def checked_draws(model: Model, variables: Mapping[str, Any]) -> Array:
    """The free parameters' draws, with the axes (chain, draw, parameter). Others are left out."""
    _require_names(model, variables)
    for name in model.fixed.keys() & variables.keys():
        if not np.allclose(
            real_numbers(name, variables[name]), model.fixed[name], rtol=10 * _ROUNDING
        ):
            raise DataError(
                f'Model "{model.name}" fixes {name} at {model.fixed[name]:g}, but these draws give '
                "it other values: they are of another model."
            )
    columns = {name: _by_chain(name, variables[name]) for name in model.free}
    if len({each.shape for each in columns.values()}) > 1:
        shapes = ", ".join(f"{name} has {each.shape}" for name, each in columns.items())
        raise DataError(f"Every parameter's draws need the same shape (chain, draw), but {shapes}.")
    for name, column in columns.items():
        if count := np.sum(~np.isfinite(column)):
            raise DataError(f"{count} of the {column.size} draws of {name} are not finite.")
        _require_support(model, name, column, "Each draw")
    draws = np.stack(list(columns.values()), axis=-1)
    if len({chain.tobytes() for chain in draws}) < len(draws) and np.ptp(draws, axis=1).any():
        raise DataError("Two chains are the same, draw for draw. Give each its own seed or file.")
    return draws


def _by_chain(name: str, values: Any) -> Array:
    """One variable's draws, with the axes (chain, draw)."""
    if isinstance(values, xr.DataArray) and "chain" in values.dims:
        values = values.transpose("chain", ...)
    draws = real_numbers(f"The draws of {name}", values)
    if draws.ndim == 0:
        raise DataError(f"{name} is one number, not draws. For a point estimate, use hd.Estimate.")
    if draws.ndim > 2 or draws.shape[-1] < FEWEST_DRAWS or not draws.size:
        is_transposed = draws.ndim == 2 and len(draws) >= FEWEST_DRAWS
        raise DataError(
            f"The draws of {name} need the shape (chain, draw) or (draw,), with at least "
            f"{FEWEST_DRAWS} draws in a chain, not {draws.shape}."
            + (" Transpose them." if is_transposed else "")
        )
    return np.atleast_2d(draws)


def _require_names(model: Model, given: Collection[Any], and_no_others: bool = False) -> None:
    others = [str(name) for name in given if name not in model.free]
    needed = f'Model "{model.name}" estimates {", ".join(model.free)}'
    if missing := [name for name in model.free if name not in given]:
        nearest = get_close_matches(missing[0], others, n=1)
        hint = f' Is "{nearest[0]}" meant for {missing[0]}?' if nearest else ""
        listed = ", ".join([str(name) for name in given][:_MOST_NAMES]) or "none"
        more = ", ..." if len(given) > _MOST_NAMES else ""
        raise DataError(
            f"{needed}, but there is nothing for {', '.join(missing)}.{hint} The names given are: "
            f"{listed}{more}."
        )
    if others and and_no_others:
        fixed = " It is fixed." if others[0] in model.fixed else ""
        raise DataError(f'{needed}, and not "{others[0]}".{fixed} Leave it out.')


def _require_support(model: Model, name: str, values: Array, subject: str) -> None:
    """A value may lie on a bound, but not on the edge of the support, where the model is undefined."""
    support = model.supports[name]
    box = model.parameters[name].box(support)
    if (outside := values[~support.holds(values)]).size:
        limits = f"{support}, where the model is defined"
        remedy = "Is it on another scale, such as the logarithm?"
    elif (outside := values[(values < box.lower) | (values > box.upper)]).size:
        limits = f"the model's bounds, {box}"
        remedy = f"Keep to them, or lift them by model.with_bounds({name}=None)."
    else:
        return
    found = f"{outside.size} of {values.size} do not, such as" if values.size > 1 else "it is"
    raise DataError(
        f"{subject} of {name} must lie within {limits}, but {found} {outside[0]:g}. {remedy}"
    )
