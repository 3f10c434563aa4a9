"""NUTS on the parameters and the whole path, in Stan, with the exact observation law."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import FitError, StartError
from hiddendiff.methods.contract import NutsOptions, Problem
from hiddendiff.methods.diagnostics.bayesian import chain_answer
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model import Array, Model, Values
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress
from hiddendiff.runtime.caches import writable_home
from hiddendiff.runtime.files import write_file
from hiddendiff.runtime.spec_files import models_folder

Options = NutsOptions
_SCATTER = 0.05  # the sd of the chains' unconstrained starts: apart, but still near the pilot
_STATS = {
    "lp__": "lp",
    "energy__": "energy",
    "stepsize__": "step_size",
    "n_leapfrog__": "n_steps",
    "accept_stat__": "acceptance_rate",
}
# Both lists are in the order of the codes in models/shared.stan.
_PRIORS = ("normal", "lognormal", "halfnormal", "gamma", "inverse-gamma", "beta", "uniform")
_NOISES = ("log-chi2", "gaussian", "laplace")


def run(problem: Problem, options: NutsOptions) -> Answer:
    """Sample. The first use of each program compiles it, which takes about a minute."""
    model = problem.model
    pilot = pilot_values(problem)
    space = model.prior_space()
    start = space.unconstrain(np.array([pilot[name] for name in space.names]))
    scatter = _SCATTER * problem.rng.standard_normal((options.chains, len(start)))
    shocks = [0.0] * len(problem.series)
    job = {
        "program": program(getattr(model.state, "stan_program", "")),
        "data": data(model, problem.series, pilot),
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
    draws = found["theta"][..., [slots(model).index(name) for name in model.free]]
    stats = {name: found[key][..., 0] for key, name in _STATS.items()}
    answer = chain_answer(problem, draws, {"diverging": found["divergent__"][..., 0] > 0, **stats})
    answer.statistics["approximations"] = getattr(model.state, "smooth_approximation", "none")
    return answer


def _in_own_process(job: dict[str, Any], rebuild: bool = False) -> dict[str, Array]:
    """The draws by name. If the cached program cannot be loaded, it is compiled again."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        orders = job | {"parent": os.getpid(), "rebuild": rebuild}
        write_file(folder / "job.json", json.dumps(orders))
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


def program(name: str) -> str:
    """The text of a program, with the files that it includes written in."""
    text = (models_folder() / f"{name}.stan").read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)\.stan"', lambda found: program(found[1]), text)


def slots(model: Model) -> list[str]:
    """The parameters in the order of the programs' `theta`."""
    return [*model.state.supports, "level", "noise_variance", "drift", "nu", "rho"]


def data(model: Model, series: Dataset, pilot: Values) -> dict[str, Any]:
    """Every variable of the programs' data block."""
    space = model.prior_space()
    observation = model.additive_form
    _, obs_params = model.constants(pilot)
    known = {"level": obs_params.offset, "noise_variance": obs_params.noise_sd**2}
    known |= {"drift": 0.0, "nu": 0.0, "rho": 0.0, **pilot}
    ends = np.array(space.intervals)
    # Only precise observations pull the path; with returns, this leaves it non-centred.
    pulls = series.seen & (not observation.takes_returns)
    return {
        "n": len(series),
        "dt": model.state.dt,
        "seen": series.seen.astype(int).tolist(),
        "y": np.nan_to_num(series.y).tolist(),
        "returns": int(observation.takes_returns),
        "leverage": int(observation.leverage),
        "pull": (pulls / obs_params.noise_sd**2).tolist(),
        "noise": _NOISES.index(observation.noise_law.name) + 1,
        "log_link": int(observation.log_link),
        "known": [float(known[name]) for name in slots(model)],
        "n_free": len(space.names),
        "slot": [slots(model).index(name) + 1 for name in space.names],
        "bounded": np.isfinite(ends).astype(int).tolist(),
        "bounds": np.nan_to_num(ends, posinf=0, neginf=0).tolist(),
        "prior": [_PRIORS.index(prior.distribution) + 1 for prior in space.priors],
        "prior_args": [[*p.arguments.values(), 0, 0, 0][:4] for p in space.priors],
        "on_square": [int(prior.on == "square") for prior in space.priors],
    }
