import shutil
import subprocess
import sys

import pytest

from MultiAtlasSegLib.cli.bids_app import main
from MultiAtlasSegLib.cli.main import main as multiatlasseg
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.study.inputs import find_scans
from MultiAtlasSegLib.study.receipts import Receipt
from MultiAtlasSegLib.study.roster import Member, read_roster, write_roster
from support.bids import validator_issues, write_dataset
from support.studies import quick_arguments, read_rows

NAMES = ["sub-01_ses-a", "sub-01_ses-b", "sub-02", "sub-03"]
APP = [sys.executable, "-c", "import sys; from MultiAtlasSegLib.cli.bids_app import main; sys.exit(main())"]


@pytest.fixture(scope="module")
def options(phantom):
    """`batch`'s options, without its -o."""
    return [each for each in quick_arguments(phantom.library, "OUT") if each not in ("-o", "OUT")]


@pytest.fixture(scope="module")
def array_job(tmp_path_factory, options):
    """Three runs at once into a new folder, while a fourth seems to be at work on sub-04 and never ends."""
    folder = tmp_path_factory.mktemp("array")
    raw, output = write_dataset(folder / "raw", [f"{name}_T1w" for name in [*NAMES, "sub-04"]]), folder / "out"
    with Receipt(output, Member.of(find_scans([raw], output)[-1], output)).lock(Progress()):
        runs = [
            subprocess.Popen([*APP, raw, output, "participant", *options, *chosen], stderr=subprocess.PIPE, text=True)
            for chosen in (["--participant_label", "01"], ["--participant-label", "sub-02"], ["--participant_label=03"])
        ]
        try:
            ends = [(run.communicate(timeout=600)[1], run.returncode) for run in runs]
        finally:
            for run in runs:
                run.kill()
    assert [code for _, code in ends] == [0, 0, 0], ends
    shutil.rmtree(raw / "sub-04")
    return folder


@pytest.fixture
def app(array_job, tmp_path, monkeypatch, capsys):
    """Runs the App on a copy of the array job's folders, and returns its exit code and standard error."""
    monkeypatch.chdir(shutil.copytree(array_job, tmp_path, dirs_exist_ok=True))

    def run(level, *arguments, dataset="raw", output="out"):
        return main([dataset, output, level, *arguments]), capsys.readouterr().err

    return run


def statuses(output):
    return {row["scan"]: row["status"] for row in read_rows(output / "scans.csv")}


def test_participant_runs_and_then_group_give_the_tables_of_one_batch(app, options, tmp_path):
    assert not list(tmp_path.glob("out/*.csv"))
    write_roster(tmp_path / "out", sorted(read_roster(tmp_path / "out").values(), key=lambda each: each.name)[::-1])
    code, said = app("group", *options, "--n_cpus", "1", "--skip_bids_validator")
    assert (code, "warning" in said) == (0, False), said
    assert multiatlasseg(["batch", "raw", "-o", "whole", *options]) == 0
    for table in ("volumes.csv", "table.csv"):
        assert (tmp_path / "out" / table).read_text() == (tmp_path / "whole" / table).read_text(), table
    assert statuses(tmp_path / "out") == dict.fromkeys(NAMES, "ok")
    assert (tmp_path / "out/report.html").is_file()
    assert validator_issues(tmp_path / "out") == []


def test_group_lists_the_scans_that_were_refused_or_never_finished(app, options, tmp_path):
    write_dataset(tmp_path / "raw", ["sub-05_T1w", "sub-06_T1w"])
    (tmp_path / "raw/sub-05/anat/sub-05_T1w.nii.gz").write_bytes(b"cut short")
    assert app("participant", *options, "--participant-label", "05")[0] == 3
    code, said = app("group")
    assert code == 3 and "2 of 6 scans (sub-05, sub-06) have no result" in said
    *_, refused, unfinished = read_rows(tmp_path / "out/scans.csv")
    assert refused["status"] == "refused" and "sub-05_T1w.nii.gz" in refused["findings"]
    assert unfinished["status"] == "error" and "no participant run" in unfinished["findings"]
    assert [row["scan"] for row in read_rows(tmp_path / "out/table.csv")] == [*NAMES, "sub-05", "sub-06"]
    assert app("group", "--participant-label", "01", "03")[0] == 0
    assert list(statuses(tmp_path / "out")) == ["sub-01_ses-a", "sub-01_ses-b", "sub-03"]


def test_group_labels_nothing_and_warns_of_results_that_are_out_of_date(app, options, tmp_path):
    labels = (tmp_path / "out/sub-02/anat/sub-02_dseg.nii.gz").read_bytes()
    shutil.copy("raw/sub-03/anat/sub-03_T1w.nii.gz", "raw/sub-02/anat/sub-02_T1w.nii.gz")
    assert "1 of 4 scans (sub-02) has a result that is out of date" in app("group", *options)[1]
    assert "4 of 4 scans" in app("group", *options, "--set", "fusion.method=staple")[1]
    assert (tmp_path / "out/sub-02/anat/sub-02_dseg.nii.gz").read_bytes() == labels


@pytest.mark.parametrize(
    ("level", "more", "places", "cause"),
    [
        ("participant", ["--participant-label", "01", "2"], {}, "no scan belongs to the participant '2'"),
        ("participant", ["--participant-label", ""], {}, "no scan belongs to the participant ''"),
        ("participant", ["--bids-suffix", "T2w"], {}, "has no anat/*_T2w.nii.gz"),
        ("participant", [], {"dataset": "raw/sub-02"}, "it has no dataset_description.json"),
        ("participant", [], {"dataset": "typo"}, "it does not exist"),
        ("participant", [], {"output": "raw"}, "another BIDS dataset"),
        ("group", [], {"output": "raw"}, "another BIDS dataset"),
        ("group", [], {}, "Run the participant level first"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(app, options, tmp_path, level, more, places, cause):
    before = sorted(tmp_path.rglob("*"))
    code, said = app(level, *options, *more, **{"output": "new"} | places)
    assert code == 2 and cause in said, said
    assert sorted(tmp_path.rglob("*")) == before


def test_participant_needs_a_library(app):
    code, said = app("participant")
    assert code == 2 and "--atlases" in said
