import os
import subprocess
import sys

import pytest

from MultiAtlasSegLib.cli.main import main
from support.clusters import environment, loopback_cluster, wait_for
from support.studies import quick_arguments, results_in, write_scans

NAMES = [f"s{number}" for number in range(5)]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = write_scans(tmp_path_factory.mktemp("scans"), [f"{name}.nii.gz" for name in NAMES])
    (folder / "text.nii").write_text("not a scan")
    return folder


@pytest.fixture(scope="module")
def undisturbed(scans, phantom, tmp_path_factory):
    output = tmp_path_factory.mktemp("local")
    assert main(["batch", str(scans), *quick_arguments(phantom.library, output), "--workers", "2"]) == 3
    results = results_in(output)
    assert sorted(results["labels"]) == NAMES and len(set(results["labels"].values())) == len(NAMES)
    return results


def start(*arguments):
    command = [sys.executable, "-m", "MultiAtlasSegLib", "batch", *map(str, arguments)]
    return subprocess.Popen(command, env=environment(), stderr=subprocess.DEVNULL)


def finished(output):
    return {path: path.stat().st_mtime_ns for path in output.glob("*/run.json")}


def test_a_killed_batch_leaves_no_worker_and_resumes_with_only_the_unfinished(scans, phantom, undisturbed, tmp_path):
    psutil = pytest.importorskip("psutil")
    arguments = [str(scans), *quick_arguments(phantom.library, tmp_path)]
    with start(*arguments) as batch:
        wait_for(lambda: len(finished(tmp_path)) >= 2)
        children = psutil.Process(batch.pid).children()
        batch.kill()

    def is_gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(is_gone, children)))
    before = finished(tmp_path)
    assert children and 2 <= len(before) < len(NAMES)
    assert main(["batch", *arguments]) == 3
    assert before.items() <= finished(tmp_path).items()
    assert results_in(tmp_path) == undisturbed


def test_dask_gives_the_same_results_though_a_busy_worker_is_killed(scans, phantom, undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    output = tmp_path / "out"
    with (
        loopback_cluster(tmp_path) as (address, processes),
        distributed.Client(address, set_as_default=False) as client,
        start(scans, *quick_arguments(phantom.library, output), "--scheduler", address) as batch,
    ):
        pids = client.run(os.getpid)
        wait_for(lambda: finished(output))
        busy = wait_for(lambda: [pids[worker] for worker, tasks in client.processing().items() if tasks])[0]
        next(process for process in processes if process.pid == busy).kill()
        assert len(finished(output)) < len(NAMES)
        assert batch.wait(timeout=600) == 3
    assert results_in(output) == undisturbed


def test_a_clean_study_exits_with_zero(phantom, tmp_path, capsys):
    assert (
        main(
            [
                "batch",
                str(phantom.scan),
                "--atlases",
                str(phantom.library),
                "-o",
                str(tmp_path),
                "--recipe",
                "fast",
                "--threads",
                "1",
            ]
        )
        == 0
    )
    assert str(tmp_path / "report.html") in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--workers", "0"], "1 or more"),
        (["--structures", "Thalamos"], "no structure"),
        (["--cluster", "none.toml"], "none.toml"),
        (["--scheduler", "nonsense://127.0.0.1:1"], "scheduler"),
    ],
)
def test_a_wrong_command_is_refused_and_writes_nothing(scans, phantom, tmp_path, capsys, flags, message):
    assert main(["batch", str(scans), *quick_arguments(phantom.library, tmp_path / "out"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
