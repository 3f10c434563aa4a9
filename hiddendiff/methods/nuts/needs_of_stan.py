"""What a model must have for a Stan program."""

from hiddendiff.model import Model
from hiddendiff.model.identity import UserDefined, is_subclass
from hiddendiff.model.states.started import started


def why_no_program(model: Model) -> str | None:
    """The reason why this model has no Stan program, or None. Every built-in part has one."""
    parts = (started(model.state, None), model.observation)
    if not any(is_subclass(part) or isinstance(part, UserDefined) for part in parts):
        return None
    from hiddendiff.methods.nuts.stan.laws import why_untranslatable

    return why_untranslatable(model)
