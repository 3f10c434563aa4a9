"""The differences between ArviZ 0.23 and ArviZ 1."""

import warnings
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from hiddendiff.results.answer import Array
from hiddendiff.runtime.caches import writable_home

Result = Any  # an xarray.DataTree with ArviZ 1, an arviz.InferenceData with 0.23
Groups = dict[str, xr.Dataset]  # a container's, by name
_FEWEST_WEIGHTS = 50  # which put ten in the tail
_FEWEST_IN_TAIL = 5  # distinct ones; ArviZ fits no Pareto law to fewer


@cache
def uses_trees() -> bool:
    """Whether the installed ArviZ takes xarray's DataTree as its container."""
    return not version("arviz").startswith("0.")


@cache
def arviz() -> ModuleType:
    """ArviZ, imported on first use and without 0.23's notice of its coming successor."""
    with writable_home(), warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    return arviz


def pack(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> Result:
    """The container that `pm.sample` returns on this installation."""
    if uses_trees():
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*not defined in the InferenceData scheme")
        return arviz().InferenceData(attrs=attrs, **groups)


def unpack(result: Result) -> dict[str, xr.Dataset]:
    """A container's groups by name."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    return {name: result[name] for name in result.groups()}


def _statistics() -> Any:
    """What has `ess`, `rhat` and `psislw` for arrays. ArviZ 1 offers them without importing its plots."""
    if not uses_trees():
        return arviz()
    from arviz_stats.base import array_stats

    return array_stats


def effective_size(draws: Array, method: str = "bulk") -> float:
    """The effective sample size of draws with axes (chain, draw): of their "bulk" or their "mean"."""
    return float(_statistics().ess(draws, method=method)) if np.ptp(draws) > 0 else 1.0


def tail_size(draws: Array) -> float:
    """The smaller of the effective sample sizes of the 5% and the 95% quantile."""
    ends = np.quantile(draws, [0.05, 0.95])
    return min(effective_size(1.0 * tail, "mean") for tail in (draws <= ends[0], draws >= ends[1]))


def r_hat(draws: Array) -> float:
    """Rank-normalised split R-hat; a single chain is compared with its own second half."""
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        value = float(_statistics().rhat(draws))
    return value if np.isfinite(value) else np.inf  # frozen chains have no variance


def pareto_k(log_weights: Array) -> float:
    """The shape of the importance weights' upper tail; above 0.7 their mean is unreliable.

    It is infinite where too few distinct weights show that tail, as in a chain that is stuck.
    """
    return pareto_smoothed(log_weights[np.isfinite(log_weights)])[1]


def pareto_smoothed(log_weights: Array) -> tuple[Array, float]:
    """Finite log weights with their upper tail smoothed, up to a constant; and its `pareto_k`."""
    count = len(log_weights)
    # The largest weights, to which Pareto smoothing fits its law: Vehtari and others' rule.
    tail = np.sort(log_weights)[-int(min(count / 5, 3 * np.sqrt(count))) :]
    if count < _FEWEST_WEIGHTS or len(np.unique(np.exp(tail - tail[-1]))) < _FEWEST_IN_TAIL:
        return log_weights, np.inf
    # ArviZ 1 takes the weights' reciprocals, and 0.23 writes into its argument.
    argument = -log_weights if uses_trees() else log_weights.copy()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        smoothed, k = _statistics().psislw(argument)
    return smoothed, float(k)
