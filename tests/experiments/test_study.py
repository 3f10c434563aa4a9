import json
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import hiddendiff as hd

from helpers import NEEDS_STAN

DESIGN = {
    "model": "cir",
    "n": [200, 300],
    "replications": 4,
    "methods": ["contrast", "qml"],
    "seed": 3,
}


def numbers(study):
    return study.estimates.drop(columns="seconds")


@pytest.fixture(scope="module")
def serial():
    return hd.study(**DESIGN, cores=1)


@pytest.mark.wide
def test_the_tables_are_what_the_estimates_say(serial):
    rows = serial.estimates.query("n == 300 and method == 'contrast'")
    errors = (rows["estimate"] - rows["true"]).to_numpy().reshape(4, 3)
    summary = serial.summary.query("n == 300 and method == 'contrast'")
    np.testing.assert_allclose(summary["bias"], errors.mean(axis=0))
    np.testing.assert_allclose(summary["rmse"], np.sqrt((errors**2).mean(axis=0)))
    mse = serial.mse.query("n == 300 and method == 'contrast'").iloc[0]
    totals = (errors**2).sum(axis=1)
    assert (mse["mse"], mse["mse_se"]) == pytest.approx((totals.mean(), totals.std(ddof=1) / 2))
    prior_mean = serial.dataset["estimate"].sel(estimator="prior mean", parameter="mu")
    np.testing.assert_allclose(prior_mean, np.exp(0.5), rtol=0.01)


@pytest.mark.wide
def test_two_workers_give_the_same_numbers(serial):
    assert numbers(hd.study(**DESIGN, cores=2)).equals(numbers(serial))


def test_a_dask_cluster_with_two_threads_in_each_worker_gives_the_same_numbers():
    distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    filters = {
        "methods": ["contrast", "ksapf"],
        "options": {"ksapf": {"particles": 300, "chains": 2}},
    }
    design = {"model": "cir", "n": 100, "replications": 6, "seed": 1, **filters}
    with distributed.LocalCluster(n_workers=2, **local) as cluster:
        there = hd.study(**design, scheduler=cluster.scheduler_address)
    assert numbers(there).equals(numbers(hd.study(**design, cores=1)))
    assert there.summary["replications"].eq(6).all()


@pytest.mark.wide
def test_a_killed_study_resumes_without_repeating_anything(tmp_path):
    design = DESIGN | {"replications": 25, "cores": 1, "report": False}
    code = f"import hiddendiff as hd; hd.study(**{design}, out={str(tmp_path)!r})"
    process, deadline = subprocess.Popen([sys.executable, "-c", code]), time.monotonic() + 200
    while len(list(tmp_path.glob("replications/0*"))) < 3 and time.monotonic() < deadline:
        time.sleep(0.01)
    process.kill()
    process.wait()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("replications/0*")}
    assert 3 <= len(finished) < 50
    resumed = hd.study(**design, out=tmp_path)
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())
    assert numbers(resumed).equals(numbers(hd.study(**design)))
    assert numbers(hd.load_study(tmp_path)).equals(numbers(resumed))
    with pytest.raises(hd.DataError, match=r"different study.*seed"):
        hd.study(**design | {"seed": 4}, out=tmp_path)


def test_a_folder_of_other_things_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(hd.DataError, match="something other than a study"):
        hd.study(**DESIGN, out=tmp_path)


def test_failures_are_counted_and_noise_levels_reach_the_data(tmp_path):
    options = {"contrast": {"cutoff": 60}}  # bearable under the small noise only
    study = hd.study(
        "cir",
        200,
        3,
        ["contrast"],
        noise=[0.001, 1],
        options=options,
        seed=1,
        cores=1,
        out=tmp_path,
    )
    assert study.mse.query("method == 'contrast'")["failures"].tolist() == [0, 3]
    assert "failed in 3 of 6" in (tmp_path / "report.html").read_text()
    assert json.loads((tmp_path / "study.json").read_text())["format"] == 1


@pytest.mark.wide
def test_calibration_passes_the_right_likelihood_and_fails_a_wrong_one():
    model = hd.load_model("vasicek").fix(kappa=0.3, mu=0)
    noisier = model.with_observation(hd.Additive("gaussian", 0.3))
    design = {
        "truths": "prior",
        "options": {"exact": {"draws": 100, "chains": 2}},
        "seed": 1,
        "cores": 1,
    }
    assert hd.study(model, 40, 100, ["exact"], **design).calibration["passes"].all()
    assert (
        not hd.study(model, 40, 100, ["exact"], simulate_from=noisier, **design)
        .calibration["passes"]
        .any()
    )


@pytest.mark.wide_for("cir")
@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize(
    "call",
    [
        "hd.fit('cir', y, 'ksapf', particles=200_000, cores=2)",
        "hd.fit('cir', y, 'pmmh', engine='particles', particles=50, cores=2)",
        "hd.study('cir', 1000, 10_000, cores=2)",
        pytest.param("hd.fit('cir', y, 'pymc', draws=10**5, cores=2)", marks=pytest.mark.slow),
        pytest.param("hd.fit('cir', y, 'stan', draws=10**5)", marks=[pytest.mark.slow, NEEDS_STAN]),
    ],
)
def test_ctrl_c_leaves_no_worker_running(call):
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    code = f"{handler}\nimport hiddendiff as hd; y = hd.load_model('cir').simulate(500, 1)['y']; {call}"
    process, busy = psutil.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL), []
    try:
        while len(busy) < 2 and process.poll() is None:
            time.sleep(0.3)
            busy = [
                each for each in process.children(recursive=True) if _seconds_worked(each) > 1.5
            ]
        workers = process.children(recursive=True)
        process.send_signal(2)
        assert process.wait(60) != 0
    finally:
        if process.poll() is None:
            process.kill()
    alive = psutil.wait_procs(workers, timeout=10)[1]
    assert len(busy) >= 2
    assert not [worker for worker in alive if worker.status() != psutil.STATUS_ZOMBIE]


def _seconds_worked(process):
    try:
        return process.cpu_times().user if "python" in process.name() else 0
    except psutil.NoSuchProcess:
        return 0


@pytest.mark.wide
def test_flaws_reach_the_series_and_are_part_of_the_stored_design(tmp_path):
    design = {"model": "sv", "n": 500, "replications": 2, "methods": ["qml"], "seed": 1, "cores": 1}
    study = hd.study(**design, tick=0.3, out=tmp_path, report=False)
    assert study.estimates.query("method == 'qml'")["warnings"].str.contains("ZeroReturns").all()
    assert hd.load_study(tmp_path).design.settings()["format"] == 2
    with pytest.raises(hd.DataError, match="flaws"):
        hd.study(**design, out=tmp_path)
    clean, dirty = (hd.study(**design | {"model": "vasicek"}, outliers=share) for share in (0, 0.1))
    assert clean.design.settings()["format"] == 1
    assert (dirty.summary["mean"] > 2 * clean.summary["mean"]).iloc[-1]  # qml's sigma2


def test_a_parameter_that_the_source_lacks_has_no_bias():
    study = hd.study("sv-t", 500, 2, ["qml"], simulate_from="sv", seed=1, cores=1)
    rows = study.summary.query("method == 'qml'").set_index("parameter")
    assert rows[["bias", "coverage"]].isna().all(axis=1).tolist() == [False, False, False, True]
    assert rows["mean"].notna().all()
