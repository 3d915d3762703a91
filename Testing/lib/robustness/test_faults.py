"""Faults injected for real into runs of the command line."""

import json
import multiprocessing
import os
import random
import shutil
import signal
import time
from dataclasses import replace

import nrrd
import numpy as np
import pytest

from MultiAtlasSegLib import segment
from support import faults
from support.faults import contents, finish, linux_only
from support.image_files import nibabel_voxels

KILLS = int(os.environ.get("MULTIATLASSEG_FUZZ_ROUNDS", "150")) // 10
OUTPUTS = {"labels.nii.gz", "labels.seg.nrrd", "confidence.nii.gz", "volumes.csv", "report.html", "run.json"}
OUTPUTS |= {"totals.csv", "labels_automatic.nii.gz"}


@pytest.fixture(scope="module")
def earlier(phantom):
    return segment(phantom.scan, phantom.library, only=["02"], settings="fast", threads=1)


@pytest.fixture(scope="module")
def expected(phantom):
    return segment(phantom.scan, phantom.library, only=["01"], settings="fast", threads=1)


def start(phantom, output, *more, library=None, **options):
    arguments = ["--atlases", library or phantom.library, "--only", "01", "--recipe", "fast", "--threads", "1"]
    return faults.start("segment", phantom.scan, "-o", output, *arguments, *more, **options)


def assert_holds(folder, result):
    np.testing.assert_array_equal(nibabel_voxels(folder / "labels.nii.gz"), result.labels.voxels)
    np.testing.assert_array_equal(nrrd.read(str(folder / "labels.seg.nrrd"))[0], result.labels.voxels)
    np.testing.assert_array_equal(nibabel_voxels(folder / "confidence.nii.gz"), result.confidence.voxels)
    assert json.loads((folder / "run.json").read_text("utf-8"))["atlases"] == result.record["atlases"]
    assert (folder / "report.html").read_text("utf-8").rstrip().endswith("</html>")


def hidden(folder):
    return [name for name in contents(folder) if ".multiatlasseg-" in name]


@linux_only
def test_kills_at_random_moments_of_writing_leave_only_whole_files_of_one_result(tmp_path, earlier, expected):
    results = [replace(result, record=result.record | {"threads": 1}) for result in (earlier, expected)]
    wholes = []
    for number, result in enumerate(results):
        began = time.perf_counter()
        result.write(tmp_path / str(number))
        wholes.append(
            {name: content for name, content in contents(tmp_path / str(number)).items() if name != "run.json"}
        )
    seconds, rng, folder = time.perf_counter() - began, random.Random(0), tmp_path / "0"
    caught_writing = 0
    for kill in range(KILLS):
        writer = multiprocessing.get_context("fork").Process(target=results[kill % 2 - 1].write, args=[folder])
        writer.start()
        time.sleep(rng.uniform(0, 1.5 * seconds))
        writer.kill()
        writer.join()
        caught_writing += bool(hidden(folder))
        visible = {name: content for name, content in contents(folder).items() if not name.startswith(".")}
        if visible.pop("run.json", None):
            assert_holds(folder, results[wholes.index(visible)])
        else:
            assert any(visible.items() <= whole.items() for whole in wholes)
        assert len(list(folder.glob(".*"))) <= 4
    assert caught_writing
    expected.write(folder)
    assert_holds(folder, expected)
    assert not list(folder.glob(".*"))


@linux_only
def test_after_ctrl_c_and_kills_while_the_cache_fills_the_next_run_is_right_and_tidy(
    tmp_path, phantom, earlier, expected
):
    folder, cache = tmp_path / "out", tmp_path / "cache"
    earlier.write(folder)
    before = contents(folder)
    for how, code in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)):
        seen = set(cache.rglob("*.*"))
        run = start(phantom, folder, cache=cache, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        while run.poll() is None and set(cache.rglob("*.*")) == seen:
            time.sleep(0.002)
        run.send_signal(how)
        assert finish(run)[0] == code
        assert contents(folder) == before
    assert finish(start(phantom, folder, cache=cache))[0] == 0
    assert_holds(folder, expected)
    assert not hidden(tmp_path)


@linux_only
def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, phantom, earlier):
    folder = tmp_path / "out"
    earlier.write(folder)
    before = contents(folder)
    prefix = faults.on_small_disk(folder, free_bytes=len(before["report.html"]) // 2)
    code, errors = finish(start(phantom, folder, prefix=prefix))
    assert code == 2
    assert f"{folder}{os.sep}" in errors and ".multiatlasseg" not in errors
    assert "the disk is full" in errors or "File too large" in errors
    assert contents(folder) == before


@linux_only
def test_a_read_only_library_and_cache_and_an_ascii_locale_do_no_harm(tmp_path, phantom, expected):
    library, cache = shutil.copytree(phantom.library, tmp_path / "biblioth\u00e8que"), tmp_path / "cache"
    cache.mkdir()
    for path in (cache, library, *library.rglob("*")):
        path.chmod(0o555)
    ascii_locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    folder = tmp_path / "r\u00e9sultat"
    run = start(
        phantom, folder, library=library, cache=cache, environment=ascii_locale, preexec_fn=faults.obey_permissions
    )
    code, errors = finish(run)
    assert (code, f"the cache {cache} cannot be written" in errors) == (0, True), errors
    assert_holds(folder, expected)
    assert not contents(cache) and contents(library) == contents(phantom.library)


@linux_only
def test_an_unwritable_output_folder_is_refused_before_any_work(tmp_path, phantom):
    (tmp_path / "locked").mkdir(0o555)
    run = start(phantom, tmp_path / "locked" / "out", cache=tmp_path / "cache", preexec_fn=faults.obey_permissions)
    code, errors = finish(run)
    assert (code, "cannot be written: Permission denied" in errors) == (2, True), errors
    assert not contents(tmp_path)


def test_two_runs_that_share_a_damaged_cache_and_an_output_folder_both_finish(tmp_path, phantom, expected):
    cache = shutil.copytree(
        os.environ["MULTIATLASSEG_CACHE"], tmp_path / "cache", ignore=shutil.ignore_patterns("numba*")
    )
    entries = list(cache.rglob("*.arrays"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-7])
    runs = [start(phantom, tmp_path / "out", cache=cache) for _ in range(2)]
    assert [finish(run)[0] for run in runs] == [0, 0]
    assert_holds(tmp_path / "out", expected)
    assert set(contents(tmp_path / "out")) == OUTPUTS
    assert not hidden(tmp_path)


def test_a_new_result_leaves_the_users_own_files_alone_whatever_they_are_called(tmp_path, earlier, expected):
    earlier.write(tmp_path)
    (tmp_path / "transforms").mkdir()
    mine = {"transforms/mine.tfm": b"mine", "brain_mask.nii.gz": b"mine"}
    for name, content in mine.items():
        (tmp_path / name).write_bytes(content)
    expected.write(tmp_path)
    assert mine.items() <= contents(tmp_path).items()
