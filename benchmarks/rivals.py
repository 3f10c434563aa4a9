"""Every method with its default options, against the exact answer: the table in docs/accuracy.md.

    python benchmarks/rivals.py POUND_DOLLAR_CSV

Run it twice for warm times: the first run compiles.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import hiddendiff as hd

from problems import problems


def figures(comparison: hd.Comparison) -> pd.DataFrame:
    """For each method, its worst parameter's distance and sd ratio, and its time."""
    table = comparison.table.query("error == ''").set_index(["method", "parameter"])
    ratio = table["sd"] / table.loc["exact", "sd"]
    from_mle = (table["estimate"] - table.loc["mle", "estimate"]) / table.loc["mle", "sd"]
    columns = {
        "distance": table["distance"].abs(),
        "from mle": from_mle.abs(),
        "r_hat": table["r_hat"],
        "seconds": table["seconds"],
    }
    worst = pd.DataFrame(columns).groupby("method", sort=False).max()
    spread = ratio.groupby("method").agg(["min", "max"]).add_prefix("sd ratio ")
    return worst.join(spread).join(table["warnings"].groupby("method").first())


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)  # the table names them
    for name, y in problems(Path(sys.argv[1])).items():
        comparison = hd.compare(name, y, "all", seed=1)
        print(f"\n{name} {comparison.failures or ''}")
        print(figures(comparison).round(3).to_string(), flush=True)
