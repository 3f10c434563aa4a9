"""Each kind of result that commit 950dbd9 stored still opens whole, and still serves.

That commit wrote the files in `format-2/kinds`, and beside them `answers.json`: what it read from each
file, and what it computed from it. They must never be regenerated.
"""

import json
import math

import numpy as np
import pandas as pd
import pytest

import hiddendiff as hd
from hiddendiff.results.arviz_versions import unpack

from helpers import ROOT

FOLDER = ROOT / "tests" / "results" / "format-2" / "kinds"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
# A user's functions are compiled in every process, which takes many seconds.
SERVED = [
    pytest.param(kind, marks=[pytest.mark.slow] * kind.startswith("own-")) for kind in ANSWERS
]


@pytest.fixture(scope="module", autouse=True)
def users_definitions():
    hd.Measurement(lambda y, x, p: -x - y * np.exp(-x), support="positive")
    hd.Measurement(
        lambda y, x, p: y * (x + math.log(p.e)) - p.e * math.exp(x) - math.lgamma(y + 1),
        {"e": "positive"},
        draw=lambda x, p, rng: rng.poisson(p.e * np.exp(x)),
        support="counts",
    )
    hd.Diffusion(
        lambda x, p: p.mean - np.exp(p.rho) * x, lambda x, p: 0.5, {"mean": "real", "rho": "real"}
    )


def new_day(kind):
    """The arguments of `update` for one more observation."""
    new = dict(ANSWERS[kind]["new"])
    index = pd.to_datetime(new.pop("dates")) if "dates" in new else None
    new["y"] = (pd.DataFrame if kind == "realized" else pd.Series)(new["y"], index)
    if "covariates" in new:
        new["covariates"] = pd.DataFrame(new["covariates"], index)
    return new


@pytest.mark.parametrize("kind", ANSWERS)
def test_a_stored_result_opens_whole(kind):
    result, then = hd.load(FOLDER / f"{kind}.nc"), ANSWERS[kind]
    groups = unpack(result)
    for group, variables in then["sums"].items():
        for name, total in variables.items():
            assert float(groups[group][name].sum()) == pytest.approx(total), (group, name)
    assert set(then["attributes"]) <= set(result.attrs)
    assert list(hd.model_of(result).free) == then["free"]
    np.testing.assert_allclose(hd.summary(result)["estimate"], then["estimate"])


@pytest.mark.parametrize("kind", SERVED)
def test_a_stored_result_serves_states_a_forecast_and_an_update(kind):
    result, then = hd.load(FOLDER / f"{kind}.nc"), ANSWERS[kind]
    new = new_day(kind)

    states = hd.states(result, cores=1)
    assert states["mean"].iloc[-1] == pytest.approx(then["last_state"], abs=0.1 * then["last_sd"])

    future = {"covariates": new["covariates"]} if "covariates" in new else {}
    forecast = hd.forecast(result, 1, seed=1, **future).iloc[0]
    width = then["y_upper"] - then["y_lower"]
    for end in ("y_lower", "y_upper"):
        assert forecast[end] == pytest.approx(then[end], abs=0.1 * width)

    updated = hd.update(result, **new, seed=1, cores=1)
    assert updated["observed_data"].sizes["time"] == then["updated_length"]
    moved = hd.summary(updated)["estimate"] - then["updated_estimate"]
    assert (moved.abs() < 0.5 * hd.summary(updated)["sd"]).all()
