"""The S&P 500, 2007-2022, against the estimates in the vignette of the R package SVDNF.

    python benchmarks/sp500.py SP500_CSV

The file needs a column `simple_return`.
"""

import sys

import arviz as az
import numpy as np
import pandas as pd

import hiddendiff as hd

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

if __name__ == "__main__":
    y = hd.read_series(sys.argv[1], "simple_return")
    for name, published in PUBLISHED.items():
        # Euler steps next to zero need a very fine grid for the default tolerance.
        result = hd.fit(name, y, "mle", intervals="wald", tolerance=0.1)
        ours = hd.summary(result)["estimate"]
        if "sigma2" in ours:
            ours["sigma"] = np.sqrt(ours.pop("sigma2"))
        table = pd.DataFrame(published, index=["published", "se"]).T.assign(ours=ours)
        table["distance"] = (table["ours"] - table["published"]) / table["se"]
        theirs = table["published"].to_dict()
        if "kappa" in theirs:
            theirs["sigma2"] = theirs.pop("sigma") ** 2
        print(f"\nAt the published values: {hd.log_likelihood(name, y, theirs, tolerance=0.1):.2f}")
        print(hd.summary(result)["sd"].rename("our standard errors").to_dict())
        print(f"{name}, log-likelihood {result.attrs['log_likelihood']:.2f}\n{table}", flush=True)
    results = {name: hd.fit(name, y, seed=1, draws=100) for name in ("sv", "sv-leverage")}
    print({name: hd.log_evidence(result) for name, result in results.items()})
    checked = {name: hd.check(result, draws=100, seed=1) for name, result in results.items()}
    print(az.compare(checked).to_string())
