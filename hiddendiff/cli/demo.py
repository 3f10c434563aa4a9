"""The demo: the methods side by side, on a simulated series and on real prices."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hiddendiff as hd
from hiddendiff.files import require_folder

_METHODS = ["contrast", "exact", "apf", "ksapf", "pmmh", "pymc"]
# Shorter runs than the defaults, so that the demo ends within about three minutes.
_OPTIONS = {
    "apf": {"chains": 2},
    "ksapf": {"chains": 2},
    "pmmh": {"chains": 2, "draws": 1000},
    "pymc": {"chains": 2, "draws": 1000, "tune": 300},
}
_SEED = 1


def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("hiddendiff-demo"),
) -> None:
    """Compare the methods on a simulated CIR series and on real oil prices."""
    from hiddendiff.cli import output

    require_folder(out)
    cir = hd.load_model("cir")
    oil = hd.read_series(hd.sample_path("wti"), prices=True, start="2016").rename("WTI crude oil")
    true_values = ", ".join(f"{name} = {value:g}" for name, value in cir.values.items())
    jobs = [
        ("cir", cir, cir.simulate(500, _SEED)["y"], f"500 simulated points of cir: {true_values}"),
        (
            "wti",
            hd.load_model("sv"),
            oil,
            f"{len(oil)} daily WTI oil returns from 2016 on, with sv",
        ),
    ]
    for name, model, y, heading in jobs:
        print(f"{heading}\n", flush=True)
        with output.progress_bars():
            comparison = hd.compare(model, y, _METHODS, seed=_SEED, options=_OPTIONS)
            comparison.command = "hiddendiff demo"
            comparison.truth = cir.values if model is cir else None
            comparison.save(out / name)
        output.print_comparison(comparison)
        print(f"Report, figures and netCDF files: {out / name / 'report.html'}\n", flush=True)
