"""The demo: the contrast and its rivals on a simulated CIR series, and then on real returns."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hiddendiff as hd
from hiddendiff.runtime.files import require_folder

_ON_CIR = ["contrast", "apf", "ksapf", "pmmh", "pymc", "exact"]
_ON_OIL = ["contrast", "contrast-gmm", "ksapf", "exact"]
_LENGTH = 500  # of the simulated series
_SEED = 1

_CIR = (
    "1. El Kolei and Pelgrin (Parametric inference of hidden discrete-time diffusion processes by "
    "deconvolution, arXiv:1512.08193) estimate a CIR process that is seen in noise. Here their "
    "contrast meets four Bayesian rivals and the exact posterior, on {length} points simulated with "
    "{truth}. No method is told those values. A first run compiles, which takes about a minute, and "
    "its seconds include that."
)
_AFTER_CIR = (
    "The contrast needs no likelihood and no prior. It is quick, and pays with wide intervals. The "
    "filters 'apf' and 'ksapf' see each point once, and are approximate. 'pmmh' and 'pymc' aim at the "
    "same posterior as 'exact'. The hidden path can be recovered too: its 90% band holds "
    "{covered:.0%} of the true states."
)
_OIL = "2. Real data: {count} daily returns of crude oil, 2016 to 2018, with stochastic volatility."
_AFTER_OIL = (
    "Volatility is persistent, and one return says little about it. 'contrast' looks only one day "
    "ahead, and so sees almost no signal; 'contrast-gmm' uses more lags. A filter cannot return to "
    "parameter values that it has lost. Always read the warnings."
)


def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("hiddendiff-demo"),
) -> None:
    """Compare six methods on a simulated CIR series, then four on oil prices, and write a report.

    Examples:
        hiddendiff demo --out demo
    """
    from hiddendiff.runtime import progress, workers

    require_folder(out)
    with workers.processes(2) as in_background:  # the second core takes PyMC, and then the oil
        pymc = in_background(_fit_cir, ["pymc"])
        model, data = _cir()
        truth = ", ".join(f"{name} = {value:g}" for name, value in model.values.items())
        _say(_CIR.format(length=_LENGTH, truth=truth))
        comparison = _compare(model, data["y"], [name for name in _ON_CIR if name != "pymc"])
        band = hd.states(comparison["exact"], cores=1)
        with progress.shown(True), progress.task("pymc"):
            results = comparison.results | {"pymc": next(pymc)}
        oil = in_background(_compare_on_oil, [_ON_OIL])
        results = {name: results[name] for name in _ON_CIR if name in results}
        comparison = replace(comparison, methods=_ON_CIR, results=results)
        print(comparison, end="\n\n")
        _say(_AFTER_CIR.format(covered=data["x"].between(band["lower"], band["upper"]).mean()))
        folder = replace(comparison, command="hiddendiff demo", truth=model.values).save(out)
        count, table = next(oil)
    _say(_OIL.format(count=count))
    print(table, end="\n\n")
    _say(_AFTER_OIL)
    print(f"The first comparison's report, with figures: {folder / 'report.html'}")


def _cir() -> tuple["hd.Model", Any]:
    model = hd.load_model("cir")
    return model, model.simulate(_LENGTH, _SEED)


def _fit_cir(method: str) -> Any:
    """One method's result. Its warnings are left to be shown with the table."""
    model, data = _cir()
    with warnings.catch_warnings(action="ignore", category=hd.HiddendiffWarning):
        return hd.fit(model, data["y"], method, seed=_SEED, cores=1)


def _compare_on_oil(methods: list[str]) -> tuple[int, str]:
    """The number of returns, and the comparison as text."""
    oil = hd.read_series(hd.sample_path("wti"), prices=True, start="2016", end="2018")
    return len(oil), str(_compare("sv", oil, methods))


def _compare(model: Any, y: Any, methods: list[str]) -> "hd.Comparison":
    """The comparison. Its warnings are left to be shown with its table."""
    with warnings.catch_warnings(action="ignore", category=hd.HiddendiffWarning):
        return hd.compare(model, y, methods, seed=_SEED, cores=1)


def _say(paragraph: str) -> None:
    from hiddendiff.plots.tables import wrapped

    print(wrapped(paragraph), end="\n\n", flush=True)
