"""When two definitions of a user's state, or of a user's observation law, are the same one.

Files hold no code. A saved spec holds a *fingerprint* instead, and opens in any process that has
run the same definition. A fingerprint is a few digests joined by hyphens, each of which tells apart
definitions that those before it cannot. A stored one may stop early: it then means the definition
whose fingerprint begins with it.

A `Diffusion` or a `Measurement` takes its fingerprint when it is made: see `UserDefined`. A user's
subclass of `State` or `Observation` takes one when a model is built with it: see `settings_of`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np

from hiddendiff.errors import ModelError
from hiddendiff.model import checks
from hiddendiff.model.fingerprints import digest, expression, numbers_held, paths, rounded
from hiddendiff.model.intervals import Interval
from hiddendiff.model.parts import trial_constants
from hiddendiff.model.types import Formula

# `p.dt` is the time step, and the others are dimensions of a result, beside its parameters.
RESERVED = ("dt", "chain", "draw")
# Where the parameters are tried, on the unconstrained scale: small, negative and large.
TRIAL_SHIFTS = (0.0, -1.7, 4.3)

_defined: dict[tuple[type, str], Any] = {}  # by kind and fingerprint
SUBCLASS = "subclass"  # its `family`, or its `law`
_SUBCLASS_FORMAT = 3  # the first format of stored files that can hold one
_PROBES = np.sinh(np.linspace(-12, 12, 49))[:, None]  # states of every size
# The formulas of a state and of an observation law, each with the arguments before its constants.
_TRANSITION = {"mean": ["x"], "variance": ["x"], "log_density": ["x_next", "x", "mean", "sd"]}
_EMISSION = {"log_density": ["y", "x"], "log_density_given_ends": ["y", "x", "x_next"]}

_built: dict[str, Any] = {}  # users' subclasses, by fingerprint


class UserDefined(ABC):
    """A part of a model that is written in Python: immutable, and known by its fingerprint."""

    role: ClassVar[str]  # what messages call it
    reserved: ClassVar[tuple[str, ...]]  # the names that its parameters must avoid, beside RESERVED
    fingerprint: str
    _supports: dict[str, Interval]
    _arguments: tuple[Any, ...]  # with which another process defines it again

    def _set(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _declare(self, parameters: Any) -> None:
        """Check the parameters' names and supports, and keep them."""
        given = checks.table("parameters", parameters)
        reserved = RESERVED + self.reserved
        self._set(_supports={n: checks.support(n, each, reserved) for n, each in given.items()})

    @property
    def supports(self) -> dict[str, Interval]:
        """Each parameter's name, and where it may lie."""
        return dict(self._supports)

    @abstractmethod
    def _far_values(self) -> str:
        """The digest of its functions' values over a wide range of states and parameters."""

    def _written(self, function: Formula, variables: str) -> str:
        """The digest of a function's expression or, if it is not one, of the numbers it holds."""
        return expression(function, self._supports, variables) or numbers_held(function)

    def _branches(self, functions: Iterable[Formula], variables: str) -> list[str]:
        """A digest for what `_written` misses in functions that branch or use `math`, if any do.

        Where symbols cannot follow a function at all, its values stand for it.
        """
        branching = [f for f in functions if expression(f, self._supports, variables) is None]
        arguments = (*variables, "p")
        digests = [paths(f, self._supports, arguments) or self._far_values() for f in branching]
        return [digest(digests)] if digests else []

    @classmethod
    def _kind(cls) -> type:
        """`Diffusion` or `Measurement`, also for a user's subclass of one."""
        return next(each for each in cls.__mro__ if UserDefined in each.__bases__)

    def _register(self, digests: list[str], arguments: tuple[Any, ...]) -> Self:
        """Take a fingerprint. Returns the first definition with it, whose code may be compiled."""
        self._set(fingerprint="-".join(digests), _arguments=arguments)
        return _defined.setdefault((self._kind(), self.fingerprint), self)

    @classmethod
    def already_defined(cls, fingerprint: str) -> Self:
        """The definition that a spec's fingerprint means."""
        of_kind = {own: each for (kind, own), each in _defined.items() if kind is cls}
        fitting = {own: of_kind[own] for own in of_kind if f"{own}-".startswith(f"{fingerprint}-")}
        if fingerprint in fitting:
            return fitting[fingerprint]
        if not fitting:
            raise ModelError(
                f"This spec's {cls.role} was written in Python, and files hold no code. Run the "
                f"same hd.{cls.__name__}(...) definition first, and then try again."
            )
        if len(fitting) > 1 and len({each._far_values() for each in fitting.values()}) > 1:
            raise ModelError(
                f"This spec's fingerprint fits {len(fitting)} {cls.role}s defined here, which differ "
                "only at some states. Start a new Python process, and define only the one that was "
                "fitted."
            )
        return list(fitting.values())[-1]  # a later definition is the likelier to be a correction

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"An hd.{type(self).__name__} is immutable.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserDefined):
            return False
        return other._kind() is self._kind() and other.fingerprint == self.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return _in_worker, (self._kind(), self.fingerprint, cloudpickle.dumps(self._arguments))


