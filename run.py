"""Runs the demo, the tests or Sphinx in `.venv`, which it sets up. It needs Python 3.11 or newer.

    python3 run.py demo
    python3 run.py test [pytest's arguments]
    python3 run.py docs

HIDDENDIFF_VENV names another folder for the environment, and HIDDENDIFF_EXTRAS more extras.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
JOBS = {
    "demo": ([], ["hiddendiff", "demo"]),
    "test": (["test"], ["pytest", "--numprocesses", "auto", "--maxprocesses", "4"]),
    "docs": (["docs"], ["sphinx", "-q", "--fail-on-warning", "-E", "-c", "docs", ".", "site"]),
}


def prepared(extras: "list[str]") -> Path:
    """The environment's Python, with this checkout and these extras installed."""
    folder = ROOT / os.environ.get("HIDDENDIFF_VENV", ".venv")
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    wanted = (ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extras}".encode()
    stamp = folder / f"installed-{hashlib.sha256(wanted).hexdigest()[:12]}"
    if not stamp.exists():
        print(f"Installing hiddendiff into {folder}. This takes a few minutes, once.", flush=True)
        if not any(folder.glob("installed-*")):
            venv.create(folder, with_pip=True)
        target = f".[{','.join(extras)}]" if extras else "."
        if subprocess.call([python, "-m", "pip", "install", "--quiet", "-e", target], cwd=ROOT):
            sys.exit("The installation failed; pip's message is above.")
        stamp.touch()
    return python


def main() -> int:
    """Run the job named on the command line."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("hiddendiff needs Python 3.11 or newer.")
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        sys.exit(__doc__)
    extras, module = JOBS[sys.argv[1]]
    python = prepared([*extras, *os.environ.get("HIDDENDIFF_EXTRAS", "").split()])
    status = subprocess.call([python, "-m", *module, *sys.argv[2:]], cwd=ROOT)
    if sys.argv[1] == "docs" and not status:
        print(f"Open {ROOT / 'site' / 'docs' / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
