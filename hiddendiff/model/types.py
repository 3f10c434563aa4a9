"""The types in which formulas, and everything built on them, are written."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Real = Any  # a float, an array or a PyTensor variable
Values = dict[str, Real]  # parameter name -> value
Constants = SimpleNamespace  # read by attribute, as `params.mu`
Generator = np.random.Generator
Formula = Callable[..., Any]
