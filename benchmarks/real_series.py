"""The real series on which the engine is timed, from a folder of downloads (see docs/speed.md)."""

from pathlib import Path

import numpy as np
import pandas as pd

import hiddendiff as hd


def euro_returns(folder: Path) -> pd.DataFrame:
    """The daily log returns of 23 currencies against the euro."""
    return np.log(pd.read_csv(folder / "euro_rates.csv", index_col=0, parse_dates=True)).diff()[1:]


def spy(folder: Path) -> pd.DataFrame:
    """Daily log returns, and the log of their realized variance."""
    logs = np.log(
        pd.read_csv(folder / "spy_realized_measures.csv", index_col=0, parse_dates=True)[
            ["CLOSE", "RV5"]
        ]
    )
    return logs.assign(CLOSE=logs["CLOSE"].diff())[1:]


def real_series(folder: Path) -> dict[str, tuple[str, pd.Series]]:
    """Each case's name, model and data."""
    returns = pd.read_csv(folder / "sp500_svdnf.csv")["simple_return"]
    vix = hd.read_series(folder / "downloads" / "cboe_VIX_History.csv", column="CLOSE")
    bills = hd.read_series(folder / "downloads" / "fred_DTB3_empty.csv")["2000":"2019"]
    return {
        **{name: (name, returns) for name in ("sv", "heston", "sv-t", "sv-leverage")},
        "cir-sv": ("cir-sv", 100 * returns),
        "heston-leverage": ("heston-leverage", returns),
        "vix": ("cir-noisy", vix["2010":"2019"] ** 2 / 252),
        "bills": ("cir-noisy", bills),
        "vasicek": ("vasicek", bills),
    }
