import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from bids import BIDSLayout

from MultiAtlasSegLib import AtlasLibrary, Settings, read_scan
from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io.label_maps import read_label_map
from MultiAtlasSegLib.io.label_tables import read_label_table
from MultiAtlasSegLib.io.writers import write_volume
from MultiAtlasSegLib.pipeline.result import OUTPUT_NAMES
from MultiAtlasSegLib.pipeline.segment import segment
from MultiAtlasSegLib.pipeline.settings import recipe_descriptions
from MultiAtlasSegLib.study.batch import run_batch
from MultiAtlasSegLib.study.derivatives import with_sidecars
from MultiAtlasSegLib.study.inputs import find_scans
from MultiAtlasSegLib.study.measuring import measure
from support.bids import validator_issues, write_dataset
from support.studies import ATLASES, QUICK

SETTINGS = Settings().with_values(QUICK)
SUBJECTS = {recipe: recipe.replace("-", "") for recipe in recipe_descriptions()}


def with_every_output(recipe):
    """Iterations change no file's name, so they are few."""
    settings = Settings.recipe(recipe)
    changes = {"output.probabilities": "Left Hippocampus"}
    for key, value in settings.values().items():
        if isinstance(value, bool) and (key.startswith("output.") or ".save_" in key):
            changes[key] = True
        elif key.endswith(".iterations"):
            changes[key] = 1 if isinstance(value, int) else [1] + [0] * (len(value) - 1)
    return settings.with_values(changes | {"correction.altered_copies": False, "tissues.passes": 1})


@pytest.fixture(scope="module")
def library(phantom):
    return AtlasLibrary(phantom.library).subset(only=ATLASES)


@pytest.fixture(scope="module")
def derivatives(tmp_path_factory, phantom):
    """A subject for each recipe. `autoseg`'s has a skull, and `fast`'s is corrected and measured."""
    raw = write_dataset(tmp_path_factory.mktemp("raw data"), [f"sub-{each}_ses-a_T1w" for each in SUBJECTS.values()])
    head = phantom_subject(40, spacing_mm=4.0, skull=True).scan
    write_volume(head, raw / "sub-autoseg/ses-a/anat/sub-autoseg_ses-a_T1w.nii.gz")
    output = raw / "derivatives/multiatlasseg"
    library = AtlasLibrary(phantom.library).subset(only=["01", "02", "03"])
    for recipe, subject in SUBJECTS.items():
        outcome = run_batch([raw / f"sub-{subject}"], library, output, settings=with_every_output(recipe), threads=1)
        assert outcome.statuses[f"sub-{subject}_ses-a"] in ("ok", "warn", "fail"), recipe
    labels = read_label_map(corrected := output / "sub-fast/ses-a/anat/sub-fast_ses-a_dseg.nii.gz")
    write_volume(LabelMap(np.roll(labels.voxels, 1, axis=0), labels.grid), corrected)
    (output / ".bidsignore").write_text("*.html\n*.csv\n")  # as an earlier version left it: incomplete
    measure(corrected, measure={"t1": raw / "sub-fast/ses-a/anat/sub-fast_ses-a_T1w.nii.gz"})
    return output


def test_every_output_of_every_recipe_passes_the_validator(derivatives):
    scans = find_scans([derivatives.parents[1]], derivatives)
    written = {
        name for name in OUTPUT_NAMES for scan in scans if (derivatives / scan.folder / scan.output_name(name)).exists()
    }
    assert written == set(OUTPUT_NAMES) - {"labels.seg.dcm"}  # a BIDS scan is never DICOM
    assert validator_issues(derivatives) == []


def test_a_longitudinal_study_passes_the_validator(library, tmp_path):
    raw, output = write_dataset(tmp_path / "raw", ["sub-1_ses-a_T1w", "sub-1_ses-b_T1w"]), tmp_path / "out"
    run_batch([raw], library, output, settings=SETTINGS, threads=1, longitudinal=True)
    assert (output / "changes.csv").read_text().count("\n") > 1
    assert validator_issues(output) == []


