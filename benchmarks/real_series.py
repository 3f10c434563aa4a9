"""The real series on which the engine is timed, from a folder of downloads (see docs/speed.md)."""

from pathlib import Path

import pandas as pd

import hiddendiff as hd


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
