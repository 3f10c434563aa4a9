"""Runs PyStan in a process of its own: `python worker.py FOLDER`.

PyStan needs an event loop of its own, which a notebook cannot give it, and its samplers ignore
Ctrl-C. In a separate process group, both are harmless. The folder holds the job and the draws.
"""

import asyncio
import json
import os
import shutil
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

_WATCH_SECONDS = 0.25  # between looks at the parent
# PyStan's own, less the debugging symbols, which cost much time and memory.
_COMPILER_FLAGS = ["-O3", "-g0", "-std=c++17", "-Wno-sign-compare"]


def _end_after(parent_id: int, folder: Path) -> None:
    """Once the parent has been killed, tidy up for it, and end the compiler and the samplers."""
    while os.getppid() == parent_id:
        time.sleep(_WATCH_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)


def _is_compiled(name: str) -> bool:
    import httpstan.cache

    try:
        httpstan.cache.load_services_extension_module_compiler_output(name)
    except (KeyError, FileNotFoundError):  # the second, if compiling was interrupted
        return False
    return True


def _compile(code: str, name: str) -> None:
    """Put the program into PyStan's cache. `stan.build` would give up after five minutes."""
    import httpstan.cache
    import httpstan.models

    httpstan.cache.delete_model_directory(name)
    try:
        output = asyncio.run(httpstan.models.build_services_extension_module(code, _COMPILER_FLAGS))
        httpstan.cache.dump_stanc_warnings("", name)
        httpstan.cache.dump_services_extension_module_compiler_output(output, name)
    except Exception:  # as on a full disk
        httpstan.cache.delete_model_directory(name)
        raise


def _program(job: dict[str, Any], folder: Path) -> Any:
    """Load the program from the cache, having compiled it if need be.

    Damaged machine code can crash this process. So the file `loading` exists while cached code is
    loaded, and the parent, if it finds that left behind, asks for a `rebuild`.
    """
    import httpstan.models
    import stan

    name = httpstan.models.calculate_model_name(job["program"])
    if job["rebuild"] or not _is_compiled(name):
        _compile(job["program"], name)
    else:
        (folder / "loading").touch()
    program = stan.build(job["program"], job["data"], job["seed"])
    (folder / "loading").unlink(missing_ok=True)
    return program


def main(folder: Path) -> None:
    """Compile, unless that is cached, and sample."""
    job = json.loads((folder / "job.json").read_text(encoding="utf-8"))
    threading.Thread(target=_end_after, args=(job["parent"], folder), daemon=True).start()

    import httpstan.cache
    import httpstan.services_stub as services

    # A seeded fit would otherwise stay in the user's cache for ever, and be replayed from there.
    httpstan.cache.fit_path = lambda name: folder / f"{name.rpartition('/')[2]}.gz"
    # PyStan has no setting for this: its own pool would run a chain on every core.
    services.executor = ProcessPoolExecutor(job["cores"], get_context("fork"), services.init_worker)
    cache = httpstan.cache.cache_directory()
    cache.mkdir(parents=True, exist_ok=True)
    with FileLock(cache / "hiddendiff.lock"):  # or two first fits would compile into one folder
        program = _program(job, folder)
    fit = program.sample(**job["sampling"])
    chains = job["sampling"]["num_chains"]
    draws = {name: fit[name][0].reshape(-1, chains).T for name in job["kept"]}
    np.savez(folder / "draws.npz", **draws)  # type: ignore[arg-type]


if __name__ == "__main__":
    main(Path(sys.argv[1]))
