"""The tables of `states` and `forecast` for a person: short, and with a key to their units."""

import numpy as np
import pandas as pd

from hiddendiff.analysis import volatility
from hiddendiff.analysis.state_mixture import band_of
from hiddendiff.model import Model
from hiddendiff.plots.tables import flat, to_text, wrapped

_MOST_ROWS = 10
_FIRST_STEPS = 5  # of a long forecast are all shown, and the later ones thinned
_RISK_HEADINGS = {
    "value_at_risk": "VaR",
    "expected_shortfall": "ES",
    "total_value_at_risk": "total_VaR",
    "total_expected_shortfall": "total_ES",
}
_BAND_HEADINGS = {
    "y_median": "y",
    "y_lower": "lower",
    "y_upper": "upper",
    "state_median": "state",
    "state_lower": "lower",
    "state_upper": "upper",
}
_UNITS = {
    volatility.FRACTION: "as a fraction (0.01 is 1%)",
    volatility.PERCENT: "in percent",
    volatility.AS_THE_RETURNS: "in the unit of the returns",
}


def short_states(table: pd.DataFrame, model: Model) -> str:
    """The last rows, and of the columns those that answer the usual question."""
    band = f"{100 * table.attrs['level']:g}% band"
    last = table.tail(_MOST_ROWS)
    if "volatility" not in table:
        if "rate" in table or "signal" in table:  # their band takes the room of the moments
            last = last.drop(columns=["mean", "sd"])
        return _laid_out(last, table, f"The {table.attrs['kind']} state, with a {band}.")
    headings = dict(zip(band_of("volatility"), ("volatility", "lower", "upper"), strict=True))
    if "annual_volatility" in table:
        annual = zip(band_of("annual_volatility"), ("annualised", "lower", "upper"), strict=True)
        headings = {"volatility": "volatility", **dict(annual)}
    key = f"lower to upper is its {band}. The path is {table.attrs['kind']}."
    units = volatility_key(table, model, is_short=True)
    text = _laid_out(last, table, units, key, headings=headings)
    return f"{wrapped(volatility.in_words(table))}\n\n{text}"


def short_forecast(table: pd.DataFrame, model: Model) -> str:
    """The first steps and some later ones, and of the columns those that most users want."""
    shown = table
    if len(table) > _MOST_ROWS:
        later = np.linspace(_FIRST_STEPS, len(table), _MOST_ROWS - _FIRST_STEPS + 1)[1:]
        shown = table.iloc[np.r_[:_FIRST_STEPS, later.round().astype(int) - 1]]
    if "volatility" not in table:
        shown = shown[["step", *_BAND_HEADINGS]].rename(columns=_BAND_HEADINGS)
        key = f"Medians, each with its {100 * table.attrs['level']:g}% interval."
        return _laid_out(shown, table, key)
    headings = {"volatility": "volatility", "annual_volatility": "annualised"}
    headings |= {"y_lower": "y_lower", "y_upper": "y_upper"}
    headings |= {"value_at_risk": "VaR", "total_value_at_risk": "total_VaR"}
    key = (
        f"y_lower to y_upper is a {100 * table.attrs['level']:g}% interval. VaR is the "
        f"{100 * table.attrs['risk_level']:g}% value at risk, a loss"
    )
    if "total_value_at_risk" in table:
        key += "; total_VaR is that of all the returns so far"
    units = volatility_key(table, model, is_short=True)
    return _laid_out(shown, table, units, f"{key}.", headings=headings)


def forecast_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that a forecast prints in full, under their short headings."""
    return table.drop(columns=["state_mean", "y_mean"]).rename(columns=_RISK_HEADINGS)


def forecast_key(table: pd.DataFrame) -> str:
    """The levels of the intervals and of the risks."""
    key = f"Intervals are {table.attrs['level']:.0%}."
    if "value_at_risk" in table:
        risk_level = table.attrs["risk_level"]
        key += f" VaR and ES are losses at {risk_level:.1%}; totals sum the returns so far."
    return key


def volatility_key(table: pd.DataFrame, model: Model, is_short: bool = False) -> str:
    """What the volatility is, and how it was annualised. A short table writes percent signs."""
    what = "the median of one return's sd" + (", jumps apart" if model.step.jumps else "")
    if not (is_short and volatility.percent_factor(table)):
        what += f", {_UNITS[table.attrs['volatility_unit']]}"
    per_year = table.attrs["periods_per_year"]
    if per_year is None:
        return f"volatility is {what}. To annualise it, give --periods-per-year, such as 252."
    return (
        f"volatility is {what}. It is annualised with {per_year:g} returns a year "
        f"(--periods-per-year), since {table.attrs['periods_per_year_reason']}."
    )


def _laid_out(
    rows: pd.DataFrame, whole: pd.DataFrame, *keys: str, headings: dict[str, str] | None = None
) -> str:
    """Some rows of a table, over its keys. `headings` picks and renames columns of returns."""
    amounts = []
    if headings is not None:
        columns = [column for column in headings if column in rows]
        cells = rows[columns].map(lambda v: "" if np.isnan(v) else volatility.amount(v, whole))
        rows = pd.concat([rows.filter(["step"]), cells.rename(columns=headings)], axis=1)
        amounts = [headings[column] for column in columns]
    if rows.index.nlevels == 1 and rows.index.name is None:
        rows = rows.rename_axis("date" if rows.index.dtype.kind == "M" else "time")
    if rows.shape != whole.shape:
        count = f"{len(rows)} of {len(whole)} rows. " if len(rows) < len(whole) else ""
        keys += (f"{count}Add --all for the long table, or --out FILE for everything.",)
    return "\n".join([to_text(flat(rows), numbers=amounts), *map(wrapped, keys)])
