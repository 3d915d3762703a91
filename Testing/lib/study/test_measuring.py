import json
import os
import re
import shutil
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest

from MultiAtlasSegLib import AtlasLibrary, InputError, Progress, Settings, segment
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.study.batch import run_batch
from MultiAtlasSegLib.study.measuring import measure
from support.corrections import correct_nifti, correct_segmentation, repainted, save_nifti, voxels_of
from support.libraries import snapshot
from support.releases import runs
from support.studies import ATLASES, QUICK, read_rows, write_scans

SETTINGS = Settings().with_values(QUICK)
WHITE, VENTRICLE = 2, 4
VOXEL_MM3 = 64


@pytest.fixture(scope="module")
def library(phantom):
    return AtlasLibrary(phantom.library).subset(only=ATLASES)


@pytest.fixture(scope="module")
def made(tmp_path_factory, library):
    folder = tmp_path_factory.mktemp("measuring")
    write_scans(folder / "scans", ["a.nii.gz", "b.nii.gz"])
    shutil.copy(folder / "scans/a.nii.gz", folder / "fa.nii.gz")
    run_batch([folder / "scans"], library, folder / "study", settings=SETTINGS, threads=1)
    result = segment(
        folder / "scans/a.nii.gz", library, settings=SETTINGS, threads=1, measure={"FA": folder / "fa.nii.gz"}
    )
    result.write(folder / "out")
    return folder, result


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    """Works in a copy of `scans`, the result `out` and the `study`."""
    monkeypatch.chdir(shutil.copytree(made[0], tmp_path / "copy"))


def by_label(path):
    return {int(row["label"]): row for row in read_rows(Path(path))}


def edited(folder="out"):
    return {label for label, row in by_label(f"{folder}/volumes.csv").items() if row["edited"] == "1"}


def cell(scan, column="Left_Lateral_Ventricle", study="study"):
    return next(row[column] for row in read_rows(Path(study, "table.csv")) if row["scan"] == scan)


def pictures(path="out/report.html"):
    return re.findall(r'src="data:image[^"]+', Path(path).read_text("utf-8"))


def warnings_of(work):
    events = []
    work(Progress(events.append))
    return " ".join(event.text for event in events if event.kind == "warning")


def again(library, progress=None, settings=SETTINGS):
    return run_batch(["scans"], library, "study", settings=settings, threads=1, progress=progress)


@pytest.mark.parametrize(
    ("name", "correct"), [("labels.nii.gz", correct_nifti), ("labels.seg.nrrd", correct_segmentation)]
)
def test_a_correction_in_either_file_reaches_every_output(here, name, correct):
    before, automatic, drawn = by_label("out/volumes.csv"), voxels_of("out/labels.nii.gz"), pictures()
    expected = correct(Path("out", name), WHITE, VENTRICLE, 900)
    saved = Path("out", name).read_bytes()
    assert main(["measure", "out"]) == 0

    other = ({"labels.nii.gz", "labels.seg.nrrd"} - {name}).pop()
    np.testing.assert_array_equal(read_label_map(Path("out", other)).voxels, expected)
    np.testing.assert_array_equal(voxels_of("out/labels_automatic.nii.gz"), automatic)
    assert Path("out", name).read_bytes() == saved
    after = by_label("out/volumes.csv")
    assert edited() == {WHITE, VENTRICLE} == {label for label in after if after[label] != before[label]}
    volume = (expected == VENTRICLE).sum() * VOXEL_MM3
    assert float(after[VENTRICLE]["volume_mm3"]) == float(after[VENTRICLE]["soft_volume_mm3"]) == volume
    totals = {row["name"]: row["volume_mm3"] for row in read_rows(Path("out/totals.csv"))}
    assert float(totals["Lateral Ventricle"]) == pytest.approx(volume + float(after[43]["soft_volume_mm3"]))
    mean = voxels_of("fa.nii.gz")[expected == VENTRICLE].mean()
    assert float(by_label("out/statistics.csv")[VENTRICLE]["mean"]) == pytest.approx(mean, rel=1e-5)
    assert pictures() != drawn and "Corrected by hand: Left White" in Path("out/report.html").read_text("utf-8")
    settled = snapshot(Path("out"))
    assert measure("out").edited == {} and snapshot(Path("out")) == settled


def test_corrections_follow_each_other_and_can_be_undone(here):
    before = Path("out/volumes.csv").read_bytes()
    correct_nifti("out/labels.nii.gz", VENTRICLE, 0, 3)
    measure("out")
    correct_segmentation("out/labels.seg.nrrd", 43, 0, 3)
    measure("out")
    assert edited() == {VENTRICLE, 43} and not Path("out/changed").exists()
    shutil.copy("out/labels_automatic.nii.gz", "out/labels.nii.gz")
    assert "undo most of an earlier correction" in warnings_of(lambda progress: measure("out", progress=progress))
    assert Path("out/volumes.csv").read_bytes() == before


