"""Files that earlier releases wrote. A sample is never changed: a new version of a format adds one."""

from pathlib import Path

import numpy as np

from MultiAtlasSegLib import Settings
from MultiAtlasSegLib.core.labels import GREY, Label
from MultiAtlasSegLib.io.label_maps import read_named_label_map
from MultiAtlasSegLib.io.label_tables import read_label_table

SAMPLES = Path(__file__).with_name("samples")


def test_settings_of_version_1_open():
    settings = Settings.load(SAMPLES / "settings-1.toml")
    keys = ("registration.method", "selection.method", "selection.count", "fusion.method")
    assert [settings.recipe_name, *(settings[key] for key in keys)] == ["fast", "demons", "ranked", 7, "staple"]


def test_a_segmentation_with_ids_in_tags_opens():
    labels, table = read_named_label_map(SAMPLES / "labels-1.seg.nrrd")
    assert labels.voxels.ravel().tolist() == [0, 17, 614454277, 0, 0, 17, 0, 0]
    np.testing.assert_array_equal(labels.grid.index2world, np.diag([1, 2, 3, 1]))
    assert list(table) == [Label(17, "Left Hippocampus", (230, 205, 45)), Label(614454277, "=Area 4", (0, 128, 255))]


def test_a_librarys_label_table_opens():
    assert list(read_label_table(SAMPLES / "labels-1.tsv")) == [
        Label(17, "Left Hippocampus", (230, 205, 45), GREY, (17, 5)),
        Label(614454277, "=Area 4", (0, 128, 255)),
    ]
