"""How often 90% state bands and forecast intervals hold the simulated truth.

python benchmarks/bands.py
"""

import warnings

import numpy as np
import pandas as pd

import hiddendiff as hd

SERIES, LENGTH, HORIZON = 60, 500, 20


def shares(model: hd.Model, seed: int) -> dict[str, float]:
    """On one series, fitted with `exact`: the share of true values inside each kind of interval."""
    data = model.simulate(LENGTH + HORIZON, seed)
    past, future = data.iloc[:LENGTH], data.iloc[LENGTH:]
    result = hd.fit(model, past["y"], seed=seed, draws=50, rounds=2, cores=1)
    bands, ahead = (
        hd.states(result, draws=15),
        hd.forecast(result, HORIZON, draws=40, paths=8000, seed=seed),
    )
    return {
        "smoothed state": past["x"].between(bands["lower"], bands["upper"]).mean(),
        "future state": future["x"].between(ahead["state_lower"], ahead["state_upper"]).mean(),
        "future y": future["y"].between(ahead["y_lower"], ahead["y_upper"]).mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hd.HiddendiffWarning)
    for name in ("cir", "sv"):
        table = pd.DataFrame([shares(hd.load_model(name), seed) for seed in range(SERIES)])
        print(f"\n{name}\n{np.round(table.agg(['mean', 'sem']), 3)}", flush=True)
