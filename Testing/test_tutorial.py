"""docs/tutorial.md, run as it is written."""

import re
from pathlib import Path

import pytest

from MultiAtlasSegLib.atlases.phantom import phantom_subject
from MultiAtlasSegLib.cli.main import main
from MultiAtlasSegLib.io.writers import write_volume
from support.corrections import correct_segmentation, voxels_of
from support.studies import read_rows

PAGE = (Path(__file__).parents[1] / "docs/tutorial.md").read_text("utf-8")
HIPPOCAMPUS, WHITE_MATTER, SPACING_MM = 17, 2, 3.0


def blocks(kind):
    return re.findall(rf"```{kind}\n(.*?)```", PAGE, re.DOTALL)


def add_head(number):
    head = phantom_subject(30 + number, spacing_mm=SPACING_MM, skull=True)
    write_volume(head.scan, f"bids/sub-0{number}/anat/sub-0{number}_T1w.nii.gz")


def test_the_tutorial_ends_in_a_normalised_table_with_the_correction(phantom, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    label, measure, add = (block.replace("my_atlases", str(phantom.library)).split()[1:] for block in blocks("sh"))
    add_head(1)
    add_head(2)
    Path("bids/dataset_description.json").write_text('{"Name": "Phantoms", "BIDSVersion": "1.9.0"}')
    assert main([*label, "--threads", "1"]) == 0

    Path("study/ratings.csv").write_text(*blocks("csv"))
    corrected = correct_segmentation(re.search(r"`(study/\S+\.seg\.nrrd)`", PAGE)[1], WHITE_MATTER, HIPPOCAMPUS, 20)
    assert main(measure) == 0
    add_head(3)
    assert main([*add, "--threads", "1"]) == 0

    names = {}
    exec(*blocks("python"), names)
    shares, volumes = names["shares"], {row["subject"]: row for row in read_rows(Path("study/table.csv"))}
    assert shares.rating.fillna("").to_dict() == {"sub-01": "pass", "sub-02": "edit", "sub-03": ""}
    assert (voxels_of("study/sub-02/anat/sub-02_dseg.nii.gz") == corrected).all()
    corrected_mm3 = (corrected == HIPPOCAMPUS).sum() * SPACING_MM**3
    assert shares.Left_Hippocampus["sub-02"] == pytest.approx(corrected_mm3 / float(volumes["sub-02"]["intracranial"]))
    assert shares.labelled.between(0.6, 1).all()
