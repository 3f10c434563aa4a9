import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import hiddendiff as hd
from hiddendiff.methods.registry import find
from hiddendiff.results.arviz_versions import arviz, unpack, uses_trees

from helpers import ROOT, fitted, simulated

CHAINS = {"draws": 40, "tune": 40, "chains": 2}
OPTIONS = {
    **{method: {"particles": 200, "chains": 2} for method in ("apf", "apfs", "ksapf")},
    **dict.fromkeys(["pmmh", "pymc", "stan"], CHAINS),
    "exact": {"draws": 50},
    "mcem": {"em_steps": 2, "iterations": 1, "max_particles": 50},
}


def dated():
    y = simulated("sv", 200).set_axis(pd.bdate_range("2020-01-01", periods=200)).rename("close")
    return y.mask(np.arange(200) == 7)


@pytest.mark.wide_for("apf", "contrast-bayes", "pymc", "sequential")
@pytest.mark.parametrize("method", hd.list_methods())
def test_every_result_works_in_arviz_survives_netcdf_and_reruns_from_the_file(method, tmp_path):
    if not find(method).installed:
        pytest.skip(f"the {method} extra is not installed")
    az, before = arviz(), np.random.get_state()  # noqa: NPY002
    result = hd.fit("sv", dated(), method, seed=0, cores=1, **OPTIONS.get(method, {}))
    assert isinstance(result, xr.DataTree if uses_trees() else az.InferenceData)
    assert result.posterior["phi"].dims == ("chain", "draw")
    assert list(az.summary(result).index) == ["mu", "phi", "sigma"]
    az.plot_trace(result)
    assert pyplot.gcf().axes
    pyplot.close("all")

    loaded = hd.load(hd.save(result, tmp_path / "result.nc"))
    assert loaded.attrs == result.attrs
    for name, group in unpack(result).items():
        xr.testing.assert_identical(unpack(loaded)[name], group)
    assert (loaded.observed_data["time"].values == dated().index).all()
    assert list(az.summary(az.from_netcdf(tmp_path / "result.nc")).index) == ["mu", "phi", "sigma"]
    # The rerun also uses every core, which must not change the numbers.
    xr.testing.assert_equal(unpack(hd.refit(loaded))["posterior"], unpack(result)["posterior"])
    after = np.random.get_state()  # noqa: NPY002
    assert (before[1] == after[1]).all()
    assert before[2:] == after[2:]


def test_a_frequentist_result_says_that_it_is_no_posterior():
    result = fitted("cir", 1000, "contrast")
    assert "not from a posterior" in result.attrs["note"]
    assert list(hd.summary(result)) == ["estimate", "sd", "lower", "upper"]
    assert result["point_estimate"]["covariance"].shape == (3, 3)
    assert "r_hat" in hd.summary(fitted("cir", 1000, "exact"))


@pytest.mark.parametrize("method", ["contrast", "mle", "exact"])
def test_no_estimator_sees_the_simulation_values(method):
    other = hd.load_model("cir").with_values(kappa=5, mu=9, sigma2=3)
    result = hd.fit(other, simulated("cir", 1000), method, seed=1)
    assert hd.summary(result).equals(hd.summary(fitted("cir", 1000, method)))


def test_an_unseeded_fit_records_the_seed_that_repeats_it():
    result = hd.fit("cir", simulated("cir", 300), "contrast", seed=np.random.default_rng(5))
    assert (hd.refit(result).posterior["mu"] == result.posterior["mu"]).all()
    assert json.loads(result.attrs["options"])["nodes"] == 32


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=50, freq="h", tz="Asia/Tokyo"),
        pd.period_range("2001", periods=50, freq="M"),
        pd.Index([f"day {i}" for i in range(50)]),
        pd.Index(np.arange(50) / 4),
    ],
)
def test_any_index_can_be_saved(index, tmp_path):
    result = hd.fit("cir", simulated("cir", 50).set_axis(index), draws=20, seed=1)
    states = hd.states(hd.load(hd.save(result, tmp_path / "result.nc")), draws=2)
    assert list(states.index) == list(index)


