"""A method has one home."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

import MultiAtlasSegLib
from MultiAtlasSegLib.methods.registry import all_methods
from support import toy_fusion

ROOT = Path(MultiAtlasSegLib.__file__).parent


def test_one_file_and_one_line_add_a_fusion_to_the_settings_the_run_and_the_report(phantom, tmp_path):
    def command(*words):
        words = [sys.executable, "-m", "MultiAtlasSegLib", *map(str, words)]
        return subprocess.run(words, cwd=tmp_path, check=True, capture_output=True, text=True).stdout

    toy_fusion.install(tmp_path)
    listed = command("recipes", "default")
    assert "majority, toy, weighted" in listed and "[toy]\n# Which atlas gives the labels.\nplace = 0" in listed
    values = [f"--set={value}" for value in ("fusion.method=toy", "toy.place=1", "registration.method=affine")]
    command("segment", phantom.scan, "--atlases", phantom.library, "-o", "out", "--backend", "numpy", *values)
    assert json.loads((tmp_path / "out/run.json").read_text("utf-8"))["methods"]["fusion"] == "toy"
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert "gave all labels (the toy paper; place = 1)" in report and "The toy paper in full." in report


def test_the_settings_load_without_the_image_libraries():
    code = "import sys, MultiAtlasSegLib.pipeline.settings; print({'scipy', 'SimpleITK', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT.parent, text=True).strip() == "set()"


@pytest.mark.parametrize("layer", ["pipeline", "study", "report", "quality", "measures", "cli"])
def test_no_later_layer_imports_a_method_or_compares_its_name(layer):
    names = {method.name for method in all_methods()}
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and ".methods." in node.module:
                assert node.module.endswith((".methods.base", ".methods.registry", ".methods.tunable")), path
            if isinstance(node, ast.Compare):
                sides = [side.value for side in (node.left, *node.comparators) if isinstance(side, ast.Constant)]
                assert not names & set(sides), f"{path}:{node.lineno}"


def test_only_its_own_file_and_the_registry_know_staple():
    knowing = {path.name for path in ROOT.rglob("*.py") if "staple" in path.read_text("utf-8").lower()}
    assert knowing == {"staple.py", "registry.py"}
