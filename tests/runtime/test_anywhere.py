"""A fit gives the same numbers in threads, in pools and without a cache folder."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import hiddendiff as hd

from helpers import NEEDS_STAN, ROOT, simulated

SMALL = {
    "apf": {"particles": 200},
    "pmmh": {"engine": "particles", "particles": 30, "draws": 20, "tune": 20, "chains": 2},
    "pymc": {"draws": 20, "tune": 20, "chains": 2},
}
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="it needs fork, or POSIX paths")


def estimates(method):
    result = hd.fit("cir", simulated("cir", 30), method, seed=1, cores=2, **SMALL[method])
    return hd.summary(result)["estimate"].tolist()


def run_script(text, folder, **environment):
    (folder / "script.py").write_text(text)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=os.environ | environment,
        capture_output=True, text=True, timeout=600, check=False,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.wide
@pytest.mark.parametrize("method", ["apf", "pmmh"])
def test_threads_do_not_share_random_numbers(method):
    def run(seed):
        result = hd.fit("cir", simulated("cir", 30), method, seed=seed, cores=1, **SMALL[method])
        return hd.summary(result)["estimate"].tolist()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(run, [1, 2, 1])) == [run(1), run(2), run(1)]


@pytest.mark.wide_for("apf")
@POSIX
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("method", ["apf", pytest.param("pymc", marks=pytest.mark.slow)])
def test_a_worker_of_a_pool_runs_its_chains_itself(method):
    expected, context = estimates(method), multiprocessing.get_context("fork")
    queue = context.SimpleQueue()
    worker = context.Process(target=lambda: queue.put(estimates(method)), daemon=True)
    worker.start()
    worker.join(300)
    assert worker.exitcode == 0
    assert queue.get() == expected


@pytest.mark.wide_for("ksapf")
@POSIX
@pytest.mark.parametrize(
    "method",
    [
        "ksapf",
        pytest.param("pymc", marks=pytest.mark.slow),
        pytest.param("stan", marks=[pytest.mark.slow, NEEDS_STAN]),
    ],
)
def test_a_fit_needs_no_writable_cache_folder(method, tmp_path):
    """A file stands where each cache folder would be, which stops the superuser too."""
    package = shutil.copytree(
        ROOT / "hiddendiff", tmp_path / "hiddendiff", ignore=lambda *_: ["__pycache__"]
    )
    shutil.copytree(ROOT / "models", package / "models")
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    options = {"particles": 50} if method == "ksapf" else {"draws": 20, "tune": 20}
    script = (
        "import hiddendiff as hd\ny = hd.load_model('sv').simulate(30, 1)['y']\n"
        f"print(hd.__file__, len(hd.summary(hd.fit('sv', y, '{method}', chains=1, **{options}))))"
    )
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], f"{os.devnull}/home")
    assert run_script(script, tmp_path, **nowhere) == f"{package / '__init__.py'} 3\n"


@pytest.mark.slow
def test_pymc_under_spawn_needs_no_main_guard(tmp_path):
    script = (
        "import multiprocessing, hiddendiff as hd\nmultiprocessing.set_start_method('spawn')\n"
        "print('once')\ny = hd.load_model('sv').simulate(30, 1)['y']\n"
        "print(len(hd.summary(hd.fit('sv', y, 'pymc', draws=20, tune=20, chains=2, cores=2))))"
    )
    assert run_script(script, tmp_path) == "once\n3\n"
