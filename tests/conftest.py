import gc
import os
import zlib

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads would fight those of other tests
os.environ.setdefault("PYTENSOR_FLAGS", "numba__fastmath=False")  # so that a seed repeats in PyMC
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
gc.set_threshold(200_000, 20, 100)  # Numba makes millions of objects, and few of them are garbage


def pytest_addoption(parser):
    meaning = (
        "Run only part K of N of the chosen tests, such as 1/20. A test's name decides its part."
    )
    parser.addoption("--slice", metavar="K/N", help=meaning)


def _is_a_wide_case(item):
    wide = item.get_closest_marker("wide_for")
    return wide is not None and any(word in item.callspec.id for word in wide.args)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        quick = item.get_closest_marker("quick_for")
        if quick and item.callspec.id not in quick.args:
            item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("slow") and _is_a_wide_case(item):
            item.add_marker(pytest.mark.wide)
        if item.get_closest_marker("wide"):
            item.add_marker(pytest.mark.slow)
    if wanted := config.getoption("--slice"):
        part, parts = map(int, wanted.split("/"))
        items[:] = [item for item in items if zlib.crc32(item.nodeid.encode()) % parts == part - 1]


@pytest.fixture
def cli(capsys):
    """Runs the command line, and returns its exit status, standard output and standard error."""
    from hiddendiff.cli import main

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return stop.value.code, *capsys.readouterr()

    return run
