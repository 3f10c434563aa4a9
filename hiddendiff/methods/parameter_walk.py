"""The random walk that filters give the parameters, in order to learn them as states."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, NonNegativeFloat

from hiddendiff.errors import OptionError
from hiddendiff.model.formulas import Array


def _from_text(value: Any) -> Any:
    return value.strip("[]()").split(",") if isinstance(value, str) else value


WalkVariances = Annotated[
    Annotated[list[NonNegativeFloat], BeforeValidator(_from_text)] | None,
    Field(
        description="The variance of each parameter's random-walk step, in its own units and in "
        "the model's order: the paper's Q. Without it, apf scales the steps to its "
        "cloud, and ekf takes none."
    ),
]


def checked_variances(q: list[float], names: tuple[str, ...]) -> Array:
    """Q's diagonal, if it has an entry for each estimated parameter."""
    if len(q) != len(names):
        raise OptionError(f"q needs one variance for each of {', '.join(names)}, but has {len(q)}.")
    return np.array(q)
