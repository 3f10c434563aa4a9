"""Checks shared by the parts of a spec."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

from hiddendiff.errors import ModelError, OptionError, unknown
from hiddendiff.model.intervals import POSITIVE, REAL, Interval

T = TypeVar("T")
SUPPORTS = {"real": REAL, "positive": POSITIVE}


def number(what: str, value: Any, *, positive: bool = False, finite: bool = True) -> float:
    """Return `value` as a float, or say why it is not the number asked for."""
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise ModelError(f"{what} must be a number, not {value!r}.")
    if finite and math.isinf(value):
        raise ModelError(f"{what} must be finite, not {value}.")
    if positive and value <= 0:
        raise ModelError(f"{what} must be positive, not {value}.")
    return float(value)


def count(what: str, value: Any, least: int) -> int:
    """Return `value` as an int, or say why it will not do."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise OptionError(f"{what} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def known(kind: str, names: Iterable[Any], choices: Iterable[str]) -> None:
    """Refuse the first of `names` that is not among `choices`."""
    valid = list(choices)
    for name in names:
        if name not in valid:
            raise ModelError(unknown(kind, name, valid))


def table(where: str, value: Any) -> dict[str, Any]:
    """Return a copy of a TOML table, or say that `value` is not one."""
    if not isinstance(value, Mapping):
        raise ModelError(f"{where} must be a table of keys and values, not {value!r}.")
    return dict(value)


def support(name: str, given: Any, reserved: tuple[str, ...]) -> Interval:
    """Where a user says that a parameter of their own may lie."""
    if not isinstance(name, str) or not name.isidentifier() or name in reserved:
        raise ModelError(f'"{name}" cannot name a parameter. Avoid: {", ".join(reserved)}.')
    if isinstance(given, tuple | list) and len(given) == 2:
        interval = Interval(*(number(f"An end of {name}", end, finite=False) for end in given))
        if interval.lower < interval.upper:
            return interval
    elif isinstance(given, str):
        known(f"support of {name}", [given], SUPPORTS)
        return SUPPORTS[given]
    raise ModelError(f'{name} must be "real", "positive" or a pair (lower, upper), not {given!r}.')


def build(where: str, settings: Any, key: str, makers: Mapping[str, Callable[..., T]]) -> T:
    """Call the maker that `settings[key]` names with the other settings as its arguments."""
    arguments = table(where, settings)
    if key not in arguments:
        accepted = {name for m in makers.values() for name in inspect.signature(m).parameters}
        known(f"key in {where}", arguments, [key, *sorted(accepted)])
        raise ModelError(f'{where} needs the key "{key}", one of: {", ".join(makers)}.')
    choice = arguments.pop(key)
    known(f"{key} in {where}", [choice], makers)
    signature = inspect.signature(makers[choice]).parameters
    known(f"key in {where}", arguments, signature)
    for name, parameter in signature.items():
        if parameter.default is parameter.empty and name not in arguments:
            raise ModelError(f'{where} needs the key "{name}" for {key} "{choice}".')
    return makers[choice](**arguments)
