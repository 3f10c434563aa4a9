"""How soon the command line answers: `python benchmarks/start_up.py`.

Help, and the refusal of a mistyped model, should each take at most a quarter of a warm fit to a
short series. The commands take turns, each in a new process. Processor time is shown beside the
time on the clock, since other work on the machine disturbs it less.
"""

import os
import subprocess
import sys
import time

import numpy as np

import hiddendiff as hd

from timing import show

REPEATS = 5
FIT = ["fit", str(hd.sample_path("wti")), "--prices", "--start", "2018", "--seed", "1"]
# Each command, with the exit status that it must give.
COMMANDS = {
    "fit": ([*FIT, "--model", "sv"], 0),
    "--help": (["--help"], 0),
    "a mistyped model": ([*FIT, "--model", "svv"], 1),
}


def seconds(words: list[str], status: int) -> np.ndarray:
    """One run's seconds on the clock, and on the processors."""

    def now() -> np.ndarray:
        used = os.times()
        return np.array([time.perf_counter(), used.children_user + used.children_system])

    began = now()
    done = subprocess.run([sys.executable, "-m", "hiddendiff", *words], capture_output=True)
    if done.returncode != status:
        sys.exit(done.stderr.decode())
    return now() - began


def main() -> None:
    """Print each quick command's median time over the fit's."""
    turns = [[seconds(*command) for command in COMMANDS.values()] for _ in range(1 + REPEATS)]
    medians = dict(zip(COMMANDS, np.median(turns[1:], axis=0), strict=True))  # the first compiles
    fit_clock, fit_processor = medians.pop("fit")
    for name, (clock, processor) in medians.items():
        show(f"{name} / a warm fit, seconds on the clock", clock, fit_clock)
        show(f"{name} / a warm fit, processor seconds", processor, fit_processor)


if __name__ == "__main__":
    main()
