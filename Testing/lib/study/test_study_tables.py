import json
import os
import shutil
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, InputError, Progress, Settings, measure, read_scan, segment
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.label_tables import read_label_table, write_label_table
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.study import batch_worker
from MultiAtlasSegLib.study.batch import run_batch
from MultiAtlasSegLib.study.summary import write_study
from MultiAtlasSegLib.study.wide_table import WideTable
from support.corrections import correct_nifti, voxels_of
from support.studies import ATLASES, QUICK, read_rows, write_scans

SETTINGS = Settings().with_values(QUICK | {"output.report": False})


@pytest.fixture(scope="module")
def library(phantom):
    return AtlasLibrary(phantom.library).subset(only=ATLASES)


@pytest.fixture(scope="module")
def begun(tmp_path_factory, library):
    folder = tmp_path_factory.mktemp("begun")
    write_scans(folder, ["ann/T1.nii.gz", "bob/T1.nii.gz", "c.nii.gz"])
    (folder / "list.csv").write_text("Subject;Session;Scan\n007;baseline;ann/T1.nii.gz\n")
    run_batch([folder / "list.csv"], library, folder / "out", settings=SETTINGS, threads=1)
    return folder


@pytest.fixture
def run(begun, library, tmp_path, monkeypatch):
    """Runs a batch into a copy of a study of one scan. Its warnings gather in `run.said`."""
    monkeypatch.chdir(shutil.copytree(begun, tmp_path / "copy"))

    def run(*inputs, library=library, settings=SETTINGS, **options):
        progress = Progress(lambda event: run.said.append(event.text) if event.kind == "warning" else None)
        return run_batch(inputs, library, "out", settings=settings, threads=1, progress=progress, **options)

    run.said = []
    return run


def table(name="table.csv"):
    return {row["scan"]: row for row in read_rows(Path("out", name))}


def change_record(change, name="T1"):
    record = json.loads(Path("out", name, "run.json").read_bytes())
    change(record)
    Path("out", name, "run.json").write_text(json.dumps(record))
    write_study(Path("out"))


def test_the_table_grows_while_the_released_files_keep_to_the_command(run, library):
    Path("bad.nii").write_text("not a scan")
    run("bad.nii")
    segment("bob/T1.nii.gz", library, settings=SETTINGS, threads=1).write("out/by hand")
    run("c.nii.gz")
    rows = table()
    assert list(rows) == ["T1", "bad", "c", "by hand"]
    assert list(rows["T1"].values())[:3] == ["T1", "007", "baseline"]
    assert list(rows["T1"])[:7] == ["scan", "subject", "session", "status", "rating", "labelled", "intracranial"]
    assert set(rows["bad"].values()) == {"bad", "refused", ""}
    soft = {row["name"].replace(" ", "_"): row["soft_volume_mm3"] for row in read_rows(Path("out/c/volumes.csv"))}
    assert soft.items() <= rows["c"].items()
    assert table("scans.csv").keys() == table("volumes.csv").keys() == {"c"}
    assert "Study of 4 scans" in Path("out/report.html").read_text("utf-8")
    os.remove("bad.nii")
    shutil.rmtree("out/c")
    assert write_study(Path("out")).keys() == table("scans.csv").keys() == {"T1", "by hand"}


def test_a_new_scan_never_takes_an_earlier_ones_name_and_none_is_listed_twice(run):
    before = table()["T1"]
    assert run("bob/T1.nii.gz").statuses.keys() == {"bob_T1"}
    assert "another scan called T1" in run.said[0]
    assert run("ann", "bob").skipped == ("T1", "bob_T1")
    os.rename("ann", "moved")
    assert run("moved").skipped == ("T1",)
    assert table().keys() == {"T1", "bob_T1"} and table()["T1"] == before


def test_a_new_scan_never_replaces_the_result_of_one_that_was_archived(run):
    before = table()["T1"]
    shutil.rmtree("ann")
    assert run("bob/T1.nii.gz").statuses.keys() == {"bob_T1"}
    assert table()["T1"] == before and table()["bob_T1"]["subject"] == ""


