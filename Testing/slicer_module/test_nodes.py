import numpy as np
import pytest
import slicer
import vtk
from scipy.spatial.transform import Rotation

from MultiAtlasSegLib.core.errors import InputError
from MultiAtlasSegLib.core.images import LabelMap
from MultiAtlasSegLib.core.labels import Label, LabelTable
from MultiAtlasSegLib.io import seg_nrrd
from MultiAtlasSegSlicer.nodes.segments import (
    add_segmentation,
    fill_segmentation,
    point_inside,
    segment_labels,
    segmentation_grid,
    segmentation_labels,
)
from MultiAtlasSegSlicer.nodes.tables import fill_table, table_rows
from MultiAtlasSegSlicer.nodes.volumes import node_labels, node_scan, volume_placement
from slicer_module import scenes
from support.grids import centred_grid, world_points

pytestmark = pytest.mark.usefixtures("app")

TABLE = LabelTable([Label(17, "=1+1", (255, 0, 0)), Label(53, "<script>é|;:", (0, 128, 255)), Label(2035, "海馬")])


def blocks(grid, ids=(17, 53, 2035)):
    voxels = np.zeros(grid.shape, np.uint32)
    voxels[2:7, 3:9, 4:8], voxels[9:15, 3:9, 4:12], voxels[3:9, 14:20, 12:19] = ids
    return LabelMap(voxels, grid)


def rigid(degrees, shift_mm, scale=1.0):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * scale, shift_mm
    return matrix


def world_position(node, points):
    return np.array([_to_world(node, point) for point in np.reshape(points, (-1, 3))])


def _to_world(node, point):
    moved = [0.0, 0.0, 0.0]
    node.TransformPointToWorld(point, moved)
    return moved


