import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from MultiAtlasSegLib.core.errors import Cancelled, InputError, OutputError
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.io.atomic import atomic_path, check_output_folder, staged_outputs
from MultiAtlasSegLib.io.locks import file_lock, lock_if_free
from support.faults import contents

OWNED = ["a.csv", "b.csv", "mask.nii", "pictures", "run.json"]
OLD = {"a.csv": b"old", "mask.nii": b"old", "pictures/1.png": b"old", "run.json": b"old"}
NEW = {"a.csv": b"new", "b.csv": b"new", "pictures/2.png": b"new", "run.json": b"new"}
USERS = {"notes.txt": b"mine"}


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def publish(folder, files):
    with staged_outputs(folder, owned=OWNED) as staging:
        fill(staging, files)


def fail_to_publish(folder):
    with pytest.raises(Cancelled), staged_outputs(folder, owned=OWNED) as staging:
        fill(staging, NEW)
        raise Cancelled


def test_a_file_appears_only_when_it_is_whole(tmp_path):
    fill(tmp_path, {"a.nii.gz": b"old"})
    with pytest.raises(Cancelled), atomic_path(tmp_path / "a.nii.gz") as partial:
        partial.write_bytes(b"ne")
        raise Cancelled
    assert contents(tmp_path) == {"a.nii.gz": b"old"}
    with atomic_path(tmp_path / "a.nii.gz") as partial:
        assert partial.name.endswith(".nii.gz")
        partial.write_bytes(b"new")
        assert (tmp_path / "a.nii.gz").read_bytes() == b"old"
    assert contents(tmp_path) == {"a.nii.gz": b"new"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OutputError, match="a device or a pipe"), atomic_path(tmp_path / "pipe") as partial:
        partial.touch()
    assert (tmp_path / "pipe").is_fifo()


def test_a_killed_writers_lock_dies_and_its_file_is_swept_but_not_while_it_lives(tmp_path):
    script = (
        "import sys; from MultiAtlasSegLib.io.atomic import atomic_path, file_lock\n"
        "with file_lock(sys.argv[1] + '.lock'), atomic_path(sys.argv[1]) as partial:\n"
        "    partial.write_text('half'); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path / "a"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        with lock_if_free(tmp_path / "a.lock") as free, atomic_path(tmp_path / "b") as partial:
            partial.write_bytes(b"b")
        assert not free
        assert [file.read_text() for file in tmp_path.glob(".*-new")] == ["half"]
        writer.kill()
    with file_lock(tmp_path / "a.lock"), atomic_path(tmp_path / "c") as partial:
        partial.write_bytes(b"c")
    assert contents(tmp_path) == {"b": b"b", "c": b"c"}


def test_a_lock_admits_one_at_a_time(tmp_path):
    def count(_):
        with file_lock(tmp_path / "lock"):
            seen = (tmp_path / "count").read_bytes()
            threading.Event().wait(0.001)
            (tmp_path / "count").write_bytes(seen + b"x")

    fill(tmp_path, {"count": b""})
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(60)))
    assert contents(tmp_path) == {"count": b"x" * 60}


def test_waiting_for_a_lock_can_be_cancelled(tmp_path):
    progress = Progress()
    progress.cancel()
    with file_lock(tmp_path / "lock"), pytest.raises(Cancelled), file_lock(tmp_path / "lock", progress):
        pass


def test_a_result_replaces_all_of_the_earlier_one_and_nothing_of_the_users(tmp_path):
    fill(tmp_path, OLD | USERS)
    publish(tmp_path, NEW)
    assert contents(tmp_path) == NEW | USERS
    assert not list(tmp_path.glob(".*"))


def test_without_an_earlier_result_a_file_with_an_owned_name_is_the_users(tmp_path):
    fill(tmp_path, {"mask.nii": b"mine"})
    publish(tmp_path, NEW)
    assert contents(tmp_path) == NEW | {"mask.nii": b"mine"}


def test_a_file_that_the_earlier_marker_does_not_list_is_the_users(tmp_path):
    fill(tmp_path, OLD | {"run.json": b'{"outputs": ["a.csv", "pictures", "notes.txt"]}'} | USERS)
    publish(tmp_path, NEW)
    assert contents(tmp_path) == NEW | USERS | {"mask.nii": b"old"}


