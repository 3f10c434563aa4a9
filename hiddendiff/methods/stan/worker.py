"""Runs PyStan in a process of its own: `python worker.py FOLDER`.

PyStan needs an event loop of its own, which a notebook cannot give it, and its samplers ignore
Ctrl-C. In a separate process group, both are harmless. The folder holds the job and the draws.
"""

import fcntl
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

KEPT = ("theta", "lp__", "divergent__", "energy__", "stepsize__", "n_leapfrog__", "accept_stat__")


def main(folder: Path) -> None:
    """Compile, unless that is cached, and sample."""
    import httpstan.cache
    import httpstan.services_stub as services
    import stan

    # A seeded fit would otherwise stay in the user's cache for ever, and be replayed from there.
    httpstan.cache.fit_path = lambda name: folder / f"{name.rpartition('/')[2]}.gz"
    job = json.loads((folder / "job.json").read_text(encoding="utf-8"))
    # PyStan has no setting for this: its own pool would run a chain on every core.
    services.executor = ProcessPoolExecutor(job["cores"], get_context("fork"), services.init_worker)
    cache = httpstan.cache.cache_directory()
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "hiddendiff.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # two first fits at once would compile into one folder
        program = stan.build(job["program"], job["data"], job["seed"])
        fcntl.flock(lock, fcntl.LOCK_UN)
    fit = program.sample(**job["sampling"])
    chains = job["sampling"]["num_chains"]
    draws = {name: fit[name].reshape(len(fit[name]), -1, chains).T for name in KEPT}
    np.savez(folder / "draws.npz", **draws)  # type: ignore[arg-type]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
