"""Pairs a series with the model that is to filter it."""

from typing import Any

from hiddendiff.data.series import Observed, prepare, zero_stand_in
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
    size = zero_stand_in(series.given.dropna().to_numpy())
    return (
        f"{series.zeros} of {len(series.present)} returns are exactly zero. They were read as "
        f"rounded values of size {size:.3g}. If they are days without trading, make them NaN."
    )