def test_the_validator_misses_a_sidecar(derivatives, tmp_path):
    copy = shutil.copytree(derivatives, tmp_path / "copy")
    stem = "sub-autoseg/ses-a/anat/sub-autoseg_ses-a_desc-preproc_T1w"
    (copy / f"{stem}.json").unlink()
    assert ("SIDECAR_KEY_REQUIRED", "SkullStripped", f"/{stem}.nii.gz") in validator_issues(copy)


def test_pybids_finds_the_labels_their_names_and_their_scan(derivatives):
    layout = BIDSLayout(derivatives.parents[1], derivatives=derivatives)
    labels = {"scope": "MultiAtlasSeg", "session": "a", "suffix": "dseg", "desc": None, "extension": ".nii.gz"}
    assert sorted(file.entities["subject"] for file in layout.get(**labels)) == sorted(SUBJECTS.values())
    [found] = layout.get(subject="autoseg", **labels)
    [names] = layout.get(subject="autoseg", **labels | {"extension": ".tsv"})
    assert set(np.unique(read_label_map(found.path).voxels)) - {0} <= set(names.get_df()["index"])
    [scan] = layout.get(scope="raw", subject="autoseg", suffix="T1w")
    assert found.get_metadata()["Sources"] == [f"bids:raw:{scan.relpath}"]
    assert layout.get_dataset_description("MultiAtlasSeg")["DatasetLinks"] == {"raw": "../.."}
    assert read_label_map(found.path).grid.shape == read_scan(scan.path).grid.shape
    [tissues] = layout.get(subject="autoseg", **labels | {"desc": "tissues", "extension": ".tsv"})
    assert list(tissues.get_df()["name"]) == ["Cerebrospinal Fluid", "Gray Matter", "White Matter"]


def test_a_corrected_head_is_not_called_stripped(derivatives):
    sidecar = derivatives / "sub-autoseg/ses-a/anat/sub-autoseg_ses-a_desc-preproc_T1w.json"
    assert json.loads(sidecar.read_text())["SkullStripped"] is False


def test_a_rerun_keeps_the_users_additions_and_removes_the_sidecars_of_images_that_are_gone(library, tmp_path):
    name = "sub-1_space-study_res-low"
    raw, output = write_dataset(tmp_path / "raw data", [f"{name}_T1w"]), tmp_path / "out"
    run_batch([raw], library, output, settings=SETTINGS.with_values({"tissues.classify": True}), threads=1)
    assert json.loads((output / f"sub-1/anat/{name}_desc-preproc_T1w.json").read_text())["SkullStripped"] is True
    description = json.loads((output / "dataset_description.json").read_text()) | {"License": "CC0", "Name": "Mine"}
    assert description["DatasetLinks"] == {"raw": "../raw%20data"}
    (output / "dataset_description.json").write_text(json.dumps(description))
    (output / "README").write_text("Ours. " * 50)
    (output / "notes.txt").write_text("Ours.")
    (output / ".bidsignore").write_text("notes.txt")

    run_batch([raw], library, output, settings=SETTINGS, threads=1)
    assert not [*output.rglob("*preproc*"), *output.rglob("*tissues*")]
    assert json.loads((output / "dataset_description.json").read_text()) == description
    assert (output / "README").read_text().startswith("Ours.")
    assert validator_issues(output) == []


def test_a_result_names_its_own_ids_and_one_that_is_not_written_leaves_no_sidecar(library, tmp_path):
    [scan] = find_scans([write_dataset(tmp_path / "raw", ["sub-1_T1w"])], tmp_path / "out")
    result = segment(scan.source, library, settings=SETTINGS, threads=1)
    both_sides = replace(result, table=LabelTable([Label(1, "Left CA1"), Label(11, "Right CA1")]))
    folder = tmp_path / "out/sub-1/anat"
    with pytest.raises(KeyboardInterrupt), with_sidecars(tmp_path / "out", scan, both_sides):
        assert [label.id for label in read_label_table(folder / "sub-1_dseg.tsv")] == [1, 11]
        raise KeyboardInterrupt
    assert not list(folder.iterdir())
