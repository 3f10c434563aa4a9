"""How many nodes the compiled passes handle at once: eight, or one where that cannot be compiled.

The passes are written once, for a *block* of nodes. In the plain form a block is a single float.
`HIDDENDIFF_VECTORS=0` in the environment chooses that form.
"""

import os
from typing import NamedTuple

from hiddendiff.model import Array, Formula, formula

BLOCK = 8  # nodes are laid out in multiples of this, whatever the width


class Lanes(NamedTuple):
    """The width of a block, and the operations on one.

    `load(array, at)` and `store(array, at, block)` read and write one. `arange(first, step)` makes
    one whose entries are first, first + step, and so on.
    """

    width: int
    load: Formula
    store: Formula
    arange: Formula


@formula
def _load(array: Array, at: int) -> float:
    return array[at]


@formula
def _store(array: Array, at: int, value: float) -> None:
    array[at] = value


@formula
def _arange(first: float, step: float) -> float:
    return float(first)


PLAIN = Lanes(1, _load, _store, _arange)


def preferred_lanes() -> Lanes:
    """Vectors, unless the user has turned them off. This raises if Numba cannot take them."""
    if os.getenv("HIDDENDIFF_VECTORS") == "0":
        return PLAIN
    from hiddendiff.filtering.quadrature import vectors

    return Lanes(vectors.WIDTH, vectors.load, vectors.store, vectors.arange)
