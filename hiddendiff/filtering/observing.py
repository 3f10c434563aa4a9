"""Pairs a series with the model that is to filter it."""

from typing import Any

from hiddendiff.data.series import Observed, prepare
from hiddendiff.data.timeline import label
from hiddendiff.data.zeros import stand_in
from hiddendiff.errors import UnsupportedError
from hiddendiff.model.spec import Model


def observe(model: Model, y: Any, times: Any = None) -> Observed:
    """Check `y` and its `times` against what the model takes."""
    returns, state = model.observation.takes_returns, model.state
    series = prepare(y, model=model.name, returns=returns, dt=state.dt, times=times)
    if series.gaps is not None and not state.any_gap:
        raise UnsupportedError(
            f'The state of model "{model.name}" moves in even steps of dt = {state.dt:g}, so times '
            "must be whole steps apart. Uneven times need a state with an exact continuous-time "
            "transition."
        )
    return series


def zeros_message(series: Observed) -> str:
    """Tell the user how zero returns were read."""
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
