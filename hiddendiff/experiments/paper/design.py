"""Section 4 of El Kolei and Pelgrin: the designs, the tables, and the figures that they published."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import pandas as pd

from hiddendiff.errors import ModelError
from hiddendiff.experiments.study import Study
from hiddendiff.experiments.study.replication import BASELINES
from hiddendiff.inference.fitting import chosen_methods
from hiddendiff.methods.custom import Method
from hiddendiff.methods.registry import find
from hiddendiff.model import Model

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
LENGTH = 1000  # of each series in the paper's tables 1 and 2
PARTICLES = 5000
MAIN = "estimates"  # the part in which every method fits the same series
_PAPER_Q = [1e-3, 1e-5, 1e-4]  # Q's diagonal, for the parameters' random walk in "apf" and "ekf"

Methods = Sequence[str | Method] | str | Method


def designs(model: Model, quick: bool, add: Methods = ()) -> dict[str, dict[str, Any]]:
    """The arguments of `hd.study` for each part of the experiment, in the order in which they run.

    The quick form has fewer series, and fits each just as the full one does. Each method of `add`
    is a part of its own, so that a finished folder can gain it. It still sees the same series as
    the others, since a series depends only on the seed, the cell and the replication's number.
    """
    if "sigma2" not in model.values:
        raise ModelError(
            f'The experiment varies an additive noise against sigma2, which model "{model.name}" '
            'does not allow. Take "cir-paper", "cir", or a model like them.'
        )
    replications = 8 if quick else 100
    one_run = {"particles": PARTICLES, "chains": 1}
    # The paper's Q is in the units of its own parameters; another model takes the default walk.
    walk = {"q": _PAPER_Q} if model.name == PAPER_MODEL else {}
    options = {"apf": one_run | walk, "apfs": one_run, "ksapf": one_run | {"h": 0.1}, "ekf": walk}
    options |= {"contrast": {}, "mle": {"intervals": "wald"}, "exact": {}}
    main = {"n": LENGTH, "replications": replications}
    contrast = {"methods": ["contrast"], "replications": replications}
    variances = [r * model.values["sigma2"] for r in (0.1, 1.0)]
    # The noise levels go first: they are quick, and refuse a model that has no such noise.
    parts: dict[str, dict[str, Any]] = {
        "noise": contrast | {"n": [500, 1000], "noise": variances},
        "coverage": contrast | {"n": [500, 1500, 3000] if quick else list(range(500, 3001, 500))},
        # As in the paper, MCEM is only timed.
        "mcem": {"n": LENGTH, "replications": 1 if quick else 2, "methods": ["mcem"]},
        MAIN: main | {"methods": list(options), "options": options},
    }
    added = chosen_methods(model, add) if add else {}
    for name, method in added.items():
        method.require(model)
        if name not in options:
            folder_name = f"{MAIN}-{quote(name, safe='')}"
            parts[folder_name] = main | {"methods": [method]}
    return parts


def with_other_options(part: dict[str, Any], stored: dict[str, dict[str, Any]]) -> list[str]:
    """The methods of one of `designs` that a folder began with other options than today's."""
    different = []
    for method in map(find, part["methods"]):
        wanted = method.options(part.get("options", {}).get(method.name, {}))
        if method.options(stored.get(method.name, {})) != wanted:
            different.append(method.name)
    return different


def with_added_methods(parts: dict[str, Study]) -> dict[str, Study]:
    """The paper's four parts, with the fits of each added method joined to the main one."""
    same_series = {name: part for name, part in parts.items() if name.startswith(MAIN)}
    options: dict[str, dict[str, Any]] = {}
    fits: dict[int, dict[str, Any]] = defaultdict(dict)
    for part in same_series.values():
        options |= part.design.options
        for record in part.records:
            fits[record["replication"]] |= record["fits"]
    main = parts[MAIN]
    records = [record | {"fits": fits[record["replication"]]} for record in main.records]
    joined = Study(replace(main.design, options=options), records)
    return {MAIN: joined} | {name: part for name, part in parts.items() if name not in same_series}


def tables(parts: dict[str, Study]) -> dict[str, pd.DataFrame]:
    """The paper's tables, from its four parts; on its own model, with its figures."""
    main = parts[MAIN].mse
    timed = pd.concat([main[~main["method"].isin(BASELINES)], parts["mcem"].mse.iloc[-1:]])
    timed = timed.drop_duplicates("method")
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
