import re

import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib.cli import demo
from MultiAtlasSegLib.cli.main import main


def test_the_demo_prints_the_true_dice_of_the_labels_that_it_writes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo, "ATLAS_COUNT", 3)
    monkeypatch.setattr(demo, "SPACING_MM", 3.0)
    assert main(["demo", "-o", str(tmp_path), "--threads", "1"]) == 0
    labels, truth = (
        np.asarray(nibabel.load(tmp_path / name).dataobj) for name in ("labels.nii.gz", "phantom/truth.nii.gz")
    )
    dice = [
        2 * np.sum((labels == i) & (truth == i)) / (np.sum(labels == i) + np.sum(truth == i))
        for i in np.unique(truth)[1:]
    ]
    printed = float(re.search(r"Mean Dice: ([\d.]+),", capsys.readouterr().out)[1])
    assert printed == pytest.approx(np.mean(dice), abs=0.001)
    assert printed > 0.85


def test_the_demo_never_replaces_a_real_result(tmp_path):
    (tmp_path / "labels.nii.gz").write_text("mine")
    assert main(["demo", "-o", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