def _in_worker(kind: type, fingerprint: str, arguments: bytes) -> UserDefined:
    """The same object for every task of a worker, so that its code is compiled once."""
    return _defined.get((kind, fingerprint)) or kind(*cloudpickle.loads(arguments))


def is_subclass(part: Any) -> bool:
    """Whether its class is the user's. A `Diffusion` or a `Measurement` has a fingerprint already."""
    is_ours = type(part).__module__.startswith("hiddendiff.")
    return not is_ours and not isinstance(part, UserDefined)


def format_of(part: Any) -> int:
    """The first format of stored files that can hold a part."""
    return _SUBCLASS_FORMAT if is_subclass(part) else part.format


def settings_of(part: Any) -> dict[str, Any]:
    """A part as a TOML table. A user's subclass is remembered, so that the table can be read back.

    A result holds its model as TOML, which holds no code. So such a part is stored as a fingerprint of
    what it computes. The spec opens in any process that has built a model with the same part.
    """
    if not is_subclass(part):
        return part.settings()
    is_state = hasattr(part, "initial_moments")
    records = [_record(part, is_state, trial_constants(part, shift)) for shift in TRIAL_SHIFTS]
    fields = repr(part) if hasattr(part, "__dataclass_fields__") else type(part).__qualname__
    fingerprint = digest([fields, part.supports, records])
    _built[fingerprint] = part
    return {"family" if is_state else "law": SUBCLASS, "fingerprint": fingerprint}


@np.errstate(all="ignore")
def _record(part: Any, is_state: bool, params: Any) -> list[Any]:
    """What a part computes from these constants: its values at some points, and its expressions."""
    values = list(vars(params).values())
    if is_state:
        values += [part.mean(_PROBES, params), part.variance(_PROBES, params), part.dt]
        values.append(part.log_density(0.3, 0.7, 1.0, 1.0, params))
        values += part.initial_moments(params) if part.closed_form and not part.flat else []
    else:
        values += [part.log_density(y, _PROBES, params) for y in np.array([-1.7, 0, 0.4, 1, 3])]
    expressions = []
    for name, arguments in (_TRANSITION if is_state else _EMISSION).items():
        function = getattr(part, name, None)
        # The package's own formulas may be written otherwise in another release.
        if function and not function.__module__.startswith("hiddendiff."):
            expressions.append(paths(function, vars(params), [*arguments, "p"]))
    return [expressions, [rounded(np.ravel(each)) for each in values]]


def already_built(fingerprint: str) -> Any:
    """The part that a spec's fingerprint means."""
    if fingerprint not in _built:
        raise ModelError(
            "This spec has a part that is a Python class of your own, and files hold no code. "
            "Define the class and build the same hd.Model first, and then try again."
        )
    return _built[fingerprint]
