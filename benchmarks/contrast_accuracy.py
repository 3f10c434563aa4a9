"""The contrasts against the exact MLE: RMSE ratios, and the coverage of their intervals.

    python benchmarks/contrast_accuracy.py FOLDER [CORES [STUDY ...]]

The studies are stored in FOLDER, and a rerun resumes them.
"""

import sys
from pathlib import Path

import pandas as pd

import hiddendiff as hd

SLOW_CIR = {"kappa": 0.1, "mu": 2.0, "sigma2": 0.15}
CIR_TRUTHS = [
    {"kappa": 0.3, "mu": 1.0, "sigma2": 0.2},
    SLOW_CIR,
    {"kappa": 0.6, "mu": 0.8, "sigma2": 0.9},
]
WEIGHTED = ["contrast-gmm", "contrast-bayes"]
WITH_MLE = {"methods": ["contrast-gmm", "mle"], "options": {"mle": {"intervals": "wald"}}}
ALL = WITH_MLE | {"methods": ["contrast", "contrast-gmm", "mle"]}
STUDIES = {
    "short-cir": {"model": "cir", "n": 1000, "truths": SLOW_CIR, "methods": WEIGHTED},
    "short-sv": {"model": "sv", "n": 3000, "methods": WEIGHTED},
    "sv": {"model": "sv", "n": 10_000, **ALL},
    "sv-t": {"model": "sv-t", "n": 10_000, **WITH_MLE},
    "sv-leverage": {"model": "sv-leverage", "n": 10_000, **WITH_MLE},
    "cir": {"model": "cir", "n": 3000, "truths": CIR_TRUTHS, "replications": 100, **ALL},
    "heston": {"model": "heston", "n": 10_000, "replications": 40, **ALL},
}


def by_parameter(summary: pd.DataFrame, figure: str) -> pd.DataFrame:
    """One figure, with a column for each parameter."""
    return summary.pivot(index=["method", "truth", "n"], columns="parameter", values=figure)


def main(folder: Path, cores: int | None, names: list[str]) -> None:
    """Run the studies, and print their tables."""
    for name in names or STUDIES:
        design = STUDIES[name]
        settings = {"replications": 200, "seed": 1, "report": False, "cores": cores} | design
        study = hd.study(**settings, out=folder / name)
        summary = study.summary[study.summary["method"].isin(design["methods"])]
        rmse = by_parameter(summary, "rmse")
        tables = {"rmse": rmse, "coverage": by_parameter(summary, "coverage")}
        if "mle" in design["methods"]:
            tables["rmse / mle's"] = rmse / rmse.loc["mle"]
        fits = study.estimates.drop_duplicates(["cell", "replication", "method"])
        print(f"\n{name}: {summary['failures'].sum()} failures")
        print(pd.concat(tables, axis=1).round(3).to_string())
        print(fits.query("warnings != ''").groupby(["method", "warnings"]).size(), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else None, sys.argv[3:])
