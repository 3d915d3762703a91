"""The offer of numba, on a Slicer that lacks it, with a stand-in for pip."""

import importlib.util
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from MultiAtlasSegSlicer.child.kernels import kernels_folder
from MultiAtlasSegSlicer.nodes.results import ResultNodes
from slicer_module import quick, scenes, user

_PIP = """
import json, os, pathlib, sys, time
here = pathlib.Path(__file__).parent
(here / "call.json").write_text(json.dumps({"arguments": sys.argv[1:], "pid": os.getpid()}))
target = pathlib.Path(sys.argv[sys.argv.index("--target") + 1])
(target / "numpy").mkdir(parents=True)
(target / "numpy" / "__init__.py").write_text("raise SystemExit('the copy of numpy was imported')")
behaviour = os.environ["PIP_STAND_IN"]
if behaviour == "offline":
    sys.exit("ERROR: No matching distribution found for numba")
while behaviour == "stalled":
    time.sleep(0.1)
if behaviour == "working":
    for name in ("numba", "llvmlite"):
        (target / name).symlink_to(pathlib.Path(os.environ["HIDDEN_PACKAGES"], name), target_is_directory=True)
"""


@pytest.fixture
def pip(app, monkeypatch, tmp_path):
    """Hide numba from Slicer and from its children, and return the file in which pip records its call."""
    numba = importlib.util.find_spec("numba") or pytest.skip("needs numba, for the stand-in pip to hand out")
    (tmp_path / "site" / "pip").mkdir(parents=True)
    (tmp_path / "site" / "pip" / "__init__.py").touch()
    (tmp_path / "site" / "pip" / "__main__.py").write_text(_PIP)
    hiding = Path(__file__).parent / "stand_ins" / "without_numba"
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path / 'site'}{os.pathsep}{hiding}")
    monkeypatch.setenv("HIDDEN_PACKAGES", str(Path(numba.origin).parents[1]))
    monkeypatch.setenv("MULTIATLASSEG_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "numba", None)
    return tmp_path / "site" / "pip" / "call.json"


def apply(panel):
    user.select(panel.segment.ui.outputSelector, None)
    user.click(panel.segment.ui.applyButton)
    user.wait(panel)
    return ResultNodes(panel.session.parameters.output).record["backend"]


def test_numba_is_offered_once_and_a_later_yes_installs_it_for_the_worker_alone(
    pip, app, panel, phantom, monkeypatch, tmp_path
):
    monkeypatch.setenv("PIP_STAND_IN", "working")
    quick.prepare(panel, scenes.load_volume(phantom.scan), quick.small_library(phantom, tmp_path / "library"))
    app.user.answers = [False]
    assert apply(panel) == "numpy"
    assert len(app.user.questions) == 1 and not pip.exists()
    user.select(panel.segment.ui.outputSelector, None)
    user.click(panel.segment.ui.applyButton)
    user.click(panel.segment.activity.ui.cancelButton)
    user.wait(panel)
    assert len(app.user.questions) == 1

    app.user.answers, path_before = [True], list(sys.path)
    user.click(panel.advanced.ui.kernelsButton)
    user.wait(panel)
    arguments = json.loads(pip.read_text())["arguments"]
    assert Path(arguments[arguments.index("--target") + 1]).parent == kernels_folder().parent
    assert f"numpy=={np.__version__}" in arguments and "--upgrade" not in arguments
    assert sorted(os.listdir(kernels_folder())) == ["llvmlite", "numba"]
    assert sys.path == path_before and not panel.advanced.ui.kernelsButton.enabled
    assert apply(panel) == "numba"


@pytest.mark.parametrize(("behaviour", "message"), [("offline", "No matching distribution"), ("useless", "numba")])
def test_a_failed_install_leaves_nothing_and_says_why(pip, app, panel, monkeypatch, behaviour, message):
    monkeypatch.setenv("PIP_STAND_IN", behaviour)
    app.user.answers = [True]
    user.click(panel.advanced.ui.kernelsButton)
    user.wait(panel)
    summary, _, cause = app.user.errors.pop().partition("\n")
    assert "still works without it" in summary and message in cause
    assert os.listdir(kernels_folder().parent) == [] and panel.advanced.ui.kernelsButton.enabled


def test_cancelling_the_install_ends_pip_and_the_run(pip, app, panel, phantom, monkeypatch, tmp_path):
    import psutil

    monkeypatch.setenv("PIP_STAND_IN", "stalled")
    quick.prepare(panel, scenes.load_volume(phantom.scan), quick.small_library(phantom, tmp_path / "library"))
    app.user.answers = [True]
    user.click(panel.segment.ui.applyButton)
    user.wait_until(lambda: any(kernels_folder().parent.glob("*/numpy/__init__.py")))
    user.click(panel.segment.activity.ui.cancelButton)
    user.wait(panel)
    assert not psutil.pid_exists(json.loads(pip.read_text())["pid"])
    assert os.listdir(kernels_folder().parent) == [] and panel.session.parameters.output is None
