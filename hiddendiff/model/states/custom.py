"""A user's own diffusion, from two Python functions.

A TOML file never holds code. A saved spec holds a fingerprint of the functions instead, and opens
in any process that has defined the same diffusion.
"""

from collections.abc import Mapping
from typing import Any

import cloudpickle
import numba
import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.fingerprints import digest, expression, rounded
from hiddendiff.model.formulas import Array, Constants, Formula, as_records
from hiddendiff.model.freezing import frozen
from hiddendiff.model.intervals import Interval
from hiddendiff.model.states.euler import EulerState

_NEAR, _FAR = np.geomspace(0.01, 100, 9), np.geomspace(1e-9, 1e9, 181)  # states to try
_RESERVED = ("dt", "x", "y", "e", "state", "normals", "chain", "draw", "time")
_defined: dict[str, "Diffusion"] = {}


class Diffusion(EulerState):
    """Your own process: dX = drift(X, p) dt + diffusion(X, p) dW, by Euler steps.

    Whatever else the functions read, such as a global constant or a helper, is copied now. To use a
    new value of it, build a new `Diffusion`.

    Parameters
    ----------
    drift, diffusion
        Functions of the state and of `p`, whose attributes are the parameters. They may use
        arithmetic and NumPy's elementwise functions.
    parameters
        For each name, where it may lie: "real", "positive" or a pair (lower, upper).
    support
        "real", or "positive" for a state that is reflected at zero.
    dt
        The time between observations, in the unit of the rates: 1/252 for daily data and yearly
        rates.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> state = hd.Diffusion(
    ...     drift=lambda x, p: -p.pull * x,
    ...     diffusion=lambda x, p: p.sd,
    ...     parameters={"pull": (0, 1), "sd": "positive"},
    ... )
    >>> hd.Model(state, hd.Additive("gaussian", 0.1)).free
    ('pull', 'sd')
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
        checks.known("support", [support], checks.SUPPORTS)
        given = checks.table("parameters", parameters)
        supports = {name: checks.support(name, each, _RESERVED) for name, each in given.items()}
        own = self.__dict__
        own.update(_supports=supports, positive=support == "positive")
        own.update(drift=self._taken("drift", drift), diffusion=self._taken("diffusion", diffusion))
        own["_arguments"] = (self.drift, self.diffusion, given, support, dt)
        near = digest([supports, support, self.dt, rounded(self._values(_NEAR).ravel())])
        far = np.hstack([self._values(_FAR, shift) for shift in (0.0, -1.7, 4.3)])
        own["_far"] = digest(rounded(far.ravel()))
        written = [expression(function, supports) for function in (self.drift, self.diffusion)]
        own["fingerprint"] = f"{near}-{digest([self._far, *written])}"
        own["constant_diffusion"] = bool(np.ptp(self._values(_FAR)[1]) == 0)
        twin = _defined.setdefault(self.fingerprint, self)
        own.update(drift=twin.drift, diffusion=twin.diffusion)  # which may be compiled already

    fingerprint: str  # the values near zero, and then all that the functions compute
    _far: str

    def _trial(self, sizes: Array, shift: float = 0.0) -> tuple[Array, Constants]:
        """States of these sizes, and arbitrary parameters."""
        offsets = shift + 0.1 + 0.13 * np.arange(len(self.supports))
        pairs = zip(self.supports.items(), offsets, strict=True)
        k = self.constants({name: float(side.constrain(u)) for (name, side), u in pairs})
        return sizes if self.positive else np.r_[-sizes, sizes], k

    def _values(self, sizes: Array, shift: float = 0.0) -> Array:
        """A row of drifts, and one of diffusions."""
        x, k = self._trial(sizes, shift)
        with np.errstate(all="ignore"):
            return np.array([self.drift(x, k) + 0 * x, self.diffusion(x, k) + 0 * x])

    def _taken(self, role: str, function: Formula) -> Formula:
        """A frozen copy of the function, once NumPy and Numba have both run it."""
        x, k = self._trial(_NEAR)
        try:
            function = frozen(function)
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
        return function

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
        return _in_worker, (self.fingerprint, cloudpickle.dumps(self.__dict__["_arguments"]))


def _in_worker(fingerprint: str, arguments: bytes) -> Diffusion:
    """The same object for every task of a worker, so that its code is compiled once."""
    return _defined.get(fingerprint) or Diffusion(*cloudpickle.loads(arguments))


def _already_defined(fingerprint: str) -> Diffusion:
    """The diffusion that a spec means. Specs from hiddendiff 0.1 hold a fingerprint's first half."""
    fitting = [d for key, d in _defined.items() if fingerprint in (key, key.partition("-")[0])]
    if not fitting:
        raise ModelError(
            "This spec's state was written in Python, and files hold no code. Run the same "
            "hd.Diffusion(...) definition first, and then try again."
        )
    if len({each._far for each in fitting}) > 1:
        raise ModelError(
            f"This spec's fingerprint fits {len(fitting)} diffusions defined here, which differ only "
            "far from zero. Start a new Python process, and define only the one that was fitted."
        )
    return fitting[0]


FAMILIES = {"custom": _already_defined}
