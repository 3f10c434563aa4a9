"""How many nodes the compiled passes handle at once: eight, or one where that cannot be compiled.

The passes are written once, for a *block* of nodes. In the plain form a block is a single float.
`HIDDENDIFF_VECTORS=0` in the environment chooses that form.
"""

import os
from functools import cache
from typing import NamedTuple

import numba

from hiddendiff.model.formulas import Array, Formula, as_records, formula, summed
from hiddendiff.model.observations import Observation
from hiddendiff.model.observations.custom import Measurement

BLOCK = 8  # nodes are laid out in multiples of this, whatever the width


class Lanes(NamedTuple):
    """The width of a block, and the operations that make and store one."""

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
def _counting(first: float, step: float) -> float:
    return float(first)


PLAIN = Lanes(1, _load, _store, _counting)


def preferred_lanes() -> Lanes:
    """Vectors, unless the user has turned them off. This raises if Numba cannot take them."""
    if os.getenv("HIDDENDIFF_VECTORS") == "0":
        return PLAIN
    from hiddendiff.filtering.quadrature import vectors

    return Lanes(vectors.WIDTH, vectors.load, vectors.store, vectors.arange)


@cache
def suits_vectors(observation: Observation) -> bool:
    """Whether the law's density runs on vectors. A user's may branch on x, or call any function."""
    if not isinstance(observation, Measurement):
        return True
    log_density, k = observation.log_density, as_records(observation.trial_constants())
    try:
        arange = preferred_lanes().arange
        numba.njit(lambda k: summed(log_density(1.0, arange(0.5, 0.0), k[0])))(k)
    except Exception:  # Numba and LLVM have errors of many kinds
        return False
    return True