@pytest.mark.parametrize("name", ["a.csv/notes.txt", "pictures/holiday.png"])
def test_a_users_folder_is_never_replaced(tmp_path, name):
    fill(tmp_path, {name: b"mine"})
    with pytest.raises(OutputError, match="a folder of yours has that name"):
        publish(tmp_path, NEW)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_failed_run_leaves_the_earlier_result_and_no_folder_of_its_own(tmp_path):
    fill(tmp_path, OLD)
    fail_to_publish(tmp_path)
    fail_to_publish(tmp_path / "new" / "folder")
    assert contents(tmp_path) == OLD
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("failing", range(9))
def test_a_rename_that_fails_brings_the_earlier_result_back(tmp_path, monkeypatch, failing):
    fill(tmp_path, OLD)
    calls, replace = iter(range(99)), os.replace

    def replace_or_fail(source, target):
        if next(calls) == failing:
            raise PermissionError(errno.EACCES, "Open in a spreadsheet")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_or_fail)
    with pytest.raises(OutputError, match="Open in a spreadsheet"):
        publish(tmp_path, NEW)
    assert contents(tmp_path) == OLD


def test_ctrl_c_waits_until_the_result_is_whole(tmp_path, monkeypatch):
    fill(tmp_path, OLD)
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, NEW)
    assert contents(tmp_path) == NEW


def snapshots_while(action, folder, shelf):
    """Copy a folder before each change that an action makes to it: every state in which a kill could leave it."""
    snapshots = []

    def after_a_snapshot(function):
        def call(*arguments, **options):
            if not busy:
                busy.append(True)
                snapshots.append(shutil.copytree(folder, shelf / str(len(snapshots))))
                busy.clear()
            return function(*arguments, **options)

        return call

    busy = []
    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink", "mkdir", "rmdir"):
            patch.setattr(os, name, after_a_snapshot(getattr(os, name)))
        action(folder)
    return snapshots


@pytest.mark.skipif(sys.platform == "win32", reason="a locked file cannot be copied")
def test_a_kill_at_any_step_never_mixes_results_and_the_next_run_restores_a_whole_one(tmp_path):
    fill(tmp_path / "out", OLD | USERS)
    states = snapshots_while(lambda folder: publish(folder, NEW), tmp_path / "out", tmp_path / "first")
    halfway = [state for state in states if not (state / "run.json").exists()]
    assert len(halfway) == 7
    for number, state in enumerate(halfway[::3]):  # killed again, while it recovers
        states += snapshots_while(
            fail_to_publish, shutil.copytree(state, tmp_path / f"{number}"), tmp_path / f"s{number}"
        )
    for state in states:
        visible = {name: content for name, content in contents(state).items() if not name.startswith(".")}
        assert visible.pop("notes.txt") == b"mine"
        assert visible in (OLD, NEW) if "run.json" in visible else len(set(visible.values())) <= 1
        fail_to_publish(state)
        assert contents(state) in (OLD | USERS, NEW | USERS)


@pytest.mark.parametrize("plan", [b'{"leaving": ["../notes.txt"], "arriving": []}', b'{"leaving": ['])
def test_a_damaged_plan_is_not_followed(tmp_path, plan):
    files = USERS | {"out/.multiatlasseg-staging/plan.json": plan}
    fill(tmp_path, files)
    with pytest.raises(OutputError, match="is damaged"):
        publish(tmp_path / "out", NEW)
    assert contents(tmp_path) == files


def test_runs_that_share_a_folder_leave_one_whole_result(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda files: publish(tmp_path / "out", files), [OLD, NEW] * 6))
    assert contents(tmp_path / "out") in (OLD, NEW)


def test_checking_a_folder_leaves_nothing(tmp_path):
    fill(tmp_path, {"scan.nii": b"scan", "a.csv": b"old"})
    for folder in (tmp_path, tmp_path / "new" / "folder"):
        check_output_folder(folder, names=OWNED, inputs=[tmp_path / "scan.nii"])
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "scan.nii"]


@pytest.mark.parametrize("given", ["mask.nii", "pictures/../mask.nii", "pictures/1.png", "a.mhd"])
def test_overwriting_an_input_is_refused_however_it_is_named(tmp_path, given):
    fill(tmp_path, OLD | {"a.mhd": b"ElementDataFile = mask.nii\n"})
    with pytest.raises(InputError, match="would overwrite the input"):
        check_output_folder(tmp_path, names=OWNED, inputs=[tmp_path / given])


@pytest.mark.parametrize("folder", ["notes.txt", "notes.txt/out", "x" * 300, "new/" + "x" * 300 + "/out"], ids=range(4))
def test_a_folder_that_cannot_be_made_is_refused(tmp_path, folder):
    fill(tmp_path, USERS)
    with pytest.raises(InputError, match="Choose another"):
        check_output_folder(tmp_path / folder, names=OWNED, inputs=[])
    assert os.listdir(tmp_path) == ["notes.txt"]
