"""The demo: the methods side by side, on simulated series and real prices, with a commentary."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import hiddendiff as hd
from hiddendiff.runtime.files import require_folder

_QUICK = ["contrast", "contrast-gmm", "exact"]
# Shorter runs than the defaults, so that the demo is soon over.
_OPTIONS: dict[str, dict[str, Any]] = {"ksapf": {"chains": 2}, "pmmh": {"chains": 2}}
_PYMC: dict[str, Any] = {"chains": 2, "tune": 200, "draws": 600}
_LENGTH = 500  # of the simulated series
_SEED = 1

_FIRST = (
    "1. A hidden CIR process, dX = kappa (mu - X) dt + sqrt(sigma2 X) dW, is seen in noise at "
    f"{_LENGTH} times. Two estimators look for its parameters. Neither is told the true values."
)
_ON_FIRST = (
    "'contrast' is the estimator of El Kolei and Pelgrin. It needs no likelihood and no prior, so it "
    "is quick, and it pays with wide 95% intervals. 'contrast-gmm' narrows them by using more lags."
)
_OIL = (
    "2. Real data: {count} daily returns of crude oil, 2016 to 2018, with stochastic volatility. "
    "'exact' is the posterior, with the hidden path integrated out on a grid, and is the referee. "
    "On a first run it has to compile, and its seconds include that."
)
_ON_OIL = (
    "Volatility is persistent, and one return says little about it. 'contrast' looks only one day "
    "ahead, and so sees almost no signal. The particle filter 'ksapf' sees each day once, and cannot "
    "return to parameter values that it has lost, so its runs drift apart. Both say so in a warning: "
    "always read them. 'contrast-gmm' comes close, though on three years its sds are too small to trust."
)
_ALL = (
    "3. All six methods, on a hidden Ornstein-Uhlenbeck process with {truth}, in log-chi² noise. "
    "PyMC has been compiling on the other core meanwhile."
)
_ON_ALL = (
    "'ksapf' is the kernel-smoothing filter, run by the library particles: one pass, and "
    "approximate. 'pmmh' and 'pymc' aim at the same posterior as 'exact', so their distances should "
    "be near zero. What sets them apart is the time. "
    "The hidden path can be recovered too: its 90% band holds {covered:.0%} of the true states."
)


def demo(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("hiddendiff-demo"),
) -> None:
    """Compare the methods on simulated series and on real oil prices, and write a report."""
    from hiddendiff.runtime import workers

    require_folder(out)
    with workers.processes(2) as in_background:
        pymc = in_background(_fit_with_pymc, [_PYMC])
        _say(_FIRST)
        _show(_contrasts_beside_the_truth(hd.load_model("cir")), _ON_FIRST)

        oil = hd.read_series(hd.sample_path("wti"), prices=True, start="2016", end="2018")
        _say(_OIL.format(count=len(oil)))
        _show(_compare("sv", oil, [*_QUICK, "ksapf"]), _ON_OIL)

        model, data = _ornstein_uhlenbeck()
        _say(_ALL.format(truth=", ".join(f"{name} = {v:g}" for name, v in model.values.items())))
        rest = _compare(model, data["y"], [*_QUICK, "ksapf", "pmmh"])
        band = hd.states(rest["exact"], cores=1)
        results = rest.results | {"pymc": next(pymc)}
    whole = replace(rest, methods=[*rest.methods, "pymc"], results=results)
    _show(whole, _ON_ALL.format(covered=data["x"].between(band["lower"], band["upper"]).mean()))
    folder = replace(whole, command="hiddendiff demo", truth=model.values).save(out)
    print(f"The report, with figures and diagnostics: {folder / 'report.html'}")


def _contrasts_beside_the_truth(model: "hd.Model") -> str:
    import pandas as pd

    from hiddendiff.plots.tables import to_text

    y = model.simulate(_LENGTH, _SEED)["y"]
    tables = {name: hd.summary(hd.fit(model, y, name, seed=_SEED)) for name in _QUICK[:2]}
    table = pd.concat(tables, names=["method"]).reset_index()
    return to_text(table.assign(true=table["parameter"].map(model.values)))


def _ornstein_uhlenbeck() -> tuple["hd.Model", Any]:
    """A CIR state would take PyMC much longer to compile and to sample."""
    model = hd.load_model("vasicek").with_observation(hd.Additive("log-chi2", 0.1))
    model = replace(model, description="Ornstein-Uhlenbeck state in log-chi² noise")
    return model, model.simulate(_LENGTH, _SEED)


def _fit_with_pymc(options: dict[str, Any]) -> Any:
    model, data = _ornstein_uhlenbeck()
    # The warnings are shown with the table.
    with warnings.catch_warnings(action="ignore", category=hd.HiddendiffWarning):
        return hd.fit(model, data["y"], "pymc", seed=_SEED, cores=1, **options)


def _compare(model: Any, y: Any, methods: list[str]) -> "hd.Comparison":
    """The comparison, whose warnings are left to be shown with its table."""
    options = {method: _OPTIONS[method] for method in methods if method in _OPTIONS}
    with warnings.catch_warnings(action="ignore", category=hd.HiddendiffWarning):
        return hd.compare(model, y, methods, seed=_SEED, options=options, cores=1)


def _say(paragraph: str) -> None:
    from hiddendiff.plots.tables import wrapped

    print(wrapped(paragraph), end="\n\n", flush=True)


def _show(table: object, commentary: str) -> None:
    print(table, end="\n\n")
    _say(commentary)
