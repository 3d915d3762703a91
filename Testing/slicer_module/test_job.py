import contextlib
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import slicer

from MultiAtlasSegLib import Cancelled, MultiAtlasSegError
from slicer_module import quick, scenes, user

_DOOMED_SLICER = """
import os, pathlib, sys, psutil
from slicer_module import scenes, user
from slicer_module.stand_ins import application
module, folder, scan, library = map(pathlib.Path, sys.argv[1:])
application.install(module)
application.start(folder)
import MultiAtlasSeg
job, heard = MultiAtlasSeg.MultiAtlasSegLogic().start_segment(scenes.load_volume(scan), library), []
job.listen(heard.append)
user.wait_until(lambda: heard)
print(*(child.pid for child in psutil.Process().children(recursive=True)), flush=True)
os._exit(9)
"""


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.fixture
def running(logic, phantom):
    """A job that has reported progress, with its launcher and its Python. It would fill a painted segmentation."""
    scan = scenes.load_volume(phantom.scan)
    output = scenes.painted(scan, {"Corrected": slicer.util.arrayFromVolume(scan).T > 0})
    job, heard = logic.start_segment(scan, phantom.library, output=output, threads=1), []
    job.listen(heard.append)
    user.wait_until(lambda: heard)
    children = [child for child in psutil.Process().children(recursive=True) if not is_gone(child)]
    processes = [child for child in children if "runpy.run_path" in " ".join(child.cmdline())]
    assert len(processes) >= 2 and (job.scratch / "scan.nii").exists()
    return job, processes


@pytest.mark.parametrize("ending", ["cancel", "close the scene", "quit"])
def test_no_worker_or_file_outlives_an_ending(app, running, ending):
    job, processes = running
    before = scenes.snapshot()
    {"cancel": job.cancel, "close the scene": slicer.mrmlScene.Clear, "quit": app.quit}[ending]()
    assert job.done == (ending != "cancel")
    with pytest.raises(Cancelled):
        job.wait()
    user.wait_until(lambda: all(map(is_gone, processes)))
    assert not job.scratch.exists()
    if ending == "close the scene":
        assert slicer.util.getNodesByClass("vtkMRMLSegmentationNode") == []
    else:
        assert scenes.snapshot() == before


def test_a_killed_worker_is_an_error_that_changes_no_node(running):
    job, processes = running
    before = scenes.snapshot()
    processes[-1].kill()
    with pytest.raises(MultiAtlasSegError, match="the worker ended early"):
        job.wait()
    assert scenes.snapshot() == before and not job.scratch.exists()


def test_the_worker_cleans_up_after_a_slicer_that_crashed(app, phantom, tmp_path):
    testing = Path(__file__).resolve().parents[1]
    arguments = [testing.parent / "MultiAtlasSeg", tmp_path / "doomed", phantom.scan, phantom.library]
    environment = {**os.environ, "PYTHONPATH": str(testing)}
    doomed = subprocess.run([sys.executable, "-c", _DOOMED_SLICER, *arguments], env=environment, capture_output=True)
    assert doomed.returncode == 9, doomed.stderr
    processes = []
    for pid in doomed.stdout.split():
        with contextlib.suppress(psutil.NoSuchProcess):
            processes.append(psutil.Process(int(pid)))
    user.wait_until(lambda: all(map(is_gone, processes)))
    assert os.listdir(tmp_path / "doomed" / "temporary") == []


def test_nodes_deleted_during_a_run_do_not_lose_its_result(logic, phantom):
    scan = scenes.load_volume(phantom.scan)
    output = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    job = logic.start_segment(scan, phantom.library, output=output, **quick.options())
    slicer.mrmlScene.RemoveNode(scan)
    slicer.mrmlScene.RemoveNode(output)
    segmentation = job.wait()
    assert slicer.util.getNodesByClass("vtkMRMLSegmentationNode") == [segmentation]
    assert len(scenes.segments(segmentation)) == 15 and logic.result(segmentation).scan is None


def test_a_missing_launcher_is_named(logic, phantom, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MultiAtlasSegError, match="PythonSlicer is not on the PATH"):
        logic.segment(scenes.load_volume(phantom.scan), phantom.library)
