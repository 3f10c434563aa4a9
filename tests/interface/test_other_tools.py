"""PyMC's transformations and type checkers work on what the package gives them."""

import os
import subprocess
import sys

import cloudpickle
import pytest

import hiddendiff as hd

from helpers import ROOT, simulated


@pytest.mark.wide
def test_copies_of_the_pymc_model_start_from_the_data_as_it_does():
    model = hd.pymc_model("vasicek", simulated("vasicek", 40) + 2.5)
    import pymc as pm
    from pymc.distributions.distribution import support_point

    def start(each):
        return support_point(each["mu"]).eval(mode="FAST_COMPILE")

    assert start(model) == pytest.approx(simulated("vasicek", 40).mean() + 2.5, abs=0.5)
    pickled = cloudpickle.loads(cloudpickle.dumps(model))
    for copy in (model.copy(), pm.observe(model, {"kappa": 0.3}), pickled):
        assert start(copy) == start(model)


@pytest.mark.slow
def test_mypy_sees_the_types_in_a_user_s_script(tmp_path):
    pytest.importorskip("mypy", reason="the lint extra is not installed")
    script = ["import hiddendiff as hd", "reveal_type(hd.load_model('sv').free)", "hd.fitt"]
    (tmp_path / "script.py").write_text("\n".join([*script, "hd.fit('sv', [], cores='2')"]))
    command = [sys.executable, "-m", "mypy", "script.py"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}  # which mypy takes for an installation
    said = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True
    ).stdout
    assert "tuple[" in said
    assert 'has no attribute "fitt"' in said
    assert 'Argument "cores" to "fit" has incompatible type' in said
