"""NUTS on the parameters and the whole path, in Stan, with the exact observation law."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hiddendiff.errors import FitError, StartError
from hiddendiff.methods.contract import NutsOptions, Problem
from hiddendiff.methods.diagnostics.bayesian import chain_answer
from hiddendiff.methods.nuts.stan import inputs
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model.formulas import Array
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress
from hiddendiff.runtime.caches import writable_home
from hiddendiff.runtime.files import write_text

Options = NutsOptions
_SCATTER = 0.05  # the sd of the chains' unconstrained starts: apart, but still near the pilot
_STATS = {
    "lp__": "lp",
    "energy__": "energy",
    "stepsize__": "step_size",
    "n_leapfrog__": "n_steps",
    "accept_stat__": "acceptance_rate",
}


def run(problem: Problem, options: NutsOptions) -> Answer:
    """Sample. The first use of each program compiles it, which takes about a minute."""
    model = problem.model
    pilot = pilot_values(problem)
    space = model.prior_space()
    start = space.unconstrain(np.array([pilot[name] for name in space.names]))
    scatter = _SCATTER * problem.rng.standard_normal((options.chains, len(start)))
    shocks = [0.0] * len(problem.series)
    job = {
        "program": inputs.program(getattr(model.state, "stan_program", "")),
        "data": inputs.data(model, problem.series, pilot),
        "seed": problem.seeds(1)[0],
        "cores": min(problem.cores, options.chains),
        "sampling": {
            "num_chains": options.chains,
            "num_samples": options.draws,
            "num_warmup": options.tune,
            "delta": options.target_accept,
            "init": [{"free": x, "e": shocks} for x in space.constrain(start + scatter).tolist()],
        },
    }
    with progress.task("stan"):
        found = _in_own_process(job)
    draws = found["theta"][..., [inputs.slots(model).index(name) for name in model.free]]
    stats = {name: found[key][..., 0] for key, name in _STATS.items()}
    answer = chain_answer(problem, draws, {"diverging": found["divergent__"][..., 0] > 0, **stats})
    answer.statistics["approximations"] = getattr(model.state, "smooth_approximation", "none")
    return answer


def _in_own_process(job: dict[str, Any], rebuild: bool = False) -> dict[str, Array]:
    """The draws by name. If the cached program cannot be loaded, it is compiled again."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        orders = job | {"parent": os.getpid(), "rebuild": rebuild}
        write_text(folder / "job.json", json.dumps(orders))
        status = _run_worker(folder)
        if status and (folder / "loading").exists() and not rebuild:
            return _in_own_process(job, rebuild=True)
        if status:
            said = (folder / "log").read_text("utf-8", errors="replace").strip()[-600:]
            if "Initialization failed" in said:
                raise StartError("Stan found no finite likelihood at its starting point.")
            raise FitError(f"Stan failed. Check that the disk has room. It said: {said}")
        with np.load(folder / "draws.npz") as draws:
            return dict(draws)


def _run_worker(folder: Path) -> int:
    """The worker's exit status. Nothing that it started is left running."""
    # -P keeps this package's folder, which is also called stan, off the worker's path.
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py")), str(folder)]
    with (folder / "log").open("wb") as log:
        with writable_home():
            worker = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        try:
            worker.wait()
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(worker.pid, signal.SIGKILL)
            worker.wait()
    return worker.returncode
