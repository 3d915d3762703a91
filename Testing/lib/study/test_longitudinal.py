import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from MultiAtlasSegLib import InputError, batch, measure, segment
from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.cli.bids_app import main as bids_main
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.core.grid import bounding_box, make_box
from MultiAtlasSegLib.core.progress import Progress
from MultiAtlasSegLib.evaluation.overlap import dice_by_label
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.settings import Settings
from MultiAtlasSegLib.study.changes import session_order
from support.corrections import correct_nifti
from support.studies import ATLASES, QUICK, quick_arguments, read_rows
from support.visits import true_change_percent, visit, write_list

THALAMUS, LOSS = 10, 0.1
QUICKLY = {"settings": Settings.recipe("default").with_values(QUICK), "only": ATLASES}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """`a` and `b` are rescans, `c` has a smaller thalamus, and `x` is another person."""
    folder = tmp_path_factory.mktemp("visits")
    made = {"a": visit(1), "b": visit(2), "c": visit(3, shrinks=THALAMUS, share=LOSS), "x": visit(4, person=30)}
    for name, (scan, _) in made.items():
        write_volume(scan, folder / f"{name}.nii.gz")
    return {name: folder / f"{name}.nii.gz" for name in made}


@pytest.fixture
def run(phantom, scans, tmp_path):
    """Run a batch on rows that start with a scan's letter or path. The outcome comes with the warnings."""

    def run(rows, output="out", columns=("scan", "subject", "session"), **options):
        listed = write_list(tmp_path / "visits.csv", [(scans.get(row[0], row[0]), *row[1:]) for row in rows], columns)
        said = []
        progress = Progress(lambda event: said.append(event.text) if event.kind == "warning" else None)
        options = {**QUICKLY, "longitudinal": True, **options}
        return batch(listed, phantom.library, tmp_path / output, threads=1, progress=progress, **options), " ".join(
            said
        )

    return run


