"""Compiled code that is cached on disk."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import sys, numpy as np, hiddendiff as hd
y, times = np.sin(np.arange(1, 20)), np.sqrt(np.arange(1, 20))
for noise in sys.argv[1:]:
    model = hd.load_model("vasicek").with_observation(hd.Additive(noise, 1.0))
    print(hd.log_likelihood(model, y, model.values, times=times))
"""


@pytest.mark.wide
def test_models_compiled_in_separate_processes_do_not_mix_in_a_third(tmp_path):
    def start(*names):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", PROGRAM, *names]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    def printed(process):
        return [float(word) for word in process.communicate()[0].split()]

    names = ["log-chi2", "laplace"]
    (first,), (second,) = map(printed, [start(name) for name in names])
    assert printed(start(*names)) == pytest.approx([first, second], rel=1e-12)