@pytest.mark.parametrize(("result", "aside"), [("out", "out/changed/result-1"), ("study/a", "study/changed/a-1")])
def test_a_correction_that_an_outdated_editor_saves_over_is_kept(here, result, aside):
    shutil.copy(f"{result}/labels.seg.nrrd", "open.seg.nrrd")
    first = correct_nifti(f"{result}/labels.nii.gz", VENTRICLE, 0, 9)
    assert "undo" not in warnings_of(lambda progress: measure(result, progress=progress))
    correct_segmentation("open.seg.nrrd", WHITE, 0, 3)
    shutil.copy("open.seg.nrrd", f"{result}/labels.seg.nrrd")
    assert f"{aside}/labels.nii.gz" in warnings_of(lambda progress: measure(result, progress=progress))
    assert edited(result) == {WHITE} and np.array_equal(voxels_of(f"{aside}/labels.nii.gz"), first)


def test_a_correction_that_keeps_the_volume_is_still_an_edit(here):
    save_nifti(
        "out/labels.nii.gz",
        repainted(repainted(voxels_of("out/labels.nii.gz"), WHITE, 41, 1)[::-1], 41, WHITE, 1)[::-1],
    )
    counts = [row["voxels"] for row in read_rows(Path("out/volumes.csv"))]
    measure("out")
    assert edited() == {WHITE, 41} and counts == [row["voxels"] for row in read_rows(Path("out/volumes.csv"))]


def test_a_file_that_was_only_saved_again_is_no_edit(here):
    image = nibabel.load("out/labels.nii.gz")
    nibabel.save(image.as_reoriented([[1, -1], [2, 1], [0, -1]]), "out/labels.nii.gz")
    correct_segmentation("out/labels.seg.nrrd", VENTRICLE, 0, 3)
    measure("out")
    assert edited() == {VENTRICLE}


def test_two_corrections_are_taken_only_if_they_agree(here, capsys):
    correct_nifti("out/labels.nii.gz", VENTRICLE, 0, 3)
    correct_segmentation("out/labels.seg.nrrd", VENTRICLE, 0, 5)
    before = snapshot(Path("out"))
    assert main(["measure", "out"]) == 2
    assert "disagree in 2 voxels" in capsys.readouterr().err and snapshot(Path("out")) == before
    correct_nifti("out/labels.nii.gz", VENTRICLE, 0, 2)
    assert measure("out").edited == {"out": ("Left Lateral Ventricle",)}


def test_segments_go_by_name_and_then_by_tag_but_never_by_slicers_value(here):
    voxels, header = nrrd.read("out/labels.seg.nrrd")
    first, second = header["Segment0_Name"], header["Segment1_Name"]
    names = {"Segment0_Name": second, "Segment1_Name": first, "Segment2_Name": "mine", "Segment3_Tags": ""}
    correct_segmentation("out/labels.seg.nrrd", 0, 0, 0, **names)
    measure("out")
    assert edited() == {WHITE, VENTRICLE}
    assert int(by_label("out/volumes.csv")[VENTRICLE]["voxels"]) == (voxels == WHITE).sum()
    correct_segmentation("out/labels.seg.nrrd", 0, 0, 0, Segment1_Name="Segment_9", Segment1_Tags="")
    with pytest.raises(InputError, match="the segment 'Segment_9', which is none"):
        measure("out")


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("labels", lambda voxels, affine: (repainted(voxels, WHITE, 99, 1), affine), "the value 99"),
        ("labels", lambda voxels, affine: (voxels, affine @ np.diag([1.1, 1, 1, 1])), "resampled or moved"),
        ("labels", lambda voxels, affine: (np.concatenate([voxels, voxels]), affine), "beyond the scan"),
        ("labels_automatic", lambda voxels, affine: (repainted(voxels, WHITE, 0, 1), affine), "rename it"),
    ],
)
def test_labels_that_are_not_this_results_are_refused_and_change_nothing(here, name, spoil, message):
    image = nibabel.load(f"out/{name}.nii.gz")
    nibabel.save(nibabel.Nifti1Image(*spoil(np.asarray(image.dataobj), image.affine)), f"out/{name}.nii.gz")
    before = snapshot(Path("out"))
    with pytest.raises(InputError, match=message):
        measure("out")
    assert snapshot(Path("out")) == before


