"""Section 4 of El Kolei and Pelgrin: the designs, the tables, and the figures that they published."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from hiddendiff.errors import ModelError
from hiddendiff.experiments.study.replication import BASELINES
from hiddendiff.model import Model

if TYPE_CHECKING:
    from hiddendiff.experiments.study import Study

PUBLISHED_SECONDS = {
    "apf": 105.1695,
    "ksapf": 93.8846,
    "apfs": 192.2166,
    "ekf": 0.2,
    "contrast": 20.4074,
    "mcem": 217430.0,
}
PUBLISHED_MSE = {"apf": 0.189, "ksapf": 0.166, "apfs": 0.205, "ekf": 0.43, "contrast": 0.124}
# By n and by the ratio r of the noise's variance to sigma2.
PUBLISHED_NOISE_MSE = {(500, 0.1): 0.14, (500, 1.0): 0.16, (1000, 0.1): 0.11, (1000, 1.0): 0.18}
PAPER_MODEL = "cir-paper"
_PAPER_Q = [1e-3, 1e-5, 1e-4]  # Q's diagonal, for the parameters' random walk in "apf" and "ekf"


def designs(model: Model, quick: bool) -> dict[str, dict[str, Any]]:
    """The arguments of `hd.study` for each part of the experiment."""
    if "sigma2" not in model.values:
        raise ModelError(
            f'The experiment varies an additive noise against sigma2, which model "{model.name}" '
            'does not allow. Take "cir-paper", "cir", or a model like them.'
        )
    replications = 8 if quick else 100
    one_run = {"particles": 500 if quick else 5000, "chains": 1}
    # The paper's Q is in the units of its own parameters; another model takes the default walk.
    walk = {"q": _PAPER_Q} if model.name == PAPER_MODEL else {}
    options = {"apf": one_run | walk, "apfs": one_run, "ksapf": one_run | {"h": 0.1}, "ekf": walk}
    options |= {"contrast": {}, "mle": {"intervals": "wald"}, "exact": {"draws": 100}}
    every_method = {"methods": list(options), "options": options, "replications": replications}
    contrast = {"methods": ["contrast"], "replications": replications}
    # As in the paper, MCEM is only timed.
    mcem = {"methods": ["mcem"], "replications": 2}
    if quick:
        mcem |= {"replications": 1, "options": {"mcem": {"iterations": 2, "max_particles": 100}}}
    variances = [r * model.values["sigma2"] for r in (0.1, 1.0)]
    return {
        "estimates": every_method | {"n": 1000},
        "mcem": mcem | {"n": 1000},
        "coverage": contrast | {"n": [500, 1500, 3000] if quick else list(range(500, 3001, 500))},
        "noise": contrast | {"n": [500, 1000], "noise": variances},
    }


def tables(parts: dict[str, "Study"]) -> dict[str, pd.DataFrame]:
    """The paper's tables, from a study for each of `designs`; on its own model, with its figures."""
    main = parts["estimates"].mse
    timed = pd.concat([main[~main["method"].isin(BASELINES)], parts["mcem"].mse.iloc[-1:]])
    seconds = timed[["method", "seconds", "seconds_se"]].reset_index(drop=True)
    mse = main[["method", "mse", "mse_se", "failures", "warned"]].copy()
    coverage = _of_contrast(parts["coverage"].summary)
    coverage = coverage[["n", "parameter", "coverage", "coverage_se", "width"]]
    by_parameter = _of_contrast(parts["noise"].summary)
    means = by_parameter.pivot(index=["n", "noise"], columns="parameter", values="mean")
    errors = _of_contrast(parts["noise"].mse).set_index(["n", "noise"])[["mse", "mse_se"]]
    noise = means.add_prefix("mean_").join(errors).reset_index()
    model = parts["noise"].design.model
    noise.insert(1, "r", (noise.pop("noise") / model.values["sigma2"]).round(6))
    if model.name == PAPER_MODEL:
        seconds["published"] = seconds["method"].map(PUBLISHED_SECONDS)
        mse["published"] = mse["method"].map(PUBLISHED_MSE)
        noise["published"] = [PUBLISHED_NOISE_MSE[row.n, row.r] for row in noise.itertuples()]
    return {"cpu": seconds, "mse": mse, "coverage": coverage, "noise": noise}


def _of_contrast(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["method"] == "contrast"].reset_index(drop=True)
