"""Turns whatever the user gave as a seed into one integer that a result can store."""

import numpy as np

from hiddendiff.errors import OptionError

Seed = int | np.random.Generator | None
_LIMIT = 2**63  # netCDF attributes hold 64-bit integers
_DRAWN_LIMIT = 10**10  # short enough to retype, and for any reader of JSON to keep every digit


def resolve_seed(seed: Seed) -> int:
    """Return an integer as it is; draw one from a Generator, or from the system for None."""
    if seed is None:
        return int(np.random.default_rng().integers(_DRAWN_LIMIT))
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(_LIMIT))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < _LIMIT:
        raise OptionError(
            f"The seed must be an integer from 0 to 2**63 - 1, a Generator or None, not {seed!r}."
        )
    return int(seed)
