"""Both contrasts against the exact MLE: RMSE ratios, coverage, and the fall of the error with n.

    python benchmarks/contrast_accuracy.py FOLDER [CORES]

The studies are stored in FOLDER, and a rerun resumes them.
"""

import sys
from pathlib import Path

import pandas as pd

import hiddendiff as hd

CIR_TRUTHS = [
    {"kappa": 0.3, "mu": 1.0, "sigma2": 0.2},
    {"kappa": 0.1, "mu": 2.0, "sigma2": 0.15},
    {"kappa": 0.6, "mu": 0.8, "sigma2": 0.9},
]
BOTH = ["contrast", "contrast-gmm"]
WITH_MLE = {"methods": [*BOTH, "mle"], "options": {"mle": {"intervals": "wald"}}}
STUDIES = {
    "coverage": {"model": "cir", "n": 3000, "truths": CIR_TRUTHS, "methods": BOTH},
    "cir": {"model": "cir", "n": [1000, 10_000], "truths": CIR_TRUTHS, **WITH_MLE},
    "sv": {"model": "sv", "n": [1000, 10_000], "replications": 40, **WITH_MLE},
    "heston": {"model": "heston", "n": [1000, 10_000], "replications": 40, **WITH_MLE},
}


def by_parameter(summary: pd.DataFrame, figure: str) -> pd.DataFrame:
    """One figure, with a column for each parameter."""
    return summary.pivot(index=["method", "truth", "n"], columns="parameter", values=figure)


def main(folder: Path, cores: int | None) -> None:
    """Run the studies, and print their tables."""
    for name, design in STUDIES.items():
        settings = {"replications": 300, "seed": 1, "report": False, "cores": cores} | design
        summary = hd.study(**settings, out=folder / name).summary
        summary = summary[summary["method"].isin(design["methods"])]
        rmse = by_parameter(summary, "rmse")
        tables = {"rmse": rmse, "coverage": by_parameter(summary, "coverage")}
        if "mle" in design["methods"]:
            tables["rmse / mle's"] = rmse / rmse.loc["mle"]
        print(f"\n{name}: {summary['failures'].sum()} failures")
        print(pd.concat(tables, axis=1).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else None)
