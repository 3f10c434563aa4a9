"""No worker outlives a killed parent, and a user's Dask client outlives our use of it."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import hiddendiff as hd
from hiddendiff.runtime import workers
from hiddendiff.runtime.resuming import runner

from helpers import NEEDS_STAN

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
PATIENCE = 600  # seconds; a test that passes never waits for this
# The job starts a child of its own, as PyTensor starts a compiler, and that child says "ready".
JOB = """
import subprocess, sys
from hiddendiff.runtime import resuming
from hiddendiff.runtime import workers
job = [sys.executable, "-c", "import time; print('ready', flush=True); time.sleep(900)"]
"""
POOLS = {
    "jobs": "with resuming.runner(2, None) as run: list(run(subprocess.call, [job]))",
    "chains": "with workers.processes(2) as each: list(each(subprocess.call, [job]))",
    "context": "workers.process_context().Process(target=subprocess.call, args=(job,)).start()",
}
POOLS["spawn"] = "workers.multiprocessing.set_start_method('spawn')\n" + POOLS["context"]
LONG_FITS = {
    "pymc": "draws=10**6",
    "stan": "draws=10**6",
    "pmmh": "draws=10**6, engine='particles', particles=50",
    "ksapf": "particles=10**6",
}


def running(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def survivors(script, wait_until_busy, how):
    """What is left of a script's descendants some time after it was killed."""
    parent = psutil.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE)
    family = []
    try:
        wait_until_busy(parent)
        family = parent.children(recursive=True)
        assert family
        getattr(parent, how)()  # and it is left a zombie, as a careless caller would leave it
        deadline = time.monotonic() + 60
        while running(family) and time.monotonic() < deadline:
            time.sleep(0.1)
        return running(family)
    finally:
        for process in running([parent, *family]):
            process.kill()
        parent.stdout.close()
        parent.wait()


@pytest.mark.parametrize("pool", POOLS)
def test_a_pool_s_workers_and_their_children_end_with_a_killed_parent(pool):
    def ready(parent):
        assert parent.stdout.readline().strip() == b"ready"

    assert not survivors(JOB + POOLS[pool], ready, "kill")


def test_a_pool_is_reused_until_its_worker_dies_or_its_block_fails():
    def worker(reuse=True):
        with workers.process_pool(1, reuse) as pool:
            return pool.submit(os.getpid).result()

    first = worker()
    assert worker() == first
    os.kill(first, 9)
    second = worker()
    assert second != first
    with pytest.raises(KeyboardInterrupt), workers.process_pool(1, reuse=True):
        raise KeyboardInterrupt
    assert not psutil.pid_exists(second)
    assert not psutil.pid_exists(worker(reuse=False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "how"),
    [
        ("pymc", "kill"),
        ("pmmh", "terminate"),
        ("ksapf", "terminate"),
        pytest.param("stan", "kill", marks=NEEDS_STAN),
    ],
)
def test_a_method_s_chains_end_with_a_killed_fit(method, how):
    def two_are_working(parent):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline and parent.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = parent.children(recursive=True)
                if sum(each.cpu_times().user > 3 for each in family) >= 2:
                    return
            time.sleep(0.2)
        pytest.fail("The chains never began.")

    script = (
        "import hiddendiff as hd\ny = hd.load_model('sv').simulate(200, 1)['y']\n"
        f"hd.fit('sv', y, '{method}', chains=2, cores=2, {LONG_FITS[method]})"
    )
    assert not survivors(script, two_are_working, how)


def test_a_dask_client_serves_and_is_left_open():
    distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
    design = {"n": 60, "replications": 2, "methods": ["qml"], "seed": 1}
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**settings, set_as_default=False) as client:
        there = hd.study("cir", **design, scheduler=client)
        assert client.submit(abs, -1).result() == 1
    here = hd.study("cir", **design, cores=1)
    assert there.estimates["estimate"].equals(here.estimates["estimate"])
    with pytest.raises(hd.OptionError, match="closed"), runner(1, client):
        pass
    with pytest.raises(hd.OptionError, match="Client or an address"), runner(1, 8786):
        pass
