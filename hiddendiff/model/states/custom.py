"""A user's own diffusion, from two Python functions."""

from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.compiling import as_records
from hiddendiff.model.fingerprints import digest, rounded
from hiddendiff.model.freezing import frozen
from hiddendiff.model.identity import TRIAL_SHIFTS, UserDefined
from hiddendiff.model.parts import trial_constants
from hiddendiff.model.states.euler import EulerState
from hiddendiff.model.types import Array, Constants, Formula

# The sizes of the states at which the functions are tried. Stored fingerprints depend on them.
_NEAR = np.geomspace(0.01, 100, 9)
_FAR = np.geomspace(1e-9, 1e9, 181)


class Diffusion(UserDefined, EulerState):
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
    role = "diffusion"
    reserved = ("x", "y", "e", "state", "normals", "time")  # the variables of its PyMC model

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
        self._declare(parameters)
        self._set(positive=support == "positive")
        drift = self._taken("drift", drift)
        diffusion = self._taken("diffusion", diffusion)
        self._set(drift=drift, diffusion=diffusion)
        first = self._register(self._digests(), (drift, diffusion, dict(parameters), support, dt))
        self._set(drift=first.drift, diffusion=first.diffusion)

    def _digests(self) -> list[str]:
        """Of the values near zero, of the functions' expressions, and of any branches in them."""
        support = "positive" if self.positive else "real"
        functions = (self.drift, self.diffusion)
        near = digest([self._supports, support, self.dt, rounded(self._values(_NEAR).ravel())])
        written = digest([self._far_values(), *(self._written(each, "x") for each in functions)])
        return [near, written, *self._branches(functions, "x")]

    def _far_values(self) -> str:
        values = np.hstack([self._values(_FAR, shift) for shift in TRIAL_SHIFTS])
        return digest(rounded(values.ravel()))

    def _trial(self, sizes: Array, shift: float = 0.0) -> tuple[Array, Constants]:
        """States of these sizes, and arbitrary parameters."""
        states = sizes if self.positive else np.r_[-sizes, sizes]
        return states, trial_constants(self, shift)

    def _values(self, sizes: Array, shift: float = 0.0) -> Array:
        """A row of drifts, and one of diffusions."""
        x, params = self._trial(sizes, shift)
        with np.errstate(all="ignore"):
            return np.array([self.drift(x, params) + 0 * x, self.diffusion(x, params) + 0 * x])

    def _taken(self, role: str, function: Formula) -> Formula:
        """A frozen copy of the function, once NumPy and Numba have both run it."""
        x, params = self._trial(_NEAR)
        try:
            function = frozen(function)
            with np.errstate(all="ignore"):
                values = function(x, params) + 0 * x
            numba.njit(function)(1.0, as_records(params)[0])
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

    def settings(self) -> dict[str, Any]:
        return {"family": self.family, "fingerprint": self.fingerprint}


FAMILIES = {"custom": Diffusion.already_defined}
