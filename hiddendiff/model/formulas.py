"""One formula, three evaluators.

A *formula* is a plain function of numbers and of `params`, a bundle of constants read by attribute
(`params.mu`). Written with arithmetic and NumPy's elementwise functions, the same text runs on NumPy
arrays, on PyTensor variables and, compiled by Numba, on scalars.
"""

import inspect
import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import overload, register_jitable
from scipy.special import betaln, gammaln

from hiddendiff.model.types import Constants, Formula, Real

F = TypeVar("F", bound=Formula)

LOG_2PI = float(np.log(2 * np.pi))
_formulas: set[Formula] = set()


def formula(function: F) -> F:
    """Mark a function as callable from compiled code too.

    It is always inlined. Numba names machine code by counters that start afresh in each process, so
    two cached loops could otherwise hold different formulas under one name, and call the wrong one.
    """
    if function not in _formulas:
        register_jitable(error_model="numpy", forceinline=True, no_cfunc_wrapper=True)(function)
        _formulas.add(function)
    return function


def mapped(params: Constants, function: Callable[[Real], Real]) -> Constants:
    """The constants, with a function applied to those that are arrays."""
    return Constants(**{n: function(v) if np.ndim(v) else v for n, v in vars(params).items()})


def select(params: Constants, rows: Any) -> Constants:
    """Keep some of the parameter points that `params` holds."""
    return mapped(params, lambda value: value[rows])


def _dual(numeric: Formula, symbolic: str) -> Formula:
    """A function of NumPy's or SciPy's that does not take PyTensor's variables, made to."""

    def either(*arguments: Real) -> Real:
        if not any(hasattr(argument, "owner") for argument in arguments):
            return numeric(*arguments)
        import pytensor.tensor

        return attrgetter(symbolic)(pytensor.tensor)(*arguments)

    return either


log_gamma, log_beta = _dual(gammaln, "gammaln"), _dual(betaln, "special.betaln")
maximum, sign = _dual(np.maximum, "maximum"), _dual(np.sign, "sign")


def where(condition: Real, a: Real, b: Real) -> Real:
    """`np.where`, which in compiled code gives a number, or a block of them, and not an array."""
    return np.where(condition, a, b)


def largest(block: Real) -> float:
    """The largest of a block of numbers. In compiled code a single number is a block too."""
    return np.max(block)


def summed(block: Real) -> float:
    """The sum of a block of numbers."""
    return np.sum(block)


@formula
def log_add_exp(a: Real, b: Real) -> Real:
    """log(exp a + exp b)."""
    return maximum(a, b) + np.log1p(np.exp(-np.abs(a - b)))


def log_one_plus_exp(z: Real) -> Real:
    """log(1 + exp z), for z ≤ 0."""
    return np.log1p(np.exp(z))


def compiled_as(function: Formula, body: Formula, first: Any = numba.types.Type) -> None:
    """Give a function another body in compiled code, where its first argument is of this type."""

    def choose(*given: Any) -> Formula | None:
        return body if isinstance(given[0], first) else None

    choose.__signature__ = inspect.signature(body)  # type: ignore[attr-defined]
    overload(function, jit_options={"forceinline": True}, strict=False)(choose)


compiled_as(where, lambda condition, a, b: a if condition else b, numba.types.Boolean)
compiled_as(log_gamma, lambda x: math.lgamma(x), numba.types.Number)
compiled_as(gammaln, lambda x: math.lgamma(x), numba.types.Number)  # for users' own laws
compiled_as(maximum, lambda a, b: np.maximum(a, b))
compiled_as(sign, lambda x: np.sign(x))
compiled_as(largest, lambda block: block, numba.types.Number)
compiled_as(summed, lambda block: block, numba.types.Number)
compiled_as(log_one_plus_exp, lambda z: np.log1p(np.exp(z)) if largest(z) > -28 else 0 * z)


@formula
def normal_log_density(x: Real, mean: Real, sd: Real) -> Real:
    """log N(x; mean, sd²)."""
    return -0.5 * ((x - mean) * (1 / sd)) ** 2 - (np.log(sd) + 0.5 * LOG_2PI)
