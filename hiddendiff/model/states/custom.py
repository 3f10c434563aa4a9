"""A user's own diffusion, from two Python functions.

A TOML file never holds code. A saved spec holds a fingerprint of the functions' values instead,
and opens in any process that has defined the same diffusion.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.formulas import Formula, as_records, formula
from hiddendiff.model.intervals import POSITIVE, REAL, Interval
from hiddendiff.model.states.euler import EulerState

_SUPPORTS = {"real": REAL, "positive": POSITIVE}
_RESERVED = ("dt", "x", "y", "e", "state", "normals", "chain", "draw", "time")
_defined: dict[str, "Diffusion"] = {}


class Diffusion(EulerState):
    """dX = drift(X, p) dt + diffusion(X, p) dW, by Euler steps of length `dt`.

    The functions read parameters as `p.name`, and may use arithmetic and NumPy's elementwise
    functions. `parameters` maps each name to "real", "positive" or a pair (lower, upper).
    A state whose `support` is "positive" is reflected at zero.
    """

    family = "custom"

    def __init__(
        self,
        drift: Formula,
        diffusion: Formula,
        parameters: Mapping[str, str | tuple[float, float]],
        support: str = "real",
        dt: float = 1.0,
    ) -> None:
        super().__init__(dt)
        checks.known("support", [support], _SUPPORTS)
        given = checks.table("parameters", parameters)
        supports = {name: _support(name, each) for name, each in given.items()}
        self.__dict__.update(drift=drift, diffusion=diffusion, positive=support == "positive")
        self.__dict__.update(_supports=supports, _arguments=(drift, diffusion, given, support, dt))
        drifts, diffusions = self._tried("drift"), self._tried("diffusion")
        text = repr([supports, support, self.dt, [f"{v:.9g}" for v in (*drifts, *diffusions)]])
        self.__dict__["fingerprint"] = hashlib.sha256(text.encode()).hexdigest()[:16]
        self.__dict__["constant_diffusion"] = bool(np.ptp(diffusions) == 0)
        _defined.setdefault(self.fingerprint, self)

    fingerprint: str

    def _tried(self, role: str) -> list[float]:
        """One function's values at fixed points, once NumPy and Numba have both taken it."""
        function = getattr(self, role)
        offsets = 0.1 + 0.13 * np.arange(len(self.supports))
        pairs = zip(self.supports.items(), offsets, strict=True)
        k = self.constants({name: float(side.from_line(u)) for (name, side), u in pairs})
        x = np.geomspace(0.01, 100, 9)
        x = x if self.positive else np.r_[-x, x]
        try:
            with np.errstate(all="ignore"):
                values = function(x, k) + 0 * x
            numba.njit(function)(1.0, as_records(k)[0])
        except Exception as error:
            raise ModelError(
                f"The {role} must be a function f(x, p) that reads parameters as p.name "
                f"({', '.join(self.supports)}) and uses only arithmetic and NumPy's elementwise "
                f"functions. Trying it gave: {type(error).__name__}: {str(error)[:300]}"
            ) from None
        if np.isnan(values).any():
            raise ModelError(
                f"The {role} is not a number at x = {x[np.isnan(values)][-1]:g}. If the state "
                'cannot be negative, pass support="positive".'
            )
        formula(function)
        return list(values)

    @property
    def supports(self) -> dict[str, Interval]:
        return dict(self.__dict__["_supports"])

    def settings(self) -> dict[str, Any]:
        return {"family": self.family, "fingerprint": self.fingerprint}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A state is immutable.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diffusion) and other.fingerprint == self.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (self.fingerprint, self.__dict__["_arguments"])


def _support(name: str, given: Any) -> Interval:
    if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
        raise ModelError(f'"{name}" cannot name a parameter. Avoid: {", ".join(_RESERVED)}.')
    if isinstance(given, tuple | list) and len(given) == 2:
        side = Interval(*(checks.number(f"An end of {name}", end, finite=False) for end in given))
        if side.lower < side.upper:
            return side
    elif isinstance(given, str):
        checks.known(f"support of {name}", [given], _SUPPORTS)
        return _SUPPORTS[given]
    raise ModelError(f'{name} must be "real", "positive" or a pair (lower, upper), not {given!r}.')


def _in_worker(fingerprint: str, arguments: tuple[Any, ...]) -> Diffusion:
    """The same object for every task of a worker, so that its code is compiled once."""
    return _defined.get(fingerprint) or Diffusion(*arguments)


def _already_defined(fingerprint: str) -> Diffusion:
    if fingerprint not in _defined:
        raise ModelError(
            "This spec's state was written in Python, and files hold no code. Run the same "
            "hd.Diffusion(...) definition first, and then try again."
        )
    return _defined[fingerprint]


FAMILIES = {"custom": _already_defined}
