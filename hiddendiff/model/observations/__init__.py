"""Observation laws: how the data arise from the hidden state."""

from hiddendiff.model.observations.additive import Additive
from hiddendiff.model.observations.base import Observation
from hiddendiff.model.observations.returns import Returns

LAWS: dict[str, type[Observation]] = {"additive": Additive, "returns": Returns}