def test_a_failed_save_leaves_the_older_file_whole(tmp_path):
    result = hd.refit(fitted("cir", 1000, "contrast"))
    path = hd.save(result, tmp_path / "result.nc")
    result.attrs["unsavable"] = {"a": None}
    with pytest.raises(TypeError):
        hd.save(result, path)
    assert [file.name for file in tmp_path.iterdir()] == ["result.nc"]
    assert hd.load(path).attrs["method"] == "contrast"


def test_files_that_are_not_ours_or_are_newer_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("hello")
    with pytest.raises(hd.DataError, match="not a readable netCDF"):
        hd.load(tmp_path / "text.nc")
    result = hd.refit(fitted("cir", 1000, "contrast"))
    result.attrs["format_version"] = 99
    with pytest.raises(hd.DataError, match="Upgrade"):
        hd.load(hd.save(result, tmp_path / "new.nc"))


def test_files_stored_in_format_1_still_open():
    folder = ROOT / "tests" / "results" / "format-1"
    result = hd.load(folder / "result.nc")
    assert hd.model_of(result) == hd.load_model(folder / "model.toml")
    assert hd.summary(result)["estimate"]["mu"] == pytest.approx(-1.15789209)
    assert len(hd.states(result, draws=2)) == 30
    assert hd.load_study(folder / "study").mse["replications"].tolist() == [2, 2, 2]


def test_a_format_1_result_and_study_of_a_user_s_diffusion_find_their_functions(tmp_path):
    folder = ROOT / "tests" / "results" / "format-1"
    state = hd.Diffusion(lambda x, p: -p.k * x, lambda x, p: p.s, {"k": (0, 1), "s": "positive"})
    result = hd.load(folder / "diffusion.nc")
    np.testing.assert_allclose(hd.summary(hd.refit(result)), hd.summary(result), rtol=1e-3)
    model = hd.Model(state, hd.Additive("gaussian", 0.3)).with_values(k=0.2, s=0.6)
    out = shutil.copytree(folder / "diffusion-study", tmp_path / "study")
    (out / "replications" / "000-00001.json").unlink()
    resumed = hd.study(model, 40, 2, ["qml"], seed=1, out=out, report=False, cores=1)
    assert resumed.mse["replications"].tolist() == [2]


def test_files_stored_in_format_2_still_open(tmp_path):
    folder = ROOT / "tests" / "results" / "format-2"
    result, model = hd.load(folder / "result.nc"), hd.load_model(folder / "model.toml")
    assert hd.model_of(result) == model
    assert model.free == ("bias", "mean_lag1", "level_a")
    np.testing.assert_allclose(
        hd.summary(hd.refit(result))["estimate"], hd.summary(result)["estimate"], atol=1e-2
    )
    assert hd.load_study(folder / "study").design.flaws.outliers == 0.05
    many = hd.load(folder / "many.nc")
    assert hd.states(hd.select_series(many, "b"), draws=2).shape == (30, 5)
    table = many["observed_data"]["y"].to_pandas().T.rename_axis(index=None, columns=None)
    out = shutil.copytree(folder / "fits", tmp_path / "fits")
    again = hd.fit_each(hd.model_of(many), table, out=out, draws=20, chains=1)
    assert sorted(path.name for path in out.iterdir()) == sorted(
        path.name for path in (folder / "fits").iterdir()
    )
    pd.testing.assert_frame_equal(hd.summary(again), hd.summary(many))


def test_a_file_has_the_oldest_format_that_holds_it():
    formats = {name: hd.load_model(name).to_toml().splitlines()[0] for name in ("sv-t", "sv-jumps")}
    assert formats == {"sv-t": "format = 1", "sv-jumps": "format = 2"}
