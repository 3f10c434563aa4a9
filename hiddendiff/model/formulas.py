"""One formula, three evaluators.

A *formula* is a plain function of numbers and of `k`, a bundle of constants read by attribute
(`k.mu`). Written with arithmetic and NumPy's elementwise functions, the same text runs on NumPy
arrays, on PyTensor variables and, compiled by Numba, on scalars.
"""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import NDArray
from scipy.special import gammaln

Array = NDArray[Any]
Real = Any  # a float, an array or a PyTensor variable
Values = dict[str, Real]  # parameter name -> value
Constants = SimpleNamespace
Formula = Callable[..., Any]
F = TypeVar("F", bound=Formula)

LOG_2PI = float(np.log(2 * np.pi))
_formulas: set[Formula] = set()


def formula(function: F) -> F:
    """Mark a function as callable from compiled code too.

    It is always inlined. Numba names machine code by counters that start afresh in each process, so
    two cached loops could otherwise hold different formulas under one name, and call the wrong one.
    """
    if function not in _formulas:
        register_jitable(error_model="numpy", forceinline=True)(function)
        _formulas.add(function)
    return function


def compiled(function: Formula) -> Formula:
    """Compile a loop, once for each set of formulas that it closes over, and cache it on disk.

    Numba notices edits only to the loop's own file, so the sources of all that it calls go into
    the name under which it is cached. Users' own functions are compiled afresh in each process.
    """
    parts = _with_callees(function)
    if cached := all(map(_is_ours, parts)):
        digest = hashlib.sha256(" ".join(part.__qualname__ for part in parts).encode())
        for file in dict.fromkeys(part.__code__.co_filename for part in parts):
            digest.update(Path(file).read_bytes())
        function.__qualname__ += "_" + digest.hexdigest()[:12]
    dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
    if cached:
        with suppress(RuntimeError):  # no folder can be written: each process compiles afresh
            dispatcher.enable_caching()
    return dispatcher


def _is_ours(function: Formula) -> bool:
    return Path(function.__code__.co_filename).is_relative_to(Path(__file__).parents[1])


def _with_callees(function: Formula) -> list[Formula]:
    """The function, and every Python function that it reaches through ours."""
    if not _is_ours(function):
        return [function]
    named = inspect.getclosurevars(function)
    reached = sorted({**named.globals, **named.nonlocals}.items())
    callees = filter(inspect.isfunction, (inspect.unwrap(each) for _, each in reached))
    return [function, *(part for callee in callees for part in _with_callees(callee))]


def as_records(k: Constants, count: int = 1) -> Array:
    """Lay constants out for compiled code: one record for each of `count` parameter points."""
    records = np.empty(count, dtype=[(name, np.float64) for name in vars(k)])
    for name, value in vars(k).items():
        records[name] = np.ravel(value)
    return records


def select(k: Constants, rows: Any) -> Constants:
    """Keep some of the parameter points that `k` holds."""
    return Constants(**{name: v[rows] if np.ndim(v) else v for name, v in vars(k).items()})


def log_gamma(x: Real) -> Real:
    """log Γ(x), which NumPy lacks, for numbers and for PyTensor variables."""
    if isinstance(x, float | np.ndarray):
        return gammaln(x)
    import pytensor.tensor

    return pytensor.tensor.gammaln(x)


def log_one_plus_exp(z: Real) -> Real:
    """log(1 + exp z), for z ≤ 0."""
    return np.log1p(np.exp(z))


@overload(log_one_plus_exp)
def _skipping_negligible(z):  # type: ignore[no-untyped-def]  # Numba wants the lambda's signature
    return lambda z: np.log1p(np.exp(z)) if z > -37 else 0.0


@formula
def normal_log_density(x: Real, mean: Real, sd: Real) -> Real:
    """log N(x; mean, sd²)."""
    return -0.5 * ((x - mean) * (1 / sd)) ** 2 - (np.log(sd) + 0.5 * LOG_2PI)
