"""The two problems that the benchmarks share."""

from pathlib import Path

import pandas as pd

import hiddendiff as hd


def problems(pound_dollar: Path) -> dict[str, pd.Series]:
    """A simulated CIR series, and the 945 daily returns of Kim, Shephard and Chib (1998)."""
    return {
        "cir": hd.load_model("cir").simulate(500, seed=1)["y"],
        "sv-ksc": hd.read_series(pound_dollar, "ret_pct_demeaned"),
    }
