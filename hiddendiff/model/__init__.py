"""Models: state families, observation laws, priors, and their TOML form.

The names here are those in which the layers above speak of a model.
"""

from hiddendiff.model.compiling import as_records, at_time, compiled, expanded_in_place, is_built_in
from hiddendiff.model.formulas import formula, normal_log_density, select
from hiddendiff.model.intervals import REAL, Interval
from hiddendiff.model.loading import load_model, parse_model
from hiddendiff.model.observations.base import Display, MomentSummary, extremes, inputs_of, located
from hiddendiff.model.observations.grid_sizing import sizing_of
from hiddendiff.model.space import PriorSpace, Space
from hiddendiff.model.spec import Model
from hiddendiff.model.step import Step, StepInputs, draw_step, given_shock, inputs_at
from hiddendiff.model.types import Array, Constants, Formula, Generator, Real, Values
