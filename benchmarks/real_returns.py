"""The rivals of `exact` on real returns.

python benchmarks/real_returns.py currencies EURO_RATES_CSV
python benchmarks/real_returns.py nuts SP500_CSV [CORES]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import hiddendiff as hd


def currencies(path: str) -> None:
    """`contrast-gmm` on each currency's demeaned returns: over seeds, and against the MLE."""
    rows = {}
    for name, prices in pd.read_csv(path, index_col=0).items():
        y = np.log(prices).diff().dropna().to_numpy()
        fits = [hd.fit("sv", y - y.mean(), "contrast-gmm", seed=seed) for seed in (1, 2, 3)]
        own, mle = hd.summary(fits[0]), hd.fit("sv", y - y.mean(), "mle", intervals="wald")
        spread = np.ptp([hd.summary(fit)["estimate"] for fit in fits], axis=0)
        tests = fits[0]["moment_tests"]["p_value"].to_series()
        rows[name] = {
            "over seeds": (spread / own["sd"]).max(),
            "from the MLE": ((own["estimate"] - hd.summary(mle)["estimate"]) / own["sd"])
            .abs()
            .max(),
            "J's p": fits[0].attrs["j_p_value"],
            "noise's p": tests["the size of the noise"],
            "worst group": tests.drop("the size of the noise").idxmin(),
            "warnings": " ".join(sorted(dict(hd.warnings_of(fits[0])))),
        }
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2g}".format))


def nuts(path: str, cores: str | None = None) -> None:
    """The other methods against `exact`, on the last 1,000 returns."""
    y = pd.read_csv(path)["simple_return"].dropna().to_numpy()[-1000:]
    for model in ("sv-leverage", "sv-t"):
        methods = ["exact", "qml", "contrast-gmm", "contrast-bayes", "pymc", "stan"]
        table = hd.compare(model, y, methods, seed=1, cores=cores and int(cores)).table
        print(
            model, table.drop(columns=["kind", "mcse", "mcse_sd"]).round(3).to_string(), flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    {"currencies": currencies, "nuts": nuts}[sys.argv[1]](*sys.argv[2:])
