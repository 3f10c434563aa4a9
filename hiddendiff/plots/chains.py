"""ArviZ's trace, rank and pair plots, as one Matplotlib figure under either generation of ArviZ."""

import warnings
from typing import Any

import numpy as np

from hiddendiff.plots import style
from hiddendiff.plots.style import Figure
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, arviz, pack, unpack, uses_trees

_GROUPS = ("posterior", "sample_stats")
_LOOK: Any = {"font.size": 9, "lines.markersize": 2, "lines.linewidth": 0.8}


def kinds_for(result: Result) -> list[str]:
    """The plots that make sense: ranks need two chains, and pairs two parameters."""
    draws = list(container.draws_of(result).values())
    possible = {"trace": True, "rank": len(draws[0]) > 1, "pair": len(draws) > 1}
    return [kind for kind in possible if possible[kind]]


def plot_chains(result: Result, kind: str, *, width: float = style.WIDTH) -> Figure:
    """ArviZ's `plot_trace`, `plot_rank` or `plot_pair`, laid out for this width."""
    from matplotlib import pyplot

    groups = unpack(result)
    data = pack({name: groups[name] for name in _GROUPS if name in groups}, {})
    count = len(groups["posterior"])
    diverged = "diverging" in groups.get("sample_stats", ())
    rows, columns = style.grid_shape(count, width)
    size = (width, 0.55 * width + 1.5 if kind == "pair" else 2.2 * rows)  # in inches
    with warnings.catch_warnings(), pyplot.rc_context(_LOOK), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of short or stuck chains, which the report has named
        plot = getattr(arviz(), f"plot_{kind}")
        layout: Any
        if uses_trees():
            # Unthinned, the rank plot's test rejects most sound chains that often stay in place.
            layout = {"thin": True} if kind == "rank" else {"visuals": {"divergence": diverged}}
            layout |= {} if kind == "pair" else {"col_wrap": columns}
            drawn = plot(data, backend="matplotlib", figure_kwargs={"figsize": size}, **layout)
            figure = drawn.viz["figure"].item()
        else:
            layout = {
                "trace": {"figsize": (width, 1.6 * count), "compact": False},
                "rank": {"figsize": size, "grid": (rows, columns)},
                "pair": {"figsize": size, "divergences": diverged, "textsize": 9},
            }[kind]
            figure = np.ravel(plot(data, backend="matplotlib", **layout))[0].figure
    figure.set_layout_engine("constrained")
    return figure