@pytest.fixture(scope="module")
def study(phantom, scans, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    rows = [(scans["c"], "p", "month-10"), (scans["a"], "p", "month-0"), (scans["b"], "p", "month-2")]
    listed = write_list(folder / "visits.csv", rows)
    return batch(listed, phantom.library, folder / "out", settings="fast", threads=1, longitudinal=True).folder


def record(folder, name):
    return json.loads((folder / name / "run.json").read_bytes())


def codes(folder, name):
    return [finding["code"] for finding in record(folder, name)["quality"]["findings"]]


def changes(folder, first, second):
    rows = read_rows(folder / "changes.csv")
    rows = [row for row in rows if (row["from_scan"], row["to_scan"]) == (first, second) and row["label"]]
    assert rows
    return {int(row["label"]): float(row["change_percent"] or "nan") for row in rows}


def pairs(folder):
    return {(row["from_scan"], row["to_scan"], row["method"], row["status"]) for row in structures(folder)}


def structures(folder):
    return [row for row in read_rows(folder / "changes.csv") if row["label"]]


def test_rescans_agree_and_a_known_loss_is_measured(study):
    """At 3 mm a nucleus has some 200 voxels, so the bounds are wider than for real scans."""
    assert np.median(np.abs(list(changes(study, "a", "b").values()))) < 1
    found = changes(study, "b", "c")
    assert found.pop(THALAMUS) == pytest.approx(true_change_percent(THALAMUS, LOSS), rel=0.2)
    assert np.median(np.abs(list(found.values()))) < 1


def test_each_visit_has_an_ordinary_result_as_good_as_its_own(study, phantom, scans):
    alone, truth = segment(scans["a"], phantom.library, settings="fast", threads=1), visit(1)[1]
    labels = read_label_map(study / "a/labels.nii.gz")
    assert labels.grid.matches(truth.grid)
    own, joint = (dice_by_label(each.voxels, truth.voxels) for each in (alone.labels, labels))
    assert np.mean([joint[row.label] - own[row.label] for row in alone.structures]) > -0.01
    assert [record(study, name)["quality"]["status"] for name in "abc"] == ["ok"] * 3
    for row in record(study, "a")["structures"]:
        assert row["soft_volume_mm3"] == pytest.approx(row["volume_mm3"], rel=0.15)
    assert "Reuter et al. 2012" in (study / "report.html").read_text(encoding="utf-8")


def test_changes_hold_the_tables_volumes_in_the_order_of_the_sessions(study):
    assert pairs(study) == {("a", "b", "template", "ok"), ("b", "c", "template", "ok")}
    table = {row["scan"]: row for row in read_rows(study / "table.csv")}
    for name, column in (("Left Thalamus", "Left_Thalamus"), ("labelled", "labelled")):
        row = [row for row in read_rows(study / "changes.csv") if row["name"] == name][1]
        before, after = (float(table[scan][column]) for scan in "bc")
        assert (row["subject"], row["from_session"], row["to_session"]) == ("p", "month-2", "month-10")
        assert [float(row[key]) for key in ("from_mm3", "to_mm3", "change_mm3", "change_percent")] == pytest.approx(
            [before, after, after - before, 200 * (after - before) / (after + before)], abs=2e-3
        )


@pytest.mark.parametrize(
    "sessions",
    [
        ["ses-2", "ses-10"],
        ["-6", "0.25", "0.5", "12"],
        ["2019-12-01", "2020-02-01"],
        ["3", "a", "B", "c1"],
        ["11/15/2020", "2/3/2022"],
        ["15.11.2020", "02.12.2020"],
        ["12/1/19", "1/12/20"],
    ],
)
def test_sessions_are_ordered_as_people_count(sessions):
    assert session_order(sessions[::-1]) == list(range(len(sessions)))[::-1]


def test_dates_whose_order_depends_on_the_country_stay_as_listed():
    assert session_order(["3/4/2020", "4/3/2020"]) == session_order(["4/3/2020", "3/4/2020"]) == [0, 1]


def test_the_last_list_orders_the_visits_and_a_doubtful_order_is_told(run):
    folder = run([("c", "p", ""), ("a", "p", "")])[0].folder
    run([("a", "p", ""), ("c", "p", "")])
    listed = changes(folder, "a", "c")
    measure(folder)
    assert changes(folder, "a", "c") == listed
    assert "the signs are wrong" in run([("a", "p", "pre"), ("c", "p", "post")])[1]
    assert "the signs" not in run([("c", "p", "ses-2"), ("a", "p", "ses-1")])[1]
    assert "Give --longitudinal" in run([("a", "p", "")], longitudinal=False)[1]


def test_reversed_order_changes_only_the_sign_also_on_workers(run, tmp_path, scans):
    forward = run([("a", "p", ""), ("c", "p", "")])[0].folder
    swapped = [(shutil.copy(scans[old], tmp_path / f"{new}.nii.gz"), "p", "") for old, new in ("ca", "ac")]
    backward = run(swapped, "back", workers=1)[0].folder
    assert changes(forward, "a", "c") == {label: -change for label, change in changes(backward, "a", "c").items()}
    assert record(forward, "a")["labels_sha256"] == record(backward, "c")["labels_sha256"]
    assert run([("c", "p", ""), ("a", "p", "")])[0].skipped == ("c", "a")
    assert changes(forward, "c", "a") == changes(backward, "a", "c")


def test_growth_of_the_whole_on_another_grid_is_measured(run, tmp_path):
    write_volume(visit(5, scale=1.1, spacing_mm=2.6)[0], tmp_path / "grown.nii.gz")
    found = changes(run([("a", "p", 1), (tmp_path / "grown.nii.gz", "p", 2)])[0].folder, "a", "grown")
    assert np.median(list(found.values())) == pytest.approx(200 * 0.331 / 2.331, abs=1)


def test_one_visit_is_labelled_as_ever_and_a_new_one_redoes_that_person_alone(run, phantom, scans):
    rows = [("a", "p", 1), ("x", "q", 1)]
    folder = run(rows)[0].folder
    assert structures(folder) == []
    alone = segment(scans["a"], phantom.library, threads=1, **QUICKLY)
    assert record(folder, "a")["structures"] == alone.record["structures"]
    assert run([*rows, ("b", "p", 2)])[0].skipped == ("x",)
    assert record(folder, "a")["details"]["longitudinal"]["visits"] == 2

    before, stamp = (folder / "changes.csv").read_bytes(), (folder / "a/run.json").stat().st_mtime_ns
    (folder / "b/labels.nii.gz").unlink()
    assert run([*rows, ("b", "p", 2)])[0].skipped == ("a", "x")
    assert ((folder / "changes.csv").read_bytes(), (folder / "a/run.json").stat().st_mtime_ns) == (before, stamp)

    assert "were not all labelled together" in run([("b", "p", 2)])[1]
    assert pairs(folder) == {("a", "b", "separate", "warn")}
    assert run([*rows, ("b", "p", 2)], longitudinal=False)[0].skipped == ()
    assert not (folder / "changes.csv").exists()


def test_another_person_under_the_subject_is_told_and_kept_out_of_the_template(run):
    outcome, said = run([("a", "p", 1), ("b", "p", 2), ("x", "p", 3)])
    assert "x: this scan does not look like a, b" in said
    assert ["visits-differ" in codes(outcome.folder, name) for name in "abx"] == [False, False, True]
    assert {pair[:3] for pair in pairs(outcome.folder)} == {("a", "b", "template"), ("b", "x", "separate")}
    run([("a", "p", 1), ("x", "p", 3)], "two")
    assert all("visits-differ" in codes(outcome.folder.with_name("two"), name) for name in "ax")


def test_damaged_visit_stops_no_other_and_joins_once_mended(run, tmp_path, scans):
    damaged = tmp_path / "damaged.nii.gz"
    damaged.write_bytes(b"no image")
    rows = [("a", "p", 1), (damaged, "p", 2), ("c", "p", 3), (tmp_path / "missing.nii.gz", "p", 4)]
    outcome = run(rows)[0]
    assert [outcome.statuses[name] for name in ("damaged", "missing")] == ["refused"] * 2
    assert {pair[:3] for pair in pairs(outcome.folder)} == {("a", "c", "template")}
    assert run(rows)[0].skipped == ("a", "c")
    shutil.copy(scans["a"], damaged)
    assert "damaged: it is the same image as a" in run(rows)[1]
    assert record(outcome.folder, "c")["details"]["longitudinal"]["visits"] == 3


def test_correction_stays_when_a_visit_is_added_and_is_marked(run):
    folder = run([("a", "p", 1), ("b", "p", 2)])[0].folder
    corrected = correct_nifti(folder / "a/labels.nii.gz", THALAMUS, 0, 20)
    measure(folder, progress=Progress())
    assert [row["label"] for row in structures(folder) if row["method"] == "edited"] == [str(THALAMUS)]
    assert run([("a", "p", 1), ("b", "p", 2), ("c", "p", 3)])[0].skipped == ("a",)
    assert np.array_equal(read_label_map(folder / "a/labels.nii.gz").voxels, corrected)


def test_lesion_and_mask_count_in_their_own_visit_only(run, tmp_path):
    scan, labels = visit(2)
    lesion = labels.voxels == THALAMUS
    write_volume(scan.with_voxels(np.where(lesion, scan.voxels.max(), scan.voxels)), tmp_path / "ill.nii.gz")
    write_volume(labels.with_voxels(lesion), tmp_path / "lesion.nii.gz")
    write_volume(replace(labels, voxels=(scan.voxels > 0) & (labels.voxels != 51)), tmp_path / "mask.nii.gz")
    rows = [("a", "p", "", "", ""), (tmp_path / "ill.nii.gz", "p", "lesion.nii.gz", "mask.nii.gz", "ill.nii.gz")]
    folder = run(rows, columns=("scan", "subject", "lesion", "mask", "second_channel"), settings="fast")[0].folder
    assert not read_label_map(folder / "ill/labels.nii.gz").voxels[lesion | (labels.voxels == 51)].any()
    well, ill = ({row["label"]: row for row in record(folder, name)["structures"]} for name in ("a", "ill"))
    assert well[THALAMUS]["soft_volume_mm3"] == pytest.approx(27 * lesion.sum(), rel=0.25)
    assert ill[THALAMUS]["lesion_mm3"] > 0.7 * 27 * lesion.sum()
    assert all(ill[label]["soft_volume_mm3"] < 0.35 * well[label]["soft_volume_mm3"] for label in (THALAMUS, 51))
    assert ill[17]["soft_volume_mm3"] == pytest.approx(well[17]["soft_volume_mm3"], rel=0.03)


def test_what_one_visit_cuts_off_is_no_loss(run, tmp_path):
    scan, labels = visit(2)
    start = int(np.argwhere(labels.voxels == 8)[:, 2].mean())
    write_volume(scan.cropped(make_box((0, 0, start), scan.grid.shape)), tmp_path / "cut.nii.gz")
    found = changes(run([("a", "p", 1), (tmp_path / "cut.nii.gz", "p", 2)])[0].folder, "a", "cut")
    assert np.isnan(found[8]) and abs(found[THALAMUS]) < 2


def test_chosen_structures_are_followed(run):
    folder = run([("b", "p", 1), ("c", "p", 2)], structures=[THALAMUS], settings="fast")[0].folder
    assert changes(folder, "b", "c") == {THALAMUS: pytest.approx(true_change_percent(THALAMUS, LOSS), rel=0.25)}


def test_crops_without_a_side_follow_both_sides(scans, tmp_path):
    for seed in (1, 2, 3):
        atlas = phantom_subject(seed, spacing_mm=3.0)
        labels = atlas.labels.with_voxels(atlas.labels.voxels * np.isin(atlas.labels.voxels, (THALAMUS, 12, 17)))
        for part, image in (("images", atlas.scan), ("labels", labels)):
            write_volume(image.cropped(bounding_box(labels.voxels, margin=4)), tmp_path / f"crops/{part}/{seed}.nii")
    listed = write_list(tmp_path / "visits.csv", [(scans["b"], "p", 1), (scans["c"], "p", 2)])
    options = {"settings": "fast", "threads": 1, "longitudinal": True, "progress": Progress()}
    found = changes(batch(listed, tmp_path / "crops", tmp_path / "out", **options).folder, "b", "c")
    assert found[THALAMUS] == pytest.approx(true_change_percent(THALAMUS, LOSS), rel=0.3)
    assert abs(found[100 + THALAMUS]) < 3


def test_heads_keep_their_own_brain_masks(run, tmp_path):
    head = phantom_subject(0, spacing_mm=3.0, skull=True).scan
    write_volume(head, tmp_path / "first.nii.gz")
    write_volume(head.with_voxels(ndimage.shift(head.voxels, (1.5, -0.5, 0.3))), tmp_path / "second.nii.gz")
    folder = run([(tmp_path / f"{name}.nii.gz", "p", "") for name in ("first", "second")], only=())[0].folder
    assert np.nanmedian(np.abs(list(changes(folder, "first", "second").values()))) < 1
    assert {pair[2] for pair in pairs(folder)} == {"template"}
    masks = [read_label_map(folder / name / "brain_mask.nii.gz").voxels for name in ("first", "second")]
    assert np.subtract(*map(ndimage.center_of_mass, masks[::-1])) == pytest.approx((1.5, -0.5, 0.3), abs=0.3)


def test_scans_without_subjects_are_refused(run, tmp_path):
    with pytest.raises(InputError, match="none of these has a subject"):
        run([("a", "", ""), ("b", "", "")])
    assert not (tmp_path / "out").exists()


def test_bids_sessions_are_visits(phantom, scans, tmp_path, capsys):
    dataset, output = tmp_path / "bids", tmp_path / "out"
    for name, session in (("a", "ses-9"), ("b", "ses-10")):
        (dataset / f"sub-01/{session}/anat").mkdir(parents=True)
        shutil.copy(scans[name], dataset / f"sub-01/{session}/anat/sub-01_{session}_T1w.nii.gz")
    (dataset / "dataset_description.json").write_text('{"Name": "Phantoms", "BIDSVersion": "1.9.0"}')
    options = [*quick_arguments(phantom.library, output), "--longitudinal"]
    assert main(["batch", str(dataset), *options]) == 0
    (output / "changes.csv").unlink()
    assert bids_main([str(dataset), str(output), "group", *options[:2], *options[4:]]) == 0
    assert "out of date" not in capsys.readouterr().err
    assert {(row["from_session"], row["method"]) for row in structures(output)} == {("ses-9", "template")}