def test_without_its_images_a_result_keeps_its_pictures_and_drops_outdated_statistics(here):
    drawn, figures = pictures(), by_label("out/statistics.csv")
    os.rename("scans/a.nii.gz", "moved.nii.gz")
    shutil.copy("scans/b.nii.gz", "scans/a.nii.gz")  # another scan under its name
    os.remove("fa.nii.gz")
    correct_nifti("out/labels.nii.gz", WHITE, 0, 900)
    said = warnings_of(lambda progress: measure("out", progress=progress))
    assert "stale" in said and "the image FA" in said
    assert pictures() == drawn and ">stale<" in Path("out/report.html").read_text("utf-8")
    after = by_label("out/statistics.csv")
    assert after[WHITE]["mean"] == "" and after[VENTRICLE] == figures[VENTRICLE]
    measure("out", scan="moved.nii.gz", measure={"FA": "moved.nii.gz"})
    assert pictures() != drawn and ">stale<" not in Path("out/report.html").read_text("utf-8")
    assert int(by_label("out/statistics.csv")[WHITE]["count"]) == int(figures[WHITE]["count"]) - 900


def test_labelling_again_sets_a_correction_aside(here, made):
    expected = correct_nifti("out/labels.nii.gz", WHITE, 0, 9)
    assert "changed/result-1" in warnings_of(lambda progress: made[1].write("out", progress=progress))
    np.testing.assert_array_equal(voxels_of("out/changed/result-1/labels.nii.gz"), expected)
    assert warnings_of(lambda progress: made[1].write("out", progress=progress)) == ""


def test_a_kill_at_any_step_loses_no_correction(here, library, monkeypatch):
    class Killed(BaseException):
        pass

    def replace(source, target):
        steps.append(target)
        if len(steps) > allowed:  # nothing is renamed any more, also while cleaning up
            raise Killed
        real(source, target)

    real, automatic = os.replace, voxels_of("study/a/labels.nii.gz")
    expected = correct_segmentation("study/a/labels.seg.nrrd", WHITE, VENTRICLE, 9)
    for allowed in range(10):
        steps, study = [], shutil.copytree("study", f"study{allowed}")
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(os, "replace", replace)
            measure(study)
        measure(study)
        np.testing.assert_array_equal(voxels_of(f"{study}/a/labels.nii.gz"), expected)
        np.testing.assert_array_equal(voxels_of(f"{study}/a/labels_automatic.nii.gz"), automatic)
        assert float(cell("a", study=study)) == (expected == VENTRICLE).sum() * VOXEL_MM3
        assert run_batch(["scans"], library, study, settings=SETTINGS).skipped == ("a", "b")
    assert any(Path(step).name == "a.json" for step in steps[:allowed])  # every step of the result was tried


def test_batch_keeps_a_measured_correction_across_an_upgrade(here, library, monkeypatch):
    correct_nifti("study/a/labels.nii.gz", WHITE, VENTRICLE, 9)
    untouched = snapshot(Path("study/b"))
    assert measure("study/a").edited.keys() == {"a"} and snapshot(Path("study/b")) == untouched
    corrected = float(cell("a"))
    assert corrected == (voxels_of("study/a/labels.nii.gz") == VENTRICLE).sum() * VOXEL_MM3
    monkeypatch.setattr("MultiAtlasSegLib.study.batch.__version__", "99")
    assert again(library).skipped == ("a",) and float(cell("a")) == corrected
    correct_nifti("study/a/labels.nii.gz", WHITE, VENTRICLE, 1)
    again(library)
    assert float(cell("a")) == corrected + VOXEL_MM3 and not Path("study/changed").exists()


@pytest.mark.parametrize("change", ["scan", "library", "setting"])
def test_another_scan_library_or_setting_sets_a_correction_aside_whole(here, library, change):
    correct_nifti("study/a/labels.nii.gz", WHITE, VENTRICLE, 9)
    measure("study")
    corrected = snapshot(Path("study/a"))
    os.rename("scans/b.nii.gz", "scans/a.nii.gz" if change == "scan" else "b.nii.gz")
    settings = SETTINGS.with_values({"fusion.method": "weighted"} if change == "setting" else {})
    atlases = library.subset(exclude=["02"] if change == "library" else [])
    assert "set aside in" in warnings_of(lambda progress: again(atlases, progress, settings))
    assert snapshot(Path("study/changed/a-1")) == corrected and edited("study/a") == set()


def test_one_refusal_stops_no_other_scan_and_leaves_no_outdated_number(here, library, capsys):
    correct_nifti("study/a/labels.nii.gz", WHITE, 99, 1)
    correct_nifti("study/b/labels.nii.gz", WHITE, 0, 1)
    assert main(["measure", "study"]) == 3
    assert "a is not measured" in capsys.readouterr().err
    assert cell("a") == "" and edited("study/b") == {WHITE}
    correct_nifti("study/b/labels.nii.gz", WHITE, 99, 1)
    assert again(library).statuses["b"] == "refused"
    correct_nifti("study/b/labels.nii.gz", 99, 0, 1)
    measure("study")
    assert cell("b") and edited("study/b") == {WHITE}


