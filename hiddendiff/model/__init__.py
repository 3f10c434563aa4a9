"""Models: state families, observation laws, priors, and their TOML form.

The names here are those in which the layers above speak of a model.
"""

from hiddendiff.model.intervals import REAL, Interval
from hiddendiff.model.loading import load_model, parse_model
from hiddendiff.model.space import PriorSpace, Space
from hiddendiff.model.spec import Model
from hiddendiff.model.step import StepInputs
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values
