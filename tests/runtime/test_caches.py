"""A cache that is damaged, or has no room, costs time and nothing else."""

import os
import subprocess
import sys

import numba
import pytest

import hiddendiff as hd
from hiddendiff.model.compiling import _SafeCache

from helpers import NEEDS_STAN, simulated

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX limits")
DAMAGES = {
    "halved": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "holed": lambda content: content[:300] + bytes(len(content[300:900])) + content[900:],
}


def double(x):
    return 2 * x


def as_in_a_new_process():
    dispatcher = numba.njit(double)
    dispatcher._cache = _SafeCache(double)
    return dispatcher


def damage(files, how):
    files = list(files)
    assert files
    for file in files:
        file.write_bytes(DAMAGES[how](file.read_bytes()))


@pytest.fixture
def numba_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("how", DAMAGES)
@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_entry_is_compiled_again_and_then_serves(pattern, how, numba_cache):
    as_in_a_new_process()(1.0)
    damage(numba_cache.rglob(pattern), how)
    second, third = as_in_a_new_process(), as_in_a_new_process()
    assert second(2.0) == 4.0
    assert not second.stats.cache_hits
    assert third(3.0) == 6.0
    assert third.stats.cache_hits


@POSIX
def test_an_entry_that_does_not_fit_leaves_nothing_behind(numba_cache):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, before[1]))  # the index fits, and the code not
    try:
        doubled = as_in_a_new_process()(1.0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert doubled == 2.0
    assert not [path for path in numba_cache.rglob("*") if path.is_file()]


def with_pytensor_s_cache_in(folder, preamble=""):
    script = (
        "import pymc as pm\nfrom hiddendiff.methods.nuts.pymc import cache\n"
        f"{preamble}\ncache.drop_damaged_files()\n"
        "with cache.naming_a_full_cache(), pm.Model() as model:\n"
        "    pm.Normal('a')\n"
        "    print(round(float(model.compile_logp()({'a': 1.0})), 3))"
    )
    environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@POSIX
@pytest.mark.slow
def test_pytensor_s_cache_is_named_when_full_and_mended_when_damaged(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    assert "FitError: There is no room" in with_pytensor_s_cache_in(tmp_path, limit).stderr
    assert with_pytensor_s_cache_in(tmp_path).stdout == "-1.419\n"
    for how in ("halved", "zeroed"):
        damage([*tmp_path.rglob("*.so"), *tmp_path.rglob("*.nb[ci]")], how)
        assert with_pytensor_s_cache_in(tmp_path).stdout == "-1.419\n"


@NEEDS_STAN
@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux", reason="elsewhere, the cache's folder cannot be chosen"
)
def test_a_damaged_stan_program_is_compiled_again(tmp_path, monkeypatch):
    def estimates():
        result = hd.fit("sv", simulated("sv", 30), "stan", draws=20, tune=20, chains=1, seed=1)
        return hd.summary(result)["estimate"].tolist()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    expected = estimates()
    damage(tmp_path.rglob("*.so"), "halved")
    assert estimates() == expected
