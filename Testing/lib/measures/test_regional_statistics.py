import nibabel
import numpy as np
import pytest

from MultiAtlasSegLib import InputError, Progress
from MultiAtlasSegLib.core.grid import Grid, make_box
from MultiAtlasSegLib.core.images import LabelMap, Scan
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.measures.images import MeasuredImage
from support.grids import centred_grid

TABLE = LabelTable([Label(5, "Cube"), Label(9, "Absent")])


def cube(kind="ras"):
    grid = centred_grid(kind)
    voxels = np.zeros(grid.shape, np.uint8)
    voxels[4:10, 4:10, 4:10] = 5
    return LabelMap(voxels, grid)


def statistics(image, labels, progress=None):
    progress = progress or Progress()
    return MeasuredImage.read("FA", image, labels.grid, progress).statistics(labels, TABLE, progress)


def test_figures_are_numpys_with_nans_left_out_whatever_the_files_axes(grid_kind, tmp_path):
    labels = cube(grid_kind)
    values = np.random.default_rng(0).normal(size=labels.grid.shape).astype(np.float32)
    values[4, 4, 4:7] = np.nan, np.nan, np.inf
    image = nibabel.Nifti1Image(values, labels.grid.index2world).as_reoriented([[2, -1], [0, 1], [1, -1]])
    nibabel.save(image, tmp_path / "fa.nii")
    row, absent = statistics(tmp_path / "fa.nii", labels)
    inside = values[(labels.voxels == 5) & np.isfinite(values)]
    assert (row.count, row.nan_count, row.outside_count, absent.count, absent.mean) == (213, 3, 0, 0, None)
    expected = inside.mean(), inside.std(ddof=1), np.median(inside), np.percentile(inside, 95), inside.min()
    assert (row.mean, row.std, row.median, row.p95, row.min) == pytest.approx(expected, abs=1e-6)


def test_an_image_on_another_grid_is_matched_by_world_position(grid_kind):
    labels, index2world = cube(grid_kind), np.diag([-0.7, 0.9, 0.8, 1])
    index2world[:3, 3] = 40, -50, -45
    grid = Grid((115, 112, 113), index2world)
    height = grid.to_world(np.indices(grid.shape).reshape(3, -1).T)[:, 2].reshape(grid.shape)
    centre = labels.grid.to_world(np.array([[6.5, 6.5, 6.5]]))[0]
    assert statistics(Scan(height, grid), labels)[0].mean == pytest.approx(centre[2], abs=0.4)


def test_an_image_that_covers_a_part_is_warned_of_and_one_that_covers_nothing_is_refused():
    labels, events = cube(), []
    ones = Scan(np.ones(labels.grid.shape), labels.grid)
    row = statistics(ones.cropped(make_box((0, 0, 0), (6, 12, 12))), labels, Progress(events.append))[0]
    assert (row.count, row.outside_count, row.mean) == (72, 144, 1) and "does not cover all" in events[0].text
    for start, what in ((12, "any labelled structure"), (200, "the scan")):
        with pytest.raises(InputError, match=f"does not overlap {what}"):
            statistics(ones.cropped(make_box((start, 0, 0), (start + 4, 12, 12))), labels)
