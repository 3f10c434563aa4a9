"""State families. A module here that defines `FAMILIES` adds them: no other file changes."""

import importlib
import pkgutil
from collections.abc import Callable
from functools import cache

from hiddendiff.model.identity import SUBCLASS, already_built
from hiddendiff.model.states.base import State


@cache
def families() -> dict[str, Callable[..., State]]:
    """Each family's TOML name, with the function that builds it."""
    found: dict[str, Callable[..., State]] = {SUBCLASS: already_built}
    for module in pkgutil.iter_modules(__path__):
        found |= getattr(importlib.import_module(f"{__name__}.{module.name}"), "FAMILIES", {})
    return found
