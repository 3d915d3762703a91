"""Fixtures for all tests. With MULTIATLASSEG_NO_SKIP set, as in CI, a skipped test fails."""

import os
import shutil
import signal
from pathlib import Path

import pytest

# As the command line does. Beside other workers, spinning BLAS threads make small products many times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from MultiAtlasSegLib.kernels.backend import Backend
from support.grids import AXES
from support.releases import RELEASES


def pytest_configure():
    """A shell's background job starts with Ctrl-C ignored, and several tests send it."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MULTIATLASSEG_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real scans."""
    folder = os.environ.get("MULTIATLASSEG_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real scans: set MULTIATLASSEG_DATA")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def phantom(tmp_path_factory):
    """A small phantom on disk: `.library`, `.scan` and `.truth` are paths. Copy it before changing it."""
    from MultiAtlasSegLib.atlases.phantom import write_phantom

    return write_phantom(tmp_path_factory.mktemp("phantom"), atlas_count=5, spacing_mm=3.0)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    """A copy of one release's samples, as the working directory."""
    folder = shutil.copytree(request.param, tmp_path / "release")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    """Each backend in turn."""
    if request.param == "numba":
        pytest.importorskip("numba")
    return Backend.choose(request.param, threads=1)


@pytest.fixture(scope="session")
def compiled():
    """The numba backend, for tests that hold a twin to its reference."""
    pytest.importorskip("numba")
    return Backend.choose("numba", threads=1)


@pytest.fixture(scope="session")
def fastest():
    """Numba where it imports, else NumPy."""
    return Backend.choose("auto", threads=1)


@pytest.fixture(params=list(AXES))
def grid_kind(request):
    return request.param


def _forbid_skip(report):
    if report.skipped and os.environ.get("MULTIATLASSEG_NO_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"no test may be skipped here: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _forbid_skip((yield))
