"""Screens on the dates of a series: a model takes each row to be one step of dt."""

import numpy as np
import pandas as pd

from hiddendiff.data.dataset import Dataset
from hiddendiff.data.frequency import STEPS, step_of
from hiddendiff.data.timeline import calendar, label
from hiddendiff.model import Array, Model


def _days_between(series: Dataset) -> Array | None:
    if (index := calendar(series.given.index)) is None:
        return None
    days = np.asarray((index[1:] - index[:-1]) / pd.Timedelta(days=1))
    return days if np.median(days) > 0 else None


def _in_words(days: float) -> str:
    named = [f" (a {step.name})" for step in STEPS if abs(days / step.days - 1) < 0.05]
    if days < 1:
        return f"{24 * days:.3g} hours"
    return "a day" if days == 1 else f"{days:.3g} days{''.join(named)}"


def wrong_step(model: Model, series: Dataset) -> str | None:
    """Rows that are further apart, or closer, than the step that dt stands for.

    `times` tells the state of its gaps, but a return is still taken to span one step.
    """
    dt, returns = model.state.dt, model.observation.takes_returns
    step = step_of(dt)
    if series.times is not None:
        steps = float(np.median(np.diff(series.times))) / dt
        if not returns or 0.6 < steps < 1.7:
            return None
        return (
            f"The times are typically {steps:.3g} steps of dt apart, but each return is taken to "
            f"span one step. If each spans its whole gap, its variance comes out {steps:.3g} times "
            f"too large: state the model with dt = {steps * dt:.6g}."
        )
    if step is None or (between := _days_between(series)) is None:
        return None
    days = float(np.median(between))
    in_other_units = any(abs(days / dt / unit - 1) < 0.01 for unit in (1 / 24, 1, 7))
    if in_other_units or 0.6 < days / step.days < 1.7:
        return None
    span = series.given.index[-1], series.given.index[0]
    per_year = 365.25 * len(between) / between.sum()
    return (
        f"The dates from {label(span[1])} to {label(span[0])} are {_in_words(days)} apart, but "
        f'model "{model.name}" has dt = 1/{1 / dt:.4g}, a {step.name} in years. Its rates and '
        f"variances per year are then off by a factor of {per_year * dt:.3g}. State the model with "
        f"dt = 1/{per_year:.0f}."
    )


def changing_spacing(model: Model, series: Dataset) -> str | None:
    """A series that changes its frequency, as from monthly to daily."""
    if series.times is not None or (between := _days_between(series)) is None:
        return None
    parts = np.array_split(between, np.clip(len(between) // 15, 1, 20))
    typical = np.array([np.median(part) for part in parts])
    if typical.max() < 2.5 * typical.min():
        return None
    dates = series.given.index[np.cumsum([0, *map(len, parts)])[:-1] + len(parts[0]) // 2]
    close, far = typical.argmin(), typical.argmax()
    return (
        f"The dates are {_in_words(typical[close])} apart around {label(dates[close])}, but "
        f"{_in_words(typical[far])} around {label(dates[far])}, and each row is taken as one step. "
        "Keep one frequency, or pass times= (--step)."
    )
