"""NUTS on the parameters and the whole path, in Stan, with the exact observation law.

`program` writes the Stan program, and `worker` runs it.
"""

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

from hiddendiff.errors import ApproximationWarning, FitError, StartError
from hiddendiff.methods.contract import NutsOptions, Problem
from hiddendiff.methods.diagnostics.bayesian import chain_answer
from hiddendiff.methods.nuts.stan.program import Writer
from hiddendiff.methods.starts.tuning import pilot_values
from hiddendiff.model import Array
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress
from hiddendiff.runtime.caches import writable_home
from hiddendiff.runtime.files import write_file

Options = NutsOptions
_SCATTER = 0.05  # the sd of the chains' unconstrained starts: apart, but still near the pilot
_STATS = {
    "lp__": "lp",
    "energy__": "energy",
    "stepsize__": "step_size",
    "n_leapfrog__": "n_steps",
    "accept_stat__": "acceptance_rate",
}
_CHECKED_DRAWS = 40  # at which a numerical stationary law is compared with the package's
_MOST_ERROR = 0.1  # the sd of its log's error; no posterior mean then moves by more of its own sds


def run(problem: Problem, options: NutsOptions) -> Answer:
    """Sample. The first use of each program compiles it, which takes about a minute."""
    model = problem.model
    writer = Writer(model, problem.series)
    pilot = pilot_values(problem)
    space = model.prior_space()
    centre = space.unconstrain(np.array([pilot[name] for name in space.names]))
    scatter = _SCATTER * problem.rng.standard_normal((options.chains, len(centre)))
    job: dict[str, Any] = {
        "program": writer.code(),
        "data": writer.data(pilot),
        "seed": problem.seeds(1)[0],
        "cores": min(problem.cores, options.chains),
        "kept": [*writer.names.values(), *_STATS, "divergent__"],
        "sampling": {
            "num_chains": options.chains,
            "num_samples": options.draws,
            "num_warmup": options.tune,
            "delta": options.target_accept,
            "init": [writer.start(space.values(start)) for start in centre + scatter],
        },
    }
    if not model.state.closed_form:
        job["kept"] += ["x", "log_first"]
    with progress.task("stan"):
        found = _in_own_process(job)
    draws = np.stack([found[name] for name in writer.names.values()], axis=-1)
    stats = {name: found[key] for key, name in _STATS.items()}
    answer = chain_answer(problem, draws, {"diverging": found["divergent__"] > 0, **stats})
    approximations = []
    if "log_reduced_bessel(" in job["program"]:
        approximations.append("the Bessel function is approximated, to 1e-6 in its log")
    if not model.state.closed_form:
        with problem.auditing():
            approximations.append(
                _check_first_state(problem, draws, found["x"], found["log_first"])
            )
    answer.statistics["approximations"] = "; ".join(approximations) or "none"
    return answer


def _check_first_state(problem: Problem, draws: Array, first: Array, log_density: Array) -> str:
    """Warn if the program's stationary law is not the package's. Returns the error, in words.

    `first` holds the first states and `log_density` the program's figure for each, by (chain, draw).
    """
    model = problem.model
    errors = []
    for place in np.linspace(0, first.size - 1, _CHECKED_DRAWS).astype(int):
        at = np.unravel_index(place, first.shape)
        values = model.fixed | dict(zip(model.free, draws[at], strict=True))
        if model.is_defined(values):
            own = model.state.initial_log_density(first[at], model.state_params(values))
            errors.append(log_density[at] - float(own))
    error = float(np.std(errors)) if errors else np.inf
    undefined = _CHECKED_DRAWS - len(errors)
    if undefined or error > _MOST_ERROR:
        fault = f"its log density is off by about {error:.2g}"
        if undefined:
            fault = f"at {undefined} of {_CHECKED_DRAWS} draws the state has no such law"
        problem.warn(
            ApproximationWarning,
            f"Stan finds the first state's stationary law by quadrature, and {fault}. Give the "
            'state an initial law with model.with_initial, or use the method "exact".',
        )
    return f"the stationary law is found by quadrature, to {error:.0e} in its log"


def _in_own_process(job: dict[str, Any], rebuild: bool = False) -> dict[str, Array]:
    """The draws by name, with axes (chain, draw); of a vector, those of its first entry.

    If the cached program cannot be loaded, it is compiled again.
    """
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
