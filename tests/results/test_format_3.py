"""Files with an exposure, categories and a late flat start. They must never be regenerated."""

import pytest

import hiddendiff as hd

from helpers import ROOT

FOLDER = ROOT / "tests" / "results" / "format-3"


def test_the_model_the_result_and_the_study_open_whole():
    model, result = hd.load_model(FOLDER / "model.toml"), hd.load(FOLDER / "result.nc")
    assert model == hd.model_of(result)
    assert model.inputs == ["shift", "people"]
    assert model.covariates.categories == {"shift": ("day", "night")}
    assert hd.summary(result)["estimate"].tolist() == pytest.approx([0.681588, 0.635172], abs=1e-6)
    states = hd.states(result, draws=2)["mean"]
    assert states.isna().tolist()[:3] == [True, True, False]
    assert states.iloc[-1] == pytest.approx(0.8225, abs=1e-3)
    updated = hd.update(result, [4], covariates={"shift": ["day"], "people": [2]}, seed=1)
    assert updated["observed_data"].sizes["time"] == 31
    assert set(hd.load_study(FOLDER / "study").summary["parameter"]) == set(model.free)
