"""The demo's first run, with empty caches: `python benchmarks/demo.py [ANOTHER_CHECKOUT ...]`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

for checkout in (Path(__file__).resolve().parents[1], *sys.argv[1:]):
    with tempfile.TemporaryDirectory() as scratch:
        caches = {"NUMBA_CACHE_DIR": scratch, "PYTENSOR_FLAGS": f"base_compiledir={scratch}"}
        words = [sys.executable, "-u", "-m", "hiddendiff", "demo", "--out", f"{scratch}/demo"]
        began, tables = time.perf_counter(), []
        with subprocess.Popen(
            words, cwd=checkout, env=os.environ | caches, stdout=subprocess.PIPE, text=True
        ) as demo:
            for line in demo.stdout:
                tables += [round(time.perf_counter() - began)] * line.startswith("method")
                print(line, end="", file=sys.stderr)
        total = time.perf_counter() - began
        print(
            f"{checkout}: tables after {tables} s, {total:.0f} s in all, status {demo.returncode}"
        )
