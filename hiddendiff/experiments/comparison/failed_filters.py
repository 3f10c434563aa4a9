"""Online filters that lost the posterior. Their results say nothing of how much the data inform."""

from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result

_FAILURE = "The filter failed"  # how each such filter's warning begins
_ON_THE_DATA = ("The data hardly inform", "The data say little")


def has_failed(result: Result) -> bool:
    """Whether a result's own warnings say that its filter collapsed or drifted."""
    return any(message.startswith(_FAILURE) for _, message in container.warnings_of(result))


def shown_warnings(result: Result) -> list[tuple[str, str]]:
    """The names and messages that a comparison shows of a result.

    A failed filter's warnings that the data are uninformative are hidden. If they are true, "exact"
    gives them too.
    """
    left_out = _ON_THE_DATA if has_failed(result) else ()
    return [each for each in container.warnings_of(result) if not each[1].startswith(left_out)]
