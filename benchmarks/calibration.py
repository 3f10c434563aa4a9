"""Simulation-based calibration of `exact`, and of a likelihood that is wrong on purpose.

    python benchmarks/calibration.py FOLDER [CORES]

The studies, with their rank plots, are stored in FOLDER, and a rerun resumes them.
"""

import sys
from pathlib import Path

import hiddendiff as hd

# The wrong likelihood takes the returns to be normal when they are Student's t.
HEAVY_TAILED = hd.load_model("sv-t").fix(nu=4.0)
STUDIES = {
    "sv": {"model": "sv", "n": 300},
    "wrong": {"model": "sv", "n": 300, "simulate_from": HEAVY_TAILED},
    "cir": {"model": "cir", "n": 200},
}


def main(folder: Path, cores: int | None) -> None:
    """Run the studies, and print their tests of uniform ranks."""
    for name, design in STUDIES.items():
        study = hd.study(
            **design,
            replications=300,
            methods=["exact"],
            truths="prior",
            options={"exact": {"draws": 150}},
            seed=1,
            cores=cores,
            out=folder / name,
        )
        print(f"\n{name}\n{study.calibration.to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else None)
