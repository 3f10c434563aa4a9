"""The S&P 500, 2007-2022, against the estimates in the vignette of the R package SVDNF.

    python benchmarks/sp500.py SP500_CSV

The file needs a column `simple_return`. It takes about five minutes.
"""

import sys
import warnings

import arviz as az
import numpy as np
import pandas as pd

import hiddendiff as hd

import svdnf_grid

# Each is (estimate, standard error). The vignette's Heston sigma is the root of our sigma2.
PUBLISHED = {
    "sv": {"mu": (-9.470, 0.163), "phi": (0.975, 0.005), "sigma": (0.248, 0.019)},
    "sv-leverage": {
        "mu": (-9.245, 0.088),
        "phi": (0.959, 0.004),
        "sigma": (0.308, 0.018),
        "rho": (-0.740, 0.029),
    },
    "heston-leverage": {
        "kappa": (4.32, 0.32),
        "mu": (0.0492, 0.003),
        "sigma": (0.576, 0.027),
        "drift": (0.043, 0.025),
        "rho": (-0.772, 0.029),
    },
}

# From the vignette's discretisation of Heston's model towards ours, one change at a time.
GRIDS = {
    "SVDNF's grid": {},
    "with steps reflected at zero": {"reflect": True},
    "and nodes up to a variance of 1": {"reflect": True, "top": 1.0, "count": 85},
    "and four times as fine": {"reflect": True, "top": 1.0, "count": 340},
}


def maximum_likelihood(name: str, y: pd.Series) -> pd.DataFrame:
    """Print our estimates beside the published ones, and return that table."""
    result = hd.fit(name, y, "mle", intervals="wald")
    ours = hd.summary(result)[["estimate", "sd"]]
    table = pd.DataFrame(PUBLISHED[name], index=["published", "se"]).T
    theirs = table["published"].to_dict()
    if "sigma2" in ours.index:
        root = np.sqrt(ours["estimate"]["sigma2"])
        ours.loc["sigma"] = root, ours["sd"]["sigma2"] / (2 * root)
        theirs["sigma2"] = theirs.pop("sigma") ** 2
    table = table.join(ours)
    table["distance"] = (table["estimate"] - table["published"]) / table["se"]
    peak, other = result.attrs["log_likelihood"], hd.log_likelihood(name, y, theirs, tolerance=0.01)
    print(
        f"\n{name}, in {result.attrs['seconds']:.0f} s: log-likelihood {peak:.2f}, and {other:.2f} "
        f"at the published values\n{table.round(4)}",
        flush=True,
    )
    return table


def trace_heston(y: np.ndarray, table: pd.DataFrame) -> None:
    """Each discretisation's log-likelihood at the published estimate and at ours."""
    points = table[["published", "estimate"]].to_numpy().T
    for name, grid in GRIDS.items():
        theirs, ours = (svdnf_grid.log_likelihood(y, point, **grid) for point in points)
        print(f"{name}: {theirs:.1f} at the published values, {ours:.1f} at ours", flush=True)
    nearby = [points[0] * [factor, 1, 1, 1, 1] for factor in np.linspace(0.9, 1.1, 15)]
    heights = [svdnf_grid.log_likelihood(y, point) for point in nearby]
    print(f"SVDNF's grid, from 0.9 to 1.1 times the published kappa: {np.round(heights, 1)}")


def weigh_leverage(y: pd.Series) -> None:
    """The evidence and leave-one-out prediction, with and without leverage."""
    results = {name: hd.fit(name, y, seed=1) for name in ("sv", "sv-leverage")}
    for name, result in results.items():
        error, seconds = result.attrs["log_evidence_error"], result.attrs["seconds"]
        print(
            f"{name}, in {seconds:.0f} s: log evidence {hd.log_evidence(result):.2f} ± {error:.2f}"
        )
    print(az.compare({n: hd.check(result, seed=1) for n, result in results.items()}).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.ZeroReturnsWarning)
    returns = hd.read_series(sys.argv[1], "simple_return")
    tables = {name: maximum_likelihood(name, returns) for name in PUBLISHED}
    weigh_leverage(returns)
    trace_heston(returns.to_numpy(), tables["heston-leverage"])
