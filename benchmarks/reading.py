"""Time and memory of the reader on large files: `python benchmarks/reading.py` (Linux or macOS).

Times against pandas are medians of five.
Each case is a process of its own, with its address space capped at 2 GB.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MAKE = """
import numpy as np, openpyxl, pandas as pd
y = pd.Series(np.random.default_rng(1).normal(size=10**6).round(6), name="y")
y.index = pd.date_range("2020", periods=len(y), freq="min", name="date")
y.to_csv("iso.csv"), y.to_csv("us.csv", date_format="%m/%d/%Y %H:%M"), y[:50].to_csv("small.csv")
pd.DataFrame({"y": np.zeros(40_000_000)}).to_parquet("40-million-rows.parquet")
open("60-million-rows.csv", "w").write("1\\n" * 60_000_000)
for place in ("Z1048576", "XFD1048576"):
    book = openpyxl.Workbook()
    for row in y[:50].items():
        book.active.append(row)
    book.active[place] = 1
    book.save(f"{place}.xlsx")
"""
TIMED = "import time, {0}; read = {1}; t = time.time(); read('{2}'{3}); print(time.time() - t)"


def run(folder, *words):
    """Seconds, peak megabytes and the last line printed."""

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))

    began, pipes = time.perf_counter(), {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    process = subprocess.Popen([sys.executable, *words], cwd=folder, preexec_fn=cap, **pipes)
    said = process.stdout.read().decode().strip().splitlines()[-1]
    return time.perf_counter() - began, os.wait4(process.pid, 0)[2].ru_maxrss / 1000, said


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    subprocess.run([sys.executable, "-c", MAKE], cwd=folder, check=True)
    fit = ("-m", "hiddendiff", "fit", "-m", "vasicek", "--method", "contrast")
    small = min(run(folder, *fit, "small.csv")[0] for _ in range(2))
    for file in sorted([*folder.glob("*million*"), *folder.glob("*.xlsx")]):
        seconds, megabytes, said = run(folder, *fit, file.name)
        print(
            f"{file.name}: {seconds / small:.2f} of a small file, {megabytes:.0f} MB. {said[:70]}"
        )
    for file in ("iso.csv", "us.csv"):
        scripts = (
            TIMED.format("hiddendiff.data.reading as r", "r.read_series", file, ""),
            TIMED.format("pandas", "pandas.read_csv", file, ", parse_dates=[0]"),
        )
        turns = [[run(folder, "-c", script) for script in scripts] for _ in range(5)]
        ours, peer = (
            sorted(each, key=lambda t: float(t[2]))[2] for each in zip(*turns, strict=True)
        )
        ratios = f"time {float(ours[2]) / float(peer[2]):.2f}, memory {ours[1] / peer[1]:.2f}"
        print(f"{file}: {float(ours[2]):.2f} s, {ours[1]:.0f} MB. Over pandas: {ratios}")
