"""numba, in a folder that only the child sees. Slicer's own packages are never changed."""

from __future__ import annotations

import importlib.util
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path

from MultiAtlasSegLib.core.errors import MultiAtlasSegError
from MultiAtlasSegLib.core.progress import Progress

_REQUIREMENT = "numba>=0.60"
_TRIAL = "import sys; sys.path.append(sys.argv[1]); import numba; assert numba.njit(lambda x: x + 1)(1) == 2"
_POLL_SECONDS = 0.1
_LINES_SHOWN = 6


def kernels_folder() -> Path:
    """Each Python and NumPy gets its own, since a numba works with only some of them."""
    import numpy

    from MultiAtlasSegLib.atlases.cache import cache_folder

    python = f"{sysconfig.get_platform()}-python{sys.version_info.major}.{sys.version_info.minor}"
    return cache_folder() / "numba" / f"{python}-numpy{numpy.__version__}"


def has_kernels() -> bool:
    return kernels_folder().is_dir() or importlib.util.find_spec("numba") is not None


def install_kernels(progress: Progress, folder: Path) -> None:
    """Install a numba that suits Slicer's NumPy. The folder appears only once that numba has compiled something."""
    import numpy

    from MultiAtlasSegLib.io.atomic import atomic_path

    if folder.is_dir():
        return
    with atomic_path(folder) as staging:
        # With --target, pip neither looks at nor removes what is installed. The pin makes it choose for this NumPy.
        pip = ["-m", "pip", "install", "--no-input", "--disable-pip-version-check", "--only-binary=:all:"]
        wanted = [_REQUIREMENT, f"numpy=={numpy.__version__}"]
        _run_python([*pip, "--target", str(staging), *wanted], progress.part(0, 0.8, "Downloading numba"))
        for copy in staging.glob("numpy*"):
            shutil.rmtree(copy)
        _run_python(["-c", _TRIAL, str(staging)], progress.part(0.8, 1, "Trying numba"))
    progress.note(f"numba is installed in {folder}. Delete that folder to remove it.")


def _run_python(arguments: Sequence[str], progress: Progress) -> None:
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            [_real_python(), *arguments],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        try:
            while process.returncode is None:
                progress.check()
                try:
                    process.wait(_POLL_SECONDS)
                except subprocess.TimeoutExpired:
                    continue
        finally:
            process.kill()
            process.wait()
        if process.returncode:
            log.seek(0)
            said = "\n".join(log.read().decode(errors="replace").strip().splitlines()[-_LINES_SHOWN:])
            raise MultiAtlasSegError(f"numba could not be installed. Everything still works without it.\n\n{said}")


def _real_python() -> str:
    """The interpreter behind PythonSlicer, which can be killed. This process already has the launcher's environment."""
    return shutil.which("python-real", path=Path(sys.executable).parent) or sys.executable
