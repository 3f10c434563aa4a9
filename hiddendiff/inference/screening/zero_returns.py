"""Tells the user of zero returns: in a note if they are rare, and otherwise in a warning."""

from collections.abc import Mapping

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.timeline import label
from hiddendiff.data.zeros import stand_in
from hiddendiff.errors import ZeroReturnsWarning
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result
from hiddendiff.runtime import notes

_RARE = 0.002  # a share of zeros up to two in a thousand


def screen_zeros(series: Dataset) -> list[Warning]:
    """The warning, if the zeros call for one. Rare ones are noted here and now."""
    zeros = series.zeros
    if not zeros.total:
        return []
    if zeros.filled or zeros.total > _RARE * series.given.count():
        return [ZeroReturnsWarning(_how_they_were_read(series))]
    first = label(series.given.index[zeros.where.argmax()])
    where = f"at {first}" if zeros.total == 1 else f"first at {first}"
    notes.tell(f"{_rare_zeros(zeros.total, series.given.count())}, {where}.")
    return []


def noted_zeros(result: Result) -> str | None:
    """The note on a result's zero returns; None if it has none, or has a warning of them."""
    count = int(container.attributes(result).get("zero_returns", 0))
    if not count or ZeroReturnsWarning.__name__ in dict(container.warnings_of(result)):
        return None
    return _rare_zeros(count, container.data_of(result)[0].count())


def note_zeros_of_each(results: Mapping[str, Result]) -> None:
    """One note for all the series whose zero returns are rare."""
    counts = [
        f"{container.attributes(result)['zero_returns']} in {name}"
        for name, result in results.items()
        if noted_zeros(result)
    ]
    if counts:
        notes.tell(f"A few returns are zero, and were read as rounded: {', '.join(counts)}.")


def _rare_zeros(count: int, total: int) -> str:
    verbs = "is zero, and was" if count == 1 else "are zero, and were"
    return f"{count} of {total} returns {verbs} read as rounded"


def _how_they_were_read(series: Dataset) -> str:
    zeros, given = series.zeros, series.given
    what = "zero, or zero but for a rounding residue"
    if zeros.value:
        what = f"identical ({zeros.value:.3g}), as zeros are after demeaning"
    found = f"{zeros.total} of {given.count()} returns are {what}."
    if zeros.filled:
        return (
            f"{found} That is more than rounding explains: prices seem to be filled forward over days "
            f"without trading, first at {label(given.index[zeros.where.argmax()])}. They were read as "
            "missing, so each still counts as a step of time. Drop those rows to count trading days."
        )
    return (
        f"{found} They were read as rounded values of size {stand_in(given.to_numpy(), zeros):.3g}. "
        "If they are days without trading, make them NaN."
    )