def test_the_result_of_a_scan_that_is_out_of_reach_returns_with_measure(run):
    before = table()["T1"]
    shutil.rmtree("ann")
    assert run("list.csv").statuses == {"T1": "refused"}
    measure("out")
    assert table()["T1"] == before


def test_a_copy_of_a_bids_result_does_not_take_its_place(run):
    write_scans(Path("bids/sub-01/anat"), ["sub-01_T1w.nii.gz"])
    Path("bids/dataset_description.json").write_text('{"Name": "raw"}')
    shutil.rmtree("out")
    run("bids")
    shutil.copytree("out/sub-01", "out/sub-01_backup")
    correct_nifti("out/sub-01/anat/sub-01_dseg.nii.gz", 4, 0, 3)
    assert measure("out").edited == {"sub-01": ("Left Lateral Ventricle",)}
    assert table("scans.csv")["sub-01"]["labels"].startswith("sub-01/")


def test_results_of_other_structures_are_told(run):
    run("c.nii.gz", structures=["Left Thalamus"])
    assert "other structures" in run.said[-1]


def test_statistics_are_withheld_with_the_volumes_and_their_loss_is_told(run):
    measure("out", measure={"FA": "ann/T1.nii.gz"})
    assert all(row["mean"] for row in read_rows(Path("out/statistics.csv")))
    Path("out/ratings.csv").write_text("scan,rating\nT1,fail\n")
    measure("out")
    assert {row["mean"] for row in read_rows(Path("out/statistics.csv"))} == {""}
    run("list.csv", settings=SETTINGS.with_values({"fusion.method": "weighted"}))
    assert "has no statistics of FA now" in " ".join(run.said)


def test_shares_are_of_the_intracranial_volume_and_empty_without_one(run):
    change_record(lambda record: record["details"].update(intracranial={"volume_mm3": 2e6, "reason": None}))
    volumes, shares = table()["T1"], table("table_normalized.csv")["T1"]
    assert list(volumes) == list(shares) and volumes["intracranial"] == "2000000.0"
    for column in list(volumes)[5:]:
        assert float(shares[column]) == pytest.approx(float(volumes[column]) / 2e6, rel=1e-6)
    change_record(lambda record: record["details"].update(intracranial={"volume_mm3": None, "reason": "no skull."}))
    assert set(list(table("table_normalized.csv")["T1"].values())[5:]) == {""}


def test_ratings_reach_the_tables_and_a_scan_rated_fail_is_no_measurement(run):
    Path("out/ratings.csv").write_text("scan;rating\nT1;Fail\nc;pass\nzed;edit\n", "utf-8-sig")
    run("c.nii.gz")
    assert [(row["rating"], bool(row["labelled"])) for row in table().values()] == [("fail", False), ("pass", True)]
    assert table("scans.csv")["c"]["rating"] == "pass" and "rates zed" in run.said[-1]
    Path("out/ratings.csv").write_text("scan,rating\nT1,fial\n")
    with pytest.raises(InputError, match="line 2: the rating 'fial'"):
        run("bob")


def test_mixed_settings_and_unmeasured_edits_are_told(run):
    shutil.copy("c.nii.gz", "out/T1/labels.nii.gz")
    run("c.nii.gz", settings=SETTINGS.with_values({"fusion.method": "weighted"}))
    for words in ("may not be comparable", "labels of T1 have changed"):
        assert words in " ".join(run.said) and words in Path("out/report.html").read_text("utf-8")
    assert table()["T1"]["labelled"] == ""


def test_a_damaged_result_is_listed_as_an_error(run):
    change_record(lambda record: record["structures"][0].update(voxels="many"))
    assert table()["T1"]["status"] == "error" and "not as segment wrote it" in table("scans.csv")["T1"]["findings"]


def test_a_users_own_table_is_not_overwritten(run):
    Path("out/statistics.csv").write_text("t,p\n2.1,0.04\n")
    run("ann")
    assert Path("out/changed/1-statistics.csv").read_text() == "t,p\n2.1,0.04\n"


