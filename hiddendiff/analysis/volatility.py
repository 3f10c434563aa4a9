"""Volatility in the user's terms: its unit, and its size over a year.

`volatility` is the sd of one return given the state, whatever that state stands for. So it has the
unit of the returns. A year of n uncorrelated returns at that level has √n times that sd.
"""

import json
import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hiddendiff.analysis.state_mixture import band_of
from hiddendiff.data.dataset import Dataset
from hiddendiff.data.frequency import Frequency, frequency_of, frequency_of_steps, step_of
from hiddendiff.data.timeline import label
from hiddendiff.errors import OptionError
from hiddendiff.model import Model
from hiddendiff.results.arviz_versions import Result
from hiddendiff.results.container import attributes

FRACTION = "fraction"
PERCENT = "percent"
AS_THE_RETURNS = "that of the returns"
_TO_PERCENT = {FRACTION: 100, PERCENT: 1}
_SAME_YEAR = 0.05  # relatively: 250 and 260 are other conventions for a year of 252 days


def check_periods_per_year(given: Any, model: Model) -> None:
    """Refuse a number that is none, or that this model has no use for."""
    if given is None:
        return
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 < float(given) < math.inf:
        raise OptionError(f"The periods per year must be a positive number, not {given!r}.")
    if not model.observation.takes_returns:
        raise OptionError(
            f'Model "{model.name}" is not one of returns, so it has no volatility to annualise: '
            "drop periods_per_year (--periods-per-year)."
        )


def returns_a_year(model: Model, series: Dataset, given: float | None) -> Frequency | None:
    """As `given`, or else by the dates, or else by the model's dt; None if nothing tells.

    A dt that nearly agrees with the dates prevails. Where the state is an annual variance, the
    annual volatility is then its square root.
    """
    check_periods_per_year(given, model)
    if given is not None:
        return Frequency(given, "you asked for that")
    if not series.holds_returns:  # the shocks to a level need not add up over a year
        return None
    if series.source.times is None:
        by_dates = frequency_of(series.given.index, series.seen[series.rows])
    else:  # a return spans one step, however many lie between two rows
        steps = np.ptp(series.source.times) / model.state.dt
        by_dates = frequency_of_steps(series.source.index, steps)
    if step_of(model.state.dt) is None:
        return by_dates
    per_year = round(1 / model.state.dt, 6)
    if by_dates is None or abs(per_year / by_dates.per_year - 1) < _SAME_YEAR:
        return Frequency(per_year, f"the model has dt = 1/{per_year:g}")
    return by_dates


def unit_of(result: Result) -> str:
    """The unit of a result's returns. It is known where the command line made them from prices."""
    reading = json.loads(attributes(result).get("reading", "{}"))
    if not reading.get("prices"):
        return AS_THE_RETURNS
    return {1: FRACTION, 100: PERCENT}.get(reading.get("scale", 1), AS_THE_RETURNS)


def with_units(table: pd.DataFrame, result: Result, year: Frequency | None) -> pd.DataFrame:
    """A table with its volatility annualised too, if it has one; its `attrs` say how."""
    if "volatility" not in table:
        return table
    table.attrs["volatility_unit"] = unit_of(result)
    table.attrs["periods_per_year"] = None if year is None else float(year.per_year)
    if year is not None:
        table.attrs["periods_per_year_reason"] = year.reason
        for column in band_of("volatility"):
            table[f"annual_{column}"] = table[column] * math.sqrt(year.per_year)
        table["periods_per_year"] = float(year.per_year)
    return table


def percent_factor(table: pd.DataFrame) -> int | None:
    """What turns the table's returns and volatilities into percent; None if their unit is unknown."""
    return _TO_PERCENT.get(table.attrs.get("volatility_unit", AS_THE_RETURNS))


def amount(value: float, table: pd.DataFrame) -> str:
    """One of the table's returns or volatilities, in percent where its unit is known."""
    factor = percent_factor(table)
    digits = f"{(factor or 1) * value:z#.3g}".rstrip(".")
    if "e+" in digits:  # thousands are written out
        digits = f"{float(digits):.0f}"
    return f"{digits}%" if factor else digits


def in_words(states: pd.DataFrame) -> str:
    """The usual, highest and last volatility in a table of `states`, each with its unit."""
    is_annual = "annual_volatility" in states
    path = states["annual_volatility" if is_annual else "volatility"].dropna()
    typical, peak, last = (amount(v, states) for v in (path.median(), path.max(), path.iloc[-1]))
    what = "One return's volatility"
    if is_annual:
        what = f"Annualised over {states.attrs['periods_per_year']:g} returns, volatility"
    unit = "" if percent_factor(states) else ", in the unit of the returns"
    return (
        f"{what} was typically {typical}{unit}. It peaked at {peak} ({label(path.idxmax())}), and "
        f"ended at {last}."
    )
