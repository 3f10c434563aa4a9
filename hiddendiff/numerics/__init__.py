"""Numerical tools that know no model: optimisers, importance sampling, surrogates and covariances.

The names here are those that the layers above use.
"""

from hiddendiff.numerics.differences import central_differences
from hiddendiff.numerics.matrices import invert, scaled_eigh
from hiddendiff.numerics.modes import find_modes, separate
from hiddendiff.numerics.optimiser import FAR_BELOW, Limits, Mode, maximise
from hiddendiff.numerics.surrogate import Surrogate
