"""Observation laws: how the data arise from the hidden state."""

from collections.abc import Callable

from hiddendiff.model.identity import SUBCLASS, already_built
from hiddendiff.model.observations.additive import Additive
from hiddendiff.model.observations.base import Observation
from hiddendiff.model.observations.counts import Counts
from hiddendiff.model.observations.custom import Measurement
from hiddendiff.model.observations.returns import Returns

LAWS: dict[str, Callable[..., Observation]] = {
    "additive": Additive,
    "returns": Returns,
    "counts": Counts,
    "custom": Measurement.already_defined,
    SUBCLASS: already_built,
}
