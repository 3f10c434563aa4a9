"""Inference on hidden diffusions observed in noise.

Names load on first use, so that importing the package, and `hiddendiff --help`, are quick.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hiddendiff._public import *  # noqa: F403

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if (
        name.isidentifier()
        and not name.startswith("__")
        and find_spec(f"hiddendiff.{name}") is not None
    ):
        return import_module(f"hiddendiff.{name}")  # a submodule, which must not load the rest
    if name == "__all__" or not name.startswith("_"):
        public = import_module("hiddendiff._public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'hiddendiff' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__getattr__("__all__"))