def test_a_list_gives_segments_inputs_and_only_those_that_change_labels_redo_them(run, library):
    scan = read_scan("c.nii.gz")
    lesion = np.zeros(scan.grid.shape, np.uint8)
    lesion[10:20, 20:25, 20:25] = 1
    write_volume(LabelMap(lesion, scan.grid), "lesion.nii.gz")
    Path("list.csv").write_text("scan,lesion,mask\nc.nii.gz,lesion.nii.gz,n/a\n")
    run("list.csv")
    result = segment("c.nii.gz", library, settings=SETTINGS, threads=1, lesion="lesion.nii.gz")
    np.testing.assert_array_equal(voxels_of("out/c/labels.nii.gz"), result.labels.voxels)
    assert any(float(row["lesion_mm3"]) for row in read_rows(Path("out/volumes.csv")))
    written = os.stat("out/c/labels.nii.gz").st_mtime_ns
    Path("list.csv").write_text("scan,lesion,measure_L\nc.nii.gz,lesion.nii.gz,lesion.nii.gz\n")
    run("list.csv")
    assert {row["max"] for row in read_rows(Path("out/statistics.csv"))} == {"0.0"}
    assert os.stat("out/c/labels.nii.gz").st_mtime_ns == written and run("list.csv").skipped == ("c",)
    write_volume(LabelMap(np.roll(lesion, 3, axis=0), scan.grid), "lesion.nii.gz")
    run("list.csv")
    assert not np.array_equal(voxels_of("out/c/labels.nii.gz"), result.labels.voxels)


def test_new_groups_reach_the_totals_without_labelling_again(run, library):
    shutil.copytree(library.folder, "library")
    labels = read_label_table("library/labels.tsv")
    grouped = (replace(label, groups=("Deep",)) if label.id in (10, 17) else label for label in labels)
    write_label_table(LabelTable(grouped), "library/labels.tsv")
    written = os.stat("out/T1/labels.nii.gz").st_mtime_ns
    run("ann", library=AtlasLibrary("library").subset(only=ATLASES))
    row = table()["T1"]
    assert float(row["Deep"]) == pytest.approx(float(row["Left_Thalamus"]) + float(row["Left_Hippocampus"]), abs=0.01)
    assert os.stat("out/T1/labels.nii.gz").st_mtime_ns == written


def test_participants_run_side_by_side_and_no_scan_is_labelled_twice(run, monkeypatch):
    def label_scan(plan, library, scan, progress):
        labelled.append(scan.subject)
        both_at_work.wait(timeout=120)
        return real(plan, library, scan, progress)

    real, labelled, both_at_work = batch_worker.label_scan, [], threading.Barrier(2)
    monkeypatch.setattr(batch_worker, "label_scan", label_scan)
    Path("list.csv").write_text("scan,subject\nbob/T1.nii.gz,sub-b\nc.nii.gz,c\nabsent.nii,d\n")
    threads = [
        threading.Thread(target=run, args=["list.csv"], kwargs={"participants": [label]})
        for label in ("b", "sub-c", "c")
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(labelled) == ["c", "sub-b"]
    assert sorted(row["subject"] for row in table().values() if row["labelled"]) == ["007", "c", "sub-b"]
    with pytest.raises(InputError, match="participant 'e'"):
        run("list.csv", participants=["e"])


def test_columns_are_distinct_plain_names_and_match_across_libraries(tmp_path):
    names = ["3rd Ventricle", "CA1/2", "ca1-2", "Status", "by", "Corps strié " + "é" * 40]
    first = LabelTable(Label(number, name) for number, name in enumerate(names, start=1))
    wide = WideTable()
    wide.add(["a", "", "", "ok", ""], first, [9, None, 1, 2, 3, 4, 5, 6])
    wide.add(["b", "", "", "ok", ""], LabelTable([Label(1, "Pons"), Label(7, "3rd-ventricle")]), [9, None, 7, 8])
    wide.write(tmp_path / "table.csv", tmp_path / "shares.csv")
    a, b = read_rows(tmp_path / "table.csv")
    assert list(a)[7:12] == ["X3rd_Ventricle", "CA1_2_2", "ca1_2_3", "Status_4", "Xby"]
    assert all(name.isidentifier() and len(name.encode()) <= 64 for name in a)
    assert (a["X3rd_Ventricle"], b["X3rd_Ventricle"], a["Pons"], b["Pons"]) == ("1.0", "8.0", "", "7.0")
