"""Colours and markers for the methods in one figure, a user's own among them."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any

from hiddendiff.plots import style

# From Paul Tol's vibrant and bright palettes. The markers are open, as no built-in method's is.
_SPARE = [("#EE3377", "o"), ("#33BBEE", "s"), ("#CCBB44", "^"), ("#CC3311", "D"), ("#228833", "v")]


def looks(methods: Iterable[Any]) -> dict[str, dict[str, Any]]:
    """Keywords for Matplotlib, by method. Those that are not built in take the spare looks in turn."""
    spare = cycle(_SPARE)
    chosen = {}
    for method in dict.fromkeys(map(str, methods)):
        chosen[method] = style.look(method)
        if style.colour(method) == style.GREY:
            colour, marker = next(spare)
            chosen[method] = {"color": colour, "marker": marker, "markerfacecolor": "white"}
    return chosen
