"""The demo: the methods side by side, on a simulated series and on real prices, with a commentary."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hiddendiff as hd
from hiddendiff.files import require_folder

_QUICK = ["contrast", "contrast-gmm", "exact"]
# Two chains, where the default is four, so that the demo is soon over.
_OPTIONS: dict[str, dict[str, Any]] = {"ksapf": {"chains": 2}, "pmmh": {"chains": 2}}
_PYMC: dict[str, Any] = {"chains": 2, "tune": 300}
_SEED = 1

_FIRST = (
    "1. A hidden CIR process, dX = kappa (mu - X) dt + sqrt(sigma2 X) dW, is seen 500 times in "
    "noise. The true values, which no method is told, are {truth}."
)
_ON_FIRST = (
    "'exact' is the posterior, with the hidden path integrated out on a grid. It is the referee. "
    "'contrast' is the estimator of El Kolei and Pelgrin: it needs no likelihood and no prior, and "
    "pays with wider intervals. 'contrast-gmm' wins much of that back by using more lags. On a "
    "first run, the seconds are mostly compilation."
)
_OIL = "2. Real data: {count} daily returns of crude oil, 2016 to 2018, with stochastic volatility."
_ON_OIL = (
    "Volatility is persistent, and one return says little about it. 'contrast' looks only one day "
    "ahead, sees almost no signal, and warns: on returns, use 'contrast-gmm'. A particle filter "
    "such as 'ksapf' sees each day once, and a large return can leave it with a few survivors; "
    "that is what a collapse warning means."
)
_ALL = "3. The series of part 1 again, with the samplers. PyMC has been compiling meanwhile."
_ON_ALL = (
    "'ksapf' is the kernel-smoothing filter, run by the library particles: one pass, and "
    "approximate. 'pmmh' and 'pymc' aim at the same posterior as 'exact', so their distances should "
    "be near zero. What sets them apart is the time."
)


def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("hiddendiff-demo"),
) -> None:
    """Compare the methods on a simulated CIR series and on real oil prices."""
    from hiddendiff import workers

    require_folder(out)
    cir = hd.load_model("cir")
    y = cir.simulate(500, _SEED)["y"]
    with workers.processes(2) as in_background:
        pymc = in_background(_fit_with_pymc, [y])
        truth = ", ".join(f"{name} = {value:g}" for name, value in cir.values.items())
        _say(_FIRST.format(truth=truth))
        _show(_compare(cir, y, _QUICK), _ON_FIRST)

        oil = hd.read_series(hd.sample_path("wti"), prices=True, start="2016", end="2018")
        _say(_OIL.format(count=len(oil)))
        real = _compare("sv", oil.rename("WTI crude oil"), [*_QUICK, "ksapf"])
        _show(real, _ON_OIL)
        _save(real, out / "wti")

        _say(_ALL)
        rest = _compare(cir, y, [*_QUICK, "ksapf", "pmmh"])
        results = rest.results | {"pymc": next(pymc)}
    whole = replace(rest, methods=[*rest.methods, "pymc"], results=results)
    _show(whole, _ON_ALL)
    _save(whole, out / "cir", cir.values)
    print(f"The report on oil: {out / 'wti' / 'report.html'}")
    print(f"The report on all six methods: {out / 'cir' / 'report.html'}")


def _fit_with_pymc(y: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hd.HiddendiffWarning)  # they are shown with the table
        return hd.fit("cir", y, "pymc", seed=_SEED, cores=1, **_PYMC)


def _compare(model: Any, y: Any, methods: list[str]) -> "hd.Comparison":
    from hiddendiff.cli import output

    options = {method: _OPTIONS[method] for method in methods if method in _OPTIONS}
    return output.compare_quietly(model, y, methods, seed=_SEED, options=options, cores=1)


def _say(paragraph: str) -> None:
    from hiddendiff.report.tables import wrapped

    print(wrapped(paragraph), end="\n\n", flush=True)


def _show(comparison: "hd.Comparison", commentary: str) -> None:
    print(comparison, end="\n\n")
    _say(commentary)


def _save(
    comparison: "hd.Comparison", folder: Path, truth: Mapping[str, float] | None = None
) -> None:
    from hiddendiff.cli import output

    with output.progress_bars():
        replace(comparison, command="hiddendiff demo", truth=truth).save(folder)
