import csv
import json
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import nibabel
import numpy as np
import pytest

from Benchmarks.data import group_dice
from MultiAtlasSegLib.cli.main import main

COMMAND = [sys.executable, "-m", "MultiAtlasSegLib"]
ROOT = Path(__file__).parents[3]
OUTPUTS = {"labels.nii.gz", "labels.seg.nrrd", "confidence.nii.gz", "volumes.csv", "run.json", "report.html"}
OUTPUTS |= {"totals.csv", "labels_automatic.nii.gz"}


def arguments(phantom, folder, *more):
    return ["segment", str(phantom.scan), "--atlases", str(phantom.library), "-o", str(folder), *more]


def voxels(path):
    return np.asanyarray(nibabel.load(path).dataobj)


def test_segment_writes_every_output_on_the_scan_s_grid(phantom, tmp_path, capsys):
    (tmp_path / "s.toml").write_text('[selection]\ncount = 4\n[fusion]\nmethod = "staple"\n')
    more = ["--recipe", "fast", "--settings", str(tmp_path / "s.toml"), "--set", "fusion.method=majority", "--quiet"]
    assert main(arguments(phantom, tmp_path / "out", *more)) == 0
    assert capsys.readouterr().out == ""
    assert {path.name for path in (tmp_path / "out").iterdir()} == OUTPUTS
    assert np.allclose(nibabel.load(tmp_path / "out/labels.nii.gz").affine, nibabel.load(phantom.scan).affine)

    record = json.loads((tmp_path / "out/run.json").read_text())
    assert (record["format_version"], record["recipe"], record["quality"]["status"]) == (1, "fast", "ok")
    assert (len(record["atlases"]), record["settings"]["fusion"]["method"]) == (4, "majority")
    assert set(record["outputs"]) == OUTPUTS
    rows = list(csv.DictReader((tmp_path / "out/volumes.csv").read_text("utf-8-sig").splitlines()))
    assert list(rows[0])[:6] == ["label", "name", "voxels", "volume_mm3", "confidence", "flag"]
    labels = voxels(tmp_path / "out/labels.nii.gz")
    assert [int(row["voxels"]) for row in rows] == [np.sum(labels == int(row["label"])) for row in rows]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--set", "fusion.metod=joint"], "fusion.method"),
        (["--set", "fusion.method"], "KEY=VALUE"),
        (["--recipe", "fats"], "fast"),
        (["--structures", "Left Putamin"], "Left Putamen"),
        (["--only", "99"], "no atlas '99'"),
        (["--threads", "0"], "threads"),
        (["--settings", "absent.toml"], "absent.toml"),
        (["--mask", "absent.nii"], "absent.nii"),
    ],
)
def test_a_refusal_is_one_message_and_writes_nothing(phantom, tmp_path, capsys, more, message):
    assert main(arguments(phantom, tmp_path / "out", "--quiet", *more)) == 2
    error = capsys.readouterr().err
    assert error.startswith("error: ") and error.count("error: ") == 1 and message in error
    assert not list(tmp_path.iterdir())


def test_recipes_lists_them_and_prints_a_settings_file(capsys):
    assert main(["recipes"]) == 0
    assert capsys.readouterr().out.startswith("default ")
    assert main(["recipes", "autoseg"]) == 0
    assert tomllib.loads(capsys.readouterr().out)["selection"]["method"] == "graph"


def test_help_imports_nothing_heavy():
    code = "import sys; from MultiAtlasSegLib.cli.main import build_parser; build_parser(); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert "MultiAtlasSegLib.cli.segment" in modules
    assert not {"numpy", "scipy", "SimpleITK", "numba"} & set(modules)


def test_a_plain_warm_run_spares_the_slow_imports(phantom, tmp_path):
    given = arguments(phantom, tmp_path / "out", "--quiet")
    assert main(given) == 0
    code = "import sys; from MultiAtlasSegLib.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, *given], text=True, cwd=ROOT).split()
    assert "MultiAtlasSegLib.report.scan" in modules
    assert not {"scipy.ndimage", "SimpleITK"} & set(modules)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_exits_130_and_writes_nothing(phantom, tmp_path):
    command = [*COMMAND, *arguments(phantom, tmp_path / "out", "--set", "local_correlation.iterations=1000")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=ROOT) as process:
        next(line for line in process.stderr if "Registering" in line)
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == "cancelled\n"
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())


def test_a_worker_reports_in_json_and_stops_when_its_input_closes(phantom, tmp_path):
    more = arguments(phantom, tmp_path / "out", "--set", "local_correlation.iterations=1000")
    with subprocess.Popen(
        [*COMMAND, "--worker", *more], stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT
    ) as run:
        event = next(event for event in map(json.loads, run.stdout) if "Registering" in event["text"])
        run.stdin.close()
        run.stdout.read()
    assert event["event"] == "progress" and 0 < event["fraction"] < 1
    assert run.returncode == 130


@pytest.mark.real
def test_a_real_scan_is_labelled_end_to_end(data, tmp_path):
    test = data / "miccai2012/test"
    command = ["segment", test / "images/1003.nii.gz", "--atlases", data / "miccai2012/atlases", "-o", tmp_path]
    subprocess.run([*COMMAND, *command], check=True, cwd=ROOT)
    labels, truth = voxels(tmp_path / "labels.nii.gz"), voxels(test / "labels/1003.nii.gz")
    assert group_dice(labels, truth, "subcortical") > 0.875
    assert group_dice(labels, truth, "all") > 0.765
