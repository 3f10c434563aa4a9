"""Simulation-based calibration of `exact`, and of a likelihood that is wrong on purpose.

    python benchmarks/calibration.py FOLDER [CORES [STUDY ...]]

The studies, with their rank plots, are stored in FOLDER, and a rerun resumes them.
"""

import sys
from pathlib import Path

import numpy as np

import hiddendiff as hd

# The wrong likelihood takes the returns to be normal when they are Student's t.
HEAVY_TAILED = hd.load_model("sv-t").fix(nu=4.0)
SEASONS = {"cos": np.cos(np.arange(100) * np.pi / 6), "trend": np.linspace(-1, 1, 100)}
# Under the default priors a log rate can be 30, so these are narrower.
COUNTS = hd.load_model("poisson-ar1").with_covariates(level=list(SEASONS))
COUNTS = COUNTS.with_priors(
    mu=hd.Normal(1, 1),
    level_cos=hd.Normal(0, 0.5),
    level_trend=hd.Normal(0, 0.5),
    sigma=hd.HalfNormal(0.5),
)
STUDIES = {
    "sv": {"model": "sv", "n": 300},
    "wrong": {"model": "sv", "n": 300, "simulate_from": HEAVY_TAILED},
    "cir": {"model": "cir", "n": 200},
    "counts": {"model": COUNTS, "n": 100, "covariates": SEASONS, "replications": 200},
    "jumps": {"model": "sv-jumps", "n": 150, "replications": 100},
}


def main(folder: Path, cores: int | None, names: list[str]) -> None:
    """Run the studies, and print their tests of uniform ranks."""
    for name in names or STUDIES:
        study = hd.study(
            **{"replications": 300} | STUDIES[name],
            methods=["exact"],
            truths="prior",
            options={"exact": {"draws": 150}},
            seed=1,
            cores=cores,
            out=folder / name,
        )
        print(f"\n{name}\n{study.calibration.to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else None, sys.argv[3:])
