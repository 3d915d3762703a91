"""Run MultiAtlasSeg from a fresh clone, with Python alone.

python run.py ARGS    make .venv, install the project there, and run `multiatlasseg ARGS`
python run.py test    the same, then run the tests; further arguments go to pytest
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
OLDEST_PYTHON = (3, 11)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def make_environment() -> None:
    """Make .venv, unless it is there and has pip. One that was interrupted is made again."""
    if PYTHON.exists() and (any(VENV.glob("installed-*")) or succeeds(PYTHON, "-m", "pip", "--version")):
        return
    say(f"Making {VENV}")
    if not succeeds(sys.executable, "-m", "venv", "--clear", VENV):
        sys.exit("error: Python could not make a virtual environment. On Debian or Ubuntu, install python3-venv.")


def install(extra: str = "") -> bool:
    """Install the project, with an extra, unless this very pyproject.toml was installed from this very folder."""
    stamp = VENV / f"installed-{extra or 'project'}"
    state = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == state:
        return True
    say(f"Installing {f'the extra {extra}' if extra else 'MultiAtlasSeg'}, once")
    target = f".[{extra}]" if extra else "."
    if not succeeds(PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target):
        return False
    succeeds(PYTHON, "-m", "compileall", "-q", "MultiAtlasSegLib")  # as pip does for any other install
    stamp.write_text(state)
    return True


def succeeds(*command: str | Path) -> bool:
    """Run a step of the set-up. Its output stays out of standard output, which belongs to the command."""
    return subprocess.run(command, cwd=ROOT, stdout=sys.stderr, check=False).returncode == 0


def hand_over(*arguments: str) -> int:
    """Run the environment's Python in this process's place, so that signals reach it."""
    if os.name != "nt":
        os.execv(PYTHON, [str(PYTHON), *arguments])
    child = subprocess.Popen([str(PYTHON), *arguments])
    while True:
        try:
            return child.wait()
        except KeyboardInterrupt:  # the child has received it too
            continue


def main(arguments: list[str]) -> int:
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"error: MultiAtlasSeg needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    make_environment()
    testing = arguments[:1] == ["test"]
    spreading = any(argument.startswith(("--scheduler", "--cluster")) for argument in arguments)
    if not install("test" if testing else "cluster" if spreading else ""):
        sys.exit("error: the installation failed; pip's message is above.")
    if not testing:
        return hand_over("-P", "-m", "MultiAtlasSegLib", *(arguments or ["--help"]))
    if not install("slicer-test"):
        say("Slicer's packages could not be installed here, so the extension's tests will be skipped.")
    if "MULTIATLASSEG_DATA" in os.environ:
        os.environ["MULTIATLASSEG_DATA"] = os.path.abspath(os.environ["MULTIATLASSEG_DATA"])
    os.chdir(ROOT)
    return hand_over("-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *arguments[1:])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
