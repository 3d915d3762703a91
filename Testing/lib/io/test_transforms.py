"""Transform files, read back with SimpleITK."""

import numpy as np
import pytest
import SimpleITK as sitk

from MultiAtlasSegLib.core.errors import OutputError
from MultiAtlasSegLib.core.transforms import DisplacementField, Transform
from MultiAtlasSegLib.io.placement import FileGrid, Forms
from MultiAtlasSegLib.io.transforms import write_transform
from support.grids import centred_grid, world_points

LPS = np.array([-1.0, -1, 1])
AFFINE = np.array([[-1.1, 0.1, 0, 30], [0.2, 0.9, 0.1, -12], [0, -0.1, 1, 5], [0, 0, 0, 1]])


def wavy(kind):
    grid = centred_grid(kind, spacing_mm=2.0)
    return Transform(AFFINE, DisplacementField(np.moveaxis(3 * np.sin(world_points(grid)[..., ::-1] / 9), -1, 0), grid))


def moved_by_file(path, points):
    stored = sitk.ReadTransform(str(path))
    return np.array([stored.TransformPoint((point * LPS).tolist()) for point in points]) * LPS


@pytest.mark.parametrize("name", ["affine.tfm", "affine.h5"])
def test_itk_reads_an_affine_transform_in_lps(tmp_path, name):
    shift = np.eye(4)
    shift[:3, 3] = 1, 2, 3
    write_transform(Transform(shift), tmp_path / name)
    assert sitk.ReadTransform(str(tmp_path / name)).TransformPoint((0.0, 0.0, 0.0)) == (-1, -2, 3)


def test_itk_moves_points_as_the_transform_does_up_to_the_grids_edge(tmp_path, grid_kind):
    transform = wavy(grid_kind)
    grid = transform.displacement.grid
    points = grid.to_world(np.random.default_rng(0).uniform(-1, grid.shape, (300, 3)))
    write_transform(transform, tmp_path / "new folder" / "é.h5")
    assert np.allclose(moved_by_file(tmp_path / "new folder" / "é.h5", points), transform(points), atol=1e-4)


def test_the_stored_field_is_zero_at_its_edge_where_itk_and_slicer_would_disagree(tmp_path):
    write_transform(wavy("ras"), tmp_path / "t.h5")
    stored = sitk.ReadTransform(str(tmp_path / "t.h5")).Downcast().GetNthTransform(1).Downcast()
    vectors = sitk.GetArrayFromImage(stored.GetDisplacementField())
    assert vectors.any()
    assert not any(vectors.take(end, axis).any() for axis in range(3) for end in (0, -1))


def test_the_transform_joins_the_same_voxels_where_itk_places_the_files_elsewhere(tmp_path):
    transform, grid = wavy("ras"), centred_grid("ras")
    viewers = [centred_grid("las", centre=(5, 0, 9)), centred_grid("lps", centre=(0, -40, 2))]
    reference, moving = (FileGrid(grid, Forms.of(grid.index2world), viewer.index2world) for viewer in viewers)
    write_transform(transform, tmp_path / "t.h5", reference=reference, moving=moving)
    indices = np.random.default_rng(1).uniform(0, 19, (50, 3))
    found = viewers[1].to_index(moved_by_file(tmp_path / "t.h5", viewers[0].to_world(indices)))
    assert np.allclose(found, grid.to_index(transform(grid.to_world(indices))), atol=1e-4)


def test_a_write_that_itk_drops_in_silence_is_an_error_and_keeps_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "t.tfm").write_text("old")
    monkeypatch.setattr(sitk, "WriteTransform", lambda *_: None)
    with pytest.raises(OutputError, match=r"t\.tfm cannot be written"):
        write_transform(Transform(), tmp_path / "t.tfm")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
