"""The extension as a user has it: unpacked elsewhere, in a Python without numba."""

import os
import subprocess
import sys
from pathlib import Path

import slicer

from Packaging.extension import write_archive

_HEADLESS_SLICER = """
import pathlib, sys, types, unittest
from slicer_module.stand_ins import application
modules = pathlib.Path(sys.argv[1])
application.install(modules)
application.start(pathlib.Path.cwd())
import MultiAtlasSeg
module = types.SimpleNamespace()
MultiAtlasSeg.MultiAtlasSeg(module)
assert module.categories == ["Segmentation"] and "Apply" in module.helpText and module.acknowledgementText
assert not {"SimpleITK", "scipy", "MultiAtlasSegSlicer.job"} & set(sys.modules), "Slicer would start slowly"
assert pathlib.Path(sys.modules["MultiAtlasSegLib"].__file__).is_relative_to(modules)
suite = unittest.TestLoader().loadTestsFromName("MultiAtlasSeg.MultiAtlasSegTest")
assert unittest.TextTestRunner().run(suite).wasSuccessful()
import slicer
result = MultiAtlasSeg.MultiAtlasSegLogic().result(slicer.util.getNode("Phantom labels"))
print(result.record["backend"], result.record["versions"]["multiatlasseg"])
"""


def test_the_unpacked_archive_passes_its_self_test_without_numba(app, tmp_path):
    installed, testing = tmp_path / "Extensions é", Path(__file__).resolve().parents[1]
    installed.mkdir()
    assert slicer.vtkArchive.UnZip(str(write_archive(tmp_path, "5.12", url=None, revision="main")), str(installed))
    (modules,) = installed.glob("*/lib/Slicer-5.12/qt-scripted-modules")
    (modules / "MultiAtlasSegLib" / "version.py").write_text('__version__ = "unpacked"\n')
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(testing), str(testing / "slicer_module" / "stand_ins" / "without_numba")]),
    }
    run = subprocess.run(
        [sys.executable, "-c", _HEADLESS_SLICER, modules], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.split()[-2:] == ["numpy", "unpacked"]