def test_each_scan_of_a_study_is_measured_in_its_own_image(here, library):
    assert main(["measure", "study", "--measure", "T1=scans/{scan}.nii.gz"]) == 0
    assert again(library).skipped == ("a", "b")
    for row in read_rows(Path("study/statistics.csv")):
        inside = voxels_of(f"study/{row['scan']}/labels.nii.gz") == int(row["label"])
        assert float(row["median"]) == pytest.approx(np.median(voxels_of(f"scans/{row['scan']}.nii.gz")[inside]))
    assert row["scan"] == "b"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scans"], "is no result"),
        (["absent"], "does not exist"),
        (["study", "--scan", "fa.nii.gz"], "for one alone"),
        (["study", "--measure", "FA=absent/{scan}.nii"], "absent/a.nii"),
        (["out", "--measure", "fa.nii.gz"], "NAME=IMAGE"),
        (["out", "--measure", "=x=fa.nii.gz"], "NAME=IMAGE"),
        (["out", "--measure", "a/b=fa.nii.gz"], "cannot name"),
    ],
)
def test_a_wrong_command_is_refused(here, capsys, arguments, message):
    before = snapshot(Path())
    assert main(["measure", *arguments]) == 2
    assert message in capsys.readouterr().err and snapshot(Path()) == before


@pytest.mark.parametrize(
    ("name", "correct"), [("labels.nii.gz", correct_nifti), ("labels.seg.nrrd", correct_segmentation)]
)
def test_a_released_result_is_corrected_without_its_library(release, name, correct):
    shutil.rmtree("library")
    before, automatic = by_label("result/volumes.csv"), voxels_of("result/labels.nii.gz")
    tissues = by_label_or_brain("result/tissue_volumes.csv")
    expected = correct(Path("result", name), WHITE, VENTRICLE, 9)
    assert main(["measure", "result"]) == 0
    after = by_label("result/volumes.csv")
    assert edited("result") == {WHITE, VENTRICLE} == {k for k in after if not before[k].items() <= after[k].items()}
    np.testing.assert_array_equal(voxels_of("result/labels_automatic.nii.gz"), automatic)
    np.testing.assert_array_equal(voxels_of("result/labels.nii.gz"), expected)
    now = by_label_or_brain("result/tissue_volumes.csv")
    assert {label for label in tissues if tissues[label] != now[label]} == {str(WHITE), str(VENTRICLE)}
    assert len(pictures("result/report.html")) == 36


def exchange_voxels(path, first, second, count):
    """Correct a file and leave every structure's voxel count as it was."""
    voxels = voxels_of(path).copy()
    ones, others = (tuple(np.argwhere(voxels == label)[:count].T) for label in (first, second))
    voxels[ones], voxels[others] = second, first
    save_nifti(path, voxels)


@pytest.mark.parametrize(
    ("name", "correct", "deleted"),
    [
        ("labels.nii.gz", correct_nifti, None),
        ("labels.nii.gz", correct_nifti, "labels.seg.nrrd"),
        ("labels.nii.gz", exchange_voxels, None),
        ("labels.seg.nrrd", correct_segmentation, None),
    ],
)
def test_labelling_again_sets_a_correction_of_a_released_result_aside(made, release, name, correct, deleted):
    correct(Path("result", name), WHITE, VENTRICLE, 9)
    if deleted:
        Path("result", deleted).unlink()
    corrected = Path("result", name).read_bytes()
    assert "changed/result-1" in warnings_of(lambda progress: made[1].write("result", progress=progress))
    assert Path("result/changed/result-1", name).read_bytes() == corrected


@pytest.mark.parametrize("folder", ["result", "batch/a"])
def test_an_untouched_released_result_is_replaced_silently(made, release, folder):
    assert warnings_of(lambda progress: made[1].write(folder, progress=progress)) == ""
    assert not Path(folder, "changed").exists()


def by_label_or_brain(path):
    return {row["label"]: row for row in read_rows(Path(path))}


def test_batch_keeps_a_correction_of_a_released_result_until_a_setting_changes(release):
    expected = correct_nifti("batch/a/labels.nii.gz", WHITE, VENTRICLE, 9)
    assert main(["measure", "batch"]) == 0
    assert main(runs.BATCH.split()) == 0
    np.testing.assert_array_equal(voxels_of("batch/a/labels.nii.gz"), expected)
    assert json.loads(Path("batch/a/run.json").read_bytes())["versions"]["multiatlasseg"] == "0.1.0"
    assert cell("b", study="batch") and not Path("batch/changed").exists()
    assert main([*runs.BATCH.split(), "--set", "fusion.method=weighted"]) == 0
    np.testing.assert_array_equal(voxels_of("batch/changed/a-1/labels.nii.gz"), expected)
