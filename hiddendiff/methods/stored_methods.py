"""The method behind a stored result or run. Files hold no code, so a user's is found by its version."""

from collections.abc import Mapping
from typing import Any

from hiddendiff import errors
from hiddendiff.methods.contract import Estimator
from hiddendiff.methods.custom import ADDED, DESCRIPTION, VERSION, Method, defined_as
from hiddendiff.methods.registry import find


def method_of(attrs: Mapping[str, Any]) -> Estimator:
    """The method that made a result with these attributes, so that it can run again."""
    name = attrs["method"]
    if ADDED in attrs:
        raise errors.UnsupportedError(
            f'The draws of "{name}" were made elsewhere, so they cannot be made again. Wrap the '
            'program that made them in an hd.Method, or fit with "exact".'
        )
    if VERSION not in attrs:
        return find(name)
    namesakes = defined_as(name)
    for method in reversed(namesakes):
        if method.version == attrs[VERSION]:
            return method
    if namesakes:
        raise errors.UnsupportedError(_changed(name, attrs[VERSION], "this result", "Fit afresh"))
    raise errors.UnsupportedError(
        f'This result is of your own method "{name}", and files hold no code. Run the same '
        "hd.Method(...) definition first, and then try again."
    )


def description_of(attrs: Mapping[str, Any]) -> str:
    """The method that made a result with these attributes, in words."""
    return str(attrs[DESCRIPTION] if DESCRIPTION in attrs else find(attrs["method"]).description)


def versions_of(methods: Mapping[str, Estimator]) -> dict[str, dict[str, str]]:
    """What the user's own methods add to the settings of a run that can be resumed."""
    own = {name: each.version for name, each in methods.items() if isinstance(each, Method)}
    return {"method_versions": own} if own else {}


def require_same_versions(methods: Mapping[str, Estimator], stored: Mapping[str, Any]) -> None:
    """Refuse to resume a run with these `stored` settings if one of its functions has changed."""
    now = versions_of(methods).get("method_versions", {})
    for name, version in stored.get("method_versions", {}).items():
        if now.get(name, version) != version:
            raise errors.DataError(
                _changed(name, version, "this folder's fits", "Name a new folder")
            )


def _changed(name: str, version: str, what: str, remedy: str) -> str:
    return (
        f'Method "{name}" has changed since it made {what}: in its code, a value that it reads, its '
        f"stated version, or the version of Python. {remedy}. Or, if its answers are the same, "
        f'define it with hd.Method(..., version="{version}").'
    )
