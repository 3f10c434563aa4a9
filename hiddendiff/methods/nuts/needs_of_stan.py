"""What a model must have for a Stan program."""

from hiddendiff.model import Model
from hiddendiff.model.identity import is_subclass


def why_no_program(model: Model) -> str | None:
    """The reason why this model has no Stan program, or None."""
    if not hasattr(model.state, "stan_program") or is_subclass(model.state):
        return "there is no Stan program for this state"
    if model.why_no_moments or is_subclass(model.observation):
        return "there is no Stan program for these observations"
    return None
