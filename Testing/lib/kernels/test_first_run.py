"""An install's first run compiles the kernels, and later ones load them."""

import json
import os
import subprocess
import sys

import pytest

from MultiAtlasSegLib.atlases.phantom import write_phantom

EVERY_RECIPE = """
import hashlib, json, sys
from MultiAtlasSegLib import Progress, Settings, segment
from MultiAtlasSegLib.pipeline.settings import recipe_descriptions

events, results = [], {}
for name in recipe_descriptions():
    settings = Settings.recipe(name).with_values(json.loads(sys.argv[3]))
    result = segment(*sys.argv[1:3], settings=settings, backend="numba", threads=1, progress=Progress(events.append))
    results[name] = [hashlib.sha256(image.voxels.tobytes()).hexdigest() for image in (result.labels, result.confidence)]
print(json.dumps({"results": results, "notes": [event.text for event in events if event.kind == "note"]}))
"""
QUICK = {"correction.altered_copies": False, "symmetric.iterations": [4, 3, 2], "preparation.bias_correction": False}


@pytest.fixture(scope="module")
def runs(tmp_path_factory, compiled):
    """Every recipe, in two processes that share only numba's cache, which is empty at first."""
    folder = tmp_path_factory.mktemp("first-run")
    files = write_phantom(folder, atlas_count=3, spacing_mm=5.0)

    def run(name):
        caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "MULTIATLASSEG_CACHE": str(folder / name)}
        environment = os.environ | caches | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", EVERY_RECIPE, files.scan, files.library, json.dumps(QUICK)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run("first"), run("second")


def test_the_first_run_gives_the_labels_and_confidence_of_later_ones(runs):
    first, second = runs
    assert {"default", "best"} <= set(first["results"])
    assert first["results"] == second["results"]


def test_only_the_first_run_compiles_and_says_so(runs):
    first, second = ([note for note in run["notes"] if "ompil" in note] for run in runs)
    assert first[0].startswith("Compiling the fast kernels")
    assert not second