def test_a_volume_keeps_each_voxel_at_its_place(grid_kind):
    grid = centred_grid(grid_kind, centre=(30, -20, 5))
    node = scenes.volume_node((world_points(grid) @ [1, 10, 100]).astype(np.float32), grid.index2world)
    scan = node_scan(node)
    assert scan.voxels[3, 5, 7] == node.GetImageData().GetScalarComponentAsFloat(3, 5, 7, 0)
    np.testing.assert_allclose(scan.voxels, world_points(scan.grid) @ [1, 10, 100], atol=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_nested_linear_transforms_move_the_grid_and_no_voxel(grid_kind, seed):
    random, grid = np.random.default_rng(seed), centred_grid(grid_kind)
    node = scenes.volume_node(random.random(grid.shape, np.float32), grid.index2world)
    inner = scenes.linear_transform(rigid(random.uniform(-90, 90, 3), random.uniform(-50, 50, 3), scale=-1.2))
    inner.SetAndObserveTransformNodeID(scenes.linear_transform(rigid(random.uniform(-90, 90, 3), (1, 2, 3))).GetID())
    node.SetAndObserveTransformNodeID(inner.GetID())
    seen = volume_placement(node).to_world(node_scan(node))
    np.testing.assert_array_equal(seen.voxels, slicer.util.arrayFromVolume(node).T)
    np.testing.assert_allclose(seen.grid.corners, world_position(node, grid.corners), atol=1e-4)


@pytest.mark.parametrize("kind", ["shear", "bend"])
def test_a_deformed_volume_is_seen_where_slicer_shows_it(grid_kind, kind):
    grid, shear = centred_grid(grid_kind), np.eye(4)
    shear[0, 1] = 0.3
    node = scenes.volume_node(np.zeros(grid.shape, np.float32), grid.index2world)
    transform = scenes.linear_transform(shear) if kind == "shear" else scenes.bending_transform(15, (3, -2, 1))
    node.SetAndObserveTransformNodeID(transform.GetID())
    ramp = 100 + world_position(node, world_points(grid))[:, 0].reshape(grid.shape)
    slicer.util.updateVolumeFromArray(node, ramp.T.astype(np.float32))

    placement = volume_placement(node)
    slicer.mrmlScene.RemoveNode(transform)
    seen = placement.to_world(node_scan(node))
    axes = seen.grid.index2world[:3, :3] / seen.grid.spacing_mm
    np.testing.assert_allclose(axes.T @ axes, np.eye(3), atol=1e-9)
    points = world_points(seen.grid)
    middle = np.linalg.norm(points, axis=-1) < 6
    np.testing.assert_allclose(seen.voxels[middle], 100 + points[middle][:, 0], atol=0.1)
    inner = (slice(3, -3),) * 3
    np.testing.assert_allclose(placement.from_world(seen).voxels[inner], ramp[inner], atol=0.1)


def test_a_cropped_output_comes_back_to_its_place_under_a_transform(grid_kind):
    grid = centred_grid(grid_kind)
    node = scenes.volume_node(np.zeros(grid.shape, np.float32), grid.index2world)
    node.SetAndObserveTransformNodeID(scenes.linear_transform(rigid((20, 30, 40), (5, 6, 7))).GetID())
    placement, box = volume_placement(node), np.s_[2:9, 3:7, 4:12]
    assert placement.from_world(blocks(placement.world).cropped(box)).grid.matches(grid.cropped(box))


def test_segments_have_the_ids_names_and_colours_of_the_table(grid_kind):
    labels = blocks(centred_grid(grid_kind))
    reference = scenes.volume_node(np.ones(labels.grid.shape, np.float32), labels.grid.index2world)
    node = add_segmentation("Result", labels, TABLE)
    np.testing.assert_array_equal(scenes.exported(node, reference), labels.voxels)
    assert [segment.GetName() for segment in scenes.segments(node)] == ["=1+1", "<script>é|;:", "海馬"]
    assert scenes.segments(node)[1].GetColor() == pytest.approx((0, 128 / 255, 1))
    assert "SCT^85756007^Tissue" in scenes.segments(node)[0].GetTerminology()
    assert node.GetSegmentation().GetNumberOfLayers() == 1


@pytest.mark.parametrize("largest", [2035, 614454277])
def test_ids_names_and_the_whole_grid_survive_a_saved_scene(tmp_path, largest):
    labels = blocks(centred_grid("oblique"), (17, 53, largest))
    table = LabelTable([*TABLE.labels[:2], Label(largest, "海馬", (1, 2, 3))])
    node = add_segmentation("Result", labels, table)
    assert max(segment.GetLabelValue() for segment in scenes.segments(node)) <= 65535
    scenes.save_and_reload(tmp_path / "scene.mrb")
    node = slicer.util.getNode("Result")
    assert segmentation_grid(node).matches(labels.grid)
    found, found_table = segmentation_labels(node, labels.grid, None)
    np.testing.assert_array_equal(found.voxels, labels.voxels)
    assert found_table == table


@pytest.mark.parametrize("largest", [2035, 614454277])
def test_slicer_opens_the_seg_nrrd_that_the_library_writes(tmp_path, grid_kind, largest):
    labels = blocks(centred_grid(grid_kind), (17, 53, largest))
    table = LabelTable([*TABLE.labels[:2], Label(largest, "海馬", (1, 2, 3))])
    seg_nrrd.write_segmentation(labels, table, tmp_path / "labels.seg.nrrd")
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    storage = slicer.vtkMRMLSegmentationStorageNode()
    storage.SetFileName(str(tmp_path / "labels.seg.nrrd"))
    assert storage.ReadData(node)
    reference = scenes.volume_node(np.ones(labels.grid.shape, np.float32), labels.grid.index2world)
    np.testing.assert_array_equal(scenes.exported(node, reference, [17, 53, largest]), labels.voxels)
    assert LabelTable(segment_labels(node).values()) == table


def test_overlapping_segments_go_to_the_later_one_with_a_warning(grid_kind):
    grid = centred_grid(grid_kind)
    reference = scenes.volume_node(np.ones(grid.shape, np.float32), grid.index2world)
    first, second, third = np.zeros((3, *grid.shape), bool)
    first[2:9, 2:9, 2:9], second[6:12, 6:12, 6:12], third[14:17, 14:17, 14:17] = True, True, True
    node, warnings = scenes.painted(reference, {"a": first, "b": second, "c": third}), []
    assert node.GetSegmentation().GetNumberOfLayers() == 2
    labels, table = segmentation_labels(node, grid, None, warnings.append)
    for name, mask in (("a", first & ~second), ("b", second), ("c", third)):
        np.testing.assert_array_equal(labels.voxels == table.find(name).id, mask)
    assert len(warnings) == 1 and warnings[0].endswith("takes from 'a'.")


def test_a_segmentation_under_another_transform_is_matched_by_world_position():
    labels = blocks(centred_grid("ras"))
    node = add_segmentation("Result", labels, TABLE)
    node.SetAndObserveTransformNodeID(scenes.linear_transform(rigid((0, 0, 0), (3, 0, 0))).GetID())
    found, _ = segmentation_labels(node, labels.grid, scenes.linear_transform(rigid((0, 0, 0), (1, 0, 0))))
    np.testing.assert_array_equal(found.voxels, np.roll(labels.voxels, 2, axis=0))


def test_a_segmentation_of_surfaces_is_converted_and_left_as_it_was():
    sphere = vtk.vtkSphereSource(radius=7, theta_resolution=40, phi_resolution=40)
    sphere.Update()
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
    node.GetSegmentation().SetSourceRepresentationName("Closed surface")
    node.AddSegmentFromClosedSurfaceRepresentation(sphere.GetOutput(), "Ball")
    labels, _ = segmentation_labels(node, centred_grid("las"), None)
    assert np.count_nonzero(labels.voxels) == pytest.approx(4 / 3 * np.pi * 7**3, rel=0.05)
    assert not node.GetSegmentation().ContainsRepresentation("Binary labelmap")


def test_filling_again_replaces_every_segment_and_keeps_the_surfaces():
    grid = centred_grid("lps")
    node = add_segmentation("Result", blocks(grid), TABLE)
    node.CreateClosedSurfaceRepresentation()
    fill_segmentation(node, blocks(centred_grid("oblique"), (0, 5, 0)), LabelTable([Label(5, "Only")]))
    assert [segment.GetName() for segment in scenes.segments(node)] == ["Only"]
    assert node.GetClosedSurfaceInternalRepresentation("Segment_5").GetNumberOfPoints() > 0
    assert segmentation_grid(node).matches(centred_grid("oblique"))


def test_the_point_for_a_hollow_structure_lies_in_it(grid_kind):
    grid = centred_grid(grid_kind)
    radius = np.linalg.norm(world_points(grid), axis=-1)
    node = add_segmentation("Result", LabelMap(((radius > 5) & (radius < 8)) * np.uint8(17), grid), TABLE)
    node.SetAndObserveTransformNodeID(scenes.linear_transform(rigid((0, 0, 0), (100, 0, 0))).GetID())
    assert 5 < np.linalg.norm(np.subtract(point_inside(node, "Segment_17"), (100, 0, 0))) < 8
    assert point_inside(node, "Segment_53") is None


def test_unusable_nodes_are_refused_by_name():
    grid = centred_grid("ras")
    noise = np.random.default_rng(0).random(grid.shape, np.float32)
    for node, cause in (
        (slicer.mrmlScene.AddNewNodeByClass("vtkMRMLScalarVolumeNode", "Unread"), "holds no image"),
        (scenes.volume_node(noise[:, :, :1], np.eye(4), "Flat"), "single slice"),
        (
            scenes.volume_node(np.ones((3, 4, 4, 4), np.uint8), np.eye(4), "Colour", "vtkMRMLVectorVolumeNode"),
            "several values",
        ),
        (scenes.volume_node(0 * noise, np.eye(4), "Blank"), "empty"),
    ):
        with pytest.raises(InputError, match=f"'{node.GetName()}'.*{cause}"):
            node_scan(node)
    with pytest.raises(InputError, match="'Noise'"):
        node_labels(scenes.volume_node(noise, np.eye(4), "Noise"))
    with pytest.raises(InputError, match="'New' has no segments"):
        segmentation_grid(slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", "New"))
    with pytest.raises(InputError, match="'Far' has no segment inside"):
        segmentation_labels(add_segmentation("Far", blocks(grid), TABLE), centred_grid("ras", centre=(500, 0, 0)), None)


def test_a_table_keeps_its_types_and_its_names_in_a_saved_scene(tmp_path):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTableNode", "Volumes")
    rows = [{"label": 614454277, "name": "=1+1", "dice": "0.25"}, {"label": "17", "name": "<b>海馬</b>", "dice": None}]
    fill_table(node, {"label": int, "name": str, "dice": float}, rows)
    scenes.save_and_reload(tmp_path / "scene.mrb")
    first, second = table_rows(slicer.util.getNode("Volumes"))
    assert first == {"label": 614454277, "name": "=1+1", "dice": 0.25}
    assert (second["label"], second["name"]) == (17, "<b>海馬</b>") and np.isnan(second["dice"])
