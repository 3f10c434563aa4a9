"""A quicker first compilation under PyMC 5, for a short run in a process of its own.

PyTensor then builds some seventy small C++ modules, and spends most of that time on reading the
same headers and on optimising. Under PyMC 6 it uses Numba, and nothing here applies.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

from hiddendiff.runtime.caches import writable_home

_HEADERS = ("Python.h", "vector", "algorithm", "numpy/arrayobject.h", "numpy/npy_math.h")
_FLAGS = ("-O1", "-g0")


@contextmanager
def quick_build() -> Iterator[None]:
    """Inside this block, g++ takes the headers precompiled. If they do not suit, it reads them."""
    with writable_home():
        from pytensor import config
        from pytensor.link.c.cmodule import GCC_compiler, std_include_dirs

    header = Path(config.compiledir) / "hiddendiff_headers.h"
    applies = version("pymc").startswith("5.") and sys.platform == "linux"
    if not applies or Path(config.cxx).name != "g++" or " " in str(header):
        yield
        return
    header.write_text("".join(f"#include <{name}>\n" for name in _HEADERS))
    usual = [*GCC_compiler.compile_args(), "-fno-math-errno", "-fvisibility=hidden"]
    folders = [f"-I{folder}" for folder in std_include_dirs()]
    words = [config.cxx, "-x", "c++-header", *usual, *_FLAGS, *folders, str(header)]
    try:
        subprocess.run(words, check=True)
        flags = f"{config.gcc__cxxflags} {' '.join(_FLAGS)} -include {header}"
        with config.change_flags(gcc__cxxflags=flags):
            yield
    finally:
        header.with_suffix(".h.gch").unlink(missing_ok=True)
