"""Inference on hidden diffusions observed in noise.

The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that a
program pays only for the libraries that it needs.
"""

import ast
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

__version__ = "0.1.0"

_STUB = ast.parse(Path(__file__).with_suffix(".pyi").read_bytes())
_IMPORTS = [statement for statement in _STUB.body if isinstance(statement, ast.ImportFrom)]
_MODULE_OF = {alias.name: each.module for each in _IMPORTS for alias in each.names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    """A public name or a subpackage, imported now."""
    if name in _MODULE_OF:
        return getattr(import_module(_MODULE_OF[name]), name)
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
