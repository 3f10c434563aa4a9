"""A state or an observation law that a user wrote as a subclass, in a stored model.

A result holds its model as TOML, which holds no code. So such a part is stored as a fingerprint of
what it computes. The spec opens in any process that has built a model with the same part.
"""

from typing import Any

import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model.fingerprints import digest, rounded
from hiddendiff.model.identity import TRIAL_SHIFTS, UserDefined
from hiddendiff.model.parts import trial_constants

SUBCLASS = "subclass"  # its `family`, or its `law`
_FORMAT = 3
_PROBES = np.array([[0.3], [0.7], [2.0], [5.0]])  # positive, so that they suit every state

_built: dict[str, Any] = {}  # by fingerprint


def is_subclass(part: Any) -> bool:
    """Whether its class is the user's. A `Diffusion` or a `Measurement` has a fingerprint already."""
    is_ours = type(part).__module__.startswith("hiddendiff.")
    return not is_ours and not isinstance(part, UserDefined)


def format_of(part: Any) -> int:
    """The first format of stored files that can hold a part."""
    return _FORMAT if is_subclass(part) else part.format


def settings_of(part: Any) -> dict[str, Any]:
    """A part as a TOML table. A user's subclass is remembered, so that the table can be read back."""
    if not is_subclass(part):
        return part.settings()
    is_state = hasattr(part, "initial_moments")
    values = []
    for shift in TRIAL_SHIFTS:
        params = trial_constants(part, shift)
        with np.errstate(all="ignore"):
            if is_state:
                laws = [part.mean(_PROBES, params), part.variance(_PROBES, params), part.dt]
            else:
                laws = [part.log_density(y, _PROBES, params) for y in (0.0, 1.0)]
        values += [rounded(np.ravel(each)) for each in (*laws, *vars(params).values())]
    fields = repr(part) if hasattr(part, "__dataclass_fields__") else type(part).__qualname__
    fingerprint = digest([fields, part.supports, values])
    _built[fingerprint] = part
    return {"family" if is_state else "law": SUBCLASS, "fingerprint": fingerprint}


def already_built(fingerprint: str) -> Any:
    """The part that a spec's fingerprint means."""
    if fingerprint not in _built:
        raise ModelError(
            "This spec has a part that is a Python class of your own, and files hold no code. "
            "Define the class and build the same hd.Model first, and then try again."
        )
    return _built[fingerprint]
