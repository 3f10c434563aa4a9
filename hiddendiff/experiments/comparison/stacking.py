"""Several methods' draws in one ArviZ container, along a dimension of their own."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hiddendiff.model import Array
from hiddendiff.results import container
from hiddendiff.results.answer import SAMPLING, TAILS
from hiddendiff.results.arviz_versions import Result, pack, uses_trees
from hiddendiff.results.summaries import summary

_DIAGNOSTICS = ["ess", "ess_tail", "r_hat"]
_NOTE = (
    "Each method's draws are thinned to one number, and cut into one number of chains. ESS and R-hat "
    'judge only the methods that are Markov chains: the group "methods" has theirs, from all draws.'
)


class _SelectsMethod:
    """Reads ``sel(method="exact")`` as a label, where "method" is a dimension.

    xarray keeps that keyword for itself, and would select nothing. ArviZ 0.23 selects by keywords,
    so its summary would fail, and its plots would pool all methods under each one's name.
    """

    __slots__ = ()

    def sel(self: Any, indexers: Any = None, method: Any = None, **keywords: Any) -> Any:
        """As in xarray, but for `method`."""
        select = super().sel  # type: ignore[misc]
        if method is None or "method" not in self.dims:
            return select(indexers, method, **keywords)
        return select({"method": method}, drop=keywords.get("drop", False)).sel(
            indexers, **keywords
        )


class _Variable(_SelectsMethod, xr.DataArray):  # type: ignore[misc]
    __slots__ = ()


class _Group(_SelectsMethod, xr.Dataset):  # type: ignore[misc]
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        return _Variable(item) if isinstance(item, xr.DataArray) else item


def stacked(results: Mapping[str, Result], dim: Hashable) -> Result:
    """The results of one model, by name, as one container with the dimension `dim`."""
    draws = [container.draws_of(result) for result in results.values()]
    names = list(draws[0])
    shapes = [each[names[0]].shape for each in draws]
    chains = max(count for count, _ in shapes)
    length = min(count * steps for count, steps in shapes) // chains
    labels = {dim: list(results)}
    ways = [_by_rank if each.attrs["kind"] == SAMPLING else _evenly for each in results.values()]
    variables = {}
    for name in names:
        kept = [thin(each[name], chains * length) for thin, each in zip(ways, draws, strict=True)]
        # A longer chain is cut into several.
        reshaped = np.stack(kept, axis=-1).reshape(chains, length, -1)
        variables[name] = (("chain", "draw", dim), reshaped)
    positions = {"chain": np.arange(chains), "draw": np.arange(length)}
    posterior = xr.Dataset(variables, positions | labels, {"note": _NOTE})
    methods = _table_of_methods(results, dim).assign(
        chains=(dim, [count for count, _ in shapes]), draws=(dim, [steps for _, steps in shapes])
    )
    groups = {"posterior": posterior, "methods": methods}
    if not uses_trees():
        groups = {name: _Group(g.data_vars, g.coords, g.attrs) for name, g in groups.items()}
    return pack(groups, {"note": _NOTE})


def _evenly(draws: Array, count: int) -> Array:
    """So many evenly spaced draws, in their order and none twice."""
    return draws.ravel()[np.arange(count) * draws.size // count]


def _by_rank(draws: Array, count: int) -> Array:
    """So many of a frequentist parameter's draws, with the median and the 95% range of them all.

    The two draws around each of those quantiles are kept, and others evenly between. They are put
    in the order of the ranks of `_evenly`, which keeps the dependence between parameters.
    """
    last, last_of_all = count - 1, draws.size - 1
    among_all = {0: 0, last: last_of_all}  # by rank among those that are kept
    for level in (TAILS[0], 0.5, TAILS[1]):
        for rounded in (math.floor, math.ceil):
            among_all[rounded(level * last)] = rounded(level * last_of_all)
    ranks = _evenly(draws, count).argsort().argsort()
    places = np.interp(ranks, *np.transpose(sorted(among_all.items())))
    return np.sort(draws, axis=None)[places.round().astype(int)]


def _table_of_methods(results: Mapping[str, Result], dim: Hashable) -> xr.Dataset:
    """Each method's own summary. Its diagnostics are NaN unless it is a Markov chain."""
    columns = ["estimate", "sd", "lower", "upper", *_DIAGNOSTICS]
    tables = [summary(each).reindex(columns=columns).to_xarray() for each in results.values()]
    table = xr.concat(tables, dim).drop_attrs()
    kinds = [each.attrs["kind"] for each in results.values()]
    labels = {dim: list(results), "parameter": table["parameter"].to_numpy().tolist()}
    return table.assign(kind=(dim, kinds)).assign_coords(labels)
