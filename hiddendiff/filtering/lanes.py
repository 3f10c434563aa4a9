"""How many nodes or particles compiled code handles at once: eight, or one where it cannot.

The filters are written once, for a *block* of them. In the plain form a block is a single float.
`HIDDENDIFF_VECTORS=0` in the environment chooses that form.
"""

import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from hiddendiff.model import Array, Formula, formula, is_built_in

BLOCK = 8  # arrays are laid out in multiples of this, whatever the width
_without_vectors: set[Any] = set()  # the traits whose passes could not be compiled on vectors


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
    from hiddendiff.filtering import vectors

    return Lanes(vectors.WIDTH, vectors.load, vectors.store, vectors.arange)


def run_in_lanes(make: Callable[[Any, Lanes], Formula], traits: Any, *arguments: Any) -> Any:
    """Run the pass `make(traits, lanes)` on vectors or, if they cannot be compiled, on plain floats.

    That is to be expected of a user's density, which may branch on x or call any function. The
    `traits` describe a model, and hold its `step`.
    """
    if traits in _without_vectors:
        return make(traits, PLAIN)(*arguments)
    try:
        return make(traits, preferred_lanes())(*arguments)
    except Exception as error:  # Numba and LLVM have errors of many kinds
        result = make(traits, PLAIN)(*arguments)  # this raises too, if vectors are not to blame
        _without_vectors.add(traits)
        if is_built_in(traits.step.log_emission) and is_built_in(traits.step.log_next):
            message = (
                f"Vector instructions failed ({type(error).__name__}): the filter will be slower. "
                "Its results are the same."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result
